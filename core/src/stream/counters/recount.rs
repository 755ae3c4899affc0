//! Adds up a counter's stored increments, so that a user can check them against its value.

use std::collections::BTreeMap;

use tallystream_proto::{
    header,
    peer::{Recount, Tally},
};

use super::Counters;
use crate::{
    machine::{Damage, Direction, Failure},
    stream::{
        Seq,
        calls::Recounted,
        context::Context,
        messages::selection::Found,
        number::{self, Number},
        retention::Store,
    },
};

impl Counters {
    /// Adds up one stretch of the increments. The caller adds the stretches together.
    pub fn recount(
        &self,
        cx: &Context<'_>,
        store: &mut Store,
        request: &Recount,
    ) -> Result<Recounted, Failure> {
        let subject = &request.subject;
        let val = super::existing_value(cx, store, subject)?;
        let messages = &mut store.messages;
        let trimmed = messages.history(&cx.draft, subject)?.removed;

        let mut tally = Tally {
            trimmed,
            val,
            ..Tally::default()
        };
        let mut sum = Number::ZERO;
        let mut sums_by_source = BTreeMap::new();
        let mut from = Seq(request.from);
        let to = Seq(request.to);
        let mut next_seq = None;
        let draft = &cx.draft;
        while let Found::At(seq) = messages.find(draft, subject, from, to, Direction::Forward)? {
            if tally.increments > 0 && draft.is_full() {
                next_seq = Some(seq);
                break;
            }
            let message = messages.message(draft, seq)?;
            let broken = || Damage::new(format!("message {seq} is not an increment"));
            let amount = Number::stored(message.header(header::INCR).ok_or_else(broken)?)?;
            if tally.increments == 0 {
                let value_after = number::value_in(&message.body).ok_or_else(broken)?;
                tally.opening = (Number::stored(value_after)? - amount.clone()).text();
            }
            if let Some(origin) = message.header(header::STREAM_SOURCE)
                && let Some((source, _)) = origin.split_once(' ')
            {
                number::add_to(&mut sums_by_source, source, amount.clone());
            }
            sum += amount;
            tally.increments += 1;
            from = seq.next();
        }

        tally.sum = sum.text();
        tally.sources = self.shares.recount(cx, subject, sums_by_source)?;
        Ok(Recounted {
            tally,
            next_seq,
            last_seq: messages.last_seq(),
        })
    }
}
