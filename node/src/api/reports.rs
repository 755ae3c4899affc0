//! What the command line and the dashboard show of a cluster.

use serde_json::{Value, json};
use tallystream_proto::{
    Level,
    v1::{GetNodeResponse, Member, StreamInfo},
};

use super::views::{streams::Stream, unless_zero};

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
        "streams": streams.map(|streams| streams.iter().map(Stream::from).collect::<Vec<_>>()),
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
