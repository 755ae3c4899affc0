//! Buckets and their keys.

use serde::Serialize;
use tallystream_proto::v1::{self, Discard, Storage};
use utoipa::ToSchema;

use super::{text_or_base64, unless_empty, unless_zero};
use crate::api::time;

/// The receipt for a change to a key.
#[derive(Serialize, ToSchema)]
pub struct KeyWritten {
    bucket: String,
    key: String,
    revision: u64,
}

impl KeyWritten {
    pub fn new(bucket: &str, key: &str, revision: u64) -> Self {
        Self {
            bucket: bucket.to_owned(),
            key: key.to_owned(),
            revision,
        }
    }
}

/// One revision of a key: a value, or a marker that says that the key has none.
#[derive(Serialize, ToSchema)]
pub struct KeyEntry {
    bucket: String,
    key: String,
    revision: u64,
    /// `PUT` for a value. A marker is `DEL`, `PURGE`, `EXPIRED` or `EVICTED`.
    operation: &'static str,
    created: String,
    /// How many newer entries the key had when this one was read.
    delta: u64,
    /// The revision at which the value was put. A renewal keeps it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    fence: Option<u64>,
    /// When the entry's own TTL ends.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    expires: Option<String>,
    /// The value, if it is UTF-8.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    value: Option<String>,
    /// The value in Base64, if it is not UTF-8.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    value_base64: Option<String>,
}

impl KeyEntry {
    pub fn new(bucket: &str, entry: &v1::KeyEntry) -> Self {
        let (value, value_base64) = text_or_base64(&entry.value);
        Self {
            bucket: bucket.to_owned(),
            key: entry.key.clone(),
            revision: entry.revision,
            operation: entry.operation().name(),
            created: time::format(entry.created_unix_nanos),
            delta: entry.delta,
            fence: unless_zero(entry.fence),
            expires: unless_zero(entry.expires_unix_nanos).map(time::format),
            value,
            value_base64,
        }
    }
}

/// A bucket's settings and size. Durations are in nanoseconds.
#[derive(Serialize, ToSchema)]
pub struct Bucket {
    bucket: String,
    stream: String,
    prefix: String,
    description: String,
    history: u32,
    ttl: i64,
    max_value_size: i64,
    max_bytes: i64,
    discard: &'static str,
    num_replicas: u32,
    storage: &'static str,
    marker_ttl: i64,
    /// How many entries are stored, counting history and markers.
    values: Option<u64>,
    bytes: Option<u64>,
    /// The bucket that this one mirrors.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    mirror: Option<String>,
    /// In a mirror: the time since it last had all that its origin had, or null if that is unknown.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<u64>)]
    staleness: Option<Option<u64>>,
    /// Why `values` and `bytes` are null.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    error: Option<String>,
}

impl From<&v1::BucketStatus> for Bucket {
    fn from(status: &v1::BucketStatus) -> Self {
        let config = status.config.clone().unwrap_or_default();
        let bucket = config.bucket.clone().unwrap_or_default();
        let error = status.stream.as_ref().and_then(|info| info.error.as_ref());
        let mirror = unless_empty(&config.mirror);
        Self {
            bucket: bucket.name,
            stream: bucket.stream,
            prefix: bucket.prefix,
            history: config.history,
            ttl: config.ttl,
            max_value_size: config.max_value_size,
            max_bytes: config.max_bytes,
            discard: match config.discard() {
                Discard::Old => "old",
                _ => "new",
            },
            num_replicas: config.num_replicas,
            storage: match config.storage() {
                Storage::Memory => "memory",
                _ => "file",
            },
            marker_ttl: config.marker_ttl,
            description: config.description,
            values: error.is_none().then_some(status.values),
            bytes: error.is_none().then_some(status.bytes),
            staleness: mirror.is_some().then_some(status.staleness),
            mirror,
            error: error.map(|error| error.message.clone()),
        }
    }
}
