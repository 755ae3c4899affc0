//! The one row that every change to a stream rewrites: its totals, and where its background work stands.

use tallystream_proto::{
    Level,
    peer::{DeleteKeys, Nothing, Outcome},
    v1::Producer,
};

use super::{Damage, Seq, Timestamp, draft::Draft, keys};

#[derive(Clone, PartialEq, prost::Message)]
pub struct Head {
    /// The time of the last change. No later change is stamped earlier.
    #[prost(fixed64, tag = "1")]
    pub time: Timestamp,
    #[prost(uint64, tag = "2")]
    pub epoch: u64,
    /// 0 before the first message, and `last_seq + 1` whenever all are gone.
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
    /// The part of `bytes` that is each subject's newest message.
    #[prost(uint64, tag = "8")]
    pub newest_bytes: u64,
    /// In a counter stream, every message below this is its subject's newest, so trimming starts here.
    #[prost(uint64, tag = "9")]
    pub trim_from: Seq,
    #[prost(string, tag = "10")]
    pub last_msg_id: String,
    #[prost(message, required, tag = "11")]
    pub window: Window,
    #[prost(message, required, tag = "12")]
    pub producers: Census,
    /// The last edit that was accepted or refused.
    #[prost(uint64, tag = "13")]
    pub revision: u64,
    #[prost(bool, tag = "14")]
    pub sealed: bool,
    #[prost(message, optional, tag = "15")]
    pub job: Option<Job>,
    #[prost(message, required, tag = "16")]
    pub consumers: Roll,
    /// In a bucket, the blocks after this sequence still hold their removed messages, for watches.
    #[prost(uint64, tag = "17")]
    pub reclaimed_to: Seq,
    /// Whether any counter has ever had a source.
    #[prost(bool, tag = "18")]
    pub has_shares: bool,
    /// Counts the changes to where its messages come from.
    #[prost(uint64, tag = "19")]
    pub lineage_version: u64,
    /// Counts the changes to counters with portions.
    #[prost(uint64, tag = "20")]
    pub last_change: u64,
    #[prost(message, optional, tag = "21")]
    pub restore: Option<Restore>,
    #[prost(bool, tag = "22")]
    pub is_restored: bool,
    /// How many keys have a TTL of their own. In the order of their ends, none comes before this time and subject.
    #[prost(uint64, tag = "23")]
    pub expiries: u64,
    #[prost(fixed64, tag = "24")]
    pub next_expiry: Timestamp,
    #[prost(string, tag = "25")]
    pub next_to_expire: String,
    /// The level that it takes to read the stream's rows, if that is above 1. It never falls.
    #[prost(uint32, tag = "26")]
    pub level: u32,
    /// Level 2. The messages up to this one came from a backup, and so an earlier incarnation had them too.
    #[prost(uint64, tag = "27")]
    pub restored_upto: Seq,
}

impl Head {
    /// Reads the head, and refuses a stream with rows or a job of a later release.
    pub fn read(draft: &Draft<'_>) -> Result<Self, Damage> {
        let head: Self = draft.decode(&keys::head())?.unwrap_or_default();
        if head.level() > Level::LATEST {
            return Err(Damage::unknown(format!("level {} of a stream's rows", head.level())));
        }
        // A job is taken out of the head in the plan that ends its work.
        if head.job.as_ref().is_some_and(|job| job.work.is_none()) {
            return Err(Damage::unknown("the kind of a stream's unfinished job"));
        }
        Ok(head)
    }

    pub fn level(&self) -> Level {
        Level::from_field(self.level)
    }

    /// Notes that the stream's rows need at least `level` from now on.
    pub fn raise_level(&mut self, level: Level) {
        self.level = self.level().max(level).to_field();
    }
}

/// A restore that is under way. Until it ends, the other rows do not fit together, and nothing may read them.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Restore {
    #[prost(uint64, tag = "1")]
    pub imports: u64,
    /// The latest head among them.
    #[prost(bytes = "vec", tag = "2")]
    pub head: Vec<u8>,
}

/// Which rows hold the remembered message ids.
#[derive(Clone, Copy, PartialEq, prost::Message)]
pub struct Window {
    #[prost(uint64, tag = "1")]
    pub first_row: u64,
    #[prost(uint64, tag = "2")]
    pub next_row: u64,
    #[prost(uint64, tag = "3")]
    pub ids: u64,
    /// The first row has an id at least this new, so it cannot leave the window sooner.
    #[prost(fixed64, tag = "4")]
    pub first_row_time: Timestamp,
}

/// The producers as a whole.
#[derive(Clone, Copy, PartialEq, prost::Message)]
pub struct Census {
    #[prost(uint64, tag = "1")]
    pub count: u64,
    #[prost(fixed64, tag = "2")]
    pub last_id: u64,
    /// When to look for idle producers next, and from which id.
    #[prost(fixed64, tag = "3")]
    pub sweep_at: Timestamp,
    #[prost(uint64, tag = "4")]
    pub sweep_from: u64,
}

/// The consumers as a whole.
#[derive(Clone, Copy, PartialEq, prost::Message)]
pub struct Roll {
    #[prost(uint64, tag = "1")]
    pub count: u64,
    #[prost(fixed64, tag = "2")]
    pub last_id: u64,
    /// How many have to be told when a message is removed.
    #[prost(uint64, tag = "3")]
    pub holders: u64,
    /// No consumer has a timer that runs out before this.
    #[prost(fixed64, optional, tag = "4")]
    pub sweep_at: Option<Timestamp>,
    /// Counts the consumers that were added, changed or removed.
    #[prost(uint64, tag = "5")]
    pub version: u64,
}

/// A removal that may be too large for one entry. Whoever leads finishes it before any other command, and
/// linearizable reads wait for it, so it looks like one step.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Job {
    /// Who is owed `outcome`.
    #[prost(message, optional, tag = "1")]
    pub producer: Option<Producer>,
    #[prost(message, required, tag = "2")]
    pub outcome: Outcome,
    /// Whether the outcome's number counts the messages removed.
    #[prost(bool, tag = "3")]
    pub counts: bool,
    #[prost(oneof = "Work", tags = "4, 5, 6, 7, 8")]
    pub work: Option<Work>,
    /// Level 2. The fingerprint of the command that began the job, if a producer numbered that command.
    #[prost(fixed32, optional, tag = "9")]
    pub fingerprint: Option<u32>,
}

impl Job {
    pub fn purge(filter: &str, below: Seq, keep: u64) -> Self {
        Self::of(Work::Purge(Purge { filter: filter.to_owned(), from: 0, below, keep }))
    }

    pub fn release(from: Seq, to: Seq) -> Self {
        Self::of(Work::Release(Release { from, to }))
    }

    pub fn trim_subjects() -> Self {
        Self::of(Work::TrimSubjects(String::new()))
    }

    pub fn trim() -> Self {
        Self::of(Work::Trim(Nothing {}))
    }

    pub fn of(work: Work) -> Self {
        Self { work: Some(work), ..Self::default() }
    }
}

#[derive(Clone, PartialEq, prost::Oneof)]
pub enum Work {
    #[prost(message, tag = "4")]
    Purge(Purge),
    /// Brings each subject after this one within `max_msgs_per_subject`, and then trims.
    #[prost(string, tag = "5")]
    TrimSubjects(String),
    /// Brings the stream within `max_msgs`, `max_bytes` and `max_age`.
    #[prost(message, tag = "6")]
    Trim(Nothing),
    #[prost(message, tag = "7")]
    Release(Release),
    /// Its `after` says how far it has come. The outcome's number counts the values.
    #[prost(message, tag = "8")]
    DeleteKeys(DeleteKeys),
}

/// Removes the matching messages from `from` up to, but not including, `below`.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Purge {
    #[prost(string, tag = "1")]
    pub filter: String,
    #[prost(uint64, tag = "2")]
    pub from: Seq,
    #[prost(uint64, tag = "3")]
    pub below: Seq,
    /// First, `below` has to move down past this many matching messages.
    #[prost(uint64, tag = "4")]
    pub keep: u64,
}

/// Removes the messages from one sequence to another, both included, that no consumer has an interest in.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Release {
    #[prost(uint64, tag = "1")]
    pub from: Seq,
    #[prost(uint64, tag = "2")]
    pub to: Seq,
}
