//! The upstream end of a feed: reads the next page for a stream that follows this one.

use tallystream_proto::{
    peer::{Answer, Follow, Idle},
    v1::{Cursor, FollowRequest, FollowResponse, Reason},
};

use crate::stream::{
    Damage, Seq, names,
    rows::Direction,
    rules::Failure,
    selection::{Found, Selection},
    state::Stream,
};

/// More than a client's page: a follower wants throughput, and the plan's meter still bounds the bytes.
const PAGE_MESSAGES_MAX: usize = 4096;

impl Stream<'_> {
    pub fn follow(&mut self, follow: &Follow, seen: Seq, answer: &mut Answer) -> Result<(), Failure> {
        let request = follow.request.clone().unwrap_or_default();
        let refuse = |flaw| Err(Reason::WrongCounterMode.because(format!("stream {} {flaw}", self.config.name)).into());
        if request.portions && !self.config.has_portions() {
            return refuse("has the counter_mode single_leader there, and so is no site");
        }
        if !request.portions && self.config.is_per_node() {
            return refuse("has other messages on each node, and so cannot be a source; list it under sites instead");
        }
        names::filters_or_all(&request.filters)?;
        let incarnation = self.home.incarnation;
        let after = seen.max(match request.after.unwrap_or_default() {
            cursor if cursor.incarnation == incarnation => cursor.seq,
            Cursor { incarnation: 0, .. } if !request.portions => request.start_seq.saturating_sub(1),
            // A restored stream has the sequences of the original, so the aggregate's start position still applies.
            _ if request.counted_upto > 0 => request.start_seq.saturating_sub(1).min(self.head.restored_upto),
            _ => 0,
        });
        let mut page = FollowResponse::default();
        let (seq, last_seq) = match request.portions {
            true => (self.changed_counters(after, &mut page.counters)?, self.head.last_change),
            false => (self.messages_after(&request, after, &mut page)?, self.head.last_seq),
        };
        if !request.portions && follow.lineage_version != Some(self.head.lineage_version) {
            page.lineage = Some(self.lineage()?);
        }
        if page == FollowResponse::default() && seq >= last_seq {
            answer.idle = Some(Idle { seen: seq, lasts: None });
        }
        answer.followed = Some(FollowResponse { cursor: Some(Cursor { incarnation, seq }), last_seq, ..page });
        answer.lineage_version = self.head.lineage_version;
        Ok(())
    }

    /// Gives the sequence up to which it has looked.
    fn messages_after(
        &mut self,
        request: &FollowRequest,
        mut after: Seq,
        page: &mut FollowResponse,
    ) -> Result<Seq, Damage> {
        // This is 0 unless an aggregate reads a restored stream again. The opening comment of `sourcing` says why.
        let latest_upto = request.counted_upto.min(self.head.restored_upto);
        let selection = Selection { filters: &request.filters, latest_upto };
        while page.messages.len() < PAGE_MESSAGES_MAX && !self.draft.is_full() {
            match self.select(&selection, after.saturating_add(1), Seq::MAX, Direction::Forward)? {
                Found::At(seq) => {
                    let message = self.log.message(&self.draft, seq)?;
                    after = seq;
                    if message.time_unix_nanos >= request.start_time_unix_nanos {
                        page.messages.push(message);
                    } else {
                        after = after.max(self.seq_at_time(request.start_time_unix_nanos)? - 1);
                    }
                }
                Found::Paused(seq) => after = seq - 1,
                // A replica that lags may not have come as far as the follower.
                Found::Nothing => return Ok(after.max(self.head.last_seq)),
            }
        }
        Ok(after)
    }
}
