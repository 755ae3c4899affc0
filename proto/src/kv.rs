//! How keys and their operations map to subjects and writes. Nodes use this, and so does a client
//! that pipelines its writes.
//!
//! The subject of a key is its bucket's `prefix`, a dot, and the key.

use std::time::Duration;

use prost::bytes::Bytes;

use crate::{
    SUBJECT_BYTES_MAX, header, quoted,
    v1::{key_write::Condition, *},
};

/// What the name of a bucket's stream begins with, unless it was given another.
pub const STREAM_PREFIX: &str = "KV_";

/// A key that begins with this can be read, but not written.
const RESERVED_PREFIX: &str = "_kv";

/// Checks that `name` is made of letters, digits, `-` and `_`.
pub fn check_bucket_name(name: &str) -> Result<(), Error> {
    if !name.is_empty() && is_made_of(name, b"-_") {
        return Ok(());
    }
    let name = quoted(name);
    let message = format!("invalid bucket name {name}: use letters, digits, - and _");
    Err(Reason::InvalidBucket.because(message))
}

/// Whether `text` has only ASCII letters, digits and the given `punctuation`.
fn is_made_of(text: &str, punctuation: &[u8]) -> bool {
    text.bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || punctuation.contains(&byte))
}

fn invalid_key(key: &str, flaw: &str) -> Error {
    Reason::InvalidKey.because(format!("invalid key {}: {flaw}", quoted(key)))
}

/// What a key is wanted for, which decides how strictly it is checked.
#[derive(Clone, Copy, PartialEq)]
enum Purpose {
    /// To give it a value. Only the characters that all NATS clients can read are allowed.
    Put,
    /// To read or remove it. A publish on the NATS port can store a key with any character that a
    /// subject can have, and such a key must not be out of reach.
    Find,
    /// Like `Find`, with wildcards.
    Filter,
}

fn check(prefix: &str, key: &str, purpose: Purpose) -> Result<(), Error> {
    let is_allowed = |token: &str| match (purpose, token) {
        (Purpose::Put, _) => is_made_of(token, b"-/_="),
        (_, "*" | ">") => purpose == Purpose::Filter,
        // In a filter, `a*` is far more likely to be a mistaken wildcard than a key.
        (Purpose::Filter, _) if token.contains(['*', '>']) => false,
        _ => !token.contains(|c: char| c.is_whitespace() || c.is_control()),
    };
    let flaw = if key.is_empty() {
        "it is empty"
    } else if prefix.len() + key.len() >= SUBJECT_BYTES_MAX {
        &format!("with its prefix it is longer than {SUBJECT_BYTES_MAX} bytes")
    } else if key.split('.').any(str::is_empty) {
        "it has a dot at either end, or two in a row"
    } else if !key.split('.').all(is_allowed) {
        "use letters, digits and - / _ = ."
    } else if purpose == Purpose::Filter && key.contains(">.") {
        "`>` must come last"
    } else {
        return Ok(());
    };
    Err(invalid_key(key, flaw))
}

/// Checks that `key` can be given a value in a bucket under `prefix`. It may have no wildcard.
pub fn check_key(prefix: &str, key: &str) -> Result<(), Error> {
    check(prefix, key, Purpose::Put)
}

/// The subject under which `key` is stored, if the key is valid.
pub fn subject(prefix: &str, key: &str) -> Result<String, Error> {
    check_key(prefix, key)?;
    Ok([prefix, ".", key].concat())
}

/// Like [`subject`], for a key that is to be read or removed. It also takes the keys that only a
/// publish on the NATS port can have stored, such as `config:key`.
pub fn subject_to_find(prefix: &str, key: &str) -> Result<String, Error> {
    check(prefix, key, Purpose::Find)?;
    Ok([prefix, ".", key].concat())
}

/// The subjects of the keys that `filter` covers. It may have wildcards, and empty means all.
pub fn filter(prefix: &str, filter: &str) -> Result<String, Error> {
    let filter = if filter.is_empty() { ">" } else { filter };
    check(prefix, filter, Purpose::Filter)?;
    Ok([prefix, ".", filter].concat())
}

/// The value of the header `Nats-TTL` for this many nanoseconds, in the largest unit that is exact.
pub fn ttl_text(nanos: i64) -> String {
    for (unit, unit_nanos) in [("s", 1_000_000_000), ("ms", 1_000_000)] {
        if nanos % unit_nanos == 0 {
            return format!("{}{unit}", nanos / unit_nanos);
        }
    }
    format!("{nanos}ns")
}

impl KeyWrite {
    /// A write of `action` to `key`, with no value or condition.
    fn of(action: KeyAction, key: impl Into<String>) -> Self {
        Self {
            key: key.into(),
            action: action.into(),
            ..Self::default()
        }
    }

    /// Gives the key a value.
    pub fn put(key: impl Into<String>, value: impl Into<Bytes>) -> Self {
        Self {
            value: value.into(),
            ..Self::of(KeyAction::Put, key)
        }
    }

    /// Hides the key, and keeps its history.
    pub fn delete(key: impl Into<String>) -> Self {
        Self::of(KeyAction::Delete, key)
    }

    /// Hides the key, and removes its history.
    pub fn purge(key: impl Into<String>) -> Self {
        Self::of(KeyAction::Purge, key)
    }

    /// Stores the key's value again, with the same fence, which starts its TTL anew.
    pub fn renew(key: impl Into<String>) -> Self {
        Self::of(KeyAction::Renew, key)
    }

    /// Has the write succeed only if the key has no value. A write has one condition at most.
    #[must_use]
    pub fn if_absent(self) -> Self {
        Self {
            condition: Some(Condition::IfAbsent(true)),
            ..self
        }
    }

    /// Has the write succeed only if the key's latest entry, which may be a marker, has `revision`.
    #[must_use]
    pub fn if_revision(self, revision: u64) -> Self {
        Self {
            condition: Some(Condition::Revision(revision)),
            ..self
        }
    }

    /// Has the write succeed only if the key's value has `fence`.
    #[must_use]
    pub fn if_fence(self, fence: u64) -> Self {
        Self {
            condition: Some(Condition::Fence(fence)),
            ..self
        }
    }

    /// Unless the key is written again, it is removed with its history after `ttl`.
    #[must_use]
    pub fn ttl(self, ttl: Duration) -> Self {
        Self {
            ttl: ttl.as_nanos().try_into().unwrap_or(i64::MAX),
            ..self
        }
    }

    /// The write to a stream that this stands for, in a bucket under `prefix`.
    pub fn into_write(self, prefix: &str) -> Result<Write, Error> {
        if self.key.starts_with(RESERVED_PREFIX) {
            let flaw = format!("keys that begin with {RESERVED_PREFIX} are reserved");
            return Err(invalid_key(&self.key, &flaw));
        }
        let action_headers = self.action_headers()?;

        let mut headers = Vec::from_iter(self.condition_header());
        for &(name, value) in action_headers {
            headers.push(Header::new(name, value));
        }
        if self.ttl != 0 {
            headers.push(Header::new(header::TTL, ttl_text(self.ttl)));
        }

        let subject = match self.action() {
            KeyAction::Delete | KeyAction::Purge => subject_to_find(prefix, &self.key)?,
            _ => subject(prefix, &self.key)?,
        };
        Ok(Write {
            subject,
            headers,
            if_absent: self.condition == Some(Condition::IfAbsent(true)),
            body: self.value,
            ..Write::default()
        })
    }

    /// The names and values of the headers that say what the action is.
    fn action_headers(&self) -> Result<&'static [(&'static str, &'static str)], Error> {
        let Ok(action) = KeyAction::try_from(self.action) else {
            return Err(Reason::BadRequest.because("unknown action"));
        };
        match action {
            KeyAction::Unspecified | KeyAction::Put => Ok(&[]),
            _ if !self.value.is_empty() => {
                Err(Reason::BadRequest.because("only a put has a value"))
            }
            KeyAction::Delete => Ok(&[(header::KV_OPERATION, "DEL")]),
            KeyAction::Purge => Ok(&[(header::KV_OPERATION, "PURGE"), (header::ROLLUP, "sub")]),
            KeyAction::Renew => Ok(&[(header::RENEW, "true")]),
        }
    }

    /// The header that states the condition. `IfAbsent` has none, since it is a field of the write.
    fn condition_header(&self) -> Option<Header> {
        let (name, expected) = match self.condition? {
            Condition::Revision(revision) => (header::EXPECTED_LAST_SUBJECT_SEQ, revision),
            Condition::Fence(fence) => (header::EXPECTED_FENCE, fence),
            Condition::IfAbsent(_) => return None,
        };
        Some(Header::new(name, expected.to_string()))
    }
}

impl From<&PutKeyRequest> for KeyWrite {
    fn from(request: &PutKeyRequest) -> Self {
        let condition = request.condition.map(|condition| match condition {
            put_key_request::Condition::IfAbsent(create) => Condition::IfAbsent(create),
            put_key_request::Condition::Revision(revision) => Condition::Revision(revision),
            put_key_request::Condition::Fence(fence) => Condition::Fence(fence),
        });
        Self {
            condition,
            ttl: request.ttl,
            ..Self::put(&request.key, request.value.clone())
        }
    }
}

impl From<&DeleteKeyRequest> for KeyWrite {
    fn from(request: &DeleteKeyRequest) -> Self {
        let condition = request.condition.map(|condition| match condition {
            delete_key_request::Condition::Revision(revision) => Condition::Revision(revision),
            delete_key_request::Condition::Fence(fence) => Condition::Fence(fence),
        });
        let action = if request.purge {
            KeyAction::Purge
        } else {
            KeyAction::Delete
        };
        Self {
            condition,
            ttl: request.ttl,
            ..Self::of(action, &request.key)
        }
    }
}

impl From<&RenewKeyRequest> for KeyWrite {
    fn from(request: &RenewKeyRequest) -> Self {
        Self {
            condition: request.fence.map(Condition::Fence),
            ttl: request.ttl,
            ..Self::renew(&request.key)
        }
    }
}

impl From<&str> for KeyRange {
    /// The keys that a filter covers. Empty means all.
    fn from(filter: &str) -> Self {
        Self {
            filter: filter.to_owned(),
            ..Self::default()
        }
    }
}

impl From<std::ops::Range<&str>> for KeyRange {
    fn from(range: std::ops::Range<&str>) -> Self {
        Self {
            start: range.start.to_owned(),
            end: range.end.to_owned(),
            ..Self::default()
        }
    }
}

impl From<&str> for BucketRef {
    fn from(name: &str) -> Self {
        Self {
            name: name.to_owned(),
            ..Self::default()
        }
    }
}

impl BucketConfig {
    /// The default settings for a bucket of this name.
    pub fn named(name: &str) -> Self {
        Self {
            bucket: Some(name.into()),
            ..Self::default()
        }
    }
}

impl KeyOperation {
    /// The `Nats-Marker-Reason` of an expired key, and that of an evicted one.
    pub const MARKER_REASONS: [&str; 2] = ["MaxAge", "Limit"];

    /// What `message` is, going by its headers.
    pub fn of(message: &Message) -> Self {
        let Some(operation) = message.header(header::KV_OPERATION) else {
            return Self::Put;
        };

        let [expired, evicted] = Self::MARKER_REASONS;
        match message.header(header::MARKER_REASON) {
            Some(reason) if reason == expired => Self::Expired,
            Some(reason) if reason == evicted => Self::Evicted,
            _ if operation == "PURGE" => Self::Purge,
            _ => Self::Del,
        }
    }

    /// `PUT`, `DEL`, `PURGE`, `EXPIRED` or `EVICTED`.
    pub fn name(self) -> &'static str {
        self.as_str_name().trim_start_matches("KEY_OPERATION_")
    }
}

impl KeyEntry {
    /// A key's latest entry as the answer to a get, for which a marker is no value.
    pub fn into_value(self) -> Result<Self, Error> {
        match self.operation() {
            KeyOperation::Put => Ok(self),
            _ => Err(Reason::KeyNotFound.because(format!("there is no key {}", quoted(&self.key)))),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_and_filters() {
        let longest = "k".repeat(SUBJECT_BYTES_MAX - 2);
        let too_long = "k".repeat(SUBJECT_BYTES_MAX - 1);
        for (key, may_put, may_delete, may_read, may_watch) in [
            ("a-b/c_d=e.F9", true, true, true, true),
            (&longest, true, true, true, true),
            (&too_long, false, false, false, false),
            ("a._kv", true, true, true, true),
            ("_kv.a", false, false, true, true),
            ("config:key", false, true, true, true),
            ("a*", false, true, true, false),
            ("", false, false, false, true),
            ("*.a.>", false, false, false, true),
            (">.a", false, false, false, false),
            ("a..b", false, false, false, false),
            ("a.", false, false, false, false),
            ("a b", false, false, false, false),
        ] {
            assert_eq!(
                KeyWrite::put(key, "").into_write("p").is_ok(),
                may_put,
                "{key}"
            );
            assert_eq!(
                KeyWrite::delete(key).into_write("p").is_ok(),
                may_delete,
                "{key}"
            );
            assert_eq!(subject_to_find("p", key).is_ok(), may_read, "{key}");
            assert_eq!(filter("p", key).is_ok(), may_watch, "{key}");
        }
    }
}
