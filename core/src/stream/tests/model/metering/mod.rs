//! A model of windows, limits, rates and holds.
//!
//! It keeps every increment in one list, and adds that up whenever it needs a total. `ops` draws
//! the operations, `calendar` has the windows, `holds` carries out the changes to holds, and
//! `compare` runs the core beside the model.

mod calendar;
mod compare;
mod holds;
mod ops;
mod sums;

use std::{collections::BTreeMap, ops::Range};

use tallystream_proto::{
    header,
    v1::{LimitState, Reason, Write},
};

use self::{
    calendar::{Calendar, DAY, MINUTE},
    ops::{Increment, Kinds, Limit},
};
use crate::{
    machine::Timestamp,
    stream::tests::{incr, with},
};

/// An increment, with the times that were drawn for it made absolute.
#[derive(Debug, Clone)]
struct Request {
    counter: &'static str,
    amount: i64,
    min: Option<i64>,
    max: Option<i64>,
    /// Each limit with its text, and with its start if it is one since a time.
    limits: Vec<(Limit, String, u64)>,
    time: Option<u64>,
}

/// Why the model refuses something.
#[derive(Debug)]
enum Refusal {
    Because(Reason),
    Exceeded(Box<Exceeded>),
}

/// A request that exceeds a limit.
#[derive(Debug)]
struct Exceeded {
    request: Request,
    /// What its limits showed when it was decided.
    states: Vec<LimitState>,
    /// All requests of its call, and the model as it was before that.
    call: Vec<Request>,
    before: Model,
}

impl Refusal {
    /// Notes that the refused request is one of `call`, which found the model as `before`.
    fn among(mut self, call: &[Request], before: &Model) -> Self {
        if let Self::Exceeded(exceeded) = &mut self {
            exceeded.call = call.to_vec();
            exceeded.before = before.clone();
        }
        self
    }
}

impl From<Reason> for Refusal {
    fn from(reason: Reason) -> Self {
        Self::Because(reason)
    }
}

/// One kind of window.
#[derive(Debug, Clone)]
struct Kind {
    keep: u64,
    /// The latest time at which anything had counted when the kind was added, if that was later.
    added_after: Option<u64>,
    /// Windows that end by this time have been dropped.
    dropped_upto: u64,
}

#[derive(Debug, Clone, Copy)]
struct Bucket {
    /// The missing tokens, times the period.
    missing: i128,
    count: i64,
    at: u64,
}

#[derive(Debug, Clone, Default)]
struct Model {
    scene: usize,
    now: u64,
    max_age: Option<u64>,
    kinds: BTreeMap<&'static str, Kind>,
    /// Each counter's value, and when it was last changed.
    values: BTreeMap<&'static str, (i64, u64)>,
    /// The counter, the time and the amount of each increment that has counted.
    counted: Vec<(&'static str, u64, i64)>,
    /// The latest of those times, even if its counter has been purged since.
    counted_upto: u64,
    /// By counter and period.
    buckets: BTreeMap<(&'static str, u64), Bucket>,
    holds: BTreeMap<&'static str, holds::Hold>,
}

impl Request {
    fn write(&self) -> Write {
        let mut write = incr(self.counter, self.amount);
        for (name, bound) in [(header::MIN, self.min), (header::MAX, self.max)] {
            if let Some(bound) = bound {
                write = with(write, name, &bound.to_string());
            }
        }
        for (limit, text, _) in &self.limits {
            let is_rate = matches!(limit, Limit::Rate { .. });
            write = with(
                write,
                if is_rate { header::RATE } else { header::LIMIT },
                text,
            );
        }
        match self.time {
            Some(time) => with(write, header::TIME, &Timestamp(time).to_rfc3339()),
            None => write,
        }
    }

    fn periods(&self) -> Vec<u64> {
        let periods = self.limits.iter().filter_map(|(limit, ..)| match limit {
            Limit::Rate { period, .. } => Some(*period),
            _ => None,
        });
        periods.collect()
    }
}

impl Model {
    fn calendar(&self) -> &'static Calendar {
        &calendar::CALENDARS[self.scene]
    }

    fn request(&self, increment: &Increment) -> Request {
        let limits = increment.limits.iter().map(|limit| {
            let (text, from) = match *limit {
                Limit::Window { max, every } => (format!("{max}/{every}"), 0),
                Limit::Since { max, every, ago } => {
                    let from = self.calendar().window(every, self.now - ago).start;
                    (
                        format!("{max}/since:{}", Timestamp(from).to_rfc3339()),
                        from,
                    )
                }
                Limit::Rate {
                    count,
                    period,
                    burst,
                } => (format!("{count}/{period}ns:{burst}"), 0),
            };
            (limit.clone(), text, from)
        });
        Request {
            counter: increment.counter,
            amount: increment.amount,
            min: increment.min,
            max: increment.max,
            limits: limits.collect(),
            time: increment
                .offset
                .map(|offset| self.now.saturating_add_signed(offset)),
        }
    }

    fn set_kinds(&mut self, kinds: &Kinds, is_edit: bool) {
        let old = std::mem::take(&mut self.kinds);
        for &(every, keep) in kinds {
            let kind = match old.get(every) {
                Some(old) => Kind {
                    keep,
                    dropped_upto: old.dropped_upto.max(self.now - old.keep),
                    ..*old
                },
                None => Kind {
                    keep,
                    added_after: is_edit.then_some(self.now.max(self.counted_upto)),
                    dropped_upto: 0,
                },
            };
            self.kinds.insert(every, kind);
        }
    }

    fn value(&self, counter: &str) -> i64 {
        self.values.get(counter).map_or(0, |(value, _)| *value)
    }

    /// The window of `time`, if the stream has that kind and the window's total is whole.
    fn whole_window(&self, every: &str, time: u64) -> Option<Range<u64>> {
        let kind = self.kinds.get(every)?;
        let window = self.calendar().window(every, time);
        let is_kept = window.end > kind.dropped_upto && window.end + kind.keep > self.now;
        let is_covered = kind.added_after.is_none_or(|added| window.start > added);
        (is_kept && is_covered).then_some(window)
    }

    fn total(&self, counter: &str, times: &Range<u64>) -> i64 {
        let counted = self.counted.iter();
        let within = counted.filter(|(of, time, _)| *of == counter && times.contains(time));
        within.map(|(.., amount)| amount).sum()
    }

    /// The total as it would be if the open negative holds were undone.
    fn used(&self, counter: &str, times: Range<u64>) -> i64 {
        let held = self.held(counter).filter(|(_, time)| times.contains(time));
        self.total(counter, &times) - held.map(|(amount, _)| amount.min(0)).sum::<i64>()
    }

    /// A counter's bucket at `time`. It is `None` if the bucket is full.
    fn bucket(&self, counter: &'static str, period: u64, time: u64) -> Option<Bucket> {
        let bucket = self.buckets.get(&(counter, period))?;
        let missing = bucket.missing - i128::from(time - bucket.at) * i128::from(bucket.count);
        (missing > 0).then_some(Bucket {
            missing,
            at: time,
            ..*bucket
        })
    }

    /// What is used of a limit, its maximum and when it resets, if `request` came at `time`. The
    /// inner error says why there is no such total.
    fn gauge(
        &self,
        request: &Request,
        place: usize,
        time: u64,
    ) -> Result<Result<(i64, i64, u64), Reason>, Reason> {
        let counter = request.counter;
        let counts_at = request.time.unwrap_or(time);
        let (limit, _, from) = &request.limits[place];
        Ok(match *limit {
            Limit::Window { every, .. } if !self.kinds.contains_key(every) => {
                return Err(Reason::IncrementInvalid);
            }
            Limit::Window { max, every } => match self.whole_window(every, counts_at) {
                Some(window) => Ok((self.used(counter, window.clone()), max, window.end)),
                None => Err(Reason::TotalNotKept),
            },
            Limit::Since { max, .. } => {
                let starts_there =
                    |every: &&&str| self.calendar().window(every, *from).start == *from;
                let kinds = Vec::from_iter(self.kinds.keys().filter(starts_there));
                if kinds.is_empty() {
                    return Err(Reason::IncrementInvalid);
                }
                if kinds
                    .iter()
                    .all(|every| self.whole_window(every, *from).is_none())
                {
                    Err(Reason::TotalNotKept)
                } else if counts_at < *from {
                    Err(Reason::IncrementInvalid)
                } else {
                    Ok((self.used(counter, *from..u64::MAX), max, 0))
                }
            }
            Limit::Rate { period, burst, .. } => Ok(match self.bucket(counter, period, time) {
                None => (0, burst, time),
                Some(Bucket { missing, count, .. }) => {
                    let tokens = (missing as u128).div_ceil(period.into());
                    let refill = (missing as u128).div_ceil(count as u128);
                    (tokens as i64, burst, time + refill as u64)
                }
            }),
        })
    }

    /// Whether the limits would let `request` pass at `time`, with no other change until then.
    fn passes_at(&self, request: &Request, time: u64) -> bool {
        let gauges = (0..request.limits.len()).map(|place| self.gauge(request, place, time));
        let has_room = |(used, max, _)| used + request.amount <= max;
        request.amount <= 0 || gauges.flatten().flatten().all(has_room)
    }

    /// What the limits of `request` show now.
    fn limit_states(&self, request: &Request) -> Vec<LimitState> {
        let mut states = Vec::new();
        for (place, (_, text, _)) in request.limits.iter().enumerate() {
            let mut state = LimitState {
                limit: text.clone(),
                ..LimitState::default()
            };
            if let Ok(Ok((used, max, reset_at))) = self.gauge(request, place, self.now) {
                state.used = used.to_string();
                state.remaining = (max - used).max(0).to_string();
                state.reset_at_unix_nanos = reset_at;
            }
            states.push(state);
        }
        states
    }

    /// Refuses what is wrong with `request` whatever the counters hold.
    fn check_form(&self, request: &Request) -> Result<(), Reason> {
        let is_too_early = request
            .time
            .is_some_and(|time| time > self.now + 5 * MINUTE);
        let has_period_twice = matches!(request.periods()[..], [first, second] if first == second);
        if is_too_early || has_period_twice {
            return Err(Reason::IncrementInvalid);
        }
        Ok(())
    }

    /// Checks the bounds and the limits of `request`, at the worst that the open holds may do.
    fn check(&self, request: &Request) -> Result<(), Refusal> {
        let value = self.value(request.counter) + request.amount;
        let held = || self.held(request.counter).map(|(amount, _)| amount);
        let lowest = value - held().filter(|amount| *amount > 0).sum::<i64>();
        let highest = value - held().filter(|amount| *amount < 0).sum::<i64>();
        if request.min.is_some_and(|min| lowest < min)
            || request.max.is_some_and(|max| highest > max)
        {
            return Err(Reason::OutOfBounds.into());
        }

        let gauges = (0..request.limits.len()).map(|place| self.gauge(request, place, self.now));
        let gauges: Vec<_> = gauges.collect::<Result<_, _>>()?;
        if request.amount > 0 {
            gauges.into_iter().collect::<Result<Vec<_>, _>>()?;
            if !self.passes_at(request, self.now) {
                return Err(Refusal::Exceeded(Box::new(Exceeded {
                    request: request.clone(),
                    states: self.limit_states(request),
                    call: vec![request.clone()],
                    before: self.clone(),
                })));
            }
        }
        Ok(())
    }

    fn count(&mut self, counter: &'static str, time: u64, amount: i64) {
        self.values
            .insert(counter, (self.value(counter) + amount, self.now));
        self.counted.push((counter, time, amount));
        self.counted_upto = self.counted_upto.max(time);
    }

    fn take_tokens(&mut self, request: &Request) {
        for (limit, ..) in &request.limits {
            if let Limit::Rate { count, period, .. } = *limit
                && request.amount > 0
            {
                let before = self.bucket(request.counter, period, self.now);
                let missing = before.map_or(0, |bucket| bucket.missing);
                let bucket = Bucket {
                    missing: missing + i128::from(request.amount) * i128::from(period),
                    count,
                    at: self.now,
                };
                self.buckets.insert((request.counter, period), bucket);
            }
        }
    }

    fn apply(&mut self, request: &Request) {
        self.count(
            request.counter,
            request.time.unwrap_or(self.now),
            request.amount,
        );
        self.take_tokens(request);
    }

    /// Counts all `requests` or none. Returns the value and the limits of each ack.
    fn count_all(
        &mut self,
        requests: &[Request],
    ) -> Result<Vec<(String, Vec<LimitState>)>, Refusal> {
        let mut trial = self.clone();
        let mut acks = Vec::new();
        for request in requests {
            trial.check_form(request)?;
            trial
                .check(request)
                .map_err(|refusal| refusal.among(requests, self))?;
            trial.apply(request);
            acks.push((
                trial.value(request.counter).to_string(),
                trial.limit_states(request),
            ));
        }
        *self = trial;
        Ok(acks)
    }

    fn has_meter(&self, counter: &'static str) -> bool {
        let mut times = self
            .counted
            .iter()
            .filter(|(of, ..)| *of == counter)
            .map(|(_, time, _)| *time);
        let has_total = times.any(|time| {
            self.kinds
                .keys()
                .any(|every| self.whole_window(every, time).is_some())
        });
        let mut periods = self.buckets.keys().filter(|(of, _)| *of == counter);
        has_total || periods.any(|(_, period)| self.bucket(counter, *period, self.now).is_some())
    }

    /// Refuses to reset or delete `counter`, if it has to.
    fn check_removable(&self, counter: &'static str, exists: bool) -> Result<(), Reason> {
        if !exists {
            return Err(Reason::CounterNotFound);
        }
        match self.held(counter).next() {
            Some(_) => Err(Reason::CounterHeld),
            None => Ok(()),
        }
    }

    fn purge(&mut self, filter: &str) {
        let stays = |counter: &str| !tallystream_proto::subject::matches(filter, counter);
        self.values.retain(|counter, _| stays(counter));
        self.counted.retain(|(counter, ..)| stays(counter));
        self.buckets.retain(|(counter, _), _| stays(counter));
        for part in self.holds.values_mut().flat_map(|hold| &mut hold.parts) {
            part.is_purged |= !stays(part.request.counter);
        }
    }

    /// Does what has fallen due.
    fn expire(&mut self) {
        self.expire_holds();
        let now = self.now;
        self.holds
            .retain(|_, hold| hold.ended_at.is_none_or(|ended_at| ended_at + DAY > now));

        let Some(max_age) = self.max_age else { return };
        for counter in ops::COUNTERS {
            let is_old = self
                .values
                .get(counter)
                .is_some_and(|(_, at)| at + max_age <= now);
            if is_old && self.held(counter).next().is_none() {
                self.values.remove(counter);
            }
        }
    }
}
