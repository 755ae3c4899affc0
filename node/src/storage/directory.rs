//! What a node needs of the place where it keeps its data. [`DataDir`](super::DataDir) is the real
//! one, and a simulator can hand in another.

use tallystream_proto::peer::Identity;

use super::{Setup, Storage, StorageError};
use crate::environment::Environment;

/// The place where a node keeps its identity, its log and its state.
pub trait Directory: Send + Sync {
    /// Whose the directory is, or `None` if it is empty.
    fn identity(&self) -> Result<Option<Identity>, StorageError>;

    /// Replaces the identity, durably and in one step.
    fn save_identity(&self, identity: &Identity) -> Result<(), StorageError>;

    /// One item for each time that the node's data was set aside as damaged, the oldest first. It
    /// has the identity of that time, if that can still be read.
    fn former_identities(&self) -> Vec<Option<Identity>>;

    /// Makes an empty log and state in a directory that has no identity, and gives it `identity`.
    fn set_up(&self, identity: &Identity, env: &Environment) -> Result<(), StorageError>;

    /// Recovers the log and the state.
    fn open(&self, identity: &Identity, setup: Setup) -> Result<Storage, StorageError>;

    /// Measures the files. This may block for as long as it takes to list them all.
    fn disk_use(&self) -> DiskUse;
}

/// How much of the disk a node takes, and how much is left.
pub struct DiskUse {
    pub log_bytes: u64,
    pub state_bytes: u64,
    /// The room on the file system.
    pub free_bytes: u64,
    /// The size of the file system.
    pub total_bytes: u64,
}
