//! `/metrics`, in the text format of Prometheus.

use std::{collections::BTreeMap, sync::Arc};

use axum::{
    extract::State,
    http::{HeaderMap, header},
    response::IntoResponse,
};
use prometheus::{GaugeVec, Opts, TEXT_FORMAT, TextEncoder, core::Collector};
use tallystream_proto::v1::Reason;

use super::{LEADER_WAIT, Refusal, bearer_token};
use crate::{
    api::reports::{release_of, source_kind},
    metrics,
    service::{Node, ReplicaVitals, Vitals},
};

/// A source that is followed speaks every second.
const SOURCE_SILENCE_NANOS: u64 = 5_000_000_000;

#[derive(Default)]
struct Gauges(BTreeMap<&'static str, GaugeVec>);

impl Gauges {
    fn set(&mut self, name: &'static str, help: &str, labels: &[(&str, &str)], value: f64) {
        let (names, values): (Vec<_>, Vec<_>) = labels.iter().copied().unzip();
        let new = || {
            GaugeVec::new(Opts::new(format!("tally_{name}"), help), &names)
                .expect("the names are valid")
        };
        self.0
            .entry(name)
            .or_insert_with(new)
            .with_label_values(&values)
            .set(value);
    }

    fn add_node(&mut self, vitals: &Vitals) {
        let (node, disk) = (&vitals.node, &vitals.disk);
        let about = [
            ("cluster", &*node.cluster_name),
            ("node", &node.id.to_string()),
            ("version", &node.version),
        ];
        self.set("node_info", "Always 1", &about, 1.0);
        self.set("ready", "It reaches a quorum", &[], vitals.is_ready.into());
        self.set(
            "rebalancing",
            "A change of nodes or replicas is not finished",
            &[],
            node.rebalancing.into(),
        );
        self.set(
            "node_level",
            "The highest level that its release supports",
            &[],
            node.supported_level.into(),
        );
        // A node that is in no cluster yet has no level to report.
        if node.level > 0 {
            self.set(
                "cluster_level",
                "The cluster's level, as far as this node knows",
                &[],
                node.level.into(),
            );
        }
        for member in &node.members {
            let id = ("member", &*member.id.to_string());
            self.set(
                "member_online",
                "It has a connection to the member",
                &[id],
                member.online.into(),
            );
            if let Some((version, level)) = release_of(member, node) {
                let help = "The highest level that the member's release supports, as of the last \
                            connection";
                self.set(
                    "member_level",
                    help,
                    &[id, ("version", version)],
                    level.number().into(),
                );
            }
        }
        self.set(
            "parked_groups",
            "Its replicas that are idle, and so have no timers",
            &[],
            vitals.parked_groups as f64,
        );
        self.set(
            "log_queued_bytes",
            "Log that waits for the disk",
            &[],
            vitals.log_queued_bytes as f64,
        );
        self.set(
            "write_buffer_bytes",
            "Changes that wait for a checkpoint",
            &[],
            vitals.buffered_bytes as f64,
        );
        for (part, bytes) in [("log", disk.log_bytes), ("state", disk.state_bytes)] {
            self.set(
                "disk_used_bytes",
                "What the data directory takes",
                &[("part", part)],
                bytes as f64,
            );
        }
        self.set(
            "disk_free_bytes",
            "Room on its file system",
            &[],
            disk.free_bytes as f64,
        );
        self.set(
            "disk_full",
            "It has no room for new data",
            &[],
            vitals.is_disk_full.into(),
        );
        self.set(
            "damaged_folders",
            "Damaged data that it has set aside",
            &[],
            vitals.damaged_folders as f64,
        );
        self.set(
            "disk_size_bytes",
            "The size of its file system",
            &[],
            disk.total_bytes as f64,
        );
    }

    fn add_replica(
        &mut self,
        ReplicaVitals {
            info,
            leads,
            queued_bytes,
            consumers,
        }: &ReplicaVitals,
        now: u64,
    ) {
        let stream = (
            "stream",
            info.config.as_ref().map_or("", |config| &config.name),
        );
        self.set(
            "stream_leader",
            "This node leads the stream, with a quorum",
            &[stream],
            (*leads).into(),
        );
        let Some(state) = info.state.filter(|_| *leads) else {
            return;
        };
        self.set(
            "stream_messages",
            "Messages stored",
            &[stream],
            state.messages as f64,
        );
        self.set("stream_bytes", "Their size", &[stream], state.bytes as f64);
        self.set(
            "stream_last_seq",
            "The last sequence, which grows with each message",
            &[stream],
            state.last_seq as f64,
        );
        self.set(
            "stream_queued_bytes",
            "Commands that wait for the stream",
            &[stream],
            *queued_bytes as f64,
        );
        for replica in info
            .replicas
            .iter()
            .filter(|replica| replica.node != info.leader)
        {
            let labels = [stream, ("member", &replica.node.to_string())];
            self.set(
                "replica_lag_entries",
                "Committed entries that the replica has not confirmed",
                &labels,
                replica.lag as f64,
            );
            self.set(
                "replica_online",
                "The replica answers its leader",
                &labels,
                replica.online.into(),
            );
        }
        for source in &info.sources {
            let labels = [
                stream,
                ("kind", &source_kind(source).to_lowercase()),
                ("source", &source.name),
            ];
            self.set(
                "source_lag",
                "Messages or changes not taken in, as of the last contact",
                &labels,
                source.lag as f64,
            );
            let is_up = source.error.is_empty()
                && now.saturating_sub(source.last_contact_unix_nanos) < SOURCE_SILENCE_NANOS;
            self.set("source_up", "It is being followed", &labels, is_up.into());
            self.set(
                "source_skipped",
                "Its messages that could not be stored",
                &labels,
                source.skipped as f64,
            );
        }
        for consumer in consumers {
            let labels = [
                stream,
                (
                    "consumer",
                    consumer.config.as_ref().map_or("", |config| &config.name),
                ),
            ];
            self.set(
                "consumer_pending",
                "Messages not delivered yet",
                &labels,
                consumer.num_pending as f64,
            );
            self.set(
                "consumer_ack_pending",
                "Deliveries that await an acknowledgement",
                &labels,
                consumer.num_ack_pending as f64,
            );
        }
    }
}

pub async fn render(
    State(node): State<Arc<Node>>,
    headers: HeaderMap,
) -> Result<impl IntoResponse, Refusal> {
    let (vitals, mut gauges) = (
        node.vitals(&node.identify(bearer_token(&headers), LEADER_WAIT).await?)
            .await?,
        Gauges::default(),
    );
    gauges.add_node(&vitals);
    vitals
        .replicas
        .iter()
        .for_each(|replica| gauges.add_replica(replica, vitals.time.0));
    let counted = metrics::all().into_iter().flat_map(Collector::collect);
    let families: Vec<_> = counted
        .chain(gauges.0.values().flat_map(Collector::collect))
        .collect();
    let text = TextEncoder
        .encode_to_string(&families)
        .map_err(|error| Reason::Unavailable.because(error.to_string()))?;
    Ok(([(header::CONTENT_TYPE, TEXT_FORMAT)], text))
}
