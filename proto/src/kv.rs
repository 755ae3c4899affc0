//! How keys and their operations map to subjects and writes. A client that pipelines its writes needs this as much as
//! a node does.

use std::time::Duration;

use prost::bytes::Bytes;

use crate::{
    SUBJECT_BYTES_MAX, header, quoted,
    v1::{key_write::Condition, *},
};

/// What the name of a bucket's stream begins with, unless it was given another.
pub const STREAM_PREFIX: &str = "KV_";
const RESERVED_PREFIX: &str = "_kv";

pub fn check_bucket_name(name: &str) -> Result<(), Error> {
    if !name.is_empty()
        && name
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    {
        return Ok(());
    }
    Err(Reason::InvalidBucket.because(format!(
        "invalid bucket name {}: use letters, digits, - and _",
        quoted(name)
    )))
}

fn check(prefix: &str, key: &str, wildcards: bool) -> Result<(), Error> {
    let is_plain = |token: &str| {
        token
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"-/_=".contains(&byte))
    };
    let is_wildcard = |token: &str| wildcards && (token == "*" || token == ">");
    let flaw = if key.is_empty() {
        "it is empty"
    } else if prefix.len() + key.len() >= SUBJECT_BYTES_MAX {
        &format!("with its prefix it is longer than {SUBJECT_BYTES_MAX} bytes")
    } else if key.split('.').any(str::is_empty) {
        "it has a dot at either end, or two in a row"
    } else if !key
        .split('.')
        .all(|token| is_plain(token) || is_wildcard(token))
    {
        "use letters, digits and - / _ = ."
    } else if key.contains(">.") {
        "`>` must come last"
    } else {
        return Ok(());
    };
    Err(Reason::InvalidKey.because(format!("invalid key {}: {flaw}", quoted(key))))
}

pub fn check_key(prefix: &str, key: &str) -> Result<(), Error> {
    check(prefix, key, false)
}

pub fn subject(prefix: &str, key: &str) -> Result<String, Error> {
    check_key(prefix, key).map(|()| [prefix, ".", key].concat())
}

/// The subjects of the keys that `filter` covers. It may have wildcards, and empty means all.
pub fn filter(prefix: &str, filter: &str) -> Result<String, Error> {
    let filter = if filter.is_empty() { ">" } else { filter };
    check(prefix, filter, true).map(|()| [prefix, ".", filter].concat())
}

/// The value of the header `Nats-TTL` for this many nanoseconds.
pub fn ttl_text(nanos: i64) -> String {
    let (unit, size) = [("s", 1_000_000_000), ("ms", 1_000_000)]
        .into_iter()
        .find(|it| nanos % it.1 == 0)
        .unwrap_or(("ns", 1));
    format!("{}{unit}", nanos / size)
}

impl KeyWrite {
    fn of(action: KeyAction, key: impl Into<String>) -> Self {
        Self {
            key: key.into(),
            action: action.into(),
            ..Self::default()
        }
    }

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

    /// Only if the key has no value. A write has one condition at most.
    #[must_use]
    pub fn if_absent(self) -> Self {
        Self {
            condition: Some(Condition::IfAbsent(true)),
            ..self
        }
    }

    /// Only if the key's latest entry, be it a marker, has `revision`.
    #[must_use]
    pub fn if_revision(self, revision: u64) -> Self {
        Self {
            condition: Some(Condition::Revision(revision)),
            ..self
        }
    }

    /// Only if the key's value has `fence`.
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

    /// The message that it is, in a bucket under `prefix`.
    pub fn into_write(self, prefix: &str) -> Result<Write, Error> {
        if self.key.starts_with(RESERVED_PREFIX) {
            let flaw = format!("keys that begin with {RESERVED_PREFIX} are reserved");
            return Err(
                Reason::InvalidKey.because(format!("invalid key {}: {flaw}", quoted(&self.key)))
            );
        }
        let action = KeyAction::try_from(self.action)
            .map_err(|_| Reason::BadRequest.because("unknown action"))?;
        let fixed: &[_] = match action {
            KeyAction::Unspecified | KeyAction::Put => &[],
            _ if !self.value.is_empty() => {
                return Err(Reason::BadRequest.because("only a put has a value"));
            }
            KeyAction::Delete => &[(header::KV_OPERATION, "DEL")],
            KeyAction::Purge => &[(header::KV_OPERATION, "PURGE"), (header::ROLLUP, "sub")],
            KeyAction::Renew => &[(header::RENEW, "true")],
        };
        let mut headers = Vec::from_iter(match self.condition {
            Some(Condition::Revision(it)) => Some(Header::new(
                header::EXPECTED_LAST_SUBJECT_SEQ,
                it.to_string(),
            )),
            Some(Condition::Fence(it)) => Some(Header::new(header::EXPECTED_FENCE, it.to_string())),
            Some(Condition::IfAbsent(_)) | None => None,
        });
        headers.extend(fixed.iter().map(|&(name, value)| Header::new(name, value)));
        headers.extend((self.ttl != 0).then(|| Header::new(header::TTL, ttl_text(self.ttl))));
        let if_absent = self.condition == Some(Condition::IfAbsent(true));
        Ok(Write {
            subject: subject(prefix, &self.key)?,
            headers,
            body: self.value,
            if_absent,
            ..Write::default()
        })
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
        match (
            message.header(header::KV_OPERATION),
            message.header(header::MARKER_REASON),
        ) {
            (None, _) => Self::Put,
            (_, Some(reason)) if reason == Self::MARKER_REASONS[0] => Self::Expired,
            (_, Some(reason)) if reason == Self::MARKER_REASONS[1] => Self::Evicted,
            (Some("PURGE"), _) => Self::Purge,
            (Some(_), _) => Self::Del,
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
        let (longest, too_long) = (
            "k".repeat(SUBJECT_BYTES_MAX - 2),
            "k".repeat(SUBJECT_BYTES_MAX - 1),
        );
        for (key, may_write, may_read, may_watch) in [
            ("a-b/c_d=e.F9", true, true, true),
            (&longest, true, true, true),
            (&too_long, false, false, false),
            ("a._kv", true, true, true),
            ("_kv.a", false, true, true),
            ("", false, false, true),
            ("*.a.>", false, false, true),
            (">.a", false, false, false),
            ("a*", false, false, false),
            ("a..b", false, false, false),
            ("a.", false, false, false),
            ("a b", false, false, false),
        ] {
            let verdicts = (
                KeyWrite::delete(key).into_write("p").is_ok(),
                subject("p", key).is_ok(),
                filter("p", key).is_ok(),
            );
            assert_eq!(verdicts, (may_write, may_read, may_watch), "{key}");
        }
    }
}
