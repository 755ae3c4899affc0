//! Moves data toward the streams that follow others: sources, mirrors, sites, and the nodes of a
//! `per_node` stream.
//!
//! A stream's leader pulls each of its feeds. This file keeps a task running for each replica that
//! has feeds, and that task runs a `pull::Puller` for each feed while the replica leads. The puller
//! asks its own stream where the feed stands, opens the feed there, and submits each page as a
//! command. The pages come from `upstream`, directly within a cluster, and through `remote` from
//! another. `declare` and `report` have an interest stream or a work queue keep its messages until
//! its followers have them.
//!
//! These tasks hold nothing that matters: where a feed stands is in the stream's rows, and what a
//! page means is for the core to say. So any failure is met by starting again.

mod declare;
mod pull;
mod remote;
mod report;
mod upstream;

use std::{collections::BTreeMap, sync::Arc, time::Duration};
use tallystream_core::machine::encoding::Field;

use futures_util::future::join_all;
use tallystream_core::stream::{StreamRules, sourcing};
use tallystream_proto::{peer::StreamRecord, v1::Link};
use tokio::{sync::Semaphore, task::JoinSet};

use self::pull::Puller;
pub use self::remote::Remote;
use super::Service;
use crate::{
    cluster::{Catalog, Stream},
    raft::Group,
    storage::GroupId,
};

/// How long a feed waits for its upstream to have a leader, before it reports that and starts
/// again.
const LEADER_WAIT: Duration = Duration::from_secs(1);

/// The most pages, of all its feeds together, that a stream has waiting. The rest of its queue is
/// left to its own clients.
const QUEUED_PAGES_MAX: usize = 6;

/// What the task of one stream was started with. The task is restarted when any of it changes.
#[derive(PartialEq)]
struct TaskSettings {
    record: Arc<StreamRecord>,
    links: BTreeMap<String, Link>,
}

/// The tasks of this node's replicas that have something to follow. They end when this is dropped.
pub struct Followers {
    service: Service,
    /// The task of each stream, by the stream's id.
    running: BTreeMap<GroupId, (TaskSettings, JoinSet<()>)>,
}

impl Followers {
    pub fn new(service: &Service) -> Self {
        Self {
            service: service.with_patience(LEADER_WAIT),
            running: BTreeMap::new(),
        }
    }

    /// Starts, restarts and ends tasks as `catalog` asks. Its streams' groups have to be running.
    pub fn update(&mut self, catalog: &Catalog) {
        let mut previous = std::mem::take(&mut self.running);
        for stream in catalog.by_name.values() {
            let id = stream.id();
            let Some(config) = &stream.record.config else {
                continue;
            };
            let has_feeds = config.has_portions() || config.upstreams().next().is_some();
            if !has_feeds {
                continue;
            }
            let Some(group) = self.service.router.groups.get(id) else {
                continue;
            };

            let mut links = BTreeMap::new();
            for name in config.links() {
                if let Some(link) = catalog.links.get(name) {
                    links.insert(name.to_owned(), link.clone());
                }
            }
            let settings = TaskSettings {
                record: Arc::clone(&stream.record),
                links,
            };

            let unchanged = previous
                .remove(&id)
                .filter(|(started_with, _)| *started_with == settings);
            let running = unchanged.unwrap_or_else(|| {
                let task = pull_while_leading(
                    self.service.clone(),
                    Arc::clone(stream),
                    group,
                    settings.links.clone(),
                );
                (settings, JoinSet::from_iter([task]))
            });
            self.running.insert(id, running);
        }
    }
}

/// Pulls the feeds of `stream` whenever this node leads it.
async fn pull_while_leading(
    service: Service,
    stream: Arc<Stream>,
    group: Arc<Group>,
    links: BTreeMap<String, Link>,
) {
    let Some(contacts) = group.rules().map(StreamRules::contacts) else {
        return;
    };
    let me = service.router.groups.me.node;
    let config = stream.record.config.clone().unwrap_or_default();
    let feeds = sourcing::feeds(&config, &stream.other_nodes(me).into_wire());
    let room = Semaphore::new(QUEUED_PAGES_MAX);

    let mut leader = group.leader();
    while leader.wait_for(|leader| *leader == Some(me)).await.is_ok() {
        let pulling = async {
            if stream.is_per_node() {
                while service
                    .adopt_settings(&stream, &stream.record)
                    .await
                    .is_err()
                {
                    tokio::time::sleep(LEADER_WAIT).await;
                }
            }

            let pullers = feeds.iter().map(|feed| Puller {
                service: &service,
                stream: &stream,
                group: &group,
                contacts,
                links: &links,
                room: &room,
                feed,
            });
            join_all(pullers.map(Puller::run)).await;
            // This is reached only by a stream without feeds.
            std::future::pending().await
        };
        let lead_lost = async { drop(leader.wait_for(|leader| *leader != Some(me)).await) };
        tokio::select! {
            () = pulling => {}
            () = lead_lost => contacts.clear(),
        }
    }
}
