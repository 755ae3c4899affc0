//! The keys of a stream's rows. Each begins with the byte of its table; numbers are big-endian, so that they sort.
//!
//! The tables that hold messages lie under an *epoch*. To purge everything, a stream moves to the next epoch and
//! declares the old one [`garbage`].

use super::{Seq, Timestamp, rows::Key};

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

const SPAN: u8 = 1;
const BLOCK: u8 = 2;
const BODY: u8 = 3;
const SUBJECT: u8 = 4;
const CHUNK: u8 = 5;
const HOLDER: u8 = 6;
const DELIVERIES: u8 = 7;
const DUE: u8 = 8;
const EXPIRY: u8 = 9;

const UNACKED: u8 = 1;
const SPENT: u8 = 2;

/// Rows that the core will never read again, and that each replica deletes in its own time.
pub mod garbage {
    use super::Key;

    /// It sorts first, so a snapshot that misses a marker also misses the rows that the marker stood for.
    pub const TABLE: [u8; 1] = [0];

    /// The key that marks all rows under `prefix`.
    pub fn marker(prefix: &[u8]) -> Key {
        super::join(&[&TABLE, prefix])
    }

    /// The prefix that `key` marks, if it is a marker.
    pub fn marked(key: &[u8]) -> Option<&[u8]> {
        key.strip_prefix(&TABLE).filter(|prefix| !prefix.is_empty())
    }
}

fn join(parts: &[&[u8]]) -> Key {
    let mut key = Key::new();
    parts.iter().for_each(|part| key.extend_from_slice(part));
    key
}

/// The number with which `key` ends.
pub fn last_number(key: &[u8]) -> Option<u64> {
    key.last_chunk().copied().map(u64::from_be_bytes)
}

/// Whether `key` lies in a table of a stream, and if it is a marker, whether that is for such rows.
pub fn is_known(key: &[u8]) -> bool {
    match garbage::marked(key) {
        Some(prefix) => prefix.len() > 1 && (IDS..=CHANGE).contains(&prefix[0]),
        None => key.first().is_some_and(|table| (HEAD..=CHANGE).contains(table)),
    }
}

/// The first key after all tables of a stream.
pub const TABLES_END: [u8; 1] = [CHANGE + 1];

pub fn head() -> Key {
    join(&[&[HEAD]])
}

pub fn config() -> Key {
    join(&[&[CONFIG]])
}

pub fn ids(row: u64) -> Key {
    join(&[&[IDS], &row.to_be_bytes()])
}

/// The number of the row of ids under `key`, if it is one.
pub fn ids_row(key: &[u8]) -> Option<u64> {
    last_number(key.strip_prefix(&[IDS])?)
}

pub fn producer(id: u64) -> Key {
    join(&[&[PRODUCER], &id.to_be_bytes()])
}

pub fn answers(producer: u64, row: u64) -> Key {
    join(&[&answers_of(producer), &row.to_be_bytes()])
}

pub fn answers_of(producer: u64) -> Key {
    join(&[&[ANSWERS], &producer.to_be_bytes()])
}

pub fn txn_range(subject: &str) -> Key {
    join(&[&[TXN_RANGE], subject.as_bytes()])
}

// A subject has no control characters, so a zero byte can end it.
pub fn txn_order(subject: &str, ordinal: u64) -> Key {
    join(&[&[TXN_ORDER], subject.as_bytes(), &[0], &ordinal.to_be_bytes()])
}

pub fn txn(subject: &str, id: &[u8]) -> Key {
    join(&[&[TXN], subject.as_bytes(), &[0], id])
}

pub fn consumer_name(name: &str) -> Key {
    join(&[&[CONSUMER_NAME], name.as_bytes()])
}

pub fn consumer_config(id: u64) -> Key {
    join(&[&[CONSUMER_CONFIG], &id.to_be_bytes()])
}

pub fn consumer_progress(id: u64) -> Key {
    join(&[&[CONSUMER_PROGRESS], &id.to_be_bytes()])
}

pub fn events(consumer: u64, row: u64) -> Key {
    join(&[&events_of(consumer), &row.to_be_bytes()])
}

pub fn events_of(consumer: u64) -> Key {
    join(&[&[CONSUMER_EVENTS], &consumer.to_be_bytes()])
}

pub fn feed(kind: u8, name: &str) -> Key {
    join(&[&[FEED, kind], name.as_bytes()])
}

pub fn lineage(source: &str) -> Key {
    join(&[&[LINEAGE], source.as_bytes()])
}

pub fn shares(counter: &str) -> Key {
    join(&[&[SHARES], counter.as_bytes()])
}

pub fn share(counter: &str, source: &str, subject: &str) -> Key {
    join(&[&[SHARE], counter.as_bytes(), &[0], source.as_bytes(), &[0], subject.as_bytes()])
}

pub fn portions(counter: &str) -> Key {
    join(&[&[PORTIONS], counter.as_bytes()])
}

pub fn change(number: u64) -> Key {
    join(&[&[CHANGE], &number.to_be_bytes()])
}

/// The keys under one epoch.
#[derive(Clone)]
pub struct Epoch(Key);

impl Epoch {
    /// The number is a varint: epochs need no order, and no varint begins another.
    pub fn new(number: u64) -> Self {
        let mut prefix = vec![EPOCH];
        super::codec::Pack::number(&mut prefix, number);
        Self(Key::from_slice(&prefix))
    }

    pub fn prefix(&self) -> &[u8] {
        &self.0
    }

    /// The first key after all tables under this epoch.
    pub fn tables_end(&self) -> Key {
        join(&[&self.0, &[EXPIRY + 1]])
    }

    pub fn span(&self, number: u64) -> Key {
        join(&[&self.0, &[SPAN], &number.to_be_bytes()])
    }

    pub fn block(&self, first: Seq) -> Key {
        join(&[&self.0, &[BLOCK], &first.to_be_bytes()])
    }

    pub fn body(&self, seq: Seq, part: u8) -> Key {
        join(&[&self.0, &[BODY], &seq.to_be_bytes(), &[part]])
    }

    pub fn subject(&self, subject: &str) -> Key {
        join(&[&self.0, &[SUBJECT], subject.as_bytes()])
    }

    /// The subject in a key that [`Self::subject`] made.
    pub fn subject_of<'a>(&self, key: &'a [u8]) -> &'a [u8] {
        &key[self.0.len() + 1..]
    }

    pub fn due(&self, subject: &str) -> Key {
        join(&[&self.0, &[DUE], subject.as_bytes()])
    }

    pub fn expiry(&self, due: Timestamp, subject: &str) -> Key {
        join(&[&self.0, &[EXPIRY], &due.to_be_bytes(), subject.as_bytes()])
    }

    /// The time and the subject in a key that [`Self::expiry`] made.
    pub fn expiry_in<'a>(&self, key: &'a [u8]) -> Option<(Timestamp, &'a [u8])> {
        self.subject_of(key).split_first_chunk().map(|(due, subject)| (u64::from_be_bytes(*due), subject))
    }

    pub fn holder(&self, consumer: u64) -> Key {
        join(&[&self.0, &[HOLDER], &consumer.to_be_bytes()])
    }

    pub fn deliveries_of(&self, consumer: u64) -> Key {
        join(&[&self.0, &[DELIVERIES], &consumer.to_be_bytes()])
    }

    pub fn unacked(&self, consumer: u64, first: Seq) -> Key {
        join(&[&self.deliveries_of(consumer), &[UNACKED], &first.to_be_bytes()])
    }

    pub fn spent(&self, consumer: u64, seq: Seq) -> Key {
        join(&[&self.deliveries_of(consumer), &[SPENT], &seq.to_be_bytes()])
    }

    pub fn chunk(&self, subject: &str, number: u64) -> Key {
        join(&[&self.0, &[CHUNK], subject.as_bytes(), &[0], &number.to_be_bytes()])
    }
}
