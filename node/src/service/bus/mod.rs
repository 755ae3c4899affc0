//! Plain subscriptions across the cluster. Nothing is stored, and a post reaches each subscriber at
//! most once.
//!
//! Every node has a table of every subscription, its own and those of the others. The node where a
//! post begins looks the subject up, picks one member of each queue group, and sends one copy to
//! each node that has a recipient. What one node sends to another arrives in order.
//!
//! This file has the table and the posting. `relay` carries subscriptions and posts between nodes.
//! Writing a post to a client is left to the subscriber's [`Sink`].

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

/// The most subscriptions that one node's own clients can have.
const SUBSCRIPTIONS_MAX: usize = 1 << 18;
/// A sender that can wait does so while more than this is on its way to a subscriber.
const CONGESTED_BYTES: usize = 4 << 20;
/// How long a node that does not confirm a subscription can hold up the subscriber.
const SETTLE_WAIT: Duration = Duration::from_millis(250);
/// A new subscription wakes only those who wait for a filter of the same hash.
const ARRIVAL_SHARDS: usize = 64;

/// One message on the bus.
#[derive(Clone, Copy, Default)]
pub struct Post<'a> {
    /// The subject that finds the subscribers.
    pub subject: &'a str,
    /// The subject that they are shown, if it is another.
    pub shown_subject: &'a str,
    pub reply: &'a str,
    /// The headers, as NATS encodes them.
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
    /// Takes `post`, and returns whether it wants further ones.
    fn accept(&self, post: &Post<'_>) -> bool;

    /// Whether `post` should pass this subscriber by, as if it were not there.
    fn ignores(&self, _post: &Post<'_>) -> bool {
        false
    }

    /// The bytes that it has taken and not passed on.
    fn backlog(&self) -> usize {
        0
    }
}

/// One subscription in the table, of this node or of another.
struct Subscriber {
    node: NodeId,
    /// The subscription's id, which is unique on its node.
    id: u64,
    /// The name of its queue group, or empty if it is in none.
    queue: String,
    caller: Caller,
    /// `None` if it is on another node.
    sink: Option<Arc<dyn Sink>>,
}

impl Subscriber {
    fn ignores(&self, post: &Post<'_>) -> bool {
        !self.caller.is_in(post.audience)
            || self.sink.as_ref().is_some_and(|sink| sink.ignores(post))
    }

    /// The subscription as other nodes are told of it.
    fn interest(&self, filter: &str) -> Interest {
        let (token, readable) = self.caller.read_rights();
        Interest {
            id: self.id,
            filter: filter.to_owned(),
            queue: self.queue.clone(),
            token,
            readable,
        }
    }
}

/// All subscriptions of the cluster, and the streams to and from the other nodes.
#[derive(Default)]
struct Table {
    subscribers: FilterMap<Subscriber>,
    /// The number of subscriptions that are on this node.
    local_count: usize,
    /// Counts the changes to this node's subscriptions.
    changes: u64,
    /// The ways to the nodes that are connected.
    outlets: BTreeMap<NodeId, Outlet>,
    /// Counts the streams that each node has opened to this one. Only the last is listened to.
    inlets: BTreeMap<NodeId, u64>,
}

impl Table {
    /// Tells all connected nodes of `change`, and drops the outlets that have no room for it.
    fn announce(&mut self, change: &Kind) {
        self.changes += 1;
        self.outlets
            .retain(|_, outlet| outlet.announce(change.clone()));
    }

    /// Sends one copy of `post` to each other node that has any of `recipients`, with the ids of
    /// the members of queue groups among them.
    fn forward(&self, post: &Post<'_>, recipients: &[&(String, Subscriber)]) {
        for (node, outlet) in &self.outlets {
            let mut on_node = recipients
                .iter()
                .map(|(_, subscriber)| subscriber)
                .filter(|subscriber| subscriber.node == *node)
                .peekable();
            if on_node.peek().is_some() {
                let members = on_node.filter(|subscriber| !subscriber.queue.is_empty());
                outlet.forward(post, members.map(|member| member.id).collect());
            }
        }
    }

    /// Whether `subscriber` would take `post`, and is on this node or on one that is connected.
    fn reaches(&self, subscriber: &Subscriber, post: &Post<'_>) -> bool {
        (subscriber.sink.is_some() || self.outlets.contains_key(&subscriber.node))
            && !subscriber.ignores(post)
    }
}

/// This node's end of the bus.
pub struct Bus {
    me: NodeId,
    env: Environment,
    table: RwLock<Table>,
    /// These wake the tasks that wait in [`Self::until_bound`].
    arrivals: [Notify; ARRIVAL_SHARDS],
    nats_addresses: watch::Sender<BTreeMap<NodeId, String>>,
}

/// A subscription of this node. It lasts until it is dropped, or its sink wants no more.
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

    /// Has `sink` take the posts under `filter` that `caller` may see. Unless `queue` is empty, it
    /// shares them with the other members of that queue group.
    pub fn subscribe(
        self: &Arc<Self>,
        filter: &str,
        queue: &str,
        caller: Caller,
        sink: Arc<dyn Sink>,
    ) -> Result<Subscription, Error> {
        names::check_filter(filter)?;
        let mut table = self.table.write();
        if table.local_count >= SUBSCRIPTIONS_MAX {
            return Err(Reason::Overloaded
                .because(format!("this node has {SUBSCRIPTIONS_MAX} subscriptions")));
        }

        let id = table.changes;
        table.local_count += 1;
        let subscriber = Subscriber {
            node: self.me,
            id,
            queue: queue.to_owned(),
            caller,
            sink: Some(sink),
        };
        table.announce(&Kind::Subscribe(subscriber.interest(filter)));
        table.subscribers.insert(filter, subscriber);
        self.arrival(filter).notify_waiters();
        Ok(Subscription {
            bus: Arc::clone(self),
            filter: filter.to_owned(),
            id,
        })
    }

    fn unsubscribe(&self, filter: &str, id: u64) {
        let mut table = self.table.write();
        let is_meant = |subscriber: &Subscriber| subscriber.node == self.me && subscriber.id == id;
        if table.subscribers.remove(filter, is_meant).is_none() {
            return;
        }

        table.local_count -= 1;
        let interest = Interest {
            id,
            filter: filter.to_owned(),
            ..Interest::default()
        };
        table.announce(&Kind::Unsubscribe(interest));
    }

    /// Returns once the other nodes know this one's subscriptions as they are now.
    pub async fn wait_until_announced(&self) {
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

    /// Sends `post` to its subscribers on all nodes, and returns whether there were any.
    pub fn post(&self, post: &Post<'_>) -> bool {
        let table = self.table.read();
        let recipients = self.choose_recipients(&table, post);
        let is_heard = !recipients.is_empty();
        table.forward(post, &recipients);
        let finished = hand_out(post, recipients);
        drop(table);

        for (filter, id) in finished {
            self.unsubscribe(&filter, id);
        }
        is_heard
    }

    /// The subscribers that get `post`, each with its filter: all that are in no queue group, and a
    /// random member of each group.
    fn choose_recipients<'a>(
        &self,
        table: &'a Table,
        post: &Post<'a>,
    ) -> SmallVec<[&'a (String, Subscriber); 4]> {
        let mut recipients = SmallVec::new();
        // For each queue group: its place among the recipients, and how many of its members have
        // been seen.
        let mut groups: BTreeMap<&str, (usize, usize)> = BTreeMap::new();
        for found @ (_, subscriber) in table.subscribers.covering(post.subject) {
            if !table.reaches(subscriber, post) {
                continue;
            }

            // The nth member takes the place with a chance of 1 in n, which is fair to all.
            if let Some((place, seen)) = groups.get_mut(subscriber.queue.as_str()) {
                *seen += 1;
                if self.env.random().usize(..*seen) == 0 {
                    recipients[*place] = found;
                }
                continue;
            }

            if !subscriber.queue.is_empty() {
                groups.insert(&subscriber.queue, (recipients.len(), 1));
            }
            recipients.push(found);
        }
        recipients
    }

    /// Delivers what another node has forwarded, with the `members` of queue groups that it picked.
    fn receive(&self, post: &Post<'_>, members: &[u64]) {
        let is_meant = |(_, subscriber): &&(String, Subscriber)| {
            let is_chosen = subscriber.queue.is_empty() || members.contains(&subscriber.id);
            is_chosen && !subscriber.ignores(post)
        };
        let table = self.table.read();
        let finished = hand_out(
            post,
            table.subscribers.covering(post.subject).filter(is_meant),
        );
        drop(table);

        for (filter, id) in finished {
            self.unsubscribe(&filter, id);
        }
    }

    /// Whether `post` would have a subscriber.
    pub fn has_subscriber(&self, post: &Post<'_>) -> bool {
        let table = self.table.read();
        table
            .subscribers
            .covering(post.subject)
            .any(|(_, subscriber)| table.reaches(subscriber, post))
    }

    /// Whether a subscriber of `post` is so far behind that a sender who can wait should do so.
    pub fn is_congested(&self, post: &Post<'_>) -> bool {
        let table = self.table.read();
        let backlog = |subscriber: &Subscriber| match &subscriber.sink {
            Some(sink) => sink.backlog(),
            None => table
                .outlets
                .get(&subscriber.node)
                .map_or(0, Outlet::backlog),
        };
        table
            .subscribers
            .covering(post.subject)
            .any(|(_, subscriber)| {
                backlog(subscriber) > CONGESTED_BYTES && !subscriber.ignores(post)
            })
    }

    /// Whether somebody who may see `post` has exactly its subject as a filter. Unless `queue` is
    /// empty, only the members of that queue group count.
    pub fn is_bound(&self, post: &Post<'_>, queue: &str) -> bool {
        let table = self.table.read();
        table.subscribers.under(post.subject).any(|subscriber| {
            table.reaches(subscriber, post) && (queue.is_empty() || subscriber.queue == queue)
        })
    }

    /// Returns once [`Self::is_bound`] holds.
    pub async fn until_bound(&self, post: &Post<'_>, queue: &str) {
        loop {
            let arrival = self.arrival(post.subject).notified();
            if self.is_bound(post, queue) {
                return;
            }
            arrival.await;
        }
    }

    /// What is notified when a subscription to `filter` arrives.
    fn arrival(&self, filter: &str) -> &Notify {
        &self.arrivals[xxh3_64(filter.as_bytes()) as usize % ARRIVAL_SHARDS]
    }
}

/// Gives `post` to those of `recipients` that are on this node. Returns the filter and the id of
/// each that wants no more, for the caller to unsubscribe once it has released the table.
fn hand_out<'a>(
    post: &Post<'_>,
    recipients: impl IntoIterator<Item = &'a (String, Subscriber)>,
) -> Vec<(String, u64)> {
    let mut finished = Vec::new();
    for (filter, subscriber) in recipients {
        let Some(sink) = &subscriber.sink else {
            continue;
        };
        let wants_more = sink.accept(post);
        if !wants_more {
            finished.push((filter.clone(), subscriber.id));
        }
    }
    finished
}
