//! What the state needs of the place that keeps it: sled, or memory.

use std::sync::atomic::AtomicUsize;

use prost::Message;
use smallvec::SmallVec;
use tallystream_core::machine::{Damage, Direction, rows::Row};
use tallystream_proto::peer::Position;

use crate::storage::{GroupId, StorageError, sled::rows::Sled};

/// The first byte of the key of a [`Mark`].
pub const MARKS: u8 = b'm';
/// The first byte of the key of a page.
pub const ROWS: u8 = b'r';
/// The length of a [`Prefix`]: [`ROWS`], a group and a generation.
pub const PREFIX_BYTES: usize = 17;

/// A row's key behind its [`Prefix`].
type FullKey = SmallVec<[u8; 64]>;

/// An ordered map that all groups share. Only one thread writes.
pub trait Backend: Send + Sync {
    /// Sets the value at `key`, or with `None` deletes it.
    fn set(&self, key: &[u8], value: Option<&[u8]>) -> Result<(), StorageError>;

    /// The first page in `direction` among those from `start` up to `end`. Its key comes without
    /// the [`Prefix`].
    fn nearest(
        &self,
        start: &[u8],
        end: &[u8],
        direction: Direction,
    ) -> Result<Option<Row>, Damage>;

    /// Deletes up to `pages_max` pages of a generation, and says whether that was all of them.
    fn delete_some(&self, prefix: Prefix, pages_max: usize) -> Result<bool, StorageError>;

    /// Makes all that was written as durable as it gets, and says how many files and folders that
    /// took.
    fn sync(&self) -> Result<usize, StorageError>;

    /// Counts the pages that have been split, so that a reader can notice a split during its
    /// search.
    fn splits(&self) -> &AtomicUsize;

    /// The backend as sled, if it is that. Only sled has files to check.
    fn as_sled(&self) -> Option<&Sled> {
        None
    }
}

/// Says which stored rows are a group's, and how much of its log they cover.
#[derive(Clone, PartialEq, Message)]
pub struct Mark {
    /// Which set of rows is the group's. Installing a snapshot switches to another.
    #[prost(fixed64, tag = "1")]
    pub generation: u64,
    /// The rows hold every change up to here, and perhaps some later ones.
    #[prost(message, required, tag = "2")]
    pub position: Position,
    /// They hold none later than this index, so they are whole once the log has been applied this
    /// far.
    #[prost(uint64, tag = "3")]
    pub whole_at: u64,
}

/// The key under which the mark of `group` is stored.
pub fn mark_key(group: GroupId) -> Vec<u8> {
    [&[MARKS][..], &group.0.to_be_bytes()].concat()
}

/// What the keys of one generation of one group begin with.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Prefix(pub [u8; PREFIX_BYTES]);

impl Prefix {
    pub fn new(group: GroupId, generation: u64) -> Self {
        let mut prefix = [ROWS; PREFIX_BYTES];
        prefix[1..9].copy_from_slice(&group.0.to_be_bytes());
        prefix[9..].copy_from_slice(&generation.to_be_bytes());
        Self(prefix)
    }

    /// The backend's key for the row key `key`.
    pub fn key(&self, key: &[u8]) -> FullKey {
        let mut full = FullKey::from_slice(&self.0);
        full.extend_from_slice(key);
        full
    }
}
