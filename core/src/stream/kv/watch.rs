//! Reads the next stretch of a watch. A watch is only a position, so it costs the stream nothing and can go on
//! anywhere.
//!
//! Its initial entries are read until they have caught up with the stream: a key that is written meanwhile moves ahead
//! of the reader, and still comes before the marker. After that it reads every revision. Those that have been removed
//! are found in the log's fresh blocks, and any that are older than those are reported as gone.

use tallystream_proto::{
    peer::{Answer, Changes, Idle},
    subject,
    v1::{KeyOperation, KeyWatchPosition, RevisionsGone, WatchKeysResponse},
};

use crate::stream::{
    Damage, Seq, Timestamp,
    bounds::{PAGE_ITEMS_MAX, WATCH_GRACE, WATCH_GRACE_REVISIONS},
    names,
    rows::Direction,
    rules::Failure,
    selection::{Found, Selection},
    state::{Stream, has_fresh_blocks},
};

/// A watch with nothing to report still gets its new position after this many revisions, so that the one it would
/// resume from stays among the fresh ones.
const QUIET_REVISIONS_MAX: u64 = WATCH_GRACE_REVISIONS / 16;

impl Stream<'_> {
    pub fn changes(&mut self, request: &Changes, seen: Seq, answer: &mut Answer) -> Result<(), Failure> {
        names::check_filter(&request.filter)?;
        let start = request.position.unwrap_or_default();
        let mut position = KeyWatchPosition { revision: start.revision.max(seen), ..start };
        let mut page = WatchKeysResponse::default();
        if position.initial {
            self.initial_entries(request, &mut position, &mut page)?;
        } else {
            self.updates(request, &mut position, &mut page)?;
            let is_quiet = page.entries.is_empty() && page.gone.is_none();
            if is_quiet
                && position.revision >= self.head.last_seq
                && position.revision - start.revision < QUIET_REVISIONS_MAX
            {
                answer.idle = Some(Idle { seen: position.revision, lasts: None });
            }
        }
        answer.changes = Some(WatchKeysResponse { position: Some(position), ..page });
        Ok(())
    }

    fn initial_entries(
        &mut self,
        request: &Changes,
        position: &mut KeyWatchPosition,
        page: &mut WatchKeysResponse,
    ) -> Result<(), Damage> {
        let selection = Selection { filters: &[&request.filter], latest_upto: position.latest_upto };
        loop {
            match self.select(&selection, position.revision.saturating_add(1), Seq::MAX, Direction::Forward)? {
                Found::At(seq) if !self.is_page_full(page) => {
                    position.revision = seq;
                    self.add_entry(request, seq, true, page)?;
                }
                Found::At(seq) | Found::Paused(seq) => {
                    position.revision = seq - 1;
                    return Ok(());
                }
                Found::Nothing => {
                    (position.revision, position.initial, page.end_of_initial_data) = (self.head.last_seq, false, true);
                    return Ok(());
                }
            }
        }
    }

    fn updates(
        &mut self,
        request: &Changes,
        position: &mut KeyWatchPosition,
        page: &mut WatchKeysResponse,
    ) -> Result<(), Damage> {
        let last_seq = self.head.last_seq;
        // The watch of one key need not look at the others while its entry is still the newest.
        if subject::is_literal(&request.filter)
            && self
                .histories
                .peek_newest(&self.draft, &request.filter)?
                .is_some_and(|newest| newest.seq <= position.revision)
        {
            position.revision = position.revision.max(last_seq);
        }
        let stale_upto = if has_fresh_blocks(self.config) { self.head.reclaimed_to } else { last_seq };
        while position.revision < last_seq && !self.is_page_full(page) {
            let seq = position.revision + 1;
            self.step();
            if self.log.is_fresh(seq) || self.log.contains(&self.draft, seq)? {
                position.revision = seq;
                if subject::matches(&request.filter, self.log.record(&self.draft, seq)?.subject) {
                    self.add_entry(request, seq, false, page)?;
                }
            } else if seq <= position.gone_upto {
                let next = self.log.nearest(&self.draft, seq, Direction::Forward)?;
                position.revision = next.map_or(last_seq, |next| next - 1).min(stale_upto).min(position.gone_upto);
            } else if page.entries.is_empty() && page.gone.is_none() {
                position.gone_upto = stale_upto;
                page.gone = Some(RevisionsGone { from: seq, to: stale_upto });
            } else {
                break;
            }
        }
        Ok(())
    }

    fn is_page_full(&self, page: &WatchKeysResponse) -> bool {
        page.entries.len() >= PAGE_ITEMS_MAX || self.draft.is_full()
    }

    fn add_entry(
        &mut self,
        request: &Changes,
        seq: Seq,
        with_delta: bool,
        page: &mut WatchKeysResponse,
    ) -> Result<(), Damage> {
        let mut entry = self.entry(&request.prefix, seq, request.meta_only)?;
        if with_delta {
            entry.delta = self.histories.count_after(&self.draft, self.log.record(&self.draft, seq)?.subject, seq)?;
        }
        page.entries
            .extend(Some(entry).filter(|entry| !request.ignore_deletes || entry.operation() == KeyOperation::Put));
        Ok(())
    }

    /// The last sequence of the oldest fresh block, and when that stops being fresh.
    fn next_to_age(&mut self) -> Result<Option<(Seq, Timestamp)>, Damage> {
        let Some(last) = self.log.oldest_fresh(&self.draft, self.head.last_seq)? else { return Ok(None) };
        let grace = if self.head.last_seq - last < WATCH_GRACE_REVISIONS { WATCH_GRACE.as_nanos() as u64 } else { 0 };
        Ok(Some((last, self.log.record(&self.draft, last)?.time.saturating_add(grace))))
    }

    pub fn ageing_due(&mut self) -> Result<Option<Timestamp>, Damage> {
        Ok(self.next_to_age()?.map(|(_, due)| due))
    }

    /// Frees the removed messages that watches have had their time to read. It runs before a plan takes any write.
    pub fn age_fresh_blocks(&mut self) -> Result<(), Damage> {
        while !self.draft.is_half_full()
            && let Some((last, _)) = self.next_to_age()?.filter(|(_, due)| *due <= self.head.time)
        {
            self.log.age(&mut self.draft, last)?;
            self.head.reclaimed_to = last;
        }
        Ok(())
    }
}
