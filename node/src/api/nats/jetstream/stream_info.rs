//! A stream's info as JetStream has it.

use serde_json::{Value, json};
use tallystream_core::stream::settings::json::NO_TIME;
use tallystream_proto::v1::{
    PersistMode, Reason, Right, SourceInfo, SourceKind, StreamConfig, StreamInfo,
};

use super::handler::ApiHandler;
use crate::{
    api::{
        json::config_to_json,
        nats::{port::node_name, replies::error_to_json},
        time,
    },
    raft::NodeId,
};

pub fn describe(handler: &ApiHandler, info: &StreamInfo) -> Value {
    let config = info.config.clone().unwrap_or_default();
    let mut described = json!({
        "config": describe_settings(&config),
        "created": time::format(info.created_unix_nanos),
        "state": describe_state(info),
        "cluster": describe_cluster(&handler.port.cluster_name, info),
        "ts": handler.service.env().now().to_rfc3339(),
    });

    let now = handler.service.env().now().0;
    let feeds_of_kind = |kind| {
        info.sources
            .iter()
            .filter(move |source| source.kind() == kind)
            .map(|source| describe_source(source, now))
    };
    if let Some(mirror) = feeds_of_kind(SourceKind::Mirror).next() {
        described["mirror"] = mirror;
    }
    if !config.sources.is_empty() {
        described["sources"] = feeds_of_kind(SourceKind::Source).collect();
    }
    described
}

/// The stream's settings, with those that JetStream shows even when they are not set.
fn describe_settings(config: &StreamConfig) -> Value {
    let mut settings = config_to_json(config);
    for (name, unset) in [
        ("sealed", json!(false)),
        ("mirror_direct", json!(false)),
        ("compression", json!("none")),
        ("consumer_limits", json!({})),
    ] {
        if settings[name].is_null() {
            settings[name] = unset;
        }
    }
    settings["metadata"]["_nats.req.level"] = required_api_level(config).to_string().into();
    settings
}

/// The level of JetStream's API that a tool has to know to edit a stream with these settings.
fn required_api_level(config: &StreamConfig) -> u64 {
    let is_async = config.persist_mode() == PersistMode::Async;
    if config.allow_msg_counter || config.allow_atomic || is_async {
        2
    } else {
        u64::from(config.allow_msg_ttl || config.subject_delete_marker_ttl > 0)
    }
}

/// The streams of this cluster that hold the same messages: an origin, and its mirrors. Returns
/// `None` if there is only one.
pub fn alternates(handler: &ApiHandler, info: &StreamInfo) -> Option<Value> {
    fn origin_of(config: &StreamConfig) -> &str {
        match &config.mirror {
            Some(mirror) if mirror.link.is_empty() => &mirror.name,
            _ => &config.name,
        }
    }

    let origin = origin_of(info.config.as_ref()?);
    let catalog = handler.service.catalog();
    let mut copies = Vec::new();
    for config in catalog
        .by_name
        .values()
        .flat_map(|stream| &stream.record.config)
    {
        let is_copy = config.name == origin || origin_of(config) == origin;
        if is_copy && handler.service.caller().may(Right::Read, &config.name) {
            let copy = json!({ "name": config.name, "cluster": handler.port.cluster_name });
            // Clients read from the first, and only the origin is never behind.
            let place = if config.name == origin {
                0
            } else {
                copies.len()
            };
            copies.insert(place, copy);
        }
    }
    (copies.len() > 1).then(|| copies.into())
}

fn describe_state(info: &StreamInfo) -> Value {
    let state = info.state.unwrap_or_default();
    let mut described = json!({
        "messages": state.messages,
        "bytes": state.bytes,
        "first_seq": state.first_seq,
        "first_ts": format_time(info.first_time_unix_nanos),
        "last_seq": state.last_seq,
        "last_ts": format_time(info.last_time_unix_nanos),
        "consumer_count": state.consumer_count,
    });

    // JetStream leaves these out when they are 0.
    if state.num_subjects > 0 {
        described["num_subjects"] = state.num_subjects.into();
    }
    if state.num_deleted > 0 {
        described["num_deleted"] = state.num_deleted.into();
    }
    if !info.deleted.is_empty() {
        described["deleted"] = json!(info.deleted);
    }
    described
}

/// A time as text, where 0 stands for none.
fn format_time(unix_nanos: u64) -> String {
    match unix_nanos {
        0 => NO_TIME.to_owned(),
        _ => time::format(unix_nanos),
    }
}

/// The stream's leader and followers. JetStream calls only the followers its replicas.
fn describe_cluster(cluster_name: &str, info: &StreamInfo) -> Value {
    let followers: Vec<_> = info
        .replicas
        .iter()
        .filter(|replica| replica.node != info.leader)
        .map(|replica| {
            json!({
                "name": node_name(NodeId(replica.node)),
                "current": replica.online && replica.lag == 0,
                "offline": !replica.online,
                "active": 0,
                "lag": replica.lag,
            })
        })
        .collect();

    let mut described = json!({ "name": cluster_name, "replicas": followers });
    if info.leader != 0 {
        described["leader"] = node_name(NodeId(info.leader)).into();
    }
    described
}

fn describe_source(source: &SourceInfo, now: u64) -> Value {
    // This is the time since the last contact, or -1 if there has been none.
    let active = match source.last_contact_unix_nanos {
        0 => json!(-1),
        last_contact => json!(now.saturating_sub(last_contact)),
    };

    let mut described = json!({ "name": source.name, "lag": source.lag, "active": active });
    if let Some((link, name)) = source.name.split_once('/') {
        described["link"] = link.into();
        described["name"] = name.into();
    }
    if !source.error.is_empty() {
        described["error"] = error_to_json(&Reason::Unavailable.because(&source.error));
    }
    described
}
