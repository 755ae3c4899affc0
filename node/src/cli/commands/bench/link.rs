//! How fast an aggregate in another cluster catches up, and how soon it shows an increment once it
//! has.

use std::time::Instant;

use anyhow::ensure;
use serde_json::json;
use tallystream_client::{BigInt, Client, Link, StreamConfig, StreamSource};
use tokio::{
    sync::Mutex,
    time::{Duration, sleep},
};

use super::{
    Bench, Report,
    load::{End, measure},
    workloads::{FILL_IN_FLIGHT, numbered},
};
use crate::cli::{options::Global, output::counted};

const BACKLOG: u64 = 1_000_000;
const LONE_INCREMENTS: u64 = 300;
const POLL_INTERVAL: Duration = Duration::from_millis(20);

impl Bench {
    /// `servers` are those of the cluster that has the source.
    pub async fn link(&self, servers: Vec<String>, global: &Global) -> anyhow::Result<Report> {
        let far = self.args.start_cluster().await?;
        let report = self
            .follow(&global.client_of(&far.servers())?, servers, global.timeout)
            .await;
        far.stop().await.and(report)
    }

    async fn follow(
        &self,
        far: &Client,
        addresses: Vec<String>,
        patience: Duration,
    ) -> anyhow::Result<Report> {
        let ((config, prefix), count, subjects) = (
            self.stream(0),
            self.args.count.unwrap_or(BACKLOG),
            self.subjects(),
        );
        let (name, near) = (config.name.clone(), self.client.counters());
        self.output.narrate(format!(
            "Two clusters, {}, a backlog of {count} increments, fsync on\n",
            counted(subjects, "counter")
        ))?;
        self.client
            .create_stream(StreamConfig {
                allow_msg_counter: true,
                ..config
            })
            .await?;
        let add = async |number: u64| {
            Ok(near
                .add(&numbered(&prefix, number % subjects), 1)
                .await
                .map(drop)?)
        };
        measure(FILL_IN_FLIGHT, End::Count(count), add).await?;

        far.create_link(Link {
            name: "near".into(),
            addresses,
            ..Link::default()
        })
        .await?;
        let sources = vec![StreamSource {
            name: name.clone(),
            link: "near".into(),
            ..StreamSource::default()
        }];
        let started = Instant::now();
        far.create_stream(StreamConfig {
            name: name.clone(),
            allow_msg_counter: true,
            sources,
            ..Default::default()
        })
        .await?;
        let (mut seq, mut moved_at) = (0, started);
        while seq < count {
            sleep(POLL_INTERVAL).await;
            let source = far
                .stream_info(&name)
                .await?
                .sources
                .pop()
                .unwrap_or_default();
            if source.seq > std::mem::replace(&mut seq, source.seq) {
                moved_at = Instant::now();
            }
            ensure!(
                moved_at.elapsed() < patience,
                "the aggregate has stopped at {seq}: {}",
                source.error
            );
        }
        let seconds = started.elapsed().as_secs_f64();

        let aggregate = far.counters().in_stream(&name);
        let mut watch = aggregate.watch(&numbered(&prefix, 0)).await?;
        watch.next().await?;
        let watch = Mutex::new(watch);
        let lone = measure(1, End::Count(LONE_INCREMENTS), async |_| {
            let val = near.add(&numbered(&prefix, 0), 1).await?;
            let seen = tokio::time::timeout(patience, watch.lock().await.next())
                .await??
                .val;
            ensure!(
                seen == val,
                "miscount: the source has {val}, and the aggregate {seen}"
            );
            Ok(())
        })
        .await?;
        let total: BigInt = aggregate.load_many([">"]).await?.into_values().sum();
        ensure!(
            total == (count + LONE_INCREMENTS).into(),
            "miscount: the aggregate's total is {total}"
        );

        let (rate, [p50, p99]) = (
            (count as f64 / seconds).round() as u64,
            [0.5, 0.99].map(|quantile| lone.latency_ms(quantile)),
        );
        Ok(Report {
            json: json!({
                "operations": count,
                "seconds": seconds,
                "per_second": rate,
                "latency_ms": { "p50": p50, "p99": p99 },
                "total": total.to_string(),
            }),
            rows: vec![
                (
                    "Catching up",
                    format!("{rate} messages/s ({count} in {seconds:.1} s)"),
                ),
                (
                    "When idle",
                    format!(
                        "p50 {p50:.2} ms, p99 {p99:.2} ms from sending an increment to seeing it \
                         in the other cluster"
                    ),
                ),
                (
                    "Checked",
                    format!("the aggregate's total is exactly {total}"),
                ),
            ],
        })
    }
}
