//! Puts a time limit on the last phase of a consistent listing.
//!
//! After a stream's pages, such a listing sends further pages with what has changed meanwhile. If
//! the writers are faster than the reader, those pages never end.

use std::sync::Arc;

use tallystream_proto::v1::Reason;
use tokio::time::Instant;

use crate::{Client, Result, servers::Servers};

/// The time limit of one listing.
pub struct CatchUp {
    servers: Arc<Servers>,
    /// When the listing has to have caught up. It is set only while pages of changes are read.
    deadline: Option<Instant>,
}

impl CatchUp {
    pub fn new(client: &Client) -> Self {
        Self {
            servers: Arc::clone(&client.servers),
            deadline: None,
        }
    }

    /// Takes note of a page that is not the last. Fails once the listing has been catching up for
    /// longer than the client's timeout.
    pub fn check(&mut self, is_catching_up: bool) -> Result<()> {
        if !is_catching_up {
            self.deadline = None;
            return Ok(());
        }

        let deadline = *self.deadline.get_or_insert_with(|| self.servers.deadline());
        if deadline < Instant::now() {
            let message = "the stream changes faster than it can be read at one point in time; \
                           read less, or stale";
            return Err(Reason::Overloaded.because(message).into());
        }
        Ok(())
    }
}
