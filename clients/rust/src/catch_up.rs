//! Ends a consistent listing that does not catch up with the writers.

use std::sync::Arc;

use tallystream_proto::v1::Reason;
use tokio::time::Instant;

use crate::{Client, Result, servers::Servers};

pub struct CatchUp {
    servers: Arc<Servers>,
    /// Set while the pages are those of changes.
    deadline: Option<Instant>,
}

impl CatchUp {
    pub fn new(client: &Client) -> Self {
        Self {
            servers: Arc::clone(&client.servers),
            deadline: None,
        }
    }

    /// For each page but the last.
    pub fn note(&mut self, is_catching_up: bool) -> Result<()> {
        self.deadline =
            is_catching_up.then(|| self.deadline.unwrap_or_else(|| self.servers.deadline()));
        if self
            .deadline
            .is_some_and(|deadline| deadline < Instant::now())
        {
            let message = "the stream changes faster than it can be read at one point in time; read less, or stale";
            return Err(Reason::Overloaded.because(message).into());
        }
        Ok(())
    }
}
