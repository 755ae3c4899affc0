//! Starts a replica: its openraft instance, and the tasks that run beside it.

use std::{
    collections::BTreeSet,
    mem,
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use openraft::{
    EntryPayload, ServerState, SnapshotPolicy, async_runtime::WatchReceiver, errors::Fatal,
};
use parking_lot::Mutex;
use tallystream_core::machine::Rules;
use tokio::{
    sync::{OnceCell, mpsc, watch},
    time::{Instant, sleep},
};

use super::{
    Group, HEARTBEAT, Shared,
    clock::GroupClock,
    parking::Parking,
    proposer::{Parts, Proposer},
};
use crate::{
    metrics,
    raft::{
        log_store::LogStore,
        machine::{Machine, Raft},
        transport::{Network, Peers, Progress},
        types::{Entry, LeaderId, LogId, Membership, NodeId, RaftId, Types, Wire},
    },
    storage::{GroupId, GroupState, Storage, StorageError},
};

/// A follower stands for election when it has heard nothing for the greater of these, plus a time
/// between the two.
const ELECTION_TIMEOUT: Range<Duration> = Duration::from_millis(250)..Duration::from_millis(450);
/// How long the preferred leader of a starting group keeps asking for votes ahead of the others.
const CAMPAIGN: Duration = Duration::from_millis(700);
/// The memory for one group's commands that wait for the proposer or for their entry. More are
/// refused as overloaded.
const QUEUED_BYTES_MAX: usize = 32 << 20;

impl Group {
    /// Starts the replica `me` of a group that began with `founders`, of which the first should
    /// lead.
    pub(in crate::raft) async fn start(
        id: GroupId,
        me: RaftId,
        founders: &[RaftId],
        rules: Arc<dyn Rules>,
        storage: Storage,
        shared: &Shared<'_>,
    ) -> anyhow::Result<Self> {
        let state = storage.store.group(id)?;
        let is_founding = founders.contains(&me)
            && storage.wal.last_index(id).is_none()
            && state.position().applied.is_none();
        if is_founding {
            let entry = founding_entry(founders).encoded();
            storage.wal.append(id, [entry], drop);
            storage.wal.sync().await?;
        }

        let transfers = Arc::new(());
        let raft = start_raft(id, me, &state, &storage, shared.peers, &transfers).await?;
        let parking = Arc::new(Parking::new(raft.clone(), shared.activity.clone()));
        let clock = Arc::new(GroupClock::new(shared.env.clone()));
        let (inbox, messages) = mpsc::unbounded_channel();
        let (leader_sender, leader) = watch::channel(None);
        let is_stopping = Arc::new(AtomicBool::new(false));

        let parts = Parts {
            raft: raft.clone(),
            state: Arc::clone(&state),
            storage: storage.clone(),
            rules: Arc::clone(&rules),
            clock: Arc::clone(&clock),
            parking: Arc::clone(&parking),
            inbox: messages,
            leader: leader.clone(),
        };
        tokio::spawn(Proposer::new(parts, shared).run());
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

        Ok(Self {
            id,
            state,
            raft,
            storage,
            peers: Arc::clone(shared.peers),
            parking,
            transfers,
            exported_at: Mutex::default(),
            rules,
            levels: Arc::clone(shared.levels),
            env: shared.env.clone(),
            clock,
            inbox,
            room: shared.queue_memory.account(QUEUED_BYTES_MAX),
            leader,
            is_stopping,
            frozen: OnceCell::new(),
        })
    }
}

/// The first entry of a group's log. Every founder writes the same one, so the group can form
/// without any particular one of them.
fn founding_entry(founders: &[RaftId]) -> Entry {
    let voters: BTreeSet<_> = founders.iter().copied().collect();
    let nobody = LeaderId {
        term: 0,
        node_id: RaftId::default(),
    };
    Entry {
        log_id: LogId::new(nobody, 0),
        payload: EntryPayload::Membership(Membership::new_with_defaults(vec![voters], [])),
    }
}

/// Starts openraft on the node's log, rows and connections.
async fn start_raft(
    id: GroupId,
    me: RaftId,
    state: &Arc<GroupState>,
    storage: &Storage,
    peers: &Arc<Peers>,
    transfers: &Arc<()>,
) -> anyhow::Result<Raft> {
    let log = LogStore {
        group: id,
        storage: storage.clone(),
        appended: watch::Sender::default(),
    };
    let progress = Progress::new(log.appended.subscribe(), state.applied());
    let network = Network::new(
        id,
        Arc::clone(peers),
        Arc::downgrade(transfers),
        storage.halt.clone(),
        progress,
    );
    let machine = Machine {
        state: Arc::clone(state),
        storage: storage.clone(),
    };

    let config = Arc::new(config().validate()?);
    Ok(Raft::new(me, config, network, log, machine).await?)
}

/// The settings in which every group departs from openraft's defaults.
fn config() -> openraft::Config {
    openraft::Config {
        heartbeat_interval: HEARTBEAT.as_millis() as u64,
        election_timeout_min: ELECTION_TIMEOUT.start.as_millis() as u64,
        election_timeout_max: ELECTION_TIMEOUT.end.as_millis() as u64,
        // Entries replicate before the leader's own sync, so a restarted leader may have lost some
        // that others hold. In its old term it would give their log ids to different entries.
        enable_leader_restore: Some(false),
        enable_pre_vote: Some(true),
        allow_log_reversion: Some(false),
        // Compaction decides both of these, by the bytes and the age of the shared log.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX,
        // openraft makes the buffers for these statistics even though they are not gathered.
        log_stage_capacity: Some(1),
        backoff: "10ms 20ms ...250ms".to_owned(),
        ..openraft::Config::default()
    }
}

/// Publishes changes of leader until the group stops. If nobody asked it to stop, this halts the
/// node.
async fn follow_leader(
    group: GroupId,
    raft: Raft,
    leader: watch::Sender<Option<NodeId>>,
    parking: Arc<Parking>,
    storage: Storage,
    is_stopping: Arc<AtomicBool>,
) {
    let mut server = raft.server_metrics();
    loop {
        let current = server.borrow_watched().current_leader.map(|id| id.node);
        let has_changed = leader.send_if_modified(|last| mem::replace(last, current) != current);
        if has_changed && current == Some(raft.node_id().node) {
            metrics::ELECTIONS.inc();
        }

        if server.changed().await.is_err() {
            break;
        }
        // The result can be ignored, since a new leader renews its lease by itself.
        parking.wake_to_write();
    }

    if !is_stopping.load(Ordering::Relaxed) {
        // Any call to an instance that has failed gives the reason.
        let probe = raft.with_raft_state(|_| ()).await;
        let fatal: Fatal<Types> = probe.err().unwrap_or(Fatal::Stopped);
        let message = format!("Raft group {group} failed: {fatal}");
        storage.halt.raise(&StorageError::Failed(message));
    }
}

/// Asks for votes before any other replica's timer runs out. It begins with a pre-vote, which
/// cannot unseat a leader that is alive.
async fn campaign(raft: Raft) {
    let started = Instant::now();
    let mut pause = Duration::from_millis(2);

    while started.elapsed() < CAMPAIGN {
        let state = raft.server_metrics().borrow_watched().state;
        if state == ServerState::Leader {
            return;
        }
        if state == ServerState::Follower && raft.trigger().elect(true).await.is_err() {
            return;
        }
        sleep(pause).await;
        pause = (pause * 2).min(HEARTBEAT / 2);
    }
}
