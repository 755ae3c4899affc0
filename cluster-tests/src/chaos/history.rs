//! The history of a run: every call that the workload made, when it began and ended, and what came
//! of it. On disk, each call is one line of JSON.
//!
//! The names and numbers that the workload and the checker have to agree on are here too.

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

/// The stream of linearizable counters that is always busy.
pub const COUNT: &str = "COUNT";
/// The stream of a linearizable counter that is left alone for seconds at a time, so that its group
/// is parked.
pub const QUIET: &str = "QUIET";
/// The aggregate of every site's `COUNT`.
pub const TOTAL: &str = "TOTAL";
/// The stream of counters in `multi_site` mode.
pub const SITES: &str = "SITES";
/// The stream of the bucket whose keys are changed by compare-and-set.
pub const KEYS: &str = "KV_KEYS";
/// The stream of the work queue.
pub const JOBS: &str = "JOBS";
/// The stream of the accounts that transfers move money between, and of the quotas that many
/// clients take from.
pub const BANK: &str = "BANK";
/// How many accounts there are.
pub const ACCOUNTS: i64 = 4;
/// What each account holds at the start.
pub const OPENING_BALANCE: i64 = 100;
/// The highest value that the counter of a quota may reach.
pub const QUOTA: i64 = 20;
/// The stream of the counters that have a limit of [`QUOTA`] a minute, and of the stock that is
/// held.
pub const METER: &str = "METER";
/// The counter of that stock.
pub const STOCK: &str = "meter.stock";
/// What each hold takes from the stock, and what it keeps if it is settled. They differ, so that
/// every ending stores a correction.
pub const HELD: i64 = -3;
pub const SETTLED: i64 = -1;

/// What a client has asked for. The variants from `Totals` on are the final reads, which are made
/// once, after the last fault has been undone.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Call {
    /// Adds to a counter. It is repeated, with the same message id, until it succeeds.
    Add {
        stream: String,
        subject: String,
        id: u64,
        amount: i64,
    },
    /// Reads a counter.
    Load { stream: String, subject: String },
    /// Sets a key if it is at the revision `expected`. No two swaps have the same value.
    Swap {
        key: String,
        expected: u64,
        value: String,
    },
    /// Reads a key.
    Get { key: String },
    /// Waits for the next event of a watch.
    Watch { stream: String, watcher: usize },
    /// Adds a job to the queue. It is repeated until it succeeds.
    Enqueue { job: u64 },
    /// Takes jobs from the queue.
    Fetch,
    /// Acknowledges a job, and waits for the confirmation.
    Ack { job: u64 },
    /// Adds 1 to a quota, up to [`QUOTA`]. It is repeated, with the same message id, until it has
    /// an answer.
    Take { subject: String, id: u64 },
    /// Moves money between two accounts. No account may fall below zero.
    Transfer { amount: i64 },
    /// Reads all accounts.
    Audit,
    /// Tries to take the lock. The reply is its fence.
    Lock,
    /// Writes a key, provided that the lock still has this fence. The reply is the revision.
    Guarded { fence: u64 },
    /// Adds 1 under a limit of [`QUOTA`] a minute. It is repeated, with the same message id, until
    /// it has an answer.
    Use { subject: String, id: u64 },
    /// Adds a hold on the stock.
    Hold { id: u64 },
    /// Settles, releases or reads a hold.
    EndHold { id: u64 },
    /// A fault, or a call whose reply is not checked.
    Other(String),
    /// Reads all counters of a stream.
    Totals { stream: String },
    /// Reads all stored revisions of all keys.
    StoredKeys,
    /// Reads how many jobs are left in the queue.
    Backlog,
    /// Reads the stored corrections of all holds. Each has its hold's id and state.
    Corrections,
    /// Reads the stock.
    Stock,
    /// Asks each replica of a stream for its digest.
    Digests { stream: String },
}

/// A revision of a key, or a value of a counter. The default stands for a key that does not exist.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Entry {
    pub seq: u64,
    pub subject: String,
    pub value: String,
}

/// What came of a [`Call`].
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Reply {
    /// The call has succeeded, and has nothing to report.
    Done,
    /// The receipt for an increment.
    Added {
        seq: u64,
        val: i64,
        duplicate: bool,
    },
    /// A counter's value, a revision, a fence or a backlog, depending on the call.
    Number(i64),
    Entry(Entry),
    Entries(Vec<Entry>),
    /// The jobs that a fetch has got.
    Jobs(Vec<u64>),
    /// The values of counters, by subject.
    Totals(BTreeMap<String, i64>),
    /// Each replica's applied index and digest.
    Digests(Vec<String>),
    /// The key had another revision or fence.
    Conflict,
    /// An increment was refused for its bounds, when the counter had this value.
    OutOfBounds(i64),
    /// An increment has passed its limit, in the window that ends at this second since 1970.
    WithinLimit {
        window: u64,
        used: i64,
    },
    /// An increment was refused for its limit, when this much of that was used.
    OverLimit(i64),
    /// A hold is in this state, and this call has ended it if `by_this_call`.
    HoldIs {
        state: String,
        by_this_call: bool,
    },
    /// The call has failed, and has had no effect.
    NotApplied(String),
    /// The call has failed, and may have had an effect.
    Unknown(String),
}

impl Reply {
    /// Whether the call got no answer to what it asked. A conflict or a crossed bound is an answer.
    pub fn is_failure(&self) -> bool {
        matches!(self, Self::NotApplied(_) | Self::Unknown(_))
    }
}

impl From<Error> for Reply {
    fn from(error: Error) -> Self {
        match &error {
            Error::NotApplied(cause) => match cause.reason() {
                Reason::LimitExceeded => {
                    let used = error.limits().pop().and_then(|status| status.used);
                    Self::OverLimit(
                        used.and_then(|used| used.try_into().ok())
                            .unwrap_or(i64::MIN),
                    )
                }
                Reason::HoldEnded => Self::HoldIs {
                    state: cause.hold_state().name().to_owned(),
                    by_this_call: false,
                },
                Reason::WrongLastSequence | Reason::WrongFence => Self::Conflict,
                Reason::OutOfBounds => Self::OutOfBounds(cause.val.parse().unwrap_or(i64::MIN)),
                reason => Self::NotApplied(format!("{}: {cause}", reason.name())),
            },
            Error::OutcomeUnknown(cause) => Self::Unknown(cause.message.clone()),
        }
    }
}

/// One call, with its reply.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Record {
    /// The number of the site that was called.
    pub site: usize,
    /// When the call began, in microseconds since the start. All times come from one clock, which
    /// no fault touches.
    pub began: u64,
    pub ended: u64,
    pub call: Call,
    pub reply: Reply,
}

/// The records of a run so far. A call is added when it ends.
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

    /// The microseconds since the start.
    pub fn now(&self) -> u64 {
        self.started.elapsed().as_micros() as u64
    }

    pub fn records(&self) -> MutexGuard<'_, Vec<Record>> {
        self.records.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Makes a call by awaiting `reply`, and returns its record without adding it to the history.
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

    /// Makes a call by awaiting `reply`, and adds it to the history.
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

    /// Prints `text`, such as the name of a fault, and adds it to the history.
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

/// Reads a history that [`History::write`] has saved.
pub fn read(path: &Path) -> anyhow::Result<Vec<Record>> {
    BufReader::new(File::open(path)?)
        .lines()
        .map(|line| Ok(serde_json::from_str(&line?)?))
        .collect()
}
