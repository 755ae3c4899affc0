//! Turns a group's commands into log entries, on its leader.
//!
//! A write takes these steps:
//!
//! 1. `Group::submit` sends its command to the proposer's inbox.
//! 2. [`Proposer::accept`] puts it in the [`Queue`].
//! 3. [`Proposer::plan`] runs the group's rules over the queue. That gives a *plan*: the rows that
//!    change, and an outcome for each command.
//! 4. [`Proposer::propose`] hands the rows to openraft as one entry. While the plan waits for its
//!    quorum, it is a [`Flight`].
//! 5. The flight *lands* when its entry has been committed and applied. [`Pipeline::land_oldest`]
//!    then gives the callers their outcomes.
//!
//! [`Proposer::lead`] is the loop that drives these steps. A lone command is proposed at once.
//! Whatever arrives while the [`Pipeline`] is full, or while the node's round is closed, goes into
//! the next entry.
//!
//! A plan is computed on the applied state plus the entries in flight, and names the last of those
//! as its predecessor. So if any of them fails, all are abandoned, and the proposer starts over
//! from a state that a quorum has confirmed.
//!
//! Nothing is answered from memory alone. A plan that changes no row, because it only refused or
//! found duplicates, waits for the entries before it. It then waits for a quorum to confirm that
//! this node still leads.

mod pipeline;
mod queue;
mod quorum;

use std::{sync::Arc, time::Duration};

use futures_util::FutureExt;
use openraft::{async_runtime::WatchReceiver, impls::ProgressResponder};
use tallystream_core::machine::{Base, Clock, Damage, Layer, Plan, Rules, rows::Stack};
use tallystream_proto::{
    peer::{self, Command, ProposalId},
    v1::{Error, Reason},
};
use tokio::{
    sync::{mpsc, oneshot, watch},
    task::yield_now,
    time::{Instant, sleep, sleep_until},
};

#[cfg(test)]
pub use self::pipeline::FLIGHTS_MAX;
pub use self::queue::Waiter;
use self::{
    pipeline::{Flight, Landing, Pipeline},
    queue::Queue,
    quorum::{confirm_leader, while_leading},
};
use super::{Shared, clock::GroupClock, parking::Parking, run_rules};
use crate::{
    raft::{
        CallError, Levels,
        machine::Raft,
        rounds::{Rounds, Seat},
        transport::Peers,
        types::{LeaderId, NodeId, Proposal, Wire},
    },
    sabotage,
    storage::{GroupState, Storage},
};

/// The pause before a leader that found no quorum looks again.
const RETRY_PAUSE: Duration = Duration::from_millis(20);
/// The pause after a plan has met rows that make no sense.
const DAMAGE_PAUSE: Duration = Duration::from_millis(200);
/// tokio's timers do not follow the wall clock, so a long sleep is checked against it this often.
const SLEEP_MAX: Duration = Duration::from_secs(60);

/// What a group sends to its proposer.
pub enum Message {
    Command(Arc<Command>, Waiter),
    /// Makes the proposer take no more commands. It replies when those in flight are answered.
    Pause(oneshot::Sender<()>),
    /// Ends one pause.
    Resume,
}

/// The parts of its replica that a proposer works with.
pub struct Parts {
    pub raft: Raft,
    pub state: Arc<GroupState>,
    pub storage: Storage,
    pub rules: Arc<dyn Rules>,
    pub clock: Arc<GroupClock>,
    pub parking: Arc<Parking>,
    pub inbox: mpsc::UnboundedReceiver<Message>,
    pub leader: watch::Receiver<Option<NodeId>>,
}

/// The task that takes a replica's commands. On a follower, it only turns them away.
pub struct Proposer {
    raft: Raft,
    state: Arc<GroupState>,
    rules: Arc<dyn Rules>,
    /// The channel needs no bound, since each command in it holds a loan of memory.
    inbox: mpsc::UnboundedReceiver<Message>,
    /// The node that this replica takes to be the leader.
    leader: watch::Receiver<Option<NodeId>>,
    storage: Storage,
    peers: Arc<Peers>,
    levels: Arc<Levels>,
    rounds: Rounds,
    clock: Arc<GroupClock>,
    parking: Arc<Parking>,

    queue: Queue,
    /// The number of the last proposal that this proposer has made.
    last_proposal_number: u64,
    /// Whether abandoned entries may still be in the log, ahead of the applied state.
    has_abandoned: bool,
    /// How many pauses have not ended.
    pauses: usize,
    /// Those who have asked for a pause, and wait to hear that nothing is in flight.
    pausers: Vec<oneshot::Sender<()>>,
}

impl Proposer {
    pub fn new(parts: Parts, shared: &Shared<'_>) -> Self {
        Self {
            raft: parts.raft,
            state: parts.state,
            rules: parts.rules,
            inbox: parts.inbox,
            leader: parts.leader,
            storage: parts.storage,
            peers: Arc::clone(shared.peers),
            levels: Arc::clone(shared.levels),
            rounds: shared.rounds.clone(),
            clock: parts.clock,
            parking: parts.parking,
            queue: Queue::default(),
            last_proposal_number: 0,
            has_abandoned: false,
            pauses: 0,
            pausers: Vec::new(),
        }
    }

    /// Leads whenever it can, and turns commands away in between, until the group stops.
    pub async fn run(mut self) {
        loop {
            let me = self.raft.node_id().node;
            let should_lead = self.pauses == 0 && *self.leader.borrow_and_update() == Some(me);

            // These futures are large. They are boxed so that a follower's task stays small.
            if should_lead && let Some(mut pipeline) = Box::pin(self.open_pipeline()).await {
                let ended = Box::pin(self.lead(&mut pipeline)).await;
                self.abandon(pipeline);
                if let Err(damage) = ended {
                    self.refuse_for_a_while(&damage).await;
                }
            }
            self.turn_away();

            tokio::select! {
                message = self.inbox.recv() => match message {
                    Some(message) => self.accept(message),
                    None => return,
                },
                changed = self.leader.changed() => {
                    if changed.is_err() {
                        self.turn_away();
                        return;
                    }
                }
                () = sleep(RETRY_PAUSE), if should_lead => {}
            }
        }
    }

    /// Gives an empty pipeline, once the applied state holds every entry that comes before this
    /// leader's next one. Gives `None` if this replica cannot lead yet.
    async fn open_pipeline(&mut self) -> Option<Pipeline> {
        let leader = *self.raft.as_leader().ok()?.leader_id();

        let raft = &self.raft;
        let has_abandoned = self.has_abandoned;
        let catch_up = async {
            if confirm_leader(raft).await != Some(leader) {
                return false;
            }
            // When a blank entry has been applied, so have the abandoned ones before it.
            !has_abandoned || raft.write_blank().await.is_ok()
        };
        if !while_leading(raft, leader, catch_up).await {
            return None;
        }
        self.has_abandoned = false;

        let base = self.state.read(|view| view.proposal)?;
        Some(Pipeline::new(leader, self.clock.now(), base))
    }

    /// Plans, proposes and answers commands. It returns when the leader changes, a flight fails, a
    /// pause has emptied the pipeline, or the group stops.
    async fn lead(&mut self, pipeline: &mut Pipeline) -> Result<(), Damage> {
        self.check_tables()?;

        loop {
            self.accept_waiting();
            self.refuse_if_full();

            // A command that is partly in the log must be finished, even in a pause.
            let takes_work = self.pauses == 0 || self.queue.is_first_begun();
            let is_full = pipeline.is_full();
            let may_plan = takes_work && !is_full;
            let wants_to_plan = may_plan && (!self.queue.is_empty() || pipeline.is_timer_due());
            let is_large = wants_to_plan && self.queue.is_large();

            // A large entry goes at once. A small one goes in a round, with those of other groups.
            if wants_to_plan && (is_large || self.rounds.is_open()) {
                let seat = if is_large {
                    None
                } else {
                    Some(self.rounds.board())
                };
                let continues_earlier = self.queue.is_first_begun();
                let Some(plan) = self.plan(pipeline)? else {
                    return Ok(());
                };
                self.propose(pipeline, plan, continues_earlier, seat).await;

                if is_large {
                    // This lets the entry leave for the followers before the next is planned.
                    yield_now().await;
                }
                continue;
            }

            if !takes_work && pipeline.is_empty() {
                return Ok(());
            }

            // Nothing can be planned now, so wait for something that changes that.
            let wake_at = if may_plan && !wants_to_plan {
                pipeline.wake_at
            } else {
                None
            };
            tokio::select! {
                biased;
                Some(has_landed) = pipeline.oldest_landing() => {
                    if !has_landed {
                        return Ok(());
                    }
                    pipeline.land_oldest();
                }
                _ = self.leader.changed() => return Ok(()),
                message = self.inbox.recv(), if !is_full => match message {
                    Some(message) => self.accept(message),
                    None => return Ok(()),
                },
                () = self.rounds.wait_until_open(), if wants_to_plan => {}
                () = sleep_until_if_set(wake_at), if wake_at.is_some() => {}
            }
        }
    }

    /// Fails if the state has tables that the rules do not know, such as those of a later release.
    fn check_tables(&self) -> Result<(), Damage> {
        self.state
            .read(|view| run_rules(|| self.rules.check_tables(view.base.rows)))
            .transpose()?;
        Ok(())
    }

    /// Queues a command, or counts a pause.
    fn accept(&mut self, message: Message) {
        match message {
            // The caller has given up, and has been told that the outcome is unknown.
            Message::Command(_, waiter) if waiter.reply.is_closed() => {}
            Message::Command(command, waiter) => self.queue.push(command, waiter),
            Message::Pause(pauser) => {
                self.pauses += 1;
                self.pausers.push(pauser);
            }
            Message::Resume => self.pauses -= 1,
        }
    }

    /// Accepts all that is in the inbox, without waiting for more.
    fn accept_waiting(&mut self) {
        while let Ok(message) = self.inbox.try_recv() {
            self.accept(message);
        }
    }

    /// Runs the rules over the commands at the front of the queue. They see the applied rows, with
    /// the changes in flight on top.
    ///
    /// It gives `None` if the state is not whole, or is not the one that the pipeline builds on.
    fn plan(&mut self, pipeline: &mut Pipeline) -> Result<Option<Plan>, Damage> {
        let task_count = self.queue.tasks_for_next_plan(pipeline.is_empty());
        let clock = Clock {
            now: self.clock.now(),
            leading_since: pipeline.leading_since,
        };

        let planned = self.state.read(|view| {
            if !pipeline.builds_on(view.proposal) {
                return None;
            }
            let rows = Stack::new(pipeline.changes_newest_first(), view.base.rows);
            let base = Base {
                rows: &rows,
                ..view.base
            };
            let tasks = self.queue.first_tasks(task_count);
            let level = self.levels.cluster();
            Some(run_rules(|| self.rules.plan(base, clock, level, tasks)))
        });
        let Some(planned) = planned.flatten() else {
            return Ok(None);
        };
        let plan = sabotage::tampered_plan(planned?);

        self.clock.advance_to(plan.time);
        pipeline.wake_at = plan
            .wake_at
            .map(|at| Instant::now() + at.since(clock.now).min(SLEEP_MAX));
        Ok(Some(plan))
    }

    /// Puts `plan` in flight, with the commands that it has finished.
    async fn propose(
        &mut self,
        pipeline: &mut Pipeline,
        plan: Plan,
        continues_earlier: bool,
        seat: Option<Seat>,
    ) {
        let answers = self.queue.take_finished(plan.finished);
        let leader = pipeline.leader;
        let started_at = Instant::now();

        if plan.changes.is_empty() && answers.is_empty() {
            // The plan has done a part of some long work, and has nothing to show for it yet.
            // Other tasks get to run before the next part.
            yield_now().await;
            return;
        }

        let mut id = None;
        let landing = if plan.changes.is_empty() {
            // There is nothing to replicate, but the answers hold only if this node still leads.
            let raft = self.raft.clone();
            async move { confirm_leader(&raft).await == Some(leader) }.boxed()
        } else if self.wake_to_write(leader).await {
            let proposal = self.next_proposal(pipeline, &plan.changes);
            id = proposal.id;
            self.replicate(proposal, leader).await
        } else {
            // Nothing is in the log, but the tasks have moved on as if it were. A flight that
            // fails makes the proposer start over.
            std::future::ready(false).boxed()
        };

        pipeline.push(Flight {
            id,
            changes: plan.changes,
            answers,
            on_commit: plan.on_commit,
            continues_earlier,
            landing,
            started_at,
            _seat: seat,
        });
    }

    /// Wakes the group if it is parked, and renews its lease if that may have run out. Says whether
    /// the write can go ahead.
    async fn wake_to_write(&mut self, leader: LeaderId) -> bool {
        let needs_new_lease = self.parking.wake_to_write();
        !needs_new_lease || confirm_leader(&self.raft).await == Some(leader)
    }

    /// Packs `changes` for the log. Replicas will apply them only right after their predecessor.
    fn next_proposal(&mut self, pipeline: &Pipeline, changes: &Layer) -> peer::Proposal {
        self.last_proposal_number += 1;
        let id = ProposalId {
            term: pipeline.leader.term,
            leader: Some(pipeline.leader.node_id.encoded()),
            number: self.last_proposal_number,
        };
        peer::Proposal {
            id: Some(id),
            predecessor: pipeline.last_proposal(),
            rows: changes.pack(),
        }
    }

    /// Hands `proposal` to openraft. It does not wait for the commit: the landing does.
    async fn replicate(&mut self, proposal: peer::Proposal, leader: LeaderId) -> Landing {
        let raft = self.raft.clone();
        let (responder, written) = ProgressResponder::complete_only();

        // If the group has stopped, the responder is dropped, and that fails the flight.
        let _ = raft
            .write(Proposal(Box::new(proposal)))
            .with_leader(leader)
            .responder(responder)
            .await;

        let took_effect = written.map(|result| matches!(result, Ok(Ok(response)) if response.data));
        async move { while_leading(&raft, leader, took_effect).await }.boxed()
    }

    /// Refuses the commands that add data, if any voter has no room for it.
    ///
    /// A full follower counts too. If it were left behind, it could not take the purge that would
    /// give it room.
    fn refuse_if_full(&mut self) {
        if self.queue.is_empty() {
            return;
        }
        let in_memory = self.storage.space.is_memory();
        if let Some(node) = self.full_voter(in_memory) {
            let error = CallError::Failed(lack_of_room(node, in_memory));
            self.queue.refuse(|weight| weight.adds_data, &error);
        }
    }

    /// Finds a voter whose storage is full. Peers that are offline do not count.
    fn full_voter(&self, in_memory: bool) -> Option<NodeId> {
        let me = self.raft.node_id().node;
        let is_full = |node: &NodeId| match self.peers.get(*node) {
            Some(peer) => peer.is_full(in_memory) && peer.is_online(),
            None => *node == me && self.storage.space.is_full(),
        };

        let metrics = self.raft.server_metrics();
        let metrics = metrics.borrow_watched();
        let voters = metrics.membership_config.voter_ids();
        voters.map(|id| id.node).find(is_full)
    }

    /// Refuses the commands that wait, and those that come during a pause. The next plan would only
    /// meet the same damage.
    async fn refuse_for_a_while(&mut self, damage: &Damage) {
        let error = CallError::of_damage(&self.storage, self.state.id, damage);
        self.queue.refuse(|_| true, &error);

        sleep(DAMAGE_PAUSE).await;
        self.accept_waiting();
        self.queue.refuse(|_| true, &error);
    }

    /// Fails the commands that are still in flight. Their entries may yet commit.
    fn abandon(&mut self, pipeline: Pipeline) {
        for flight in pipeline.into_flights() {
            let has_entry = flight.id.is_some();
            self.has_abandoned |= has_entry;
            for (_, waiter) in flight.answers {
                self.fail(waiter, has_entry || flight.continues_earlier);
            }
        }
    }

    /// Fails the commands that wait, and tells the pausers that nothing is in flight.
    fn turn_away(&mut self) {
        self.accept_waiting();
        while let Some((task, waiter)) = self.queue.pop() {
            self.fail(waiter, task.is_begun());
        }
        for pauser in self.pausers.drain(..) {
            let _ = pauser.send(());
        }
    }

    /// Tells a caller that this replica cannot finish its command. The caller is sent to the leader
    /// only if no part of the command can be in the log.
    fn fail(&self, waiter: Waiter, may_be_in_log: bool) {
        let error = if may_be_in_log {
            let message = "the leader lost its quorum before the write was confirmed";
            CallError::Failed(Reason::OutcomeUnknown.because(message))
        } else {
            CallError::NotLeader(*self.leader.borrow())
        };
        let _ = waiter.reply.send(Err(error));
    }
}

/// Unlike a plain sleep, this makes no timer unless it is polled.
async fn sleep_until_if_set(deadline: Option<Instant>) {
    if let Some(deadline) = deadline {
        sleep_until(deadline).await;
    }
}

/// The refusal of a write for which `node` has no room.
fn lack_of_room(node: NodeId, in_memory: bool) -> Error {
    if in_memory {
        Reason::MemoryFull.because(format!(
            "the memory storage of node {node} is full; purge a stream, or raise --memory-storage \
             there"
        ))
    } else {
        Reason::DiskFull.because(format!(
            "the disk of node {node} is full; purge a stream, or free some space there"
        ))
    }
}
