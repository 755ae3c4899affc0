//! What any replicated state machine needs. This module knows nothing of streams.
//!
//! The state of a Raft group is an ordered map of byte strings, its [`Rows`]. The group's behaviour
//! is its [`Rules`]. The leader hands the rules a queue of commands. They work on a [`Draft`],
//! which shows the rows as the commands so far have left them, and they return a [`Plan`]: a
//! [`Layer`] of changed rows, and the replies. The layer becomes one entry of the Raft log.
//! Followers only store its rows and never run the rules, so two replicas cannot disagree about a
//! result.
//!
//! All work is metered. A draft counts what it reads and writes, and a plan ends at about
//! [`PLAN_BYTES`], so no command holds up a group for long. Work that falls due with time is
//! listed in a table of [`timers`], and is done in slices between the commands. A read that
//! takes many steps can [`pin`] its rows, so that all steps see the same state.
//!
//! There are two kinds of failure. A refusal is an ordinary reply, which leaves the state
//! untouched. [`Damage`] means that the rows cannot be used, and it ends the whole plan.

pub mod calls;
mod damage;
pub mod deadlines;
pub mod digest;
mod draft;
pub mod encoding;
pub mod garbage;
mod layer;
pub mod pin;
pub mod rows;
mod rules;
pub mod schedule;
mod time;
pub mod timers;

pub use self::{
    damage::{Damage, Failure},
    draft::{Draft, PLAN_BYTES},
    layer::Layer,
    rows::{Direction, Key, Rows},
    rules::{
        Base, Clock, GroupStatus, IndexFactory, IndexSetup, NodeId, OnCommit, Plan, ReplicaStatus,
        RowIndex, Rules, Task, Weight,
    },
    time::{Timestamp, nanos_of, parse_duration},
};
