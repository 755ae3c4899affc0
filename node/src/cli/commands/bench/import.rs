//! The workload `import`. It times all that `tally counter import` does with a file of CSV.

use std::{fmt::Write, time::Instant};

use anyhow::ensure;
use serde_json::json;
use tallystream_client::SumOptions;

use super::{Bench, Report};
use crate::cli::spool::Spool;

/// How many rows the file has, unless `--count` is given.
const ROWS: u64 = 1_000_000;

impl Bench {
    pub async fn import(&self) -> anyhow::Result<Report> {
        let rows = self.args.count.unwrap_or(ROWS);
        let (mut config, prefix) = self.stream(0);
        config.allow_msg_counter = true;
        let stream = self.client.create_stream(config).await?.config;
        let counters = self.client.counters();
        let counters = counters.in_stream(stream.unwrap_or_default().name);

        let counter_count = self.subject_count();
        let mut file = "subject,amount\n".to_owned();
        for number in 0..rows {
            writeln!(file, "{prefix}{},1", number % counter_count)?;
        }

        let started = Instant::now();
        let spool = Spool::of(file.as_bytes())?;
        spool.check(&counters, &spool.sha256).await?;
        let check_seconds = started.elapsed().as_secs_f64();
        spool.count(&counters, &spool.sha256).await?;
        let seconds = started.elapsed().as_secs_f64();

        let again = spool.count(&counters, &spool.sha256).await?;
        let total = counters.sum(">", SumOptions::default()).await?.total;
        ensure!(
            total == rows.into() && again.skipped == rows,
            "miscount: {rows} rows were imported twice, and the total is {total}"
        );

        let timing =
            format!("{rows} rows in {seconds:.1} s, {check_seconds:.1} s of that to check");
        let checked = format!("a second run skips all rows, and the total is exactly {total}");
        Ok(Report {
            json: json!({ "rows": rows, "seconds": seconds, "check_seconds": check_seconds }),
            rows: vec![("Import", timing), ("Checked", checked)],
        })
    }
}
