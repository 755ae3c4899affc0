//! Decides whether an amount passes its limits and rates.
//!
//! Nothing here changes a meter. Each limit or rate is first read as a [`Gauge`], and the amount
//! passes if every gauge has room for it.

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
        bounds::SINCE_TOTALS_MAX,
        calendar::{Every, Interval},
        context::Context,
        names::quoted,
        number::Number,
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

/// A limit's gauge, or else why the stream does not have the total for it. That refuses only a
/// positive amount, whereas a [`Failure`] to read the gauge refuses any.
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
        *amount <= self.room()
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
    /// Refuses `usage` unless its time is open, and it passes all of its limits and rates. Returns
    /// what each of those will show once it has been counted.
    pub fn check(
        &mut self,
        cx: &Context<'_>,
        usage: Usage<'_>,
    ) -> Result<Vec<LimitState>, Failure> {
        if let Some(time) = usage.time {
            self.check_open(cx, time)?;
        }
        if usage.limits.is_empty() {
            return Ok(Vec::new());
        }
        let mut reader = self.reader(cx, usage)?;
        let mut readings = SmallVec::<[Reading; 2]>::new();
        for limit in usage.limits {
            readings.push(reader.read(limit)?);
        }
        if usage.amount.is_positive()
            && let Err(refusal) = reader.check_room(&readings)
        {
            return Err(self.wait_for_all(cx, refusal, &[usage]));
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

    pub(super) fn reader<'a>(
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
pub(super) struct GaugeReader<'a> {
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
        let mut usable_starts = Vec::new();
        for window in &mut kinds {
            let Interval { start, end } = window.interval_at(from);
            let is_usable = |start: &Timestamp| window.kept_at(*start, now).is_ok();
            usable_starts.extend([start, end].into_iter().filter(is_usable));
        }
        let nearest = usable_starts
            .into_iter()
            .min_by_key(|start| start.0.abs_diff(from.0));

        for window in kinds.iter_mut().rev() {
            if window.interval_at(from).start == from
                && let Err(gap) = window.kept_at(from, now)
            {
                let mut refusal = window.explain(gap, limit.text, from, now);
                if let Some(start) = nearest.map(Timestamp::to_short_rfc3339) {
                    refusal.message += &format!("; the nearest time that would work is {start}");
                }
                return Ok(refusal);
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
    /// The refusal still lacks its wait.
    fn check_room(&self, readings: &[Reading]) -> Result<(), Error> {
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

        let mut refusal = Reason::LimitExceeded.because(format!(
            "{} has {} left of {}, and {amount:+} would exceed that",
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
            retry_after_ms: Some(0),
        }));
        Err(refusal)
    }

    /// The earliest time from `earliest` on at which `limit` may have room for the usage, if
    /// nothing else is counted. It is `None` if there never will be room.
    pub(super) fn next_chance(
        &mut self,
        limit: &Limit<'_>,
        earliest: Timestamp,
    ) -> Result<Option<Timestamp>, Damage> {
        let Usage { amount, time, .. } = self.usage;
        let reading = match (&limit.rule, time) {
            (Rule::Window { max, every }, None) => self.read_window(limit, max, *every, earliest),
            _ => self.read(limit),
        };
        let gauge = match Failure::split(reading)?.flatten() {
            Ok(gauge) if !gauge.has_room_for(amount) => gauge,
            // A limit that cannot be checked is no reason to wait.
            _ => return Ok(Some(earliest)),
        };
        Ok(match (&limit.rule, gauge.bucket) {
            (Rule::Rate(rate), Some(bucket)) => {
                let has_tokens_at = bucket.time_of_tokens(*rate, amount);
                has_tokens_at.map(|time| time.max(earliest))
            }
            // With a time of its own, a retry would fall into the same window.
            (Rule::Window { max, .. }, _) if time.is_none() && amount <= max => {
                Some(gauge.reset_at)
            }
            _ => None,
        })
    }
}
