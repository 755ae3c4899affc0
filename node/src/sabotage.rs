//! Faults that a debug build can be told to have, to show that the chaos checker finds them.
//!
//! A release build has none of this code, and does not read the variable.

pub use switches::*;

#[cfg(debug_assertions)]
mod switches {
    use std::sync::{Arc, LazyLock};

    use tallystream_proto::{
        header,
        peer::{Command, command::Kind},
    };

    static CHOSEN: LazyLock<String> = LazyLock::new(|| {
        let chosen = std::env::var("TALLY_SABOTAGE")
            .ok()
            .filter(|chosen| !chosen.is_empty());
        chosen
            .inspect(|chosen| tracing::error!("this node is broken on purpose: {chosen:?}"))
            .unwrap_or_default()
    });

    pub fn skips_fsync() -> bool {
        *CHOSEN == "ack-before-fsync"
    }

    pub fn serves_stale_reads() -> bool {
        *CHOSEN == "stale-reads"
    }

    pub fn tampered(mut command: Arc<Command>) -> Arc<Command> {
        if *CHOSEN == "no-deduplication"
            && let Command {
                producer,
                kind: Some(Kind::Publish(batch)),
                ..
            } = Arc::make_mut(&mut command)
        {
            *producer = None;
            batch
                .writes
                .iter_mut()
                .for_each(|write| write.headers.retain(|it| it.name != header::MSG_ID));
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
