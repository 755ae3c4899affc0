//! Keeps count of the write buffer: the applied rows that no checkpoint has written yet.

use std::sync::{Arc, atomic::Ordering};

use tokio::sync::Notify;

use super::pins::PINNED_BYTES_MAX;
use crate::{budget::Pool, storage::Space};

/// The memory that applied rows hold until a checkpoint, over all groups.
pub(in crate::storage) struct Buffer {
    /// The count of bytes is kept here, since the room on the disk depends on it.
    space: Arc<Space>,
    bytes_max: usize,
    half_full: Notify,
    freed: Notify,
    /// Beside the buffer, the memory for the old rows that pins keep.
    pub(super) pin_memory: Pool,
}

impl Buffer {
    pub fn new(space: Arc<Space>, bytes_max: usize) -> Self {
        Self {
            space,
            bytes_max,
            half_full: Notify::new(),
            freed: Notify::new(),
            pin_memory: Pool::new(PINNED_BYTES_MAX),
        }
    }

    pub fn bytes(&self) -> usize {
        self.space.buffered_bytes.load(Ordering::Relaxed)
    }

    pub fn is_half_full(&self) -> bool {
        self.bytes() >= self.bytes_max / 2
    }

    fn is_full(&self) -> bool {
        self.bytes() >= self.bytes_max
    }

    /// Notes that a part of the buffer has gone from `before` to `after` bytes.
    pub fn resize(&self, before: usize, after: usize) {
        // If the part has shrunk, the growth wraps around, and adding it subtracts.
        let growth = after.wrapping_sub(before);
        let total = &self.space.buffered_bytes;
        let old_total = total.fetch_add(growth, Ordering::Relaxed);
        let new_total = old_total.wrapping_add(growth);

        if after < before {
            self.freed.notify_waiters();
        } else if new_total >= self.bytes_max / 2 {
            self.half_full.notify_one();
        }
    }

    /// Returns when [`Self::is_half_full`] may have become true.
    pub async fn wait_for_filling(&self) {
        self.half_full.notified().await;
    }

    /// Waits while the buffer is full.
    pub async fn wait_for_room(&self) {
        while self.is_full() {
            // The second look comes after subscribing, so that no wake-up is missed.
            let freed = self.freed.notified();
            if self.is_full() {
                freed.await;
            }
        }
    }
}
