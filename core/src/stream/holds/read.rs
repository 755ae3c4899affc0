//! Describes holds.
//!
//! A hold whose deadline has passed is shown as expired, even if the timer has not undone it yet.

use prost::Message as _;
use tallystream_proto::{
    peer::OpenHolds,
    v1::{Error, HeldCounter, Hold, HoldState},
};

use super::{HoldRow, Holds, bad_request, check_id, not_found};
use crate::{
    machine::{Damage, Failure, PLAN_BYTES, Timestamp},
    stream::{
        calls::{HoldPage, page_size},
        context::Context,
        counters,
        meters::require_metering,
        retention::Store,
    },
};

/// The hold `id` as users see it, with the present values of its counters. It lacks the stream's
/// name.
pub(super) fn describe(
    cx: &Context<'_>,
    store: &mut Store,
    id: &str,
    hold: HoldRow,
) -> Result<Hold, Damage> {
    let mut shown = Vec::with_capacity(hold.amounts.len());
    for held in hold.amounts {
        shown.push(HeldCounter {
            val: counters::value_of(cx, store, &held.counter)?.text(),
            subject: held.counter,
            amount: held.amount,
            limits: Vec::new(),
        });
    }
    Ok(Hold {
        id: id.to_owned(),
        state: hold.state.into(),
        expires_at_unix_nanos: hold.expires_at.0,
        counters: shown,
        ..Hold::default()
    })
}

/// The deadline and the id at which a listing goes on.
fn place_of(token: &str) -> Result<(Timestamp, &str), Error> {
    if token.is_empty() {
        return Ok((Timestamp::ZERO, ""));
    }
    let place = token
        .split_once(' ')
        .and_then(|(deadline, id)| Some((Timestamp(deadline.parse().ok()?), id)));
    place.ok_or_else(|| bad_request("the page token is not one that a listing of holds has given"))
}

impl Holds {
    /// Reads one hold, which may have ended.
    pub fn get(
        &mut self,
        cx: &Context<'_>,
        store: &mut Store,
        id: &str,
    ) -> Result<HoldPage, Failure> {
        require_metering(cx, "a hold")?;
        check_id(id)?;
        let mut hold = self.find(cx, id)?.ok_or_else(|| not_found(cx, id))?;
        hold.state = self.state_at(cx.now, &hold);
        Ok(HoldPage {
            holds: vec![describe(cx, store, id, hold)?],
            next: None,
        })
    }

    /// Reads a page of the open holds, in the order of their deadlines. The place at which to go on
    /// is a deadline, a space and an id.
    pub fn list(
        &mut self,
        cx: &Context<'_>,
        store: &mut Store,
        request: &OpenHolds,
    ) -> Result<HoldPage, Failure> {
        require_metering(cx, "a hold")?;
        // However many holds have expired and wait for the timer, the listing begins after them.
        let start = place_of(&request.from)?.max((self.committed_time, ""));

        let mut page = HoldPage::default();
        let mut page_bytes = 0;
        for (count, item) in self
            .open
            .items_from(&cx.draft, start.0, start.1)
            .enumerate()
        {
            let (deadline, id) = item?;
            let is_full =
                count >= page_size(request.limit) || page_bytes >= PLAN_BYTES || cx.draft.is_full();
            if is_full && count > 0 {
                page.next = Some(format!("{deadline} {id}"));
                break;
            }
            let hold = self.require_scheduled(cx, &id)?;
            if self.state_at(cx.now, &hold) == HoldState::Open {
                let shown = describe(cx, store, &id, hold)?;
                page_bytes += shown.encoded_len();
                page.holds.push(shown);
            }
        }
        Ok(page)
    }

    /// The row of a hold that is in the schedule.
    pub(super) fn require_scheduled(&self, cx: &Context<'_>, id: &str) -> Result<HoldRow, Damage> {
        let hold = self.find(cx, id)?;
        hold.ok_or_else(|| Damage::new("a hold that has a deadline is missing"))
    }

    /// The state in which a read shows `hold`.
    fn state_at(&mut self, now: Timestamp, hold: &HoldRow) -> HoldState {
        if hold.state != HoldState::Open || hold.expires_at > now {
            return hold.state;
        }
        self.latest_deadline_read = self.latest_deadline_read.max(hold.expires_at);
        HoldState::Expired
    }

    /// Whether a hold has been shown as expired whose deadline no entry has passed. A leader whose
    /// clock is behind this node's could still settle it.
    pub fn is_read_premature(&self) -> bool {
        self.latest_deadline_read > self.committed_time
    }
}
