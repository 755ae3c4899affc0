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

pub const RESERVE: &str = "reserve";
/// The reserve holds a segment of the log, and this much for sled.
const SLED_RESERVE_BYTES: u64 = 32 << 20;
/// The most by which sled's file grows between two syncs.
pub const SLED_STEP_BYTES: u64 = 8 << 20;
/// A full disk needs this much more to count as not full.
const RELIEF_BYTES: u64 = 4 << 20;
/// The file system is asked at most this often.
const FRESH: Duration = Duration::from_millis(10);
const WAIT_PAUSE: Duration = Duration::from_millis(100);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Room {
    Ample,
    /// The node keeps no more log than it must.
    Tight,
    Full,
}

struct State {
    has_reserve: bool,
    room: Room,
    seen_at: Option<Instant>,
}

pub struct Space {
    disk: Arc<dyn Disk>,
    segment_bytes: u64,
    /// Rows that are still to be written.
    pub(super) buffered_bytes: AtomicUsize,
    /// What sled has freed inside its file, which seldom shrinks.
    pub(super) reusable_bytes: AtomicU64,
    /// For memory storage: what its rows take, and the most that they may.
    pub(super) held_bytes: AtomicUsize,
    memory_bytes_max: Option<u64>,
    state: Mutex<State>,
    is_closed: AtomicBool,
}

impl Space {
    /// A reserve that is there already may be unfinished, and so is made anew.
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

    pub fn room(&self) -> Room {
        if let Some(most) = self.memory_bytes_max {
            let is_full =
                (self.held_bytes.load(Relaxed) + self.buffered_bytes.load(Relaxed)) as u64 >= most;
            return if is_full { Room::Full } else { Room::Ample };
        }
        let mut state = self.state.lock();
        if state.seen_at.is_none_or(|at| at.elapsed() > FRESH) {
            let room = self
                .disk
                .free_bytes()
                .map_or(Room::Ample, |free| self.judge(free, &state));
            match (state.room, room) {
                (Room::Full, Room::Full) => {}
                (_, Room::Full) => {
                    tracing::warn!("the disk is full: streams with a replica here take no new data")
                }
                (Room::Full, _) => tracing::info!("the disk has room again"),
                _ => {}
            }
            (state.room, state.seen_at) = (room, Some(Instant::now()));
        }
        state.room
    }

    pub fn is_full(&self) -> bool {
        self.room() == Room::Full
    }

    fn judge(&self, free: u64, state: &State) -> Room {
        let free = free
            + if state.has_reserve {
                self.reserve_bytes()
            } else {
                0
            };
        let relief = if state.room == Room::Full {
            RELIEF_BYTES
        } else {
            0
        };
        let needed = self.reserve_bytes()
            + 2 * self.buffered_bytes.load(Relaxed) as u64
            + RELIEF_BYTES
            + relief;
        // The log cannot use what sled has freed.
        let is_log_stuck = free < self.segment_bytes + SLED_STEP_BYTES + RELIEF_BYTES + relief;
        match free {
            _ if is_log_stuck || free + self.reusable_bytes.load(Relaxed) < needed => Room::Full,
            _ if free < 2 * needed => Room::Tight,
            _ => Room::Ample,
        }
    }

    /// Makes the reserve, if it is missing and there is room to spare.
    pub fn keep_reserve(&self) {
        let mut state = self.state.lock();
        if !state.has_reserve
            && self
                .disk
                .free_bytes()
                .is_some_and(|free| free >= 2 * self.reserve_bytes())
        {
            state.has_reserve = self.disk.create(RESERVE, self.reserve_bytes()).is_ok();
        }
    }

    pub(super) fn give_up_reserve(&self) {
        let mut state = self.state.lock();
        // If that frees nothing, the caller finds out.
        let _ = self.disk.remove(RESERVE);
        state.has_reserve = false;
    }

    /// Blocks until `bytes` can be written, if need be in the place of the reserve.
    pub(super) fn wait_for(&self, bytes: u64) -> Result<(), StorageError> {
        let is_lacking = || self.disk.free_bytes().is_some_and(|free| free < bytes);
        while is_lacking() {
            self.give_up_reserve();
            if is_lacking() {
                if self.is_closed.load(Relaxed) {
                    return Err(StorageError::io("write")(
                        std::io::ErrorKind::StorageFull.into(),
                    ));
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
