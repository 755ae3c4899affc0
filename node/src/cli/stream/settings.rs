//! A stream's settings, as flags and as a file.

use std::path::PathBuf;

use serde_json::{Map, Value, json};

use crate::cli::{dev, input};

/// The words of a `--source`: the stream, a filter and a destination, of which any from the end may be empty.
type Upstream = [String; 3];

fn upstream(text: &str) -> Result<Upstream, String> {
    let mut words = text.split_whitespace().map(str::to_owned);
    let upstream = std::array::from_fn(|_| words.next().unwrap_or_default());
    words
        .next()
        .map_or(Ok(upstream), |_| Err("expected [LINK/]STREAM, and at most a filter and a destination".to_owned()))
}

/// A stream that is given more than once becomes one source with several transforms.
fn sources_json(upstreams: &[Upstream]) -> Vec<Value> {
    let mut sources: Vec<(&str, Vec<Value>)> = Vec::new();
    for [label, src, dest] in upstreams.iter().filter(|[label, ..]| !label.is_empty()) {
        let transform = json!({ "src": src, "dest": dest });
        match sources.iter_mut().find(|(known, _)| known == label) {
            Some((_, transforms)) => transforms.push(transform),
            None => sources.push((label, vec![transform])),
        }
    }
    let source = |(label, mut transforms): (&str, Vec<Value>)| {
        let (link, name) = label.split_once('/').unwrap_or(("", label));
        if let [only] = &transforms[..]
            && only["src"] == ""
        {
            transforms.clear();
        }
        json!({ "name": name, "link": link, "subject_transforms": transforms })
    };
    sources.into_iter().map(source).collect()
}

#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
pub struct Settings {
    /// The subjects that it covers, such as 'orders.>' [default: the name]
    #[arg(long, value_delimiter = ',', value_name = "SUBJECT,SUBJECT")]
    subjects: Option<Vec<String>>,
    /// Make every subject a counter
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true", value_name = "BOOL")]
    counter: Option<bool>,
    /// 1, 3 or 5 [default: 3, or 1 on a single node]
    #[arg(long, value_name = "N", value_parser = dev::node_count(), hide_possible_values = true)]
    replicas: Option<u16>,
    /// Memory is lost when most replicas restart at once [default: file]
    #[arg(long, value_parser = ["file", "memory"])]
    storage: Option<String>,
    /// A note for people
    #[arg(long, value_name = "TEXT")]
    description: Option<String>,
    /// When a message goes: at the limits, once all consumers have acked it, or once one has [default: limits]
    #[arg(long, value_parser = ["limits", "interest", "workqueue"])]
    retention: Option<String>,
    /// The most consumers; -1 for no limit of its own
    #[arg(long, value_name = "N")]
    max_consumers: Option<i64>,
    /// The most messages to keep; -1 for no limit
    #[arg(long, value_name = "N")]
    max_msgs: Option<i64>,
    /// The most messages to keep of each subject; -1 for no limit
    #[arg(long, value_name = "N")]
    max_msgs_per_subject: Option<i64>,
    /// The most bytes to keep, such as 1GiB; -1 for no limit
    #[arg(long, value_name = "SIZE", value_parser = input::bytes_limit)]
    max_bytes: Option<i64>,
    /// The largest message to accept; -1 for no limit of its own
    #[arg(long, value_name = "SIZE", value_parser = input::bytes_limit)]
    max_msg_size: Option<i64>,
    /// Remove messages at this age, such as 30d; 0 for never
    #[arg(long, value_name = "DURATION", value_parser = input::nanoseconds)]
    max_age: Option<i64>,
    /// Which messages give way at a limit [default: old]
    #[arg(long, value_parser = ["old", "new"])]
    discard: Option<String>,
    /// How long a message id is remembered [default: 2m]
    #[arg(long, alias = "duplicate-window", value_name = "DURATION", value_parser = input::nanoseconds)]
    dupe_window: Option<i64>,
    /// How many transaction ids each counter remembers; -1 for all [default: 10]
    #[arg(long, value_name = "N")]
    txn_history: Option<i64>,
    /// Refuse a write that has no id and no producer, and an id that is reused for another write; needs level 2
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true", value_name = "BOOL")]
    strict_ids: Option<bool>,
    /// In a bucket: a key that --max-age or a limit removes leaves a marker, for this long; 0 for none
    #[arg(long, value_name = "DURATION", value_parser = input::nanoseconds)]
    marker_ttl: Option<i64>,
    /// Let Nats-Rollup replace earlier messages
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true", value_name = "BOOL")]
    allow_rollup: Option<bool>,
    /// Refuse to delete single messages, for good
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true", value_name = "BOOL")]
    deny_delete: Option<bool>,
    /// Refuse purges, for good
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true", value_name = "BOOL")]
    deny_purge: Option<bool>,
    /// Give publishers no receipt
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true", value_name = "BOOL")]
    no_ack: Option<bool>,
    /// Take in another stream's messages: `[LINK/]STREAM [FILTER [DEST]]`; may be repeated, and '' means none
    #[arg(long, value_name = "SOURCE", value_parser = upstream)]
    source: Option<Vec<Upstream>>,
    /// Be a copy of another stream, given as for --source
    #[arg(long, value_name = "SOURCE", value_parser = upstream)]
    mirror: Option<Upstream>,
    /// Who accepts an increment; it implies --counter [default: single_leader]
    #[arg(long, value_name = "MODE", value_parser = ["single_leader", "multi_site", "per_node"])]
    counter_mode: Option<String>,
    /// The links behind which a stream of this name has portions to merge; '' means none
    #[arg(long, value_delimiter = ',', value_name = "LINK,LINK")]
    sites: Option<Vec<String>>,
    /// Settings in JetStream's JSON; flags win over them
    #[arg(long, value_name = "FILE.json")]
    config: Option<PathBuf>,
}

impl Settings {
    /// The settings that the file and the flags give.
    pub fn given(self, name: Option<String>) -> anyhow::Result<Map<String, Value>> {
        let flags = [
            ("name", json!(name)),
            ("subjects", json!(self.subjects)),
            ("allow_msg_counter", json!(self.counter.or(self.counter_mode.as_ref().map(|_| true)))),
            ("num_replicas", json!(self.replicas)),
            ("storage", json!(self.storage)),
            ("description", json!(self.description)),
            ("max_msgs", json!(self.max_msgs)),
            ("max_msgs_per_subject", json!(self.max_msgs_per_subject)),
            ("max_bytes", json!(self.max_bytes)),
            ("max_msg_size", json!(self.max_msg_size)),
            ("max_age", json!(self.max_age)),
            ("subject_delete_marker_ttl", json!(self.marker_ttl)),
            ("discard", json!(self.discard)),
            ("duplicate_window", json!(self.dupe_window)),
            ("txn_history", json!(self.txn_history)),
            ("strict_ids", json!(self.strict_ids)),
            ("sources", json!(self.source.as_deref().map(sources_json))),
            ("counter_mode", json!(self.counter_mode)),
            (
                "sites",
                json!(self.sites.map(|sites| sites.into_iter().filter(|site| !site.is_empty()).collect::<Vec<_>>())),
            ),
            ("retention", json!(self.retention)),
            ("max_consumers", json!(self.max_consumers)),
            ("allow_rollup_hdrs", json!(self.allow_rollup)),
            ("deny_delete", json!(self.deny_delete)),
            ("deny_purge", json!(self.deny_purge)),
            ("no_ack", json!(self.no_ack)),
        ];
        let mut given = input::settings(self.config.as_deref(), flags)?;
        given.extend(self.mirror.map(|mirror| ("mirror".to_owned(), json!(sources_json(&[mirror]).pop()))));
        Ok(given)
    }
}
