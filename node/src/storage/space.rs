//! Room on the disk: when to refuse new data, and what to fall back on.
//!
//! Freeing space takes space: a purge is a log entry, then a checkpoint, then deletions that sled
//! writes down. So data is refused while there is still room for that. A reserve file keeps that
//! room even if another program fills the disk.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::time::Instant;

use super::{Disk, StorageError};

/// The name of the reserve file, which lies in the log's folder.
pub const RESERVE: &str = "reserve";
/// The reserve holds a segment of the log, and this much for sled.
const SLED_RESERVE_BYTES: u64 = 32 << 20;
/// The most by which sled's file grows between two syncs.
pub const SLED_STEP_BYTES: u64 = 8 << 20;
/// A margin on top of what is needed. A full disk needs it twice to count as not full again.
const RELIEF_BYTES: u64 = 4 << 20;
/// The file system is asked at most this often.
const LOOK_INTERVAL: Duration = Duration::from_millis(10);
/// How long a writer that waits for room sleeps before it looks again.
const WAIT_PAUSE: Duration = Duration::from_millis(100);

/// How much room is left.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Room {
    Ample,
    /// The node keeps no more log than it must.
    Tight,
    /// Streams with a replica here take no new data.
    Full,
}

/// Whether the reserve file exists, and how much room there was at the last look.
struct State {
    has_reserve: bool,
    room: Room,
    seen_at: Option<Instant>,
}

/// Keeps track of the room on a disk, or of the memory that memory storage may take.
pub struct Space {
    disk: Arc<dyn Disk>,
    segment_bytes: u64,
    /// The size of the write buffer, whose rows are still to be written.
    pub(super) buffered_bytes: AtomicUsize,
    /// What sled has freed inside its file, which seldom shrinks.
    pub(super) reusable_bytes: AtomicU64,
    /// What the rows of memory storage take.
    pub(super) held_bytes: AtomicUsize,
    /// The most that the rows of memory storage may take. It is `None` for a real disk.
    memory_bytes_max: Option<u64>,
    state: Mutex<State>,
    /// Whether writers should fail instead of waiting for room.
    is_closed: AtomicBool,
}

impl Space {
    /// Starts without a reserve. [`Self::ensure_reserve`] makes one.
    pub(super) fn new(disk: Arc<dyn Disk>, segment_bytes: u64) -> Self {
        let state = Mutex::new(State {
            has_reserve: false,
            room: Room::Ample,
            seen_at: None,
        });
        Self {
            disk,
            segment_bytes,
            buffered_bytes: 0.into(),
            reusable_bytes: 0.into(),
            held_bytes: 0.into(),
            memory_bytes_max: None,
            state,
            is_closed: false.into(),
        }
    }

    /// Turns this into the space of memory storage, whose rows may take `bytes_max`.
    pub(super) fn in_memory(self, bytes_max: u64) -> Self {
        Self {
            memory_bytes_max: Some(bytes_max),
            ..self
        }
    }

    pub fn is_memory(&self) -> bool {
        self.memory_bytes_max.is_some()
    }

    fn reserve_bytes(&self) -> u64 {
        self.segment_bytes + SLED_RESERVE_BYTES
    }

    /// How much room is left, by a recent look at the file system.
    pub fn room(&self) -> Room {
        if let Some(bytes_max) = self.memory_bytes_max {
            let used = self.held_bytes.load(Relaxed) + self.buffered_bytes.load(Relaxed);
            let is_full = used as u64 >= bytes_max;
            return if is_full { Room::Full } else { Room::Ample };
        }

        let mut state = self.state.lock();
        if state.seen_at.is_none_or(|at| at.elapsed() > LOOK_INTERVAL) {
            let room = match self.disk.free_bytes() {
                Some(free) => self.judge(free, &state),
                None => Room::Ample,
            };
            log_change(state.room, room);
            state.room = room;
            state.seen_at = Some(Instant::now());
        }
        state.room
    }

    pub fn is_full(&self) -> bool {
        self.room() == Room::Full
    }

    /// Says how much room it is if the file system has `free` bytes.
    fn judge(&self, mut free: u64, state: &State) -> Room {
        if state.has_reserve {
            free += self.reserve_bytes();
        }
        let mut margin = RELIEF_BYTES;
        if state.room == Room::Full {
            margin += RELIEF_BYTES;
        }
        let buffered = self.buffered_bytes.load(Relaxed) as u64;
        let needed = self.reserve_bytes() + 2 * buffered + margin;

        // The log cannot use what sled has freed.
        let is_log_stuck = free < self.segment_bytes + SLED_STEP_BYTES + margin;
        if is_log_stuck || free + self.reusable_bytes.load(Relaxed) < needed {
            Room::Full
        } else if free < 2 * needed {
            Room::Tight
        } else {
            Room::Ample
        }
    }

    /// Makes the reserve, if it is missing and there is room to spare.
    pub fn ensure_reserve(&self) {
        let mut state = self.state.lock();
        if state.has_reserve {
            return;
        }

        let bytes = self.reserve_bytes();
        if self.disk.free_bytes().is_some_and(|free| free >= 2 * bytes) {
            state.has_reserve = self.disk.create(RESERVE, bytes).is_ok();
        }
    }

    /// Deletes the reserve file, so that its room can be used.
    pub(super) fn give_up_reserve(&self) {
        let mut state = self.state.lock();
        // If that frees nothing, the caller finds out.
        let _ = self.disk.remove(RESERVE);
        state.has_reserve = false;
    }

    /// Blocks until `bytes` can be written. It gives up the reserve before it waits.
    pub(super) fn wait_for(&self, bytes: u64) -> Result<(), StorageError> {
        let is_lacking = || self.disk.free_bytes().is_some_and(|free| free < bytes);
        while is_lacking() {
            self.give_up_reserve();
            if is_lacking() {
                if self.is_closed.load(Relaxed) {
                    let cause = std::io::ErrorKind::StorageFull.into();
                    return Err(StorageError::io("write")(cause));
                }
                std::thread::sleep(WAIT_PAUSE);
            }
        }
        Ok(())
    }

    /// From now on, nobody waits for room.
    pub fn stop_waiting(&self) {
        self.is_closed.store(true, Relaxed);
    }
}

/// Logs that the disk has become full, or is full no longer.
fn log_change(before: Room, after: Room) {
    if before != Room::Full && after == Room::Full {
        tracing::warn!("the disk is full: streams with a replica here take no new data");
    } else if before == Room::Full && after != Room::Full {
        tracing::info!("the disk has room again");
    }
}
