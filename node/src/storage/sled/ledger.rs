//! What all rows in sled add up to. sled can drop a row, or bring back an old one, without an
//! error; the sum shows it.

use prost::Message;

/// What sled writes for a row beside its key and value.
pub const ROW_OVERHEAD_BYTES: usize = 64;

/// The sum over some of sled's rows.
#[derive(Clone, Copy, PartialEq, Message)]
pub struct Sum {
    /// The sum of the rows' checksums, which may wrap around.
    #[prost(fixed64, tag = "1")]
    checksums: u64,
    /// Roughly what the rows take in sled.
    #[prost(fixed64, tag = "2")]
    pub bytes: u64,
}

impl Sum {
    /// The sum of one row, or zero if there is none. `stored` ends in its checksum.
    pub fn of(key: &[u8], stored: Option<&[u8]>) -> Self {
        let Some(stored) = stored else {
            return Self::default();
        };
        let checksum = stored.last_chunk().copied().map_or(0, u32::from_le_bytes);
        Self {
            checksums: checksum.into(),
            bytes: (ROW_OVERHEAD_BYTES + key.len() + stored.len()) as u64,
        }
    }

    /// Takes the row `old` out of the sum, and puts `new` in.
    fn replace(&mut self, old: Self, new: Self) {
        let checksums = self.checksums.wrapping_add(new.checksums);
        self.checksums = checksums.wrapping_sub(old.checksums);
        let bytes = self.bytes.saturating_add(new.bytes);
        self.bytes = bytes.saturating_sub(old.bytes);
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
    /// The length of sled's file.
    #[prost(uint64, tag = "3")]
    file_bytes: u64,
    /// The most bytes of rows that the file has had room for at this length.
    #[prost(uint64, tag = "4")]
    peak_bytes: u64,
}

impl Totals {
    /// The totals of a database that has no rows.
    pub fn of_no_rows() -> Self {
        Self {
            is_exact: true,
            ..Self::default()
        }
    }
}

/// Keeps the totals up to date, and compares them with a count of the rows. A count takes many
/// steps, between which rows may change.
#[derive(Default)]
pub struct Ledger {
    pub totals: Totals,
    /// Whether rows have changed since the last sync, so that the stored totals say "not exact".
    pub is_open: bool,
    /// The key at which the count goes on. It is empty if no count is under way.
    pub counted_to: Vec<u8>,
    /// The sum of the rows before `counted_to`.
    counted: Sum,
}

impl Ledger {
    pub fn new(totals: Totals) -> Self {
        Self {
            totals,
            ..Self::default()
        }
    }

    /// Notes that the row at `key` has changed from `old` to `new`.
    pub fn change(&mut self, key: &[u8], old: Sum, new: Sum) {
        self.totals.sum.replace(old, new);
        if *key < *self.counted_to {
            self.counted.replace(old, new);
        }
    }

    /// Adds the next row to the count.
    pub fn count(&mut self, key: &[u8], row: Sum) {
        self.counted.replace(Sum::default(), row);

        // The lowest key after this one has a zero byte appended.
        self.counted_to.clear();
        self.counted_to.extend_from_slice(key);
        self.counted_to.push(0);
    }

    /// Ends the count, and says whether it agrees with the sum. If a crash has left no exact sum,
    /// the count becomes the sum.
    pub fn finish_count(&mut self) -> bool {
        let counted = std::mem::take(&mut self.counted);
        self.counted_to.clear();
        if !self.totals.is_exact {
            self.totals.sum = counted;
            self.totals.is_exact = true;
        }
        self.totals.sum == counted
    }

    /// Notes the length of sled's file, and estimates how much of it is free.
    ///
    /// Growth of the file does not lower the estimate. sled frees segments only as it goes on
    /// writing, so its file grows even during a purge.
    pub fn reusable_bytes(&mut self, file_bytes: u64) -> u64 {
        let totals = &mut self.totals;
        let shrinkage = totals.file_bytes.saturating_sub(file_bytes);
        let peak_bytes = totals.peak_bytes.saturating_sub(shrinkage);
        totals.peak_bytes = peak_bytes.max(totals.sum.bytes);
        totals.file_bytes = file_bytes;
        totals.peak_bytes - totals.sum.bytes
    }
}
