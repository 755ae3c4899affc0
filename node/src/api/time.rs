//! Times as text, in RFC 3339. The API's messages hold them as nanoseconds since 1970.

use tallystream_core::machine::Timestamp;

/// Writes a time in RFC 3339.
pub fn format(unix_nanos: u64) -> String {
    Timestamp(unix_nanos).to_rfc3339()
}

/// Like [`format()`], with only as many decimals as it takes.
pub fn format_short(unix_nanos: u64) -> String {
    Timestamp(unix_nanos).to_short_rfc3339()
}

/// Reads a time that ends in `Z` or an offset. A time before 1970 becomes 0.
pub fn parse(text: &str) -> Option<u64> {
    Timestamp::from_rfc3339(text).map(|time| time.0)
}
