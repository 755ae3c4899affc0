//! The head: the one row that every change to a stream rewrites.
//!
//! It holds the little that each part of a stream needs to know before it reads any other row. This
//! file is only the format. Each part takes its fields when the stream is opened, and puts them
//! back when it is flushed.

use tallystream_proto::{
    Level,
    peer::{DeleteKeys, Nothing},
    v1::Producer,
};

use super::{ConsumerId, ProducerId, Seq, calls::Removed, ids::WindowId, tables};
use crate::machine::{
    Damage, Draft, Timestamp,
    calls::{Outcome, Reply},
    encoding::Field,
    schedule::ScheduleSummary,
};

crate::stored_row! {
    pub struct Head {
        /// The time of the last change. No later change is stamped earlier.
        #[prost(fixed64, tag = "1")]
        pub time: Timestamp,
        /// The level that it takes to read the stream's rows. It never falls.
        #[prost(uint32, tag = "26")]
        pub level: Level,

        // The stream as a whole.
        /// The last edit that was accepted or refused.
        #[prost(uint64, tag = "13")]
        pub revision: u64,
        /// The stream is being deleted, and refuses everything.
        #[prost(bool, tag = "14")]
        pub is_deleted: bool,
        #[prost(message, optional, tag = "21")]
        pub restore: Option<Restore>,
        #[prost(bool, tag = "22")]
        pub is_restored: bool,

        // Messages.
        #[prost(uint64, tag = "2")]
        pub epoch: u64,
        #[prost(uint64, tag = "3")]
        pub first_seq: Seq,
        #[prost(uint64, tag = "4")]
        pub last_seq: Seq,
        #[prost(uint64, tag = "5")]
        pub messages: u64,
        #[prost(uint64, tag = "6")]
        pub bytes: u64,
        #[prost(uint64, tag = "7")]
        pub subjects: u64,
        #[prost(uint64, tag = "8")]
        pub newest_bytes: u64,
        #[prost(uint64, tag = "17")]
        pub reclaimed_to: Seq,

        // Deduplication.
        #[prost(message, required, tag = "11")]
        pub window: IdWindow,
        #[prost(message, required, tag = "12")]
        pub producers: ProducerTotals,

        // Consumers.
        #[prost(message, required, tag = "16")]
        pub consumers: ConsumerTotals,

        // Retention.
        #[prost(uint64, tag = "9")]
        pub trim_from: Seq,
        #[prost(string, tag = "10")]
        pub last_msg_id: String,
        #[prost(message, optional, tag = "15")]
        pub job: Option<Job>,
        /// This field and the next two are the `ScheduleSummary` of the TTLs.
        #[prost(uint64, tag = "23")]
        pub expiries: u64,
        #[prost(fixed64, tag = "24")]
        pub next_expiry: Timestamp,
        #[prost(string, tag = "25")]
        pub next_to_expire: String,
        /// Level 2.
        #[prost(uint64, tag = "30")]
        pub age_from: Seq,

        // Meters and holds. Each is of level 2, and is absent from a stream that has no use for it.
        #[prost(message, optional, tag = "28")]
        pub meters: Option<MeterTotals>,
        #[prost(message, optional, tag = "29")]
        pub holds: Option<HoldTotals>,

        // Counters.
        #[prost(bool, tag = "18")]
        pub has_shares: bool,
        #[prost(uint64, tag = "20")]
        pub last_change: u64,

        // Sourcing.
        #[prost(uint64, tag = "19")]
        pub lineage_version: u64,
        /// Level 2.
        #[prost(uint64, tag = "27")]
        pub restored_upto: Seq,
    }
}

impl Head {
    /// Reads the head, and refuses a stream that has rows or a job of a later release.
    pub fn read(draft: &Draft<'_>) -> Result<Self, Damage> {
        let head: Self = draft.load(&tables::head())?.unwrap_or_default();
        if head.level > Level::LATEST {
            let what = format!("level {} of a stream's rows", head.level);
            return Err(Damage::unknown(what));
        }
        // The plan that ends a job's work also takes the job out of the head.
        if head.job.as_ref().is_some_and(|job| job.work.is_none()) {
            return Err(Damage::unknown("the kind of a stream's unfinished job"));
        }
        Ok(head)
    }

    /// Makes a stream that has had no message yet look as if all before `first_seq` were purged.
    pub fn begin_at(&mut self, first_seq: Seq) {
        if self.last_seq == Seq::ZERO && first_seq > Seq::FIRST {
            self.first_seq = first_seq;
            self.last_seq = first_seq.previous();
            self.reclaimed_to = self.last_seq;
        }
    }
}

crate::stored_row! {
    /// A restore that is under way. Until it ends, the stream's other rows do not fit together, and
    /// nothing may read them.
    pub struct Restore {
        /// How many parts of the backup have been stored.
        #[prost(uint64, tag = "1")]
        pub imports: u64,
        /// The latest head in those parts, still encoded.
        #[prost(bytes = "vec", tag = "2")]
        pub head: Vec<u8>,
    }
}

crate::stored_row! {
    /// Which rows hold the message ids of the duplicate window.
    pub struct IdWindow {
        #[prost(uint64, tag = "1")]
        pub first_row: u64,
        #[prost(uint64, tag = "2")]
        pub next_row: u64,
        /// How many ids those rows hold.
        #[prost(uint64, tag = "3")]
        pub ids: u64,
        /// The first row has an id that is at least this new, so it cannot leave the window sooner.
        #[prost(fixed64, tag = "4")]
        pub first_row_time: Timestamp,
        /// Level 2. It is absent until the index of ids first spills.
        #[prost(message, optional, tag = "5")]
        pub runs: Option<IdRuns>,
    }
}

crate::stored_row! {
    /// The part of the index of message ids that is on disk.
    pub struct IdRuns {
        /// The row at which the newest finished run ends.
        #[prost(uint64, tag = "1")]
        pub boundary: u64,
        /// The same for the oldest, if any is left.
        #[prost(uint64, optional, tag = "2")]
        pub oldest_end: Option<u64>,
        /// How many ids have come since the last run was begun.
        #[prost(uint64, tag = "3")]
        pub ids_since_last: u64,
        #[prost(message, optional, tag = "4")]
        pub unfinished: Option<UnfinishedRun>,
    }
}

crate::stored_row! {
    /// The run that is being written, for the rows from `first_row` up to `end_row`.
    pub struct UnfinishedRun {
        #[prost(uint64, tag = "1")]
        pub first_row: u64,
        #[prost(uint64, tag = "2")]
        pub end_row: u64,
        /// The shards before `next_shard` have been written with this seed.
        #[prost(fixed64, tag = "3")]
        pub seed: u64,
        #[prost(uint32, tag = "4")]
        pub next_shard: u32,
    }
}

crate::stored_row! {
    /// What is known of the producers without reading any of them.
    pub struct ProducerTotals {
        #[prost(uint64, tag = "1")]
        pub count: u64,
        #[prost(fixed64, tag = "2")]
        pub last_id: ProducerId,
        /// When to look for idle producers next.
        #[prost(fixed64, tag = "3")]
        pub sweep_at: Timestamp,
        /// The id at which that search goes on.
        #[prost(uint64, tag = "4")]
        pub sweep_from: ProducerId,
    }
}

crate::stored_row! {
    /// What is known of the consumers without reading any of them.
    pub struct ConsumerTotals {
        #[prost(uint64, tag = "1")]
        pub count: u64,
        #[prost(fixed64, tag = "2")]
        pub last_id: ConsumerId,
        /// How many consumers have to be told when a message is removed.
        #[prost(uint64, tag = "3")]
        pub holders: u64,
        /// No consumer has a deadline before this.
        #[prost(fixed64, optional, tag = "4")]
        pub sweep_at: Option<Timestamp>,
        /// Rises whenever a consumer is added, changed or removed.
        #[prost(uint64, tag = "5")]
        pub version: u64,
    }
}

crate::stored_row! {
    /// What is known of the meters without reading any of them.
    pub struct MeterTotals {
        /// How many counters have a meter.
        #[prost(uint64, tag = "1")]
        pub count: u64,
        /// The stream's kinds of windows, and those that were removed and still have totals.
        #[prost(message, repeated, tag = "2")]
        pub windows: Vec<WindowState>,
        /// While this is zero, the stream has the windows that it was created with.
        #[prost(uint64, tag = "3")]
        pub last_window_id: WindowId,
        /// The latest time at which an increment has counted ahead of the stream's time.
        #[prost(fixed64, tag = "4")]
        pub counted_ahead_to: Timestamp,
        #[prost(message, required, tag = "5")]
        pub refills: ScheduleSummary,
        /// Nothing counts before this time any more.
        #[prost(fixed64, tag = "6")]
        pub closed_before: Timestamp,
    }
}

crate::stored_row! {
    /// What a stream knows of one kind of window beside its settings.
    pub struct WindowState {
        #[prost(uint64, tag = "1")]
        pub id: WindowId,
        #[prost(string, tag = "2")]
        pub every: String,
        /// A window that starts before this may lack increments, and so has no totals.
        #[prost(fixed64, tag = "3")]
        pub covered_from: Timestamp,
        /// A window that ends by this time has lost its totals under an earlier `keep`. It is the
        /// greatest time if the kind has been removed.
        #[prost(fixed64, tag = "4")]
        pub dropped_upto: Timestamp,
        /// The totals, by the ends of their windows.
        #[prost(message, required, tag = "5")]
        pub ends: ScheduleSummary,
    }
}

crate::stored_row! {
    /// What is known of the holds without reading any of them.
    pub struct HoldTotals {
        #[prost(message, required, tag = "1")]
        pub open: ScheduleSummary,
        #[prost(message, required, tag = "2")]
        pub ended: EndingRows,
    }
}

crate::stored_row! {
    /// Which rows list the holds that have ended and are still remembered.
    pub struct EndingRows {
        #[prost(uint64, tag = "1")]
        pub first_row: u64,
        #[prost(uint64, tag = "2")]
        pub next_row: u64,
        /// The holds in the first row ended no earlier than this.
        #[prost(fixed64, tag = "3")]
        pub first_row_time: Timestamp,
    }
}

crate::stored_row! {
    /// A removal that may be too large for one log entry.
    ///
    /// Whoever leads finishes the job before any other command, and linearizable reads wait for it.
    /// So to every caller it looks like one step.
    pub struct Job {
        /// The producer that numbered the command which began the job.
        #[prost(message, optional, tag = "1")]
        pub producer: Option<Producer>,
        /// The reply to that command, as far as it is known.
        #[prost(message, required, tag = "2")]
        pub outcome: Outcome,
        /// Whether the reply counts the messages that are purged.
        #[prost(bool, tag = "3")]
        pub counts: bool,
        #[prost(oneof = "StoredWork", tags = "4, 5, 6, 7, 8, 10")]
        pub work: Option<Work>,
        /// Level 2. The fingerprint of the command, if a producer numbered it.
        #[prost(fixed32, optional, tag = "9")]
        pub fingerprint: Option<u32>,
    }
}

impl Job {
    pub fn of(work: Work) -> Self {
        Self {
            work: Some(work),
            ..Self::default()
        }
    }

    /// Removes the messages under `filter` that lie below `below`, except for the last `keep`.
    pub fn purge(filter: &str, below: Seq, keep: u64) -> Self {
        Self::of(Work::Purge(PurgeWork {
            filter: filter.to_owned(),
            from: Seq::ZERO,
            below,
            keep,
            emptied: String::new(),
        }))
    }

    /// Makes the job's reply count the messages that it purges.
    pub fn counting(self) -> Self {
        Self {
            counts: true,
            ..self
        }
    }

    /// Whether an edit has begun the job. Only the reply to an edit has settings.
    pub fn is_of_edit(&self) -> bool {
        self.outcome.config.is_some()
    }

    /// Adds to the count in the job's reply, which must be a [`Removed`].
    pub fn add_removed(&mut self, count: u64) {
        let mut reply = Removed::take_from(&mut self.outcome);
        reply.count += count;
        reply.put_into(&mut self.outcome);
    }
}

/// What a job has left to do.
#[derive(Debug, Clone, PartialEq)]
pub enum Work {
    Purge(PurgeWork),
    /// Brings each subject after this one within `max_msgs_per_subject`.
    TrimSubjects {
        after: String,
    },
    /// Brings the stream within `max_msgs` and `max_bytes`, and after an edit within `max_age`.
    Trim,
    Release(ReleaseWork),
    /// Deletes a range of keys. The range's `after` says how far the job has come.
    DeleteKeys(DeleteKeys),
    /// Level 2.
    PurgeMeters(PurgeMetersWork),
}

/// [`Work`] as it is stored.
#[derive(prost::Oneof)]
pub enum StoredWork {
    #[prost(message, tag = "4")]
    Purge(<PurgeWork as Field>::Wire),
    #[prost(string, tag = "5")]
    TrimSubjects(String),
    #[prost(message, tag = "6")]
    Trim(Nothing),
    #[prost(message, tag = "7")]
    Release(<ReleaseWork as Field>::Wire),
    #[prost(message, tag = "8")]
    DeleteKeys(DeleteKeys),
    #[prost(message, tag = "10")]
    PurgeMeters(<PurgeMetersWork as Field>::Wire),
}

impl Field for Work {
    type Wire = StoredWork;

    fn into_wire(self) -> StoredWork {
        match self {
            Self::Purge(purge) => StoredWork::Purge(purge.into_wire()),
            Self::TrimSubjects { after } => StoredWork::TrimSubjects(after),
            Self::Trim => StoredWork::Trim(Nothing {}),
            Self::Release(release) => StoredWork::Release(release.into_wire()),
            Self::DeleteKeys(range) => StoredWork::DeleteKeys(range),
            Self::PurgeMeters(purge) => StoredWork::PurgeMeters(purge.into_wire()),
        }
    }

    fn from_wire(stored: StoredWork) -> Self {
        match stored {
            StoredWork::Purge(purge) => Self::Purge(Field::from_wire(purge)),
            StoredWork::TrimSubjects(after) => Self::TrimSubjects { after },
            StoredWork::Trim(_) => Self::Trim,
            StoredWork::Release(release) => Self::Release(Field::from_wire(release)),
            StoredWork::DeleteKeys(range) => Self::DeleteKeys(range),
            StoredWork::PurgeMeters(purge) => Self::PurgeMeters(Field::from_wire(purge)),
        }
    }
}

crate::stored_row! {
    /// Removes the messages under a filter, from `from` up to, but not including, `below`.
    pub struct PurgeWork {
        #[prost(string, tag = "1")]
        pub filter: String,
        #[prost(uint64, tag = "2")]
        pub from: Seq,
        #[prost(uint64, tag = "3")]
        pub below: Seq,
        /// Before anything is removed, `below` has to move down past this many such messages.
        #[prost(uint64, tag = "4")]
        pub keep: u64,
        /// Level 2. A counter that has just lost its last message, and whose meter goes next.
        #[prost(string, tag = "5")]
        pub emptied: String,
    }
}

crate::stored_row! {
    /// Removes the meters under a filter, from the counter `from` on, and then the messages.
    pub struct PurgeMetersWork {
        #[prost(string, tag = "1")]
        pub filter: String,
        #[prost(string, tag = "2")]
        pub from: String,
    }
}

crate::stored_row! {
    /// Removes the messages that no consumer wants, from one sequence to another, both included.
    pub struct ReleaseWork {
        #[prost(uint64, tag = "1")]
        pub from: Seq,
        #[prost(uint64, tag = "2")]
        pub to: Seq,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::machine::encoding::StoredRow;

    #[test]
    fn a_missing_field_is_no_error_and_broken_bytes_are_damage() {
        assert_eq!(Head::from_row(&[]).unwrap(), Head::default());
        assert!(!Head::from_row(&[0xff]).unwrap_err().is_unknown());
    }
}
