//! Times as text, in RFC 3339.

use std::time::{Duration, SystemTime};

use crate::stream::Timestamp;

pub fn format(time: Timestamp) -> String {
    humantime::format_rfc3339_nanos(SystemTime::UNIX_EPOCH + Duration::from_nanos(time)).to_string()
}

/// Takes `Z` or an offset. A time before 1970 is as early as any can be.
pub fn parse(text: &str) -> Option<Timestamp> {
    let nanos = text.parse::<jiff::Timestamp>().ok()?.as_nanosecond();
    Some(nanos.clamp(0, u64::MAX.into()) as u64)
}
