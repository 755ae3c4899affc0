//! The rows in which a million things expire together, while one writer goes on with others.

use std::{
    cell::Cell,
    time::{Duration, Instant, SystemTime},
};

use anyhow::ensure;
use futures_util::{TryStreamExt, stream::FuturesUnordered};
use tallystream_client::{
    AddOptions, Client, Holds, Reason, StreamConfig, Window,
    kv::{Bucket, BucketConfig, KeyWrite},
};
use tokio::time::sleep;

use crate::{
    Args, Row,
    report::Figures,
    servers::{Cluster, System, eventually},
};

/// How many keys, holds or counters a row has.
const COUNT: u64 = 1_000_000;
/// How many writes are in flight while they are made.
const IN_FLIGHT: usize = 1024;
/// The time from the first of those writes to their common deadline.
const LOADING_TIME: Duration = Duration::from_secs(60);
/// A run fails if expiry takes longer than this.
const EXPIRY_TIME_MAX: Duration = Duration::from_secs(600);
/// How often a run looks whether expiry has ended.
const POLL_PAUSE: Duration = Duration::from_millis(500);
/// The stream of counters.
const STREAM: &str = "S";
/// The bucket, and its stream.
const BUCKET: &str = "B";
const BUCKET_STREAM: &str = "KV_B";

/// Runs `trial` with a client of a new cluster of three nodes.
fn on_new_cluster(
    args: &Args,
    trial: impl AsyncFnOnce(Client) -> anyhow::Result<Figures>,
) -> anyhow::Result<Figures> {
    let cluster = Cluster::start(args, System::RustClient, 3)?;
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let addresses = cluster.nodes.iter().map(|node| &node.grpc);
    let client = runtime.block_on(async { Client::new(addresses) })?;
    eventually("the cluster has formed", || {
        Ok(runtime.block_on(client.list_streams())?)
    })?;

    let elections_before = cluster.elections()?;
    let mut figures = runtime.block_on(trial(client))?;
    figures.push(("Peak MiB", cluster.memory_mib("VmHWM")?));
    // The stream's first leader is elected too.
    figures.push(("Elections", cluster.elections()? - elections_before - 1.0));
    Ok(figures)
}

fn counter_stream() -> StreamConfig {
    StreamConfig {
        name: STREAM.into(),
        subjects: vec!["s.>".into()],
        allow_msg_counter: true,
        ..StreamConfig::default()
    }
}

/// Calls `write` with each number below [`COUNT`].
async fn write_all(write: impl AsyncFn(u64) -> anyhow::Result<()>) -> anyhow::Result<()> {
    let next = Cell::new(0);
    let work = async |_| {
        while let number @ ..COUNT = next.replace(next.get() + 1) {
            write(number).await?;
        }
        Ok(())
    };
    let workers: FuturesUnordered<_> = (0..IN_FLIGHT).map(work).collect();
    workers.try_collect().await
}

/// What expires.
enum Expiring {
    Keys(Bucket),
    Holds(Holds),
    /// Totals of the second that has this time.
    Totals(SystemTime),
}

impl Expiring {
    async fn create(client: &Client, row: Row) -> anyhow::Result<Self> {
        if row == Row::ExpiringKeys {
            return Ok(Self::Keys(
                client.create_bucket(BucketConfig::named(BUCKET)).await?,
            ));
        }
        if row == Row::ExpiringHolds {
            client.create_stream(counter_stream()).await?;
            return Ok(Self::Holds(client.holds(STREAM)));
        }
        let window = Window::every("second").keep(format!("{}s", LOADING_TIME.as_secs()));
        let config = StreamConfig {
            windows: Some([window].into()),
            ..counter_stream()
        };
        client.create_stream(config).await?;
        Ok(Self::Totals(SystemTime::now()))
    }

    /// Makes the thing with this `number`, which expires after `ttl`.
    async fn write(&self, client: &Client, number: u64, ttl: Duration) -> anyhow::Result<()> {
        let name = number.to_string();
        match self {
            Self::Keys(bucket) => drop(bucket.write(KeyWrite::put(name, "value").ttl(ttl)).await?),
            Self::Holds(holds) => {
                let increment = (format!("s.{}", number % 1000), 1, AddOptions::default());
                holds.add(&name, [increment], ttl).await?;
            }
            Self::Totals(time) => {
                let options = AddOptions::default().time(*time);
                client
                    .counters()
                    .add_with(&format!("s.{name}"), 1, options)
                    .await?;
            }
        }
        Ok(())
    }

    /// Makes a write to the same stream, which leaves nothing to expire.
    async fn probe(&self, client: &Client) -> anyhow::Result<()> {
        match self {
            Self::Keys(bucket) => drop(bucket.put("probe", "value").await?),
            Self::Holds(_) | Self::Totals(_) => {
                let options = AddOptions::default().time(SystemTime::UNIX_EPOCH);
                client.counters().add_with("s.probe", 1, options).await?;
            }
        }
        Ok(())
    }

    /// Whether all have expired. The stream has also had `probes`, and may be having one more.
    async fn is_over(&self, client: &Client, probes: &Cell<u64>) -> anyhow::Result<bool> {
        let stream = match self {
            Self::Keys(_) => BUCKET_STREAM,
            Self::Holds(_) => STREAM,
            Self::Totals(_) => return has_no_totals(client).await,
        };
        // Each has left a marker or a correction.
        let state = client.stream_info(stream).await?.state.unwrap_or_default();
        Ok(state.last_seq >= 2 * COUNT + probes.get())
    }
}

/// Finds out whether any total is left by changing the zone, which a stream with totals refuses.
async fn has_no_totals(client: &Client) -> anyhow::Result<bool> {
    let mut config = client.stream_info(STREAM).await?.config.unwrap_or_default();
    config.time_zone = Some("Europe/Berlin".into());
    match client.update_stream(config).await {
        Ok(_) => Ok(true),
        Err(error) if error.reason() == Reason::InvalidStreamConfig => Ok(false),
        Err(error) => Err(error.into()),
    }
}

/// Measures the slowest write to a stream, from just before the deadline of all that `row` has made
/// until that has expired.
pub fn together(args: &Args, row: Row) -> anyhow::Result<Figures> {
    on_new_cluster(args, async |client| {
        let expiring = Expiring::create(&client, row).await?;
        let deadline = Instant::now() + LOADING_TIME;
        let time_left = || deadline.saturating_duration_since(Instant::now());
        write_all(async |number| {
            ensure!(
                time_left() > POLL_PAUSE,
                "the writes took longer than {LOADING_TIME:?}"
            );
            expiring.write(&client, number, time_left()).await
        })
        .await?;
        sleep(time_left().saturating_sub(POLL_PAUSE)).await;

        let probes = Cell::new(0);
        let is_over = Cell::new(false);
        let probe = async {
            let mut waits = Vec::new();
            while !is_over.get() {
                let began = Instant::now();
                expiring.probe(&client).await?;
                waits.push(began.elapsed());
                probes.update(|probes| probes + 1);
            }
            anyhow::Ok(waits)
        };
        let wait_for_end = async {
            while !expiring.is_over(&client, &probes).await? {
                ensure!(deadline.elapsed() < EXPIRY_TIME_MAX, "expiry does not end");
                sleep(POLL_PAUSE).await;
            }
            is_over.set(true);
            Ok(deadline.elapsed())
        };
        let (mut waits, expiry_time) = tokio::try_join!(probe, wait_for_end)?;

        waits.sort_unstable();
        let millis_at =
            |percent: usize| waits[(waits.len() - 1) * percent / 100].as_secs_f64() * 1e3;
        Ok(vec![
            ("Slowest write, ms", millis_at(100)),
            ("p99 ms", millis_at(99)),
            ("p50 ms", millis_at(50)),
            ("Seconds to expire", expiry_time.as_secs_f64()),
        ])
    })
}

/// Gives each of many counters one increment with a rate, lets them reach `max_age`, and measures a
/// backup of the stream, which has all of its rows.
pub fn idle_rates(args: &Args) -> anyhow::Result<Figures> {
    const IDLE_TIME: Duration = Duration::from_secs(20);

    on_new_cluster(args, async |client| {
        let config = StreamConfig {
            max_age: IDLE_TIME.as_nanos() as i64,
            ..counter_stream()
        };
        client.create_stream(config).await?;
        let counters = client.counters();
        let options = AddOptions::default().rate(format!("1/{}s", IDLE_TIME.as_secs()));
        write_all(async |number| {
            counters
                .add_with(&format!("s.{number}"), 1, options.clone())
                .await?;
            Ok(())
        })
        .await?;
        // The stream keeps its last answers to a client until the client writes again.
        counters.add("s.last", 1).await?;
        let idle_since = Instant::now();
        let busy_bytes = backup_bytes(&client).await?;

        // The backups stop shrinking once all has expired.
        sleep(IDLE_TIME.saturating_sub(idle_since.elapsed())).await;
        let mut idle_bytes = busy_bytes;
        loop {
            sleep(2 * POLL_PAUSE).await;
            let bytes = backup_bytes(&client).await?;
            if bytes >= idle_bytes && idle_bytes < busy_bytes {
                break;
            }
            ensure!(
                idle_since.elapsed() < EXPIRY_TIME_MAX,
                "expiry does not end"
            );
            idle_bytes = bytes;
        }
        Ok(vec![
            (
                "MiB in a backup at first",
                busy_bytes as f64 / f64::from(1 << 20),
            ),
            ("Bytes in the end", idle_bytes as f64),
        ])
    })
}

async fn backup_bytes(client: &Client) -> anyhow::Result<usize> {
    let mut backup = client.backup(STREAM).await?;
    let mut bytes = 0;
    while let Some(part) = backup.next().await? {
        bytes += part.len();
    }
    Ok(bytes)
}
