//! The way to end the life of a node that can no longer trust its disk or itself.

use std::sync::Arc;

use tokio::sync::SetOnce;

use super::StorageError;

/// A signal that the node has to stop. It keeps the first reason that it is given.
#[derive(Clone, Default)]
pub struct Halt(Arc<SetOnce<StorageError>>);

impl Halt {
    pub fn raise(&self, reason: &StorageError) {
        // Later failures are consequences of the first.
        let _ = self.0.set(reason.clone());
    }

    /// Waits until the halt is raised, and returns the reason.
    pub async fn wait(&self) -> StorageError {
        self.0.wait().await.clone()
    }

    /// The reason, if the halt has been raised.
    pub fn reason(&self) -> Option<&StorageError> {
        self.0.get()
    }
}
