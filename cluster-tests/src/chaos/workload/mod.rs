//! The clients. Each keeps to one node for a while, so that nodes which are cut off get calls too.

mod counters;
mod guarded;
mod keys;
mod queue;
mod setup;
mod watches;

use std::{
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

use self::setup::stream;
pub use self::{setup::set_up, watches::until_watching};
use crate::{
    history::{BANK, COUNT, Call, Entry, History, JOBS, KEYS, QUIET, Reply, SITES, TOTAL},
    sites::{Access, Site},
};

/// Its old messages go, which keeps the log and sled busy.
const CHURN: &str = "CHURN";
/// For filling a disk.
pub const BULK: &str = "BULK";
/// In memory. It promises little, but has to come back after every fault.
const MEMO: &str = "MEMO";
pub const STREAMS: [&str; 11] = [
    COUNT, QUIET, TOTAL, SITES, KEYS, JOBS, CHURN, BULK, BANK, "KV_LOCKS", MEMO,
];
const BUCKET: &str = "KEYS";
const CONSUMER: &str = "workers";
const WATCHERS: usize = 2;
/// Counters and keys are used only briefly, which keeps each one's history short enough to check.
const COUNTER_LIFE_MICROS: u64 = 2_000_000;
const FETCH_WAIT: Duration = Duration::from_millis(200);
const FAILURE_PAUSE: Duration = Duration::from_millis(50);

pub struct Workload<'a> {
    pub history: &'a History,
    /// Nothing new is begun; what has been is seen through.
    pub is_ending: AtomicBool,
    /// Watchers and the queue's workers stop too.
    pub is_over: AtomicBool,
    ids: AtomicU64,
    swaps: AtomicU64,
}

pub fn number(value: BigInt) -> i64 {
    value.try_into().unwrap_or(i64::MAX)
}

fn entry(entry: KeyEntry) -> Entry {
    Entry {
        seq: entry.revision,
        subject: entry.key,
        value: String::from_utf8_lossy(&entry.value).into_owned(),
    }
}

pub fn noise(subject: &str, bytes: usize) -> Write {
    let mut body = vec![0; bytes];
    fastrand::fill(&mut body);
    Write {
        subject: subject.into(),
        body: body.into(),
        ..Write::default()
    }
}

async fn bucket(access: &Access) -> Result<&Bucket, Error> {
    access
        .bucket
        .get_or_try_init(|| access.client.bucket(BUCKET))
        .await
}

/// One client, which makes one call at a time.
struct Caller<'a> {
    work: &'a Workload<'a>,
    site: &'a Site,
    access: &'a Access,
    random: fastrand::Rng,
}

impl<'a> Workload<'a> {
    pub fn new(history: &'a History) -> Self {
        Self {
            history,
            is_ending: false.into(),
            is_over: false.into(),
            ids: 1.into(),
            swaps: 0.into(),
        }
    }

    fn caller(&'a self, site: &'a Site, random: &mut fastrand::Rng) -> Caller<'a> {
        Caller {
            work: self,
            site,
            access: &site.access,
            random: random.fork(),
        }
    }

    /// Returns after [`Self::is_ending`], when all that was begun has been acknowledged.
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
            ]);
            callers.push(caller().swap().boxed_local());
            callers.extend([
                caller().take().boxed_local(),
                caller().transfer().boxed_local(),
                caller().lock().boxed_local(),
            ]);
        }
        join_all(callers).await;
    }

    /// Returns after [`Self::is_over`].
    pub async fn read(&'a self, site: &'a Site, mut random: fastrand::Rng) {
        let mut callers = Vec::new();
        for watcher in 0..WATCHERS {
            let mut caller = || self.caller(site, &mut random);
            callers.extend([
                caller().watch_keys(watcher).boxed_local(),
                caller().watch_counters(watcher).boxed_local(),
            ]);
            callers.push(caller().work_off().boxed_local());
        }
        join_all(callers).await;
    }
}

impl<'a> Caller<'a> {
    async fn call(
        &mut self,
        call: Call,
        reply: impl Future<Output = Result<Reply, Error>>,
    ) -> Reply {
        let reply = self
            .work
            .history
            .record(self.site.number, call, reply)
            .await;
        if reply.is_failure() || self.random.u8(..50) == 0 {
            let members = self.site.members();
            self.access = members
                .get(self.random.usize(..=members.len()))
                .map_or(&self.site.access, |it| &it.access);
        }
        if reply.is_failure() {
            sleep(FAILURE_PAUSE).await;
        }
        reply
    }

    async fn goes_on(&mut self, pause_millis_max: u64) -> bool {
        sleep(Duration::from_millis(self.random.u64(..pause_millis_max))).await;
        !self.work.is_ending.load(Relaxed)
    }

    fn id(&self) -> u64 {
        self.work.ids.fetch_add(1, Relaxed)
    }

    fn counter(&self, stream: &str) -> String {
        let prefix = if stream == TOTAL { COUNT } else { stream }.to_lowercase();
        format!(
            "{prefix}.{}",
            if stream == QUIET {
                0
            } else {
                self.work.history.now() / COUNTER_LIFE_MICROS
            }
        )
    }

    async fn churn(mut self) {
        while self.goes_on(20).await {
            let (client, scratch) = (&self.access.client, stream(self.site, "SCRATCH"));
            let (choice, bytes) = (self.random.u8(..200), self.random.usize(..4000));
            let work = async {
                match choice {
                    0 => client.create_stream(scratch).await.map(drop),
                    1 => client.delete_stream(&scratch.name).await,
                    2..40 => client.publish(noise("memo.x", bytes)).await.map(drop),
                    _ => client.publish(noise("churn.x", bytes)).await.map(drop),
                }
                .map(|()| Reply::Done)
            };
            self.call(Call::Other("churn".into()), work).await;
        }
    }
}
