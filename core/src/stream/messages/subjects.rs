//! Lists subjects: in their order, or those that have changed since a sequence.

use prost::Message as _;
use tallystream_proto::{peer::Subjects, subject, v1::SubjectState};

use super::{
    Messages,
    history::History,
    selection::{Found, Selection},
};
use crate::{
    machine::{Damage, Draft, Failure, PLAN_BYTES},
    stream::{
        Seq, StreamKind,
        calls::{SubjectPage, page_size},
        context::Context,
        names,
    },
};

/// A run of neighbouring subjects that has to be read for some filters.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Stretch<'a> {
    start: &'a str,
    /// If set, the stretch is only the subject `start`. Otherwise it is all that begin with
    /// `start`.
    is_one_subject: bool,
}

/// Stretches that hold all subjects which `filters` cover. They are sorted and do not overlap.
fn stretches<'a>(filters: &[&'a str]) -> Vec<Stretch<'a>> {
    let stretch_of = |filter: &&'a str| Stretch {
        start: subject::literal_prefix(filter),
        is_one_subject: subject::is_literal(filter),
    };
    let mut stretches: Vec<_> = filters.iter().map(stretch_of).collect();
    stretches.sort_unstable();
    stretches.dedup_by(|later, kept| {
        later == kept || (!kept.is_one_subject && later.start.starts_with(kept.start))
    });
    stretches
}

fn is_past_end(request: &Subjects, subject: &str) -> bool {
    !request.end.is_empty() && *subject >= *request.end
}

fn state_of(subject: &str, history: &History, kind: StreamKind) -> SubjectState {
    SubjectState {
        subject: subject.to_owned(),
        messages: history.count,
        last_seq: history.newest().map_or(0, |newest| newest.seq.0),
        val: if kind.has_counters() {
            history.value.clone()
        } else {
            String::new()
        },
        ..SubjectState::default()
    }
}

impl Messages {
    /// Reads a page of subjects. If the request asks for their last messages, each subject is also
    /// given to `add_details`.
    pub fn list_subjects(
        &mut self,
        cx: &Context<'_>,
        request: &Subjects,
        add_details: impl FnMut(&mut SubjectState) -> Result<(), Damage>,
    ) -> Result<SubjectPage, Failure> {
        let filters = names::filters_or_all(&request.filters)?;
        let mut page = match request.changed_after {
            Some(seq) => self.changed_subjects(cx, request, &filters, Seq(seq))?,
            None => self.subjects_in_order(cx, request, &filters)?,
        };
        for state in std::mem::take(&mut page.subjects) {
            if !self.is_hidden_on(&cx.draft, &state.subject, Seq(state.last_seq))? {
                page.subjects.push(state);
            }
        }
        if request.with_last_message {
            self.add_last_messages(&cx.draft, request, &mut page, add_details)?;
        }
        Ok(page)
    }

    /// Writes the changed histories to the draft. A listing reads only rows, so a plan has to call
    /// this before it lists subjects.
    pub fn flush_subjects(&mut self, draft: &mut Draft<'_>) {
        self.histories.flush(draft);
    }

    /// The subjects that begin with `prefix`, from `from` on, as of the last flush.
    pub fn histories_from<'a>(
        &self,
        draft: &'a Draft<'_>,
        prefix: &str,
        from: &str,
    ) -> impl Iterator<Item = Result<(String, History), Damage>> + use<'a> {
        self.histories.scan(draft, prefix, from)
    }

    fn empty_page(&self, kind: StreamKind) -> SubjectPage {
        SubjectPage {
            last_seq: self.last_seq(),
            has_counters: kind.has_counters(),
            ..SubjectPage::default()
        }
    }

    /// A page of the subjects under `filters`, as of the last flush.
    pub fn subjects_in_order(
        &self,
        cx: &Context<'_>,
        request: &Subjects,
        filters: &[&str],
    ) -> Result<SubjectPage, Damage> {
        let from = format!("{}\0", request.after).max(request.start.clone());
        let mut page = self.empty_page(cx.kind);
        let mut last_seen = None;
        for stretch in stretches(filters) {
            let start = stretch.start;
            let is_one_subject = stretch.is_one_subject;
            // A subject sorts before all others that begin with it, so it can only be the first
            // row.
            let rows_max = if is_one_subject { 1 } else { usize::MAX };
            for row in self.histories.scan(&cx.draft, start, &from).take(rows_max) {
                let (subject, history) = row?;
                if is_one_subject && subject != start {
                    continue;
                }
                if is_past_end(request, &subject) {
                    return Ok(page);
                }
                let is_full = page.subjects.len() >= page_size(request.limit) || cx.draft.is_full();
                if is_full && last_seen.is_some() {
                    page.next_after = last_seen;
                    return Ok(page);
                }
                if !is_one_subject {
                    cx.draft.spend(filters.len());
                }
                let is_match = |filter: &&str| subject::matches(filter, &subject);
                if is_one_subject || filters.iter().any(is_match) {
                    page.subjects.push(state_of(&subject, &history, cx.kind));
                }
                last_seen = Some(subject);
            }
        }
        Ok(page)
    }

    /// A page of the subjects with a message after `after`, in the order of their newest messages.
    ///
    /// A reader has to gain on the writers to finish, so only the plan's budget ends this page.
    fn changed_subjects(
        &mut self,
        cx: &Context<'_>,
        request: &Subjects,
        filters: &[&str],
        after: Seq,
    ) -> Result<SubjectPage, Damage> {
        let selection = Selection {
            filters,
            latest_upto: self.last_seq(),
            skips_finished: false,
        };
        let mut page = self.empty_page(cx.kind);
        let mut from = after.next();
        page.next_seq = loop {
            let seq = match self.select_next(&cx.draft, &selection, from)? {
                Found::At(seq) => seq,
                Found::Paused(seq) => break Some(seq),
                Found::Nothing => break None,
            };
            let has_advanced = from > after.next();
            if has_advanced && cx.draft.is_full() {
                break Some(seq);
            }
            let subject = self.subject_at(&cx.draft, seq)?;
            if subject >= request.start && !is_past_end(request, &subject) {
                let history = self.history(&cx.draft, &subject)?;
                page.subjects.push(state_of(&subject, history, cx.kind));
            }
            cx.draft.spend(filters.len());
            from = seq.next();
        };
        Ok(page)
    }

    /// Adds each subject's last message, and ends the page early if those do not all fit.
    fn add_last_messages(
        &mut self,
        draft: &Draft<'_>,
        request: &Subjects,
        page: &mut SubjectPage,
        mut add_details: impl FnMut(&mut SubjectState) -> Result<(), Damage>,
    ) -> Result<(), Damage> {
        let mut bytes = 0;
        for mut state in std::mem::take(&mut page.subjects) {
            if bytes >= PLAN_BYTES
                && let Some(last) = page.subjects.last()
            {
                match request.changed_after {
                    Some(_) => page.next_seq = Some(Seq(state.last_seq)),
                    None => page.next_after = Some(last.subject.clone()),
                }
                break;
            }
            state.last_message = Some(self.message(draft, Seq(state.last_seq))?);
            add_details(&mut state)?;
            bytes += state.encoded_len();
            page.subjects.push(state);
        }
        Ok(())
    }
}
