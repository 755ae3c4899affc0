//! The rules for a consumer's settings: their defaults, and which of them go together.

use std::time::Duration;

use prost::Message as _;
use tallystream_proto::{
    subject,
    v1::{
        AckPolicy, ConsumerConfig, ConsumerLimits, DeliverPolicy, Error, NatsDelivery, Reason,
        ReplayPolicy, StreamConfig,
    },
};

pub use super::consumer_table::ConsumedStream;
use super::{
    setting::{Change, drop_named_defaults, inherit_left_out},
    transform,
    values::{UNLIMITED, check_choice, fill_choice, fill_limit},
};
use crate::stream::{
    bounds::{
        BACKOFF_WAITS_MAX, CONFIG_BYTES_MAX, IDLE_HEARTBEAT_MIN, STREAM_SUBJECTS_MAX,
        WAITING_PULLS_MAX,
    },
    error_codes,
    names::{self, quoted},
};

pub(super) const DEFAULT_ACK_WAIT: i64 = Duration::from_secs(30).as_nanos() as i64;
const DEFAULT_INACTIVE_THRESHOLD: i64 = Duration::from_secs(5).as_nanos() as i64;
const DEFAULT_MAX_ACK_PENDING: i64 = 1000;

/// The error for a consumer's settings that have `flaw`.
pub(super) fn invalid(flaw: impl AsRef<str>) -> Error {
    Reason::InvalidConsumerConfig
        .because(format!("invalid consumer configuration: {}", flaw.as_ref()))
}

/// Fills in the defaults, but for the name, and checks the result. Settings that mean the same come
/// out equal. If the consumer exists with the settings `old`, it keeps those of level 2 that
/// `config` leaves out.
pub fn normalize(
    mut config: ConsumerConfig,
    old: Option<&ConsumerConfig>,
    stream: &StreamConfig,
) -> Result<ConsumerConfig, Error> {
    if let Some(old) = old {
        // An inherited backoff would overrule the `ack_wait` that this update asks for.
        if ![0, old.ack_wait].contains(&config.ack_wait) {
            config.backoff.get_or_insert_default();
        }
        inherit_left_out(&mut config, old);
    }
    drop_named_defaults(&mut config);
    config.ephemeral |= config.name.is_empty();
    check_form(&config).map_err(invalid)?;

    fill_from_limits(&mut config, stream.consumer_limits.unwrap_or_default());
    fill_defaults(&mut config).map_err(invalid)?;
    apply_backoff(&mut config)?;
    check_filters(&config.filter_subjects)?;
    check_start(&config)?;
    check_fits_stream(&config, stream)?;

    if let Some(mut nats) = config.nats.take() {
        if nats.max_waiting == NatsDelivery::DEFAULT_MAX_WAITING {
            nats.max_waiting = 0;
        }
        check_nats(&nats, stream.num_replicas)?;
        if nats != NatsDelivery::default() {
            config.nats = Some(nats);
        }
    }
    Ok(config)
}

/// Checks each setting that can be wrong by itself.
fn check_form(config: &ConsumerConfig) -> Result<(), String> {
    if !config.name.is_empty() {
        names::check_name("consumer name", &config.name).map_err(|error| error.message)?;
    }
    if config.encoded_len() > CONFIG_BYTES_MAX {
        return Err(format!("it is larger than {CONFIG_BYTES_MAX} bytes"));
    }
    if config.filter_subjects.len() > STREAM_SUBJECTS_MAX {
        return Err(format!("it has over {STREAM_SUBJECTS_MAX} filters"));
    }

    check_choice::<DeliverPolicy>("deliver_policy", config.deliver_policy)?;
    check_choice::<AckPolicy>("ack_policy", config.ack_policy)?;
    check_choice::<ReplayPolicy>("replay_policy", config.replay_policy)?;

    if config.ack_wait < 0 {
        return Err("ack_wait cannot be negative".into());
    }
    if config.inactive_threshold < 0 {
        return Err("inactive_threshold cannot be negative".into());
    }
    if config.sample_percent > 100 {
        return Err("no more than 100 percent of acks can be sampled".into());
    }
    Ok(())
}

fn fill_defaults(config: &mut ConsumerConfig) -> Result<(), String> {
    fill_choice(&mut config.deliver_policy);
    fill_choice(&mut config.ack_policy);
    fill_choice(&mut config.replay_policy);

    fill_limit("ack_wait", &mut config.ack_wait, DEFAULT_ACK_WAIT)?;
    fill_limit("max_deliver", &mut config.max_deliver, UNLIMITED)?;
    fill_limit(
        "max_ack_pending",
        &mut config.max_ack_pending,
        DEFAULT_MAX_ACK_PENDING,
    )?;

    if config.ephemeral && config.inactive_threshold == 0 {
        config.inactive_threshold = DEFAULT_INACTIVE_THRESHOLD;
    }
    Ok(())
}

/// A consumer that asks for no particular value, or for no limit, gets its stream's limit.
fn fill_from_limits(config: &mut ConsumerConfig, limits: ConsumerLimits) {
    if limits.max_ack_pending > 0 && matches!(config.max_ack_pending, 0 | UNLIMITED) {
        config.max_ack_pending = limits.max_ack_pending;
    }
    if config.inactive_threshold == 0 {
        config.inactive_threshold = limits.inactive_threshold;
    }
}

/// Checks the rules that an edit of the consumer's stream can break too.
pub fn check_fits_stream(config: &ConsumerConfig, stream: &StreamConfig) -> Result<(), Error> {
    check_within(config, stream.consumer_limits.unwrap_or_default())?;
    check_dead_letter(config, stream).map_err(invalid)
}

fn check_within(config: &ConsumerConfig, limits: ConsumerLimits) -> Result<(), Error> {
    let exceeds = |asked: i64, limit: i64| limit > 0 && asked > limit;
    if exceeds(config.max_ack_pending, limits.max_ack_pending) {
        let flaw = format!(
            "max_ack_pending exceeds the stream's limit of {}",
            limits.max_ack_pending
        );
        return Err(invalid(flaw).numbered(error_codes::ACK_PENDING_ABOVE_LIMIT));
    }
    if exceeds(config.inactive_threshold, limits.inactive_threshold) {
        let flaw = format!(
            "inactive_threshold exceeds the stream's limit of {:?}",
            super::duration(limits.inactive_threshold)
        );
        return Err(invalid(flaw).numbered(error_codes::THRESHOLD_ABOVE_LIMIT));
    }
    Ok(())
}

/// The waits of a consumer's `backoff`, in nanoseconds.
pub fn backoff_of(config: &ConsumerConfig) -> &[i64] {
    config
        .backoff
        .as_ref()
        .map_or(&[], |backoff| &backoff.waits)
}

/// Checks `backoff`, and makes its first wait the `ack_wait`, as JetStream does.
fn apply_backoff(config: &mut ConsumerConfig) -> Result<(), Error> {
    let waits = backoff_of(config);
    if waits.len() > BACKOFF_WAITS_MAX {
        return Err(invalid(format!(
            "backoff has over {BACKOFF_WAITS_MAX} waits"
        )));
    }
    if waits.iter().any(|wait| *wait <= 0) {
        let flaw = "each wait in backoff must be positive";
        return Err(invalid(flaw).numbered(error_codes::BACKOFF_NOT_POSITIVE));
    }
    if waits.len() as u64 > super::limit(config.max_deliver) {
        let flaw = "backoff has more waits than max_deliver allows deliveries";
        return Err(invalid(flaw).numbered(error_codes::BACKOFF_TOO_LONG));
    }
    if let Some(first) = waits.first() {
        config.ack_wait = *first;
    }
    Ok(())
}

fn check_dead_letter(config: &ConsumerConfig, stream: &StreamConfig) -> Result<(), String> {
    let Some(destination) = &config.dead_letter else {
        return Ok(());
    };
    names::check_subject(destination).map_err(|error| format!("dead_letter: {error}"))?;
    if config.ack_policy() == AckPolicy::None {
        return Err(
            "with the ack_policy none no message fails, so dead_letter is of no use".into(),
        );
    }

    let is_own = stream
        .subjects
        .iter()
        .any(|own| subject::matches(own, destination));
    let rewrite = stream.subject_transform.as_ref();
    let rewritten = rewrite.and_then(|rewrite| transform::apply(rewrite, destination, 0));
    if is_own && takes_any_of(config, rewritten.as_ref().unwrap_or(destination)) {
        return Err(format!(
            "the consumer would get its own dead letters; choose a dead_letter in another stream, \
             or a filter that leaves {} out",
            quoted(destination)
        ));
    }
    Ok(())
}

fn check_filters(filters: &[String]) -> Result<(), Error> {
    for filter in filters {
        if filter.is_empty() {
            return Err(invalid("one of its filters is empty").numbered(error_codes::FILTER_EMPTY));
        }
        names::check_filter(filter).map_err(|error| invalid(error.message))?;
    }
    if let Some((first, second)) = subject::first_overlap(filters) {
        let message = format!(
            "the filters {} and {} overlap",
            quoted(first),
            quoted(second)
        );
        return Err(Reason::FiltersOverlap.because(message));
    }
    Ok(())
}

/// Checks that each policy which starts at a given place comes with the option that gives it.
fn check_start(config: &ConsumerConfig) -> Result<(), Error> {
    let unpaired = |policy: &str, option: &str| {
        Reason::InvalidDeliverPolicy.because(format!(
            "the deliver_policy {policy} and {option} go together, and only one of them is set"
        ))
    };

    let starts_at_seq = config.deliver_policy() == DeliverPolicy::ByStartSequence;
    if starts_at_seq != (config.opt_start_seq != 0) {
        return Err(unpaired("by_start_sequence", "opt_start_seq"));
    }
    let starts_at_time = config.deliver_policy() == DeliverPolicy::ByStartTime;
    if starts_at_time != config.opt_start_time_unix_nanos.is_some() {
        return Err(unpaired("by_start_time", "opt_start_time"));
    }
    Ok(())
}

/// Whether the NATS port pushes the consumer's messages, and does not wait for pulls.
pub(super) fn is_pushed(config: &ConsumerConfig) -> bool {
    config
        .nats
        .as_ref()
        .is_some_and(|nats| !nats.deliver_subject.is_empty())
}

/// Each flaw has the error number that JetStream gives it, since NATS clients tell them apart so.
fn check_nats(nats: &NatsDelivery, stream_replicas: u32) -> Result<(), Error> {
    let refuse = |number: u32, flaw: &str| Err(invalid(flaw).numbered(number));
    let has_heartbeat = nats.idle_heartbeat > 0;

    if nats.deliver_subject.is_empty() {
        if has_heartbeat {
            return refuse(
                error_codes::HEARTBEAT_NEEDS_PUSH,
                "idle_heartbeat needs a deliver_subject",
            );
        }
        if nats.flow_control {
            return refuse(
                error_codes::FLOW_CONTROL_NEEDS_PUSH,
                "flow_control needs a deliver_subject",
            );
        }
        if !nats.deliver_group.is_empty() {
            return refuse(
                error_codes::CONSUMER_INVALID,
                "deliver_group needs a deliver_subject",
            );
        }
    } else {
        if let Err(error) = names::check_subject(&nats.deliver_subject) {
            return refuse(error_codes::DELIVER_SUBJECT_INVALID, &error.message);
        }
        if nats.max_waiting > 0 || nats.max_batch > 0 || nats.max_expires > 0 || nats.max_bytes > 0
        {
            let flaw = "max_waiting, max_batch, max_expires and max_bytes exclude a \
                        deliver_subject";
            return refuse(error_codes::PULL_SETTING_ON_PUSH, flaw);
        }
    }

    if nats.flow_control && !has_heartbeat {
        return refuse(
            error_codes::FLOW_CONTROL_NEEDS_HEARTBEAT,
            "flow_control needs an idle_heartbeat",
        );
    }
    if has_heartbeat && Duration::from_nanos(nats.idle_heartbeat) < IDLE_HEARTBEAT_MIN {
        let flaw = format!("idle_heartbeat must be at least {IDLE_HEARTBEAT_MIN:?}");
        return refuse(error_codes::HEARTBEAT_TOO_SHORT, &flaw);
    }
    if nats.max_waiting > WAITING_PULLS_MAX {
        let flaw = format!("max_waiting must be at most {WAITING_PULLS_MAX}");
        return refuse(error_codes::CONSUMER_INVALID, &flaw);
    }
    if nats.num_replicas > stream_replicas {
        return refuse(
            error_codes::TOO_MANY_REPLICAS,
            "num_replicas cannot exceed the stream's",
        );
    }
    Ok(())
}

/// Checks an update between two normalized configurations.
pub fn check_update(
    old: &ConsumerConfig,
    new: &ConsumerConfig,
    facts: &ConsumedStream,
) -> Result<(), Error> {
    Change { old, new, facts }.check().map_err(invalid)
}

/// Checks that `config` can be a work queue's consumer beside `others`, so that no message has two.
pub fn check_work_queue<'a>(
    config: &ConsumerConfig,
    others: impl Iterator<Item = &'a ConsumerConfig>,
) -> Result<(), Error> {
    if config.ack_policy() != AckPolicy::Explicit {
        let message = "a work queue's consumer needs the ack_policy explicit";
        return Err(Reason::WorkQueueNeedsExplicitAck.because(message));
    }
    if config.deliver_policy() != DeliverPolicy::All {
        let message = "a work queue's consumer needs the deliver_policy all";
        return Err(Reason::WorkQueueNeedsDeliverAll.because(message));
    }

    for other in others.filter(|other| other.name != config.name) {
        let name = &other.name;
        if config.filter_subjects.is_empty() {
            let message = format!(
                "the work queue has the consumer {name}; workers can share that, or use filters"
            );
            return Err(Reason::WorkQueueAlreadyHasConsumer.because(message));
        }
        let mut filters = config.filter_subjects.iter();
        if let Some(filter) = filters.find(|filter| takes_any_of(other, filter)) {
            let message = format!(
                "the filter {} overlaps what the work queue's consumer {name} takes",
                quoted(filter)
            );
            return Err(Reason::WorkQueueFiltersOverlap.because(message));
        }
    }
    Ok(())
}

/// Whether `consumer` takes any subject that `filter` covers.
fn takes_any_of(consumer: &ConsumerConfig, filter: &str) -> bool {
    let taken = &consumer.filter_subjects;
    taken.is_empty() || taken.iter().any(|taken| subject::overlap(filter, taken))
}
