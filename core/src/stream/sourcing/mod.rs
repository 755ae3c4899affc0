//! Following other streams, and being followed.
//!
//! Whatever a stream follows is a *feed*: a source, a mirror's origin, or another contributor to
//! its counters. The stream keeps a cursor for each feed in a row of its own. `follow` is the
//! upstream end, which reads a page after a cursor, and `ingest` is the downstream end, which takes
//! it in.
//!
//! One command takes in a page. It moves the cursor in the same log entry as the data, and it skips
//! whatever lies behind the cursor. So a page can be fetched and submitted any number of times, by
//! any leader, and still counts once. Pages also carry the upstream's `lineage`, by which cycles
//! and double counting are found.
//!
//! A source that is restored from a backup is a new incarnation, and is read again from its
//! beginning. An aggregate adds the difference to the last value that it has seen, so its total
//! would fall back and then climb. To prevent that, the aggregate says how far it had counted
//! (`counted_upto`), and the source knows how far its messages came from the backup
//! (`restored_upto`). Up to the lower of the two, the source sends only the last message of each
//! counter.
//!
//! Carrying the pages from one stream to another is left to the node, which notes in [`Contacts`]
//! how that is going.

mod contacts;
mod cursor;
mod follow;
mod ingest;
mod lineage;

pub use self::{
    contacts::Contacts,
    cursor::{FeedId, feeds},
};
use crate::stream::{Seq, head::Head};

/// What a stream knows of its feeds and its followers without reading a row.
pub(super) struct Sourcing {
    /// Rises with each change to where the stream's messages come from.
    lineage_version: u64,
    /// The messages up to this one came from a backup, so an earlier incarnation had them too.
    restored_upto: Seq,
}

impl Sourcing {
    pub fn open(head: &Head) -> Self {
        Self {
            lineage_version: head.lineage_version,
            restored_upto: head.restored_upto,
        }
    }

    pub fn flush(&self, head: &mut Head) {
        head.lineage_version = self.lineage_version;
        head.restored_upto = self.restored_upto;
    }

    /// Any edit may change the stream's subjects or sources, so followers get its lineage again.
    pub fn prepare_edit(&mut self) {
        self.lineage_version += 1;
    }
}
