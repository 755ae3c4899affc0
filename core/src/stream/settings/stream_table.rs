//! The declaration of every setting of a stream.

use std::sync::LazyLock;

use tallystream_proto::v1::{
    Compression, CounterMode, Discard, PersistMode, Retention, Storage, StreamConfig,
};

use super::{
    Configuration, Flag, Setting, Syntax,
    format::{self, Choices},
    republish,
    setting::{EditRule, field},
    source_table, windows,
};

type Config = StreamConfig;

/// What the rules for an edit know about the stream.
#[derive(Default)]
pub struct EditedStream {
    pub has_messages: bool,
    /// Some counter has a total in some window.
    pub has_totals: bool,
}

impl Configuration for StreamConfig {
    type Facts = EditedStream;

    const EDIT_ORDER: &[&str] = &[
        "sealed",
        "num_replicas",
        "retention",
        "storage",
        "bucket",
        "counter_mode",
        "mirror",
        "deny_delete",
        "deny_purge",
        "allow_msg_counter",
    ];

    const ABSENT: &[(&str, &str)] = &[
        ("allow_msg_schedules", "messages cannot be scheduled"),
        (
            "allow_batched",
            "use atomic batches, or publish without waiting",
        ),
        ("template_owner", "there are no templates"),
    ];

    fn settings() -> &'static [Setting<Self>] {
        static SETTINGS: LazyLock<Vec<Setting<Config>>> = LazyLock::new(declare);
        &SETTINGS
    }
}

const RETENTIONS: Choices = &[
    ("limits", Retention::Limits as i32),
    ("interest", Retention::Interest as i32),
    ("workqueue", Retention::Workqueue as i32),
];
const STORAGES: Choices = &[
    ("file", Storage::File as i32),
    ("memory", Storage::Memory as i32),
];
const DISCARDS: Choices = &[("old", Discard::Old as i32), ("new", Discard::New as i32)];
const COUNTER_MODES: Choices = &[
    ("single_leader", CounterMode::SingleLeader as i32),
    ("multi_site", CounterMode::MultiSite as i32),
    ("per_node", CounterMode::PerNode as i32),
];
const COMPRESSIONS: Choices = &[
    ("none", Compression::None as i32),
    ("s2", Compression::S2 as i32),
];
const PERSIST_MODES: Choices = &[
    ("default", PersistMode::Default as i32),
    ("async", PersistMode::Async as i32),
];

const NO_LIMIT: &str = "-1, no limit";

fn declare() -> Vec<Setting<Config>> {
    vec![
        Setting::new("name", field!(name), format::text())
            .means("The stream's name")
            .on_edit(EditRule::Fixed),
        Setting::new("description", field!(description), format::text())
            .means("A note for people")
            .flag("description"),
        Setting::new("subjects", field!(subjects), format::subjects())
            .means("The subjects that it covers, such as `orders.>`")
            .by_default("the name; none with sources or a mirror")
            .flag("subjects"),
        Setting::new("retention", field!(retention), format::one_of(RETENTIONS))
            .means(
                "When a message goes: at the limits, once all consumers ack it, or once one does",
            )
            .detail("See [retention](../guides/streams.md#retention).")
            .flag("retention")
            .on_edit(EditRule::Fixed),
        Setting::new("storage", field!(storage), format::one_of(STORAGES))
            .means("Where it is kept; memory is lost when most replicas restart at once")
            .detail("See [memory storage](../guides/streams.md#memory-storage).")
            .flag("storage")
            .on_edit(EditRule::Fixed),
        Setting::new(
            "num_replicas",
            field!(num_replicas),
            format::plain(Syntax::Replicas, "1, 3 or 5"),
        )
        .means("How many nodes keep a copy: 1, 3 or 5")
        .detail("After an edit, replicas are added or removed in the background.")
        .by_default("3, or 1 with fewer nodes")
        .flag("replicas")
        .on_edit(EditRule::Custom {
            summary: "Not in `per_node` mode",
            refuses: |edit| {
                edit.old.is_per_node() && edit.new.num_replicas != edit.old.num_replicas
            },
            flaw: "in per_node mode num_replicas follows the nodes",
        }),
        Setting::new("max_msgs", field!(max_msgs), format::count_limit())
            .means("The most messages to keep")
            .by_default(NO_LIMIT)
            .flag("max-msgs"),
        Setting::new("max_bytes", field!(max_bytes), format::size())
            .means("The most bytes to keep, such as 1GiB")
            .by_default(NO_LIMIT)
            .flag("max-bytes"),
        Setting::new("max_age", field!(max_age), format::nanoseconds())
            .means("Remove messages at this age, such as 30d")
            .by_default("0, never")
            .flag("max-age"),
        Setting::new("max_msg_size", field!(max_msg_size), format::size())
            .means("The largest message to accept")
            .detail("Its headers and its body count; in a bucket, only its body.")
            .by_default("-1, no limit of its own")
            .flag("max-msg-size"),
        Setting::new(
            "max_msgs_per_subject",
            field!(max_msgs_per_subject),
            format::count_limit(),
        )
        .means("The most messages to keep of each subject")
        .by_default(NO_LIMIT)
        .flag("max-msgs-per-subject"),
        Setting::new(
            "max_consumers",
            field!(max_consumers),
            format::count_limit(),
        )
        .means("The most consumers")
        .by_default("-1, no limit of its own")
        .flag("max-consumers"),
        Setting::new("discard", field!(discard), format::one_of(DISCARDS))
            .means("Which messages give way at `max_msgs` or `max_bytes`")
            .detail("`old` removes the oldest, and `new` refuses the write.")
            .flag("discard"),
        Setting::new(
            "discard_new_per_subject",
            field!(discard_new_per_subject),
            format::switch(),
        )
        .means("With `discard` set to `new`, also refuse a write at `max_msgs_per_subject`"),
        Setting::new(
            "duplicate_window",
            field!(duplicate_window),
            format::nanoseconds(),
        )
        .means("How long a message id is remembered")
        .detail(
            "The default follows `max_age` in an edit. A window that you chose stays, and a \
             `max_age` below it is refused.",
        )
        .by_default("2m, or `max_age` if that is less")
        .flag_or("dupe-window", "duplicate-window"),
        Setting::new(
            "allow_msg_counter",
            field!(allow_msg_counter),
            format::switch(),
        )
        .means("Make every subject a counter")
        .detail("See [counters](../guides/counters.md).")
        .flag("counter")
        .on_edit(EditRule::Custom {
            summary: "On only while the stream is empty",
            refuses: |edit| {
                edit.new.allow_msg_counter && !edit.old.allow_msg_counter && edit.facts.has_messages
            },
            flaw: "counters can be switched on only while the stream is empty; purge it first",
        }),
        Setting::new(
            "counter_mode",
            field!(counter_mode),
            format::one_of(COUNTER_MODES),
        )
        .means("Who accepts an increment; the flag implies `--counter`")
        .detail("See [portions](../guides/global-counters.md#portions).")
        .flag_with(Flag {
            name: "counter-mode",
            alias: None,
            implies: Some("allow_msg_counter"),
        })
        .on_edit(EditRule::Fixed)
        .extension(),
        Setting::new("txn_history", field!(txn_history), format::count_limit())
            .means("How many transaction ids each counter remembers; -1 for all")
            .by_default("10")
            .flag("txn-history")
            .always_notable()
            .extension(),
        Setting::new(
            "allow_rollup_hdrs",
            field!(allow_rollup_hdrs),
            format::switch(),
        )
        .means("Let `Nats-Rollup` replace earlier messages")
        .flag("allow-rollup"),
        Setting::new("rollup_hdrs", field!(allow_rollup_hdrs), format::switch())
            .means("Another name for `allow_rollup_hdrs`")
            .same_as("allow_rollup_hdrs")
            .never_suggested()
            .never_written(),
        Setting::new("deny_delete", field!(deny_delete), format::switch())
            .means("Refuse to delete single messages, for good")
            .flag("deny-delete")
            .on_edit(EditRule::OneWay),
        Setting::new("deny_purge", field!(deny_purge), format::switch())
            .means("Refuse purges, for good")
            .flag("deny-purge")
            .on_edit(EditRule::OneWay),
        Setting::new("allow_direct", field!(allow_direct), format::switch())
            .means("Tell NATS clients that they can read with direct gets")
            .detail("Reads over gRPC do not depend on it."),
        Setting::new("no_ack", field!(no_ack), format::switch())
            .means("Give publishers no receipt")
            .detail(
                "A gRPC call still ends after the commit, but its ack is `withheld`. Counters and \
                 buckets cannot use it.",
            )
            .flag("no-ack"),
        Setting::new("sources", field!(sources), source_table::source_list())
            .means("Take in the messages of other streams")
            .detail("See [sources](../guides/global-counters.md#sources).")
            .flag("source")
            .written_if_set(),
        Setting::new("mirror", field!(mirror), source_table::one_source())
            .means("Be a copy of another stream")
            .detail("See [mirrors](../guides/global-counters.md#mirrors).")
            .flag("mirror")
            .written_if_set()
            .on_edit(EditRule::Custom {
                summary: "Only to remove it",
                refuses: |edit| edit.new.mirror.is_some() && edit.new.mirror != edit.old.mirror,
                flaw: "a mirror cannot be added or changed, only removed",
            }),
        Setting::new(
            "sites",
            field!(sites),
            format::plain(Syntax::Links, "a list of links"),
        )
        .means("The links behind which a stream of this name has portions to merge")
        .flag("sites")
        .written_if_set()
        .extension(),
        Setting::new("metadata", field!(metadata), format::metadata())
            .means("Notes for programs, as an object whose values are text")
            .written_if_set(),
        Setting::new("allow_msg_ttl", field!(allow_msg_ttl), format::switch())
            .means("Let a message have a TTL of its own, in the header `Nats-TTL`")
            .detail(
                "See [TTLs](../guides/streams.md#ttls-on-single-messages). A bucket's keys can have \
                 one either way. Any other stream needs level 2.",
            )
            .flag("allow-msg-ttl")
            .written_if_set()
            .on_edit(EditRule::Custom {
                summary: "Off only in a bucket",
                refuses: |edit| {
                    edit.old.allow_msg_ttl && !edit.new.allow_msg_ttl && edit.old.bucket.is_empty()
                },
                flaw: "allow_msg_ttl cannot be switched off",
            }),
        Setting::new("allow_atomic", field!(allow_atomic), format::switch())
            .means("Tell NATS clients that the stream takes atomic batches")
            .detail("It takes them either way.")
            .written_if_set(),
        Setting::of_level_two("strict_ids", field!(strict_ids), format::switch())
            .means(
                "Refuse a write with no id and no producer, and an id that another write has used",
            )
            .detail("See [strict ids](../guides/counters.md#strict-ids).")
            .flag("strict-ids"),
        Setting::of_level_two("windows", field!(windows), windows::window_list())
            .means("Give each counter a total for each minute, day, month or other window")
            .detail("See [windows](../guides/limits.md#windows).")
            .flag("window"),
        Setting::of_level_two("time_zone", field!(time_zone), format::text())
            .means("The zone whose calendar the windows follow, such as Europe/Berlin")
            .by_default("UTC")
            .flag("time-zone")
            .on_edit(EditRule::Custom {
                summary: "Not while there are totals",
                refuses: |edit| {
                    edit.facts.has_totals
                        && windows::zone_of(edit.new) != windows::zone_of(edit.old)
                },
                flaw: "time_zone cannot be changed while there are totals, since they were cut by \
                       the old calendar",
            }),
        Setting::new(
            "subject_delete_marker_ttl",
            field!(subject_delete_marker_ttl),
            format::nanoseconds(),
        )
        .means("A key or a subject whose last message expires leaves a marker for this long")
        .detail(
            "See [markers](../guides/leases.md#markers). Outside a bucket, it switches \
             `allow_msg_ttl` on.",
        )
        .by_default("0, no marker")
        .flag("marker-ttl")
        .written_if_set(),
        Setting::new("bucket", field!(bucket), format::text())
            .means("The bucket whose keys the stream holds")
            .detail("See [key-value](../guides/key-value.md#a-bucket-is-a-stream).")
            .by_default("`NAME`, for a stream named `KV_NAME`")
            .written_if_set()
            .on_edit(EditRule::Fixed)
            .extension(),
        Setting::new(
            "subject_transform",
            field!(subject_transform),
            format::one_transform(),
        )
        .means("Rewrite a subject before its message is stored or counted")
        .detail(
            "An example is `{\"src\": \"a.*\", \"dest\": \"b.{{wildcard(1)}}\"}`. See \
             [transforms](#transforms).",
        )
        .written_if_set(),
        Setting::of_level_two("republish", field!(republish), republish::format())
            .means("Publish each stored message again, under another subject")
            .detail(
                "It is `{\"src\": FILTER, \"dest\": SUBJECT, \"headers_only\": false}`. See \
                 [republishing](../guides/streams.md#republishing).",
            )
            .flag("republish"),
        Setting::of_level_two("compression", field!(compression), format::one_of(COMPRESSIONS))
            .means("Compress the messages that are stored from now on")
            .detail("`s2` is JetStream's word, and the algorithm is LZ4.")
            .flag("compression"),
        Setting::of_level_two("first_seq", field!(first_seq), format::sequence())
            .means("The sequence of the first message")
            .by_default("1")
            .flag("first-seq")
            .on_edit(EditRule::Fixed),
        Setting::of_level_two("consumer_limits", field!(consumer_limits), format::consumer_limits())
            .means("The most that a consumer may ask for, and what it gets if it does not ask")
            .detail(
                "It is `{\"inactive_threshold\": DURATION, \"max_ack_pending\": N}`. An edit is \
                 refused if a consumer has asked for more. One that has no limit gets the new one \
                 only at its own next edit. The threshold also removes durable consumers.",
            ),
        Setting::of_level_two("sealed", field!(sealed), format::switch())
            .means("In an edit: take no more messages and remove none, for good")
            .detail("See [sealing](../guides/streams.md#sealing).")
            .flag("sealed")
            .on_edit(EditRule::OneWay),
        Setting::of_level_two("mirror_direct", field!(mirror_direct), format::switch())
            .means("In a mirror: answer NATS clients' direct gets for the origin")
            .detail("It does so only if this cluster has no stream of the origin's name."),
        Setting::of_level_two("persist_mode", field!(persist_mode), format::one_of(PERSIST_MODES))
            .means("Accepted for NATS clients")
            .detail("A write is fsynced before its ack either way.")
            .on_edit(EditRule::Fixed),
        Setting::of_level_two("placement", field!(placement), format::placement())
            .means("Accepted for NATS clients, as `{\"cluster\": NAME}`")
            .detail("A stream always lives in the cluster that made it. Tags are refused."),
    ]
}
