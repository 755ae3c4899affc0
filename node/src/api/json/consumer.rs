//! A consumer's settings.

use serde_json::{Map, Value, json};
use tallystream_proto::v1::{AckPolicy, ConsumerConfig, DeliverPolicy, Error, NatsDelivery, Reason, ReplayPolicy};

use super::{
    bytes, choice, flag, instant, merge, metadata, nanoseconds, number, read, unsupported, without_nulls, word,
};
use crate::api::time;

const DELIVER_POLICIES: [(&str, i32); 6] = [
    ("all", DeliverPolicy::All as i32),
    ("last", DeliverPolicy::Last as i32),
    ("new", DeliverPolicy::New as i32),
    ("by_start_sequence", DeliverPolicy::ByStartSequence as i32),
    ("by_start_time", DeliverPolicy::ByStartTime as i32),
    ("last_per_subject", DeliverPolicy::LastPerSubject as i32),
];
const ACK_POLICIES: [(&str, i32); 3] =
    [("explicit", AckPolicy::Explicit as i32), ("all", AckPolicy::All as i32), ("none", AckPolicy::None as i32)];
const REPLAY_POLICIES: [(&str, i32); 2] =
    [("instant", ReplayPolicy::Instant as i32), ("original", ReplayPolicy::Original as i32)];

/// To suggest in the place of an unknown one.
pub const KEYS: &str = "name description filter_subject filter_subjects deliver_policy opt_start_seq opt_start_time \
    replay_policy ack_policy ack_wait max_deliver max_ack_pending sample_freq headers_only \
    inactive_threshold metadata deliver_subject deliver_group idle_heartbeat flow_control \
    max_waiting max_batch max_expires max_bytes num_replicas mem_storage";

pub fn consumer_to_json(config: &ConsumerConfig) -> Value {
    let nats = config.nats.clone().unwrap_or_default();
    without_nulls(json!({
        "name": config.name,
        "durable_name": (!config.ephemeral).then_some(&config.name),
        "description": config.description,
        "filter_subjects": config.filter_subjects,
        "deliver_policy": word(&DELIVER_POLICIES, config.deliver_policy),
        "opt_start_seq": given(config.opt_start_seq),
        "opt_start_time": config.opt_start_time_unix_nanos.map(time::format),
        "replay_policy": word(&REPLAY_POLICIES, config.replay_policy),
        "ack_policy": word(&ACK_POLICIES, config.ack_policy),
        "ack_wait": config.ack_wait,
        "max_deliver": config.max_deliver,
        "max_ack_pending": config.max_ack_pending,
        "sample_freq": (config.sample_percent > 0).then(|| config.sample_percent.to_string()),
        "headers_only": config.headers_only,
        "inactive_threshold": config.inactive_threshold,
        "metadata": given(config.metadata.clone()),
        "deliver_subject": given(nats.deliver_subject),
        "deliver_group": given(nats.deliver_group),
        "idle_heartbeat": given(nats.idle_heartbeat),
        "flow_control": given(nats.flow_control),
        "max_waiting": given(nats.max_waiting),
        "max_batch": given(nats.max_batch),
        "max_expires": given(nats.max_expires),
        "max_bytes": given(nats.max_bytes),
        "num_replicas": given(nats.num_replicas),
        "mem_storage": given(nats.mem_storage),
    }))
}

fn given<T: Default + PartialEq>(setting: T) -> Option<T> {
    (setting != T::default()).then_some(setting)
}

/// Changes the settings that `settings` names. `null` asks for the default.
pub fn merge_consumer(config: &mut ConsumerConfig, settings: &Map<String, Value>) -> Result<(), Error> {
    merge(settings, |name, value| set(config, name, value))
        .map_err(|flaw| Reason::InvalidConsumerConfig.because(format!("invalid consumer configuration: {flaw}")))
}

fn set(config: &mut ConsumerConfig, name: &str, value: &Value) -> Result<(), String> {
    match name {
        "name" | "durable_name" => {
            let given: String = read(value, "text")?;
            config.name = if given.is_empty() { std::mem::take(&mut config.name) } else { given };
        }
        "description" => config.description = read(value, "text")?,
        "filter_subject" => {
            let filter: String = read(value, "a subject")?;
            config.filter_subjects = if filter.is_empty() { Vec::new() } else { vec![filter] };
        }
        "filter_subjects" => config.filter_subjects = read(value, "a list of subjects")?,
        "deliver_policy" => config.deliver_policy = choice(value, &DELIVER_POLICIES)?,
        "opt_start_seq" => config.opt_start_seq = read(value, "a sequence")?,
        "opt_start_time" => config.opt_start_time_unix_nanos = instant(value)?,
        "replay_policy" => config.replay_policy = choice(value, &REPLAY_POLICIES)?,
        "ack_policy" => config.ack_policy = choice(value, &ACK_POLICIES)?,
        "ack_wait" => config.ack_wait = nanoseconds(value)?,
        "max_deliver" => config.max_deliver = number(value)?,
        "max_ack_pending" => config.max_ack_pending = number(value)?,
        "sample_freq" => config.sample_percent = percent(value)?,
        "headers_only" => config.headers_only = flag(value)?,
        "inactive_threshold" => config.inactive_threshold = nanoseconds(value)?,
        "metadata" => config.metadata = metadata(value)?,
        _ => return set_for_nats(config.nats.get_or_insert_default(), name, value),
    }
    Ok(())
}

fn set_for_nats(nats: &mut NatsDelivery, name: &str, value: &Value) -> Result<(), String> {
    let count = "a whole number from 0";
    match name {
        "deliver_subject" => nats.deliver_subject = read(value, "a subject")?,
        "deliver_group" => nats.deliver_group = read(value, "text")?,
        "idle_heartbeat" => nats.idle_heartbeat = nanoseconds(value)?,
        "flow_control" => nats.flow_control = flag(value)?,
        "max_waiting" => nats.max_waiting = read(value, count)?,
        "max_batch" => nats.max_batch = read(value, count)?,
        "max_expires" => nats.max_expires = nanoseconds(value)?,
        "max_bytes" => nats.max_bytes = bytes(value)?,
        "num_replicas" => nats.num_replicas = read(value, count)?,
        "mem_storage" => nats.mem_storage = flag(value)?,
        _ => return Err(unsupported(name, KEYS)),
    }
    Ok(())
}

/// JetStream writes it as text, with or without a percent sign.
fn percent(value: &Value) -> Result<u32, String> {
    let expected = "a whole number of percent";
    match value.as_str().map(|text| text.strip_suffix('%').unwrap_or(text)) {
        Some("") => Ok(0),
        Some(digits) => digits.parse().map_err(|_| format!("must be {expected}")),
        None => read(value, expected),
    }
}
