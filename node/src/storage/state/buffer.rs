//! Keeps count of the write buffer: the applied rows that no checkpoint has written yet.

use std::sync::{Arc, atomic::Ordering};

use tokio::sync::Notify;

use crate::storage::Space;

/// The memory that applied rows hold until a checkpoint, over all groups.
pub(in crate::storage) struct Buffer {
    /// It has the number of bytes.
    pub(super) space: Arc<Space>,
    pub(super) bytes_max: usize,
    pub(super) half_full: Notify,
    pub(super) freed: Notify,
}

impl Buffer {
    pub fn resize(&self, before: usize, after: usize) {
        let growth = after.wrapping_sub(before);
        let bytes = self
            .space
            .buffered_bytes
            .fetch_add(growth, Ordering::Relaxed)
            .wrapping_add(growth);
        if after < before {
            self.freed.notify_waiters();
        } else if bytes >= self.bytes_max / 2 {
            self.half_full.notify_one();
        }
    }
}
