//! openraft's own suite for stores, and a test for each way in which its defaults would hurt.
//!
//! This file has what the tests share. Most of them run one real [`Node`] with a counter stream,
//! alone or as the leader of scripted [`Followers`].

mod followers;
mod leader;
mod pipeline;
mod power;
mod server;
mod stores;
mod unknown;

use std::{sync::Arc, time::Duration};

use tallystream_core::stream::{StreamRules, settings};
use tallystream_proto::{
    peer::{
        self, Command, Writes, command,
        peer_service_server::{PeerService, PeerServiceServer},
    },
    v1::{StreamConfig, Write},
};
use tokio::{net::TcpListener, sync::SetOnce, time::sleep};
use tonic::transport::Server;

use self::followers::Followers;
use super::{
    CallError, Group, Groups, RaftId,
    transport::{Connector, Peer, PeerGate, PeerServer, Peers},
    types::Proposal,
};
use crate::{
    environment::Environment,
    raft::NodeId,
    storage::{
        GroupId, Sizes,
        tests::{Fixture, eventually},
    },
};

const CLUSTER_ID: u64 = 1;

impl From<u64> for RaftId {
    fn from(node: u64) -> Self {
        Self {
            node: NodeId(node),
            ..Self::default()
        }
    }
}

impl RaftId {
    /// The nodes 1 to `count`, for any of the crate's tests.
    pub fn first_nodes(count: u64) -> Vec<Self> {
        let node = |number| Self {
            incarnation: 7,
            ..Self::from(number)
        };
        (1..=count).map(node).collect()
    }
}

/// A real node, as far as replication goes.
struct Node {
    groups: Arc<Groups>,
    /// The founders of each group that it starts. The first should lead.
    founders: Vec<RaftId>,
    fixture: Fixture,
}

impl Node {
    fn new(id: u64, founders: Vec<RaftId>, fixture: Fixture, peers: Peers) -> Self {
        let storage = fixture.storage.clone();
        let memory = storage.new_memory_storage().unwrap();
        let groups = Groups::new(id.into(), storage, memory, Arc::new(peers));
        Self {
            groups,
            founders,
            fixture,
        }
    }

    /// The only node of a new cluster.
    fn alone() -> Self {
        Self::alone_on(Fixture::new(Sizes::default()))
    }

    /// The only node of a cluster, with the storage in `fixture`.
    fn alone_on(fixture: Fixture) -> Self {
        Self::new(1, vec![1.into()], fixture, no_peers())
    }

    /// Node 1 of a cluster in which `followers` play the nodes 2 and 3.
    async fn with_followers(followers: &Followers) -> Self {
        let fixture = Fixture::new(Sizes::default());
        let address = serve(PeerServiceServer::new(followers.clone())).await;
        let peers = no_peers();
        peers.set([(2.into(), address.clone()), (3.into(), address)]);

        let founders = [1, 2, 3].map(RaftId::from).into();
        Self::new(1, founders, fixture, peers)
    }

    /// Opens the node's peer port, and gives its address.
    async fn listen(&self) -> String {
        let gate = PeerGate {
            groups: SetOnce::new_with(Some(Arc::clone(&self.groups))),
            ..PeerGate::default()
        };
        serve(PeerServer::service(Arc::new(gate))).await
    }

    /// Gives node 1 as another member would see it. It may not be connected yet.
    async fn as_peer(&self) -> Arc<Peer> {
        let peers = no_peers();
        peers.set([(1.into(), self.listen().await)]);
        peers.get(NodeId(1)).unwrap()
    }

    /// Starts the group `id`, as a stream with the one counter `c`.
    async fn start(&self, id: GroupId) -> Arc<Group> {
        let config = StreamConfig {
            name: "S".into(),
            subjects: vec!["c".into()],
            allow_msg_counter: true,
            ..Default::default()
        };
        let config = settings::normalize(config, 1).unwrap();
        let rules = Arc::new(StreamRules::new(config, Default::default()));
        self.groups
            .start(id, 0, &self.founders, rules)
            .await
            .unwrap()
    }

    /// Starts a group, and makes its first increment.
    async fn lead(&self, id: GroupId) -> Arc<Group> {
        let group = self.start(id).await;
        assert_eq!(add_until_led(&group).await, "1");
        group
    }

    /// The last index in the log of the group `id`.
    fn last_index(&self, id: GroupId) -> Option<u64> {
        let last = self.fixture.storage.wal.last_index(id)?;
        Some(last.0)
    }
}

fn connector() -> Connector {
    Connector::new(&Environment::of_system(), None)
}

fn no_peers() -> Peers {
    Peers::new(CLUSTER_ID, connector())
}

/// Runs `service` on a loopback port, and gives its address.
async fn serve(service: PeerServiceServer<impl PeerService>) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let server = Server::builder().add_service(service);
    tokio::spawn(server.serve_with_incoming(
        tonic::transport::server::TcpIncoming::from(listener).with_nodelay(Some(true)),
    ));
    address
}

fn increment(amount: &str) -> Write {
    Write {
        subject: "c".into(),
        incr: amount.into(),
        ..Write::default()
    }
}

/// Submits one command of `count` increments at once. The future gives the value after the last.
fn add(
    group: &Group,
    amount: &str,
    count: usize,
) -> impl Future<Output = Result<String, CallError>> + use<> {
    let writes = vec![increment(amount); count];
    let command = Command {
        kind: Some(command::Kind::Publish(Writes { writes })),
        ..Command::default()
    };
    let outcome = group.submit(command.into());

    async {
        let last = outcome.await?.results.pop().unwrap();
        let ack = last.into_result().map_err(CallError::Failed)?;
        Ok(ack.val)
    }
}

/// Adds 1, and tries again for as long as the replica says that it does not lead.
async fn try_add_until_led(group: &Group) -> Result<String, CallError> {
    loop {
        match add(group, "1", 1).await {
            Err(CallError::NotLeader(_)) => sleep(Duration::from_millis(5)).await,
            result => return result,
        }
    }
}

async fn add_until_led(group: &Group) -> String {
    try_add_until_led(group).await.unwrap()
}

/// A proposal that no proposer has made, on top of what `group` has applied.
fn foreign_proposal(group: &Group, id: Option<peer::ProposalId>, rows: Vec<u8>) -> Proposal {
    let proposal = peer::Proposal {
        id,
        predecessor: group.state.position().proposal,
        rows: rows.into(),
    };
    Proposal(proposal.into())
}

/// Waits until every replica has all that is committed.
async fn caught_up(group: &Group) {
    eventually(|| {
        let replicas = group.replicas();
        replicas.iter().all(|replica| replica.status.lag == 0)
    })
    .await;
}
