//! Turns a group's commands into log entries, on its leader.
//!
//! A lone command is proposed at once. Whatever arrives while the pipeline is full, or while the
//! node's [round](crate::raft::rounds) is closed, goes into the next entry. A plan is computed on
//! the applied state plus the entries in flight, and names the last of those as its predecessor. If
//! any of them fails, all are abandoned, and the proposer starts over from a state that a quorum
//! has confirmed.
//!
//! Nothing is answered from memory alone. A plan that changes no row (it only refused, or found
//! duplicates) waits for the entries before it and then for a quorum's confirmation that this node
//! still leads.

use std::{
    collections::VecDeque,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
    time::Duration,
};

use futures_util::{FutureExt, future::BoxFuture};
use openraft::{ReadPolicy, async_runtime::WatchReceiver, impls::ProgressResponder};
use tallystream_core::machine::{
    Base, Clock, Damage, Layer, Plan, Rules, Task, Timestamp, Weight, rows::Stack,
};
use tallystream_proto::{
    peer::{
        Command, Outcome, ProposalId, {self},
    },
    v1::Reason,
};
use tokio::{
    sync::{mpsc, oneshot, watch},
    time::{Instant, sleep, sleep_until, timeout},
};

use crate::{
    budget::Loan,
    metrics,
    raft::{
        CallError, Groups, Levels,
        clock::GroupClock,
        parking::Parking,
        rounds::{LARGE_WRITES_MIN, Rounds, Seat},
        transport::Peers,
        types::{LeaderId, NodeId, Proposal, Raft, Wire},
    },
    storage::{GroupState, Storage},
};

/// With two, one entry is computed while the other is synced. More would only make each smaller.
pub(in crate::raft) const FLIGHTS_MAX: usize = 2;
/// When an entry has taken this long, the proposer checks that it still has a quorum: an isolated
/// leader is not told.
const PATIENCE: Duration = Duration::from_millis(400);
/// A check for a quorum that takes this long has failed.
const CONFIRM_WAIT: Duration = Duration::from_secs(2);
/// The pause before a leader that found no quorum looks again.
const RETRY_PAUSE: Duration = Duration::from_millis(20);
/// The pause after a plan has met rows that make no sense.
const FLAW_PAUSE: Duration = Duration::from_millis(200);
/// Timers do not follow the wall clock, so a long sleep is checked against it this often.
const SLEEP_MAX: Duration = Duration::from_secs(60);

pub enum Message {
    Command(Arc<Command>, Waiter),
    /// Take no more commands, and reply when those in flight are answered.
    Hold(oneshot::Sender<()>),
    /// Ends one hold.
    Release,
}

pub struct Waiter {
    pub reply: oneshot::Sender<Result<Outcome, CallError>>,
    pub weight: Weight,
    pub _room: Loan,
}

/// A plan that awaits its quorum.
struct Flight {
    /// `None` if it changes no row.
    id: Option<ProposalId>,
    changes: Layer,
    answers: Vec<(Outcome, Waiter)>,
    /// Whether one of its commands also had a part in an earlier entry.
    continues_earlier: bool,
    landing: BoxFuture<'static, bool>,
    since: Instant,
    _seat: Option<Seat>,
}

/// The lead was lost, or its quorum, or the order of the entries in flight.
struct Lost;

/// One unbroken run of entries.
struct Run {
    leader: LeaderId,
    since: Timestamp,
    /// What the first flight was computed on.
    base: Option<ProposalId>,
    flights: VecDeque<Flight>,
    wake_at: Option<Instant>,
}

pub struct Proposer {
    raft: Raft,
    state: Arc<GroupState>,
    rules: Arc<dyn Rules>,
    /// Bounded by the permits that its commands hold.
    inbox: mpsc::UnboundedReceiver<Message>,
    leader: watch::Receiver<Option<NodeId>>,
    storage: Storage,
    peers: Arc<Peers>,
    levels: Arc<Levels>,
    rounds: Rounds,
    pub clock: Arc<GroupClock>,
    pub parking: Arc<Parking>,
    tasks: VecDeque<Task>,
    waiters: VecDeque<Waiter>,
    proposed: u64,
    /// Abandoned entries may still be in the log, ahead of the applied state.
    has_abandoned: bool,
    holds: usize,
    /// Who is to be told when nothing is in flight.
    holders: Vec<oneshot::Sender<()>>,
}

/// Takes a panic for damage: the rules trust the rows to fit together, and a restore can bring any.
pub(in crate::raft) fn run_rules<T>(
    rules: impl FnOnce() -> Result<T, Damage>,
) -> Result<T, Damage> {
    catch_unwind(AssertUnwindSafe(rules))
        .unwrap_or_else(|_| Err(Damage::new("the rules cannot work with them")))
}

/// Completes a ReadIndex round, which also renews the lease without which openraft refuses writes.
async fn confirm(raft: &Raft) -> Option<LeaderId> {
    raft.ensure_linearizable(ReadPolicy::ReadIndex)
        .await
        .ok()
        .map(|read| *read.committed_leader_id())
}

/// Waits for `work`, for as long as `leader` has a quorum.
async fn while_leading(raft: &Raft, leader: LeaderId, work: impl Future<Output = bool>) -> bool {
    let deposed = async {
        loop {
            sleep(PATIENCE).await;
            let confirmed = timeout(
                CONFIRM_WAIT,
                raft.get_read_linearizer(ReadPolicy::ReadIndex),
            )
            .await;
            if !matches!(confirmed, Ok(Ok(read)) if *read.read_log_id().committed_leader_id() == leader)
            {
                return false;
            }
        }
    };
    tokio::select! { biased; done = work => done, done = deposed => done }
}

impl Proposer {
    pub fn new(
        raft: Raft,
        state: Arc<GroupState>,
        rules: Arc<dyn Rules>,
        inbox: mpsc::UnboundedReceiver<Message>,
        leader: watch::Receiver<Option<NodeId>>,
        storage: Storage,
        groups: &Groups,
    ) -> Self {
        Self {
            parking: Arc::new(Parking::new(raft.clone(), groups.stirred.clone())),
            raft,
            state,
            rules,
            inbox,
            leader,
            storage,
            peers: Arc::clone(&groups.peers),
            levels: Arc::clone(&groups.levels),
            rounds: groups.rounds.clone(),
            clock: Arc::new(GroupClock::new(groups.storage.env.clone())),
            tasks: VecDeque::new(),
            waiters: VecDeque::new(),
            proposed: 0,
            has_abandoned: false,
            holds: 0,
            holders: Vec::new(),
        }
    }

    /// Runs until the group stops.
    pub async fn run(mut self) {
        loop {
            let leads = self.holds == 0
                && *self.leader.borrow_and_update() == Some(self.raft.node_id().node);
            // Boxed, so that a follower's task has no room for them.
            if leads && let Some(mut run) = Box::pin(self.establish()).await {
                let ended = Box::pin(self.lead(&mut run)).await;
                self.abandon(run);
                if let Err(damage) = ended {
                    let error = CallError::of_flaw(&self.storage, self.state.id, &damage);
                    self.refuse_for_a_while(&error).await;
                }
            }
            self.turn_away();
            tokio::select! {
                message = self.inbox.recv() => match message {
                    Some(message) => self.accept(message),
                    None => return,
                },
                changed = self.leader.changed() => if changed.is_err() { return self.turn_away() },
                () = sleep(RETRY_PAUSE), if leads => {}
            }
        }
    }

    /// Gives `error` to the commands that wait, and to those that come during a pause. The next
    /// plan would fare no better.
    async fn refuse_for_a_while(&mut self, error: &CallError) {
        self.refuse(|_| true, error);
        sleep(FLAW_PAUSE).await;
        self.accept_waiting();
        self.refuse(|_| true, error);
    }

    /// Makes sure that the applied state holds every entry that comes before this leader's next.
    async fn establish(&mut self) -> Option<Run> {
        let leader = *self.raft.as_leader().ok()?.leader_id();
        let (raft, has_abandoned) = (&self.raft, self.has_abandoned);
        let settle = async {
            confirm(raft).await == Some(leader)
                && (!has_abandoned || raft.write_blank().await.is_ok())
        };
        while_leading(raft, leader, settle).await.then_some(())?;
        self.has_abandoned = false;
        let base = self.state.read(|view| view.proposal)?;
        // The first plan does whatever fell due while the group had no leader.
        Some(Run {
            leader,
            since: self.clock.now(),
            base,
            flights: VecDeque::new(),
            wake_at: Some(Instant::now()),
        })
    }

    async fn lead(&mut self, run: &mut Run) -> Result<(), Damage> {
        self.state
            .read(|view| run_rules(|| self.rules.check_tables(view.base.rows)))
            .transpose()?;
        loop {
            self.accept_waiting();
            self.refuse_if_full();
            // A command that an entry has a part of must be seen through.
            let takes_work = self.holds == 0 || self.tasks.front().is_some_and(Task::is_begun);
            let is_full = run.flights.len() >= FLIGHTS_MAX;
            let has_room = takes_work && !is_full;
            let is_due = has_room
                && (!self.tasks.is_empty() || run.wake_at.is_some_and(|at| at <= Instant::now()));
            let is_large = is_due
                && self
                    .writes_waiting()
                    .any(|writes| writes >= LARGE_WRITES_MIN);
            if is_due && (is_large || self.rounds.is_open()) {
                let seat = (!is_large).then(|| self.rounds.board());
                match self.plan(run)? {
                    Ok(plan) => self.propose(run, plan, seat).await,
                    Err(Lost) => return Ok(()),
                }
                if is_large {
                    // The entry leaves for the followers before the next is planned.
                    tokio::task::yield_now().await;
                }
                continue;
            }
            if !takes_work && run.flights.is_empty() {
                return Ok(());
            }
            let wake_at = run.wake_at.filter(|_| has_room && !is_due);
            let landing = async { run.flights.front_mut()?.landing.as_mut().map(Some).await };
            tokio::select! {
                biased;
                Some(landed) = landing => match run.flights.pop_front_if(|_| landed) {
                    Some(flight) => {
                        run.base = flight.id.or(run.base);
                        if flight.id.is_some() {
                            metrics::COMMIT.observe(flight.since.elapsed().as_secs_f64());
                        }
                        metrics::WRITES.inc_by(flight.answers.iter().map(|(outcome, _)| outcome.results.len() as u64).sum());
                        flight.answers.into_iter().for_each(|(outcome, waiter)| drop(waiter.reply.send(Ok(outcome))));
                    }
                    None => return Ok(()),
                },
                _ = self.leader.changed() => return Ok(()),
                message = self.inbox.recv(), if !is_full => match message {
                    Some(message) => self.accept(message),
                    None => return Ok(()),
                },
                () = self.rounds.opening(), if is_due => {}
                () = async { sleep_until(wake_at.unwrap_or_else(Instant::now)).await }, if wake_at.is_some() => {}
            }
        }
    }

    fn accept(&mut self, message: Message) {
        match message {
            // Its caller has given up, and has been told that the outcome is unknown.
            Message::Command(_, waiter) if waiter.reply.is_closed() => {}
            Message::Command(command, waiter) => {
                self.tasks.push_back(Task::new(command));
                self.waiters.push_back(waiter);
            }
            Message::Hold(drained) => {
                self.holds += 1;
                self.holders.push(drained);
            }
            Message::Release => self.holds -= 1,
        }
    }

    fn accept_waiting(&mut self) {
        while let Ok(message) = self.inbox.try_recv() {
            self.accept(message);
        }
    }

    /// A full follower counts too. Left behind, it could not take the purge that would give it
    /// room.
    fn refuse_if_full(&mut self) {
        if self.tasks.is_empty() {
            return;
        }
        let (me, metrics, in_memory) = (
            self.raft.node_id().node,
            self.raft.server_metrics(),
            self.storage.space.is_memory(),
        );
        let is_full = |node: &NodeId| match self.peers.get(*node) {
            Some(peer) => peer.is_full(in_memory) && peer.is_online(),
            None => *node == me && self.storage.space.is_full(),
        };
        let full = metrics
            .borrow_watched()
            .membership_config
            .voter_ids()
            .map(|id| id.node)
            .find(is_full);
        if let Some(node) = full {
            let (reason, what, remedy) = match in_memory {
                true => (
                    Reason::MemoryFull,
                    "memory storage",
                    "raise --memory-storage",
                ),
                false => (Reason::DiskFull, "disk", "free some space"),
            };
            let refusal = reason.because(format!(
                "the {what} of node {node} is full; purge a stream, or {remedy} there"
            ));
            self.refuse(|weight| weight.adds_data, &CallError::Failed(refusal));
        }
    }

    /// Gives `error` to each waiting command whose weight `is_refused`, unless an entry has a part
    /// of it already.
    fn refuse(&mut self, is_refused: impl Fn(Weight) -> bool, error: &CallError) {
        for (task, waiter) in std::mem::take(&mut self.tasks)
            .into_iter()
            .zip(std::mem::take(&mut self.waiters))
        {
            if !task.is_begun() && is_refused(waiter.weight) {
                let _ = waiter.reply.send(Err(error.clone()));
            } else {
                self.tasks.push_back(task);
                self.waiters.push_back(waiter);
            }
        }
    }

    /// For each waiting task, the writes of all up to it.
    fn writes_waiting(&self) -> impl Iterator<Item = usize> {
        self.waiters.iter().scan(0, |sum, waiter| {
            *sum += waiter.weight.writes;
            Some(*sum)
        })
    }

    /// How many tasks the next plan gets. An empty pipeline takes many writes in two halves, so
    /// that the followers work on the first while the leader plans the second.
    fn next_share(&self, run: &Run) -> usize {
        let half = if run.flights.is_empty() {
            self.writes_waiting().last().unwrap_or(0) / 2
        } else {
            0
        };
        let last = (half >= LARGE_WRITES_MIN)
            .then(|| self.writes_waiting().position(|writes| writes >= half));
        last.flatten().map_or(self.tasks.len(), |last| last + 1)
    }

    fn plan(&mut self, run: &mut Run) -> Result<Result<(Plan, bool), Lost>, Damage> {
        let share = self.next_share(run);
        let continues_earlier = self.tasks.front().is_some_and(Task::is_begun);
        let clock = Clock {
            now: self.clock.now(),
            leading_since: run.since,
        };
        let plan = self.state.read(|view| {
            // Once another leader's entry has been applied, the flights lie on top of a state that
            // they never saw.
            let is_ours = view.proposal == run.base
                || run
                    .flights
                    .iter()
                    .any(|flight| flight.id.is_some() && flight.id == view.proposal);
            let rows = Stack::new(
                run.flights.iter().rev().map(|flight| &flight.changes),
                view.base.rows,
            );
            let (base, tasks) = (
                Base {
                    rows: &rows,
                    ..view.base
                },
                &mut self.tasks.make_contiguous()[..share],
            );
            is_ours
                .then(|| run_rules(|| self.rules.plan(base, clock, self.levels.cluster(), tasks)))
        });
        let Some(plan) = plan.flatten().transpose()? else {
            return Ok(Err(Lost));
        };
        self.clock.reach(plan.time);
        let pause = |at: Timestamp| at.since(clock.now).min(SLEEP_MAX);
        run.wake_at = plan.wake_at.map(|at| Instant::now() + pause(at));
        Ok(Ok((plan, continues_earlier)))
    }

    async fn propose(
        &mut self,
        run: &mut Run,
        (plan, continues_earlier): (Plan, bool),
        _seat: Option<Seat>,
    ) {
        let outcomes = self.tasks.drain(..plan.finished).map(|task| task.outcome);
        let answers: Vec<_> = outcomes.zip(self.waiters.drain(..plan.finished)).collect();
        let (raft, leader, since) = (self.raft.clone(), run.leader, Instant::now());
        let (id, landing) = if !plan.changes.is_empty() {
            if self.parking.wake_to_write() && confirm(&raft).await != Some(leader) {
                // Nothing is in the log, but the tasks have moved on as if it were.
                let landing = std::future::ready(false).boxed();
                return run.flights.push_back(Flight {
                    id: None,
                    changes: plan.changes,
                    answers,
                    continues_earlier,
                    landing,
                    since,
                    _seat,
                });
            }
            self.proposed += 1;
            let id = ProposalId {
                term: leader.term,
                leader: Some(leader.node_id.encoded()),
                number: self.proposed,
            };
            let predecessor = run
                .flights
                .iter()
                .rev()
                .find_map(|flight| flight.id)
                .or(run.base);
            let proposal = Proposal(
                peer::Proposal {
                    id: Some(id),
                    predecessor,
                    rows: plan.changes.pack(),
                }
                .into(),
            );
            let (responder, written) = ProgressResponder::complete_only();
            // If the group has stopped, the responder is dropped, and the flight fails by that.
            let _ = raft
                .write(proposal)
                .with_leader(leader)
                .responder(responder)
                .await;
            let took_effect =
                written.map(|written| matches!(written, Ok(Ok(response)) if response.data));
            (
                Some(id),
                async move { while_leading(&raft, leader, took_effect).await }.boxed(),
            )
        } else if !answers.is_empty() {
            (
                None,
                async move { confirm(&raft).await == Some(leader) }.boxed(),
            )
        } else {
            // Work that changed nothing and finished nothing: let others run before the next
            // stretch of it.
            return tokio::task::yield_now().await;
        };
        run.flights.push_back(Flight {
            id,
            changes: plan.changes,
            answers,
            continues_earlier,
            landing,
            since,
            _seat,
        });
    }

    fn abandon(&mut self, run: Run) {
        for flight in run.flights {
            self.has_abandoned |= flight.id.is_some();
            for (_, waiter) in flight.answers {
                self.fail(waiter, flight.id.is_some() || flight.continues_earlier);
            }
        }
    }

    fn turn_away(&mut self) {
        self.accept_waiting();
        while let (Some(task), Some(waiter)) = (self.tasks.pop_front(), self.waiters.pop_front()) {
            self.fail(waiter, task.is_begun());
        }
        for drained in self.holders.drain(..) {
            let _ = drained.send(());
        }
    }

    fn fail(&self, waiter: Waiter, is_in_log: bool) {
        let error = if is_in_log {
            CallError::Failed(
                Reason::OutcomeUnknown
                    .because("the leader lost its quorum before the write was confirmed"),
            )
        } else {
            CallError::NotLeader(*self.leader.borrow())
        };
        let _ = waiter.reply.send(Err(error));
    }
}
