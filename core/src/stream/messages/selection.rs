//! Finds and counts the messages that a reader wants. A search that runs out of budget says where to go on.

use tallystream_proto::subject;

use super::{Damage, Seq, Timestamp, draft::Draft, history::Histories, rows::Direction, state::Stream};

pub enum Found {
    At(Seq),
    /// Nothing so far; go on from this sequence.
    Paused(Seq),
    Nothing,
}

/// The messages that any of the filters covers, or with none, all.
pub struct Selection<'a, F> {
    pub filters: &'a [F],
    /// Of the messages up to this one, only the last of each subject.
    pub latest_upto: Seq,
}

impl<F: AsRef<str>> Selection<'_, F> {
    fn filters(&self) -> impl Iterator<Item = &str> {
        self.filters.iter().map(AsRef::as_ref)
    }

    pub fn covers(&self, subject: &str) -> bool {
        self.filters.is_empty() || self.filters().any(|filter| subject::matches(filter, subject))
    }

    /// Whether it has every message from `seq` on.
    pub fn is_all_from(&self, seq: Seq) -> bool {
        seq > self.latest_upto && (self.filters.is_empty() || self.filters().any(|filter| filter == ">"))
    }

    /// Whether it has the stored message `seq`.
    pub fn has(&self, histories: &mut Histories, draft: &Draft<'_>, subject: &str, seq: Seq) -> Result<bool, Damage> {
        if seq >= self.latest_upto || !self.covers(subject) {
            return Ok(self.covers(subject));
        }
        Ok(histories
            .nearest(draft, subject, seq + 1, Direction::Forward)?
            .is_none_or(|next| next.seq > self.latest_upto))
    }
}

impl Stream<'_> {
    /// Looks for a message that `filter` covers, going from `from` to `to`, both included.
    pub fn find(&mut self, filter: &str, from: Seq, to: Seq, direction: Direction) -> Result<Found, Damage> {
        self.select(&Selection { filters: &[filter], latest_upto: 0 }, from, to, direction)
    }

    /// Looks for a message of `selection`, going from `from` to `to`, both included.
    pub fn select<F: AsRef<str>>(
        &mut self,
        selection: &Selection<'_, F>,
        mut from: Seq,
        to: Seq,
        direction: Direction,
    ) -> Result<Found, Damage> {
        let is_forward = direction == Direction::Forward;
        let is_indexed = !selection.filters.is_empty() && selection.filters().all(subject::is_literal);
        loop {
            let nearest = match is_indexed {
                true => self.nearest_on(selection.filters(), from, direction)?,
                false => self.log.nearest(&self.draft, from, direction)?,
            };
            let Some(seq) = nearest.filter(|seq| if is_forward { *seq <= to } else { *seq >= to }) else {
                return Ok(Found::Nothing);
            };
            if selection.is_all_from(seq)
                || is_indexed && seq > selection.latest_upto
                || selection.has(&mut self.histories, &self.draft, self.log.record(&self.draft, seq)?.subject, seq)?
            {
                return Ok(Found::At(seq));
            }
            from = if is_forward { seq + 1 } else { seq - 1 };
            self.draft.spend(selection.filters.len());
            self.step();
            if self.draft.is_full() {
                return Ok(Found::Paused(from));
            }
        }
    }

    fn nearest_on<'s>(
        &mut self,
        subjects: impl Iterator<Item = &'s str>,
        from: Seq,
        direction: Direction,
    ) -> Result<Option<Seq>, Damage> {
        let mut nearest: Option<Seq> = None;
        for subject in subjects {
            if let Some(item) = self.histories.nearest(&self.draft, subject, from, direction)? {
                let nearer = if direction == Direction::Forward { Seq::min } else { Seq::max };
                nearest = Some(nearer(item.seq, nearest.unwrap_or(item.seq)));
            }
        }
        Ok(nearest)
    }

    /// Counts the messages of `selection` from `from` on, and gives the sequence at which it stopped.
    pub fn count(&mut self, selection: &Selection<'_, String>, mut from: Seq) -> Result<(u64, Seq), Damage> {
        let (mut count, end) = (0, self.head.last_seq + 1);
        while from < end && !self.draft.is_full() {
            let (found, next) = match self.select(selection, from, Seq::MAX, Direction::Forward)? {
                Found::At(seq) if selection.is_all_from(seq) => self.log.count_in_span(&self.draft, seq)?,
                Found::At(seq) => (1, seq + 1),
                Found::Paused(seq) => (0, seq),
                Found::Nothing => (0, end),
            };
            (count, from) = (count + found, next.min(end));
            self.draft.spend(selection.filters.len());
            self.step();
        }
        Ok((count, from))
    }

    /// A sequence before which all messages were stored before `time`, and from which none was.
    pub fn seq_at_time(&mut self, time: Timestamp) -> Result<Seq, Damage> {
        let (mut low, mut high) = (self.head.first_seq.max(1), self.head.last_seq + 1);
        while low < high {
            let middle = low.midpoint(high);
            match self.log.nearest(&self.draft, middle, Direction::Forward)? {
                Some(seq) if self.log.record(&self.draft, seq)?.time < time => low = seq + 1,
                _ => high = middle,
            }
        }
        Ok(low)
    }
}
