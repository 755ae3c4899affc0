//! Decides whether an amount passes its limits and rates, and says how long it has to wait if not.
//!
//! Nothing here changes a meter. Each limit or rate is first read as a [`Gauge`], and the amount
//! passes if every gauge has room for it.

use std::time::Duration;

use smallvec::SmallVec;
use tallystream_proto::v1::{Error, LimitExceeded, LimitState, Reason};

use super::{
    Meter, Meters,
    limit::{self, Limit, Rule},
    meter::TokenBucket,
    rates, totals,
    windows::{Window, Windows},
};
use crate::{
    machine::{Damage, Failure, Timestamp},
    stream::{
        bounds::SINCE_TOTALS_MAX, calendar::Every, context::Context, names::quoted, number::Number,
        tables::Epoch,
    },
};

/// An amount that a counter is about to count, with the limits and rates that it has to pass.
#[derive(Clone, Copy)]
pub struct Usage<'a> {
    pub counter: &'a str,
    pub amount: &'a Number,
    /// The time at which it counts in the windows, unless that is the stream's.
    pub time: Option<Timestamp>,
    pub limits: &'a [Limit<'a>],
}

/// How full one limit or rate is.
struct Gauge {
    used: Number,
    max: Number,
    reset_at: Timestamp,
    /// The bucket, if this is a rate.
    bucket: Option<TokenBucket>,
}

/// A limit's gauge, or else why the stream does not have the total for it.
type Reading = Result<Gauge, Error>;

impl Gauge {
    fn of_bucket(bucket: TokenBucket, burst: u64) -> Self {
        Self {
            used: bucket.missing(),
            max: u128::from(burst).into(),
            reset_at: bucket.full_at(),
            bucket: Some(bucket),
        }
    }

    fn room(&self) -> Number {
        self.max.clone() - self.used.clone()
    }

    fn has_room_for(&self, amount: &Number) -> bool {
        amount.compare(&self.room()).is_le()
    }

    /// The gauge of `limit` once `amount` has been counted.
    fn after(self, limit: &Limit<'_>, amount: &Number) -> Self {
        match (self.bucket, limit.rate()) {
            (Some(bucket), Some(rate)) => Self::of_bucket(bucket.after(rate, amount), rate.burst),
            _ => Self {
                used: self.used + amount.clone(),
                ..self
            },
        }
    }
}

/// What the caller is told of `limit`.
fn state_of(limit: &Limit<'_>, gauge: Option<&Gauge>) -> LimitState {
    let mut state = LimitState {
        limit: limit.text.to_owned(),
        ..LimitState::default()
    };
    if let Some(gauge) = gauge {
        state.used = gauge.used.text();
        state.remaining = gauge.room().positive_part().text();
        state.reset_at_unix_nanos = gauge.reset_at.0;
    }
    state
}

impl Meters {
    /// Refuses `usage` unless it passes all of its limits and rates. Returns what each of them will
    /// show once it has been counted.
    pub fn check(
        &mut self,
        cx: &Context<'_>,
        usage: Usage<'_>,
    ) -> Result<Vec<LimitState>, Failure> {
        if usage.limits.is_empty() {
            return Ok(Vec::new());
        }
        let mut reader = self.reader(cx, usage)?;
        let mut readings = SmallVec::<[Reading; 2]>::new();
        for limit in usage.limits {
            readings.push(reader.read(limit)?);
        }
        if usage.amount.is_positive() {
            reader.check_room(&readings)?;
        }

        let mut states = Vec::with_capacity(readings.len());
        for (limit, reading) in usage.limits.iter().zip(readings) {
            let gauge = reading.ok().map(|gauge| gauge.after(limit, usage.amount));
            states.push(state_of(limit, gauge.as_ref()));
        }
        Ok(states)
    }

    /// What the limits and rates of `usage` show without it. This is for a repeat, which has been
    /// counted before, and so is refused for nothing.
    pub fn read_limits(
        &mut self,
        cx: &Context<'_>,
        usage: Usage<'_>,
    ) -> Result<Vec<LimitState>, Damage> {
        let mut states = Vec::new();
        for limit in usage.limits {
            let reading = Failure::split(self.reader(cx, usage)?.read(limit))?;
            states.push(state_of(limit, reading.flatten().ok().as_ref()));
        }
        Ok(states)
    }

    fn reader<'a>(
        &'a mut self,
        cx: &'a Context<'a>,
        usage: Usage<'a>,
    ) -> Result<GaugeReader<'a>, Damage> {
        let (meter, epoch) = self.rows.get_with_epoch(&cx.draft, usage.counter)?;
        Ok(GaugeReader {
            cx,
            usage,
            meter,
            epoch,
            windows: &mut self.windows,
        })
    }
}

/// Reads the gauges of one usage.
struct GaugeReader<'a> {
    cx: &'a Context<'a>,
    usage: Usage<'a>,
    meter: &'a Meter,
    epoch: &'a Epoch,
    windows: &'a mut Windows,
}

impl GaugeReader<'_> {
    /// Reads the gauge of `limit`. It fails if the limit does not fit the stream's windows at all.
    fn read(&mut self, limit: &Limit<'_>) -> Result<Reading, Failure> {
        let time = self.usage.time.unwrap_or(self.cx.now);
        match &limit.rule {
            Rule::Window { max, every } => self.read_window(limit, max, *every, time),
            Rule::Since { max, from } => {
                let from = self.windows.zone().time_of(*from);
                let used = self.used_since(limit, from, time)?;
                Ok(used.map(|used| Gauge {
                    used,
                    max: max.clone(),
                    reset_at: Timestamp::ZERO,
                    bucket: None,
                }))
            }
            Rule::Rate(rate) => {
                let bucket = TokenBucket::of(self.meter, *rate, self.cx.now);
                Ok(Ok(Gauge::of_bucket(bucket, rate.burst)))
            }
        }
    }

    fn read_window(
        &mut self,
        limit: &Limit<'_>,
        max: &Number,
        every: Every,
        time: Timestamp,
    ) -> Result<Reading, Failure> {
        let now = self.cx.now;
        let Some(window) = self.windows.find(every) else {
            return Err(self.no_such_window(limit).into());
        };
        let interval = match window.kept_at(time, now) {
            Ok(interval) => interval,
            Err(gap) => return Ok(Err(window.explain(gap, limit.text, time, now))),
        };
        let counter = self.usage.counter;
        let total = totals::read(
            &self.cx.draft,
            self.epoch,
            counter,
            self.meter,
            window.id,
            interval,
        )?;
        Ok(Ok(Gauge {
            used: total.used(),
            max: max.clone(),
            reset_at: interval.end,
            bucket: None,
        }))
    }

    fn no_such_window(&mut self, limit: &Limit<'_>) -> Error {
        let stream = &self.cx.config.name;
        let names = Vec::from_iter(self.windows.iter_mut().map(|window| window.name.as_str()));
        let flaw = match names.first() {
            None => format!(
                "stream {stream} has no windows; give it one such as minute, or use a rate such \
                 as 100/1m"
            ),
            Some(first) => format!(
                "stream {stream} does not have that window, but has {}; use one of those, as in \
                 100/{first}",
                names.join(", ")
            ),
        };
        limit::invalid("limit", limit.text, &flaw)
    }

    /// What counts against a limit on the totals from `from` on, for an increment at `time`.
    ///
    /// It adds up short windows only until a longer one begins, and goes on with that kind.
    fn used_since(
        &mut self,
        limit: &Limit<'_>,
        mut from: Timestamp,
        time: Timestamp,
    ) -> Result<Result<Number, Error>, Failure> {
        let now = self.cx.now;
        let Some(mut kind) = self.longest_from(from) else {
            return self.explain_no_start(limit, from).map(Err);
        };
        if time < from {
            let flaw = format!(
                "the increment's time, {}, is before that",
                time.to_short_rfc3339()
            );
            return Ok(Err(limit::invalid("limit", limit.text, &flaw)));
        }

        let mut used = Number::ZERO;
        let mut totals_read = 0;
        loop {
            let next = self
                .next_longer(&mut kind, from)
                .filter(|(start, _)| *start <= now);
            let until = next.as_ref().map_or(Timestamp::MAX, |(start, _)| *start);
            let counter = self.usage.counter;
            let draft = &self.cx.draft;
            for total in
                totals::read_range(draft, self.epoch, counter, self.meter, kind.id, from..until)
            {
                used += total?.used();
                totals_read += 1;
                if totals_read > SINCE_TOTALS_MAX {
                    let flaw = format!(
                        "it would add up more than {SINCE_TOTALS_MAX} totals; give the stream a \
                         longer window too, such as day"
                    );
                    return Ok(Err(limit::invalid("limit", limit.text, &flaw)));
                }
            }
            match next {
                Some(longer) => (from, kind) = longer,
                None => return Ok(Ok(used)),
            }
        }
    }

    /// The longest kind of window of which one with totals starts at `time`.
    fn longest_from(&mut self, time: Timestamp) -> Option<Window> {
        let now = self.cx.now;
        let kinds = self.windows.iter_mut().filter_map(|window| {
            let interval = window.kept_at(time, now).ok()?;
            (interval.start == time).then_some(window)
        });
        kinds.max_by_key(|window| window.every.length()).cloned()
    }

    /// The first time after `from` at which a longer kind of window can take over from `kind`.
    fn next_longer(&mut self, kind: &mut Window, from: Timestamp) -> Option<(Timestamp, Window)> {
        let now = self.cx.now;
        let length = kind.every.length();
        let longer = self
            .windows
            .iter_mut()
            .filter(|window| window.every.length() > length);
        let starts = longer.filter_map(|window| {
            let start = window.interval_at(from).end;
            let is_shared_edge = kind.interval_at(start).start == start;
            (is_shared_edge && window.kept_at(start, now).is_ok()).then_some(start)
        });
        let start = starts.min()?;
        Some((start, self.longest_from(start)?))
    }

    /// Why no window with totals starts at `from`. It fails if no window at all does.
    fn explain_no_start(&mut self, limit: &Limit<'_>, from: Timestamp) -> Result<Error, Failure> {
        let now = self.cx.now;
        let mut kinds = Vec::from_iter(self.windows.iter_mut());
        kinds.sort_by_key(|window| window.every.length());
        for window in kinds.iter_mut().rev() {
            if window.interval_at(from).start == from
                && let Err(gap) = window.kept_at(from, now)
            {
                return Ok(window.explain(gap, limit.text, from, now));
            }
        }

        let Some(shortest) = kinds.first_mut() else {
            return Err(self.no_such_window(limit).into());
        };
        let around = shortest.interval_at(from);
        let flaw = format!(
            "none of the stream's windows begins at that time; the nearest begin at {} and at {}",
            around.start.to_short_rfc3339(),
            around.end.to_short_rfc3339()
        );
        Err(limit::invalid("limit", limit.text, &flaw).into())
    }

    /// Refuses the usage, whose amount is positive, unless each of its `readings` has room for it.
    fn check_room(&mut self, readings: &[Reading]) -> Result<(), Failure> {
        let Usage {
            counter,
            amount,
            limits,
            ..
        } = self.usage;
        let mut gauges = SmallVec::<[&Gauge; 4]>::new();
        for reading in readings {
            gauges.push(reading.as_ref().map_err(Error::clone)?);
        }
        rates::check_room(self.meter, counter, limits, self.cx.now)?;
        let Some(place) = gauges.iter().position(|gauge| !gauge.has_room_for(amount)) else {
            return Ok(());
        };

        let wait = self.passes_at(&gauges)?.map(|time| time.since(self.cx.now));
        let retry_after_ms = wait.map(|wait| wait.as_nanos().div_ceil(1_000_000) as u64);
        let advice = match retry_after_ms {
            Some(millis) => {
                let wait = humantime::format_duration(Duration::from_millis(millis));
                format!("try again in {wait}")
            }
            None => "waiting will not help".to_owned(),
        };
        let mut refusal = Reason::LimitExceeded.because(format!(
            "{} has {} left of {}, and {amount:+} would exceed that; {advice}",
            quoted(counter),
            gauges[place].room().positive_part(),
            limits[place].text
        ));
        let states = limits
            .iter()
            .zip(gauges)
            .map(|(limit, gauge)| state_of(limit, Some(gauge)));
        refusal.exceeded = Some(Box::new(LimitExceeded {
            subject: counter.to_owned(),
            limits: states.collect(),
            retry_after_ms,
        }));
        Err(refusal.into())
    }

    /// When the usage would pass all of its limits and rates, whose `gauges` these are, if ever.
    fn passes_at(&mut self, gauges: &[&Gauge]) -> Result<Option<Timestamp>, Failure> {
        let Usage {
            amount,
            time,
            limits,
            ..
        } = self.usage;
        let mut passes_at = self.cx.now;
        for (limit, gauge) in limits.iter().zip(gauges) {
            let earliest = match (&limit.rule, gauge.bucket) {
                _ if gauge.has_room_for(amount) => continue,
                (Rule::Rate(rate), Some(bucket)) => bucket.time_of_tokens(*rate, amount),
                // With a time of its own, a retry would fall into the same window.
                (Rule::Window { .. }, _) if time.is_none() => Some(gauge.reset_at),
                _ => None,
            };
            let Some(earliest) = earliest else {
                return Ok(None);
            };
            passes_at = passes_at.max(earliest);
        }
        if time.is_some() {
            return Ok(Some(passes_at));
        }

        // Increments that were ahead of their time may have filled later windows too.
        loop {
            let tried_at = passes_at;
            for limit in limits {
                if let Rule::Window { max, every } = &limit.rule
                    && let Ok(gauge) = self.read_window(limit, max, *every, passes_at)?
                    && !gauge.has_room_for(amount)
                {
                    if amount.compare(max).is_gt() {
                        return Ok(None);
                    }
                    passes_at = passes_at.max(gauge.reset_at);
                }
            }
            if passes_at == tried_at {
                return Ok(Some(passes_at));
            }
        }
    }
}
