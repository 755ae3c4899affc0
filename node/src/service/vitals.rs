//! A node's condition, read off its own state when a monitor asks. It needs no quorum.

use std::{sync::Arc, time::Duration};

use tallystream_core::{machine::Timestamp, stream::calls::StreamQuery};
use tallystream_proto::{
    peer::{ConsumerNames, ConsumerState, Info},
    v1::{ConsumerInfo, ConsumerRef, Error, GetNodeResponse, Right, StreamInfo},
};
use tokio::time::Instant;

use super::{Node, rights::Caller};
use crate::{
    cluster::{Question, Stream},
    raft::Group,
    storage::DiskUse,
};

/// No further consumers are looked at after this long.
const CONSUMERS_TIME_MAX: Duration = Duration::from_secs(2);

pub struct Vitals {
    pub node: GetNodeResponse,
    /// When the node was looked at.
    pub time: Timestamp,
    pub is_ready: bool,
    pub disk: DiskUse,
    pub is_disk_full: bool,
    pub damaged_folders: usize,
    pub parked_groups: usize,
    pub log_queued_bytes: usize,
    pub buffered_bytes: usize,
    pub replicas: Vec<ReplicaVitals>,
}

pub struct ReplicaVitals {
    pub info: StreamInfo,
    /// It leads, and hears from a quorum. Only then does it know of the other replicas and of its
    /// sources.
    pub leads: bool,
    pub queued_bytes: usize,
    /// If it leads, the durable ones. A long backlog under a filter is counted only in part.
    pub consumers: Vec<ConsumerInfo>,
}

impl Node {
    pub async fn vitals(self: &Arc<Self>, caller: &Caller) -> Result<Vitals, Error> {
        caller.check_everywhere(Right::Read)?;
        let (is_ready, mut replicas) = (self.check_ready().await.is_ok(), Vec::new());
        if let Some(router) = self.service.get().map(|service| &service.router) {
            let deadline = Instant::now() + CONSUMERS_TIME_MAX;
            for stream in router.catalog().by_name.values() {
                if let Some(group) = router.groups.get(stream.record.id) {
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
            parked_groups: self.gate.groups.get().map_or(0, |groups| {
                groups.all().iter().filter(|it| it.is_parked()).count()
            }),
            log_queued_bytes: self.storage.wal.queued_bytes(),
            buffered_bytes: self.storage.store.buffered_bytes(),
            replicas,
        })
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

async fn look_at(stream: &Stream, group: &Group, deadline: Instant) -> Option<ReplicaVitals> {
    let me = group.me().node;
    let info = ask(
        group,
        Info {
            other_nodes: stream.nodes_beside(me),
        },
    )
    .await?
    .info;
    let voters = info.replicas.iter().filter(|replica| !replica.joining);
    let leads = info.leader == me
        && 2 * voters.clone().filter(|replica| replica.online).count() > voters.count();
    let (mut consumers, mut next) = (
        Vec::new(),
        (leads && info.state?.consumer_count > 0).then(String::new),
    );
    while let Some(after) = next {
        let page = ask(group, ConsumerNames { after, limit: 0 }).await?;
        for name in page
            .names
            .into_iter()
            .take_while(|_| Instant::now() < deadline)
        {
            let state = ConsumerState {
                consumer: Some(ConsumerRef {
                    name,
                    ..ConsumerRef::default()
                }),
                count_from: None,
            };
            let consumer = ask(group, state).await.map(|report| report.info);
            consumers.extend(
                consumer.filter(|it| it.config.as_ref().is_some_and(|config| !config.ephemeral)),
            );
        }
        next = page.next_after;
    }
    Some(ReplicaVitals {
        info,
        leads,
        queued_bytes: group.queued_bytes(),
        consumers,
    })
}
