//! The queries of a stream, and their replies.
//!
//! Each query does a bounded amount of work. If it stops early, its reply says where to go on. A
//! reply with an `idle` field has nothing to report yet, and a query that may wait is then tried
//! again after each log entry.

use tallystream_proto::{
    Level,
    peer::{
        Changes, ConsumerNames, ConsumerState, CounterAt, Digest, Export, Feed, Follow, Forward,
        Gaps, Idle, Info, KeyRange, Keys, LastMessages, Latest, OpenHolds, Recount, RosterPage,
        Scan, Subjects, Sum, SumStretch, Tally, query::Kind,
    },
    v1::{
        ConsumerInfo, ConsumerRef, FollowRequest, FollowResponse, Hold, KeyEntry, Message,
        StreamInfo, SubjectState, WatchConsumerEventsRequest, WatchConsumerEventsResponse,
        WatchKeysResponse,
    },
};

use crate::{
    machine::calls::{Answer, ExportedRows, Query, Reply, RowsDigest},
    stream::{ConsumerId, Seq, bounds::PAGE_ITEMS_MAX},
};

/// A call that reads a stream.
pub trait StreamQuery: Sized {
    type Reply: Reply<Answer>;

    fn into_kind(self) -> Option<Kind>;

    /// The query as it is sent: linearizable, and without waiting.
    fn into_query(self) -> Query {
        Query {
            kind: self.into_kind(),
            ..Query::default()
        }
    }
}

crate::calls! {
    impl StreamQuery as Option<Kind>;

    // The stream as a whole.
    GetPosition => StreamPosition: |_| None;
    Info => Described: Kind::Info;
    Digest => RowsDigest: Kind::Digest;
    Export => ExportedRows: Kind::Export;

    // Messages, and counters.
    Scan => MessagePage: Kind::Scan;
    CountMessages => MessageCount: |count| Kind::Count(count.scan);
    Gaps => GapPage: Kind::Gaps;
    LastMessages => NewestMessages: Kind::LastMessages;
    Subjects => SubjectPage: Kind::Subjects;
    Recount => Recounted: Kind::Recount;
    CounterAt => NewestMessages: Kind::CounterAt;
    Sum => Summed: Kind::Sum;

    // Holds.
    GetHold => HoldPage: |get| Kind::Hold(get.id);
    OpenHolds => HoldPage: Kind::OpenHolds;

    // Keys.
    Latest => LatestEntries: Kind::Latest;
    Keys => NamePage: Kind::Keys;
    ReadKeyRange => KeyPage: |read| Kind::Entries(read.keys);
    Changes => KeyChanges: Kind::Changes;

    // Consumers.
    ConsumerState => ConsumerReport: Kind::Consumer;
    ConsumerNames => NamePage: Kind::ConsumerNames;
    RosterPage => ConsumerPage: Kind::Roster;
    AwaitDeliveries => Readiness: |wait| Kind::Readiness(wait.consumer);
    WatchConsumerEventsRequest => EventPage: Kind::Events;
    AwaitDeadLetters => DeadLetterPage: |wait| Kind::DeadLetters(wait.consumer);

    // Feeds.
    Follow => FeedPage: Kind::Follow;
    ResumeFeed => FeedStart: |resume| Kind::Resume(resume.feed);
}

/// Asks only how far the stream has come. It is the cheapest way to confirm a leader.
#[derive(Clone)]
pub struct GetPosition;

/// Counts the messages that a forward scan would find.
#[derive(Clone)]
pub struct CountMessages {
    pub scan: Scan,
}

/// Reads one hold, which may have ended.
#[derive(Clone)]
pub struct GetHold {
    pub id: String,
}

/// Reads the keys of a range, with their entries.
#[derive(Clone)]
pub struct ReadKeyRange {
    pub keys: Keys,
}

/// Is idle for as long as a fetch from the consumer would deliver nothing.
#[derive(Clone)]
pub struct AwaitDeliveries {
    pub consumer: ConsumerRef,
}

/// Reads the first of a consumer's dead letters. It is idle while there are none.
#[derive(Clone)]
pub struct AwaitDeadLetters {
    pub consumer: ConsumerRef,
}

/// Asks a stream for the request with which to go on following one of its feeds.
#[derive(Clone)]
pub struct ResumeFeed {
    pub feed: Feed,
}

crate::replies! {
    pub struct StreamPosition in Answer {
        last_seq: Seq = last_seq,
        /// The level that it takes to read the stream's rows.
        rows_level: Level = level,
    }

    pub struct Described in Answer {
        info: StreamInfo = info,
    }

    pub struct MessagePage in Answer {
        messages: Vec<Message> = messages,
        next_seq: Option<Seq> = next_seq,
        idle: Option<Idle> = idle,
        /// The stream's last sequence.
        last_seq: Seq = last_seq,
        /// Whether the stream is a counter stream.
        has_counters: bool = counters,
    }

    pub struct MessageCount in Answer {
        count: u64 = count,
        next_seq: Option<Seq> = next_seq,
    }

    pub struct GapPage in Answer {
        seqs: Vec<Seq> = seqs,
        next_seq: Option<Seq> = next_seq,
    }

    pub struct NewestMessages in Answer {
        /// One for each of the first so many subjects. A sequence of 0 stands for no message.
        messages: Vec<Message> = messages,
    }

    pub struct SubjectPage in Answer {
        subjects: Vec<SubjectState> = subjects,
        /// Where to go on with a listing in the order of subjects.
        next_after: Option<String> = next_after,
        /// Where to go on with a listing of the subjects that have changed.
        next_seq: Option<Seq> = next_seq,
        /// The stream's last sequence.
        last_seq: Seq = last_seq,
        /// Whether the stream is a counter stream.
        has_counters: bool = counters,
    }

    /// One stretch of a recount.
    pub struct Recounted in Answer {
        tally: Tally = tally,
        next_seq: Option<Seq> = next_seq,
        /// The stream's last sequence.
        last_seq: Seq = last_seq,
    }

    pub struct Summed in Answer {
        stretch: SumStretch = sum,
        /// The rules ask for these, and the replica answers with `pin` instead.
        rows_to_pin: Vec<KeyRange> = rows_to_pin,
        /// The query for the next stretch has to name this.
        pin: Option<u64> = pin,
    }

    pub struct HoldPage in Answer {
        /// They lack the stream's name.
        holds: Vec<Hold> = holds,
        /// The `from` of the next page.
        next: Option<String> = next_after,
    }

    pub struct LatestEntries in Answer {
        /// One for each of the first so many keys. A revision of 0 stands for no entry.
        entries: Vec<KeyEntry> = entries,
    }

    /// The names of keys, or of consumers.
    pub struct NamePage in Answer {
        names: Vec<String> = names,
        next_after: Option<String> = next_after,
    }

    /// A [`SubjectPage`] whose subjects are read as keys.
    pub struct KeyPage in Answer {
        entries: Vec<KeyEntry> = entries,
        next_after: Option<String> = next_after,
        next_seq: Option<Seq> = next_seq,
        last_seq: Seq = last_seq,
    }

    /// The next stretch of a watch.
    pub struct KeyChanges in Answer {
        page: WatchKeysResponse = changes,
        idle: Option<Idle> = idle,
    }

    pub struct ConsumerReport in Answer {
        info: ConsumerInfo = consumer,
        /// Where to go on counting, if `num_pending` is not complete.
        next_seq: Option<Seq> = next_seq,
        /// The stream's last sequence.
        last_seq: Seq = last_seq,
    }

    pub struct ConsumerPage in Answer {
        /// Rises whenever a consumer is added, changed or removed.
        version: u64 = roster_version,
        /// Each has only its stream, its id and its settings.
        consumers: Vec<ConsumerInfo> = consumers,
        next_id: Option<ConsumerId> = next_seq,
    }

    pub struct Readiness in Answer {
        idle: Option<Idle> = idle,
    }

    pub struct EventPage in Answer {
        page: WatchConsumerEventsResponse = events,
        idle: Option<Idle> = idle,
    }

    pub struct DeadLetterPage in Answer {
        /// The command for the stream that covers their subject, which is the same for all.
        letters: Forward = forward,
        idle: Option<Idle> = idle,
    }

    pub struct FeedPage in Answer {
        page: FollowResponse = followed,
        /// The follower sends this back, so that it gets the lineage again only after a change.
        lineage_version: u64 = lineage_version,
        idle: Option<Idle> = idle,
    }

    pub struct FeedStart in Answer {
        request: FollowRequest = resume,
    }
}

/// Says that there is nothing to report up to the message `seen`, until the stream changes.
pub(crate) fn idle_after(seen: Seq) -> Idle {
    Idle {
        seen: seen.0,
        lasts: None,
    }
}

/// The number of items for a page of which a caller has `asked` for so many. 0 asks for the most.
pub(crate) fn page_size(asked: u32) -> usize {
    if asked == 0 {
        PAGE_ITEMS_MAX
    } else {
        PAGE_ITEMS_MAX.min(asked as usize)
    }
}
