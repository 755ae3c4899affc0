//! Rows that the rules will never read again.
//!
//! Deleting a million rows one by one would take a million changes in the log. Instead the rules
//! store one *marker* that names the rows' common prefix. Each replica then deletes those rows, and
//! at last the marker, in its own time.

use super::{Draft, Key, rows::key_of};

/// The table of markers. It sorts first, so a snapshot that misses a marker, because it was deleted
/// meanwhile, also misses the rows that the marker stood for.
pub const TABLE: [u8; 1] = [0];

/// Declares all rows under `prefix` to be garbage. The prefix must never be used again.
pub fn discard(draft: &mut Draft<'_>, prefix: &[u8]) {
    draft.put(marker(prefix), Vec::new());
}

/// The key of the marker for all rows under `prefix`.
pub fn marker(prefix: &[u8]) -> Key {
    key_of(&[&TABLE, prefix])
}

/// The prefix that `key` marks, if it is a marker.
pub fn marked(key: &[u8]) -> Option<&[u8]> {
    key.strip_prefix(&TABLE).filter(|prefix| !prefix.is_empty())
}
