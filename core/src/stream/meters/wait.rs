//! Works out how long a refused call has to wait until its limits and rates would let it pass.
//!
//! A batch or a hold is refused at the first increment that has no room. But it passes only when
//! all of them have room, and those of one counter have to share it.

use std::{collections::BTreeMap, slice, time::Duration};

use tallystream_proto::v1::Error;

use super::{Meters, Usage};
use crate::{
    machine::{Damage, Failure, Timestamp},
    stream::{bounds::ATOMIC_WORK_BYTES_MAX, context::Context, number::Number},
};

/// What stands between the cause of a refusal and its advice.
const BEFORE_ADVICE: &str = "; ";

/// The room that one limit of a usage has to have.
struct Demand<'a> {
    /// The usage, with only that limit.
    usage: Usage<'a>,
    /// Its amount, and that of the earlier usages which take from the same total or bucket.
    amount: Number,
}

fn demands_of<'a>(usages: &[Usage<'a>]) -> Vec<Demand<'a>> {
    let mut sums_by_time = BTreeMap::<_, Number>::new();
    let mut sums_by_period = BTreeMap::<_, Number>::new();
    let mut demands = Vec::new();
    for usage in usages {
        let in_windows = sums_by_time.entry((usage.counter, usage.time)).or_default();
        *in_windows += usage.amount.clone();
        if !usage.amount.is_positive() {
            continue;
        }
        for limit in usage.limits {
            let amount = match limit.rate() {
                Some(rate) => {
                    let in_bucket = sums_by_period
                        .entry((usage.counter, rate.period))
                        .or_default();
                    *in_bucket += usage.amount.clone();
                    in_bucket.clone()
                }
                None => in_windows.clone(),
            };
            let limits = slice::from_ref(limit);
            let usage = Usage { limits, ..*usage };
            demands.push(Demand { usage, amount });
        }
    }
    demands
}

impl Meters {
    /// Lengthens the wait in `refusal`, if it has one, until all of `usages` would pass together.
    /// None of them may have been counted.
    pub fn wait_for_all(
        &mut self,
        cx: &Context<'_>,
        mut refusal: Error,
        usages: &[Usage<'_>],
    ) -> Failure {
        let Some(exceeded) = &mut refusal.exceeded else {
            return refusal.into();
        };
        let Some(millis_so_far) = exceeded.retry_after_ms else {
            return refusal.into();
        };
        let wait = match self.passes_at(cx, &demands_of(usages)) {
            Ok(time) => time.map(|time| time.since(cx.now)),
            Err(damage) => return damage.into(),
        };
        let millis = wait.map(|wait| millis_so_far.max(wait.as_nanos().div_ceil(1_000_000) as u64));
        exceeded.retry_after_ms = millis;

        let advice = match millis.map(Duration::from_millis) {
            Some(wait) => format!("try again in {}", humantime::format_duration(wait)),
            None => "waiting will not help".to_owned(),
        };
        let cause = refusal.message.split(BEFORE_ADVICE).next();
        refusal.message = [cause.unwrap_or_default(), &advice].join(BEFORE_ADVICE);
        refusal.into()
    }

    /// When there is room for all `demands`, if ever.
    ///
    /// Increments that were ahead of their time may have filled later windows too. So this goes
    /// round until no limit moves the time any further.
    fn passes_at(
        &mut self,
        cx: &Context<'_>,
        demands: &[Demand<'_>],
    ) -> Result<Option<Timestamp>, Damage> {
        let spent_before = cx.draft.spent();
        let mut time = cx.now;
        loop {
            let tried_time = time;
            for Demand { usage, amount } in demands {
                // A batch that reads so much is refused for that, once it has room.
                if cx.draft.spent() - spent_before > 2 * ATOMIC_WORK_BYTES_MAX {
                    return Ok(None);
                }
                let mut reader = self.reader(cx, Usage { amount, ..*usage })?;
                match reader.next_chance(&usage.limits[0], time)? {
                    Some(chance) => time = chance,
                    None => return Ok(None),
                }
            }
            if time == tried_time {
                return Ok(Some(time));
            }
        }
    }
}
