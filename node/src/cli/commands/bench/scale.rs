//! What the size of a stream costs: to its own reads, and to another stream while it is purged.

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

const LARGE: u64 = 10_000_000;
const SMALL: u64 = 1000;
/// The two streams are read in turns, so that both meet the same noise.
const TURNS: usize = 9;
const READS_PER_TURN: u64 = 200;
/// How long lone writes are timed before a purge.
const QUIET: Duration = Duration::from_secs(2);
/// How long they go on after a purge of the default size, until a checkpoint has come and the rows
/// are being deleted.
const AFTERMATH: Duration = Duration::from_secs(40);
const PURGE_TIMEOUT: Duration = Duration::from_secs(1800);

impl Bench {
    pub async fn scale(&self, servers: &[String]) -> anyhow::Result<Report> {
        let count = self.args.count.unwrap_or(LARGE);
        let streams = [(self.stream(0), SMALL), (self.stream(1), count)];
        self.output.narrate(format!(
            "Filling streams with {SMALL} and {count} messages of {} bytes\n",
            self.args.size
        ))?;
        for ((config, prefix), count) in &streams {
            self.client.create_stream(config.clone()).await?;
            self.publish_to(prefix, FILL_IN_FLIGHT, End::Count(*count))
                .await?;
        }
        let mut medians = Vec::new();
        for ((config, _), _) in &streams {
            medians.push((self.at_leader(&config.name, servers).await?, Vec::new()));
        }
        for _ in 0..TURNS {
            for (((config, prefix), count), (client, medians)) in streams.iter().zip(&mut medians) {
                let read = async |_| {
                    let subject = numbered(prefix, fastrand::u64(..self.subjects().min(*count)));
                    Ok(client
                        .get_last_message(&config.name, &subject)
                        .await
                        .map(drop)?)
                };
                medians.push(
                    measure(1, End::Count(READS_PER_TURN), read)
                        .await?
                        .latency_ms(0.5),
                );
            }
        }
        let [small_ms, large_ms] = [0, 1].map(|nth| {
            *medians[nth]
                .1
                .select_nth_unstable_by(TURNS / 2, f64::total_cmp)
                .1
        });

        let [((_, other), _), ((large, _), _)] = &streams;
        let patient = Client::with_options(servers, &Options::default().timeout(PURGE_TIMEOUT))?;
        let before = self.publish_to(other, 1, End::After(QUIET)).await?;
        let purges = async {
            let mut done = Vec::new();
            for purge in [Purge::default().below_seq(count / 10 + 1), Purge::default()] {
                let started = Instant::now();
                done.push((
                    patient.purge_stream(&large.name, purge).await?,
                    started.elapsed().as_secs_f64(),
                ));
            }
            Ok((done[0], done[1]))
        };
        let (((part, part_seconds), (rest, rest_seconds)), during) =
            self.beside(purges, other).await?;
        ensure!(
            part + rest == count,
            "{count} messages were stored, but {} were purged",
            part + rest
        );
        let [(p50, max), (purge_p50, purge_max)] =
            [before, during].map(|writes| (writes.latency_ms(0.5), writes.latency_ms(1.0)));
        let ratio = large_ms / small_ms;
        Ok(Report {
            json: json!({
                "messages": count,
                "get_last_ms": { "small": small_ms, "large": large_ms, "ratio": ratio },
                "purge_seconds": { "tenth": part_seconds, "rest": rest_seconds },
                "other_write_ms": { "p50": p50, "max": max, "purge_p50": purge_p50, "purge_max": purge_max },
            }),
            rows: vec![
                (
                    "Last of a subject",
                    format!(
                        "p50 {large_ms:.2} ms, against {small_ms:.2} ms in the small stream: \
                         {ratio:.2} times"
                    ),
                ),
                (
                    "Purge",
                    format!(
                        "{part} messages one by one in {part_seconds:.1} s, and the other {rest} \
                         at once in {rest_seconds:.3} s"
                    ),
                ),
                (
                    "Writes beside it",
                    format!(
                        "p50 {purge_p50:.2} ms, max {purge_max:.2} ms, against {p50:.2} ms and \
                         {max:.2} ms before"
                    ),
                ),
            ],
        })
    }

    /// A client that needs no node to forward its calls about `stream`, if one of `servers` leads
    /// that.
    async fn at_leader(&self, stream: &str, servers: &[String]) -> anyhow::Result<Client> {
        let leader = self.client.stream_info(stream).await?.leader;
        for server in servers {
            let client = Client::new([server])?;
            if client.node_info().await.is_ok_and(|node| node.id == leader) {
                return Ok(client);
            }
        }
        Ok(self.client.clone())
    }

    /// Runs `purge`, and waits out its aftermath, while lone writes go to the subjects under
    /// `other`.
    async fn beside<T>(
        &self,
        purge: impl Future<Output = anyhow::Result<T>>,
        other: &str,
    ) -> anyhow::Result<(T, Measured)> {
        let is_over = Cell::new(false);
        let purging = async {
            let purged = purge.await?;
            tokio::time::sleep(
                AFTERMATH
                    .mul_f64(self.args.count.unwrap_or(LARGE).min(LARGE) as f64 / LARGE as f64),
            )
            .await;
            is_over.set(true);
            Ok(purged)
        };
        tokio::try_join!(purging, self.publish_to(other, 1, End::When(&is_over)))
    }
}
