//! Backups: files that each hold one stream as it was at one moment.
//!
//! A backup has the stream's settings and its rows, so a restored stream also has the consumers
//! and the message ids of the original. [`file`](mod@file) has the format. `export` writes a backup
//! of a stream that is in use, and [`salvage`] writes one from the data directories of a cluster
//! that has lost its quorum. `restore` makes a stream from either.
//!
//! What the rows mean is left to the core, and keeping the file is left to the client.

mod export;
pub mod file;
mod restore;
pub mod salvage;

use std::time::Duration;

/// How long a step of a backup or a restore waits for a leader, and a restore for its client.
const STALL: Duration = Duration::from_secs(15);
/// The pause before a step is tried again.
const RETRY_PAUSE: Duration = Duration::from_millis(50);
