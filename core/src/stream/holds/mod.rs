//! Holds: increments that are undone unless somebody settles them in time.
//!
//! [`add`] applies a hold's increments at once, as ordinary stored messages. So a counter's value
//! is what is still available. [`end`] settles, releases or expires the hold, and stores whatever
//! corrects those increments. [`read`] describes holds.
//!
//! A hold has one [`HoldRow`], and while it is open, a place in the schedule of deadlines. Its
//! ending changes that row in the same log entry as it stores the corrections, so it ends exactly
//! once. The row then stays for a while to answer repeats, until [`endings`] forgets it. A change
//! that finds the deadline passed expires the hold first, so it makes no difference how far the
//! timer has come.
//!
//! The sums of a counter's open holds are in its meter, where bounds and limits look for them.

mod add;
mod end;
mod endings;
mod read;

use std::time::Duration;

use prost::Message as _;
use tallystream_proto::{
    peer::HoldChanges,
    v1::{Error, Header, Hold, HoldChange, HoldState, Reason, hold_change::Kind},
};

use self::endings::{Endings, memory};
use crate::{
    machine::{Damage, Draft, Failure, Timestamp, encoding::Field, schedule::Schedule},
    stream::{
        Seq,
        bounds::{
            ATOMIC_WORK_BYTES_MAX, BATCH_WRITES_MAX, HOLD_ANSWER_BYTES_MAX, HOLD_CHANGE_BYTES_MAX,
            HOLD_ID_BYTES_MAX, HOLD_TTL_DAYS_MAX, RESULTS_BYTES_MAX,
        },
        calls::HoldResults,
        context::Context,
        counters::{Counters, increment::Increment},
        head::{Head, HoldTotals},
        meters::require_metering,
        names::quoted,
        retention::Store,
        tables,
    },
};

crate::stored_row! {
    /// One hold.
    pub struct HoldRow {
        #[prost(int32, tag = "1")]
        pub state: HoldState,
        #[prost(fixed64, tag = "2")]
        pub expires_at: Timestamp,
        /// A hash of the subjects and amounts with which the hold was added.
        #[prost(fixed64, tag = "3")]
        pub fingerprint: u64,
        #[prost(message, repeated, tag = "4")]
        pub amounts: Vec<HeldAmount>,
    }
}

crate::stored_row! {
    /// A hold's part in one counter. Once the hold has ended, only the first three fields are kept.
    pub struct HeldAmount {
        #[prost(string, tag = "1")]
        pub counter: String,
        /// The amount that is or was held. In a settled hold it is the final amount.
        #[prost(string, tag = "2")]
        pub amount: String,
        /// Whether a settling has made it another amount than was held.
        #[prost(bool, tag = "6")]
        pub is_changed: bool,
        /// The message that stores the increment.
        #[prost(uint64, tag = "3")]
        pub seq: Seq,
        /// The time at which the increment counts in the windows.
        #[prost(uint64, tag = "4")]
        pub time: Timestamp,
        /// The increment's bounds, limits and rates, for a settling that goes beyond it.
        #[prost(message, repeated, tag = "5")]
        pub terms: Vec<Header>,
    }
}

/// The holds of one stream.
pub struct Holds {
    /// The open holds, by their deadlines.
    open: Schedule,
    ended: Endings,
    /// The time of the last change in the rows on which the stream was opened.
    committed_time: Timestamp,
    /// The latest deadline for which a read has shown an open hold as expired.
    latest_deadline_read: Timestamp,
}

/// The parts of a stream that a change to a hold works on.
pub struct Holder<'a, 'cx> {
    pub cx: &'a mut Context<'cx>,
    pub store: &'a mut Store,
    pub counters: &'a mut Counters,
    pub holds: &'a mut Holds,
}

impl Holds {
    pub fn open(head: &Head) -> Self {
        let totals = head.holds.clone().unwrap_or_default();
        Self {
            open: tables::hold_deadlines(totals.open),
            ended: Endings::open(totals.ended),
            committed_time: head.time,
            latest_deadline_read: Timestamp::ZERO,
        }
    }

    pub fn flush(&mut self, draft: &mut Draft<'_>, head: &mut Head) {
        head.holds = self.has_any().then(|| HoldTotals {
            open: self.open.summary().clone(),
            ended: self.ended.flush(draft),
        });
    }

    fn has_any(&self) -> bool {
        self.has_open() || !self.ended.is_empty()
    }

    pub fn has_open(&self) -> bool {
        !self.open.is_empty()
    }

    /// The row of the hold `id`, which may be open although its deadline has passed.
    fn find(&self, cx: &Context<'_>, id: &str) -> Result<Option<HoldRow>, Damage> {
        if !self.has_any() {
            return Ok(None);
        }
        cx.draft.load(&tables::hold(id))
    }

    /// Stores a hold that is new, has a new deadline, or has just ended. It must not be in the
    /// schedule.
    fn store(&mut self, cx: &mut Context<'_>, id: &str, hold: HoldRow) {
        if hold.state == HoldState::Open {
            self.open.insert(&mut cx.draft, hold.expires_at, id);
        } else {
            self.ended.push(cx, id);
        }
        let row = hold.into_wire().encode_to_vec();
        cx.draft.spend(id.len() + row.len());
        cx.draft.put(tables::hold(id), row);
    }

    /// No open hold expires before this.
    pub fn expiry_due(&self) -> Option<Timestamp> {
        self.open.due()
    }

    /// When the hold that ended first may be forgotten.
    pub fn forgetting_due(&self, cx: &Context<'_>) -> Option<Timestamp> {
        self.ended.due(cx)
    }

    /// Forgets some holds that ended long enough ago, if there are any.
    pub fn forget_some(&mut self, cx: &mut Context<'_>) -> Result<(), Damage> {
        self.ended.forget_first_row(cx)
    }
}

impl Holder<'_, '_> {
    /// Makes the changes in their order. Each is decided by itself.
    pub fn change_all(&mut self, batch: &HoldChanges) -> Result<HoldResults, Failure> {
        require_metering(self.cx, "a hold")?;
        if batch.changes.is_empty() || batch.changes.len() > BATCH_WRITES_MAX {
            let message = format!("a batch has from 1 to {BATCH_WRITES_MAX} changes to holds");
            return Err(bad_request(message).into());
        }

        let mut results = Vec::with_capacity(batch.changes.len());
        let mut results_bytes = 0;
        for change in &batch.changes {
            // An answer has the change's subjects and amounts beside its values and limits.
            let has_room = self.cx.draft.spent() < ATOMIC_WORK_BYTES_MAX
                && results_bytes + 2 * HOLD_ANSWER_BYTES_MAX < RESULTS_BYTES_MAX;
            let result = if has_room {
                Failure::split(self.change(change))?
            } else {
                let message = "the batch has no room for this change; send it again";
                Err(Reason::Overloaded.because(message))
            };
            let result = results.push_mut(result.into());
            results_bytes += prost::Message::encoded_len(result);
        }
        Ok(HoldResults { results })
    }

    fn change(&mut self, change: &HoldChange) -> Result<Hold, Failure> {
        let id = &change.id;
        check_id(id)?;
        if change.encoded_len() > HOLD_CHANGE_BYTES_MAX {
            let message = format!("a change to a hold has at most {HOLD_CHANGE_BYTES_MAX} bytes");
            return Err(Reason::MessageTooLarge.because(message).into());
        }
        match &change.kind {
            Some(Kind::Add(add)) => self.add(id, add),
            Some(Kind::Settle(settle)) => self.settle(id, settle),
            Some(Kind::Release(_)) => self.release(id),
            Some(Kind::Extend(extend)) => self.extend(id, extend.ttl_nanos),
            None => {
                Err(bad_request("a change must add, settle, release or extend its hold").into())
            }
        }
    }

    /// The hold `id`, if it is known. If its deadline has passed, this expires it first.
    fn find(&mut self, id: &str) -> Result<Option<HoldRow>, Damage> {
        match self.holds.find(self.cx, id)? {
            Some(hold) if hold.state == HoldState::Open && hold.expires_at <= self.cx.now => {
                self.undo(id, hold, HoldState::Expired).map(Some)
            }
            found => Ok(found),
        }
    }

    /// Like [`Self::find`], for a hold that has to be known.
    fn require(&mut self, id: &str) -> Result<HoldRow, Failure> {
        let hold = self.find(id)?;
        Ok(hold.ok_or_else(|| not_found(self.cx, id))?)
    }

    fn extend(&mut self, id: &str, ttl_nanos: u64) -> Result<Hold, Failure> {
        let expires_at = deadline_after(self.cx, ttl_nanos)?;
        let mut hold = self.require(id)?;
        if hold.state != HoldState::Open {
            return Err(has_ended(id, &hold, "extended").into());
        }
        self.holds
            .open
            .remove(&mut self.cx.draft, hold.expires_at, id);
        hold.expires_at = expires_at;
        self.holds.store(self.cx, id, hold.clone());
        Ok(read::describe(self.cx, self.store, id, hold)?)
    }

    /// Makes the `refusal` of one of a change's `increments` into that of the whole change.
    fn refuse_all(&mut self, refusal: Error, increments: &[Increment<'_>]) -> Failure {
        let usages = Vec::from_iter(increments.iter().map(Increment::usage));
        self.store.meters.wait_for_all(self.cx, refusal, &usages)
    }

    /// The answer to a change that repeats an earlier one.
    fn repeat(&mut self, id: &str, hold: HoldRow) -> Result<Hold, Failure> {
        Ok(Hold {
            duplicate: true,
            ..read::describe(self.cx, self.store, id, hold)?
        })
    }
}

fn bad_request(message: impl Into<String>) -> Error {
    Reason::BadRequest.because(message)
}

fn check_id(id: &str) -> Result<(), Error> {
    if id.is_empty() || id.len() > HOLD_ID_BYTES_MAX || id.contains(char::is_control) {
        return Err(bad_request(format!(
            "invalid hold id {}: it must have from 1 to {HOLD_ID_BYTES_MAX} bytes and no control \
             character, as in cart-7",
            quoted(id)
        )));
    }
    Ok(())
}

fn deadline_after(cx: &Context<'_>, ttl_nanos: u64) -> Result<Timestamp, Error> {
    let ttl = Duration::from_nanos(ttl_nanos);
    if ttl.is_zero() || ttl > Duration::from_hours(24 * HOLD_TTL_DAYS_MAX) {
        return Err(bad_request(format!(
            "a hold's TTL must be more than zero and at most {HOLD_TTL_DAYS_MAX}d, such as 15m"
        )));
    }
    Ok(cx.now + ttl)
}

/// Refuses a change whose limits have read too much since the plan had `spent_before`.
fn check_work(cx: &Context<'_>, spent_before: usize) -> Result<(), Error> {
    if cx.draft.spent() - spent_before > ATOMIC_WORK_BYTES_MAX {
        let message = format!("a change to a hold may read at most {ATOMIC_WORK_BYTES_MAX} bytes");
        return Err(Reason::MessageTooLarge.because(message));
    }
    Ok(())
}

/// The counter to which a hold's `subject` leads.
fn counter_of(cx: &Context<'_>, subject: &str) -> Result<String, Error> {
    crate::stream::names::check_subject(subject)?;
    if !cx.covers(subject) {
        return Err(bad_request(format!(
            "stream {} does not cover the subject {}, and a hold has one stream",
            cx.config.name,
            quoted(subject)
        )));
    }
    Ok(cx.rewrite(subject)?.into_owned())
}

fn named_twice(counter: &str) -> Error {
    let counter = quoted(counter);
    bad_request(format!(
        "{counter} is named twice; give each counter of a hold one amount"
    ))
}

fn not_found(cx: &Context<'_>, id: &str) -> Error {
    Reason::HoldNotFound.because(format!(
        "stream {} has no hold {}; give the id with which one was added, which is remembered for \
         {} after the hold has ended",
        cx.config.name,
        quoted(id),
        humantime::format_duration(memory(cx))
    ))
}

/// The refusal of a change to a hold that has ended. `wanted` says what the change would have done.
fn has_ended(id: &str, hold: &HoldRow, wanted: &str) -> Error {
    let ending = match hold.state {
        HoldState::Expired => format!("expired at {}", hold.expires_at.to_short_rfc3339()),
        state => format!("has been {}", state.name()),
    };
    let message = format!(
        "the hold {} {ending}, and so cannot be {wanted}",
        quoted(id)
    );
    Error {
        hold_state: hold.state.into(),
        ..Reason::HoldEnded.because(message)
    }
}
