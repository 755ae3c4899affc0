//! What the command line and the dashboard show of things, as JSON.

use serde_json::{Value, json};
use tallystream_proto::{
    Level,
    v1::{ConsumerInfo, GetNodeResponse, Member, SequencePair, SourceInfo, SourceKind, StreamInfo},
};

use super::json::{config_to_json, consumer_to_json};
use crate::api::time;

/// How many of `streams` have `node` as their one leader.
pub fn leads(streams: &[StreamInfo], node: u64) -> usize {
    streams
        .iter()
        .filter(|info| {
            info.leader == node && !info.config.as_ref().is_some_and(|it| it.is_per_node())
        })
        .count()
}

/// The version of `member` and the highest level that it supports, if `node` knows them. A node of
/// level 1 knows only its own.
pub fn release_of<'a>(member: &'a Member, node: &'a GetNodeResponse) -> Option<(&'a str, Level)> {
    if member.id == node.id {
        return Some((&node.version, Level::from_field(node.supported_level)));
    }
    (!member.version.is_empty()).then(|| {
        (
            member.version.as_str(),
            Level::from_field(member.supported_level),
        )
    })
}

/// `streams` is `None` if they are unknown.
pub fn cluster(node: &GetNodeResponse, streams: Option<&[StreamInfo]>) -> Value {
    let member = |member: &Member| {
        let release = release_of(member, node);
        json!({
            "id": member.id,
            "peer_address": member.peer_address,
            "online": member.online,
            "state": member.state().as_str_name().trim_start_matches("MEMBER_STATE_").to_lowercase(),
            "voter": !member.is_learner,
            "version": release.map(|(version, _)| version),
            "level": release.map(|(_, level)| level.number()),
            "replicas": member.replicas,
            "leads": streams.map(|streams| leads(streams, member.id)),
        })
    };
    json!({
        "cluster_name": node.cluster_name,
        "seen_from": node.id,
        "version": node.version,
        "level": node.cluster_level().number(),
        "metadata_leader": Some(node.metadata_leader).filter(|leader| *leader != 0),
        "rebalancing": node.rebalancing,
        "moving_streams": node.moving_streams,
        "nodes": node.members.iter().map(member).collect::<Vec<_>>(),
        "streams": streams.map(|streams| streams.iter().map(stream).collect::<Vec<_>>()),
    })
}

pub fn stream(info: &StreamInfo) -> Value {
    let replicas = info.replicas.iter().map(|replica| json!({ "node": replica.node, "online": replica.online, "lag": replica.lag, "joining": replica.joining }));
    let config = info.config.clone().unwrap_or_default();
    let mut object = json!({
        "name": config.name,
        "config": config_to_json(&config),
        "created": time::format(info.created_unix_nanos),
        "state": info.state.map(|state| json!({
            "messages": state.messages,
            "bytes": state.bytes,
            "first_seq": state.first_seq,
            "last_seq": state.last_seq,
            "num_subjects": state.num_subjects,
            "num_deleted": state.num_deleted,
            "consumer_count": state.consumer_count,
        })),
        "cluster": { "leader": Some(info.leader).filter(|leader| *leader != 0), "replicas": replicas.collect::<Vec<_>>() },
    });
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

pub fn source_kind(source: &SourceInfo) -> &'static str {
    match source.kind() {
        SourceKind::Unspecified | SourceKind::Source => "Source",
        SourceKind::Mirror => "Mirror",
        SourceKind::Site => "Site",
        SourceKind::Node => "Node",
    }
}

fn source_json(source: &SourceInfo) -> Value {
    let last_skipped =
        json!({ "seq": source.last_skipped_seq, "reason": source.last_skipped_reason });
    json!({
        "kind": source_kind(source).to_lowercase(),
        "name": source.name,
        "seq": source.seq,
        "lag": source.lag,
        "last_contact": Some(source.last_contact_unix_nanos).filter(|at| *at != 0).map(time::format),
        "error": Some(&source.error).filter(|error| !error.is_empty()),
        "skipped": source.skipped,
        "last_skipped": (source.skipped > 0).then_some(last_skipped),
    })
}

pub fn consumer(info: &ConsumerInfo) -> Value {
    let config = info.config.clone().unwrap_or_default();
    let pair = |pair: Option<SequencePair>| {
        pair.map(|pair| json!({ "consumer_seq": pair.consumer_seq, "stream_seq": pair.stream_seq }))
    };
    json!({
        "stream": info.stream,
        "name": config.name,
        "config": consumer_to_json(&config),
        "created": time::format(info.created_unix_nanos),
        "delivered": pair(info.delivered),
        "ack_floor": pair(info.ack_floor),
        "num_ack_pending": info.num_ack_pending,
        "num_redelivered": info.num_redelivered,
        "num_pending": info.num_pending,
        "num_pending_is_partial": info.num_pending_is_partial,
    })
}
