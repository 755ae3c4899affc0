//! Faults that a debug build can be told to have, to show that the chaos checker finds them.
//!
//! The environment variable `TALLY_SABOTAGE` names the faults, with commas between them. A release
//! build has none of this code, and does not read the variable.

pub use switches::*;

#[cfg(debug_assertions)]
mod switches {
    use std::sync::{Arc, LazyLock};

    use bytes::Bytes;
    use tallystream_core::machine::{Layer, Plan};
    use tallystream_proto::{
        header,
        peer::{Command, command::Kind},
    };

    /// The first byte of the keys of a stream's holds, and how the row of an open one begins.
    const HOLDS_TABLE: u8 = 20;
    const OPEN_HOLD: [u8; 2] = [8, 1];

    /// The names of the faults.
    static CHOSEN: LazyLock<String> = LazyLock::new(|| {
        let chosen = std::env::var("TALLY_SABOTAGE").unwrap_or_default();
        if !chosen.is_empty() {
            tracing::error!("this node is broken on purpose: {chosen:?}");
        }
        chosen
    });

    fn is_chosen(fault: &str) -> bool {
        CHOSEN.split(',').any(|chosen| chosen == fault)
    }

    /// Whether the log acknowledges writes without syncing them.
    pub fn skips_fsync() -> bool {
        is_chosen("ack-before-fsync")
    }

    /// Whether reads that should be linearizable are answered as stale reads.
    pub fn serves_stale_reads() -> bool {
        is_chosen("stale-reads")
    }

    /// Under the fault `no-deduplication`, strips a publish of its producer and its message ids, so
    /// that a retry is stored again. Under `raised-limits`, puts a digit before each of its limits.
    pub fn tampered(mut command: Arc<Command>) -> Arc<Command> {
        if CHOSEN.is_empty() {
            return command;
        }
        let Command { producer, kind, .. } = Arc::make_mut(&mut command);
        let Some(Kind::Publish(batch)) = kind else {
            return command;
        };

        if is_chosen("no-deduplication") {
            *producer = None;
            for write in &mut batch.writes {
                write.headers.retain(|field| field.name != header::MSG_ID);
            }
        }
        if is_chosen("raised-limits") {
            let headers = batch.writes.iter_mut().flat_map(|write| &mut write.headers);
            for limit in headers.filter(|field| field.name == header::LIMIT) {
                limit.value.insert(0, '1');
            }
        }
        command
    }

    /// Under the fault `lingering-holds`, keeps a plan from recording that a hold has ended, so
    /// that it can end again.
    pub fn tampered_plan(plan: Plan) -> Plan {
        if !is_chosen("lingering-holds") {
            return plan;
        }
        let mut changes = Layer::default();
        for (key, value) in plan.changes.sorted() {
            let is_ending = key.first() == Some(&HOLDS_TABLE)
                && value.is_some_and(|row| !row.starts_with(&OPEN_HOLD));
            if !is_ending {
                changes.set(key.into(), value.map(Bytes::copy_from_slice));
            }
        }
        Plan { changes, ..plan }
    }
}

#[cfg(not(debug_assertions))]
mod switches {
    pub const fn skips_fsync() -> bool {
        false
    }

    pub const fn serves_stale_reads() -> bool {
        false
    }

    pub const fn tampered<T>(command: T) -> T {
        command
    }

    pub const fn tampered_plan<T>(plan: T) -> T {
        plan
    }
}
