//! Plain subscriptions across the cluster. Nothing is stored, and a post reaches each subscriber at
//! most once.
//!
//! Every node knows every subscription. The node where a post begins picks the member of each queue
//! group, and sends one copy to each node that has a taker. What one node sends to another arrives
//! in order.

mod relay;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures_util::future::join_all;
use parking_lot::RwLock;
use smallvec::SmallVec;
use tallystream_core::stream::names;
use tallystream_proto::{
    peer::{Interest, relayed::Kind},
    v1::{Error, Reason},
};
use tokio::{
    sync::{Notify, watch},
    time::timeout,
};
use xxhash_rust::xxh3::xxh3_64;

use self::relay::Outlet;
pub use self::relay::{RelayServer, keep_relaying};
use super::rights::{Audience, Caller};
use crate::{cluster::routing::filters::FilterMap, environment::Environment, raft::NodeId};

/// The subscriptions that one node's own clients have.
const SUBSCRIPTIONS_MAX: usize = 1 << 18;
/// A sender that can wait does, while this much is on its way to a subscriber.
const CONGESTED_BYTES: usize = 4 << 20;
/// How long a node that does not confirm a subscription can hold up the subscriber.
const SETTLE_WAIT: Duration = Duration::from_millis(250);
/// A new subscription wakes only those who wait for a filter of the same hash.
const ARRIVAL_SHARDS: usize = 64;

#[derive(Clone, Copy, Default)]
pub struct Post<'a> {
    /// The subject that finds the subscribers.
    pub to: &'a str,
    /// The subject that they are shown, if it is another.
    pub shown: &'a str,
    pub reply: &'a str,
    /// As NATS encodes them.
    pub headers: &'a [u8],
    pub body: &'a [u8],
    /// The connection of this node that it came from, or 0.
    pub sender: u64,
    pub audience: Audience<'a>,
}

impl Post<'_> {
    /// Whether its headers begin with a status, such as that of a heartbeat.
    pub fn has_status(&self) -> bool {
        let first_line = self
            .headers
            .split(|byte| *byte == b'\n')
            .next()
            .unwrap_or_default();
        first_line.trim_ascii().len() > "NATS/1.0".len()
    }
}

/// The receiving end of a subscription. It must not wait, or call the bus.
pub trait Sink: Send + Sync {
    /// Says whether it wants further posts.
    fn take(&self, post: &Post<'_>) -> bool;

    fn ignores(&self, _post: &Post<'_>) -> bool {
        false
    }

    /// The bytes that it has taken and not passed on.
    fn backlog(&self) -> usize {
        0
    }
}

struct Entry {
    node: NodeId,
    /// Unique on its node.
    id: u64,
    /// Empty outside a queue group.
    queue: String,
    caller: Caller,
    /// `None` if it is on another node.
    sink: Option<Arc<dyn Sink>>,
}

impl Entry {
    fn ignores(&self, post: &Post<'_>) -> bool {
        !self.caller.is_in(post.audience)
            || self.sink.as_ref().is_some_and(|sink| sink.ignores(post))
    }

    fn interest(&self, filter: &str) -> Interest {
        let (token, readable) = self.caller.readable();
        Interest {
            id: self.id,
            filter: filter.to_owned(),
            queue: self.queue.clone(),
            token,
            readable,
        }
    }
}

#[derive(Default)]
struct Table {
    entries: FilterMap<Entry>,
    own_count: usize,
    /// Counts the changes to this node's subscriptions.
    changes: u64,
    /// The ways to the nodes that are connected.
    outlets: BTreeMap<NodeId, Outlet>,
    /// Counts the streams that each node has opened to this one. Only the last is listened to.
    inlets: BTreeMap<NodeId, u64>,
}

impl Table {
    fn announce(&mut self, change: &Kind) {
        self.changes += 1;
        self.outlets
            .retain(|_, outlet| outlet.announce(change.clone()));
    }

    fn reaches(&self, entry: &Entry, post: &Post<'_>) -> bool {
        (entry.sink.is_some() || self.outlets.contains_key(&entry.node)) && !entry.ignores(post)
    }
}

pub struct Bus {
    me: NodeId,
    env: Environment,
    table: RwLock<Table>,
    arrivals: [Notify; ARRIVAL_SHARDS],
    nats_addresses: watch::Sender<BTreeMap<NodeId, String>>,
}

/// Lasts until it is dropped, or its sink wants no more.
pub struct Subscription {
    bus: Arc<Bus>,
    filter: String,
    id: u64,
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.bus.unsubscribe(&self.filter, self.id);
    }
}

impl Bus {
    /// `nats_address` is empty if this node has no NATS port.
    pub fn new(me: NodeId, nats_address: String, env: Environment) -> Self {
        Self {
            me,
            env,
            table: RwLock::default(),
            arrivals: std::array::from_fn(|_| Notify::new()),
            nats_addresses: watch::Sender::new(BTreeMap::from([(me, nats_address)])),
        }
    }

    /// Where each member that this node has heard from takes NATS clients. An empty address is
    /// nowhere.
    pub fn nats_addresses(&self) -> watch::Receiver<BTreeMap<NodeId, String>> {
        self.nats_addresses.subscribe()
    }

    pub fn subscribe(
        self: &Arc<Self>,
        filter: &str,
        queue: &str,
        caller: Caller,
        sink: Arc<dyn Sink>,
    ) -> Result<Subscription, Error> {
        names::check_filter(filter)?;
        let mut table = self.table.write();
        if table.own_count >= SUBSCRIPTIONS_MAX {
            return Err(Reason::Overloaded
                .because(format!("this node has {SUBSCRIPTIONS_MAX} subscriptions")));
        }
        let id = table.changes;
        table.own_count += 1;
        let entry = Entry {
            node: self.me,
            id,
            queue: queue.to_owned(),
            caller,
            sink: Some(sink),
        };
        table.announce(&Kind::Subscribe(entry.interest(filter)));
        table.entries.insert(filter, entry);
        self.arrival(filter).notify_waiters();
        Ok(Subscription {
            bus: Arc::clone(self),
            filter: filter.to_owned(),
            id,
        })
    }

    fn unsubscribe(&self, filter: &str, id: u64) {
        let mut table = self.table.write();
        if table
            .entries
            .remove(filter, |entry| (entry.node, entry.id) == (self.me, id))
            .is_some()
        {
            table.own_count -= 1;
            table.announce(&Kind::Unsubscribe(Interest {
                id,
                filter: filter.to_owned(),
                ..Interest::default()
            }));
        }
    }

    /// Returns once the other nodes know this one's subscriptions as they are now.
    pub async fn settle(&self) {
        let receipts: Vec<_> = {
            let table = self.table.read();
            table
                .outlets
                .values()
                .map(|outlet| outlet.receipt(table.changes))
                .collect()
        };
        let _ = timeout(SETTLE_WAIT, join_all(receipts)).await;
    }

    /// Says whether it had any subscriber.
    pub fn post(&self, post: &Post<'_>) -> bool {
        let table = self.table.read();
        let mut takers: SmallVec<[&(String, Entry); 4]> = SmallVec::new();
        // For each queue group: its place among the takers, and how many of its members have been
        // seen.
        let mut groups: BTreeMap<&str, (usize, usize)> = BTreeMap::new();
        for found @ (_, entry) in table.entries.covering(post.to) {
            if !table.reaches(entry, post) {
                continue;
            }
            if let Some((place, seen)) = groups.get_mut(entry.queue.as_str()) {
                *seen += 1;
                if self.env.random().usize(..*seen) == 0 {
                    takers[*place] = found;
                }
                continue;
            }
            if !entry.queue.is_empty() {
                groups.insert(&entry.queue, (takers.len(), 1));
            }
            takers.push(found);
        }
        for (node, outlet) in &table.outlets {
            let mut theirs = takers
                .iter()
                .map(|(_, entry)| entry)
                .filter(|entry| entry.node == *node)
                .peekable();
            if theirs.peek().is_some() {
                outlet.forward(
                    post,
                    theirs
                        .filter(|entry| !entry.queue.is_empty())
                        .map(|entry| entry.id)
                        .collect(),
                );
            }
        }
        let (is_heard, sated) = (!takers.is_empty(), hand_out(post, takers));
        drop(table);
        sated
            .iter()
            .for_each(|(filter, id)| self.unsubscribe(filter, *id));
        is_heard
    }

    /// Delivers what another node has forwarded, with the `members` of queue groups that it picked.
    fn receive(&self, post: &Post<'_>, members: &[u64]) {
        let is_meant = |(_, entry): &&(String, Entry)| {
            (entry.queue.is_empty() || members.contains(&entry.id)) && !entry.ignores(post)
        };
        let sated = hand_out(
            post,
            self.table.read().entries.covering(post.to).filter(is_meant),
        );
        sated
            .iter()
            .for_each(|(filter, id)| self.unsubscribe(filter, *id));
    }

    /// Whether `post` would have a subscriber.
    pub fn is_heard(&self, post: &Post<'_>) -> bool {
        let table = self.table.read();
        table
            .entries
            .covering(post.to)
            .any(|(_, entry)| table.reaches(entry, post))
    }

    /// Whether a sender of `post` that can wait should.
    pub fn is_congested(&self, post: &Post<'_>) -> bool {
        let table = self.table.read();
        let backlog = |entry: &Entry| match &entry.sink {
            Some(sink) => sink.backlog(),
            None => table.outlets.get(&entry.node).map_or(0, Outlet::backlog),
        };
        table
            .entries
            .covering(post.to)
            .any(|(_, entry)| backlog(entry) > CONGESTED_BYTES && !entry.ignores(post))
    }

    /// Whether somebody who may see `post` has its very subject as a filter: in the group `queue`,
    /// unless that is empty.
    pub fn is_bound(&self, post: &Post<'_>, queue: &str) -> bool {
        let table = self.table.read();
        table
            .entries
            .under(post.to)
            .any(|entry| table.reaches(entry, post) && (queue.is_empty() || entry.queue == queue))
    }

    pub async fn until_bound(&self, post: &Post<'_>, queue: &str) {
        loop {
            let arrival = self.arrival(post.to).notified();
            if self.is_bound(post, queue) {
                return;
            }
            arrival.await;
        }
    }

    fn arrival(&self, filter: &str) -> &Notify {
        &self.arrivals[xxh3_64(filter.as_bytes()) as usize % ARRIVAL_SHARDS]
    }
}

/// Gives `post` to those of `takers` that are on this node, and returns the ones that want no more.
fn hand_out<'a>(
    post: &Post<'_>,
    takers: impl IntoIterator<Item = &'a (String, Entry)>,
) -> Vec<(String, u64)> {
    let sated = takers
        .into_iter()
        .filter(|(_, entry)| entry.sink.as_ref().is_some_and(|sink| !sink.take(post)));
    sated
        .map(|(filter, entry)| (filter.clone(), entry.id))
        .collect()
}
