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
    storage::{GroupId, LogIndex},
};

/// The pause after the first attempt that finds no leader. It doubles with each further one.
const RETRY_PAUSE_MIN: Duration = Duration::from_millis(1);

/// The longest pause between two attempts.
const RETRY_PAUSE_MAX: Duration = Duration::from_millis(25);

/// How long a node that has lost the lead may still take to answer, before its silence counts.
const DEPOSED_GRACE: Duration = Duration::from_millis(200);

/// What a node with no replica has learnt of the leader is trusted for this long.
const HINT_LIFETIME: Duration = Duration::from_millis(200);

/// The catalog gets at least this long to catch up, however little patience the caller has.
const CATCH_UP_WAIT_MIN: Duration = Duration::from_millis(200);

/// The way to one group.
pub struct Route {
    group: GroupId,
    /// The stream's name, for errors.
    name: String,
    replicas: Mutex<Vec<NodeId>>,
    /// In `per_node` mode, the one node to call. Every node then runs a group of its own under the
    /// same id, and no other can stand in for it.
    contributor: Option<NodeId>,
    hint: Mutex<Hint>,
}

/// The node to try, if this one has no replica to ask who leads.
#[derive(Default)]
struct Hint {
    /// 0 if there is none.
    node: NodeId,
    /// When the hint last proved right, or a search for the leader ended.
    checked_at: Option<Instant>,
}

impl Hint {
    fn unchecked(node: NodeId) -> Self {
        Self {
            node,
            checked_at: None,
        }
    }

    fn is_fresh(&self) -> bool {
        self.checked_at
            .is_some_and(|time| time.elapsed() < HINT_LIFETIME)
    }
}

impl Route {
    pub fn new(group: GroupId, name: &str) -> Self {
        Self {
            group,
            name: name.to_owned(),
            replicas: Mutex::default(),
            contributor: None,
            hint: Mutex::default(),
        }
    }

    /// The way to the group that `node` runs for a `per_node` stream.
    pub fn to_contributor(group: GroupId, name: &str, node: NodeId) -> Self {
        Self {
            contributor: Some(node),
            ..Self::new(group, name)
        }
    }

    pub fn group(&self) -> GroupId {
        self.group
    }

    /// In `per_node` mode, the contributor to which this route leads.
    pub fn contributor(&self) -> Option<NodeId> {
        self.contributor
    }

    /// Sets the nodes that have a replica. The first is the one most likely to lead.
    pub fn set_replicas(&self, nodes: impl Iterator<Item = NodeId>) {
        let mut replicas = self.replicas.lock();
        let mut hint = self.hint.lock();

        replicas.clear();
        for node in nodes {
            if !replicas.contains(&node) {
                replicas.push(node);
            }
        }

        if !replicas.contains(&hint.node) {
            *hint = Hint::unchecked(replicas.first().copied().unwrap_or_default());
        }
    }

    /// Notes that the node `tried` does not lead. Unless another call has changed the hint
    /// meanwhile, it becomes the node that was `suggested`, or else the next replica in turn.
    fn note_miss(&self, tried: NodeId, suggested: Option<NodeId>) {
        let replicas = self.replicas.lock();
        let following = replicas.iter().skip_while(|node| **node != tried).nth(1);
        let next = match suggested {
            Some(node) if node != tried => node,
            _ => following.or(replicas.first()).copied().unwrap_or_default(),
        };

        let mut hint = self.hint.lock();
        if hint.node == tried {
            *hint = Hint::unchecked(next);
        }
    }
}

/// The replica at which an attempt is made.
enum Replica {
    Local(Arc<Group>),
    Remote(Arc<Peer>),
}

/// Which replicas may answer a call.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Recipient {
    Leader,
    AnyReplica,
}

/// One try of a call at one node.
struct Attempt<F> {
    node: NodeId,
    /// The answer to come, or `None` if there is no way to the node.
    answer: Option<F>,
}

/// Takes calls to groups. Wherever a method takes `patience`, that bounds the search for a leader,
/// and not the work.
pub struct Router {
    pub groups: Arc<Groups>,
    pub catalog: watch::Receiver<Arc<Catalog>>,
    /// The way to the metadata group.
    pub metadata: Arc<Route>,
}

impl Router {
    /// The latest catalog that this node has.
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
        let command = Arc::new(command.into_command());
        let (outcome, _) = self.submit(route, command, patience).await?;
        Reply::decode(outcome)
    }

    /// Takes `command` to the leader of the metadata group.
    pub async fn change_metadata<C: MetadataCommand>(
        self: &Arc<Self>,
        command: C,
        patience: Duration,
    ) -> Result<C::Reply, Error> {
        let command = Arc::new(command.into_command());
        let (outcome, _) = self.submit(&self.metadata, command, patience).await?;
        Reply::decode(outcome)
    }

    /// Takes an encoded command to the leader. Gives the outcome, and the node that decided it.
    ///
    /// The first attempt is made before this returns, so that commands keep their order while the
    /// leader stays.
    pub fn submit(
        self: &Arc<Self>,
        route: &Arc<Route>,
        command: Arc<Command>,
        patience: Duration,
    ) -> impl Future<Output = Result<(Outcome, NodeId), Error>> + use<> {
        let router = Arc::clone(self);
        let route = Arc::clone(route);
        let group = route.group;
        let command = sabotage::tampered(command);
        let send = move |replica: Replica| match replica {
            Replica::Local(local) => Either::Left(local.submit(Arc::clone(&command))),
            Replica::Remote(peer) => Either::Right(peer.submit(group, &command)),
        };

        let first = self.attempt(&route, Recipient::Leader, &send);
        let unknown = Reason::OutcomeUnknown.because("the leader changed before it answered");
        let if_deposed = CallError::Failed(unknown);
        async move {
            router
                .retry(&route, Recipient::Leader, patience, if_deposed, first, send)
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
        let query = question.encoded();
        let answer = self.read_encoded(route, query, patience).await?;
        R::decode(answer)
    }

    /// How far the group's leader has applied its log.
    pub async fn applied_index(
        &self,
        route: &Route,
        patience: Duration,
    ) -> Result<LogIndex, Error> {
        let question = Question::new(GetPosition).indexed();
        let position = self.read(route, &question, patience).await?;
        Ok(position.applied_index)
    }

    async fn read_encoded(
        &self,
        route: &Route,
        query: &Query,
        patience: Duration,
    ) -> Result<Answer, Error> {
        let sabotaged = sabotage::serves_stale_reads().then(|| Query {
            stale: route.group != METADATA_GROUP,
            ..query.clone()
        });
        let query = sabotaged.as_ref().unwrap_or(query);

        let recipient = if query.stale {
            Recipient::AnyReplica
        } else {
            Recipient::Leader
        };
        let send = |replica: Replica| async move {
            match replica {
                Replica::Local(local) => local.read(query).await,
                Replica::Remote(peer) => peer.read(route.group, query).await,
            }
        };

        let first = self.attempt(route, recipient, &send);
        let if_deposed = CallError::NotLeader(None);
        let (answer, _) = self
            .retry(route, recipient, patience, if_deposed, first, send)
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
        let send = |replica: Replica| async move {
            match replica {
                Replica::Local(local) => local.step_down(to).await,
                Replica::Remote(peer) => peer.step_down(route.group, to).await,
            }
        };

        let first = self.attempt(route, Recipient::Leader, &send);
        let if_deposed = CallError::NotLeader(None);
        let (leader, _) = self
            .retry(route, Recipient::Leader, patience, if_deposed, first, send)
            .await?;
        Ok(leader)
    }

    /// Finds the leader ahead of a pipeline of commands, which would lose their order if each
    /// searched by itself.
    pub async fn locate(&self, route: &Route, patience: Duration) {
        if route.hint.lock().is_fresh() {
            return;
        }
        let knows_leader = |local: Arc<Group>| local.known_leader().is_some();
        if self.groups.get(route.group).is_some_and(knows_leader) {
            return;
        }

        // If there is no leader, the commands find that out for themselves, all at the same time.
        let _ = self.applied_index(route, patience).await;
        route.hint.lock().checked_at = Some(Instant::now());
    }

    /// Brings the catalog up to all that was committed before this call.
    pub async fn refresh(&self, patience: Duration) -> Result<Arc<Catalog>, Error> {
        let index = self.applied_index(&self.metadata, patience).await?;

        let mut catalogs = self.catalog.clone();
        let caught_up = catalogs.wait_for(|catalog| catalog.index >= Some(index));
        let deadline = Instant::now() + patience.max(CATCH_UP_WAIT_MIN);
        match timeout_at(deadline, caught_up).await {
            Ok(Ok(catalog)) => Ok(Arc::clone(&catalog)),
            _ => {
                let message = "this node is still catching up with the cluster's metadata";
                Err(Reason::Unavailable.because(message))
            }
        }
    }

    /// Picks a node, and has `send` start the call there if there is a way to it.
    fn attempt<F>(
        &self,
        route: &Route,
        recipient: Recipient,
        send: &impl Fn(Replica) -> F,
    ) -> Attempt<F> {
        let local = self.groups.get(route.group);
        let node = self.pick_node(route, recipient, local.as_deref());

        let replica = if node == self.groups.me.node {
            local.map(Replica::Local)
        } else {
            self.groups.peers.get(node).map(Replica::Remote)
        };
        Attempt {
            node,
            answer: replica.map(send),
        }
    }

    /// The node that is most likely to answer, or 0 if there is none. `local` is this node's
    /// replica.
    fn pick_node(&self, route: &Route, recipient: Recipient, local: Option<&Group>) -> NodeId {
        if let Some(contributor) = route.contributor {
            return contributor;
        }

        if let Some(local) = local
            && local.is_voter()
        {
            if recipient == Recipient::Leader {
                return local.known_leader().unwrap_or_default();
            }
            let is_readable = local.state.read(|_| ()).is_some();
            if is_readable {
                return self.groups.me.node;
            }
        }
        route.hint.lock().node
    }

    /// Waits for `attempt`, and makes further ones until a replica answers. Gives the answer, and
    /// the node that it came from.
    ///
    /// `if_deposed` is the result of an attempt whose leader is deposed without having answered.
    async fn retry<T, F: Future<Output = Result<T, CallError>>>(
        &self,
        route: &Route,
        recipient: Recipient,
        patience: Duration,
        if_deposed: CallError,
        mut attempt: Attempt<F>,
        send: impl Fn(Replica) -> F,
    ) -> Result<(T, NodeId), Error> {
        let deadline = Instant::now() + patience;
        let mut pause = RETRY_PAUSE_MIN;
        let can_be_deposed = recipient == Recipient::Leader && route.contributor.is_none();

        loop {
            let node = attempt.node;
            let result = match attempt.answer {
                Some(answer) => tokio::select! {
                    biased;
                    result = answer => result,
                    () = self.deposed(route, node), if can_be_deposed => Err(if_deposed.clone()),
                },
                None => Err(CallError::NotLeader(None)),
            };
            match result {
                Ok(value) => {
                    // An answer that any replica may give does not show who leads.
                    let checked_at = (recipient == Recipient::Leader).then(Instant::now);
                    *route.hint.lock() = Hint { node, checked_at };
                    return Ok((value, node));
                }
                Err(CallError::Failed(error)) => return Err(error),
                Err(CallError::NotLeader(suggested)) => route.note_miss(node, suggested),
            }

            if self.is_removed(route) {
                return Err(names::stream_not_found(&route.name));
            }
            if Instant::now() >= deadline {
                return Err(Reason::Unavailable.because(self.why_no_leader(route)));
            }

            sleep(pause).await;
            pause = (pause * 2).min(RETRY_PAUSE_MAX);
            attempt = self.attempt(route, recipient, &send);
        }
    }

    /// Whether `route` leads to a stream that the catalog does not have.
    fn is_removed(&self, route: &Route) -> bool {
        route.group != METADATA_GROUP && !self.catalog.borrow().by_id.contains_key(&route.group)
    }

    /// Returns a little after this node's replica has seen another take the lead from the remote
    /// `node`. If there is no replica here to see that, it never returns.
    async fn deposed(&self, route: &Route, node: NodeId) {
        let is_other = |leader: &Option<NodeId>| leader.is_some_and(|leader| leader != node);
        let is_deposed = match self.groups.get(route.group) {
            Some(local) if node != self.groups.me.node && local.is_voter() => {
                // The wait fails if the replica moves away meanwhile, and then it has seen nothing.
                local.leader().wait_for(is_other).await.is_ok()
            }
            _ => false,
        };

        if !is_deposed {
            return std::future::pending().await;
        }
        sleep(DEPOSED_GRACE).await;
    }

    /// The nodes among `nodes` to which this one has no connection.
    pub fn offline(&self, nodes: impl IntoIterator<Item = NodeId>) -> Vec<NodeId> {
        nodes
            .into_iter()
            .filter(|node| !self.is_online(*node))
            .collect()
    }

    /// Whether `node` is this one, or this one has a connection to it.
    pub fn is_online(&self, node: NodeId) -> bool {
        let peers = &self.groups.peers;
        node == self.groups.me.node || peers.get(node).is_some_and(|peer| peer.is_online())
    }

    /// The members to which this node has no connection.
    pub fn offline_members(&self, catalog: &Catalog) -> Vec<NodeId> {
        self.offline(members::ids(&catalog.members).map(|id| id.node))
    }

    /// Tells a user why no leader has answered, as far as this node knows.
    fn why_no_leader(&self, route: &Route) -> String {
        let me = self.groups.me.node;
        let group = if route.group == METADATA_GROUP {
            "the cluster".to_owned()
        } else {
            format!("stream {}", route.name)
        };

        if let Some(node) = route.contributor {
            return format!(
                "node {me} cannot reach the contributor of {group} that node {node} has"
            );
        }
        if self.has_lost_quorum(route) {
            return format!(
                "{group} has lost most of its replicas to damage; see `tally recover --help`"
            );
        }

        let voters = self.voting_nodes(route);
        let offline = self.offline(voters.iter().copied());
        if !voters.is_empty() && 2 * offline.len() >= voters.len() {
            let quorum = voters.len() / 2 + 1;
            return format!(
                "{group} has no quorum: it needs {quorum} of the nodes {voters:?}, and node {me} \
                 cannot reach {offline:?}"
            );
        }
        format!("{group} has no leader with a quorum just now, as far as node {me} can tell")
    }

    /// Whether a stream would lack a quorum even if all members were online.
    fn has_lost_quorum(&self, route: &Route) -> bool {
        let catalog = self.catalog();
        let Some(stream) = catalog.by_id.get(&route.group) else {
            return false;
        };
        let all_members = Vec::from_iter(members::ids(&catalog.members));
        !members::has_quorum(&stream.record, &all_members)
    }

    /// The nodes that count toward the group's quorum. Only a replica knows which are learners, so
    /// a node that has none gives them all.
    fn voting_nodes(&self, route: &Route) -> Vec<NodeId> {
        let local = self.groups.get(route.group);
        let voters = local.map(|local| local.voters()).unwrap_or_default();

        let mut nodes = route.replicas.lock().clone();
        if !voters.is_empty() {
            nodes.retain(|node| voters.iter().any(|voter| voter.node == *node));
        }
        nodes
    }
}
