//! What a node keeps on disk: one write-ahead log for all groups, and their rows in sled behind it.
//!
//! A write is durable once it is in the log ([`Wal`]). Applying it sets rows in a write buffer in
//! memory ([`GroupState`]). A checkpoint ([`Store`]) writes the buffer to sled, after which the log
//! before that point can be deleted. After a crash, the log is replayed from the last checkpoint.
//!
//! Storage promises that a crash or a power cut loses nothing that was synced to the log. All that
//! it writes has a checksum, so data that is missing or wrong is reported as
//! [`StorageError::Damaged`] and not served. A failure raises the [`Halt`], which ends the node.
//!
//! | Part | Job |
//! |---|---|
//! | `directory`, `data_dir` | The node's directory, with its lock and its identity |
//! | `wal` | The write-ahead log, on the file operations of `disk` |
//! | `state` | The rows of each group, checkpoints and snapshots |
//! | `sled` | Keeping those rows in sled, and checking what sled gives back |
//! | `memory` | Stand-ins for the disk and for sled, for streams with memory storage |
//! | `space` | Refusing new data before the disk is full |
//! | `suspects` | The groups that the scrub should check next |
//! | `salvage` | Setting damaged files aside, and reading what is left in them |
//!
//! Storage does not know what the rows mean. The layers above decide when to checkpoint, how much
//! of the log to give up, and when to scrub. `docs/internals/disk-format.md` describes the files.

mod data_dir;
mod directory;
mod disk;
mod error;
mod halt;
mod ids;
mod memory;
mod salvage;
mod sled;
mod space;
mod state;
mod suspects;
mod wal;

#[cfg(test)]
pub mod sim_disk;
#[cfg(test)]
pub mod tests;

use std::{path::Path, sync::Arc};

pub use disk::{Disk, DiskFile, OsDisk};
pub use error::StorageError;
pub use halt::Halt;
pub use ids::{GroupId, LogIndex};
pub use space::{Room, Space};
use tallystream_core::machine::{Damage, IndexFactory, IndexSetup, RowIndex};
pub use wal::Wal;
#[cfg(any(test, feature = "fuzz"))]
pub use wal::laws as log_laws;

pub use self::{
    data_dir::DataDir,
    directory::{Directory, DiskUse},
    salvage::copies::{SalvagedDir, SalvagedGroup},
    state::{
        group_state::{GroupState, View},
        snapshot::{SnapshotSink, SnapshotSource},
        store::Store,
    },
};
use self::{
    memory::{MemoryDisk, MemoryPages},
    state::store::StoredContents,
    suspects::SuspectGroups,
};
use crate::environment::Environment;

/// The sizes that trade memory and disk for speed.
#[derive(Debug, Clone, Copy)]
pub struct Sizes {
    /// How much log is kept behind the checkpoints, for followers that fall behind.
    pub log_retain_bytes: u64,
    /// Memory for rows that await a checkpoint. Half of it starts one, and all of it holds back
    /// further entries.
    pub write_buffer_bytes: u64,
    /// The most that the rows of streams with memory storage may take.
    pub memory_storage_bytes: u64,
}

impl Sizes {
    /// The lowest setting of `log_retain_bytes`.
    pub const LOG_RETAIN_BYTES_MIN: u64 = 256 << 10;
    /// The lowest setting of `write_buffer_bytes`.
    pub const WRITE_BUFFER_BYTES_MIN: u64 = 64 << 10;
    /// A segment is a quarter of the log that is kept, up to this length.
    const SEGMENT_BYTES_MAX: u64 = 32 << 20;
    /// Memory storage has a log and a buffer of its own, neither larger than this.
    const MEMORY_PART_BYTES_MAX: u64 = 16 << 20;

    /// The usual length of a segment of the log.
    fn segment_bytes(&self) -> u64 {
        (self.log_retain_bytes / 4).min(Self::SEGMENT_BYTES_MAX)
    }

    /// The sizes for the log and the state of memory storage.
    fn for_memory(self) -> Self {
        let bytes_max = Self::MEMORY_PART_BYTES_MAX;
        Self {
            log_retain_bytes: self.log_retain_bytes.min(bytes_max),
            write_buffer_bytes: self.write_buffer_bytes.min(bytes_max),
            ..self
        }
    }
}

impl Default for Sizes {
    fn default() -> Self {
        Self {
            log_retain_bytes: 128 << 20,
            write_buffer_bytes: 96 << 20,
            memory_storage_bytes: 256 << 20,
        }
    }
}

/// What storage is handed when it opens.
#[derive(Clone)]
pub struct Setup {
    pub sizes: Sizes,
    pub halt: Halt,
    /// Makes the index that each group keeps of its rows.
    pub new_index: IndexFactory,
    pub env: Environment,
}

impl Setup {
    /// An empty index with a seed of its own. Its memory is in step with the write buffer.
    fn empty_index(&self) -> Box<dyn RowIndex> {
        (self.new_index)(IndexSetup {
            seed: self.env.random().u64(..),
            memory_bytes: self.sizes.write_buffer_bytes / 2,
        })
    }
}

/// The log and the state of one node.
#[derive(Clone)]
pub struct Storage {
    pub wal: Arc<Wal>,
    pub store: Arc<Store>,
    pub sizes: Sizes,
    pub halt: Halt,
    pub env: Environment,
    pub space: Arc<Space>,
    pub suspects: Arc<SuspectGroups>,
}

impl Storage {
    /// Makes an empty log and state. `owner` ties both to one life of one node.
    pub fn create(
        log: &dyn Disk,
        state: &Path,
        owner: u64,
        env: &Environment,
    ) -> Result<(), StorageError> {
        Wal::create(log, owner, env)?;
        Store::create(state, owner)
    }

    /// Recovers the log and the state, and checks that together they leave no gap.
    pub fn open(
        log: Arc<dyn Disk>,
        state: &Path,
        owner: u64,
        setup: Setup,
    ) -> Result<Self, StorageError> {
        let segment_bytes = setup.sizes.segment_bytes();
        let space = Arc::new(Space::new(Arc::clone(&log), segment_bytes));
        // A reserve that is there already may be unfinished, so it is made anew later.
        space.give_up_reserve();

        let wal = Wal::open(
            log,
            owner,
            segment_bytes,
            Arc::clone(&space),
            setup.halt.clone(),
            &setup.env,
        )?;
        let store = Store::open(
            state,
            owner,
            Arc::clone(&wal),
            Arc::clone(&space),
            setup.clone(),
        );
        // If the halt has been raised, it has the first and more exact reason.
        let store = store
            .map_err(|error| setup.halt.reason().cloned().unwrap_or(error))
            .inspect_err(|_| wal.close())?;

        let Setup {
            sizes, halt, env, ..
        } = setup;
        let storage = Self {
            wal,
            store,
            sizes,
            halt,
            env,
            space,
            suspects: Arc::default(),
        };
        storage.check_no_gap().inspect_err(|_| storage.close())?;
        Ok(storage)
    }

    /// Makes an empty log and state in memory. They share this storage's halt.
    pub fn new_memory_storage(&self) -> Result<Self, StorageError> {
        let sizes = self.sizes.for_memory();
        let segment_bytes = sizes.segment_bytes();
        let log: Arc<dyn Disk> = Arc::new(MemoryDisk::default());
        let space = Space::new(Arc::clone(&log), segment_bytes);
        let space = Arc::new(space.in_memory(sizes.memory_storage_bytes));

        Wal::create(&*log, 0, &self.env)?;
        let halt = self.halt.clone();
        let wal = Wal::open(log, 0, segment_bytes, Arc::clone(&space), halt, &self.env)?;

        let pages = Arc::new(MemoryPages::new(Arc::clone(&space)));
        let setup = Setup {
            sizes,
            ..self.store.setup.clone()
        };
        let contents = StoredContents::default();
        let store = Store::start(pages, contents, Arc::clone(&wal), Arc::clone(&space), setup)
            .inspect_err(|_| wal.close())?;

        Ok(Self {
            wal,
            store,
            sizes,
            space,
            ..self.clone()
        })
    }

    /// Checks that each group's checkpoint reaches the start of its log. sled silently drops what
    /// it cannot read, so the state may be older than the log believes.
    fn check_no_gap(&self) -> Result<(), StorageError> {
        for group in self.wal.groups() {
            let purged = self.wal.purged(group).map(|id| LogIndex(id.index));
            if purged > self.store.checkpointed_index(group) {
                return Err(StorageError::damaged(format!(
                    "the state of group {group} is older than the start of its log, so a \
                     checkpoint has been lost"
                )));
            }
        }
        Ok(())
    }

    /// Asks the scrub to check `group`, in whose rows the rules have found a flaw.
    pub fn report_suspect(&self, group: GroupId, flaw: &Damage) {
        // If a row could not be read at all, the halt has been raised and there is no doubt left.
        if self.halt.reason().is_none() {
            self.suspects.raise(group, flaw);
        }
    }

    /// Every group that has something on disk.
    pub fn groups(&self) -> Vec<GroupId> {
        let mut groups = [self.wal.groups(), self.store.groups()].concat();
        groups.sort_unstable();
        groups.dedup();
        groups
    }

    /// Deletes a group for good. The log goes first: state without a log opens, but the reverse
    /// would be a gap.
    pub async fn remove_group(&self, group: GroupId) -> Result<(), StorageError> {
        self.wal.remove_group(group);
        self.wal.sync().await?;
        self.store.remove_group(group).await
    }

    /// Finishes what has been queued, and stops the threads.
    pub fn close(&self) {
        self.space.stop_waiting();
        self.store.close();
        self.wal.close();
    }
}
