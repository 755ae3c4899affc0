//! The rules for a consumer's settings: their defaults, and which of them go together.

use std::time::Duration;

use prost::Message as _;
use tallystream_proto::{
    subject,
    v1::{AckPolicy, ConsumerConfig, DeliverPolicy, Error, NatsDelivery, Reason, ReplayPolicy},
};

use super::{
    consumer_table::ConsumedStream,
    setting::Change,
    values::{UNLIMITED, fill_choice, fill_limit, first_flaw},
};
use crate::stream::{
    bounds::{CONFIG_BYTES_MAX, IDLE_HEARTBEAT_MIN, STREAM_SUBJECTS_MAX, WAITING_PULLS_MAX},
    names,
    names::quoted,
};

const DEFAULT_ACK_WAIT: i64 = Duration::from_secs(30).as_nanos() as i64;
const DEFAULT_INACTIVE_THRESHOLD: i64 = Duration::from_secs(5).as_nanos() as i64;
const DEFAULT_MAX_ACK_PENDING: i64 = 1000;

/// The error for a consumer's settings that have `flaw`.
pub(super) fn invalid(flaw: impl AsRef<str>) -> Error {
    Reason::InvalidConsumerConfig
        .because(format!("invalid consumer configuration: {}", flaw.as_ref()))
}

/// Fills in the defaults, but for the name, and checks the result. Settings that mean the same come
/// out equal.
pub fn normalize(
    mut config: ConsumerConfig,
    stream_replicas: u32,
) -> Result<ConsumerConfig, Error> {
    config.ephemeral |= config.name.is_empty();
    check_form(&config).map_err(invalid)?;
    fill_defaults(&mut config).map_err(invalid)?;
    check_filters(&config.filter_subjects)?;
    check_start(&config)?;

    if let Some(mut nats) = config.nats.take() {
        if nats.max_waiting == NatsDelivery::DEFAULT_MAX_WAITING {
            nats.max_waiting = 0;
        }
        check_nats(&nats, stream_replicas)?;
        if nats != NatsDelivery::default() {
            config.nats = Some(nats);
        }
    }
    Ok(config)
}

fn check_form(config: &ConsumerConfig) -> Result<(), String> {
    if !config.name.is_empty() {
        names::check_name("consumer name", &config.name).map_err(|error| error.message)?;
    }
    first_flaw([
        (
            config.encoded_len() > CONFIG_BYTES_MAX,
            &format!("it is larger than {CONFIG_BYTES_MAX} bytes"),
        ),
        (
            config.filter_subjects.len() > STREAM_SUBJECTS_MAX,
            &format!("it has over {STREAM_SUBJECTS_MAX} filters"),
        ),
        (
            DeliverPolicy::try_from(config.deliver_policy).is_err(),
            "unknown deliver_policy",
        ),
        (
            AckPolicy::try_from(config.ack_policy).is_err(),
            "unknown ack_policy",
        ),
        (
            ReplayPolicy::try_from(config.replay_policy).is_err(),
            "unknown replay_policy",
        ),
        (config.ack_wait < 0, "ack_wait cannot be negative"),
        (
            config.inactive_threshold < 0,
            "inactive_threshold cannot be negative",
        ),
        (
            config.sample_percent > 100,
            "no more than 100 percent of acks can be sampled",
        ),
    ])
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

fn check_filters(filters: &[String]) -> Result<(), Error> {
    for filter in filters {
        names::check_filter(filter).map_err(|error| invalid(error.message))?;
    }
    match subject::first_overlap(filters) {
        Some((a, b)) => Err(Reason::FiltersOverlap.because(format!(
            "the filters {} and {} overlap",
            quoted(a),
            quoted(b)
        ))),
        None => Ok(()),
    }
}

fn check_start(config: &ConsumerConfig) -> Result<(), Error> {
    let pairs = [
        (
            DeliverPolicy::ByStartSequence,
            "by_start_sequence",
            "opt_start_seq",
            config.opt_start_seq != 0,
        ),
        (
            DeliverPolicy::ByStartTime,
            "by_start_time",
            "opt_start_time",
            config.opt_start_time_unix_nanos.is_some(),
        ),
    ];
    for (policy, policy_name, option, has_option) in pairs {
        if has_option != (config.deliver_policy() == policy) {
            let message = format!(
                "the deliver_policy {policy_name} and {option} go together, and only one of them \
                 is set"
            );
            return Err(Reason::InvalidDeliverPolicy.because(message));
        }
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
    let is_pushed = !nats.deliver_subject.is_empty();
    if is_pushed {
        names::check_subject(&nats.deliver_subject)
            .map_err(|error| invalid(error.message).numbered(10112))?;
    }

    let has_heartbeat = nats.idle_heartbeat > 0;
    let limits_pulls = [
        nats.max_waiting,
        nats.max_batch,
        nats.max_expires,
        nats.max_bytes,
    ] != [0; 4];
    let flaws: [(bool, u32, &str); _] = [
        (
            !is_pushed && has_heartbeat,
            10088,
            "idle_heartbeat needs a deliver_subject",
        ),
        (
            !is_pushed && nats.flow_control,
            10089,
            "flow_control needs a deliver_subject",
        ),
        (
            !is_pushed && !nats.deliver_group.is_empty(),
            10012,
            "deliver_group needs a deliver_subject",
        ),
        (
            is_pushed && limits_pulls,
            10080,
            "max_waiting, max_batch, max_expires and max_bytes exclude a deliver_subject",
        ),
        (
            nats.flow_control && !has_heartbeat,
            10108,
            "flow_control needs an idle_heartbeat",
        ),
        (
            has_heartbeat && Duration::from_nanos(nats.idle_heartbeat) < IDLE_HEARTBEAT_MIN,
            10103,
            &format!("idle_heartbeat must be at least {IDLE_HEARTBEAT_MIN:?}"),
        ),
        (
            nats.max_waiting > WAITING_PULLS_MAX,
            10012,
            &format!("max_waiting must be at most {WAITING_PULLS_MAX}"),
        ),
        (
            nats.num_replicas > stream_replicas,
            10126,
            "num_replicas cannot exceed the stream's",
        ),
    ];
    for (is_found, number, flaw) in flaws {
        if is_found {
            return Err(invalid(flaw).numbered(number));
        }
    }
    Ok(())
}

/// Checks an update between two normalized configurations.
pub fn check_update(
    old: &ConsumerConfig,
    new: &ConsumerConfig,
    is_work_queue: bool,
) -> Result<(), Error> {
    let facts = &ConsumedStream { is_work_queue };
    Change { old, new, facts }.check().map_err(invalid)
}

/// Checks that `config` can be a work queue's consumer beside `others`, so that no message has two.
pub fn check_work_queue<'a>(
    config: &ConsumerConfig,
    others: impl Iterator<Item = &'a ConsumerConfig>,
) -> Result<(), Error> {
    if config.ack_policy() != AckPolicy::Explicit {
        return Err(Reason::WorkQueueNeedsExplicitAck
            .because("a work queue's consumer needs the ack_policy explicit"));
    }
    if config.deliver_policy() != DeliverPolicy::All {
        return Err(Reason::WorkQueueNeedsDeliverAll
            .because("a work queue's consumer needs the deliver_policy all"));
    }

    for other in others.filter(|other| other.name != config.name) {
        let name = &other.name;
        if config.filter_subjects.is_empty() {
            let message = format!(
                "the work queue has the consumer {name}; workers can share that, or use filters"
            );
            return Err(Reason::WorkQueueAlreadyHasConsumer.because(message));
        }
        if let Some(filter) = config
            .filter_subjects
            .iter()
            .find(|filter| takes_any_of(other, filter))
        {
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
