//! Idle groups stop their timers. One pulse from each node to each other then stands in for all
//! their heartbeats.
//!
//! This bears only on when elections begin, never on what they may decide. Reads leave a group
//! parked, since each has a quorum confirm its leader anyway.

use std::{
    sync::{
        Arc, Weak,
        atomic::{
            AtomicBool,
            Ordering::{Acquire, Relaxed, Release},
        },
    },
    time::Duration,
};

use futures_util::future::join_all;
use openraft::async_runtime::WatchReceiver;
use parking_lot::Mutex;
use tallystream_proto::peer::{Park, Pulse, request, response};
use tokio::time::{sleep, timeout};

use crate::raft::{
    Group, Groups, NodeId,
    group::HEARTBEAT,
    transport::Peer,
    types::{Raft, Vote, Wire, required},
};

/// A group is parked after this many rounds, of a heartbeat's interval each, without a write.
const IDLE_ROUNDS: u32 = 20;
/// A node is taken for dead after this many without a pulse. Unlike a time, they do not pass while
/// this node is paused.
const SILENT_ROUNDS: u32 = 5;
const PARK_WAIT: Duration = Duration::from_secs(1);

/// A peer, and the stay of its replica.
type Follower = (Arc<Peer>, u64);

#[derive(Clone, Copy, PartialEq)]
enum State {
    Awake {
        idle_rounds: u32,
    },
    Leading,
    /// For as long as this life of the leader's node sends pulses.
    Following {
        leader: NodeId,
        life: u64,
    },
}

/// Whether any group of the node needs a look in the next round, even if all peers stay as they
/// are.
#[derive(Clone, Default)]
pub struct Stirred(Arc<AtomicBool>);

impl Stirred {
    pub fn note(&self) {
        self.0.store(true, Release);
    }
}

pub struct Parking {
    raft: Raft,
    stirred: Stirred,
    state: Mutex<State>,
    /// It has been parked as the leader since the proposer last looked, and so openraft's lease
    /// may have run out.
    has_lapsed: AtomicBool,
}

/// What has been heard from one peer.
#[derive(Default)]
pub struct Pulses {
    life: u64,
    silent_rounds: u32,
}

impl Peer {
    pub(in crate::raft) fn feel(&self, pulse: Pulse) {
        *self.pulses.lock() = Pulses {
            life: pulse.life,
            silent_rounds: 0,
        };
        self.is_disk_full.store(pulse.is_disk_full, Relaxed);
        self.is_memory_full.store(pulse.is_memory_full, Relaxed);
    }

    /// The life of the peer whose pulses are coming in, if any are.
    fn life(&self) -> Option<u64> {
        let pulses = self.pulses.lock();
        (pulses.silent_rounds <= SILENT_ROUNDS).then_some(pulses.life)
    }
}

impl Parking {
    pub fn new(raft: Raft, stirred: Stirred) -> Self {
        Self {
            raft,
            stirred,
            state: Mutex::new(State::Awake { idle_rounds: 0 }),
            has_lapsed: false.into(),
        }
    }

    pub fn wake(&self) {
        let mut state = self.state.lock();
        if !matches!(
            std::mem::replace(&mut *state, State::Awake { idle_rounds: 0 }),
            State::Awake { .. }
        ) {
            self.raft.runtime_config().tick(true);
            self.stirred.note();
        }
    }

    /// Wakes the group for a write, and says whether that has to wait for the lease to be renewed.
    pub fn wake_to_write(&self) -> bool {
        self.wake();
        self.has_lapsed.swap(false, Relaxed)
    }

    pub fn is_parked(&self) -> bool {
        !matches!(*self.state.lock(), State::Awake { .. })
    }

    /// Whether it leads, and has sent no heartbeats for long enough that their answers say nothing.
    pub fn is_quiet(&self) -> bool {
        match *self.state.lock() {
            State::Awake { idle_rounds } => {
                idle_rounds < SILENT_ROUNDS && self.has_lapsed.load(Relaxed)
            }
            state => state == State::Leading,
        }
    }

    fn park(&self, state: &mut State, parked: State) {
        *state = parked;
        self.raft.runtime_config().tick(false);
        self.stirred.note();
        self.has_lapsed.store(parked == State::Leading, Relaxed);
    }
}

impl Group {
    /// On a follower. Says whether it has parked.
    pub(in crate::raft) fn park_under(&self, park: Park) -> bool {
        let (vote, mut state): (Vote, _) = (required(park.vote), self.parking.state.lock());
        let is_level = *self.state.applied().borrow() == Some(park.index);
        let follows = is_level && self.raft.server_metrics().borrow_watched().vote == vote;
        if follows {
            self.parking.park(
                &mut state,
                State::Following {
                    leader: vote.leader_id.node_id.node,
                    life: park.life,
                },
            );
        }
        follows
    }

    /// Says whether openraft should see a pre-vote. It goes by leases, and would grant any while
    /// the group is parked.
    pub(in crate::raft) async fn may_hear_pre_vote(&self, candidate: NodeId) -> bool {
        let state = *self.parking.state.lock();
        let lives = |leader, life| {
            self.peers
                .get(leader)
                .is_some_and(|peer| peer.life() == Some(life))
        };
        match state {
            State::Following { leader, life } if leader != candidate && lives(leader, life) => {
                return false;
            }
            State::Following { .. } => self.parking.wake(),
            _ if self.parking.is_quiet() => drop(self.confirm_lead().await),
            _ => {}
        }
        true
    }

    /// On a leader: the followers to park, if all that can be reached have all of the log.
    fn ready_to_park(&self, life: u64) -> Option<(Park, Vec<Follower>)> {
        let (index, me, mut followers) = ((*self.state.applied().borrow())?, self.me(), Vec::new());
        (self.known_leader() == Some(me.node)
            && self.storage.wal.last_index(self.id) <= Some(index))
        .then_some(())?;
        let replicas = self.replicas();
        for (id, replica, matched) in replicas.iter().filter(|(id, ..)| *id != me) {
            let peer = self.peers.get(id.node).filter(|peer| peer.is_online());
            // A learner is being waited for, and has to get the log as soon as it can.
            (!replica.joining && (peer.is_none() || *matched == Some(index))).then_some(())?;
            followers.extend(peer.map(|peer| (peer, id.generation)));
        }
        let vote = Some(self.raft.server_metrics().borrow_watched().vote.encoded());
        (2 * (followers.len() + 1) > replicas.len())
            .then_some((Park { vote, index, life }, followers))
    }

    /// `lives` are the peers that send pulses, and `dead` those that have closed their connections
    /// too.
    fn pass_round(self: &Arc<Self>, life: u64, lives: &[(NodeId, u64)], dead: &[NodeId]) {
        if !dead.is_empty()
            && self
                .known_leader()
                .is_some_and(|leader| dead.contains(&leader))
            && self.is_voter()
        {
            // Its lease has run out, and the election timeout would only make sure that it is not
            // merely slow.
            let raft = self.raft.clone();
            tokio::spawn(async move { raft.trigger().elect(true).await });
        }
        let mut state = self.parking.state.lock();
        if matches!(*state, State::Awake { .. }) {
            self.parking.stirred.note();
        }
        match &mut *state {
            State::Awake { idle_rounds } if *idle_rounds < IDLE_ROUNDS => *idle_rounds += 1,
            State::Awake { idle_rounds } => {
                *idle_rounds = IDLE_ROUNDS / 2;
                drop(state);
                let Some((park, followers)) = self.ready_to_park(life) else {
                    return;
                };
                let mut state = self.parking.state.lock();
                if *state
                    == (State::Awake {
                        idle_rounds: IDLE_ROUNDS / 2,
                    })
                {
                    self.parking.park(&mut state, State::Leading);
                    tokio::spawn(Arc::clone(self).park_followers(park, followers));
                }
            }
            State::Following { leader, life } if !lives.contains(&(*leader, *life)) => {
                drop(state);
                self.parking.wake();
            }
            _ => {}
        }
    }

    async fn park_followers(self: Arc<Self>, park: Park, followers: Vec<Follower>) {
        let has_parked = async |(peer, generation): Follower| {
            let call = peer
                .control
                .call(self.id, Some(generation), request::Kind::Park(park))
                .ok()?;
            matches!(
                timeout(PARK_WAIT, call).await,
                Ok(Some(response::Kind::Done(_)))
            )
            .then_some(())
        };
        if join_all(followers.into_iter().map(has_parked))
            .await
            .contains(&None)
        {
            self.parking.wake();
        }
    }
}

pub async fn run(groups: Weak<Groups>, life: u64) {
    let mut known_lives = Vec::new();
    loop {
        sleep(HEARTBEAT).await;
        let Some(groups) = groups.upgrade() else {
            return;
        };
        let pulse = Pulse {
            node: groups.me.node,
            life,
            is_disk_full: groups.storage.space.is_full(),
            is_memory_full: groups.memory.space.is_full(),
        };
        let (mut lives, mut dead) = (Vec::new(), Vec::new());
        for (node, peer) in groups.peers.all().borrow().iter() {
            // It has no answer.
            let _ = peer.control.call(0, None, request::Kind::Pulse(pulse));
            let mut pulses = peer.pulses.lock();
            pulses.silent_rounds = pulses.silent_rounds.saturating_add(1);
            let has_just_died = (SILENT_ROUNDS + 1..SILENT_ROUNDS + 3)
                .contains(&pulses.silent_rounds)
                && !peer.is_online();
            dead.extend((has_just_died && !groups.is_retiring()).then_some(*node));
            drop(pulses);
            lives.extend(peer.life().map(|life| (*node, life)));
        }
        if !groups.stirred.0.swap(false, Acquire) && lives == known_lives && dead.is_empty() {
            continue;
        }
        // A node that is back has to be parked too.
        let has_news = lives.iter().any(|life| !known_lives.contains(life));
        for group in groups.all() {
            if has_news && group.parking.is_quiet() {
                group.parking.wake();
            }
            group.pass_round(life, &lives, &dead);
        }
        known_lives = lives;
    }
}
