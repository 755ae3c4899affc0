//! The workload `link`. It measures how fast an aggregate in another cluster catches up, and how
//! soon it shows an increment once it has.
//!
//! The *near* cluster has the source, and the *far* one has the aggregate.

use std::time::Instant;

use anyhow::ensure;
use serde_json::json;
use tallystream_client::{BigInt, Client, Counters, Link, StreamConfig, StreamSource};
use tokio::{
    sync::Mutex,
    time::{Duration, sleep},
};

use super::{
    Bench, Report,
    load::{End, Measured, measure},
    workloads::{FILL_IN_FLIGHT, numbered},
};
use crate::cli::{options::Global, output::counted};

/// How many increments the aggregate catches up on, unless `--count` is given.
const BACKLOG: u64 = 1_000_000;
/// How many increments are then timed one by one.
const LONE_INCREMENTS: u64 = 300;
/// The pause between two looks at how far the aggregate has come.
const POLL_INTERVAL: Duration = Duration::from_millis(20);
/// The far cluster's name for the near one.
const LINK: &str = "near";

impl Bench {
    /// Starts the far cluster, and lets it follow the near one, whose nodes are `servers`.
    pub async fn link(&self, servers: Vec<String>, global: &Global) -> anyhow::Result<Report> {
        let far_cluster = self.args.start_cluster().await?;
        let far = global.local_client(&far_cluster.servers())?;
        let report = self.follow(&far, servers, global.timeout).await;
        far_cluster.stop().await?;
        report
    }

    /// Runs the workload. It fails if the aggregate stands still for as long as `patience`.
    async fn follow(
        &self,
        far: &Client,
        addresses: Vec<String>,
        patience: Duration,
    ) -> anyhow::Result<Report> {
        let count = self.args.count.unwrap_or(BACKLOG);
        self.output.narrate(format!(
            "Two clusters, {}, a backlog of {count} increments, fsync on\n",
            counted(self.subject_count(), "counter")
        ))?;

        let (mut config, prefix) = self.stream(0);
        config.allow_msg_counter = true;
        let name = config.name.clone();
        let source = self.client.counters();
        self.client.create_stream(config).await?;
        self.add_backlog(&source, &prefix, count).await?;

        let link = Link {
            name: LINK.into(),
            addresses,
            ..Link::default()
        };
        far.create_link(link).await?;
        let seconds = catch_up(far, &name, count, patience).await?.as_secs_f64();

        let aggregate = far.counters().in_stream(&name);
        let subject = numbered(&prefix, 0);
        let lone = time_lone_increments(&source, &aggregate, &subject, patience).await?;

        let total: BigInt = aggregate.load_many([">"]).await?.into_values().sum();
        ensure!(
            total == (count + LONE_INCREMENTS).into(),
            "miscount: the aggregate's total is {total}"
        );
        Ok(report(count, seconds, &lone, &total))
    }

    /// Makes `count` increments, to each counter under `prefix` in turn.
    async fn add_backlog(&self, source: &Counters, prefix: &str, count: u64) -> anyhow::Result<()> {
        let subject_count = self.subject_count();
        let increment = async |number| {
            let subject = numbered(prefix, number % subject_count);
            source.add(&subject, 1).await?;
            Ok(())
        };
        measure(FILL_IN_FLIGHT, End::Count(count), increment).await?;
        Ok(())
    }
}

/// Creates the aggregate, with the same `name` as its source, and returns how long it takes to read
/// `count` messages.
async fn catch_up(
    far: &Client,
    name: &str,
    count: u64,
    patience: Duration,
) -> anyhow::Result<Duration> {
    let source = StreamSource {
        name: name.to_owned(),
        link: LINK.into(),
        ..StreamSource::default()
    };
    let config = StreamConfig {
        name: name.to_owned(),
        allow_msg_counter: true,
        sources: vec![source],
        ..Default::default()
    };
    let started = Instant::now();
    far.create_stream(config).await?;

    let mut seq = 0;
    let mut moved_at = started;
    while seq < count {
        sleep(POLL_INTERVAL).await;
        let mut info = far.stream_info(name).await?;
        let source = info.sources.pop().unwrap_or_default();
        if source.seq > seq {
            moved_at = Instant::now();
        }
        seq = source.seq;
        ensure!(
            moved_at.elapsed() < patience,
            "the aggregate has stopped at {seq}: {}",
            source.error
        );
    }
    Ok(started.elapsed())
}

/// Times increments of `subject`, each from its sending to the source until a watch of the
/// aggregate shows it.
async fn time_lone_increments(
    source: &Counters,
    aggregate: &Counters,
    subject: &str,
    patience: Duration,
) -> anyhow::Result<Measured> {
    let mut watch = aggregate.watch(subject).await?;
    // A watch begins with the present value.
    watch.next().await?;

    let watch = Mutex::new(watch);
    let increment = async |_| {
        let val = source.add(subject, 1).await?;
        let mut watch = watch.lock().await;
        let seen = tokio::time::timeout(patience, watch.next()).await??.val;
        ensure!(
            seen == val,
            "miscount: the source has {val}, and the aggregate {seen}"
        );
        Ok(())
    };
    measure(1, End::Count(LONE_INCREMENTS), increment).await
}

/// Reports a backlog of `count` that was read in `seconds`, and the latencies of the `lone`
/// increments.
fn report(count: u64, seconds: f64, lone: &Measured, total: &BigInt) -> Report {
    let rate = (count as f64 / seconds).round() as u64;
    let p50 = lone.latency_ms(0.5);
    let p99 = lone.latency_ms(0.99);
    let json = json!({
        "operations": count,
        "seconds": seconds,
        "per_second": rate,
        "latency_ms": { "p50": p50, "p99": p99 },
        "total": total.to_string(),
    });

    let throughput = format!("{rate} messages/s ({count} in {seconds:.1} s)");
    let latency = format!(
        "p50 {p50:.2} ms, p99 {p99:.2} ms from sending an increment to seeing it in the other \
         cluster"
    );
    let checked = format!("the aggregate's total is exactly {total}");
    let rows = vec![
        ("Catching up", throughput),
        ("When idle", latency),
        ("Checked", checked),
    ];
    Report { json, rows }
}
