//! The workload `ids`. It measures what a very long duplicate window costs: in rate, in memory, and
//! in the time to restart.

use std::time::{Duration, Instant};

use anyhow::ensure;
use serde_json::json;
use tallystream_client::{AddOptions, Counters};
use tallystream_core::machine::nanos_of;
use xxhash_rust::xxh3::xxh3_128;

use super::{
    Bench, Report,
    load::{End, measure},
    workloads::numbered,
};
use crate::cli::local_cluster::LocalCluster;

/// How many ids are sent, unless `--count` is given.
const IDS: u64 = 100_000_000;
const DUPLICATE_WINDOW: Duration = Duration::from_secs(35 * 24 * 60 * 60);
/// The run is timed in this many parts.
const PARTS: u64 = 10;
/// How many of the ids, evenly spread from the first on, are sent again.
const REPEATS: u64 = 1000;

/// An id of 32 hexadecimal digits, which is as random as a UUID.
fn id_of(number: u64) -> String {
    format!("{:032x}", xxh3_128(&number.to_le_bytes()))
}

/// The increments of one run.
struct Events {
    counters: Counters,
    prefix: String,
    counter_count: u64,
}

impl Events {
    /// Sends the increment with this `number`, and says whether it was a repeat.
    async fn send(&self, number: u64) -> anyhow::Result<bool> {
        let subject = numbered(&self.prefix, number % self.counter_count);
        let options = AddOptions::default().msg_id(id_of(number));
        let added = self.counters.add_with(&subject, 1, options).await?;
        Ok(added.duplicate)
    }

    async fn check_remembered(&self, count: u64) -> anyhow::Result<()> {
        for number in (0..count).step_by(count.div_ceil(REPEATS) as usize) {
            let is_repeat = self.send(number).await?;
            ensure!(is_repeat, "the id of increment {number} was forgotten");
        }
        Ok(())
    }
}

impl Bench {
    pub async fn ids(&self, cluster: Option<&mut LocalCluster>) -> anyhow::Result<Report> {
        let part_count = self.args.count.unwrap_or(IDS).div_ceil(PARTS);
        let count = part_count * PARTS;
        let (mut config, prefix) = self.stream(0);
        config.allow_msg_counter = true;
        config.duplicate_window = nanos_of(DUPLICATE_WINDOW).try_into()?;
        let stream = self.create_stream(config, "counter").await?;
        let events = Events {
            counters: self.client.counters().in_stream(stream),
            prefix,
            counter_count: self.subject_count(),
        };

        let mut rates = Vec::new();
        let mut seconds = 0.0;
        for first in (0..count).step_by(part_count as usize) {
            let send_new = async |number| {
                let is_repeat = events.send(first + number).await?;
                ensure!(!is_repeat, "a new id was taken for a repeat");
                Ok(())
            };
            let part = measure(self.args.in_flight, End::Count(part_count), send_new).await?;
            let rate = part.per_second();
            self.output
                .narrate(format!("{} ids, {rate}/s\n", first + part_count))?;
            rates.push(rate);
            seconds += part.seconds;
        }
        events.check_remembered(count).await?;

        let rate = (count as f64 / seconds).round();
        let kept = rates[rates.len() - 1] as f64 / rates[0] as f64;
        let mut report = Report {
            json: json!({ "ids": count, "per_second": rate as u64, "parts_per_second": rates }),
            rows: vec![
                (
                    "Throughput",
                    format!("{rate} ids/s ({count} in {seconds:.0} s)"),
                ),
                (
                    "Last tenth",
                    format!("{kept:.2} times the rate of the first"),
                ),
            ],
        };
        if let Some(cluster) = cluster {
            let started = Instant::now();
            cluster.restart().await?;
            ensure!(events.send(0).await?, "the first id was forgotten");
            let seconds = started.elapsed().as_secs_f64();
            events.check_remembered(count).await?;

            report.json["restart_seconds"] = seconds.into();
            let restart = format!("{seconds:.1} s from kill -9 to the first id's answer");
            report.rows.push(("Restart", restart));
        }
        let checked = "the first id, and others from all over the run, are remembered";
        report.rows.push(("Checked", checked.to_owned()));
        Ok(report)
    }
}
