//! The declaration of every setting of a consumer.

use std::sync::LazyLock;

use tallystream_proto::v1::{AckPolicy, ConsumerConfig, DeliverPolicy, ReplayPolicy};

use super::{
    Configuration, Setting, Syntax, consumer_rules,
    format::{self, Choices, Format},
    setting::{EditRule, Lens, field},
};

type Config = ConsumerConfig;

/// What the rules for an edit know about the consumer and its stream.
pub struct ConsumedStream {
    pub is_work_queue: bool,
    /// The consumer has dead letters that no stream has taken yet.
    pub has_dead_letters: bool,
}

impl Configuration for ConsumerConfig {
    type Facts = ConsumedStream;

    const EDIT_ORDER: &[&str] = &[
        "deliver_policy",
        "ack_policy",
        "replay_policy",
        "deliver_subject",
        "filter_subjects",
    ];

    const ABSENT: &[(&str, &str)] = &[
        ("rate_limit_bps", "use flow_control or max_ack_pending"),
        ("priority_groups", NO_PRIORITIES),
        ("priority_policy", NO_PRIORITIES),
        ("priority_timeout", NO_PRIORITIES),
        ("direct", ONLY_FOR_SOURCES),
        ("sourcing", ONLY_FOR_SOURCES),
    ];

    fn settings() -> &'static [Setting<Self>] {
        static SETTINGS: LazyLock<Vec<Setting<Config>>> = LazyLock::new(|| {
            let mut settings = declare();
            settings.extend(declare_for_nats());
            settings
        });
        &SETTINGS
    }
}

const NO_PRIORITIES: &str = "there are no priority groups";
const ONLY_FOR_SOURCES: &str = "streams follow each other without a consumer";

const DELIVER_POLICIES: Choices = &[
    ("all", DeliverPolicy::All as i32),
    ("last", DeliverPolicy::Last as i32),
    ("new", DeliverPolicy::New as i32),
    ("by_start_sequence", DeliverPolicy::ByStartSequence as i32),
    ("by_start_time", DeliverPolicy::ByStartTime as i32),
    ("last_per_subject", DeliverPolicy::LastPerSubject as i32),
];
const ACK_POLICIES: Choices = &[
    ("explicit", AckPolicy::Explicit as i32),
    ("all", AckPolicy::All as i32),
    ("none", AckPolicy::None as i32),
];
const REPLAY_POLICIES: Choices = &[
    ("instant", ReplayPolicy::Instant as i32),
    ("original", ReplayPolicy::Original as i32),
];

/// An empty name leaves the name as it is: a NATS request can have it in its subject alone.
fn set_name(config: &mut Config, name: String) {
    if !name.is_empty() {
        config.name = name;
    }
}

const NAME: Lens<Config, String> = Lens {
    get: |config| config.name.clone(),
    set: set_name,
};

const DURABLE_NAME: Lens<Config, Option<String>> = Lens {
    get: |config| (!config.ephemeral).then(|| config.name.clone()),
    set: |config, name| set_name(config, name.unwrap_or_default()),
};

const ONE_FILTER: Lens<Config, String> = Lens {
    get: |config| config.filter_subjects.first().cloned().unwrap_or_default(),
    set: |config, filter| {
        config.filter_subjects.clear();
        if !filter.is_empty() {
            config.filter_subjects.push(filter);
        }
    },
};

/// The rule for each of the three settings that say where a consumer starts.
fn fixed_start() -> EditRule<Config> {
    fn start(config: &Config) -> (i32, u64, Option<u64>) {
        (
            config.deliver_policy,
            config.opt_start_seq,
            config.opt_start_time_unix_nanos,
        )
    }
    EditRule::Custom {
        summary: "No",
        refuses: |edit| start(edit.new) != start(edit.old),
        flaw: "where it starts cannot be changed",
    }
}

fn declare() -> Vec<Setting<Config>> {
    let start = Format {
        syntax: Syntax::Start(DELIVER_POLICIES),
        ..format::one_of(DELIVER_POLICIES)
    };
    vec![
        Setting::new("name", NAME, format::text())
            .means("The consumer's name")
            .by_default("a random one, and the consumer is ephemeral")
            .on_edit(EditRule::Fixed),
        Setting::new(
            "durable_name",
            DURABLE_NAME,
            format::plain(Syntax::Text, "text"),
        )
        .means("Another name for `name`")
        .detail("On the NATS port, a consumer without it is ephemeral.")
        .same_as("name")
        .never_suggested()
        .written_if_set(),
        Setting::new("description", field!(description), format::text())
            .means("A note for people")
            .flag("description"),
        Setting::new(
            "filter_subjects",
            field!(filter_subjects),
            format::subjects(),
        )
        .means("Deliver only these subjects, given as filters that do not overlap")
        .by_default("all")
        .flag("filter")
        // The jobs that the consumer has passed by would be left to nobody.
        .on_edit(EditRule::Custom {
            summary: "Not on a work queue",
            refuses: |edit| {
                edit.facts.is_work_queue && edit.new.filter_subjects != edit.old.filter_subjects
            },
            flaw: "a work queue's filters cannot be changed; delete the consumer and add it \
                   again, which loses no job",
        }),
        Setting::new("filter_subject", ONE_FILTER, format::one_subject())
            .means("Another name for `filter_subjects`, for a single filter")
            .same_as("filter_subjects")
            .never_written(),
        Setting::new("deliver_policy", field!(deliver_policy), start)
            .means("Where to start")
            .flag("deliver")
            .always_notable()
            .on_edit(fixed_start()),
        Setting::new("opt_start_seq", field!(opt_start_seq), format::sequence())
            .means("The sequence for `by_start_sequence`")
            .written_if_set()
            .on_edit(fixed_start()),
        Setting::new(
            "opt_start_time",
            field!(opt_start_time_unix_nanos),
            format::instant(),
        )
        .means("The time for `by_start_time`")
        .written_if_set()
        .on_edit(fixed_start()),
        Setting::new(
            "replay_policy",
            field!(replay_policy),
            format::one_of(REPLAY_POLICIES),
        )
        .means("`original` delivers the messages older than the consumer as far apart as they came")
        .flag("replay")
        .on_edit(EditRule::Fixed),
        Setting::new(
            "ack_policy",
            field!(ack_policy),
            format::one_of(ACK_POLICIES),
        )
        .means("Which deliveries need an acknowledgement")
        .detail(
            "With `all`, an ack covers the earlier messages too. With `none`, a delivery is final.",
        )
        .flag("ack")
        .always_notable()
        .on_edit(EditRule::Fixed),
        Setting::new("ack_wait", field!(ack_wait), format::nanoseconds())
            .means("Deliver a message again after this long without an acknowledgement")
            .by_default("30s")
            .flag_or("ack-wait", "wait"),
        Setting::of_level_two("backoff", field!(backoff), format::backoff())
            .means("In the place of `ack_wait`: the wait for the first delivery, the second, and so on")
            .detail("See [retries](../guides/consumers.md#retries).")
            .flag("backoff"),
        Setting::new("max_deliver", field!(max_deliver), format::count_limit())
            .means("Deliver a message at most this often")
            .by_default("-1, no limit")
            .flag("max-deliver"),
        Setting::of_level_two("dead_letter", field!(dead_letter), format::one_subject())
            .means("Publish a message that runs out of deliveries or is terminated to this subject")
            .detail("See [dead letters](../guides/consumers.md#dead-letters).")
            .flag("dead-letter")
            .on_edit(EditRule::Custom {
                summary: "Not to remove it while letters wait",
                refuses: |edit| edit.facts.has_dead_letters && edit.new.dead_letter().is_empty(),
                flaw: "dead letters are waiting, so dead_letter can be changed but not removed",
            }),
        Setting::of_level_two(
            "pause_until",
            field!(pause_until_unix_nanos),
            format::instant_or_zero(),
        )
        .means("Deliver nothing before this time")
        .detail("See [pausing](../guides/consumers.md#pausing)."),
        Setting::new(
            "max_ack_pending",
            field!(max_ack_pending),
            format::count_limit(),
        )
        .means("Deliver nothing new while this many messages are unacknowledged")
        .by_default("1000")
        .flag_or("max-ack-pending", "max-pending")
        .always_notable(),
        Setting::new("sample_freq", field!(sample_percent), format::percent())
            .means("Report this percentage of acks as events")
            .detail("See [events](../guides/consumers.md#events).")
            .by_default("0")
            .flag("sample")
            .written_if_set(),
        Setting::new("headers_only", field!(headers_only), format::switch())
            .means("Deliver no bodies")
            .detail("The header `Nats-Msg-Size` has the size of each.")
            .flag("headers-only"),
        Setting::new(
            "inactive_threshold",
            field!(inactive_threshold),
            format::nanoseconds(),
        )
        .means("Remove the consumer after this long without a reader")
        .by_default("never, or 5s if it is ephemeral")
        .flag("inactive-threshold"),
        Setting::new("metadata", field!(metadata), format::metadata())
            .means("Notes for programs, as an object whose values are text")
            .written_if_set(),
    ]
}

/// The [`Lens`] for a field of a consumer's `NatsDelivery`.
macro_rules! nats_field {
    ($name:ident) => {
        Lens {
            get: |config: &Config| config.nats.clone().unwrap_or_default().$name,
            set: |config: &mut Config, value| config.nats.get_or_insert_default().$name = value,
        }
    };
}

/// The settings that only the NATS port acts on.
fn declare_for_nats() -> impl Iterator<Item = Setting<Config>> {
    let settings = [
        Setting::new(
            "deliver_subject",
            nats_field!(deliver_subject),
            format::one_subject(),
        )
        .means("On the NATS port: push to this subject while it has a subscriber")
        .on_edit(EditRule::Custom {
            summary: "Not to add or remove it",
            refuses: |edit| {
                consumer_rules::is_pushed(edit.new) != consumer_rules::is_pushed(edit.old)
            },
            flaw: "a deliver_subject cannot be added or removed",
        }),
        Setting::new("deliver_group", nats_field!(deliver_group), format::text())
            .means("With `deliver_subject`: push to the subscribers in this queue group"),
        Setting::new(
            "idle_heartbeat",
            nats_field!(idle_heartbeat),
            format::nanoseconds(),
        )
        .means("With `deliver_subject`: send a heartbeat after this long without a message"),
        Setting::new("flow_control", nats_field!(flow_control), format::switch())
            .means("With `idle_heartbeat`: wait for the subscriber to keep up"),
        Setting::new("max_waiting", nats_field!(max_waiting), format::count())
            .means("On the NATS port: how many pull requests may wait at one node")
            .by_default("512"),
        Setting::new("max_batch", nats_field!(max_batch), format::count())
            .means("On the NATS port: the most messages that one pull may ask for")
            .by_default("0, any"),
        Setting::new(
            "max_expires",
            nats_field!(max_expires),
            format::nanoseconds(),
        )
        .means("On the NATS port: the longest wait that one pull may ask for")
        .by_default("0, any"),
        Setting::new("max_bytes", nats_field!(max_bytes), format::size())
            .means("On the NATS port: the most bytes that one pull may ask for")
            .by_default("0, any"),
        Setting::new("num_replicas", nats_field!(num_replicas), format::count())
            .means("Accepted for NATS clients, up to the stream's own number")
            .detail("A consumer is always on all of its stream's replicas."),
        Setting::new("mem_storage", nats_field!(mem_storage), format::switch())
            .means("Accepted for NATS clients")
            .detail("A consumer is always stored as its stream is."),
    ];
    settings.into_iter().map(Setting::written_if_set)
}
