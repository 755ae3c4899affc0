//! The JSON in which answers are shown, by `tally --json` and over HTTP alike.
//!
//! Each type here is one JSON object. Its doc comments are also its description in the OpenAPI
//! document. Amounts are decimal strings, so that no reader rounds them, and times are RFC 3339 in
//! UTC. Programs rely on these shapes, so a field can be added, and never changed or removed.

pub mod consumers;
pub mod counters;
pub mod errors;
pub mod holds;
pub mod keys;
pub mod limits;
pub mod messages;
pub mod streams;
pub mod sums;

use base64::{Engine, prelude::BASE64_STANDARD};

/// The API's messages have empty text where JSON leaves a field out.
pub fn unless_empty(text: &str) -> Option<String> {
    (!text.is_empty()).then(|| text.to_owned())
}

/// The API's messages have 0 for a node, a time or a number that is not there.
pub fn unless_zero(number: u64) -> Option<u64> {
    (number != 0).then_some(number)
}

fn is_false(flag: &bool) -> bool {
    !flag
}

/// `bytes` as text if they are UTF-8, and otherwise in Base64. The other of the two is `None`.
pub fn text_or_base64(bytes: &[u8]) -> (Option<String>, Option<String>) {
    match str::from_utf8(bytes) {
        Ok(text) => (Some(text.to_owned()), None),
        Err(_) => (None, Some(BASE64_STANDARD.encode(bytes))),
    }
}
