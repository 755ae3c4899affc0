//! The rules for a stream's settings: their defaults, and which of them go together.

use std::time::Duration;

use prost::Message as _;
use tallystream_proto::{
    Level, kv as proto_kv, subject,
    v1::{
        Compression, CounterMode, Discard, Error, PersistMode, Reason, Retention, Storage,
        StreamConfig,
    },
};

use super::{
    kind::{BUCKET_WITH_COUNTERS, StreamKind},
    republish, sealing,
    setting::{Change, drop_named_defaults, inherit_left_out},
    sources,
    stream_table::EditedStream,
    transform,
    values::{UNLIMITED, check_choice, fill_choice, fill_limit},
    windows,
};
use crate::stream::{
    bounds::{CHOSEN_SEQ_MAX, CONFIG_BYTES_MAX, PORTION_TXNS_MAX, STREAM_SUBJECTS_MAX},
    names::{self, quoted},
};

const DEFAULT_DUPLICATE_WINDOW: i64 = Duration::from_secs(120).as_nanos() as i64;
const DEFAULT_TXN_HISTORY: i64 = 10;

/// The error for a stream's settings that have `flaw`.
pub fn invalid(flaw: impl AsRef<str>) -> Error {
    Reason::InvalidStreamConfig.because(format!("invalid stream configuration: {}", flaw.as_ref()))
}

/// The error for a stream that would follow itself by way of `source`.
pub fn cycle_through(source: &str) -> Error {
    invalid(format!(
        "{source} leads back to this stream, and sources cannot form a cycle"
    ))
}

/// The level that it takes to understand normalized settings.
pub fn level_of(config: &StreamConfig) -> Level {
    if config.is_duplicate_window_chosen || level_two_value(config).is_some() {
        Level::TWO
    } else {
        config.needed_level()
    }
}

/// Refuses normalized settings that a cluster of `level` does not have.
pub fn check_level(config: &StreamConfig, level: Level) -> Result<(), Error> {
    config.check_level(level)?;
    match level_two_value(config) {
        Some(feature) => level.require(Level::TWO, feature),
        None => Ok(()),
    }
}

/// Names a value that a setting of level 1 can have only from level 2 on, if `config` has one.
fn level_two_value(config: &StreamConfig) -> Option<&'static str> {
    if config.allow_msg_ttl && config.bucket.is_empty() {
        Some("allow_msg_ttl outside a bucket")
    } else if sources::rewrites(config).any(transform::needs_level_two) {
        Some("a transform's function other than wildcard")
    } else {
        None
    }
}

/// The settings after an update to `wanted`. Those of level 2 are kept unless the update names
/// them.
pub fn inherit(mut wanted: StreamConfig, old: &StreamConfig) -> StreamConfig {
    inherit_left_out(&mut wanted, old);
    drop_named_defaults(&mut wanted);
    sealing::imply(&mut wanted);
    wanted
}

pub(super) fn default_duplicate_window(max_age: i64) -> i64 {
    if max_age == 0 {
        DEFAULT_DUPLICATE_WINDOW
    } else {
        max_age.min(DEFAULT_DUPLICATE_WINDOW)
    }
}

/// Whether a user has chosen the duplicate window. If not, it follows `max_age` in an edit.
pub fn has_chosen_window(config: &StreamConfig) -> bool {
    config.is_duplicate_window_chosen
        || config.duplicate_window != default_duplicate_window(config.max_age)
}

/// The `is_duplicate_window_chosen` for the settings that a client has `given`, which replace `old`
/// if there are any.
///
/// The mark is needed only where a chosen window equals the default. Clients send back the settings
/// that they have read, so a window that an update merely repeats is no more chosen than it was.
pub fn needs_window_mark(given: &StreamConfig, old: Option<&StreamConfig>, level: Level) -> bool {
    let is_chosen = given.is_duplicate_window_chosen
        || old.is_none_or(|old| {
            has_chosen_window(old) || old.duplicate_window != given.duplicate_window
        });
    let looks_default = given.duplicate_window == default_duplicate_window(given.max_age);
    is_chosen && looks_default && level >= Level::TWO
}

/// Whether two normalized configurations make a stream behave alike.
pub fn is_same(a: &StreamConfig, b: &StreamConfig) -> bool {
    let mut b = b.clone();
    b.is_duplicate_window_chosen = a.is_duplicate_window_chosen;
    *a == b
}

/// Fills in the defaults and checks the result. Settings that mean the same come out equal.
pub fn normalize(config: StreamConfig, default_replicas: u32) -> Result<StreamConfig, Error> {
    let mut config = normalize_update(config, default_replicas)?;
    drop_named_defaults(&mut config);
    Ok(config)
}

/// Like [`normalize`], but a setting of level 2 that is named with its default stays named, so that
/// [`inherit`] can tell it from one that was left out.
pub fn normalize_update(
    mut config: StreamConfig,
    default_replicas: u32,
) -> Result<StreamConfig, Error> {
    check_form(&config).map_err(invalid)?;
    fill_defaults(&mut config, default_replicas).map_err(invalid)?;
    fill_bucket(&mut config)?;
    // A marker has a TTL of its own.
    config.allow_msg_ttl |= config.subject_delete_marker_ttl > 0 && config.bucket.is_empty();

    if let Some(rewrite) = &config.subject_transform {
        transform::check(rewrite).map_err(|flaw| invalid(format!("subject_transform: {flaw}")))?;
    }
    check_subjects(&config.subjects).map_err(invalid)?;
    check_limits(&config).map_err(invalid)?;
    if config.allow_msg_counter {
        check_counters(&config).map_err(invalid)?;
    }
    check_bucket_settings(&config).map_err(invalid)?;
    let kind = StreamKind::of(&config)?;
    check_counter_mode(&config, kind).map_err(invalid)?;
    windows::normalize(&mut config, kind).map_err(invalid)?;
    sources::normalize(&mut config)?;
    check_random(&config, kind).map_err(invalid)?;
    republish::normalize(&mut config).map_err(invalid)?;
    Ok(config)
}

/// Checks the name, the size, and that each enum has a value which this build knows.
fn check_form(config: &StreamConfig) -> Result<(), String> {
    names::check_stream_name(&config.name).map_err(|error| error.message)?;
    if config.encoded_len() > CONFIG_BYTES_MAX {
        return Err(format!("it is larger than {CONFIG_BYTES_MAX} bytes"));
    }

    check_choice::<Retention>("retention", config.retention)?;
    check_choice::<Storage>("storage", config.storage)?;
    check_choice::<Discard>("discard", config.discard)?;
    check_choice::<Compression>("compression", config.compression.unwrap_or_default())?;
    check_choice::<PersistMode>("persist_mode", config.persist_mode.unwrap_or_default())?;
    check_choice::<CounterMode>("counter_mode", config.counter_mode)
}

fn fill_defaults(config: &mut StreamConfig, default_replicas: u32) -> Result<(), String> {
    fill_choice(&mut config.retention);
    fill_choice(&mut config.storage);
    fill_choice(&mut config.discard);
    fill_choice(&mut config.counter_mode);

    fill_limit("max_msgs", &mut config.max_msgs, UNLIMITED)?;
    fill_limit("max_bytes", &mut config.max_bytes, UNLIMITED)?;
    fill_limit("max_msg_size", &mut config.max_msg_size, UNLIMITED)?;
    fill_limit(
        "max_msgs_per_subject",
        &mut config.max_msgs_per_subject,
        UNLIMITED,
    )?;
    fill_limit("max_consumers", &mut config.max_consumers, UNLIMITED)?;
    fill_limit("txn_history", &mut config.txn_history, DEFAULT_TXN_HISTORY)?;

    if config.duplicate_window == 0 {
        config.duplicate_window = default_duplicate_window(config.max_age);
    }
    if config.num_replicas == 0 {
        config.num_replicas = default_replicas;
    }
    if config.subjects.is_empty() && config.upstreams().next().is_none() {
        config.subjects.push(config.name.clone());
    }
    if let Some(rewrite) = &mut config.subject_transform {
        transform::normalize(rewrite);
    }
    Ok(())
}

/// NATS clients make a bucket by making a stream named `KV_NAME`, so such a stream is one.
fn fill_bucket(config: &mut StreamConfig) -> Result<(), Error> {
    if !config.bucket.is_empty() {
        return proto_kv::check_bucket_name(&config.bucket);
    }
    if let Some(name) = config.name.strip_prefix(proto_kv::STREAM_PREFIX)
        && proto_kv::check_bucket_name(name).is_ok()
        && !config.allow_msg_counter
    {
        config.bucket = name.to_owned();
    }
    Ok(())
}

fn check_subjects(subjects: &[String]) -> Result<(), String> {
    if subjects.len() > STREAM_SUBJECTS_MAX {
        return Err(format!("it lists more than {STREAM_SUBJECTS_MAX} subjects"));
    }
    for filter in subjects {
        names::check_filter(filter).map_err(|error| error.message)?;
    }
    if let Some((first, second)) = subject::first_overlap(subjects) {
        let flaw = format!(
            "its subjects {} and {} overlap",
            quoted(first),
            quoted(second)
        );
        return Err(flaw);
    }
    Ok(())
}

fn check_limits(config: &StreamConfig) -> Result<(), &'static str> {
    if !matches!(config.num_replicas, 1 | 3 | 5) && !config.is_per_node() {
        return Err("num_replicas must be 1, 3 or 5");
    }

    if config.max_age < 0 {
        return Err("max_age cannot be negative");
    }
    if config.duplicate_window < 0 {
        return Err("duplicate_window cannot be negative");
    }
    if config.max_age > 0 && config.duplicate_window > config.max_age {
        let flaw = "duplicate_window cannot exceed max_age; shorten it too, if retries never come \
                    later than that";
        return Err(flaw);
    }

    let can_refuse_per_subject =
        config.discard() == Discard::New && config.max_msgs_per_subject > 0;
    if config.discard_new_per_subject && !can_refuse_per_subject {
        return Err("discard_new_per_subject needs discard new and max_msgs_per_subject");
    }
    if config.allow_rollup_hdrs && config.deny_purge {
        return Err("a rollup purges, so allow_rollup_hdrs excludes deny_purge");
    }

    if config.first_seq() > CHOSEN_SEQ_MAX {
        return Err("first_seq cannot be above 2^62");
    }
    let consumer_limits = config.consumer_limits.unwrap_or_default();
    if consumer_limits.inactive_threshold < 0 || consumer_limits.max_ack_pending < UNLIMITED {
        return Err("consumer_limits cannot be negative");
    }
    Ok(())
}

/// Checks the settings of a stream that has `allow_msg_counter`.
fn check_counters(config: &StreamConfig) -> Result<(), &'static str> {
    if config.retention() != Retention::Limits {
        return Err("a counter stream needs limits retention");
    }
    if config.discard() == Discard::New {
        return Err("a counter stream cannot use discard new");
    }
    if config.allow_msg_ttl {
        return Err("a counter stream cannot use allow_msg_ttl or subject_delete_marker_ttl");
    }
    if !config.bucket.is_empty() {
        return Err(BUCKET_WITH_COUNTERS);
    }
    Ok(())
}

/// Checks the settings for markers, and the one that a bucket cannot have.
fn check_bucket_settings(config: &StreamConfig) -> Result<(), &'static str> {
    let is_bucket = !config.bucket.is_empty();
    if config.no_ack && (is_bucket || config.allow_msg_counter) {
        return Err("counters and buckets cannot use no_ack");
    }
    if config.subject_delete_marker_ttl < 0 {
        return Err("subject_delete_marker_ttl cannot be negative");
    }
    if config.subject_delete_marker_ttl > 0 && config.mirror.is_some() {
        return Err("a mirror cannot have subject_delete_marker_ttl");
    }
    Ok(())
}

/// A counter or a key has to be found again under the same subject.
fn check_random(config: &StreamConfig, kind: StreamKind) -> Result<(), &'static str> {
    if kind != StreamKind::Messages && sources::rewrites(config).any(transform::is_random) {
        return Err("counters and buckets cannot use the function random; use partition");
    }
    Ok(())
}

/// Checks the settings that depend on whether the stream's counters have portions.
fn check_counter_mode(config: &StreamConfig, kind: StreamKind) -> Result<(), String> {
    if !kind.has_portions() {
        if !config.sites.is_empty() {
            return Err("sites need the counter_mode multi_site or per_node".into());
        }
        return Ok(());
    }

    if config.max_age > 0 {
        let flaw = "this counter_mode cannot use max_age, since each contributor would expire a \
                    counter by itself";
        return Err(flaw.into());
    }
    if config.upstreams().next().is_some() {
        return Err("this counter_mode cannot have sources".into());
    }
    if kind.is_per_node() && config.is_in_memory() {
        return Err("per_node mode needs file storage".into());
    }
    if !(1..=PORTION_TXNS_MAX).contains(&config.txn_history) {
        let flaw = format!("this counter_mode needs a txn_history from 1 to {PORTION_TXNS_MAX}");
        return Err(flaw);
    }
    Ok(())
}

/// Checks an edit between two normalized configurations.
pub fn check_edit(
    old: &StreamConfig,
    new: &StreamConfig,
    facts: &EditedStream,
) -> Result<(), Error> {
    Change { old, new, facts }.check().map_err(invalid)?;
    sealing::check_edit(old, new).map_err(invalid)?;
    // The update may have left these settings out, and inherited them after it was normalized.
    republish::check_no_cycle(new).map_err(invalid)?;
    windows::check_kind(new, StreamKind::of(new)?).map_err(invalid)
}
