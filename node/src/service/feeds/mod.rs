//! Moves data toward the streams that follow others: sources, mirrors, sites, and the nodes of a
//! `per_node` stream.
//!
//! A stream's leader pulls each of its feeds. It holds nothing that matters: where a feed stands is
//! in the stream's rows, and what a page means is for the core to say. So any failure is met by
//! starting again.

mod pull;
mod remote;
mod upstream;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures_util::future::join_all;
use tallystream_core::stream::{StreamRules, sourcing};
use tallystream_proto::{
    peer::StreamRecord,
    v1::{Link, StreamConfig},
};
use tokio::{sync::Semaphore, task::JoinSet};

use self::pull::Puller;
pub use self::remote::Remote;
use super::Service;
use crate::{
    cluster::{Catalog, Stream},
    raft::{Group, NodeId},
};

/// How long a feed waits for its upstream to have a leader, before it reports that and starts
/// again.
const LEADER_WAIT: Duration = Duration::from_secs(1);

/// The pages of all its feeds that a stream has waiting. The rest of its queue is left to its own
/// clients.
const QUEUED_PAGES_MAX: usize = 6;

/// All that the work for one stream rests on.
#[derive(PartialEq)]
struct Duty {
    record: Arc<StreamRecord>,
    links: BTreeMap<String, Link>,
}

/// The tasks of this node's replicas that have something to follow. They end with it.
pub struct Followers {
    service: Service,
    running: BTreeMap<u64, (Duty, JoinSet<()>)>,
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
        let mut before = std::mem::take(&mut self.running);
        for stream in catalog.by_name.values() {
            let id = stream.record.id;
            let follows = |config: &&StreamConfig| {
                config.has_portions() || config.upstreams().next().is_some()
            };
            let (Some(config), Some(group)) = (
                stream.record.config.as_ref().filter(follows),
                self.service.router.groups.get(id),
            ) else {
                continue;
            };
            let links = config
                .links()
                .filter_map(|name| Some((name.to_owned(), catalog.links.get(name)?.clone())));
            let duty = Duty {
                record: Arc::clone(&stream.record),
                links: links.collect(),
            };
            let running = before
                .remove(&id)
                .filter(|(known, _)| *known == duty)
                .unwrap_or_else(|| {
                    let service = self.service.clone();
                    let me = service.router.groups.me.node;
                    let mut task = JoinSet::new();
                    task.spawn(tend(
                        service,
                        me,
                        Arc::clone(stream),
                        group,
                        duty.links.clone(),
                    ));
                    (duty, task)
                });
            self.running.insert(id, running);
        }
    }
}

/// Pulls the feeds of `stream` whenever this node leads it.
async fn tend(
    service: Service,
    me: NodeId,
    stream: Arc<Stream>,
    group: Arc<Group>,
    links: BTreeMap<String, Link>,
) {
    let Some(contacts) = group.rules().map(StreamRules::contacts) else {
        return;
    };
    let feeds = sourcing::feeds(
        &stream.record.config.clone().unwrap_or_default(),
        &stream.nodes_beside(me),
    );
    let (mut leader, room) = (group.leader(), Semaphore::new(QUEUED_PAGES_MAX));
    while leader.wait_for(|leader| *leader == Some(me)).await.is_ok() {
        let work = async {
            while stream.is_per_node()
                && service
                    .adopt_settings(&stream, &stream.record)
                    .await
                    .is_err()
            {
                tokio::time::sleep(LEADER_WAIT).await;
            }
            let puller = |feed| {
                Puller {
                    service: &service,
                    stream: &stream,
                    group: &group,
                    contacts,
                    links: &links,
                    room: &room,
                    feed,
                }
                .run()
            };
            join_all(feeds.iter().map(puller)).await;
            std::future::pending().await
        };
        tokio::select! {
            () = work => {}
            () = async { drop(leader.wait_for(|leader| *leader != Some(me)).await) } => contacts.clear(),
        }
    }
}
