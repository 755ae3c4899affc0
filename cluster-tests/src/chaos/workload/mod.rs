//! The workload: many concurrent clients, which write each of their calls into the history.
//!
//! Each client is a [`Caller`] that runs one loop, from the file for its kind. It keeps to one node
//! for a while, so that nodes which are cut off get calls too. The clients judge nothing, and leave
//! that to [`check`](crate::check).

mod counters;
mod guarded;
mod keys;
mod metering;
mod queue;
mod setup;
mod watches;

use std::{
    collections::BTreeMap,
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use futures_util::{
    FutureExt,
    future::{LocalBoxFuture, join_all},
};
use tallystream_client::{
    BigInt, Error, Write,
    kv::{Bucket, KeyEntry},
};
use tokio::time::sleep;

use self::setup::stream_config;
pub use self::{
    metering::{read_corrections, read_stock},
    setup::set_up,
    watches::until_watching,
};
use crate::{
    history::{BANK, COUNT, Call, Entry, History, JOBS, KEYS, METER, QUIET, Reply, SITES, TOTAL},
    sites::{Handles, Site},
};

/// A stream that keeps removing its old messages, which keeps the log and sled busy.
const CHURN: &str = "CHURN";
/// The stream with which a fault fills a disk.
pub const BULK: &str = "BULK";
/// A stream with memory storage. It may lose its messages, but has to come back after every fault.
const MEMO: &str = "MEMO";
/// The streams whose replicas have to agree in the end.
pub const STREAMS: [&str; 12] = [
    COUNT, QUIET, TOTAL, SITES, KEYS, JOBS, CHURN, BULK, BANK, "KV_LOCKS", MEMO, METER,
];
/// The bucket whose stream is [`KEYS`].
const BUCKET: &str = "KEYS";
/// The consumer of [`JOBS`].
const CONSUMER: &str = "workers";
/// Each site has this many watches of keys, watches of counters, and workers for the queue.
const WATCHERS: usize = 2;
/// The clients move on to a new counter after this time, which keeps the history of each counter
/// short enough to check.
const COUNTER_LIFE_MICROS: u64 = 2_000_000;
/// How long a client pauses after a call has failed.
const FAILURE_PAUSE: Duration = Duration::from_millis(50);

/// What all clients of a run share.
pub struct Workload<'a> {
    pub history: &'a History,
    /// Once this is set, the writers begin nothing new, but finish what they have begun.
    pub is_ending: AtomicBool,
    /// Once this is set, the watchers and the queue's workers stop too.
    pub is_over: AtomicBool,
    next_id: AtomicU64,
    /// How many swaps have been begun. This decides which key is in use.
    swaps: AtomicU64,
}

/// Converts a counter's value for the history. One that does not fit becomes `i64::MAX`.
fn to_i64(value: BigInt) -> i64 {
    value.try_into().unwrap_or(i64::MAX)
}

/// The reply to a read of several counters.
pub fn totals(values: BTreeMap<String, BigInt>) -> Reply {
    let values = values
        .into_iter()
        .map(|(subject, value)| (subject, to_i64(value)));
    Reply::Totals(values.collect())
}

fn to_history_entry(entry: KeyEntry) -> Entry {
    Entry {
        seq: entry.revision,
        subject: entry.key,
        value: String::from_utf8_lossy(&entry.value).into_owned(),
    }
}

/// A message whose body is `bytes` random bytes.
pub fn random_write(subject: &str, bytes: usize) -> Write {
    let mut body = vec![0; bytes];
    fastrand::fill(&mut body);
    Write {
        subject: subject.into(),
        body: body.into(),
        ..Write::default()
    }
}

/// The bucket whose keys are swapped, which is opened at its first use.
async fn bucket(handles: &Handles) -> Result<&Bucket, Error> {
    handles
        .bucket
        .get_or_try_init(|| handles.client.bucket(BUCKET))
        .await
}

/// One client, which makes one call at a time.
struct Caller<'a> {
    workload: &'a Workload<'a>,
    site: &'a Site,
    /// The client that this caller uses at present.
    handles: &'a Handles,
    random: fastrand::Rng,
}

impl<'a> Workload<'a> {
    pub fn new(history: &'a History) -> Self {
        Self {
            history,
            is_ending: false.into(),
            is_over: false.into(),
            next_id: 1.into(),
            swaps: 0.into(),
        }
    }

    fn caller(&'a self, site: &'a Site, random: &mut fastrand::Rng) -> Caller<'a> {
        Caller {
            workload: self,
            site,
            handles: &site.handles,
            random: random.fork(),
        }
    }

    /// Runs the clients that write, and those that read single values beside them. It returns after
    /// [`Self::is_ending`] is set, once all that was begun has been answered.
    pub async fn write(&'a self, site: &'a Site, mut random: fastrand::Rng) {
        let mut caller = || self.caller(site, &mut random);
        let mut callers: Vec<LocalBoxFuture<'_, ()>> = vec![
            caller().count(QUIET, 6000).boxed_local(),
            caller().count(SITES, 40).boxed_local(),
            caller().load(TOTAL).boxed_local(),
            caller().load(SITES).boxed_local(),
            caller().enqueue().boxed_local(),
            caller().churn().boxed_local(),
            caller().audit().boxed_local(),
        ];
        for _ in 0..3 {
            callers.extend([
                caller().count(COUNT, 20).boxed_local(),
                caller().load(COUNT).boxed_local(),
                caller().swap().boxed_local(),
                caller().take().boxed_local(),
                caller().transfer().boxed_local(),
                caller().lock().boxed_local(),
                caller().use_limit().boxed_local(),
                caller().hold().boxed_local(),
            ]);
        }
        join_all(callers).await;
    }

    /// Runs the watchers and the queue's workers. It returns after [`Self::is_over`] is set.
    pub async fn read(&'a self, site: &'a Site, mut random: fastrand::Rng) {
        let mut callers = Vec::new();
        for watcher in 0..WATCHERS {
            let mut caller = || self.caller(site, &mut random);
            callers.extend([
                caller().watch_keys(watcher).boxed_local(),
                caller().watch_counters(watcher).boxed_local(),
                caller().process_jobs().boxed_local(),
            ]);
        }
        join_all(callers).await;
    }
}

impl Caller<'_> {
    /// Makes a call by awaiting `reply`, and adds it to the history. After a failure, and now and
    /// then without one, the caller turns to another node.
    async fn call(
        &mut self,
        call: Call,
        reply: impl Future<Output = Result<Reply, Error>>,
    ) -> Reply {
        let history = self.workload.history;
        let reply = history.record(self.site.number, call, reply).await;
        if reply.is_failure() || self.random.u8(..50) == 0 {
            self.choose_node();
        }
        if reply.is_failure() {
            sleep(FAILURE_PAUSE).await;
        }
        reply
    }

    /// Chooses at random the client of one member, or the client that calls any of them.
    fn choose_node(&mut self) {
        let members = self.site.members();
        let choice = self.random.usize(..=members.len());
        self.handles = match members.get(choice) {
            Some(machine) => &machine.handles,
            None => &self.site.handles,
        };
    }

    /// Pauses for a random time, and returns whether new work may still be begun.
    async fn pause_and_go_on(&mut self, pause_millis_max: u64) -> bool {
        sleep(Duration::from_millis(self.random.u64(..pause_millis_max))).await;
        !self.workload.is_ending.load(Relaxed)
    }

    /// Returns a number that nothing else in this run has.
    fn next_id(&self) -> u64 {
        self.workload.next_id.fetch_add(1, Relaxed)
    }

    /// The subject of the counter in `stream` that the clients use at present.
    fn current_counter(&self, stream: &str) -> String {
        // The aggregate has the subjects of its sources.
        let prefix = if stream == TOTAL { COUNT } else { stream }.to_lowercase();
        let number = if stream == QUIET {
            0
        } else {
            self.workload.history.now() / COUNTER_LIFE_MICROS
        };
        format!("{prefix}.{number}")
    }

    /// Keeps the nodes busy with calls that are not checked. It publishes random messages, and now
    /// and then creates or deletes a stream.
    async fn churn(mut self) {
        while self.pause_and_go_on(20).await {
            let client = &self.handles.client;
            let scratch = stream_config(self.site, "SCRATCH");
            let choice = self.random.u8(..200);
            let bytes = self.random.usize(..4000);
            let work = async {
                match choice {
                    0 => {
                        client.create_stream(scratch).await?;
                    }
                    1 => client.delete_stream(&scratch.name).await?,
                    _ => {
                        let subject = if choice < 40 { "memo.x" } else { "churn.x" };
                        client.publish(random_write(subject, bytes)).await?;
                    }
                }
                Ok(Reply::Done)
            };
            self.call(Call::Other("churn".into()), work).await;
        }
    }
}
