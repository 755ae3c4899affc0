//! A node's condition, read off its own state when a monitor asks. It needs no quorum.

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use prometheus::Histogram;
use tallystream_core::{
    machine::{Timestamp, encoding::Field},
    stream::calls::StreamQuery,
};
use tallystream_proto::{
    Level,
    peer::{ConsumerNames, ConsumerState, Info, Load, Timing},
    v1::{ConsumerInfo, ConsumerRef, Error, GetNodeResponse, Right, StreamInfo},
};
use tokio::time::Instant;

use super::{Node, rights::Caller};
use crate::{
    cluster::{Question, Stream},
    metrics,
    raft::{Group, NodeId},
    storage::DiskUse,
};

/// No further consumers are looked at after this long.
const CONSUMERS_TIME_MAX: Duration = Duration::from_secs(2);

/// A node's condition at one moment.
pub struct Vitals {
    pub node: GetNodeResponse,
    /// When the node was looked at.
    pub time: Timestamp,
    pub is_ready: bool,
    pub disk: DiskUse,
    pub is_disk_full: bool,
    /// The number of folders that were set aside in the data directory.
    pub damaged_folders: usize,
    pub parked_groups: usize,
    /// The bytes that wait to be written to the write-ahead log.
    pub log_queued_bytes: usize,
    /// The size of the write buffer.
    pub buffered_bytes: usize,
    pub replicas: Vec<ReplicaVitals>,
}

/// The condition of one of the node's replicas.
pub struct ReplicaVitals {
    pub info: StreamInfo,
    /// Whether it leads, and hears from a quorum. Only then does it know of the other replicas and
    /// of its sources.
    pub leads: bool,
    /// The bytes of the commands that wait in its group's queue.
    pub queued_bytes: usize,
    /// The durable consumers, if it leads. A long backlog under a filter is counted only in part.
    pub consumers: Vec<ConsumerInfo>,
}

impl Node {
    pub async fn vitals(self: &Arc<Self>, caller: &Caller) -> Result<Vitals, Error> {
        caller.check_everywhere(Right::Read)?;
        let is_ready = self.check_ready().await.is_ok();

        let mut replicas = Vec::new();
        if let Some(router) = self.service.get().map(|service| &service.router) {
            let deadline = Instant::now() + CONSUMERS_TIME_MAX;
            for stream in router.catalog().by_name.values() {
                if let Some(group) = router.groups.get(stream.id()) {
                    replicas.extend(look_at(stream, &group, deadline).await);
                }
            }
        }

        Ok(Vitals {
            node: self.describe(),
            time: self.storage.env.now(),
            is_ready,
            disk: tokio::task::block_in_place(|| self.dir.disk_use()),
            is_disk_full: self.storage.space.is_full(),
            damaged_folders: self.dir.former_identities().len(),
            parked_groups: self.parked_groups(),
            log_queued_bytes: self.storage.wal.queued_bytes(),
            buffered_bytes: self.storage.store.buffered_bytes(),
            replicas,
        })
    }

    /// The use of this node's disk, and how long its commits and syncs have taken.
    pub fn load(&self) -> Load {
        let disk = tokio::task::block_in_place(|| self.dir.disk_use());
        let timing = |histogram: &Histogram| Timing {
            count: histogram.get_sample_count(),
            seconds: histogram.get_sample_sum(),
        };
        Load {
            disk_used_bytes: disk.log_bytes + disk.state_bytes,
            disk_free_bytes: disk.free_bytes,
            commit: Some(timing(&metrics::COMMIT_SECONDS)),
            fsync: Some(timing(&metrics::FSYNC_SECONDS)),
        }
    }

    /// The load of each member that answers. Below level 2, that is this node alone.
    pub async fn loads(&self, caller: &Caller) -> Result<Vec<(NodeId, Load)>, Error> {
        caller.check_everywhere(Right::Read)?;
        let about = self.describe();
        let mut loads = vec![(NodeId(about.id), self.load())];
        if let Some(service) = self.service.get()
            && about.cluster_level() >= Level::TWO
        {
            let members = about.members.iter();
            let others = members.filter(|member| member.online && member.id != about.id);
            let calls = others.map(|member| async {
                let id = NodeId(member.id);
                Some((id, service.membership().load_of(id).await?))
            });
            loads.extend(join_all(calls).await.into_iter().flatten());
        }
        Ok(loads)
    }

    fn parked_groups(&self) -> usize {
        let Some(groups) = self.gate.groups.get() else {
            return 0;
        };
        groups
            .all()
            .iter()
            .filter(|group| group.is_parked())
            .count()
    }
}

/// Reads this node's replica as it is, after letting other tasks run.
async fn ask<Q: StreamQuery>(group: &Group, query: Q) -> Option<Q::Reply> {
    tokio::task::yield_now().await;
    Question::new(query)
        .stale(true)
        .ask_replica(group)
        .await
        .ok()
}

/// The condition of this node's replica of `stream`, unless that cannot be read.
async fn look_at(stream: &Stream, group: &Group, deadline: Instant) -> Option<ReplicaVitals> {
    let me = group.me().node;
    let other_nodes = stream.other_nodes(me).into_wire();
    let info = ask(group, Info { other_nodes }).await?.info;

    let leads = info.leader == me.0 && has_quorum(&info);
    let consumers = if leads && info.state?.consumer_count > 0 {
        durable_consumers(group, deadline).await?
    } else {
        Vec::new()
    };
    Some(ReplicaVitals {
        info,
        leads,
        queued_bytes: group.queued_bytes(),
        consumers,
    })
}

/// Whether most of the stream's voters are online.
fn has_quorum(info: &StreamInfo) -> bool {
    let voters = info.replicas.iter().filter(|replica| !replica.joining);
    let online = voters.clone().filter(|replica| replica.online);
    2 * online.count() > voters.count()
}

/// The durable consumers in `group`, as far as they can be read before `deadline`.
async fn durable_consumers(group: &Group, deadline: Instant) -> Option<Vec<ConsumerInfo>> {
    let mut consumers = Vec::new();
    let mut next = Some(String::new());
    while let Some(after) = next {
        let page = ask(group, ConsumerNames { after, limit: 0 }).await?;
        for name in page.names {
            if Instant::now() >= deadline {
                break;
            }

            let consumer = ConsumerRef {
                name,
                ..ConsumerRef::default()
            };
            let query = ConsumerState {
                consumer: Some(consumer),
                count_from: None,
            };
            if let Some(report) = ask(group, query).await
                && let Some(config) = &report.info.config
                && !config.ephemeral
            {
                consumers.push(report.info);
            }
        }
        next = page.next_after;
    }
    Some(consumers)
}
