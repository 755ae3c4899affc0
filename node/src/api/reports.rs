//! What the command line and the dashboard show of clusters, streams and consumers, as JSON.

use serde_json::{Value, json};
use tallystream_core::machine::Timestamp;
use tallystream_proto::{
    Level,
    v1::{
        ConsumerInfo, GetNodeResponse, Member, SequencePair, SourceInfo, SourceKind, StreamInfo,
        StreamState,
    },
};

use super::{
    json::{config_to_json, consumer_to_json},
    time,
};

/// How many of `streams` have `node` as their one leader.
pub fn leads(streams: &[StreamInfo], node: u64) -> usize {
    let is_per_node = |info: &StreamInfo| {
        info.config
            .as_ref()
            .is_some_and(|config| config.is_per_node())
    };
    streams
        .iter()
        .filter(|info| info.leader == node && !is_per_node(info))
        .count()
}

/// The version of `member` and the highest level that it supports, if `node` knows them. A node of
/// level 1 knows only its own.
pub fn release_of<'a>(member: &'a Member, node: &'a GetNodeResponse) -> Option<(&'a str, Level)> {
    if member.id == node.id {
        return Some((&node.version, Level::from_field(node.supported_level)));
    }
    if member.version.is_empty() {
        return None;
    }
    Some((&member.version, Level::from_field(member.supported_level)))
}

/// The cluster as `node` sees it. `streams` is `None` if they are unknown.
pub fn cluster(node: &GetNodeResponse, streams: Option<&[StreamInfo]>) -> Value {
    let members: Vec<_> = node
        .members
        .iter()
        .map(|member| member_json(member, node, streams))
        .collect();
    json!({
        "cluster_name": node.cluster_name,
        "seen_from": node.id,
        "version": node.version,
        "level": node.cluster_level().number(),
        "metadata_leader": unless_zero(node.metadata_leader),
        "rebalancing": node.rebalancing,
        "moving_streams": node.moving_streams,
        "nodes": members,
        "streams": streams.map(|streams| streams.iter().map(stream).collect::<Vec<_>>()),
    })
}

fn member_json(member: &Member, node: &GetNodeResponse, streams: Option<&[StreamInfo]>) -> Value {
    let release = release_of(member, node);
    let state_name = member.state().as_str_name();
    json!({
        "id": member.id,
        "peer_address": member.peer_address,
        "online": member.online,
        "state": state_name.trim_start_matches("MEMBER_STATE_").to_lowercase(),
        "voter": !member.is_learner,
        "version": release.map(|(version, _)| version),
        "level": release.map(|(_, level)| level.number()),
        "replicas": member.replicas,
        "leads": streams.map(|streams| leads(streams, member.id)),
    })
}

/// A stream, with its settings, its state and its replicas.
pub fn stream(info: &StreamInfo) -> Value {
    let config = info.config.clone().unwrap_or_default();
    let mut replicas = Vec::new();
    for replica in &info.replicas {
        replicas.push(json!({
            "node": replica.node,
            "online": replica.online,
            "lag": replica.lag,
            "joining": replica.joining,
        }));
    }

    let mut object = json!({
        "name": config.name,
        "config": config_to_json(&config),
        "created": time::format(info.created_unix_nanos),
        "state": info.state.map(state_json),
        "cluster": { "leader": unless_zero(info.leader), "replicas": replicas },
    });
    if let Some(time) = closed_before(info) {
        object["closed_before"] = time.into();
    }
    if !info.sources.is_empty() {
        object["sources"] = info.sources.iter().map(source_json).collect();
    }
    if !info.warnings.is_empty() {
        object["warnings"] = json!(info.warnings);
    }
    if let Some(error) = &info.error {
        object["error"] = error.message.clone().into();
    }
    object
}

/// The time before which a stream is closed, if it is.
pub fn closed_before(info: &StreamInfo) -> Option<String> {
    let unix_nanos = unless_zero(info.closed_before_unix_nanos)?;
    Some(Timestamp(unix_nanos).to_short_rfc3339())
}

fn state_json(state: StreamState) -> Value {
    json!({
        "messages": state.messages,
        "bytes": state.bytes,
        "first_seq": state.first_seq,
        "last_seq": state.last_seq,
        "num_subjects": state.num_subjects,
        "num_deleted": state.num_deleted,
        "consumer_count": state.consumer_count,
    })
}

/// The word for the kind of a feed.
pub fn source_kind(source: &SourceInfo) -> &'static str {
    match source.kind() {
        SourceKind::Unspecified | SourceKind::Source => "Source",
        SourceKind::Mirror => "Mirror",
        SourceKind::Site => "Site",
        SourceKind::Node => "Node",
    }
}

fn source_json(source: &SourceInfo) -> Value {
    let error = if source.error.is_empty() {
        None
    } else {
        Some(&source.error)
    };
    let last_skipped = if source.skipped > 0 {
        json!({ "seq": source.last_skipped_seq, "reason": source.last_skipped_reason })
    } else {
        Value::Null
    };

    json!({
        "kind": source_kind(source).to_lowercase(),
        "name": source.name,
        "seq": source.seq,
        "lag": source.lag,
        "last_contact": unless_zero(source.last_contact_unix_nanos).map(time::format),
        "error": error,
        "skipped": source.skipped,
        "last_skipped": last_skipped,
    })
}

/// A consumer, with its settings and its progress.
pub fn consumer(info: &ConsumerInfo) -> Value {
    let config = info.config.clone().unwrap_or_default();
    json!({
        "stream": info.stream,
        "name": config.name,
        "config": consumer_to_json(&config),
        "created": time::format(info.created_unix_nanos),
        "delivered": info.delivered.map(sequence_pair),
        "ack_floor": info.ack_floor.map(sequence_pair),
        "num_ack_pending": info.num_ack_pending,
        "num_redelivered": info.num_redelivered,
        "num_pending": info.num_pending,
        "num_pending_is_partial": info.num_pending_is_partial,
    })
}

/// A point in a consumer's deliveries.
pub fn sequence_pair(pair: SequencePair) -> Value {
    json!({ "consumer_seq": pair.consumer_seq, "stream_seq": pair.stream_seq })
}

/// The API's messages have 0 for a node or a time that is not there, and JSON has `null`.
fn unless_zero(number: u64) -> Option<u64> {
    if number == 0 { None } else { Some(number) }
}
