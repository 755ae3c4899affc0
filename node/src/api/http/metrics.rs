//! `/metrics`, in the text format of Prometheus.
//!
//! The metrics that the node keeps as it works are in `crate::metrics`. The gauges here are made
//! for each request, from the node's vitals as the caller may see them.

use std::{collections::BTreeMap, sync::Arc};

use axum::{
    extract::State,
    http::{HeaderMap, header},
    response::IntoResponse,
};
use prometheus::{GaugeVec, Opts, TEXT_FORMAT, TextEncoder, core::Collector};
use tallystream_proto::v1::{
    ConsumerInfo, GetNodeResponse, Member, Reason, SourceInfo, StreamInfo, StreamState,
};

use super::access::{Refusal, identify};
use crate::{
    api::{reports::release_of, views::streams::source_kind},
    metrics,
    service::{Node, ReplicaVitals, Vitals},
};

/// A source that is silent for this long counts as down. One that is followed speaks every second.
const SOURCE_SILENCE_NANOS: u64 = 5_000_000_000;

/// The name of a label, and its value.
type Label<'a> = (&'a str, &'a str);

/// Answers a request for `/metrics`.
pub async fn render(
    State(node): State<Arc<Node>>,
    headers: HeaderMap,
) -> Result<impl IntoResponse, Refusal> {
    let caller = identify(&node, &headers).await?;
    let vitals = node.vitals(&caller).await?;

    let mut gauges = Gauges::default();
    gauges.add_node(&vitals);
    gauges.add_storage(&vitals);
    for member in &vitals.node.members {
        gauges.add_member(member, &vitals.node);
    }
    for replica in &vitals.replicas {
        gauges.add_replica(replica, vitals.time.0);
    }

    let mut families: Vec<_> = metrics::all()
        .into_iter()
        .flat_map(Collector::collect)
        .collect();
    families.extend(gauges.0.values().flat_map(Collector::collect));
    let text = TextEncoder
        .encode_to_string(&families)
        .map_err(|error| Reason::Unavailable.because(error.to_string()))?;
    Ok(([(header::CONTENT_TYPE, TEXT_FORMAT)], text))
}

/// The gauges of one answer, by their names.
#[derive(Default)]
struct Gauges(BTreeMap<&'static str, GaugeVec>);

impl Gauges {
    /// Sets the gauge `tally_NAME` for `labels`. Every use of a name has to have the same label
    /// names.
    fn set(&mut self, name: &'static str, help: &str, labels: &[Label<'_>], value: f64) {
        let (label_names, label_values): (Vec<_>, Vec<_>) = labels.iter().copied().unzip();
        let gauge = self.0.entry(name).or_insert_with(|| {
            let options = Opts::new(format!("tally_{name}"), help);
            GaugeVec::new(options, &label_names).expect("the names are valid")
        });
        gauge.with_label_values(&label_values).set(value);
    }

    fn add_node(&mut self, vitals: &Vitals) {
        let node = &vitals.node;
        let labels = [
            ("cluster", node.cluster_name.as_str()),
            ("node", &node.id.to_string()),
            ("version", &node.version),
        ];
        self.set("node_info", "Always 1", &labels, 1.0);
        self.set("ready", "It reaches a quorum", &[], vitals.is_ready.into());

        let help = "A change of nodes or replicas is not finished";
        self.set("rebalancing", help, &[], node.rebalancing.into());

        let help = "Its replicas that are idle, and so have no timers";
        self.set("parked_groups", help, &[], vitals.parked_groups as f64);

        let help = "The highest level that its release supports";
        self.set("node_level", help, &[], node.supported_level.into());

        // A node that is in no cluster yet has no level to report.
        if node.level > 0 {
            let help = "The cluster's level, as far as this node knows";
            self.set("cluster_level", help, &[], node.level.into());
        }
    }

    fn add_member(&mut self, member: &Member, node: &GetNodeResponse) {
        let id = member.id.to_string();
        let member_label = ("member", id.as_str());

        let help = "It has a connection to the member";
        self.set("member_online", help, &[member_label], member.online.into());

        if let Some((version, level)) = release_of(member, node) {
            let labels = [member_label, ("version", version)];
            let help =
                "The highest level that the member's release supports, as of the last connection";
            self.set("member_level", help, &labels, level.number().into());
        }
    }

    fn add_storage(&mut self, vitals: &Vitals) {
        let disk = &vitals.disk;

        let help = "Log that waits for the disk";
        self.set(
            "log_queued_bytes",
            help,
            &[],
            vitals.log_queued_bytes as f64,
        );

        let help = "Changes that wait for a checkpoint";
        self.set(
            "write_buffer_bytes",
            help,
            &[],
            vitals.buffered_bytes as f64,
        );

        let help = "What the data directory takes";
        for (part, bytes) in [("log", disk.log_bytes), ("state", disk.state_bytes)] {
            self.set("disk_used_bytes", help, &[("part", part)], bytes as f64);
        }

        let help = "Room on its file system";
        self.set("disk_free_bytes", help, &[], disk.free_bytes as f64);

        let help = "The size of its file system";
        self.set("disk_size_bytes", help, &[], disk.total_bytes as f64);

        let help = "It has no room for new data";
        self.set("disk_full", help, &[], vitals.is_disk_full.into());

        let help = "Damaged data that it has set aside";
        self.set("damaged_folders", help, &[], vitals.damaged_folders as f64);
    }

    /// Adds one of this node's replicas. Only a stream's leader reports more than whether it leads.
    fn add_replica(&mut self, replica: &ReplicaVitals, now: u64) {
        let info = &replica.info;
        let name = info.config.as_ref().map_or("", |config| &config.name);
        let stream = ("stream", name);

        let help = "This node leads the stream, with a quorum";
        self.set("stream_leader", help, &[stream], replica.leads.into());

        if !replica.leads {
            return;
        }
        let Some(state) = info.state else {
            return;
        };

        self.add_stream(stream, &state, replica);
        self.add_followers(stream, info);
        for source in &info.sources {
            self.add_source(stream, source, now);
        }
        for consumer in &replica.consumers {
            self.add_consumer(stream, consumer);
        }
    }

    fn add_stream(&mut self, stream: Label<'_>, state: &StreamState, replica: &ReplicaVitals) {
        let labels = [stream];

        let help = "Messages stored";
        self.set("stream_messages", help, &labels, state.messages as f64);

        let help = "Their size";
        self.set("stream_bytes", help, &labels, state.bytes as f64);

        let help = "The last sequence, which grows with each message";
        self.set("stream_last_seq", help, &labels, state.last_seq as f64);

        let queued_bytes = replica.queued_bytes as f64;
        let help = "Commands that wait for the stream";
        self.set("stream_queued_bytes", help, &labels, queued_bytes);
    }

    fn add_followers(&mut self, stream: Label<'_>, info: &StreamInfo) {
        for replica in &info.replicas {
            if replica.node == info.leader {
                continue;
            }
            let labels = [stream, ("member", &replica.node.to_string())];

            let help = "Committed entries that the replica has not confirmed";
            self.set("replica_lag_entries", help, &labels, replica.lag as f64);

            let help = "The replica answers its leader";
            self.set("replica_online", help, &labels, replica.online.into());
        }
    }

    fn add_source(&mut self, stream: Label<'_>, source: &SourceInfo, now: u64) {
        let kind = source_kind(source).to_lowercase();
        let labels = [stream, ("kind", &kind), ("source", &source.name)];

        let help = "Messages or changes not taken in, as of the last contact";
        self.set("source_lag", help, &labels, source.lag as f64);

        let silence = now.saturating_sub(source.last_contact_unix_nanos);
        let is_up = source.error.is_empty() && silence < SOURCE_SILENCE_NANOS;
        self.set("source_up", "It is being followed", &labels, is_up.into());

        let help = "Its messages that could not be stored";
        self.set("source_skipped", help, &labels, source.skipped as f64);
    }

    fn add_consumer(&mut self, stream: Label<'_>, consumer: &ConsumerInfo) {
        let name = consumer.config.as_ref().map_or("", |config| &config.name);
        let labels = [stream, ("consumer", name)];

        let pending = consumer.num_pending as f64;
        let help = "Messages not delivered yet";
        self.set("consumer_pending", help, &labels, pending);

        let ack_pending = consumer.num_ack_pending as f64;
        let help = "Deliveries that await an acknowledgement";
        self.set("consumer_ack_pending", help, &labels, ack_pending);
    }
}
