//! A stream's settings in JetStream's JSON.

use serde_json::{Map, Value, json};
use tallystream_proto::v1::{CounterMode, Discard, Error, Reason, Retention, Storage, StreamConfig, SubjectTransform};

use super::{bytes, choice, flag, merge, metadata, nanoseconds, number, read, source, unsupported, word};

const RETENTIONS: [(&str, i32); 3] = [
    ("limits", Retention::Limits as i32),
    ("interest", Retention::Interest as i32),
    ("workqueue", Retention::Workqueue as i32),
];
const STORAGES: [(&str, i32); 2] = [("file", Storage::File as i32), ("memory", Storage::Memory as i32)];
const DISCARDS: [(&str, i32); 2] = [("old", Discard::Old as i32), ("new", Discard::New as i32)];
const COUNTER_MODES: [(&str, i32); 3] = [
    ("single_leader", CounterMode::SingleLeader as i32),
    ("multi_site", CounterMode::MultiSite as i32),
    ("per_node", CounterMode::PerNode as i32),
];

/// To suggest in the place of an unknown one.
pub const KEYS: &str = "name description subjects retention storage num_replicas max_msgs max_bytes max_age \
    max_msg_size max_msgs_per_subject discard discard_new_per_subject duplicate_window \
    subject_transform allow_msg_counter txn_history allow_rollup_hdrs deny_delete deny_purge \
    allow_direct max_consumers no_ack bucket counter_mode sites sources mirror metadata \
    allow_msg_ttl allow_atomic subject_delete_marker_ttl strict_ids";

pub fn config_to_json(config: &StreamConfig) -> Value {
    let mut object = json!({
        "name": config.name,
        "description": config.description,
        "subjects": config.subjects,
        "retention": word(&RETENTIONS, config.retention),
        "storage": word(&STORAGES, config.storage),
        "num_replicas": config.num_replicas,
        "max_msgs": config.max_msgs,
        "max_bytes": config.max_bytes,
        "max_age": config.max_age,
        "max_msg_size": config.max_msg_size,
        "max_msgs_per_subject": config.max_msgs_per_subject,
        "max_consumers": config.max_consumers,
        "discard": word(&DISCARDS, config.discard),
        "discard_new_per_subject": config.discard_new_per_subject,
        "duplicate_window": config.duplicate_window,
        "allow_msg_counter": config.allow_msg_counter,
        "counter_mode": word(&COUNTER_MODES, config.counter_mode),
        "txn_history": config.txn_history,
        "allow_rollup_hdrs": config.allow_rollup_hdrs,
        "deny_delete": config.deny_delete,
        "deny_purge": config.deny_purge,
        "allow_direct": config.allow_direct,
        "no_ack": config.no_ack,
    });
    if !config.sources.is_empty() {
        object["sources"] = config.sources.iter().map(source::to_json).collect();
    }
    if let Some(mirror) = &config.mirror {
        object["mirror"] = source::to_json(mirror);
    }
    if !config.sites.is_empty() {
        object["sites"] = json!(config.sites);
    }
    if !config.metadata.is_empty() {
        object["metadata"] = json!(config.metadata);
    }
    if config.allow_msg_ttl {
        object["allow_msg_ttl"] = json!(true);
    }
    if config.allow_atomic {
        object["allow_atomic"] = json!(true);
    }
    if config.strict_ids() {
        object["strict_ids"] = json!(true);
    }
    if config.subject_delete_marker_ttl > 0 {
        object["subject_delete_marker_ttl"] = json!(config.subject_delete_marker_ttl);
    }
    if !config.bucket.is_empty() {
        object["bucket"] = json!(config.bucket);
    }
    if let Some(transform) = &config.subject_transform {
        object["subject_transform"] = json!({ "src": transform.src, "dest": transform.dest });
    }
    object
}

/// Changes the settings that `settings` names. `null` asks for the default.
pub fn merge_config(config: &mut StreamConfig, settings: &Map<String, Value>) -> Result<(), Error> {
    merge(settings, |name, value| set(config, name, value))
        .map_err(|flaw| Reason::InvalidStreamConfig.because(format!("invalid stream configuration: {flaw}")))
}

fn set(config: &mut StreamConfig, name: &str, value: &Value) -> Result<(), String> {
    match name {
        "name" => config.name = read(value, "text")?,
        "description" => config.description = read(value, "text")?,
        "subjects" => config.subjects = read(value, "a list of subjects")?,
        "retention" => config.retention = choice(value, &RETENTIONS)?,
        "storage" => config.storage = choice(value, &STORAGES)?,
        "num_replicas" => config.num_replicas = read(value, "1, 3 or 5")?,
        "max_msgs" => config.max_msgs = number(value)?,
        "max_bytes" => config.max_bytes = bytes(value)?,
        "max_age" => config.max_age = nanoseconds(value)?,
        "max_msg_size" => config.max_msg_size = bytes(value)?,
        "max_msgs_per_subject" => config.max_msgs_per_subject = number(value)?,
        "discard" => config.discard = choice(value, &DISCARDS)?,
        "discard_new_per_subject" => config.discard_new_per_subject = flag(value)?,
        "duplicate_window" => config.duplicate_window = nanoseconds(value)?,
        "subject_transform" => config.subject_transform = transform(value)?,
        "allow_msg_counter" => config.allow_msg_counter = flag(value)?,
        "txn_history" => config.txn_history = number(value)?,
        "allow_rollup_hdrs" | "rollup_hdrs" => config.allow_rollup_hdrs = flag(value)?,
        "deny_delete" => config.deny_delete = flag(value)?,
        "deny_purge" => config.deny_purge = flag(value)?,
        "allow_direct" => config.allow_direct = flag(value)?,
        "max_consumers" => config.max_consumers = number(value)?,
        "no_ack" => config.no_ack = flag(value)?,
        "bucket" => config.bucket = read(value, "text")?,
        "counter_mode" => config.counter_mode = choice(value, &COUNTER_MODES)?,
        "sites" => config.sites = read(value, "a list of links")?,
        "sources" => {
            let sources: Vec<Value> = read(value, "a list of sources")?;
            config.sources = sources.iter().map(source::from_json).collect::<Result<_, _>>()?;
        }
        "mirror" => config.mirror = (!value.is_null()).then(|| source::from_json(value)).transpose()?,
        "metadata" => config.metadata = metadata(value)?,
        "allow_msg_ttl" => config.allow_msg_ttl = flag(value)?,
        "strict_ids" => config.strict_ids = Some(flag(value)?),
        "allow_atomic" => config.allow_atomic = flag(value)?,
        "subject_delete_marker_ttl" => config.subject_delete_marker_ttl = nanoseconds(value)?,
        _ => return Err(unsupported(name, KEYS)),
    }
    Ok(())
}

fn transform(value: &Value) -> Result<Option<SubjectTransform>, String> {
    #[derive(serde::Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Transform {
        #[serde(default)]
        src: String,
        dest: String,
    }
    let transform: Option<Transform> = read(value, r#"{"src": SUBJECT, "dest": SUBJECT}"#)?;
    Ok(transform.map(|Transform { src, dest }| SubjectTransform { src, dest }))
}
