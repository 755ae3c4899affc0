//! Idle groups stop their timers. One pulse from each node to each other then stands in for all
//! their heartbeats.
//!
//! A leader that has seen no write for a while parks itself, and then asks its followers to park. A
//! write wakes the leader, and its entry wakes the followers. A follower also wakes when the pulses
//! of its leader's node stop. Time is counted in *ticks*, one for each pulse that this node sends.
//!
//! This bears only on when elections begin, never on what they may decide. Reads leave a group
//! parked, since each has a quorum confirm its leader anyway.

use std::{
    mem,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use futures_util::future::join_all;
use parking_lot::Mutex;
use tallystream_proto::peer::{Park, request, response};
use tokio::time::timeout;

use super::Group;
use crate::{
    raft::{
        machine::Raft,
        transport::{Peer, SILENT_TICKS_MAX},
        types::{NodeId, Vote, Wire, required},
    },
    storage::LogIndex,
};

/// A group is parked after this many ticks without a write.
const IDLE_TICKS: u32 = 20;
/// How long a leader waits for a follower to say that it has parked.
const PARK_WAIT: Duration = Duration::from_secs(1);

/// A replica that its leader asks to park.
struct Follower {
    peer: Arc<Peer>,
    generation: u64,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Awake {
        idle_ticks: u32,
    },
    ParkedLeader,
    /// It stays parked for as long as this life of the leader's node sends pulses.
    ParkedFollower {
        leader: NodeId,
        life: u64,
    },
}

/// A flag for the whole node, which says that some group needs the next tick. While it is clear and
/// the peers stay as they are, a tick skips the groups.
#[derive(Clone, Default)]
pub struct Activity(Arc<AtomicBool>);

impl Activity {
    pub fn note(&self) {
        self.0.store(true, Ordering::Release);
    }

    /// Clears the flag, and says whether it was set.
    pub fn take(&self) -> bool {
        self.0.swap(false, Ordering::Acquire)
    }
}

/// Knows whether one replica is parked, and turns openraft's timers off and on to match.
pub struct Parking {
    raft: Raft,
    activity: Activity,
    state: Mutex<State>,
    /// Whether the replica has been parked as the leader since the proposer last looked. If so,
    /// openraft's lease may have run out.
    lease_may_have_lapsed: AtomicBool,
}

impl Parking {
    pub fn new(raft: Raft, activity: Activity) -> Self {
        Self {
            raft,
            activity,
            state: Mutex::new(State::Awake { idle_ticks: 0 }),
            lease_may_have_lapsed: AtomicBool::new(false),
        }
    }

    /// Starts the timers if they are stopped, and begins to count idle ticks anew.
    pub fn wake(&self) {
        let mut state = self.state.lock();
        let before = mem::replace(&mut *state, State::Awake { idle_ticks: 0 });
        if !matches!(before, State::Awake { .. }) {
            self.raft.runtime_config().tick(true);
            self.activity.note();
        }
    }

    /// Wakes the group for a write, and says whether that has to wait for the lease to be renewed.
    pub fn wake_to_write(&self) -> bool {
        self.wake();
        self.lease_may_have_lapsed.swap(false, Ordering::Relaxed)
    }

    pub fn is_parked(&self) -> bool {
        !matches!(*self.state.lock(), State::Awake { .. })
    }

    /// Whether the replica is a leader that is parked or has only just woken. The age of the
    /// answers to its heartbeats then says nothing about its followers.
    pub fn is_quiet(&self) -> bool {
        match *self.state.lock() {
            State::Awake { idle_ticks } => {
                idle_ticks < SILENT_TICKS_MAX && self.lease_may_have_lapsed.load(Ordering::Relaxed)
            }
            State::ParkedLeader => true,
            State::ParkedFollower { .. } => false,
        }
    }

    /// Stops the timers. The caller holds the lock on `state`.
    fn park(&self, state: &mut State, parked: State) {
        *state = parked;
        self.raft.runtime_config().tick(false);
        self.activity.note();

        let is_leader = parked == State::ParkedLeader;
        self.lease_may_have_lapsed
            .store(is_leader, Ordering::Relaxed);
    }
}

impl Group {
    /// Parks this follower at a leader's request, if it follows that leader and has applied all of
    /// its log. Says whether it has parked.
    pub(in crate::raft) fn park_as_follower(&self, park: Park) -> bool {
        let vote: Vote = required(park.vote);
        let mut state = self.parking.state.lock();

        let has_caught_up = *self.state.applied().borrow() == Some(LogIndex(park.index));
        if !has_caught_up || self.vote() != vote {
            return false;
        }
        let parked = State::ParkedFollower {
            leader: vote.leader_id.node_id.node,
            life: park.life,
        };
        self.parking.park(&mut state, parked);
        true
    }

    /// Says whether openraft should see a pre-vote. openraft goes by leases, and so would grant any
    /// pre-vote while the group is parked.
    pub(in crate::raft) async fn may_hear_pre_vote(&self, candidate: NodeId) -> bool {
        let state = *self.parking.state.lock();
        if let State::ParkedFollower { leader, life } = state {
            if leader != candidate && self.sends_pulses(leader, life) {
                return false;
            }
            self.parking.wake();
        } else if self.parking.is_quiet() {
            // This renews the leader's lease.
            self.confirm_lead().await;
        }
        true
    }

    fn sends_pulses(&self, node: NodeId, life: u64) -> bool {
        let peer = self.peers.get(node);
        peer.is_some_and(|peer| peer.life() == Some(life))
    }

    /// Lets one tick pass, which may park the group or wake it.
    ///
    /// `alive` are the peers that send pulses, each with its life. `just_died` are those that have
    /// just stopped sending them, and have closed their connections too.
    pub(in crate::raft) fn tick(
        self: &Arc<Self>,
        my_life: u64,
        alive: &[(NodeId, u64)],
        just_died: &[NodeId],
    ) {
        self.stand_if_leader_died(just_died);

        let mut state = self.parking.state.lock();
        if matches!(*state, State::Awake { .. }) {
            self.parking.activity.note();
        }
        match &mut *state {
            State::Awake { idle_ticks } if *idle_ticks < IDLE_TICKS => *idle_ticks += 1,
            State::Awake { .. } => {
                // If the group cannot park now, it tries again after half the time.
                let retrying = State::Awake {
                    idle_ticks: IDLE_TICKS / 2,
                };
                *state = retrying;
                drop(state);
                self.try_to_park_as_leader(my_life, retrying);
            }
            State::ParkedFollower { leader, life } if !alive.contains(&(*leader, *life)) => {
                drop(state);
                self.parking.wake();
            }
            State::ParkedFollower { .. } | State::ParkedLeader => {}
        }
    }

    /// Starts an election at once if the leader is among `just_died`. Its lease has run out, and
    /// the election timeout would only make sure that it is not merely slow.
    fn stand_if_leader_died(&self, just_died: &[NodeId]) {
        if !just_died.is_empty()
            && let Some(leader) = self.known_leader()
            && just_died.contains(&leader)
            && self.is_voter()
        {
            let raft = self.raft.clone();
            tokio::spawn(async move { raft.trigger().elect(true).await });
        }
    }

    /// Parks the group if it is ready. A state other than `expected` means that something has woken
    /// it in the meantime.
    fn try_to_park_as_leader(self: &Arc<Self>, my_life: u64, expected: State) {
        let Some((park, followers)) = self.ready_to_park(my_life) else {
            return;
        };
        let mut state = self.parking.state.lock();
        if *state == expected {
            self.parking.park(&mut state, State::ParkedLeader);
            tokio::spawn(Arc::clone(self).park_followers(park, followers));
        }
    }

    /// Gives the request to park, and the followers to send it to. This replica must lead, a quorum
    /// must be online, and every replica that is online must have all of the log.
    fn ready_to_park(&self, my_life: u64) -> Option<(Park, Vec<Follower>)> {
        let index = (*self.state.applied().borrow())?;
        let me = self.me();
        if self.known_leader() != Some(me.node)
            || self.storage.wal.last_index(self.id) > Some(index)
        {
            return None;
        }

        let replicas = self.replicas();
        let mut followers = Vec::new();
        for replica in replicas.iter().filter(|replica| replica.id != me) {
            // A learner is being waited for, and has to get the log as soon as it can.
            if replica.status.joining {
                return None;
            }
            if let Some(peer) = self.peers.get(replica.id.node)
                && peer.is_online()
            {
                if replica.matched != Some(index) {
                    return None;
                }
                let generation = replica.id.generation;
                followers.push(Follower { peer, generation });
            }
        }

        let has_quorum = 2 * (followers.len() + 1) > replicas.len();
        if !has_quorum {
            return None;
        }
        let park = Park {
            vote: Some(self.vote().encoded()),
            index: index.0,
            life: my_life,
        };
        Some((park, followers))
    }

    /// Asks `followers` to park. If any of them does not, this leader wakes again.
    async fn park_followers(self: Arc<Self>, park: Park, followers: Vec<Follower>) {
        let calls = followers
            .into_iter()
            .map(|follower| self.park_follower(park, follower));
        let have_parked = join_all(calls).await;
        if have_parked.contains(&false) {
            self.parking.wake();
        }
    }

    /// Says whether `follower` has parked.
    async fn park_follower(&self, park: Park, follower: Follower) -> bool {
        let Follower { peer, generation } = follower;
        let request = request::Kind::Park(park);
        let Ok(call) = peer.control.call(self.id, Some(generation), request) else {
            return false;
        };
        let response = timeout(PARK_WAIT, call).await;
        matches!(response, Ok(Some(response::Kind::Done(_))))
    }
}
