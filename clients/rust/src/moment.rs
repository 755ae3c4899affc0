//! Times as a caller gives them, and as requests carry them.

use std::time::{Duration, SystemTime};

/// RFC 3339 ends with the year 9999, this long after 1970.
const RFC_3339_END: Duration = Duration::from_secs(253_402_300_800);

/// A point in time. It is made from a [`SystemTime`], or from text.
///
/// The text is RFC 3339, such as `2026-01-31T12:00:00Z`, or a date such as `2026-01-31`. A date
/// means midnight in the stream's time zone. The server checks it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Moment(pub(crate) String);

impl From<&str> for Moment {
    fn from(text: &str) -> Self {
        Self(text.to_owned())
    }
}

impl From<String> for Moment {
    fn from(text: String) -> Self {
        Self(text)
    }
}

impl From<SystemTime> for Moment {
    fn from(time: SystemTime) -> Self {
        match time.duration_since(SystemTime::UNIX_EPOCH) {
            Ok(since) if since < RFC_3339_END => {
                Self(humantime::format_rfc3339_nanos(time).to_string())
            }
            // The server refuses this, and says which times it takes.
            _ => Self(format!("{time:?}")),
        }
    }
}
