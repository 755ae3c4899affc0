//! Points in time. The core never reads a clock: every timestamp is handed to it.

use std::time::Duration;

crate::number_type! {
    /// Nanoseconds since 1970.
    pub struct Timestamp;
}

/// The nanoseconds in `duration`, or as many as a `u64` holds, which is over 500 years.
pub fn nanos_of(duration: Duration) -> u64 {
    u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX)
}

/// Reads a duration such as `1m30s`.
///
/// `humantime` can panic when it adds up several terms, so it is given one at a time.
pub fn parse_duration(text: &str) -> Option<Duration> {
    if text == "0" {
        return Some(Duration::ZERO);
    }
    let mut sum = Duration::ZERO;
    let mut rest = text;
    loop {
        let unit_start = rest.find(char::is_alphabetic)?;
        let after_term = rest[unit_start..].trim_start_matches(char::is_alphabetic);
        let term = &rest[..rest.len() - after_term.len()];
        #[expect(clippy::disallowed_methods, reason = "this is only one term")]
        let length = humantime::parse_duration(term).ok()?;
        sum = sum.checked_add(length)?;

        rest = after_term.trim_start();
        if rest.is_empty() {
            return Some(sum);
        }
    }
}

impl Timestamp {
    /// The time that has passed since `earlier`, or zero if that is not earlier.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

/// The difference stops at [`Timestamp::ZERO`].
impl std::ops::Sub<Duration> for Timestamp {
    type Output = Self;

    fn sub(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(nanos_of(duration)))
    }
}

/// Users choose durations, so the sum stops at [`Timestamp::MAX`] and never overflows.
impl std::ops::Add<Duration> for Timestamp {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(nanos_of(duration)))
    }
}

impl Timestamp {
    /// The time in RFC 3339, in UTC and with nine decimals.
    pub fn to_rfc3339(self) -> String {
        format!("{:.9}", self.to_jiff())
    }

    /// Like [`Self::to_rfc3339`], with only as many decimals as it takes.
    pub fn to_short_rfc3339(self) -> String {
        self.to_jiff().to_string()
    }

    fn to_jiff(self) -> jiff::Timestamp {
        jiff::Timestamp::from_nanosecond(self.0.into())
            .expect("a u64 of nanoseconds ends in the year 2554")
    }

    /// Like [`Self::from_rfc3339`], but refuses a time that is out of range.
    pub fn from_exact_rfc3339(text: &str) -> Option<Self> {
        let nanos = text.parse::<jiff::Timestamp>().ok()?.as_nanosecond();
        nanos.try_into().ok().map(Self)
    }

    /// Reads RFC 3339, with `Z` or an offset. A time out of range becomes the nearest one in range.
    pub fn from_rfc3339(text: &str) -> Option<Self> {
        let nanos = text.parse::<jiff::Timestamp>().ok()?.as_nanosecond();
        Some(Self(nanos.clamp(0, u64::MAX.into()) as u64))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_are_read_or_refused() {
        for (text, millis) in [
            ("0", Some(0)),
            ("1m30s", Some(90_000)),
            (" 1h 2min 3 s ", Some(3_723_000)),
            ("1.5s 2000µs", Some(1_502)),
            ("", None),
            ("5", None),
            ("5s0", None),
            ("s", None),
            ("-1s", None),
            ("18446744073709551615s1000000000ns", None),
        ] {
            assert_eq!(
                parse_duration(text),
                millis.map(Duration::from_millis),
                "{text}"
            );
        }
    }
}
