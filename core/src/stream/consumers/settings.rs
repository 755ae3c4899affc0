//! The rules for a consumer's settings: their defaults, which go together, and which an update may change.

use std::time::Duration;

use prost::Message;
use tallystream_proto::{
    subject,
    v1::{AckPolicy, ConsumerConfig, DeliverPolicy, Error, NatsDelivery, Reason, ReplayPolicy},
};

use crate::stream::{
    bounds::{CONFIG_BYTES_MAX, IDLE_HEARTBEAT_MIN, STREAM_SUBJECTS_MAX, WAITING_PULLS_MAX},
    config::{UNLIMITED, fill_limits},
    names::{self, quoted},
};

const DEFAULT_ACK_WAIT: i64 = Duration::from_secs(30).as_nanos() as i64;
const DEFAULT_INACTIVE_THRESHOLD: i64 = Duration::from_secs(5).as_nanos() as i64;
const DEFAULT_MAX_ACK_PENDING: i64 = 1000;

fn invalid(flaw: impl AsRef<str>) -> Error {
    Reason::InvalidConsumerConfig.because(format!("invalid consumer configuration: {}", flaw.as_ref()))
}

fn refuse_first<const N: usize>(flaws: [(bool, &str); N]) -> Result<(), Error> {
    flaws.into_iter().find(|(found, _)| *found).map_or(Ok(()), |(_, flaw)| Err(invalid(flaw)))
}

/// Fills in the defaults, but for the name, and checks the result. Settings that mean the same come out equal.
pub fn normalize(mut config: ConsumerConfig, stream_replicas: u32) -> Result<ConsumerConfig, Error> {
    if config.name.is_empty() {
        config.ephemeral = true;
    } else {
        names::check_name("consumer name", &config.name).map_err(|error| invalid(error.message))?;
    }
    refuse_first([
        (config.encoded_len() > CONFIG_BYTES_MAX, &format!("it is larger than {CONFIG_BYTES_MAX} bytes")),
        (config.filter_subjects.len() > STREAM_SUBJECTS_MAX, &format!("it has over {STREAM_SUBJECTS_MAX} filters")),
        (DeliverPolicy::try_from(config.deliver_policy).is_err(), "unknown deliver_policy"),
        (AckPolicy::try_from(config.ack_policy).is_err(), "unknown ack_policy"),
        (ReplayPolicy::try_from(config.replay_policy).is_err(), "unknown replay_policy"),
        (config.ack_wait < 0, "ack_wait cannot be negative"),
        (config.inactive_threshold < 0, "inactive_threshold cannot be negative"),
        (config.sample_percent > 100, "no more than 100 percent of acks can be sampled"),
    ])?;
    // The first value after "unspecified" is the default of each of these.
    for choice in [&mut config.deliver_policy, &mut config.ack_policy, &mut config.replay_policy] {
        *choice = (*choice).max(1);
    }
    fill_limits([
        ("ack_wait", &mut config.ack_wait, DEFAULT_ACK_WAIT),
        ("max_deliver", &mut config.max_deliver, UNLIMITED),
        ("max_ack_pending", &mut config.max_ack_pending, DEFAULT_MAX_ACK_PENDING),
    ])
    .map_err(invalid)?;
    if config.ephemeral && config.inactive_threshold == 0 {
        config.inactive_threshold = DEFAULT_INACTIVE_THRESHOLD;
    }
    config
        .filter_subjects
        .iter()
        .try_for_each(|filter| names::check_filter(filter))
        .map_err(|error| invalid(error.message))?;
    if let Some((a, b)) = subject::first_overlap(&config.filter_subjects) {
        return Err(Reason::FiltersOverlap.because(format!("the filters {} and {} overlap", quoted(a), quoted(b))));
    }
    for (policy, name, option, is_given) in [
        (DeliverPolicy::ByStartSequence, "by_start_sequence", "opt_start_seq", config.opt_start_seq != 0),
        (DeliverPolicy::ByStartTime, "by_start_time", "opt_start_time", config.opt_start_time_unix_nanos.is_some()),
    ] {
        if is_given != (config.deliver_policy() == policy) {
            let message = format!("the deliver_policy {name} and {option} go together, and only one of them is set");
            return Err(Reason::InvalidDeliverPolicy.because(message));
        }
    }
    if let Some(mut nats) = config.nats.take() {
        if nats.max_waiting == NatsDelivery::DEFAULT_MAX_WAITING {
            nats.max_waiting = 0;
        }
        check_nats(&nats, stream_replicas)?;
        config.nats = Some(nats).filter(|nats| *nats != NatsDelivery::default());
    }
    Ok(config)
}

fn is_pushed(config: &ConsumerConfig) -> bool {
    config.nats.as_ref().is_some_and(|nats| !nats.deliver_subject.is_empty())
}

fn check_nats(nats: &NatsDelivery, stream_replicas: u32) -> Result<(), Error> {
    let (is_pushed, has_heartbeat) = (!nats.deliver_subject.is_empty(), nats.idle_heartbeat > 0);
    if is_pushed {
        names::check_subject(&nats.deliver_subject).map_err(|error| invalid(error.message).numbered(10112))?;
    }
    let limits_pulls = [nats.max_waiting, nats.max_batch, nats.max_expires, nats.max_bytes] != [0; 4];
    let flaws: [(bool, u32, &str); _] = [
        (!is_pushed && has_heartbeat, 10088, "idle_heartbeat needs a deliver_subject"),
        (!is_pushed && nats.flow_control, 10089, "flow_control needs a deliver_subject"),
        (!is_pushed && !nats.deliver_group.is_empty(), 10012, "deliver_group needs a deliver_subject"),
        (
            is_pushed && limits_pulls,
            10080,
            "max_waiting, max_batch, max_expires and max_bytes exclude a deliver_subject",
        ),
        (nats.flow_control && !has_heartbeat, 10108, "flow_control needs an idle_heartbeat"),
        (
            has_heartbeat && Duration::from_nanos(nats.idle_heartbeat) < IDLE_HEARTBEAT_MIN,
            10103,
            &format!("idle_heartbeat must be at least {IDLE_HEARTBEAT_MIN:?}"),
        ),
        (nats.max_waiting > WAITING_PULLS_MAX, 10012, &format!("max_waiting must be at most {WAITING_PULLS_MAX}")),
        (nats.num_replicas > stream_replicas, 10126, "num_replicas cannot exceed the stream's"),
    ];
    flaws.into_iter().find(|flaw| flaw.0).map_or(Ok(()), |(_, err_code, flaw)| Err(invalid(flaw).numbered(err_code)))
}

/// Checks an update between two normalized configurations.
pub fn check_update(old: &ConsumerConfig, new: &ConsumerConfig, is_work_queue: bool) -> Result<(), Error> {
    let start =
        |config: &ConsumerConfig| (config.deliver_policy, config.opt_start_seq, config.opt_start_time_unix_nanos);
    refuse_first([
        (start(new) != start(old), "where it starts cannot be changed"),
        (new.ack_policy != old.ack_policy, "ack_policy cannot be changed"),
        (new.replay_policy != old.replay_policy, "replay_policy cannot be changed"),
        (is_pushed(new) != is_pushed(old), "a deliver_subject cannot be added or removed"),
        // Jobs that it has passed by would be left to nobody.
        (
            is_work_queue && new.filter_subjects != old.filter_subjects,
            "a work queue's filters cannot be changed; delete the consumer and add it again, which loses no job",
        ),
    ])
}

/// Checks that `config` can be a work queue's consumer beside `others`, so that each message has one at most.
pub fn check_work_queue<'a>(
    config: &ConsumerConfig,
    others: impl Iterator<Item = &'a ConsumerConfig>,
) -> Result<(), Error> {
    if config.ack_policy() != AckPolicy::Explicit {
        return Err(Reason::WorkQueueNeedsExplicitAck.because("a work queue's consumer needs the ack_policy explicit"));
    }
    if config.deliver_policy() != DeliverPolicy::All {
        return Err(Reason::WorkQueueNeedsDeliverAll.because("a work queue's consumer needs the deliver_policy all"));
    }
    for ConsumerConfig { name, filter_subjects: theirs, .. } in others.filter(|other| other.name != config.name) {
        if config.filter_subjects.is_empty() {
            let message = format!("the work queue has the consumer {name}; workers can share that, or use filters");
            return Err(Reason::WorkQueueAlreadyHasConsumer.because(message));
        }
        let is_taken = |ours: &&String| theirs.is_empty() || theirs.iter().any(|filter| subject::overlap(ours, filter));
        if let Some(ours) = config.filter_subjects.iter().find(is_taken) {
            let message = format!("the filter {} overlaps what the work queue's consumer {name} takes", quoted(ours));
            return Err(Reason::WorkQueueFiltersOverlap.because(message));
        }
    }
    Ok(())
}
