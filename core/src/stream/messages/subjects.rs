//! Lists subjects: in their order, or those that have changed since a sequence.

use tallystream_proto::{
    peer::{Answer, Subjects},
    subject,
    v1::SubjectState,
};

use super::{
    Damage, Seq,
    bounds::PLAN_BYTES,
    history::History,
    names,
    query::page_size,
    rows::Direction,
    rules::Failure,
    selection::{Found, Selection},
    state::Stream,
};

/// Stretches of subjects, in order and apart, that hold all that `filters` cover: a subject (`true`), or all that
/// begin with a prefix (`false`).
fn stretches<'a>(filters: &[&'a str]) -> Vec<(&'a str, bool)> {
    let mut stretches: Vec<_> =
        filters.iter().map(|filter| (subject::literal_prefix(filter), subject::is_literal(filter))).collect();
    stretches.sort_unstable();
    stretches.dedup_by(|later, kept| later == kept || !kept.1 && later.0.starts_with(kept.0));
    stretches
}

fn is_past_end(request: &Subjects, subject: &str) -> bool {
    !request.end.is_empty() && *subject >= *request.end
}

fn summary(subject: &str, history: &History, counters: bool) -> SubjectState {
    SubjectState {
        subject: subject.to_owned(),
        messages: history.count,
        last_seq: history.newest().map_or(0, |newest| newest.seq),
        val: if counters { history.val.clone() } else { String::new() },
        ..SubjectState::default()
    }
}

impl Stream<'_> {
    pub fn subjects(&mut self, request: &Subjects, answer: &mut Answer) -> Result<(), Failure> {
        let filters = names::filters_or_all(&request.filters)?;
        match request.changed_after {
            Some(seq) => self.changed_subjects(request, &filters, seq, answer)?,
            None => self.subjects_in_order(request, &filters, answer)?,
        }
        if request.with_last_message {
            self.add_last_messages(request, answer)?;
        }
        Ok(())
    }

    /// It sees the subjects as of the last flush.
    pub fn subjects_in_order(&self, request: &Subjects, filters: &[&str], answer: &mut Answer) -> Result<(), Damage> {
        let (from, mut last_seen) = (format!("{}\0", request.after).max(request.start.clone()), None);
        for (start, is_subject) in stretches(filters) {
            // A subject sorts before all others that begin with it, so a stretch of one is a scan cut short.
            for row in self.histories.scan(&self.draft, start, &from).take(if is_subject { 1 } else { usize::MAX }) {
                let (subject, history) = row?;
                if is_subject && subject != start {
                    continue;
                }
                if is_past_end(request, &subject) {
                    return Ok(());
                }
                if last_seen.is_some() && (answer.subjects.len() >= page_size(request.limit) || self.draft.is_full()) {
                    answer.next_after = last_seen;
                    return Ok(());
                }
                if is_subject || filters.iter().any(|filter| subject::matches(filter, &subject)) {
                    answer.subjects.push(summary(&subject, &history, self.config.allow_msg_counter));
                }
                self.draft.spend(if is_subject { 0 } else { filters.len() });
                last_seen = Some(subject);
            }
        }
        Ok(())
    }

    /// Only the meter ends its page, since it has to gain on the writers.
    fn changed_subjects(
        &mut self,
        request: &Subjects,
        filters: &[&str],
        seq: Seq,
        answer: &mut Answer,
    ) -> Result<(), Damage> {
        let (selection, mut from) = (Selection { filters, latest_upto: self.head.last_seq }, seq.saturating_add(1));
        answer.next_seq = loop {
            match self.select(&selection, from, Seq::MAX, Direction::Forward)? {
                Found::At(next) if from - 1 > seq && self.draft.is_full() => break Some(next),
                Found::At(next) => {
                    let subject = self.subject_at(next)?;
                    if subject >= request.start && !is_past_end(request, &subject) {
                        let history = self.histories.get(&self.draft, &subject)?;
                        answer.subjects.push(summary(&subject, history, self.config.allow_msg_counter));
                    }
                    self.draft.spend(filters.len());
                    from = next + 1;
                }
                Found::Paused(next) => break Some(next),
                Found::Nothing => break None,
            }
        };
        Ok(())
    }

    /// Cuts the page short if they do not all fit.
    fn add_last_messages(&mut self, request: &Subjects, answer: &mut Answer) -> Result<(), Damage> {
        let (listed, mut bytes) = (std::mem::take(&mut answer.subjects), 0);
        for mut state in listed {
            if let Some(last) = answer.subjects.last().filter(|_| bytes >= PLAN_BYTES) {
                match request.changed_after {
                    Some(_) => answer.next_seq = Some(state.last_seq),
                    None => answer.next_after = Some(last.subject.clone()),
                }
                break;
            }
            state.last_message = Some(self.log.message(&self.draft, state.last_seq)?);
            (state.sources, state.portions) =
                (self.source_values(&state.subject)?, self.portion_values(&state.subject)?);
            bytes += prost::Message::encoded_len(&state);
            answer.subjects.push(state);
        }
        Ok(())
    }
}
