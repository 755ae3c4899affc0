//! The numbers that say which group and which entry. Each is a `u64` on disk and on the wire, and a
//! type of its own here.

use tallystream_core::number_type;

number_type! {
    /// Names a Raft group. The metadata group is 0, and a stream's group has the stream's id.
    pub struct GroupId;
}

number_type! {
    /// An entry's place in its group's log, counted from 0.
    pub struct LogIndex;
}

impl LogIndex {
    /// The index after this one. A peer or a disk can name any, so it stops at [`Self::MAX`].
    pub fn next(self) -> Self {
        self.plus(1)
    }

    /// The index that lies `entries` after this one. It stops at [`Self::MAX`].
    pub fn plus(self, entries: u64) -> Self {
        Self(self.0.saturating_add(entries))
    }

    /// How many entries this one lies after `earlier`, or zero if it does not.
    pub fn distance_from(self, earlier: Self) -> u64 {
        self.0.saturating_sub(earlier.0)
    }
}
