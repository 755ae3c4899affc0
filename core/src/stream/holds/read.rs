//! Describes holds.
//!
//! A hold whose deadline has passed is shown as expired, even if the timer has not undone it yet.

use prost::Message as _;
use tallystream_proto::{
    peer::OpenHolds,
    v1::{HeldCounter, Hold, HoldState},
};

use super::{HoldRow, Holds, check_id, not_found};
use crate::{
    machine::{
        Damage, Direction, Failure, PLAN_BYTES, Timestamp,
        encoding::{StoredRow, packed},
        rows::prefix_end,
    },
    stream::{
        calls::{HoldPage, page_size},
        context::Context,
        counters,
        meters::require_metering,
        retention::Store,
        tables,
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
            next_after: None,
        })
    }

    /// Reads a page of the open holds, in the order of their ids.
    pub fn list(
        &mut self,
        cx: &Context<'_>,
        store: &mut Store,
        request: &OpenHolds,
    ) -> Result<HoldPage, Failure> {
        require_metering(cx, "a hold")?;
        let table = tables::open_hold("");
        let start = tables::open_hold(&format!("{}\0", request.after));

        let mut page = HoldPage::default();
        let mut page_bytes = 0;
        let mut last_seen = None;
        for row in cx
            .draft
            .range(&start, &prefix_end(&table), Direction::Forward)
        {
            let is_full = page.holds.len() >= page_size(request.limit)
                || page_bytes >= PLAN_BYTES
                || cx.draft.is_full();
            if is_full && last_seen.is_some() {
                page.next_after = last_seen;
                break;
            }
            let (key, row) = row?;
            cx.draft.spend(key.len() + row.len());
            let id = packed::text(&key[table.len()..])?;
            let hold = HoldRow::from_row(&row)?;
            if self.state_at(cx.now, &hold) == HoldState::Open {
                let shown = describe(cx, store, id, hold)?;
                page_bytes += shown.encoded_len();
                page.holds.push(shown);
            }
            last_seen = Some(id.to_owned());
        }
        Ok(page)
    }

    /// The state in which a read shows `hold`.
    fn state_at(&mut self, now: Timestamp, hold: &HoldRow) -> HoldState {
        if hold.state != HoldState::Open || hold.expires_at > now {
            return hold.state;
        }
        self.latest_deadline_read = self.latest_deadline_read.max(hold.expires_at);
        HoldState::Expired
    }

    /// Whether a hold has been shown as expired whose deadline is after `committed_time`. A leader
    /// whose clock is behind this node's could still settle it.
    pub fn is_read_premature(&self, committed_time: Timestamp) -> bool {
        self.latest_deadline_read > committed_time
    }
}
