//! The workload `scale`. It measures what the size of a stream costs: to its own reads, and to
//! another stream while it is purged.

use std::{
    cell::Cell,
    time::{Duration, Instant},
};

use anyhow::ensure;
use serde_json::json;
use tallystream_client::{Client, Options, Purge};

use super::{
    Bench, Report,
    load::{End, Measured, measure},
    workloads::{FILL_IN_FLIGHT, numbered},
};

/// How many messages the large stream has, unless `--count` is given.
const LARGE: u64 = 10_000_000;
/// How many messages the small stream has.
const SMALL: u64 = 1000;
/// The two streams are read in this many turns each, so that both meet the same noise.
const TURNS: usize = 9;
/// How many reads make one turn.
const READS_PER_TURN: u64 = 200;
/// How long lone writes are timed before a purge.
const QUIET: Duration = Duration::from_secs(2);
/// How long they go on after a purge of the default size, until a checkpoint has come and the rows
/// are being deleted.
const AFTERMATH: Duration = Duration::from_secs(40);
/// How long the client waits for the answer to a purge.
const PURGE_TIMEOUT: Duration = Duration::from_secs(1800);

/// A stream that has been filled with messages.
struct Filled {
    name: String,
    /// What its subjects begin with.
    prefix: String,
    messages: u64,
}

/// How many messages a purge has removed, and how long it took.
struct Purged {
    messages: u64,
    seconds: f64,
}

impl Bench {
    pub async fn scale(&self, servers: &[String]) -> anyhow::Result<Report> {
        let count = self.args.count.unwrap_or(LARGE);
        self.output.narrate(format!(
            "Filling streams with {SMALL} and {count} messages of {} bytes\n",
            self.args.size
        ))?;
        let small = self.fill(0, SMALL).await?;
        let large = self.fill(1, count).await?;

        let (small_ms, large_ms) = self.compare_reads(&small, &large, servers).await?;
        let ratio = large_ms / small_ms;

        let options = Options::default().timeout(PURGE_TIMEOUT);
        let patient_client = Client::with_options(servers, &options)?;
        let before = self.publish_to(&small.prefix, 1, End::After(QUIET)).await?;
        let purges = purge_in_two_steps(&patient_client, &large);
        let ((tenth, rest), during) = self.write_beside(purges, &small.prefix).await?;
        let purged = tenth.messages + rest.messages;
        ensure!(
            purged == count,
            "{count} messages were stored, but {purged} were purged"
        );

        let p50 = before.latency_ms(0.5);
        let max = before.latency_ms(1.0);
        let purge_p50 = during.latency_ms(0.5);
        let purge_max = during.latency_ms(1.0);
        let json = json!({
            "messages": count,
            "get_last_ms": { "small": small_ms, "large": large_ms, "ratio": ratio },
            "purge_seconds": { "tenth": tenth.seconds, "rest": rest.seconds },
            "other_write_ms": {
                "p50": p50,
                "max": max,
                "purge_p50": purge_p50,
                "purge_max": purge_max,
            },
        });

        let reads = format!(
            "p50 {large_ms:.2} ms, against {small_ms:.2} ms in the small stream: {ratio:.2} times"
        );
        let purge = format!(
            "{} messages one by one in {:.1} s, and the other {} at once in {:.3} s",
            tenth.messages, tenth.seconds, rest.messages, rest.seconds
        );
        let writes = format!(
            "p50 {purge_p50:.2} ms, max {purge_max:.2} ms, against {p50:.2} ms and {max:.2} ms \
             before"
        );
        let rows = vec![
            ("Last of a subject", reads),
            ("Purge", purge),
            ("Writes beside it", writes),
        ];
        Ok(Report { json, rows })
    }

    /// Creates this run's stream number `nth`, and publishes `messages` to it.
    async fn fill(&self, nth: u8, messages: u64) -> anyhow::Result<Filled> {
        let (config, prefix) = self.stream(nth);
        let name = config.name.clone();
        self.client.create_stream(config).await?;
        self.publish_to(&prefix, FILL_IN_FLIGHT, End::Count(messages))
            .await?;
        Ok(Filled {
            name,
            prefix,
            messages,
        })
    }

    /// Reads the two streams in turns, and returns the median latency of each in milliseconds.
    async fn compare_reads(
        &self,
        small: &Filled,
        large: &Filled,
        servers: &[String],
    ) -> anyhow::Result<(f64, f64)> {
        let small_client = self.client_at_leader(&small.name, servers).await?;
        let large_client = self.client_at_leader(&large.name, servers).await?;

        let mut small_turns = Vec::new();
        let mut large_turns = Vec::new();
        for _ in 0..TURNS {
            small_turns.push(self.read_one_turn(&small_client, small).await?);
            large_turns.push(self.read_one_turn(&large_client, large).await?);
        }
        Ok((median(small_turns), median(large_turns)))
    }

    /// Reads the last messages of random subjects, and returns the median latency in milliseconds.
    async fn read_one_turn(&self, client: &Client, stream: &Filled) -> anyhow::Result<f64> {
        let subject_count = self.subject_count().min(stream.messages);
        let read = async |_| {
            let subject = numbered(&stream.prefix, fastrand::u64(..subject_count));
            client.get_last_message(&stream.name, &subject).await?;
            Ok(())
        };
        let measured = measure(1, End::Count(READS_PER_TURN), read).await?;
        Ok(measured.latency_ms(0.5))
    }

    /// A client that needs no node to forward its calls about `stream`, if one of `servers` leads
    /// that.
    async fn client_at_leader(&self, stream: &str, servers: &[String]) -> anyhow::Result<Client> {
        let leader = self.client.stream_info(stream).await?.leader;
        for server in servers {
            let client = Client::new([server])?;
            if client.node_info().await.is_ok_and(|node| node.id == leader) {
                return Ok(client);
            }
        }
        Ok(self.client.clone())
    }

    /// Runs `purge` and waits out its aftermath, while lone writes go to the subjects under
    /// `prefix`.
    async fn write_beside<T>(
        &self,
        purge: impl Future<Output = anyhow::Result<T>>,
        prefix: &str,
    ) -> anyhow::Result<(T, Measured)> {
        let count = self.args.count.unwrap_or(LARGE);
        let aftermath = AFTERMATH.mul_f64(count.min(LARGE) as f64 / LARGE as f64);

        let is_over = Cell::new(false);
        let purging = async {
            let purged = purge.await?;
            tokio::time::sleep(aftermath).await;
            is_over.set(true);
            Ok(purged)
        };
        tokio::try_join!(purging, self.publish_to(prefix, 1, End::When(&is_over)))
    }
}

/// Purges the first tenth of `stream`, and then all the rest.
async fn purge_in_two_steps(client: &Client, stream: &Filled) -> anyhow::Result<(Purged, Purged)> {
    let first_tenth = Purge::default().below_seq(stream.messages / 10 + 1);
    let tenth = timed_purge(client, &stream.name, first_tenth).await?;
    let rest = timed_purge(client, &stream.name, Purge::default()).await?;
    Ok((tenth, rest))
}

async fn timed_purge(client: &Client, stream: &str, purge: Purge) -> anyhow::Result<Purged> {
    let started = Instant::now();
    let messages = client.purge_stream(stream, purge).await?;
    let seconds = started.elapsed().as_secs_f64();
    Ok(Purged { messages, seconds })
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
