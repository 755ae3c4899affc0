//! Reads the next stretch of a watch. A watch is only a position that its client holds, so it costs
//! the stream nothing and can go on at any node.
//!
//! A watch first reads its *initial* entries, until those have caught up with the stream. A key
//! that is written meanwhile moves ahead of the reader, and so is still among them. After that the
//! watch reads every revision. One that has been removed is found in the log's fresh blocks, and
//! any that is older than those is reported as gone.

use tallystream_proto::{
    peer::Changes,
    subject,
    v1::{KeyEntry, KeyOperation, KeyWatchPosition, RevisionsGone, WatchKeysResponse},
};

use crate::{
    machine::{Damage, Direction, Failure},
    stream::{
        Seq,
        bounds::{PAGE_ITEMS_MAX, WATCH_GRACE_REVISIONS},
        calls::{KeyChanges, idle_after},
        context::Context,
        messages::{
            Messages, STEP_COST,
            selection::{Found, Selection},
        },
        names,
    },
};

/// A watch with nothing to report still gets its new position after this many revisions. That keeps
/// the position from which it would resume among the fresh revisions.
const QUIET_REVISIONS_MAX: u64 = WATCH_GRACE_REVISIONS / 16;

/// Reads the next page. A waiting query has found nothing up to the revision `seen`.
pub fn read(
    cx: &Context<'_>,
    messages: &mut Messages,
    request: &Changes,
    seen: Seq,
) -> Result<KeyChanges, Failure> {
    names::check_filter(&request.filter)?;
    let start = request.position.unwrap_or_default();
    let mut watch = Watch {
        cx,
        messages,
        request,
        revision: Seq(start.revision).max(seen),
        gone_upto: Seq(start.gone_upto),
        page: WatchKeysResponse::default(),
    };

    let mut idle = None;
    if start.initial {
        watch.read_initial_entries(Seq(start.latest_upto))?;
    } else {
        watch.read_updates()?;
        let has_caught_up = watch.revision >= watch.messages.last_seq();
        let has_moved_far =
            watch.revision.distance_from(Seq(start.revision)) >= QUIET_REVISIONS_MAX;
        if watch.is_page_empty() && has_caught_up && !has_moved_far {
            idle = Some(idle_after(watch.revision));
        }
    }

    let mut page = watch.page;
    page.position = Some(KeyWatchPosition {
        revision: watch.revision.0,
        gone_upto: watch.gone_upto.0,
        initial: start.initial && !page.end_of_initial_data,
        ..start
    });
    Ok(KeyChanges { page, idle })
}

/// One page of a watch while it is being read.
struct Watch<'a> {
    cx: &'a Context<'a>,
    messages: &'a mut Messages,
    request: &'a Changes,
    /// The last revision that has been looked at.
    revision: Seq,
    /// The client has been told that revisions up to this one may be gone.
    gone_upto: Seq,
    page: WatchKeysResponse,
}

impl Watch<'_> {
    /// Of the revisions up to `latest_upto`, only the last of each key is read.
    fn read_initial_entries(&mut self, latest_upto: Seq) -> Result<(), Damage> {
        let draft = &self.cx.draft;
        let selection = Selection {
            filters: &[&self.request.filter],
            latest_upto,
            skips_finished: false,
        };
        loop {
            let from = self.revision.next();
            match self.messages.select_next(draft, &selection, from)? {
                Found::At(seq) if !self.is_page_full() => {
                    self.revision = seq;
                    if self.messages.is_hidden(draft, seq)? {
                        draft.spend(STEP_COST);
                        continue;
                    }
                    let entry = self.entry_at(seq)?;
                    let delta = self.messages.count_newer(draft, seq)?;
                    self.add(KeyEntry { delta, ..entry });
                }
                Found::At(seq) | Found::Paused(seq) => {
                    self.revision = seq.previous();
                    return Ok(());
                }
                Found::Nothing => {
                    self.revision = self.messages.last_seq();
                    self.page.end_of_initial_data = true;
                    return Ok(());
                }
            }
        }
    }

    /// Reads every revision after the last one that has been looked at, and reports a gap in them.
    fn read_updates(&mut self) -> Result<(), Damage> {
        let draft = &self.cx.draft;
        let filter = &self.request.filter;
        let last_seq = self.messages.last_seq();
        let last_stale = self.messages.last_stale_seq(self.cx.kind);

        // The watch of one key need not look at other keys while it has that key's newest revision.
        if subject::is_literal(filter)
            && let Some(newest) = self.messages.peek_newest_on(draft, filter)?
            && newest.seq <= self.revision
        {
            self.revision = self.revision.max(last_seq);
        }

        while self.revision < last_seq && !self.is_page_full() {
            let seq = self.revision.next();
            draft.spend(STEP_COST);
            if self.messages.is_fresh(seq) || self.messages.contains(draft, seq)? {
                self.revision = seq;
                if subject::matches(filter, self.messages.record(draft, seq)?.subject) {
                    let entry = self.entry_at(seq)?;
                    self.add(entry);
                }
            } else if seq <= self.gone_upto {
                // The client knows of this gap, so it is skipped.
                let next = self.messages.nearest(draft, seq, Direction::Forward)?;
                let gap_end = next.map_or(last_seq, Seq::previous);
                self.revision = gap_end.min(last_stale).min(self.gone_upto);
            } else if self.is_page_empty() {
                self.gone_upto = last_stale;
                self.page.gone = Some(RevisionsGone {
                    from: seq.0,
                    to: last_stale.0,
                });
            } else {
                // A gap is reported only at the start of a page.
                break;
            }
        }
        Ok(())
    }

    fn is_page_empty(&self) -> bool {
        self.page.entries.is_empty() && self.page.gone.is_none()
    }

    fn is_page_full(&self) -> bool {
        self.page.entries.len() >= PAGE_ITEMS_MAX || self.cx.draft.is_full()
    }

    fn entry_at(&mut self, seq: Seq) -> Result<KeyEntry, Damage> {
        let message = if self.request.meta_only {
            self.messages.message_without_body(&self.cx.draft, seq)?.0
        } else {
            self.messages.message(&self.cx.draft, seq)?
        };
        Ok(super::entry_of(message, &self.request.prefix))
    }

    fn add(&mut self, entry: KeyEntry) {
        if !self.request.ignore_deletes || entry.operation() == KeyOperation::Put {
            self.page.entries.push(entry);
        }
    }
}
