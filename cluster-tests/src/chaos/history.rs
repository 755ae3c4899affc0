//! Every call that the workload made, when, and what came of it. On disk it is a line of JSON for each.

use std::{
    collections::BTreeMap,
    fs::File,
    io::{BufRead, BufReader, BufWriter, Write},
    path::Path,
    sync::{Mutex, MutexGuard, PoisonError},
    time::Instant,
};

use serde::{Deserialize, Serialize};
use tallystream_client::{Error, Reason};

/// Counters that are linearizable. `QUIET` is left alone for seconds at a time.
pub const COUNT: &str = "COUNT";
pub const QUIET: &str = "QUIET";
/// An aggregate of every site's `COUNT`.
pub const TOTAL: &str = "TOTAL";
/// Counters in the mode `multi_site`.
pub const SITES: &str = "SITES";
/// The stream of the bucket.
pub const KEYS: &str = "KV_KEYS";
pub const JOBS: &str = "JOBS";
/// Accounts that transfers move money between, and quotas that many take from.
pub const BANK: &str = "BANK";
pub const ACCOUNTS: i64 = 4;
pub const OPENING_BALANCE: i64 = 100;
pub const QUOTA: i64 = 20;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Call {
    /// It is repeated, with the same id, until it succeeds.
    Add {
        stream: String,
        subject: String,
        id: u64,
        amount: i64,
    },
    Load {
        stream: String,
        subject: String,
    },
    /// No two have the same value.
    Swap {
        key: String,
        expected: u64,
        value: String,
    },
    Get {
        key: String,
    },
    Watch {
        stream: String,
        watcher: usize,
    },
    /// It is repeated until it succeeds.
    Enqueue {
        job: u64,
    },
    Fetch,
    Ack {
        job: u64,
    },
    /// Adds 1, up to [`QUOTA`]. It is repeated, with the same id, until it has an answer.
    Take {
        subject: String,
        id: u64,
    },
    /// No account may fall below zero.
    Transfer {
        amount: i64,
    },
    /// Reads all accounts.
    Audit,
    /// Gives a fence.
    Lock,
    /// Writes while the lock has this fence, and gives the revision.
    Guarded {
        fence: u64,
    },
    /// A fault, or a call that only makes work.
    Other(String),
    // The rest are made once, after healing.
    Totals {
        stream: String,
    },
    StoredKeys,
    Backlog,
    Digests {
        stream: String,
    },
}

/// A revision of a key, or a value of a counter. A key that does not exist has the default.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Entry {
    pub seq: u64,
    pub subject: String,
    pub value: String,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Reply {
    Done,
    Added {
        seq: u64,
        val: i64,
        duplicate: bool,
    },
    Number(i64),
    Entry(Entry),
    Entries(Vec<Entry>),
    Jobs(Vec<u64>),
    Totals(BTreeMap<String, i64>),
    /// Each replica's index and digest.
    Digests(Vec<String>),
    /// The key had another revision or fence.
    Conflict,
    /// With the counter's value.
    OutOfBounds(i64),
    NotApplied(String),
    Unknown(String),
}

impl Reply {
    pub fn is_failure(&self) -> bool {
        matches!(self, Self::NotApplied(_) | Self::Unknown(_))
    }
}

impl From<Error> for Reply {
    fn from(error: Error) -> Self {
        match error {
            Error::NotApplied(cause)
                if matches!(
                    cause.reason(),
                    Reason::WrongLastSequence | Reason::WrongFence
                ) =>
            {
                Self::Conflict
            }
            Error::NotApplied(cause) if cause.reason() == Reason::OutOfBounds => {
                Self::OutOfBounds(cause.val.parse().unwrap_or(i64::MIN))
            }
            Error::NotApplied(cause) => {
                Self::NotApplied(format!("{}: {cause}", cause.reason().name()))
            }
            Error::OutcomeUnknown(cause) => Self::Unknown(cause.message),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub site: usize,
    /// Microseconds since the start, by one clock that no fault touches.
    pub began: u64,
    pub ended: u64,
    pub call: Call,
    pub reply: Reply,
}

pub struct History {
    started: Instant,
    records: Mutex<Vec<Record>>,
}

impl History {
    pub fn new() -> Self {
        Self {
            started: Instant::now(),
            records: Mutex::default(),
        }
    }

    pub fn now(&self) -> u64 {
        self.started.elapsed().as_micros() as u64
    }

    pub fn records(&self) -> MutexGuard<'_, Vec<Record>> {
        self.records.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Makes a call, without keeping it.
    pub async fn observe(
        &self,
        site: usize,
        call: Call,
        reply: impl Future<Output = Result<Reply, Error>>,
    ) -> Record {
        let began = self.now();
        let reply = reply.await.unwrap_or_else(Reply::from);
        Record {
            site,
            began,
            ended: self.now(),
            call,
            reply,
        }
    }

    pub async fn record(
        &self,
        site: usize,
        call: Call,
        reply: impl Future<Output = Result<Reply, Error>>,
    ) -> Reply {
        let record = self.observe(site, call, reply).await;
        self.records().push(record.clone());
        record.reply
    }

    pub fn note(&self, site: usize, text: String) {
        let now = self.now();
        println!("{:6.1} s  {text}", now as f64 / 1e6);
        self.records().push(Record {
            site,
            began: now,
            ended: now,
            call: Call::Other(text),
            reply: Reply::Done,
        });
    }

    pub fn write(&self, path: &Path) -> anyhow::Result<()> {
        let mut file = BufWriter::new(File::create(path)?);
        for record in self.records().iter() {
            serde_json::to_writer(&mut file, record)?;
            writeln!(file)?;
        }
        Ok(file.flush()?)
    }
}

pub fn read(path: &Path) -> anyhow::Result<Vec<Record>> {
    BufReader::new(File::open(path)?)
        .lines()
        .map(|line| Ok(serde_json::from_str(&line?)?))
        .collect()
}
