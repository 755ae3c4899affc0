//! What all rows in sled add up to. sled can drop a row, or bring back an old one, without an
//! error; the sum shows it.

use prost::Message;

/// What sled writes for a row beside its key and value.
pub const ROW_OVERHEAD_BYTES: usize = 64;

#[derive(Clone, Copy, PartialEq, Message)]
pub struct Sum {
    /// Of the rows' checksums.
    #[prost(fixed64, tag = "1")]
    checksums: u64,
    #[prost(fixed64, tag = "2")]
    pub bytes: u64,
}

impl Sum {
    /// `stored` ends in its checksum.
    pub fn of(key: &[u8], stored: Option<&[u8]>) -> Self {
        stored.map_or_else(Self::default, |stored| Self {
            checksums: stored
                .last_chunk()
                .map_or(0, |checksum| u32::from_le_bytes(*checksum).into()),
            bytes: (ROW_OVERHEAD_BYTES + key.len() + stored.len()) as u64,
        })
    }

    fn replace(&mut self, old: Self, new: Self) {
        self.checksums = self
            .checksums
            .wrapping_add(new.checksums)
            .wrapping_sub(old.checksums);
        self.bytes = self
            .bytes
            .saturating_add(new.bytes)
            .saturating_sub(old.bytes);
    }
}

/// The row that holds the sum.
#[derive(Clone, Copy, PartialEq, Message)]
pub struct Totals {
    #[prost(message, required, tag = "1")]
    pub sum: Sum,
    /// Stored as false before the first change after a sync. sled keeps writes in order, so a
    /// crash cannot leave a changed row beside an exact sum.
    #[prost(bool, tag = "2")]
    pub is_exact: bool,
    /// The length of sled's file, and the most bytes of rows that it has had room for at this
    /// length.
    #[prost(uint64, tag = "3")]
    file_bytes: u64,
    #[prost(uint64, tag = "4")]
    most_bytes: u64,
}

#[derive(Default)]
pub struct Ledger {
    pub totals: Totals,
    /// The stored totals are marked as not exact.
    pub is_open: bool,
    /// A count that is under way: the key that it has come to, and the sum of the rows before
    /// that.
    pub counted_to: Vec<u8>,
    counted: Sum,
}

impl Ledger {
    pub fn new(totals: Totals) -> Self {
        Self {
            totals,
            ..Self::default()
        }
    }

    pub fn change(&mut self, key: &[u8], old: Sum, new: Sum) {
        self.totals.sum.replace(old, new);
        if *key < *self.counted_to {
            self.counted.replace(old, new);
        }
    }

    pub fn count(&mut self, key: &[u8], row: Sum) {
        self.counted.replace(Sum::default(), row);
        self.counted_to.clear();
        self.counted_to.extend(key.iter().chain(&[0]));
    }

    /// Says whether the count agrees with the sum. If a crash has left none, the count becomes the
    /// sum.
    pub fn finish_count(&mut self) -> bool {
        let counted = std::mem::take(&mut self.counted);
        self.counted_to.clear();
        if !self.totals.is_exact {
            (self.totals.sum, self.totals.is_exact) = (counted, true);
        }
        self.totals.sum == counted
    }

    /// Notes the length of sled's file, and estimates how much of it is free. sled frees segments
    /// only as it goes on writing, so that its file has grown, as it does during a purge, is no
    /// sign that there will be none.
    pub fn reusable_bytes(&mut self, file_bytes: u64) -> u64 {
        let totals = &mut self.totals;
        let shrinkage = totals.file_bytes.saturating_sub(file_bytes);
        totals.most_bytes = totals
            .most_bytes
            .saturating_sub(shrinkage)
            .max(totals.sum.bytes);
        totals.file_bytes = file_bytes;
        totals.most_bytes - totals.sum.bytes
    }
}
