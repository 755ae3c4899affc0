//! Token buckets.
//!
//! A bucket that is full is the same as none, so only what is missing from it is stored. That
//! belongs to the counter and the period. If the next increment brings another count or burst, the
//! same tokens are still missing. They come back at the old pace until an increment passes.

use std::time::Duration;

use num_bigint::BigInt;
use tallystream_proto::v1::{Error, Reason};

use super::{
    Meter, Meters,
    limit::{Limit, Rate},
    meter::TokenBucket,
};
use crate::{
    machine::{Damage, Timestamp},
    stream::{bounds::RATE_PERIODS_MAX, context::Context, names::quoted, number::Number},
};

/// A counter's buckets are looked at no more often than this, however soon they are full.
const REFILL_INTERVAL_MIN: Duration = Duration::from_secs(1);

/// A positive `amount` as tokens, or as many as the type holds.
fn tokens_of(amount: &Number) -> u128 {
    match amount {
        Number::Small(small) => u128::try_from(*small).unwrap_or(0),
        big => u128::try_from(BigInt::from(big.positive_part())).unwrap_or(u128::MAX),
    }
}

impl TokenBucket {
    /// The bucket of `rate` in `meter`, as it is at `now`.
    pub(super) fn of(meter: &Meter, rate: Rate, now: Timestamp) -> Self {
        let full = Self {
            period: rate.period,
            count: rate.count,
            at: now,
            debt: 0,
        };
        let stored = meter
            .buckets
            .iter()
            .find(|bucket| bucket.period == rate.period);
        let Some(stored) = stored else {
            return full;
        };
        let refilled = now.since(stored.at).as_nanos() * u128::from(stored.count);
        Self {
            at: now,
            debt: stored.debt.saturating_sub(refilled),
            ..*stored
        }
    }

    /// The bucket after `rate` has taken `amount` from it. A refund gives no tokens back.
    pub(super) fn after(self, rate: Rate, amount: &Number) -> Self {
        if !amount.is_positive() {
            return self;
        }
        let taken = tokens_of(amount).saturating_mul(self.period.as_nanos());
        Self {
            count: rate.count,
            debt: self.debt.saturating_add(taken),
            ..self
        }
    }

    /// The tokens that are missing, wholly or in part.
    pub(super) fn missing(self) -> Number {
        self.debt.div_ceil(self.period.as_nanos()).into()
    }

    pub(super) fn full_at(self) -> Timestamp {
        self.time_of_debt(0)
    }

    /// When the bucket of `rate` has `amount` tokens, unless it never holds so many.
    pub(super) fn time_of_tokens(self, rate: Rate, amount: &Number) -> Option<Timestamp> {
        let spare = u128::from(rate.burst).checked_sub(tokens_of(amount))?;
        Some(self.time_of_debt(spare * self.period.as_nanos()))
    }

    /// When the debt has fallen to `debt`.
    fn time_of_debt(self, debt: u128) -> Timestamp {
        let nanos = self.debt.saturating_sub(debt).div_ceil(self.count.into());
        self.at + Duration::from_nanos(nanos.try_into().unwrap_or(u64::MAX))
    }
}

/// Refuses `limits` if their rates would give `counter`, which has `meter`, too many buckets.
pub(super) fn check_room(
    meter: &Meter,
    counter: &str,
    limits: &[Limit<'_>],
    now: Timestamp,
) -> Result<(), Error> {
    let rates = || limits.iter().filter_map(Limit::rate);
    let is_other = |bucket: &&TokenBucket| {
        bucket.full_at() > now && rates().all(|rate| rate.period != bucket.period)
    };
    if meter.buckets.iter().filter(is_other).count() + rates().count() > RATE_PERIODS_MAX {
        return Err(Reason::IncrementInvalid.because(format!(
            "{} would have rates of more than {RATE_PERIODS_MAX} periods at a time; use the same \
             periods for each increment, and vary only their counts",
            quoted(counter)
        )));
    }
    Ok(())
}

impl Meters {
    /// Takes `amount` from the bucket of each rate among `limits`, even if it has too few tokens.
    pub fn take_tokens(
        &mut self,
        cx: &mut Context<'_>,
        counter: &str,
        limits: &[Limit<'_>],
        amount: &Number,
    ) -> Result<(), Damage> {
        let mut rates = limits.iter().filter_map(Limit::rate).peekable();
        if rates.peek().is_none() || !amount.is_positive() {
            return Ok(());
        }
        let (meter, _) = self.rows.change(&cx.draft, counter)?;
        let is_scheduled = !meter.buckets.is_empty();
        meter.buckets.retain(|bucket| bucket.full_at() > cx.now);

        for rate in rates {
            let taken = TokenBucket::of(meter, rate, cx.now).after(rate, amount);
            meter.buckets.retain(|bucket| bucket.period != rate.period);
            // Only an overdraft gets here without the check for room.
            if meter.buckets.len() < RATE_PERIODS_MAX {
                meter.buckets.push(taken);
            }
        }

        // A counter that is scheduled keeps its time, so a busy one costs the schedule nothing.
        if !is_scheduled && let Some(refill_at) = next_refill(meter, cx.now) {
            meter.refill_at = refill_at;
            self.refills.insert(&mut cx.draft, refill_at, counter);
        }
        Ok(())
    }

    /// When the next bucket may be full.
    pub fn refill_due(&self) -> Option<Timestamp> {
        self.refills.due()
    }

    /// Drops the full buckets of one counter that is due, and schedules it again if it has others.
    pub fn drop_full_buckets(&mut self, cx: &mut Context<'_>) -> Result<(), Damage> {
        let draft = &mut cx.draft;
        let Some((time, counter)) = self.refills.first_passed(draft, cx.now)? else {
            return Ok(());
        };
        self.refills.remove(draft, time, &counter);

        let (meter, _) = self.rows.change(draft, &counter)?;
        meter.buckets.retain(|bucket| bucket.full_at() > cx.now);
        if let Some(refill_at) = next_refill(meter, cx.now) {
            meter.refill_at = refill_at;
            self.refills.insert(draft, refill_at, &counter);
        }
        Ok(())
    }
}

/// When to look at the buckets of `meter` next, if it has any.
fn next_refill(meter: &Meter, now: Timestamp) -> Option<Timestamp> {
    let first_full_at = meter.buckets.iter().map(|bucket| bucket.full_at()).min()?;
    Some(first_full_at.max(now + REFILL_INTERVAL_MIN))
}
