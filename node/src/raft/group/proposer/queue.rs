//! The commands that wait to be planned, in the order of their arrival.

use std::{collections::VecDeque, mem, sync::Arc};

use tallystream_core::machine::{Task, Weight};
use tallystream_proto::peer::{Command, Outcome};
use tokio::sync::oneshot;

use crate::{
    budget::Loan,
    raft::{CallError, rounds::LARGE_WRITES_MIN},
};

/// The caller of one command.
pub struct Waiter {
    pub reply: oneshot::Sender<Result<Outcome, CallError>>,
    pub weight: Weight,
    /// The memory that the command counts for until it is answered.
    pub _room: Loan,
}

/// Each command is a task for the rules, and has a waiter at the same position. They are kept
/// apart because the rules take a slice of tasks.
///
/// A command that is too large for one plan stays at the front, as a task that is *begun*.
#[derive(Default)]
pub struct Queue {
    tasks: VecDeque<Task>,
    waiters: VecDeque<Waiter>,
}

impl Queue {
    pub fn push(&mut self, command: Arc<Command>, waiter: Waiter) {
        self.tasks.push_back(Task::new(command));
        self.waiters.push_back(waiter);
    }

    pub fn pop(&mut self) -> Option<(Task, Waiter)> {
        self.tasks.pop_front().zip(self.waiters.pop_front())
    }

    pub fn is_empty(&self) -> bool {
        self.tasks.is_empty()
    }

    /// Whether an earlier plan has done a part of the first command.
    pub fn is_first_begun(&self) -> bool {
        self.tasks.front().is_some_and(Task::is_begun)
    }

    /// Whether enough writes wait for an entry that takes no part in rounds.
    pub fn is_large(&self) -> bool {
        self.running_writes()
            .any(|writes| writes >= LARGE_WRITES_MIN)
    }

    /// How many tasks the next plan gets. An empty pipeline takes many writes in two halves, so
    /// that the followers work on the first while the leader plans the second.
    pub fn tasks_for_next_plan(&self, is_pipeline_empty: bool) -> usize {
        if is_pipeline_empty {
            let half = self.running_writes().last().unwrap_or(0) / 2;
            if half >= LARGE_WRITES_MIN
                && let Some(last) = self.running_writes().position(|writes| writes >= half)
            {
                return last + 1;
            }
        }
        self.tasks.len()
    }

    pub fn first_tasks(&mut self, count: usize) -> &mut [Task] {
        &mut self.tasks.make_contiguous()[..count]
    }

    /// Removes the first `count` commands, which a plan has finished, and gives their outcomes.
    pub fn take_finished(&mut self, count: usize) -> Vec<(Outcome, Waiter)> {
        let outcomes = self.tasks.drain(..count).map(|task| task.outcome);
        outcomes.zip(self.waiters.drain(..count)).collect()
    }

    /// Gives `error` to each command whose weight `is_refused`, unless it is begun.
    pub fn refuse(&mut self, is_refused: impl Fn(Weight) -> bool, error: &CallError) {
        let tasks = mem::take(&mut self.tasks);
        let waiters = mem::take(&mut self.waiters);

        for (task, waiter) in tasks.into_iter().zip(waiters) {
            if !task.is_begun() && is_refused(waiter.weight) {
                let _ = waiter.reply.send(Err(error.clone()));
            } else {
                self.tasks.push_back(task);
                self.waiters.push_back(waiter);
            }
        }
    }

    /// For each command, the number of writes in it and in all those before it.
    fn running_writes(&self) -> impl Iterator<Item = usize> {
        self.waiters.iter().scan(0, |total, waiter| {
            *total += waiter.weight.writes;
            Some(*total)
        })
    }
}
