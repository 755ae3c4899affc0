//! Cuts time into windows, by the calendar of a zone or by a fixed length.
//!
//! The windows of one kind follow each other with no gap and no overlap, whatever the zone does to
//! its clocks:
//!
//! - A day begins at the first midnight of its date. If the clocks skip midnight, it begins when
//!   they jump. Weeks, months and years begin with their first day.
//! - An hour begins whenever the clocks show a full hour, or jump into another hour. So an hour
//!   that is repeated is two windows, and a change by half an hour makes one of 30 or 90 minutes.
//!   Minutes follow the same rule.
//!
//! The zone database is part of the binary. Only the leader uses it, so replicas cannot disagree.

use std::{fmt, time::Duration};

use jiff::{
    ToSpan as _,
    civil::{Date, DateTime},
    tz::{TimeZone, TimeZoneDatabase},
};
use tallystream_proto::v1::{Error, Reason};

use super::names::quoted;
use crate::machine::{Timestamp, parse_duration};

const NANOS_PER_SECOND: u64 = 1_000_000_000;
const MINUTE_SECONDS: u64 = 60;
const HOUR_SECONDS: u64 = 60 * MINUTE_SECONDS;
const DAY_SECONDS: u64 = 24 * HOUR_SECONDS;
/// The longest window of a fixed length, and the longest period of a rate.
const LENGTH_DAYS_MAX: u64 = 3660;

/// A kind of window.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Every {
    Second,
    Minute,
    Hour,
    Day,
    /// From Monday.
    Week,
    Month,
    Year,
    /// So many seconds, counted from 1970.
    Fixed(u64),
}

const UNITS: [(&str, Every); 7] = [
    ("second", Every::Second),
    ("minute", Every::Minute),
    ("hour", Every::Hour),
    ("day", Every::Day),
    ("week", Every::Week),
    ("month", Every::Month),
    ("year", Every::Year),
];

impl Every {
    /// Reads a unit of the calendar, or a duration. The error says what `text` must be.
    pub fn parse(text: &str) -> Result<Self, String> {
        if let Some((_, unit)) = UNITS.iter().find(|(name, _)| *name == text) {
            return Ok(*unit);
        }
        match fixed_length(text) {
            Some(length) if length.subsec_nanos() == 0 => Ok(Self::Fixed(length.as_secs())),
            _ => Err(format!(
                "a window is second, minute, hour, day, week, month or year, or else whole seconds \
                 up to {LENGTH_DAYS_MAX}d such as 10s or 6h, and not {}",
                quoted(text)
            )),
        }
    }

    /// The usual length of such a window.
    pub fn length(self) -> Duration {
        Duration::from_secs(match self {
            Self::Second => 1,
            Self::Minute => MINUTE_SECONDS,
            Self::Hour => HOUR_SECONDS,
            Self::Day => DAY_SECONDS,
            Self::Week => 7 * DAY_SECONDS,
            Self::Month => 30 * DAY_SECONDS,
            Self::Year => 365 * DAY_SECONDS,
            Self::Fixed(seconds) => seconds,
        })
    }
}

/// One spelling for each kind, which [`Every::parse`] reads again.
impl fmt::Display for Every {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match UNITS.iter().find(|(_, unit)| unit == self) {
            Some((name, _)) => formatter.write_str(name),
            None => write!(formatter, "{}s", self.length().as_secs()),
        }
    }
}

/// Reads a duration that is more than zero and not too long. It refuses months and years, which
/// have no fixed length.
pub fn fixed_length(text: &str) -> Option<Duration> {
    let mut units = text.split(|letter: char| !letter.is_alphabetic());
    if units.any(|unit| unit == "M" || unit.starts_with("mo") || unit.starts_with('y')) {
        return None;
    }
    let length = parse_duration(text)?;
    let length_max = Duration::from_secs(LENGTH_DAYS_MAX * DAY_SECONDS);
    (!length.is_zero() && length <= length_max).then_some(length)
}

/// One window: the time from `start` up to, but not including, `end`. Both are whole seconds.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Interval {
    pub start: Timestamp,
    pub end: Timestamp,
}

impl Interval {
    pub fn contains(self, time: Timestamp) -> bool {
        self.start <= time && time < self.end
    }
}

/// The whole seconds from 1970 to `time`.
pub fn seconds_of(time: Timestamp) -> i64 {
    (time.0 / NANOS_PER_SECOND) as i64
}

/// The time so many `seconds` after 1970, or else the nearest that a timestamp can hold.
pub fn timestamp_of(seconds: i64) -> Timestamp {
    let seconds = seconds.clamp(0, seconds_of(Timestamp::MAX));
    Timestamp(seconds as u64 * NANOS_PER_SECOND)
}

/// A time that a user has written. A date stands for its start in some zone.
#[derive(Debug, Clone, Copy)]
pub enum Moment {
    Time(Timestamp),
    Date(Date),
}

impl Moment {
    /// Reads a time in RFC 3339, or a date such as `2030-01-31`. Both must lie in the range of
    /// timestamps.
    pub fn parse(text: &str) -> Option<Self> {
        if let Some(time) = Timestamp::from_exact_rfc3339(text) {
            return Some(Self::Time(time));
        }
        // The parser would also take a time with no offset, and drop all but its date.
        let date = text.parse::<Date>().ok()?;
        let is_only_date = date.to_string() == text;
        (is_only_date && (1970..2554).contains(&date.year())).then_some(Self::Date(date))
    }
}

/// The calendar of one time zone.
#[derive(Clone, PartialEq)]
pub struct Zone(TimeZone);

impl Zone {
    /// The zone with this IANA name, in any letter case. The empty name stands for UTC.
    pub fn named(name: &str) -> Result<Self, String> {
        if name.is_empty() {
            return Ok(Self(TimeZone::UTC));
        }
        match TimeZoneDatabase::bundled().get(name) {
            Ok(zone) if !zone.is_unknown() => Ok(Self(zone)),
            _ => Err(format!(
                "there is no time zone {}; give a name such as Europe/Berlin, or UTC",
                quoted(name)
            )),
        }
    }

    pub fn name(&self) -> &str {
        self.0.iana_name().unwrap_or("UTC")
    }

    pub fn time_of(&self, moment: Moment) -> Timestamp {
        match moment {
            Moment::Time(time) => time,
            Moment::Date(date) => timestamp_of(self.start_of_day(date)),
        }
    }

    /// Reads a user's time or date. `what` names it in the error.
    pub fn read_moment(&self, what: &str, text: &str) -> Result<Timestamp, Error> {
        match Moment::parse(text) {
            Some(moment) => Ok(self.time_of(moment)),
            None => Err(Reason::BadRequest.because(format!(
                "invalid {what} {}: it must be a date such as 2026-01-31, or RFC 3339 with Z or an \
                 offset such as 2026-01-31T12:00:00Z, between 1970 and 2553",
                quoted(text)
            ))),
        }
    }

    /// Like [`Self::read_moment`], but also takes a time without an offset, as the zone's clocks
    /// show it. One that they show twice, or never, is refused.
    pub fn read_local_moment(&self, what: &str, text: &str) -> Result<Timestamp, Error> {
        let shown = text.parse::<DateTime>().ok();
        let Some(shown) = shown.filter(|shown| shown.to_string() == text) else {
            return self.read_moment(what, text);
        };
        match self.0.to_ambiguous_timestamp(shown).unambiguous() {
            Ok(time) => self.read_moment(what, &time.to_string()),
            Err(_) => Err(Reason::BadRequest.because(format!(
                "invalid {what} {}: the clocks of {} change then, and show it twice or never; give \
                 it an offset",
                quoted(text),
                self.name()
            ))),
        }
    }

    /// Writes `time` as in RFC 3339, with the offset that the zone has then.
    pub fn local_rfc3339(&self, time: Timestamp) -> String {
        let time = jiff::Timestamp::from_second(seconds_of(time)).unwrap_or_default();
        time.display_with_offset(self.0.to_offset(time)).to_string()
    }

    /// The window of the kind `every` in which `time` lies.
    pub fn window(&self, every: Every, time: Timestamp) -> Interval {
        let second = seconds_of(time);
        let length = every.length().as_secs() as i64;
        let (start, end) = match every {
            Every::Second | Every::Fixed(_) => {
                let start = second - second % length;
                (start, start + length)
            }
            Every::Minute | Every::Hour => (
                self.clock_edge_upto(second, length),
                self.clock_edge_after(second, length),
            ),
            Every::Day | Every::Week | Every::Month | Every::Year => {
                let (first_day, next_first_day) = days_around(every, self.date_at(second));
                (
                    self.start_of_day(first_day),
                    self.start_of_day(next_first_day),
                )
            }
        };
        Interval {
            start: timestamp_of(start),
            end: timestamp_of(end),
        }
    }

    /// What the zone's clocks show at `second`, as seconds since they showed 1970.
    fn clock_at(&self, second: i64) -> i64 {
        second + i64::from(self.0.to_offset(instant(second)).seconds())
    }

    /// Whether a minute or an hour, which has `length` seconds, begins at `second`.
    fn is_clock_edge(&self, second: i64, length: i64) -> bool {
        let shown = self.clock_at(second);
        let shown_before = self.clock_at(second - 1);
        shown.rem_euclid(length) == 0 || shown.div_euclid(length) != shown_before.div_euclid(length)
    }

    /// The last edge at or before `second`. Each step goes back to where the clocks showed a full
    /// unit, or to their last change if that is nearer.
    fn clock_edge_upto(&self, mut second: i64, length: i64) -> i64 {
        loop {
            let full_unit = second - self.clock_at(second).rem_euclid(length);
            let change = self.0.preceding(instant(second + 1)).next();
            second = match change {
                Some(change) => full_unit.max(change.timestamp().as_second()),
                None => full_unit,
            };
            if self.is_clock_edge(second, length) {
                return second;
            }
            second -= 1;
        }
    }

    /// The first edge after `second`, found as in [`Self::clock_edge_upto`].
    fn clock_edge_after(&self, mut second: i64, length: i64) -> i64 {
        loop {
            let full_unit = second + length - self.clock_at(second).rem_euclid(length);
            let change = self.0.following(instant(second)).next();
            second = match change {
                Some(change) => full_unit.min(change.timestamp().as_second()),
                None => full_unit,
            };
            if self.is_clock_edge(second, length) {
                return second;
            }
        }
    }

    /// The day in which `second` lies. Where the clocks jump across midnight, that may not be the
    /// date that they show.
    fn date_at(&self, second: i64) -> Date {
        let shown = self.0.to_datetime(instant(second)).date();
        let next = shown.saturating_add(1.day());
        if second >= self.start_of_day(next) {
            next
        } else if second < self.start_of_day(shown) {
            shown.saturating_sub(1.day())
        } else {
            shown
        }
    }

    fn start_of_day(&self, date: Date) -> i64 {
        let midnight = self.0.to_timestamp(date.into());
        midnight.expect(WITHIN_RANGE).as_second()
    }
}

/// Why a conversion cannot fail.
const WITHIN_RANGE: &str = "timestamps end in the year 2554, and jiff's range in 9999";

fn instant(second: i64) -> jiff::Timestamp {
    jiff::Timestamp::from_second(second).expect(WITHIN_RANGE)
}

/// The first day of the window that has `date`, and the first day of the next.
fn days_around(every: Every, date: Date) -> (Date, Date) {
    let (first, length) = match every {
        Every::Week => {
            let since_monday = date.weekday().to_monday_zero_offset();
            (date.saturating_sub(since_monday.days()), 1.week())
        }
        Every::Month => (date.first_of_month(), 1.month()),
        Every::Year => (date.first_of_year(), 1.year()),
        _ => (date, 1.day()),
    };
    (first, first.saturating_add(length))
}
