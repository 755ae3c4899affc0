//! Faults that a debug build can be told to have, to show that the chaos checker finds them.
//!
//! The environment variable `TALLY_SABOTAGE` names the fault. A release build has none of this
//! code, and does not read the variable.

pub use switches::*;

#[cfg(debug_assertions)]
mod switches {
    use std::sync::{Arc, LazyLock};

    use tallystream_proto::{
        header,
        peer::{Command, command::Kind},
    };

    /// The name of the fault, which is empty if there is none.
    static CHOSEN: LazyLock<String> = LazyLock::new(|| {
        let chosen = std::env::var("TALLY_SABOTAGE").unwrap_or_default();
        if !chosen.is_empty() {
            tracing::error!("this node is broken on purpose: {chosen:?}");
        }
        chosen
    });

    /// Whether the log acknowledges writes without syncing them.
    pub fn skips_fsync() -> bool {
        *CHOSEN == "ack-before-fsync"
    }

    /// Whether reads that should be linearizable are answered as stale reads.
    pub fn serves_stale_reads() -> bool {
        *CHOSEN == "stale-reads"
    }

    /// Under the fault `no-deduplication`, strips a publish of its producer and its message ids, so
    /// that a retry is stored again.
    pub fn tampered(mut command: Arc<Command>) -> Arc<Command> {
        if *CHOSEN != "no-deduplication" {
            return command;
        }

        let Command { producer, kind, .. } = Arc::make_mut(&mut command);
        if let Some(Kind::Publish(batch)) = kind {
            *producer = None;
            for write in &mut batch.writes {
                write.headers.retain(|field| field.name != header::MSG_ID);
            }
        }
        command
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
}
