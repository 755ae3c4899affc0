//! The rules for a stream's settings: their defaults, which go together, and which an edit may change.

use std::time::Duration;

use prost::Message;
use tallystream_proto::{
    Level, kv, subject,
    v1::{CounterMode, Discard, Error, Reason, Retention, Storage, StreamConfig},
};

use super::{
    bounds::{CONFIG_BYTES_MAX, PORTION_TXNS_MAX, STREAM_SUBJECTS_MAX},
    names::{self, quoted},
    sourcing, transform,
};

const DEFAULT_DUPLICATE_WINDOW: i64 = Duration::from_secs(120).as_nanos() as i64;
const DEFAULT_TXN_HISTORY: i64 = 10;
pub(super) const UNLIMITED: i64 = -1;

pub fn invalid(flaw: impl AsRef<str>) -> Error {
    Reason::InvalidStreamConfig.because(format!("invalid stream configuration: {}", flaw.as_ref()))
}

pub fn cycle_through(source: &str) -> Error {
    invalid(format!("{source} leads back to this stream, and sources cannot form a cycle"))
}

pub(super) fn refuse_first<const N: usize>(flaws: [(bool, &str); N]) -> Result<(), Error> {
    flaws.into_iter().find(|(found, _)| *found).map_or(Ok(()), |(_, flaw)| Err(invalid(flaw)))
}

/// A limit as a number to stay within.
pub fn limit(setting: i64) -> u64 {
    u64::try_from(setting).unwrap_or(u64::MAX)
}

/// Gives each limit that is 0 its default. Each comes with its name, for the flaw if it has one.
pub(super) fn fill_limits<const N: usize>(limits: [(&str, &mut i64, i64); N]) -> Result<(), String> {
    for (name, setting, default) in limits {
        match *setting {
            0 => *setting = default,
            UNLIMITED | 1.. => {}
            _ => return Err(format!("{name} must be positive, or -1 for no limit")),
        }
    }
    Ok(())
}

/// The level that it takes to understand normalized settings.
pub fn level_of(config: &StreamConfig) -> Level {
    if config.strict_ids() || config.is_duplicate_window_chosen { Level::TWO } else { Level::ONE }
}

/// The settings after an update to `wanted`. A released client drops the settings that it does not know, so those of
/// level 2 are kept unless the update names them.
pub fn inherit(wanted: StreamConfig, old: &StreamConfig) -> StreamConfig {
    StreamConfig { strict_ids: wanted.strict_ids.or(old.strict_ids).filter(|is_on| *is_on), ..wanted }
}

pub fn default_duplicate_window(max_age: i64) -> i64 {
    if max_age == 0 { DEFAULT_DUPLICATE_WINDOW } else { max_age.min(DEFAULT_DUPLICATE_WINDOW) }
}

/// Whether a user has chosen the window of a stream with these settings. If not, it follows `max_age` in an edit.
pub fn has_chosen_window(config: &StreamConfig) -> bool {
    config.is_duplicate_window_chosen || config.duplicate_window != default_duplicate_window(config.max_age)
}

/// The `is_duplicate_window_chosen` for the settings that a client has `given`, which replace `old` if there are any.
///
/// It is needed only where a chosen window equals the default. Clients send back the settings that they have read, so a
/// window that an update merely repeats is no more chosen than it was.
pub fn needs_window_mark(given: &StreamConfig, old: Option<&StreamConfig>, level: Level) -> bool {
    let is_chosen = given.is_duplicate_window_chosen
        || old.is_none_or(|old| has_chosen_window(old) || old.duplicate_window != given.duplicate_window);
    let looks_default = given.duplicate_window == default_duplicate_window(given.max_age);
    is_chosen && looks_default && level >= Level::TWO
}

/// Whether two normalized configurations make a stream behave alike.
pub fn is_same(a: &StreamConfig, b: &StreamConfig) -> bool {
    *a == StreamConfig { is_duplicate_window_chosen: a.is_duplicate_window_chosen, ..b.clone() }
}

/// Fills in the defaults and checks the result. Settings that mean the same come out equal.
pub fn normalize(mut config: StreamConfig, default_replicas: u32) -> Result<StreamConfig, Error> {
    names::check_stream_name(&config.name).map_err(|error| invalid(error.message))?;
    if config.encoded_len() > CONFIG_BYTES_MAX {
        return Err(invalid(format!("it is larger than {CONFIG_BYTES_MAX} bytes")));
    }
    refuse_first([
        (Retention::try_from(config.retention).is_err(), "unknown retention"),
        (Storage::try_from(config.storage).is_err(), "unknown storage"),
        (Discard::try_from(config.discard).is_err(), "unknown discard"),
        (CounterMode::try_from(config.counter_mode).is_err(), "unknown counter_mode"),
    ])?;
    // The first value after "unspecified" is the default of each of these.
    for choice in [&mut config.retention, &mut config.storage, &mut config.discard, &mut config.counter_mode] {
        *choice = (*choice).max(1);
    }
    fill_limits([
        ("max_msgs", &mut config.max_msgs, UNLIMITED),
        ("max_bytes", &mut config.max_bytes, UNLIMITED),
        ("max_msg_size", &mut config.max_msg_size, UNLIMITED),
        ("max_msgs_per_subject", &mut config.max_msgs_per_subject, UNLIMITED),
        ("max_consumers", &mut config.max_consumers, UNLIMITED),
        ("txn_history", &mut config.txn_history, DEFAULT_TXN_HISTORY),
    ])
    .map_err(invalid)?;
    if !config.bucket.is_empty() {
        kv::check_bucket_name(&config.bucket)?;
    } else if let Some(name) = config.name.strip_prefix(kv::STREAM_PREFIX)
        && kv::check_bucket_name(name).is_ok()
        && !config.allow_msg_counter
    {
        config.bucket = name.to_owned();
    }
    if config.duplicate_window == 0 {
        config.duplicate_window = default_duplicate_window(config.max_age);
    }
    config.strict_ids = config.strict_ids.filter(|is_on| *is_on);
    if config.num_replicas == 0 {
        config.num_replicas = default_replicas;
    }
    if config.subjects.is_empty() && config.upstreams().next().is_none() {
        config.subjects.push(config.name.clone());
    }
    if let Some(rewrite) = &mut config.subject_transform {
        if rewrite.src.is_empty() {
            rewrite.src.push('>');
        }
        transform::check(rewrite).map_err(|flaw| invalid(format!("subject_transform: {flaw}")))?;
    }
    check_subjects(&config.subjects)?;
    check_combination(&config)?;
    check_mode(&config)?;
    sourcing::settings::normalize(&mut config)?;
    Ok(config)
}

fn check_subjects(subjects: &[String]) -> Result<(), Error> {
    if subjects.len() > STREAM_SUBJECTS_MAX {
        return Err(invalid(format!("it lists more than {STREAM_SUBJECTS_MAX} subjects")));
    }
    subjects.iter().try_for_each(|filter| names::check_filter(filter)).map_err(|error| invalid(error.message))?;
    let overlap = subject::first_overlap(subjects);
    overlap.map_or(Ok(()), |(a, b)| Err(invalid(format!("its subjects {} and {} overlap", quoted(a), quoted(b)))))
}

fn check_combination(config: &StreamConfig) -> Result<(), Error> {
    let counters = config.allow_msg_counter;
    let discards_new = config.discard() == Discard::New;
    refuse_first([
        (!matches!(config.num_replicas, 1 | 3 | 5) && !config.is_per_node(), "num_replicas must be 1, 3 or 5"),
        (config.max_age < 0, "max_age cannot be negative"),
        (config.duplicate_window < 0, "duplicate_window cannot be negative"),
        (
            config.max_age > 0 && config.duplicate_window > config.max_age,
            "duplicate_window cannot exceed max_age; shorten it too, if retries never come later than that",
        ),
        (
            config.discard_new_per_subject && !(discards_new && config.max_msgs_per_subject > 0),
            "discard_new_per_subject needs discard new and max_msgs_per_subject",
        ),
        (config.allow_rollup_hdrs && config.deny_purge, "a rollup purges, so allow_rollup_hdrs excludes deny_purge"),
        (counters && config.retention() != Retention::Limits, "a counter stream needs limits retention"),
        (counters && discards_new, "a counter stream cannot use discard new"),
        (counters && config.allow_msg_ttl, "a counter stream cannot use allow_msg_ttl"),
        (counters && !config.bucket.is_empty(), "a bucket cannot hold counters"),
        (config.no_ack && (counters || !config.bucket.is_empty()), "counters and buckets cannot use no_ack"),
        (config.allow_msg_ttl && config.bucket.is_empty(), "only a bucket can have allow_msg_ttl"),
        (config.subject_delete_marker_ttl < 0, "subject_delete_marker_ttl cannot be negative"),
        (
            config.subject_delete_marker_ttl > 0 && (config.bucket.is_empty() || config.mirror.is_some()),
            "only a bucket that is no mirror can have subject_delete_marker_ttl",
        ),
    ])
}

fn check_mode(config: &StreamConfig) -> Result<(), Error> {
    if !config.has_portions() {
        return refuse_first([(!config.sites.is_empty(), "sites need the counter_mode multi_site or per_node")]);
    }
    refuse_first([
        (!config.allow_msg_counter, "this counter_mode needs allow_msg_counter"),
        (config.max_age > 0, "this counter_mode cannot use max_age, since each side would expire a counter by itself"),
        (config.upstreams().next().is_some(), "this counter_mode cannot have sources"),
        (config.is_per_node() && config.is_in_memory(), "per_node mode needs file storage"),
        (
            !(1..=PORTION_TXNS_MAX).contains(&config.txn_history),
            &format!("this counter_mode needs a txn_history from 1 to {PORTION_TXNS_MAX}"),
        ),
    ])
}

/// Checks an edit between two normalized configurations, of a stream that holds `messages`.
pub fn check_edit(old: &StreamConfig, new: &StreamConfig, messages: u64) -> Result<(), Error> {
    refuse_first([
        (old.is_per_node() && new.num_replicas != old.num_replicas, "in per_node mode num_replicas follows the nodes"),
        (new.retention != old.retention, "retention cannot be changed"),
        (new.storage != old.storage, "storage cannot be changed"),
        (new.bucket != old.bucket, "bucket cannot be changed"),
        (new.counter_mode != old.counter_mode, "counter_mode cannot be changed"),
        (new.mirror.is_some() && new.mirror != old.mirror, "a mirror cannot be added or changed, only removed"),
        (old.deny_delete && !new.deny_delete, "deny_delete cannot be lifted"),
        (old.deny_purge && !new.deny_purge, "deny_purge cannot be lifted"),
        (
            new.allow_msg_counter && !old.allow_msg_counter && messages > 0,
            "counters can be switched on only while the stream is empty; purge it first",
        ),
    ])
}
