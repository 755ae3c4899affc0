//! The tables of a stream, and the keys of their rows.
//!
//! Each key begins with the byte of its table. Numbers in a key are big-endian, so that they sort.
//! A subject has no control characters, so a zero byte can end one inside a key. The module that
//! owns a table describes what its rows hold.
//!
//! The tables that hold messages or meters lie under an [`Epoch`]. To purge everything, a stream
//! moves to the next epoch and declares the old one [`garbage`].

use std::{ops::Range, time::Duration};

use tallystream_proto::v1::SourceKind;

use super::{ConsumerId, ProducerId, Seq, ids::WindowId};
use crate::machine::{
    Key, Timestamp,
    deadlines::Deadlines,
    encoding::Pack,
    garbage,
    rows::{key_of, last_number},
    schedule::{Schedule, ScheduleSummary},
};

const HEAD: u8 = 1;
const CONFIG: u8 = 2;
const IDS: u8 = 3;
const PRODUCER: u8 = 4;
const ANSWERS: u8 = 5;
const TXN_RANGE: u8 = 6;
const TXN_ORDER: u8 = 7;
const TXN: u8 = 8;
const EPOCH: u8 = 9;
const CONSUMER_NAME: u8 = 10;
const CONSUMER_CONFIG: u8 = 11;
const CONSUMER_PROGRESS: u8 = 12;
const CONSUMER_EVENTS: u8 = 13;
const FEED: u8 = 14;
const LINEAGE: u8 = 15;
const SHARES: u8 = 16;
const SHARE: u8 = 17;
const PORTIONS: u8 = 18;
const CHANGE: u8 = 19;
const HOLD: u8 = 20;
const HOLD_BY_DEADLINE: u8 = 21;
const ENDINGS: u8 = 22;
const ID_FILTER: u8 = 23;
const ID_PAGE: u8 = 24;
const IMPORT: u8 = 25;
const FORWARDED: u8 = 26;
const FOLLOWERS: u8 = 27;
const LAST_TABLE: u8 = FOLLOWERS;

// The tables under an epoch.
const SPAN: u8 = 1;
const BLOCK: u8 = 2;
const BODY: u8 = 3;
const SUBJECT: u8 = 4;
const CHUNK: u8 = 5;
const HOLDER: u8 = 6;
const DELIVERIES: u8 = 7;
const TTL_BY_KEY: u8 = 8;
const TTL_BY_TIME: u8 = 9;
const METER: u8 = 10;
const TOTAL: u8 = 11;
const TOTAL_BY_TIME: u8 = 12;
const REFILL_BY_TIME: u8 = 13;
const LAST_EPOCH_TABLE: u8 = REFILL_BY_TIME;

// The tables under one consumer's deliveries.
const UNACKED: u8 = 1;
const EXHAUSTED: u8 = 2;
const DEAD_LETTER: u8 = 3;

/// The first key after all tables of a stream.
pub const TABLES_END: [u8; 1] = [LAST_TABLE + 1];

/// Whether `key` lies in a table of a stream, or is a garbage marker for a part of one.
pub fn is_known(key: &[u8]) -> bool {
    match garbage::marked(key) {
        Some(prefix) => prefix.len() > 1 && (IDS..=LAST_TABLE).contains(&prefix[0]),
        None => matches!(key, [HEAD..=LAST_TABLE, ..]),
    }
}

pub fn head() -> Key {
    key_of(&[&[HEAD]])
}

/// The settings, once they have been edited.
pub fn config() -> Key {
    key_of(&[&[CONFIG]])
}

/// A row of message ids.
pub fn ids(row: u64) -> Key {
    key_of(&[&[IDS], &row.to_be_bytes()])
}

/// The reverse of [`ids`]. Returns `None` for the key of another table.
pub fn ids_row(key: &[u8]) -> Option<u64> {
    last_number(key.strip_prefix(&[IDS])?)
}

/// The row that says up to which row of ids the runs reach. It sorts before those rows, so whoever
/// receives a copy of the stream knows in time which ids it need not index.
pub fn id_boundary() -> Key {
    key_of(&[&[IDS]])
}

/// The prefix of the filters of all runs.
pub fn id_filters() -> Key {
    key_of(&[&[ID_FILTER]])
}

/// The filter of one shard of the run that ends at `end_row`.
pub fn id_filter(end_row: u64, shard: u8) -> Key {
    key_of(&[&[ID_FILTER], &end_row.to_be_bytes(), &[shard]])
}

/// The reverse of [`id_filter`]. Returns `None` for the key of another table.
pub fn id_filter_of(key: &[u8]) -> Option<(u64, u8)> {
    let (shard, end_row) = key.strip_prefix(&[ID_FILTER])?.split_last()?;
    Some((last_number(end_row)?, *shard))
}

/// The prefix of all pages of the run that ends at `end_row`.
pub fn id_pages_of(end_row: u64) -> Key {
    key_of(&[&[ID_PAGE], &end_row.to_be_bytes()])
}

pub fn id_page(end_row: u64, shard: u8, number: u32) -> Key {
    key_of(&[&id_pages_of(end_row), &[shard], &number.to_be_bytes()])
}

pub fn producer(id: ProducerId) -> Key {
    key_of(&[&[PRODUCER], &id.0.to_be_bytes()])
}

/// The prefix of all rows with a producer's remembered answers.
pub fn answers_of(producer: ProducerId) -> Key {
    key_of(&[&[ANSWERS], &producer.0.to_be_bytes()])
}

pub fn answers(producer: ProducerId, row: u64) -> Key {
    key_of(&[&answers_of(producer), &row.to_be_bytes()])
}

/// The numbers of the transactions that a counter remembers.
pub fn txn_range(subject: &str) -> Key {
    key_of(&[&[TXN_RANGE], subject.as_bytes()])
}

/// The id of a counter's transaction with this number.
pub fn txn_order(subject: &str, ordinal: u64) -> Key {
    let ordinal = ordinal.to_be_bytes();
    key_of(&[&[TXN_ORDER], subject.as_bytes(), &[0], &ordinal])
}

/// The answer that a counter's transaction got.
pub fn txn(subject: &str, id: &[u8]) -> Key {
    key_of(&[&[TXN], subject.as_bytes(), &[0], id])
}

/// The id of the consumer with this name.
pub fn consumer_name(name: &str) -> Key {
    key_of(&[&[CONSUMER_NAME], name.as_bytes()])
}

pub fn consumer_config(id: ConsumerId) -> Key {
    key_of(&[&[CONSUMER_CONFIG], &id.0.to_be_bytes()])
}

pub fn consumer_progress(id: ConsumerId) -> Key {
    key_of(&[&[CONSUMER_PROGRESS], &id.0.to_be_bytes()])
}

/// The prefix of all rows with a consumer's events.
pub fn events_of(consumer: ConsumerId) -> Key {
    key_of(&[&[CONSUMER_EVENTS], &consumer.0.to_be_bytes()])
}

pub fn events(consumer: ConsumerId, row: u64) -> Key {
    key_of(&[&events_of(consumer), &row.to_be_bytes()])
}

/// How far a feed has been followed.
pub fn feed(kind: SourceKind, name: &str) -> Key {
    key_of(&[&[FEED, kind as u8], name.as_bytes()])
}

/// What a source has said of where its messages come from.
pub fn lineage(source: &str) -> Key {
    key_of(&[&[LINEAGE], source.as_bytes()])
}

/// The shares that an aggregate's counter lists.
pub fn shares(counter: &str) -> Key {
    key_of(&[&[SHARES], counter.as_bytes()])
}

/// One share for which that list has no room.
pub fn share(counter: &str, source: &str, subject: &str) -> Key {
    key_of(&[
        &[SHARE],
        counter.as_bytes(),
        &[0],
        source.as_bytes(),
        &[0],
        subject.as_bytes(),
    ])
}

pub fn portions(counter: &str) -> Key {
    key_of(&[&[PORTIONS], counter.as_bytes()])
}

/// The name of the counter with portions whose latest change has this number.
pub fn change(number: u64) -> Key {
    key_of(&[&[CHANGE], &number.to_be_bytes()])
}

pub fn hold(id: &str) -> Key {
    key_of(&[&[HOLD], id.as_bytes()])
}

/// The ids of the open holds, by their deadlines.
pub fn hold_deadlines(summary: ScheduleSummary) -> Schedule {
    Schedule::new(key_of(&[&[HOLD_BY_DEADLINE]]), summary)
}

/// A row with the ids of holds that have ended.
pub fn endings(row: u64) -> Key {
    key_of(&[&[ENDINGS], &row.to_be_bytes()])
}

/// How far the import with this id has come.
pub fn import(id: &str) -> Key {
    key_of(&[&[IMPORT], id.as_bytes()])
}

/// The number of the last message that the stream has stored from `sender`.
pub fn forwarded(sender: &str) -> Key {
    key_of(&[&[FORWARDED], sender.as_bytes()])
}

/// The streams for which messages are kept.
pub fn followers() -> Key {
    key_of(&[&[FOLLOWERS]])
}

/// The prefix of everything that a purge of the whole stream leaves behind.
#[derive(Clone)]
pub struct Epoch {
    number: u64,
    prefix: Key,
}

impl Epoch {
    pub fn new(number: u64) -> Self {
        // A varint will do: epochs need no order, and no varint is the beginning of another.
        let mut prefix = vec![EPOCH];
        prefix.number(number);
        Self {
            number,
            prefix: Key::from_slice(&prefix),
        }
    }

    pub fn number(&self) -> u64 {
        self.number
    }

    pub fn prefix(&self) -> &[u8] {
        &self.prefix
    }

    /// The first key after all tables under this epoch.
    pub fn tables_end(&self) -> Key {
        key_of(&[&self.prefix, &[LAST_EPOCH_TABLE + 1]])
    }

    pub fn span(&self, number: u64) -> Key {
        key_of(&[&self.prefix, &[SPAN], &number.to_be_bytes()])
    }

    pub fn block(&self, first: Seq) -> Key {
        key_of(&[&self.prefix, &[BLOCK], &first.0.to_be_bytes()])
    }

    /// One part of a body that is too large for its block.
    pub fn body(&self, seq: Seq, part: u8) -> Key {
        key_of(&[&self.prefix, &[BODY], &seq.0.to_be_bytes(), &[part]])
    }

    pub fn subject(&self, subject: &str) -> Key {
        key_of(&[&self.prefix, &[SUBJECT], subject.as_bytes()])
    }

    /// The reverse of [`Self::subject`] and of [`Self::meter`].
    pub fn subject_in<'a>(&self, key: &'a [u8]) -> &'a [u8] {
        &key[self.prefix.len() + 1..]
    }

    /// An older part of a subject's history.
    pub fn chunk(&self, subject: &str, number: u64) -> Key {
        let number = number.to_be_bytes();
        key_of(&[&self.prefix, &[CHUNK], subject.as_bytes(), &[0], &number])
    }

    /// The deadlines of the keys, or else of the messages, that have a TTL.
    pub fn ttls(&self, summary: ScheduleSummary) -> Deadlines {
        let by_key = key_of(&[&self.prefix, &[TTL_BY_KEY]]);
        let by_time = key_of(&[&self.prefix, &[TTL_BY_TIME]]);
        Deadlines::new(by_key, Schedule::new(by_time, summary))
    }

    pub fn meter(&self, counter: &str) -> Key {
        key_of(&[&self.prefix, &[METER], counter.as_bytes()])
    }

    /// What the keys of earlier totals begin with, for all counters that begin with `start`.
    pub fn totals_from(&self, start: &str) -> Key {
        key_of(&[&self.prefix, &[TOTAL], start.as_bytes()])
    }

    /// A counter's earlier total, in the window of the kind `window` that ends at `end`.
    pub fn total(&self, counter: &str, window: WindowId, end: Timestamp) -> Key {
        let totals = self.totals_from(counter);
        key_of(&[&totals, &[0], &window.0.to_be_bytes(), &end.0.to_be_bytes()])
    }

    /// The keys of those earlier totals whose windows end after the start of `times`, and by its
    /// end.
    pub fn totals_within(
        &self,
        counter: &str,
        window: WindowId,
        times: Range<Timestamp>,
    ) -> Range<Key> {
        let after = |time| self.total(counter, window, time + Duration::from_nanos(1));
        after(times.start)..after(times.end)
    }

    /// The counters that have a total in a window of this kind, by the end of that window.
    pub fn total_ends(&self, window: WindowId, summary: ScheduleSummary) -> Schedule {
        let prefix = key_of(&[&self.prefix, &[TOTAL_BY_TIME], &window.0.to_be_bytes()]);
        Schedule::new(prefix, summary)
    }

    /// The counters that have token buckets, by when one of those may be full again.
    pub fn refills(&self, summary: ScheduleSummary) -> Schedule {
        Schedule::new(key_of(&[&self.prefix, &[REFILL_BY_TIME]]), summary)
    }

    /// An empty row for a consumer that has to be told when a message is removed.
    pub fn holder(&self, consumer: ConsumerId) -> Key {
        key_of(&[&self.prefix, &[HOLDER], &consumer.0.to_be_bytes()])
    }

    /// The prefix of all rows about a consumer's deliveries.
    pub fn deliveries_of(&self, consumer: ConsumerId) -> Key {
        key_of(&[&self.prefix, &[DELIVERIES], &consumer.0.to_be_bytes()])
    }

    /// A chunk of deliveries that await an acknowledgement.
    pub fn unacked(&self, consumer: ConsumerId, first: Seq) -> Key {
        let deliveries = self.deliveries_of(consumer);
        key_of(&[&deliveries, &[UNACKED], &first.0.to_be_bytes()])
    }

    /// A dead letter that no stream has taken yet.
    pub fn dead_letter(&self, consumer: ConsumerId, number: u64) -> Key {
        let deliveries = self.deliveries_of(consumer);
        key_of(&[&deliveries, &[DEAD_LETTER], &number.to_be_bytes()])
    }

    /// A row for a message that the consumer has given up on, and still holds. It has the number of
    /// the message's dead letter, or is empty if there is none.
    pub fn exhausted(&self, consumer: ConsumerId, seq: Seq) -> Key {
        let deliveries = self.deliveries_of(consumer);
        key_of(&[&deliveries, &[EXHAUSTED], &seq.0.to_be_bytes()])
    }
}
