//! Reads the limits and rates of an increment from its headers.

use std::time::Duration;

use smallvec::SmallVec;
use tallystream_proto::{
    header,
    v1::{Error, LimitState, Reason, Write},
};

use crate::stream::{
    bounds::{LIMIT_BYTES_MAX, LIMITS_MAX},
    calendar::{self, Every, Moment},
    names::quoted,
    number::Number,
};

const LIMIT_FORM: &str = "write MAX/WINDOW as in 100/minute, or MAX/since:TIME as in \
                          10000/since:2026-01-17; a comma begins the next limit";
const RATE_FORM: &str = "write COUNT/PERIOD or COUNT/PERIOD:BURST, as in 5/1m or 5/1m:10";

/// The limits and rates of one increment, in the order given.
pub type LimitList<'a> = SmallVec<[Limit<'a>; 2]>;

/// One limit or rate.
pub struct Limit<'a> {
    /// How the caller wrote it.
    pub text: &'a str,
    pub rule: Rule,
}

pub enum Rule {
    /// The most that the total in the increment's window may reach.
    Window {
        max: Number,
        every: Every,
    },
    /// The most that the totals from a time on may add up to.
    Since {
        max: Number,
        from: Moment,
    },
    Rate(Rate),
}

/// A token bucket that holds `burst` tokens, and gets `count` back in each `period`.
#[derive(Clone, Copy)]
pub struct Rate {
    pub count: u64,
    pub period: Duration,
    pub burst: u64,
}

impl Limit<'_> {
    /// The most that may be used of it.
    pub fn max(&self) -> Number {
        match &self.rule {
            Rule::Window { max, .. } | Rule::Since { max, .. } => max.clone(),
            Rule::Rate(rate) => u128::from(rate.burst).into(),
        }
    }

    pub fn rate(&self) -> Option<Rate> {
        match self.rule {
            Rule::Rate(rate) => Some(rate),
            _ => None,
        }
    }
}

/// The refusal of a limit or a rate, which is `what`.
pub(super) fn invalid(what: &str, text: &str, flaw: &str) -> Error {
    Reason::IncrementInvalid.because(format!("invalid {what} {}: {flaw}", quoted(text)))
}

/// Reads each `Tally-Limit` and `Tally-Rate` among `headers`.
///
/// One header may list several, with commas between them. Some NATS clients cannot repeat a header.
pub fn read_all<'a>(headers: &[(&str, &'a str)]) -> Result<LimitList<'a>, Error> {
    let mut limits = LimitList::new();
    for &(name, list) in headers {
        let (what, form, read): (_, _, fn(&str) -> _) = match name {
            header::LIMIT => ("limit", LIMIT_FORM, read_limit),
            header::RATE => ("rate", RATE_FORM, read_rate),
            _ => continue,
        };
        for text in list.split(',').map(str::trim) {
            if text.len() > LIMIT_BYTES_MAX {
                let flaw = format!("it is longer than {LIMIT_BYTES_MAX} bytes");
                return Err(invalid(what, text, &flaw));
            }
            let rule =
                read(text).map_err(|flaw| invalid(what, text, &format!("{flaw}; {form}")))?;
            let limit = Limit { text, rule };
            check_can_follow(&limits, &limit)?;
            limits.push(limit);
        }
    }
    Ok(limits)
}

/// Fills in what a producer's remembered answer leaves out of each of the `states`: all that
/// follows from the headers of its `write`.
pub fn complete_states(write: &Write, states: &mut [LimitState]) -> Result<(), Error> {
    let headers = write.headers.iter();
    let headers = Vec::from_iter(headers.map(|given| (given.name.as_str(), given.value.as_str())));
    for (limit, state) in read_all(&headers)?.iter().zip(states) {
        limit.text.clone_into(&mut state.limit);
        if let Some(used) = Number::of_any_length(&state.used) {
            state.remaining = (limit.max() - used).positive_part().text();
        }
    }
    Ok(())
}

/// The most that may be used of the limit or the rate `text`, if that is well-formed.
pub fn quota_of(text: &str) -> Option<Number> {
    let rule = read_limit(text).or_else(|_| read_rate(text)).ok()?;
    Some(Limit { text, rule }.max())
}

fn check_can_follow(earlier: &[Limit<'_>], limit: &Limit<'_>) -> Result<(), Error> {
    if earlier.len() >= LIMITS_MAX {
        let message = format!("an increment can have at most {LIMITS_MAX} limits and rates");
        return Err(Reason::IncrementInvalid.because(message));
    }
    if let Some(rate) = limit.rate()
        && earlier
            .iter()
            .filter_map(Limit::rate)
            .any(|other| other.period == rate.period)
    {
        let flaw = "a counter has one bucket for each period, and another rate has this period; \
                    give one rate with a burst, as in 5/1m:10";
        return Err(invalid("rate", limit.text, flaw));
    }
    Ok(())
}

fn read_limit(text: &str) -> Result<Rule, String> {
    let (max, window) = text.split_once('/').ok_or("it has no slash")?;
    let max = Number::parse_amount(max)
        .ok()
        .filter(|max| !max.is_negative());
    let max = max.ok_or("MAX must be a whole number from 0")?;

    let Some(time) = window.strip_prefix("since:") else {
        let every = Every::parse(window)?;
        return Ok(Rule::Window { max, every });
    };
    let from = Moment::parse(time)
        .ok_or("TIME must be a date, or RFC 3339 with Z or an offset, from 1970 on")?;
    Ok(Rule::Since { max, from })
}

fn read_rate(text: &str) -> Result<Rule, String> {
    let (count, rest) = text.split_once('/').ok_or("it has no slash")?;
    let (period, burst) = rest.split_once(':').unwrap_or((rest, count));
    let positive = |name: &str, digits: &str| match digits.parse() {
        Ok(number @ 1..) => Ok(number),
        _ => Err(format!(
            "{name} must be a whole number from 1 to {}",
            u64::MAX
        )),
    };
    let count = positive("COUNT", count)?;
    let burst = positive("BURST", burst)?;

    // A unit by itself, as in `5/minute` or `5/s`, is one of that unit.
    let period = if period.starts_with(char::is_alphabetic) {
        calendar::fixed_length(&format!("1{period}"))
    } else {
        calendar::fixed_length(period)
    };
    let period = period.ok_or(
        "PERIOD must be a duration of a fixed length, from 1ns to 3660d, such as 30d for a month",
    )?;
    Ok(Rule::Rate(Rate {
        count,
        period,
        burst,
    }))
}
