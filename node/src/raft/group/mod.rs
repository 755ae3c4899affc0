//! This node's replica of one Raft group.

pub(super) mod clock;
mod export;
mod hand_over;
pub(super) mod parking;
pub(super) mod proposer;
mod reshape;

use std::{
    borrow::Cow,
    collections::BTreeSet,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use openraft::{
    EntryPayload, Instant as _, ReadPolicy, ServerState, SnapshotPolicy,
    async_runtime::WatchReceiver, errors::Fatal,
};
use parking_lot::Mutex;
pub use reshape::{CAUGHT_UP_ENTRIES, Shape};
use tallystream_core::machine::{
    Damage, GroupStatus, ReplicaStatus, Rules,
    calls::{READ_WAIT, Reply, RowsDigest},
    digest,
};
use tallystream_proto::{
    peer::{Answer, Command, Digest, Outcome, Query, query},
    v1::{Error, Reason},
};
use tokio::{
    sync::{OnceCell, mpsc, oneshot, watch},
    time::{Instant, sleep, timeout, timeout_at},
};

use crate::{
    budget::Account,
    metrics,
    raft::{
        Groups, Levels,
        clock::GroupClock,
        log_store::LogStore,
        machine::Machine,
        parking::Parking,
        proposer::{Message, Proposer, Waiter, run_rules},
        transport::{Network, Peers, Progress},
        types::{Entry, LeaderId, LogId, Membership, NodeId, Raft, RaftId, Types, Wire},
    },
    storage::{GroupId, GroupState, Storage, StorageError},
};

pub(in crate::raft) const HEARTBEAT: Duration = Duration::from_millis(100);
/// A follower stands for election when it has heard nothing for the greater of these, plus a time
/// between the two.
const ELECTION_TIMEOUT: std::ops::Range<Duration> =
    Duration::from_millis(250)..Duration::from_millis(450);
/// How long the preferred leader of a starting group keeps asking for votes ahead of the others.
const CAMPAIGN: Duration = Duration::from_millis(700);
/// A replica that has not answered for this long counts as offline.
const SILENCE: Duration = Duration::from_secs(1);

/// Commands that wait for a group's proposer or for their entry. More are refused as overloaded.
const QUEUED_BYTES_MAX: usize = 32 << 20;
/// What a queued command costs in memory beside its contents.
const COMMAND_OVERHEAD_BYTES: usize = 1024;
/// How long a digest waits for its index.
const DIGEST_WAIT: Duration = Duration::from_millis(500);

#[derive(Debug, Clone)]
pub enum CallError {
    /// Nothing was done, and another replica may be able to do it: perhaps this one.
    NotLeader(Option<NodeId>),
    Failed(Error),
}

impl CallError {
    /// For a call that has met rows which make no sense, or which only a later release understands.
    pub(in crate::raft) fn of_flaw(storage: &Storage, group: GroupId, flaw: &Damage) -> Self {
        // A wrong row can look like one of a later release. The comparison rebuilds only a replica
        // that is outvoted.
        storage.suspect(group, flaw);
        if flaw.is_unknown() {
            return Self::Failed(flaw.clone().into_refusal());
        }
        Self::Failed(
            Reason::Unavailable.because(format!("a replica is being checked for damage: {flaw}")),
        )
    }
}

pub struct Group {
    pub id: GroupId,
    pub state: Arc<GroupState>,

    pub(in crate::raft) raft: Raft,
    pub(in crate::raft) storage: Storage,
    pub(in crate::raft) peers: Arc<Peers>,
    pub(in crate::raft) parking: Arc<Parking>,
    /// Has a clone for each snapshot that is being sent.
    pub(in crate::raft) transfers: Arc<()>,
    pub(in crate::raft) exported_at: Mutex<Option<Instant>>,
    rules: Arc<dyn Rules>,
    levels: Arc<Levels>,
    clock: Arc<GroupClock>,
    pub(in crate::raft) inbox: mpsc::UnboundedSender<Message>,
    room: Arc<Account>,
    leader: watch::Receiver<Option<NodeId>>,
    is_stopping: Arc<AtomicBool>,
    frozen: OnceCell<()>,
}

pub(in crate::raft) fn config() -> openraft::Config {
    openraft::Config {
        heartbeat_interval: HEARTBEAT.as_millis() as u64,
        election_timeout_min: ELECTION_TIMEOUT.start.as_millis() as u64,
        election_timeout_max: ELECTION_TIMEOUT.end.as_millis() as u64,
        // Entries replicate before the leader's own sync, so a restarted leader may have lost some
        // that others hold. In its old term it would give their log ids to different
        // entries.
        enable_leader_restore: Some(false),
        enable_pre_vote: Some(true),
        allow_log_reversion: Some(false),
        // Compaction decides both, by the bytes and the age of the shared log.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX,
        // These statistics are not gathered, but their buffers are made.
        log_stage_capacity: Some(1),
        backoff: "10ms 20ms ...250ms".to_owned(),
        ..openraft::Config::default()
    }
}

impl Group {
    /// Starts the replica `me` of a group that began with `founders`, of which the first should
    /// lead.
    pub(in crate::raft) async fn start(
        id: GroupId,
        me: RaftId,
        founders: &[RaftId],
        rules: Arc<dyn Rules>,
        storage: Storage,
        groups: &Groups,
    ) -> anyhow::Result<Self> {
        let (state, peers) = (storage.store.group(id)?, Arc::clone(&groups.peers));
        if founders.contains(&me)
            && storage.wal.last_index(id).is_none()
            && state.position().applied.is_none()
        {
            // Every founder writes the same first entry, so the group can form without any
            // particular one of them.
            let voters: BTreeSet<_> = founders.iter().copied().collect();
            let payload = EntryPayload::Membership(Membership::new_with_defaults(vec![voters], []));
            let log_id = LogId::new(
                LeaderId {
                    term: 0,
                    node_id: RaftId::default(),
                },
                0,
            );
            storage
                .wal
                .append(id, [Entry { log_id, payload }.encoded()], drop);
            storage.wal.sync().await?;
        }
        let transfers = Arc::new(());
        let log = LogStore {
            group: id,
            storage: storage.clone(),
            appended: watch::Sender::default(),
        };
        let progress = Progress::new(log.appended.subscribe(), state.applied());
        let network = Network::new(
            id,
            Arc::clone(&peers),
            Arc::downgrade(&transfers),
            storage.halt.clone(),
            progress,
        );
        let machine = Machine {
            state: Arc::clone(&state),
            storage: storage.clone(),
        };
        let raft = Raft::new(me, Arc::new(config().validate()?), network, log, machine).await?;

        let (inbox, messages) = mpsc::unbounded_channel();
        let (leader_sender, leader) = watch::channel(None);
        let is_stopping = Arc::new(AtomicBool::new(false));
        let proposer = Proposer::new(
            raft.clone(),
            Arc::clone(&state),
            Arc::clone(&rules),
            messages,
            leader.clone(),
            storage.clone(),
            groups,
        );
        let (clock, parking) = (Arc::clone(&proposer.clock), Arc::clone(&proposer.parking));
        tokio::spawn(proposer.run());
        tokio::spawn(follow_leader(
            id,
            raft.clone(),
            leader_sender,
            Arc::clone(&parking),
            storage.clone(),
            Arc::clone(&is_stopping),
        ));
        if founders.first() == Some(&me) {
            tokio::spawn(campaign(raft.clone()));
        }
        let room = groups.queues.account(QUEUED_BYTES_MAX);
        Ok(Self {
            id,
            state,

            raft,
            storage,
            peers,
            parking,
            transfers,
            exported_at: Mutex::default(),
            rules,
            levels: Arc::clone(&groups.levels),
            clock,
            inbox,
            room,
            leader,
            is_stopping,
            frozen: OnceCell::new(),
        })
    }

    pub(in crate::raft) async fn stop(&self) {
        self.is_stopping.store(true, Ordering::Relaxed);
        // An error here is a panic in openraft, which `follow_leader` has reported if it mattered.
        let _ = self.raft.shutdown().await;
    }

    /// The rules that the group was started with, if they are of the type `R`.
    pub fn rules<R: Rules>(&self) -> Option<&R> {
        (&*self.rules as &dyn std::any::Any).downcast_ref()
    }

    pub fn me(&self) -> RaftId {
        *self.raft.node_id()
    }

    /// A replica that is not one is still catching up, or has been removed.
    pub fn is_voter(&self) -> bool {
        self.has_voter(self.me())
    }

    pub fn voters(&self) -> Vec<RaftId> {
        self.raft
            .server_metrics()
            .borrow_watched()
            .membership_config
            .voter_ids()
            .collect()
    }

    pub fn has_voter(&self, id: RaftId) -> bool {
        self.raft
            .server_metrics()
            .borrow_watched()
            .membership_config
            .voter_ids()
            .any(|voter| voter == id)
    }

    /// Follows the node that this replica takes to be the leader.
    pub fn leader(&self) -> watch::Receiver<Option<NodeId>> {
        self.leader.clone()
    }

    pub fn known_leader(&self) -> Option<NodeId> {
        *self.leader.borrow()
    }

    pub fn is_parked(&self) -> bool {
        self.parking.is_parked()
    }

    pub fn queued_bytes(&self) -> usize {
        self.room.held()
    }

    /// Queues `command` at once, behind those submitted before. Dropping the future withdraws it if
    /// it is not begun.
    pub fn submit(
        &self,
        command: Arc<Command>,
    ) -> impl Future<Output = Result<Outcome, CallError>> + use<> {
        let (reply, outcome) = oneshot::channel();
        let weight = self.rules.weigh(&command);
        let queued = match self.room.take(weight.bytes + COMMAND_OVERHEAD_BYTES) {
            Some(room) => {
                let message = Message::Command(
                    command,
                    Waiter {
                        reply,
                        weight,
                        _room: room,
                    },
                );
                self.inbox
                    .send(message)
                    .map_err(|_| CallError::NotLeader(None))
            }
            None => Err(CallError::Failed(
                Reason::Overloaded.because("the stream has too many writes waiting"),
            )),
        };
        async move {
            queued?;
            let stopped = || {
                CallError::Failed(Reason::OutcomeUnknown.because("the stream's replica stopped"))
            };
            outcome.await.unwrap_or_else(|_| Err(stopped()))
        }
    }

    /// Answers from this replica's state: as it is for a stale query, and otherwise only as a
    /// confirmed leader.
    pub async fn read(&self, query: &Query) -> Result<Answer, CallError> {
        let started = Instant::now();
        let deadline = started + READ_WAIT;
        if !query.stale
            && !matches!(
                timeout_at(
                    deadline,
                    self.raft.ensure_linearizable(ReadPolicy::ReadIndex)
                )
                .await,
                Ok(Ok(_))
            )
        {
            return Err(CallError::NotLeader(self.known_leader()));
        }
        metrics::READS.inc();
        match &query.kind {
            Some(query::Kind::Export(export)) => return self.export(export.clone()),
            Some(query::Kind::Digest(Digest {
                at_index: Some(index),
                from,
                ..
            })) => {
                return self.digest_at(*index, from.clone()).await;
            }
            _ => {}
        }
        let idle_until = started + Duration::from_nanos(query.wait).min(READ_WAIT);
        let (mut applied, mut query) = (self.state.applied(), Cow::Borrowed(query));
        loop {
            let wake_at = match self.try_answer(&query)? {
                Some(Answer {
                    idle: Some(idle), ..
                }) if Instant::now() < idle_until => {
                    query.to_mut().seen = idle.seen;
                    idle_until.min(
                        Instant::now()
                            + idle
                                .lasts
                                .map_or(READ_WAIT, Duration::from_nanos)
                                .min(READ_WAIT),
                    )
                }
                Some(answer) => return Ok(answer),
                None if Instant::now() < deadline => deadline,
                None => {
                    let busy = Reason::Unavailable
                        .because("the stream is in the middle of a large removal");
                    return Err(CallError::Failed(busy));
                }
            };
            let _ = timeout_at(wake_at, applied.changed()).await;
        }
    }

    async fn digest_at(&self, index: u64, from: bytes::Bytes) -> Result<Answer, CallError> {
        let taken = timeout(
            DIGEST_WAIT,
            self.state
                .read_at(index, |view| digest::of_stretch(view.base.rows, from)),
        )
        .await;
        let digest = taken
            .ok()
            .and_then(Result::ok)
            .transpose()
            .map_err(|damage| self.flawed(&damage))?;
        Ok(Answer {
            applied_index: index,
            ..RowsDigest { digest }.encode()
        })
    }

    pub(in crate::raft) fn flawed(&self, flaw: &Damage) -> CallError {
        CallError::of_flaw(&self.storage, self.id, flaw)
    }

    fn try_answer(&self, query: &Query) -> Result<Option<Answer>, CallError> {
        let level = self.levels.cluster();
        let (applied_index, answer) = self
            .state
            .read(|view| {
                (
                    view.index,
                    run_rules(|| {
                        self.rules
                            .answer(view.base.rows, self.clock.now(), level, query)
                    }),
                )
            })
            .ok_or(CallError::NotLeader(None))?;
        let Some(mut answer) = answer.map_err(|damage| self.flawed(&damage))? else {
            return Ok(None);
        };
        answer.applied_index = applied_index;
        self.rules.complete(&mut answer, &|| self.status());
        Ok(Some(answer))
    }

    fn status(&self) -> GroupStatus {
        let replicas = self
            .replicas()
            .into_iter()
            .map(|(_, replica, _)| replica)
            .collect();
        GroupStatus {
            leader: self.known_leader(),
            replicas,
        }
    }

    /// Each replica with its condition and the last index that it has confirmed, as far as this
    /// replica knows them.
    pub(in crate::raft) fn replicas(&self) -> Vec<(RaftId, ReplicaStatus, Option<u64>)> {
        let is_quiet = self.parking.is_quiet();
        let metrics = self.raft.metrics();
        let metrics = metrics.borrow_watched();
        let committed = metrics
            .local_committed
            .map_or(0, |committed| committed.index);
        let describe = |id: RaftId| {
            let matched = metrics
                .replication
                .as_ref()
                .map(|all| all.get(&id).copied().flatten().map(|id| id.index));
            let heard = metrics
                .heartbeat
                .as_ref()
                .and_then(|all| all.get(&id).copied().flatten());
            let is_connected = || self.peers.get(id.node).is_some_and(|peer| peer.is_online());
            let online = id == metrics.id
                || heard.is_some_and(|heard| heard.elapsed() < SILENCE)
                || is_quiet && is_connected();
            let lag = matched
                .filter(|_| id != metrics.id)
                .map_or(0, |matched| committed.saturating_sub(matched.unwrap_or(0)));
            let joining = metrics
                .membership_config
                .voter_ids()
                .all(|voter| voter != id);
            (
                id,
                ReplicaStatus {
                    node: id.node,
                    online,
                    lag,
                    joining,
                },
                matched.flatten(),
            )
        };
        metrics
            .membership_config
            .nodes()
            .map(|(id, _)| describe(*id))
            .collect()
    }

    /// Takes no more commands, for good, and returns once those in flight are answered. Reads go
    /// on.
    pub async fn freeze(&self) {
        let hold = async || {
            let (drained, is_drained) = oneshot::channel();
            let _ = self.inbox.send(Message::Hold(drained));
            let _ = is_drained.await;
        };
        self.frozen.get_or_init(hold).await;
    }
}

/// Publishes changes of leader until the group stops, and stops the node if nobody asked for that.
async fn follow_leader(
    group: GroupId,
    raft: Raft,
    leader: watch::Sender<Option<NodeId>>,
    parking: Arc<Parking>,
    storage: Storage,
    is_stopping: Arc<AtomicBool>,
) {
    let mut metrics = raft.server_metrics();
    loop {
        let current = metrics
            .borrow_watched()
            .current_leader
            .map(|leader| leader.node);
        if leader.send_if_modified(|known| std::mem::replace(known, current) != current)
            && current == Some(raft.node_id().node)
        {
            crate::metrics::ELECTIONS.inc();
        }
        if metrics.changed().await.is_err() {
            break;
        }
        // A new lead renews the lease by itself.
        parking.wake_to_write();
    }
    if !is_stopping.load(Ordering::Relaxed) {
        let fatal: Fatal<Types> = raft
            .with_raft_state(|_| ())
            .await
            .err()
            .unwrap_or(Fatal::Stopped);
        storage.halt.raise(&StorageError::Failed(format!(
            "Raft group {group} failed: {fatal}"
        )));
    }
}

/// Asks for votes before any other replica's timer runs out. A pre-vote cannot unseat a leader that
/// is alive.
async fn campaign(raft: Raft) {
    let (started, mut pause) = (Instant::now(), Duration::from_millis(2));
    while started.elapsed() < CAMPAIGN {
        let state = raft.server_metrics().borrow_watched().state;
        if state == ServerState::Leader
            || state == ServerState::Follower && raft.trigger().elect(true).await.is_err()
        {
            return;
        }
        sleep(pause).await;
        pause = (pause * 2).min(HEARTBEAT / 2);
    }
}
