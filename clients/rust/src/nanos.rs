//! Times and durations in nanoseconds, which is how requests and responses hold them.

use std::time::{Duration, SystemTime};

/// The nanoseconds in `duration`, or as many as a `u64` holds.
pub fn nanos_of(duration: Duration) -> u64 {
    duration.as_nanos().try_into().unwrap_or(u64::MAX)
}

/// The time so many nanoseconds after 1970.
pub fn time_of(unix_nanos: u64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_nanos(unix_nanos)
}
