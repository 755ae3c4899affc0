//! The upstream end of a feed: reads the next page for a stream that follows this one.

use tallystream_proto::{
    Level,
    peer::Follow,
    v1::{Cursor, Error, FollowRequest, FollowResponse, Message, Reason},
};

use super::{Sourcing, cursor::FeedCursor, lineage};
use crate::{
    machine::{Damage, Draft, Failure, Timestamp},
    stream::{
        Incarnation, Seq,
        calls::{FeedPage, idle_after},
        context::Context,
        counters::Counters,
        messages::{
            Messages,
            selection::{Found, Selection},
        },
        names,
    },
};

/// This is more than a client's page, because a follower wants throughput. The plan's meter still
/// bounds the bytes.
const PAGE_MESSAGES_MAX: usize = 4096;

impl Sourcing {
    /// Reads the next page. A waiting query has found nothing up to the place `seen`.
    pub fn follow(
        &self,
        cx: &Context<'_>,
        messages: &mut Messages,
        counters: &Counters,
        follow: &Follow,
        seen: Seq,
    ) -> Result<FeedPage, Failure> {
        let request = follow.request.clone().unwrap_or_default();
        check_can_be_followed(cx, &request)?;
        let after = self.start_of(cx, &request).max(seen);

        let mut page = FollowResponse::default();
        let reached;
        let end;
        if request.portions {
            let (changed, last_change) = Counters::changed_since(&cx.draft, after.0)?;
            page.counters = changed;
            reached = Seq(last_change);
            end = Seq(counters.last_change());
        } else {
            reached =
                self.read_messages(&cx.draft, messages, &request, after, &mut page.messages)?;
            end = messages.last_seq();
            if follow.lineage_version != Some(self.lineage_version) {
                page.lineage = Some(lineage::of_stream(cx)?);
            }
        }

        let is_idle = page == FollowResponse::default() && reached >= end;
        page.cursor = Some(Cursor {
            incarnation: cx.home.incarnation.0,
            seq: reached.0,
        });
        page.last_seq = end.0;
        page.awaits_progress = cx.config.awaits_consumers() && cx.cluster_level() >= Level::TWO;
        Ok(FeedPage {
            page,
            lineage_version: self.lineage_version,
            idle: is_idle.then(|| idle_after(reached)),
        })
    }

    /// The place after which the follower's page begins.
    fn start_of(&self, cx: &Context<'_>, request: &FollowRequest) -> Seq {
        let cursor = FeedCursor::from(request.after.unwrap_or_default());
        let chosen_start = Seq(request.start_seq).previous();
        if cursor.incarnation == cx.home.incarnation {
            cursor.seq
        } else if cursor.incarnation == Incarnation::ZERO && !request.portions {
            // The follower is new.
            chosen_start
        } else if request.counted_upto > 0 {
            // A restored stream has the sequences of the original, so the aggregate's start
            // position still applies to those.
            chosen_start.min(self.restored_upto)
        } else {
            Seq::ZERO
        }
    }

    /// Adds the messages after `after` to `page`. Returns the sequence up to which it has looked.
    fn read_messages(
        &self,
        draft: &Draft<'_>,
        messages: &mut Messages,
        request: &FollowRequest,
        mut after: Seq,
        page: &mut Vec<Message>,
    ) -> Result<Seq, Damage> {
        // This is zero unless an aggregate reads a restored stream again; see this folder's
        // comment.
        let latest_upto = Seq(request.counted_upto).min(self.restored_upto);
        let selection = Selection {
            filters: &request.filters,
            latest_upto,
            skips_finished: false,
        };
        let start_time = Timestamp(request.start_time_unix_nanos);

        while page.len() < PAGE_MESSAGES_MAX && !draft.is_full() {
            match messages.select_next(draft, &selection, after.next())? {
                Found::At(seq) => {
                    let message = messages.message_as_stored(draft, seq)?;
                    after = seq;
                    if Timestamp(message.time_unix_nanos) >= start_time {
                        page.push(message);
                    } else {
                        after = after.max(messages.seq_at_time(draft, start_time)?.previous());
                    }
                }
                Found::Paused(seq) => after = seq.previous(),
                // A replica that lags may not have come as far as the follower.
                Found::Nothing => return Ok(after.max(messages.last_seq())),
            }
        }
        Ok(after)
    }
}

fn check_can_be_followed(cx: &Context<'_>, request: &FollowRequest) -> Result<(), Error> {
    let refusal =
        |flaw| Reason::WrongCounterMode.because(format!("stream {} {flaw}", cx.config.name));
    if request.portions && !cx.kind.has_portions() {
        let flaw = "has the counter_mode single_leader there, and so is no site";
        return Err(refusal(flaw));
    }
    if !request.portions && cx.kind.is_per_node() {
        let flaw = "has other messages on each node, and so cannot be a source; list it under \
                    sites instead";
        return Err(refusal(flaw));
    }
    names::filters_or_all(&request.filters)?;
    Ok(())
}
