//! Takes a command or a query to its group's leader, on this node or another, and rides out
//! elections.

use std::{sync::Arc, time::Duration};

use futures_util::future::Either;
use parking_lot::Mutex;
use tallystream_core::{
    machine::calls::Reply,
    stream::{
        calls::{GetPosition, StreamCommand},
        names,
    },
};
use tallystream_proto::{
    peer::{Answer, Command, Outcome, Query},
    v1::{Error, Reason},
};
use tokio::{
    sync::watch,
    time::{Instant, sleep, timeout_at},
};

use super::catalog::Catalog;
use crate::{
    cluster::{
        METADATA_GROUP, Question,
        metadata::{calls::MetadataCommand, members},
    },
    raft::{CallError, Group, Groups, NodeId, transport::Peer},
    sabotage,
    storage::GroupId,
};

const RETRY_PAUSE_MIN: Duration = Duration::from_millis(1);
const RETRY_PAUSE_MAX: Duration = Duration::from_millis(25);
/// How long a node that has lost the lead may still take to answer, before its silence counts.
const FAREWELL: Duration = Duration::from_millis(200);
/// What a node with no replica has learnt of the leader is trusted for this long.
const HINT_FRESH: Duration = Duration::from_millis(200);

/// The way to one group.
pub struct Route {
    group: GroupId,
    name: String,
    replicas: Mutex<Vec<NodeId>>,
    /// In `per_node` mode every node runs a group of its own under the one id, and no other can
    /// stand in for it.
    side: Option<NodeId>,
    /// The node to try, if this one has no replica to ask, and when that last proved right.
    hint: Mutex<(NodeId, Option<Instant>)>,
}

impl Route {
    pub fn new(group: GroupId, name: &str) -> Self {
        Self {
            group,
            name: name.to_owned(),
            replicas: Mutex::default(),
            side: None,
            hint: Mutex::default(),
        }
    }

    pub fn to_side(group: GroupId, name: &str, node: NodeId) -> Self {
        Self {
            side: Some(node),
            ..Self::new(group, name)
        }
    }

    pub fn group(&self) -> GroupId {
        self.group
    }

    pub fn side(&self) -> Option<NodeId> {
        self.side
    }

    /// The first of `nodes` is the one most likely to lead.
    pub fn set_replicas(&self, nodes: impl Iterator<Item = NodeId>) {
        let (mut replicas, mut hint) = (self.replicas.lock(), self.hint.lock());
        replicas.clear();
        for node in nodes {
            if !replicas.contains(&node) {
                replicas.push(node);
            }
        }
        if !replicas.contains(&hint.0) {
            *hint = (replicas.first().copied().unwrap_or(0), None);
        }
    }

    fn missed(&self, tried: NodeId, suggested: Option<NodeId>) {
        let replicas = self.replicas.lock();
        let next = replicas
            .iter()
            .skip_while(|node| **node != tried)
            .nth(1)
            .or(replicas.first());
        let mut hint = self.hint.lock();
        if hint.0 == tried {
            *hint = (
                suggested
                    .filter(|node| *node != tried)
                    .or(next.copied())
                    .unwrap_or(0),
                None,
            );
        }
    }
}

enum Replica {
    Local(Arc<Group>),
    Remote(Arc<Peer>),
}

pub struct Router {
    pub groups: Arc<Groups>,
    pub catalog: watch::Receiver<Arc<Catalog>>,
    pub metadata: Arc<Route>,
}

impl Router {
    pub fn catalog(&self) -> Arc<Catalog> {
        Arc::clone(&self.catalog.borrow())
    }

    /// Takes `command` to the leader of a stream.
    pub async fn call<C: StreamCommand>(
        self: &Arc<Self>,
        route: &Arc<Route>,
        command: C,
        patience: Duration,
    ) -> Result<C::Reply, Error> {
        let (outcome, _) = self
            .submit(route, command.into_command().into(), patience)
            .await?;
        Reply::decode(outcome)
    }

    /// Takes `command` to the leader of the metadata group.
    pub async fn change_metadata<C: MetadataCommand>(
        self: &Arc<Self>,
        command: C,
        patience: Duration,
    ) -> Result<C::Reply, Error> {
        let (outcome, _) = self
            .submit(&self.metadata, command.into_command().into(), patience)
            .await?;
        Reply::decode(outcome)
    }

    /// Makes the first attempt at once, so that commands keep their order while the leader stays.
    /// Gives the outcome and the node that decided it. `patience` bounds the search for a
    /// leader, not the work.
    pub fn submit(
        self: &Arc<Self>,
        route: &Arc<Route>,
        command: Arc<Command>,
        patience: Duration,
    ) -> impl Future<Output = Result<(Outcome, NodeId), Error>> + use<> {
        let (router, route) = (Arc::clone(self), Arc::clone(route));
        let group = route.group;
        let command = sabotage::tampered(command);
        let attempt = move |replica: Replica| match replica {
            Replica::Local(local) => Either::Left(local.submit(Arc::clone(&command))),
            Replica::Remote(peer) => Either::Right(peer.submit(group, &command)),
        };
        let first = self.begin(&route, false, &attempt);
        let silence = CallError::Failed(
            Reason::OutcomeUnknown.because("the leader changed before it answered"),
        );
        async move {
            router
                .persist(&route, false, patience, silence, first, attempt)
                .await
        }
    }

    /// Takes `question` to the group's leader, or to any replica if it is stale.
    pub async fn read<R: Reply<Answer>>(
        &self,
        route: &Route,
        question: &Question<R>,
        patience: Duration,
    ) -> Result<R, Error> {
        R::decode(
            self.read_encoded(route, question.encoded(), patience)
                .await?,
        )
    }

    /// How far the group's leader has applied its log.
    pub async fn applied_index(&self, route: &Route, patience: Duration) -> Result<u64, Error> {
        Ok(self
            .read(route, &Question::new(GetPosition).indexed(), patience)
            .await?
            .applied_index)
    }

    async fn read_encoded(
        &self,
        route: &Route,
        query: &Query,
        patience: Duration,
    ) -> Result<Answer, Error> {
        let stale = sabotage::serves_stale_reads().then(|| Query {
            stale: route.group != METADATA_GROUP,
            ..query.clone()
        });
        let query = stale.as_ref().unwrap_or(query);
        let attempt = |replica: Replica| async move {
            match replica {
                Replica::Local(local) => local.read(query).await,
                Replica::Remote(peer) => peer.read(route.group, query).await,
            }
        };
        let first = self.begin(route, query.stale, &attempt);
        let (answer, _) = self
            .persist(
                route,
                query.stale,
                patience,
                CallError::NotLeader(None),
                first,
                attempt,
            )
            .await?;
        Ok(answer)
    }

    /// Has the leader hand over to `to`, or with 0 to any other, and gives the node that leads
    /// then.
    pub async fn step_down(
        &self,
        route: &Route,
        to: NodeId,
        patience: Duration,
    ) -> Result<NodeId, Error> {
        let attempt = |replica: Replica| async move {
            match replica {
                Replica::Local(local) => local.step_down(to).await,
                Replica::Remote(peer) => peer.step_down(route.group, to).await,
            }
        };
        let first = self.begin(route, false, &attempt);
        Ok(self
            .persist(
                route,
                false,
                patience,
                CallError::NotLeader(None),
                first,
                attempt,
            )
            .await?
            .0)
    }

    /// Finds the leader ahead of a pipeline of commands, which would lose their order if each
    /// searched by itself.
    pub async fn locate(&self, route: &Route, patience: Duration) {
        let is_fresh = route
            .hint
            .lock()
            .1
            .is_some_and(|proved| proved.elapsed() < HINT_FRESH);
        if !is_fresh
            && self
                .groups
                .get(route.group)
                .is_none_or(|local| local.known_leader().is_none())
        {
            // If there is none, the commands find that out for themselves, and all at the same
            // time.
            let _ = self.applied_index(route, patience).await;
            route.hint.lock().1 = Some(Instant::now());
        }
    }

    /// Brings the catalog up to all that was committed before this call.
    pub async fn refresh(&self, patience: Duration) -> Result<Arc<Catalog>, Error> {
        let index = self.applied_index(&self.metadata, patience).await?;
        let mut catalog = self.catalog.clone();
        let caught_up = catalog.wait_for(|catalog| catalog.index >= Some(index));
        match timeout_at(Instant::now() + patience.max(FAREWELL), caught_up).await {
            Ok(Ok(catalog)) => Ok(Arc::clone(&catalog)),
            _ => Err(Reason::Unavailable
                .because("this node is still catching up with the cluster's metadata")),
        }
    }

    /// Picks a node, and makes an attempt there if it can be reached.
    fn begin<F>(
        &self,
        route: &Route,
        any_replica: bool,
        attempt: &impl Fn(Replica) -> F,
    ) -> (NodeId, Option<F>) {
        let (me, local) = (self.groups.me.node, self.groups.get(route.group));
        let node =
            route
                .side
                .unwrap_or_else(|| match local.as_ref().filter(|local| local.is_voter()) {
                    Some(local) if any_replica && local.state.read(|_| ()).is_some() => me,
                    Some(local) if !any_replica => local.known_leader().unwrap_or(0),
                    _ => route.hint.lock().0,
                });
        let replica = match node == me {
            true => local.map(Replica::Local),
            false => self.groups.peers.get(node).map(Replica::Remote),
        };
        (node, replica.map(attempt))
    }

    /// Tries until a leader answers. `silence` is what it means when one is deposed without having
    /// answered.
    async fn persist<T, F: Future<Output = Result<T, CallError>>>(
        &self,
        route: &Route,
        any_replica: bool,
        patience: Duration,
        silence: CallError,
        (mut node, mut pending): (NodeId, Option<F>),
        attempt: impl Fn(Replica) -> F,
    ) -> Result<(T, NodeId), Error> {
        let (deadline, mut pause) = (Instant::now() + patience, RETRY_PAUSE_MIN);
        loop {
            let result = match pending {
                Some(pending) => tokio::select! {
                    biased;
                    result = pending => result,
                    () = self.deposed(route, node), if !any_replica && route.side.is_none() => Err(silence.clone()),
                },
                None => Err(CallError::NotLeader(None)),
            };
            match result {
                Ok(value) => {
                    *route.hint.lock() = (node, (!any_replica).then(Instant::now));
                    return Ok((value, node));
                }
                Err(CallError::Failed(error)) => return Err(error),
                Err(CallError::NotLeader(suggested)) => route.missed(node, suggested),
            }
            if route.group != METADATA_GROUP
                && !self.catalog.borrow().by_id.contains_key(&route.group)
            {
                return Err(names::stream_not_found(&route.name));
            }
            if Instant::now() >= deadline {
                return Err(self.no_leader(route));
            }
            sleep(pause).await;
            pause = (pause * 2).min(RETRY_PAUSE_MAX);
            (node, pending) = self.begin(route, any_replica, &attempt);
        }
    }

    /// Returns a little after this node's replica has seen another take the lead from the remote
    /// `node`.
    async fn deposed(&self, route: &Route, node: NodeId) {
        let local = self
            .groups
            .get(route.group)
            .filter(|local| node != self.groups.me.node && local.is_voter());
        let is_other = |leader: &Option<NodeId>| leader.is_some_and(|leader| leader != node);
        // A replica that moves away meanwhile has seen nothing.
        if async { local?.leader().wait_for(is_other).await.ok().map(drop) }
            .await
            .is_none()
        {
            return std::future::pending().await;
        }
        sleep(FAREWELL).await;
    }

    /// The nodes among `nodes` to which this one has no connection.
    pub fn offline(&self, nodes: impl IntoIterator<Item = NodeId>) -> Vec<NodeId> {
        let is_online = |node| {
            node == self.groups.me.node
                || self
                    .groups
                    .peers
                    .get(node)
                    .is_some_and(|peer| peer.is_online())
        };
        nodes.into_iter().filter(|node| !is_online(*node)).collect()
    }

    pub fn offline_members(&self, catalog: &Catalog) -> Vec<NodeId> {
        self.offline(members::ids(&catalog.members).map(|id| id.node))
    }

    fn no_leader(&self, route: &Route) -> Error {
        let group = if route.group == METADATA_GROUP {
            "the cluster".to_owned()
        } else {
            format!("stream {}", route.name)
        };
        let me = self.groups.me.node;
        // A learner does not count toward the quorum. Only a replica knows which ones those are.
        let voters = self
            .groups
            .get(route.group)
            .map(|local| local.voters())
            .unwrap_or_default();
        let mut replicas = route.replicas.lock().clone();
        replicas.retain(|node| voters.is_empty() || voters.iter().any(|voter| voter.node == *node));
        let (count, offline) = (replicas.len(), self.offline(replicas.iter().copied()));
        let catalog = self.catalog();
        let present = members::up(&catalog.members, &[]);
        let is_lost = catalog
            .by_id
            .get(&route.group)
            .is_some_and(|it| !members::has_quorum(&it.record, &present));
        Reason::Unavailable.because(if let Some(side) = route.side {
            format!("node {me} cannot reach the side of {group} that node {side} has")
        } else if is_lost {
            format!("{group} has lost most of its replicas to damage; see `tally recover --help`")
        } else if count > 0 && 2 * offline.len() >= count {
            format!(
                "{group} has no quorum: it needs {} of the nodes {:?}, and node {me} cannot reach \
                 {offline:?}",
                count / 2 + 1,
                replicas
            )
        } else {
            format!("{group} has no leader with a quorum just now, as far as node {me} can tell")
        })
    }
}
