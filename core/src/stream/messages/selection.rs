//! Finds and counts the messages that a reader wants.
//!
//! Filters without wildcards are looked up in the subjects' histories. Any other search walks the
//! log, and so may run out of budget. It then says where to go on.

use tallystream_proto::subject;

use super::{Messages, STEP_COST, history::Histories};
use crate::{
    machine::{Damage, Direction, Draft, Timestamp},
    stream::{Seq, calls::GapPage},
};

/// The result of a search.
pub enum Found {
    At(Seq),
    /// The plan is full. Nothing was found so far, and the search can go on from this sequence.
    Paused(Seq),
    Nothing,
}

/// The messages that any of some filters covers. No filter at all covers every message.
pub struct Selection<'a, F> {
    pub filters: &'a [F],
    /// Of the messages up to this one, only the last of each subject is selected.
    pub latest_upto: Seq,
    /// Leaves out the jobs of a work queue that are done.
    pub skips_finished: bool,
}

impl<'a, F: AsRef<str>> Selection<'a, F> {
    /// Every message that `filters` cover.
    pub fn of(filters: &'a [F]) -> Self {
        Self {
            filters,
            latest_upto: Seq::ZERO,
            skips_finished: false,
        }
    }

    fn filters(&self) -> impl Iterator<Item = &str> {
        self.filters.iter().map(AsRef::as_ref)
    }

    fn covers(&self, subject: &str) -> bool {
        let is_match = |filter| subject::matches(filter, subject);
        self.filters.is_empty() || self.filters().any(is_match)
    }

    /// Whether it has every message from `seq` on, so that none of them has to be looked at.
    pub fn is_all_from(&self, seq: Seq) -> bool {
        seq > self.latest_upto
            && (self.filters.is_empty() || self.filters().any(|filter| filter == ">"))
    }

    /// Whether the selection has the stored message `seq`, which is on `subject`.
    fn has(
        &self,
        histories: &mut Histories,
        draft: &Draft<'_>,
        subject: &str,
        seq: Seq,
    ) -> Result<bool, Damage> {
        if !self.covers(subject) {
            return Ok(false);
        }
        if seq >= self.latest_upto {
            return Ok(true);
        }
        let next = histories.nearest(draft, subject, seq.next(), Direction::Forward)?;
        Ok(next.is_none_or(|next| next.seq > self.latest_upto))
    }
}

impl Messages {
    /// Whether `selection` has the stored message `seq`, which is on `subject`.
    pub fn is_selected<F: AsRef<str>>(
        &mut self,
        draft: &Draft<'_>,
        selection: &Selection<'_, F>,
        subject: &str,
        seq: Seq,
    ) -> Result<bool, Damage> {
        Ok(selection.has(&mut self.histories, draft, subject, seq)?
            && !(selection.skips_finished && self.is_finished(draft, seq)?))
    }

    /// Looks for a message that `filter` covers, going from `from` to `to`, both included.
    pub fn find(
        &mut self,
        draft: &Draft<'_>,
        filter: &str,
        from: Seq,
        to: Seq,
        direction: Direction,
    ) -> Result<Found, Damage> {
        self.select(draft, &Selection::of(&[filter]), from, to, direction)
    }

    /// Looks for the first message of `selection` from `from` on.
    pub fn select_next<F: AsRef<str>>(
        &mut self,
        draft: &Draft<'_>,
        selection: &Selection<'_, F>,
        from: Seq,
    ) -> Result<Found, Damage> {
        self.select(draft, selection, from, Seq::MAX, Direction::Forward)
    }

    /// Looks for a message of `selection`, going from `from` to `to`, both included.
    pub fn select<F: AsRef<str>>(
        &mut self,
        draft: &Draft<'_>,
        selection: &Selection<'_, F>,
        mut from: Seq,
        to: Seq,
        direction: Direction,
    ) -> Result<Found, Damage> {
        let uses_histories =
            !selection.filters.is_empty() && selection.filters().all(subject::is_literal);
        loop {
            let nearest = if uses_histories {
                self.nearest_on_any(draft, selection.filters(), from, direction)?
            } else {
                self.log.nearest(draft, from, direction)?
            };
            let seq = match (nearest, direction) {
                (Some(seq), Direction::Forward) if seq <= to => seq,
                (Some(seq), Direction::Backward) if seq >= to => seq,
                _ => return Ok(Found::Nothing),
            };

            let is_known_to_match =
                selection.is_all_from(seq) || (uses_histories && seq > selection.latest_upto);
            let matches = is_known_to_match || {
                let subject = self.log.record(draft, seq)?.subject;
                selection.has(&mut self.histories, draft, subject, seq)?
            };
            if matches && !(selection.skips_finished && self.is_finished(draft, seq)?) {
                return Ok(Found::At(seq));
            }

            from = seq.step(direction);
            draft.spend(STEP_COST + selection.filters.len());
            if draft.is_full() {
                return Ok(Found::Paused(from));
            }
        }
    }

    /// The nearest message from `from` on that is on any of `subjects`.
    fn nearest_on_any<'s>(
        &mut self,
        draft: &Draft<'_>,
        subjects: impl Iterator<Item = &'s str>,
        from: Seq,
        direction: Direction,
    ) -> Result<Option<Seq>, Damage> {
        let mut nearest: Option<Seq> = None;
        for subject in subjects {
            let Some(item) = self.histories.nearest(draft, subject, from, direction)? else {
                continue;
            };
            nearest = Some(match (nearest, direction) {
                (None, _) => item.seq,
                (Some(other), Direction::Forward) => other.min(item.seq),
                (Some(other), Direction::Backward) => other.max(item.seq),
            });
        }
        Ok(nearest)
    }

    /// Counts the messages of `selection` from `from` on, until the plan is full. Also returns the
    /// first sequence that was not counted.
    pub fn count<F: AsRef<str>>(
        &mut self,
        draft: &Draft<'_>,
        selection: &Selection<'_, F>,
        mut from: Seq,
    ) -> Result<(u64, Seq), Damage> {
        let end = self.last_seq().next();
        let mut count = 0;
        while from < end && !draft.is_full() {
            let (found, next) = match self.select_next(draft, selection, from)? {
                Found::At(seq) if selection.is_all_from(seq) => {
                    self.log
                        .count_in_span(draft, seq, selection.skips_finished)?
                }
                Found::At(seq) => (1, seq.next()),
                Found::Paused(seq) => (0, seq),
                Found::Nothing => (0, end),
            };
            count += found;
            from = next.min(end);
            draft.spend(STEP_COST + selection.filters.len());
        }
        Ok((count, from))
    }

    /// Lists the sequences from `from` to `to` that have no message, until the plan is full.
    pub fn gaps(&mut self, draft: &Draft<'_>, mut from: Seq, to: Seq) -> Result<GapPage, Damage> {
        let to = to.min(self.last_seq());
        let mut seqs = Vec::new();
        while from <= to && !draft.is_full() {
            let (stored, next_span) = self.log.count_in_span(draft, from, false)?;
            if stored == next_span.distance_from(from) {
                from = next_span;
            } else {
                if !self.contains(draft, from)? {
                    seqs.push(from);
                }
                from = from.next();
            }
            draft.spend(STEP_COST);
        }
        let next_seq = (from <= to).then_some(from);
        Ok(GapPage { seqs, next_seq })
    }

    /// Where a count that has stopped at `seq` goes on, unless it has come to the stream's end.
    pub fn unless_past_end(&self, seq: Seq) -> Option<Seq> {
        (seq <= self.last_seq()).then_some(seq)
    }

    /// The sequence that divides the messages stored before `time` from those stored since.
    pub fn seq_at_time(&mut self, draft: &Draft<'_>, time: Timestamp) -> Result<Seq, Damage> {
        let mut low = self.first_seq().max(Seq::FIRST);
        let mut high = self.last_seq().next();
        while low < high {
            let middle = Seq(low.0.midpoint(high.0));
            match self.log.nearest(draft, middle, Direction::Forward)? {
                Some(seq) if self.log.record(draft, seq)?.time < time => low = seq.next(),
                _ => high = middle,
            }
        }
        Ok(low)
    }
}
