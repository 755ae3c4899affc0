//! Streams, and what they follow.

use serde::Serialize;
use serde_json::Value;
use tallystream_proto::v1::{self, SourceKind};
use utoipa::ToSchema;

use super::{unless_empty, unless_zero};
use crate::api::{json::config_to_json, time};

/// A stream, with its settings, its state and its replicas.
#[derive(Serialize, ToSchema)]
pub struct Stream {
    name: String,
    /// All settings, with the defaults filled in.
    #[schema(value_type = Object)]
    config: Value,
    created: String,
    state: Option<StreamState>,
    cluster: Placement,
    /// The totals that end by this time no longer change.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    closed_before: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    sources: Vec<Feed>,
    /// The streams for which an interest stream or a work queue keeps its messages.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    followers: Vec<Follower>,
    /// With `deleted_details`: the sequences between the first and the last that have no message.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    deleted: Vec<u64>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    warnings: Vec<String>,
    /// Why `state` is null.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    error: Option<String>,
}

/// What a stream holds.
#[derive(Serialize, ToSchema)]
struct StreamState {
    messages: u64,
    bytes: u64,
    first_seq: u64,
    last_seq: u64,
    num_subjects: u64,
    num_deleted: u64,
    consumer_count: u64,
}

/// The nodes that have a stream.
#[derive(Serialize, ToSchema)]
struct Placement {
    leader: Option<u64>,
    replicas: Vec<Replica>,
}

/// One node's copy of a stream.
#[derive(Serialize, ToSchema)]
struct Replica {
    node: u64,
    online: bool,
    lag: u64,
    joining: bool,
}

/// Something that a stream follows.
#[derive(Serialize, ToSchema)]
struct Feed {
    /// `source`, `mirror`, `site` or `node`.
    kind: String,
    name: String,
    seq: u64,
    lag: u64,
    last_contact: Option<String>,
    error: Option<String>,
    skipped: u64,
    last_skipped: Option<Skipped>,
}

/// A stream that follows this one.
#[derive(Serialize, ToSchema)]
struct Follower {
    /// `STREAM`, or `CLUSTER/STREAM` for one in another cluster.
    name: String,
    /// It has the messages up to this one.
    seq: u64,
}

/// A message of a feed that the stream could not take.
#[derive(Serialize, ToSchema)]
struct Skipped {
    seq: u64,
    reason: String,
}

impl From<&v1::StreamInfo> for Stream {
    fn from(info: &v1::StreamInfo) -> Self {
        let config = info.config.clone().unwrap_or_default();
        let replicas = info.replicas.iter().map(|replica| Replica {
            node: replica.node,
            online: replica.online,
            lag: replica.lag,
            joining: replica.joining,
        });
        let followers = info.followers.iter().map(|follower| Follower {
            name: follower.name.clone(),
            seq: follower.seq,
        });
        Self {
            config: config_to_json(&config),
            name: config.name,
            created: time::format(info.created_unix_nanos),
            state: info.state.map(StreamState::from),
            cluster: Placement {
                leader: unless_zero(info.leader),
                replicas: replicas.collect(),
            },
            closed_before: closed_before(info),
            sources: info.sources.iter().map(Feed::from).collect(),
            followers: followers.collect(),
            deleted: info.deleted.clone(),
            warnings: info.warnings.clone(),
            error: info.error.as_ref().map(|error| error.message.clone()),
        }
    }
}

impl From<v1::StreamState> for StreamState {
    fn from(state: v1::StreamState) -> Self {
        Self {
            messages: state.messages,
            bytes: state.bytes,
            first_seq: state.first_seq,
            last_seq: state.last_seq,
            num_subjects: state.num_subjects,
            num_deleted: state.num_deleted,
            consumer_count: state.consumer_count,
        }
    }
}

impl From<&v1::SourceInfo> for Feed {
    fn from(source: &v1::SourceInfo) -> Self {
        let last_skipped = (source.skipped > 0).then(|| Skipped {
            seq: source.last_skipped_seq,
            reason: source.last_skipped_reason.clone(),
        });
        Self {
            kind: source_kind(source).to_lowercase(),
            name: source.name.clone(),
            seq: source.seq,
            lag: source.lag,
            last_contact: unless_zero(source.last_contact_unix_nanos).map(time::format),
            error: unless_empty(&source.error),
            skipped: source.skipped,
            last_skipped,
        }
    }
}

/// The time before which a stream is closed, if it is.
pub fn closed_before(info: &v1::StreamInfo) -> Option<String> {
    unless_zero(info.closed_before_unix_nanos).map(time::format_short)
}

/// The word for the kind of a feed.
pub fn source_kind(source: &v1::SourceInfo) -> &'static str {
    match source.kind() {
        SourceKind::Unspecified | SourceKind::Source => "Source",
        SourceKind::Mirror => "Mirror",
        SourceKind::Site => "Site",
        SourceKind::Node => "Node",
    }
}
