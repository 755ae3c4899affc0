//! openraft's own suite for stores, and a test for each way in which its defaults would hurt.

mod pipeline;
mod power;
mod unknown;

use std::{sync::Arc, time::Duration};

use futures_util::{StreamExt, stream::BoxStream};
use openraft::{
    async_runtime::WatchReceiver,
    storage::{IOFlushed, RaftLogStorage},
    testing::log::{StoreBuilder, Suite},
};
use parking_lot::Mutex;
use prost::Message as _;
use tallystream_core::stream::{StreamRules, settings};
use tallystream_proto::{
    peer::{
        Appended, Ballot, Command, Query, Request, Response, SnapshotPart, Writes, command,
        peer_service_client::PeerServiceClient,
        peer_service_server::{PeerService, PeerServiceServer},
        request, response, {self},
    },
    v1::{Reason, StreamConfig, Write},
};
use tokio::{net::TcpListener, sync::SetOnce};
use tonic::{Status, Streaming, transport::Server};

use super::{
    log_store::LogStore,
    machine::Machine,
    transport::{Connector, PeerGate, PeerServer, Peers},
    types::{Proposal, Types, Wire},
    *,
};
use crate::{
    api::grpc::incoming,
    environment::Environment,
    storage::{
        Disk, Sizes,
        tests::{Fixture, eventually},
    },
};

impl From<u64> for RaftId {
    fn from(node: u64) -> Self {
        Self {
            node,
            ..Self::default()
        }
    }
}

struct Stores;

impl StoreBuilder<Types, LogStore, Machine, Fixture> for Stores {
    async fn build(&self) -> Result<(Fixture, LogStore, Machine), openraft::StorageError<Types>> {
        let fixture = Fixture::new(Sizes {
            log_retain_bytes: Sizes::LOG_RETAIN_BYTES_MIN,
            ..Sizes::default()
        });
        let storage = fixture.storage.clone();
        let machine = Machine {
            state: storage.store.group(1).unwrap(),
            storage: storage.clone(),
        };
        Ok((
            fixture,
            LogStore {
                group: 1,
                storage,
                appended: Default::default(),
            },
            machine,
        ))
    }
}

#[tokio::test]
async fn the_storage_suite_of_openraft_passes() {
    Suite::test_all(Stores).await.unwrap();
}

#[tokio::test]
async fn a_log_whose_disk_has_failed_does_not_pretend_to_take_changes() {
    let (fixture, mut log, _) = Stores.build().await.unwrap();
    let entry = |index| {
        let id = peer::LogId {
            term: 1,
            leader: Some(RaftId::from(1).encoded()),
            index,
        };
        types::Entry::decoded(peer::Entry {
            id: Some(id),
            payload: None,
        })
    };
    log.append([entry(0)], IOFlushed::noop()).await.unwrap();
    fixture.disk.fail_after(0);
    assert!(fixture.storage.wal.sync().await.is_err());

    assert!(log.append([entry(1)], IOFlushed::noop()).await.is_err());
    assert!(log.truncate_after(None).await.is_err());
    assert!(log.purge(entry(0).log_id).await.is_err());
}

/// Stands in for the followers. It notes what it is sent, and agrees to as much as it is told to.
#[derive(Clone, Default)]
struct Followers(Arc<Mutex<Script>>);

#[derive(Default)]
struct Script {
    ignores_appends: bool,
    ignores_all: bool,
    denies_all: bool,
    seen: Vec<Request>,
}

impl Script {
    fn confirm(&self, append: &peer::Append) -> response::Kind {
        if self.denies_all {
            return response::Kind::Appended(Appended {
                conflict: append.previous,
                ..Appended::default()
            });
        }
        let matched = append
            .entries
            .last()
            .map_or(append.previous, |last| last.id);
        response::Kind::Appended(Appended {
            matched,
            ..Appended::default()
        })
    }
}

fn append_of(append: peer::Append) -> request::Kind {
    request::Kind::Append(append.encode_to_vec().into())
}

impl Followers {
    fn reply(&self, request: Request) -> Option<Response> {
        let mut script = self.0.lock();
        script.seen.push(request.clone());
        let kind = match request.kind.filter(|_| !script.ignores_all)? {
            request::Kind::Append(_) if script.ignores_appends => return None,
            request::Kind::Append(encoded) => {
                script.confirm(&peer::Append::decode(encoded).unwrap())
            }
            request::Kind::Heartbeat(heartbeat) => script.confirm(&heartbeat),
            request::Kind::Vote(ballot) | request::Kind::PreVote(ballot) => {
                response::Kind::Ballot(Ballot {
                    granted: true,
                    ..ballot
                })
            }
            _ => return None,
        };
        Some(Response {
            id: request.id,
            kind: Some(kind),
        })
    }

    fn count(&self, wanted: impl Fn(&request::Kind) -> bool) -> usize {
        self.0
            .lock()
            .seen
            .iter()
            .filter(|request| request.kind.as_ref().is_some_and(&wanted))
            .count()
    }
}

#[tonic::async_trait]
impl PeerService for Followers {
    type ExchangeStream = BoxStream<'static, Result<Response, Status>>;

    async fn exchange(
        &self,
        requests: tonic::Request<Streaming<Request>>,
    ) -> Result<tonic::Response<Self::ExchangeStream>, Status> {
        let followers = self.clone();
        let reply = move |request: Result<_, _>| {
            std::future::ready(request.map(|request| followers.reply(request)).transpose())
        };
        Ok(requests.into_inner().filter_map(reply).boxed().into())
    }

    async fn install_snapshot(
        &self,
        _: tonic::Request<Streaming<SnapshotPart>>,
    ) -> Result<tonic::Response<peer::Vote>, Status> {
        Err(Status::unimplemented("these followers never fall behind"))
    }
}

async fn serve(service: PeerServiceServer<impl PeerService>) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    tokio::spawn(
        Server::builder()
            .add_service(service)
            .serve_with_incoming(incoming(listener)),
    );
    address
}

/// Node 1 of a cluster.
struct Node {
    groups: Arc<Groups>,
    replicas: Vec<RaftId>,
    fixture: Fixture,
}

impl Node {
    fn alone(fixture: Fixture) -> Self {
        let groups = Groups::new(
            1.into(),
            fixture.storage.clone(),
            fixture.storage.beside_in_memory().unwrap(),
            Arc::new(Peers::new(
                1,
                Connector::new(&Environment::of_system(), None),
            )),
        );
        Self {
            groups,
            replicas: vec![1.into()],
            fixture,
        }
    }

    async fn before(followers: &Followers) -> Self {
        let (fixture, address) = (
            Fixture::new(Sizes::default()),
            serve(PeerServiceServer::new(followers.clone())).await,
        );
        let peers = Peers::new(1, Connector::new(&Environment::of_system(), None));
        peers.set([(2.into(), address.clone()), (3.into(), address)]);
        let groups = Groups::new(
            1.into(),
            fixture.storage.clone(),
            fixture.storage.beside_in_memory().unwrap(),
            Arc::new(peers),
        );
        Self {
            groups,
            replicas: [1, 2, 3].map(RaftId::from).into(),
            fixture,
        }
    }

    fn gate(&self) -> Arc<PeerGate> {
        Arc::new(PeerGate {
            groups: SetOnce::new_with(Some(Arc::clone(&self.groups))),
            ..PeerGate::default()
        })
    }

    async fn start(&self, id: u64) -> Arc<Group> {
        let config = StreamConfig {
            name: "S".into(),
            subjects: vec!["c".into()],
            allow_msg_counter: true,
            ..Default::default()
        };
        self.groups
            .start(
                id,
                0,
                &self.replicas,
                Arc::new(StreamRules::new(
                    settings::normalize(config, 1).unwrap(),
                    Default::default(),
                )),
            )
            .await
            .unwrap()
    }

    /// Starts a group, and makes its first increment.
    async fn lead(&self, id: u64) -> Arc<Group> {
        let group = self.start(id).await;
        assert_eq!(add_until_led(&group).await, "1");
        group
    }
}

fn add(
    group: &Group,
    amount: &str,
    count: usize,
) -> impl Future<Output = Result<String, CallError>> + use<> {
    let writes = vec![
        Write {
            subject: "c".into(),
            incr: amount.into(),
            ..Write::default()
        };
        count
    ];
    let outcome = group.submit(
        Command {
            kind: Some(command::Kind::Publish(Writes { writes })),
            ..Command::default()
        }
        .into(),
    );
    async {
        Ok(outcome
            .await?
            .results
            .pop()
            .unwrap()
            .into_result()
            .map_err(CallError::Failed)?
            .val)
    }
}

async fn add_until_led(group: &Group) -> String {
    loop {
        match add(group, "1", 1).await {
            Err(CallError::NotLeader(_)) => tokio::time::sleep(Duration::from_millis(5)).await,
            result => return result.unwrap(),
        }
    }
}

fn is_unknown(result: Result<String, CallError>) -> bool {
    matches!(result, Err(CallError::Failed(error)) if error.reason() == Reason::OutcomeUnknown)
}

fn term(group: &Group) -> u64 {
    group.raft.metrics().borrow_watched().current_term
}

#[tokio::test]
async fn after_a_power_cut_a_leader_has_its_writes_and_needs_a_new_term() {
    let node = Node::alone(Fixture::new(Sizes::default()));
    let state_before = node.fixture.copy_state();
    let group = node.lead(1).await;
    assert_eq!(add(&group, "5", 1).await.unwrap(), "6");

    let restarted = Node::alone(node.fixture.restarted_with(state_before).unwrap());
    let again = restarted.start(1).await;
    assert_eq!(add_until_led(&again).await, "7");
    assert!(term(&again) > term(&group));
}

#[tokio::test]
async fn a_write_is_not_answered_before_its_sync() {
    let node = Node::alone(Fixture::new(Sizes::default()));
    let group = node.lead(1).await;
    let (hold, index) = (
        node.fixture.disk.hold_syncs(),
        node.fixture.storage.wal.last_index(1),
    );
    let write = tokio::spawn(add(&group, "1", 1));
    eventually(|| node.fixture.storage.wal.last_index(1) > index).await;
    // A read makes a round trip through the Raft core, behind the write.
    assert_eq!(group.read(&Query::default()).await.unwrap().last_seq, 1);
    assert!(!write.is_finished());
    drop(hold);
    assert_eq!(write.await.unwrap().unwrap(), "2");
}

#[tokio::test]
async fn a_node_that_hears_nobody_does_not_raise_its_term() {
    let followers = Followers::default();
    followers.0.lock().ignores_all = true;
    let node = Node::before(&followers).await;
    let group = node.start(1).await;
    eventually(|| followers.count(|kind| matches!(kind, request::Kind::PreVote(_))) >= 6).await;
    assert_eq!(
        (
            followers.count(|kind| matches!(kind, request::Kind::Vote(_))),
            term(&group)
        ),
        (0, 0)
    );
}

#[tokio::test]
async fn an_isolated_leader_neither_hangs_nor_refuses_from_memory() {
    let followers = Followers::default();
    let node = Node::before(&followers).await;
    let group = node.lead(1).await;
    followers.0.lock().ignores_all = true;
    assert!(matches!(
        add(&group, "not a number", 1).await,
        Err(CallError::NotLeader(_))
    ));
    assert!(matches!(
        group.read(&Query::default()).await,
        Err(CallError::NotLeader(_))
    ));

    // Its lease has run out meanwhile, and has to be renewed before openraft takes another write.
    followers.0.lock().ignores_all = false;
    assert_eq!(add_until_led(&group).await, "2");
    followers.0.lock().ignores_all = true;
    assert!(is_unknown(add(&group, "10", 1).await));

    // The abandoned entry commits after all, and the next is computed on top of it.
    followers.0.lock().ignores_all = false;
    assert_eq!(add_until_led(&group).await, "13");
}

#[tokio::test]
async fn an_entry_that_another_slips_ahead_of_is_skipped() {
    let node = Node::alone(Fixture::new(Sizes::default()));
    let group = node.lead(1).await;
    let (hold, index) = (
        node.fixture.disk.hold_syncs(),
        node.fixture.storage.wal.last_index(1).unwrap(),
    );
    let predecessor = group.state.position().proposal;
    let intruder = peer::Proposal {
        id: Some(Default::default()),
        predecessor,
        rows: Default::default(),
    };
    group.raft.write(Proposal(intruder.into())).await.unwrap();
    let write = tokio::spawn(add(&group, "100", 1));
    eventually(|| node.fixture.storage.wal.last_index(1) == Some(index + 2)).await;
    drop(hold);
    assert!(is_unknown(write.await.unwrap()));
    assert_eq!(add_until_led(&group).await, "2");
}

#[tokio::test]
async fn an_idle_group_does_not_pin_the_log_but_a_snapshot_on_its_way_does() {
    let node = Node::alone(Fixture::new(Sizes {
        log_retain_bytes: Sizes::LOG_RETAIN_BYTES_MIN,
        ..Sizes::default()
    }));
    let (idle, busy, wal) = (
        node.lead(1).await,
        node.lead(2).await,
        &node.fixture.storage.wal,
    );
    let transfer = Arc::clone(&busy.transfers);
    while wal.purged(idle.id).is_none() {
        add(&busy, "1", 500).await.unwrap();
    }
    assert_eq!(wal.purged(busy.id), None);

    drop(transfer);
    let first_segment = node.fixture.disk.list().unwrap().remove(0);
    while node.fixture.disk.list().unwrap().contains(&first_segment) {
        add(&busy, "1", 500).await.unwrap();
    }
    assert_eq!(add_until_led(&idle).await, "2");
}

#[tokio::test]
async fn nonsense_from_a_peer_is_answered_and_harms_nothing() {
    let node = Node::alone(Fixture::new(Sizes::default()));
    let group = node.lead(1).await;
    let address = serve(PeerServer::service(node.gate())).await;
    let mut client = PeerServiceClient::new(
        Connector::new(&Environment::of_system(), None)
            .connect(&address)
            .await
            .unwrap(),
    );
    let vote = Some(peer::Vote {
        term: 99,
        leader: None,
        committed: true,
    });
    let entries = [5, 3].map(|index| peer::Entry {
        id: Some(peer::LogId {
            index,
            ..Default::default()
        }),
        payload: None,
    });
    let kinds = [
        None,
        Some(append_of(peer::Append {
            vote,
            entries: entries.into(),
            ..Default::default()
        })),
        Some(request::Kind::Heartbeat(peer::Append::default())),
        Some(request::Kind::Command(vec![0xff; 9].into())),
    ];
    let requests = |target: &str| {
        let requests = kinds.clone().map(|kind| Request {
            id: 1,
            group: 1,
            stay: None,
            kind,
        });
        let mut request = tonic::Request::new(futures_util::stream::iter(requests));
        request
            .metadata_mut()
            .insert("tally-target", target.parse().unwrap());
        request
    };
    let foreign = client
        .exchange(requests("0000000000000002/1/0000000000000000"))
        .await;
    assert_eq!(foreign.unwrap_err().code(), tonic::Code::FailedPrecondition);

    let responses = client
        .exchange(requests("0000000000000001/1/0000000000000000"))
        .await
        .unwrap()
        .into_inner();
    let failures = responses.filter(|response| {
        std::future::ready(matches!(
            response,
            Ok(Response {
                kind: Some(response::Kind::Failure(_)),
                ..
            })
        ))
    });
    assert_eq!(failures.count().await, kinds.len());
    assert_eq!(add(&group, "1", 1).await.unwrap(), "2");
}

#[tokio::test]
async fn a_follower_whose_disk_is_slow_answers_heartbeats_and_confirms_no_entry() {
    let mut node = Node::alone(Fixture::new(Sizes::default()));
    node.replicas = [2, 1, 3].map(RaftId::from).into();
    node.start(1).await;
    let address = serve(PeerServer::service(node.gate())).await;
    let (leader, peers) = (
        Some(RaftId::from(2).encoded()),
        Peers::new(1, Connector::new(&Environment::of_system(), None)),
    );
    peers.set([(1.into(), address)]);
    let follower = peers.get(1).unwrap();
    eventually(|| follower.control.is_connected() && follower.log.is_connected()).await;
    let first = node.fixture.storage.wal.entries(1, 0..1, 1).unwrap()[0].id;
    let beat = peer::Append {
        vote: Some(peer::Vote {
            term: 5,
            leader,
            committed: true,
        }),
        previous: first,
        ..Default::default()
    };
    let heartbeat = |beat| {
        follower
            .control
            .call(1, Some(0), request::Kind::Heartbeat(beat))
            .unwrap()
    };
    let agreed = heartbeat(beat.clone()).await;
    assert_eq!(
        agreed,
        Some(response::Kind::Appended(Appended {
            matched: first,
            ..Appended::default()
        }))
    );

    let hold = node.fixture.disk.hold_syncs();
    let entries = vec![peer::Entry {
        id: Some(peer::LogId {
            term: 5,
            leader,
            index: 1,
        }),
        payload: None,
    }];
    let append = append_of(peer::Append {
        entries,
        ..beat.clone()
    });
    let appended = tokio::spawn(follower.log.call(1, Some(0), append).unwrap());
    eventually(|| node.fixture.storage.wal.last_index(1) == Some(1)).await;
    assert_eq!(
        tokio::time::timeout(Duration::from_secs(60), heartbeat(beat.clone()))
            .await
            .unwrap(),
        agreed
    );
    assert!(!appended.is_finished());

    let deposed = tokio::spawn(heartbeat(peer::Append {
        vote: Some(peer::Vote {
            term: 4,
            leader,
            committed: true,
        }),
        ..beat.clone()
    }));
    drop(hold);
    assert!(matches!(
        deposed.await.unwrap(),
        Some(response::Kind::Appended(Appended {
            higher_vote: Some(_),
            ..
        }))
    ));

    // Its leader knows of an entry that it has confirmed, and no longer has.
    appended.await.unwrap();
    heartbeat(peer::Append {
        previous: Some(peer::LogId {
            term: 5,
            leader,
            index: 2,
        }),
        ..beat
    })
    .await;
    assert!(
        node.fixture
            .storage
            .halt
            .reason()
            .unwrap()
            .to_string()
            .contains("has lost entry 2")
    );
}

#[tokio::test]
async fn a_follower_that_has_lost_what_it_confirmed_does_not_harm_its_leader() {
    let followers = Followers::default();
    let node = Node::before(&followers).await;
    let group = node.lead(1).await;
    eventually(|| {
        group
            .replicas()
            .iter()
            .all(|replica| replica.status.lag == 0)
    })
    .await;
    *followers.0.lock() = Script {
        denies_all: true,
        ..Script::default()
    };
    assert!(add(&group, "1", 1).await.is_err());
    eventually(|| followers.count(|kind| matches!(kind, request::Kind::Heartbeat(_))) >= 4).await;
    followers.0.lock().denies_all = false;
    add_until_led(&group).await;
    assert!(node.fixture.storage.halt.reason().is_none());
}

#[tokio::test]
async fn rows_that_do_not_fit_together_fail_the_call_and_not_the_node() {
    let node = Node::alone(Fixture::new(Sizes::default()));
    let group = node.lead(1).await;
    let (mut rows, predecessor) = (Vec::new(), group.state.position().proposal);
    tallystream_core::machine::rows::pack_change(&mut rows, (&[1], Some(&[0xff])));
    group
        .raft
        .client_write(Proposal(
            peer::Proposal {
                id: predecessor,
                predecessor,
                rows: rows.into(),
            }
            .into(),
        ))
        .await
        .unwrap();
    let failures = [
        group.read(&Query::default()).await.map(drop),
        add(&group, "1", 1).await.map(drop),
    ];
    assert!(failures.iter().all(
        |it| matches!(it, Err(CallError::Failed(error)) if error.reason() == Reason::Unavailable)
    ));
    let storage = &node.fixture.storage;
    assert!(storage.halt.reason().is_none() && storage.suspects.take().contains(&1));
}

#[tokio::test]
async fn accepted_connections_do_not_delay_small_writes() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let _client = tokio::net::TcpStream::connect(listener.local_addr().unwrap())
        .await
        .unwrap();
    assert!(
        incoming(listener)
            .next()
            .await
            .unwrap()
            .unwrap()
            .nodelay()
            .unwrap()
    );
}

#[tokio::test]
async fn a_hand_over_that_nobody_takes_is_offered_again_and_then_to_another() {
    let followers = Followers::default();
    let node = Node::before(&followers).await;
    let group = node.lead(1).await;
    eventually(|| group.replicas().iter().all(|replica| replica.status.online)).await;
    tokio::spawn(group.step_down(2));
    let offers_to = |heir: u64| {
        followers.count(|kind| matches!(kind, request::Kind::Transfer(it) if it.to.is_some_and(|to| to.node == heir)))
    };
    // Each offer goes to both followers.
    eventually(|| offers_to(2) > 2 && offers_to(3) > 0).await;
}
