//! The clients. Each keeps to one node for a while, so that nodes which are cut off get calls too.

mod guarded;

use std::{
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use futures_util::{
    FutureExt,
    future::{LocalBoxFuture, join_all},
};
use tallystream_client::{
    AddOptions, BigInt, CounterMode, Error, Header, Link, Reason, Retention, Storage, StreamConfig,
    StreamSource, Write,
    consumer::{AckPolicy, ConsumerConfig},
    kv::{Bucket, BucketConfig, KeyEntry, WatchEvent, WatchOptions},
};
use tokio::time::{sleep, timeout};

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
/// Less than a bucket's history, so that every revision is still there at the end.
const SWAPS_PER_KEY: u64 = 60;
/// Longer than any jump of a clock.
const DUPLICATE_WINDOW: Duration = Duration::from_secs(24 * 3600);
const ACK_WAIT: Duration = Duration::from_secs(1);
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

fn stream(site: &Site, name: &str) -> StreamConfig {
    StreamConfig {
        name: name.into(),
        subjects: vec![format!("{}.>", name.to_lowercase())],
        num_replicas: site.size as u32,
        ..StreamConfig::default()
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

/// It can be repeated.
pub async fn set_up(site: &Site, sites: &[Site]) -> anyhow::Result<()> {
    let (client, others) = (
        &site.access.client,
        sites.iter().filter(|other| other.number != site.number),
    );
    for other in others.clone() {
        client
            .create_link(Link {
                name: other.name.into(),
                addresses: other.addresses.clone(),
                ..Link::default()
            })
            .await?;
    }
    let links: Vec<_> = others.map(|other| other.name.to_owned()).collect();
    let once = |name| StreamConfig {
        duplicate_window: DUPLICATE_WINDOW.as_nanos() as i64,
        ..stream(site, name)
    };
    let counters = |name| StreamConfig {
        allow_msg_counter: true,
        ..once(name)
    };
    let source = |link: &String| StreamSource {
        name: COUNT.into(),
        link: link.clone(),
        ..StreamSource::default()
    };
    for config in [
        counters(COUNT),
        counters(QUIET),
        StreamConfig {
            sources: links.iter().chain([&String::new()]).map(source).collect(),
            ..counters(TOTAL)
        },
        StreamConfig {
            counter_mode: CounterMode::MultiSite.into(),
            sites: links.clone(),
            ..counters(SITES)
        },
        StreamConfig {
            retention: Retention::Workqueue.into(),
            ..once(JOBS)
        },
        StreamConfig {
            max_msgs: 500,
            ..stream(site, CHURN)
        },
        stream(site, BULK),
        counters(BANK),
        StreamConfig {
            max_msgs: 500,
            storage: Storage::Memory.into(),
            ..stream(site, MEMO)
        },
    ] {
        client.create_stream(config).await?;
    }
    client
        .create_bucket(BucketConfig {
            history: 64,
            num_replicas: site.size as u32,
            ..BucketConfig::named(BUCKET)
        })
        .await?;
    guarded::set_up(site).await?;
    let consumer = ConsumerConfig {
        name: CONSUMER.into(),
        ack_policy: AckPolicy::Explicit.into(),
        ack_wait: ACK_WAIT.as_nanos() as _,
        ..ConsumerConfig::default()
    };
    Ok(client.create_consumer(JOBS, consumer).await.map(drop)?)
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

    async fn count(mut self, stream: &str, pause_millis_max: u64) {
        while self.goes_on(pause_millis_max).await {
            let (subject, id, amount) = (self.counter(stream), self.id(), self.random.i64(1..100));
            loop {
                let (counters, options) = (
                    self.access.client.counters(),
                    AddOptions::default().msg_id(id.to_string()),
                );
                let add = async {
                    let added = counters.add_with(&subject, amount, options).await?;
                    Ok(Reply::Added {
                        seq: added.seq,
                        val: number(added.val),
                        duplicate: added.duplicate,
                    })
                };
                let call = Call::Add {
                    stream: stream.into(),
                    subject: subject.clone(),
                    id,
                    amount,
                };
                // Now and then it acts as if the answer had been lost.
                if !self.call(call, add).await.is_failure() && self.random.u8(..20) > 0 {
                    break;
                }
            }
            if stream == QUIET {
                self.load_once(stream).await;
            }
        }
    }

    async fn load_once(&mut self, stream: &str) {
        let (subject, counters) = (
            self.counter(stream),
            self.access.client.counters().in_stream(stream),
        );
        let load = async {
            match counters.load(&subject).await {
                Err(error) if error.reason() == Reason::CounterNotFound => Ok(Reply::Number(0)),
                loaded => loaded.map(number).map(Reply::Number),
            }
        };
        self.call(
            Call::Load {
                stream: stream.into(),
                subject: subject.clone(),
            },
            load,
        )
        .await;
    }

    async fn load(mut self, stream: &str) {
        while self.goes_on(if stream == COUNT { 30 } else { 100 }).await {
            self.load_once(stream).await;
        }
    }

    async fn swap(mut self) {
        while self.goes_on(30).await {
            let (key, access) = (
                format!("k{}", self.work.swaps.fetch_add(1, Relaxed) / SWAPS_PER_KEY),
                self.access,
            );
            let get = async {
                match bucket(access).await?.get(&key).await {
                    Err(error) if error.reason() == Reason::KeyNotFound => {
                        Ok(Reply::Entry(Entry::default()))
                    }
                    got => got.map(entry).map(Reply::Entry),
                }
            };
            let Reply::Entry(Entry { seq: expected, .. }) =
                self.call(Call::Get { key: key.clone() }, get).await
            else {
                continue;
            };
            let (value, access) = (self.id().to_string(), self.access);
            let call = Call::Swap {
                key: key.clone(),
                expected,
                value: value.clone(),
            };
            self.call(call, async {
                Ok(Reply::Number(
                    bucket(access).await?.update(&key, value, expected).await? as i64,
                ))
            })
            .await;
        }
    }

    async fn enqueue(mut self) {
        while self.goes_on(30).await {
            let job = self.id();
            let headers = vec![Header::new("Nats-Msg-Id", job.to_string())];
            let write = Write {
                subject: format!("jobs.{job}"),
                headers,
                ..Write::default()
            };
            loop {
                let publish = self.access.client.publish(write.clone());
                if !self
                    .call(Call::Enqueue { job }, async {
                        publish.await.map(|_| Reply::Done)
                    })
                    .await
                    .is_failure()
                {
                    break;
                }
            }
        }
    }

    async fn work_off(mut self) {
        while !self.work.is_over.load(Relaxed) {
            let (access, mut deliveries) = (self.access, Vec::new());
            let job_of = |subject: &str| {
                subject
                    .trim_start_matches("jobs.")
                    .parse()
                    .unwrap_or_default()
            };
            let fetch = async {
                let consumer = access
                    .consumer
                    .get_or_try_init(|| access.client.consumer(JOBS, CONSUMER))
                    .await?;
                deliveries = consumer.fetch(4, FETCH_WAIT).await?;
                Ok(Reply::Jobs(
                    deliveries
                        .iter()
                        .map(|delivery| job_of(&delivery.message.subject))
                        .collect(),
                ))
            };
            self.call(Call::Fetch, fetch).await;
            for delivery in deliveries {
                // Some are dropped, and have to come again.
                if self.random.u8(..10) > 0 {
                    let call = Call::Ack {
                        job: job_of(&delivery.message.subject),
                    };
                    self.call(call, async {
                        delivery.double_ack().await.map(|()| Reply::Done)
                    })
                    .await;
                }
            }
        }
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

    /// Records what `next` gives, which has to be safe to cancel.
    async fn follow(
        &self,
        stream: &str,
        watcher: usize,
        mut next: impl AsyncFnMut() -> Result<Reply, Error>,
    ) {
        while !self.work.is_over.load(Relaxed) {
            let call = Call::Watch {
                stream: stream.into(),
                watcher,
            };
            let over = async {
                while !self.work.is_over.load(Relaxed) {
                    sleep(FETCH_WAIT).await;
                }
            };
            tokio::select! {
                reply = self.work.history.record(self.site.number, call, next()) => if reply.is_failure() {
                    sleep(FAILURE_PAUSE).await;
                },
                () = over => {}
            }
        }
    }

    /// A client that knows all nodes, and begins at one of its own.
    fn roaming(&self, watcher: usize) -> Option<Access> {
        let mut addresses = self.site.addresses.clone();
        addresses.rotate_left(watcher);
        Access::new(&addresses).ok()
    }

    async fn watch_keys(self, watcher: usize) {
        let (Some(access), mut open) = (self.roaming(watcher), None) else {
            return;
        };
        let next = async || {
            let watch = match &mut open {
                Some(watch) => watch,
                None => open.insert(
                    bucket(&access)
                        .await?
                        .watch("", WatchOptions::default().include_history(true))
                        .await?,
                ),
            };
            Ok(if let WatchEvent::Entry(it) = watch.next().await? {
                Reply::Entry(entry(it))
            } else {
                Reply::Done
            })
        };
        self.follow(KEYS, watcher, next).await;
    }

    async fn watch_counters(self, watcher: usize) {
        let (Some(access), mut open) = (self.roaming(watcher), None) else {
            return;
        };
        let next = async || {
            let Some(watch) = &mut open else {
                open = Some(
                    access
                        .client
                        .counters()
                        .in_stream(COUNT)
                        .watch("count.>")
                        .await?,
                );
                return Ok(Reply::Done);
            };
            let it = watch.next().await?;
            Ok(Reply::Entry(Entry {
                seq: it.seq,
                subject: it.subject,
                value: it.val.to_string(),
            }))
        };
        self.follow(COUNT, watcher, next).await;
    }
}

/// Waits until the watches of counters have begun, since they give only the last of the values that came before.
pub async fn until_watching(history: &History, sites: &[Site]) -> anyhow::Result<()> {
    let begun = || {
        let is_start = |call: &Call| matches!(call, Call::Watch { stream, .. } if stream == COUNT);
        history
            .records()
            .iter()
            .filter(|record| is_start(&record.call) && record.reply == Reply::Done)
            .count()
    };
    let wait = async {
        while begun() < WATCHERS * sites.len() {
            sleep(FAILURE_PAUSE).await;
        }
    };
    Ok(timeout(crate::sites::PATIENCE, wait).await?)
}
