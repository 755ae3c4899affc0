//! The workload `sum`. It times sums over many counters while transfers run between those, and the
//! sum of one counter's month by day.

use std::{
    cell::Cell,
    time::{Duration, SystemTime},
};

use anyhow::ensure;
use serde_json::json;
use tallystream_client::{AddOptions, Counters, SumOptions, Window};

use super::{
    Bench, Report,
    load::{End, Measured, measure},
    workloads::{FILL_IN_FLIGHT, numbered},
};

/// How many increments the one counter has in its month, unless `--count` is given.
const INCREMENTS: u64 = 1_000_000;
const DAY: Duration = Duration::from_secs(24 * 60 * 60);
const MONTH_DAYS: u64 = 30;
/// How often each sum over all counters is timed.
const LARGE_SUMS: u64 = 5;
/// How often the month is timed.
const MONTH_SUMS: u64 = 1000;
/// How many transfers await their answers during the large sums.
const TRANSFERS_IN_FLIGHT: u32 = 16;

/// The counters of one run. Each of the many has the value 1 until transfers move that.
struct Ledger {
    counters: Counters,
    many_prefix: String,
    many_count: u64,
    /// The subject of the counter with the long history.
    busy: String,
    month_start: SystemTime,
}

impl Ledger {
    async fn fill(&self, increments: u64) -> anyhow::Result<()> {
        let create = async |number| {
            let subject = numbered(&self.many_prefix, number);
            self.counters.add(&subject, 1).await?;
            Ok(())
        };
        measure(FILL_IN_FLIGHT, End::Count(self.many_count), create).await?;

        let backdate = async |number| {
            let day = (number * MONTH_DAYS / increments) as u32;
            let options = AddOptions::default().time(self.month_start + day * DAY);
            self.counters.add_with(&self.busy, 1, options).await?;
            Ok(())
        };
        measure(FILL_IN_FLIGHT, End::Count(increments), backdate).await?;
        Ok(())
    }

    /// Times a sum `repeats` times, and checks its total each time.
    async fn time_sum(
        &self,
        filter: &str,
        options: SumOptions,
        repeats: u64,
        expected: u64,
    ) -> anyhow::Result<Measured> {
        let sum = async |_| {
            let total = self.counters.sum(filter, options.clone()).await?.total;
            ensure!(
                total == expected.into(),
                "miscount: the sum of {filter} is {total}, and not {expected}"
            );
            Ok(())
        };
        measure(1, End::Count(repeats), sum).await
    }

    /// Times sums of the many counters' values and of their totals, and the transfers meanwhile.
    async fn time_large_sums(&self) -> anyhow::Result<[Measured; 3]> {
        let are_sums_over = Cell::new(false);
        let sums = async {
            let filter = format!("{}*", self.many_prefix);
            let timed = |options| self.time_sum(&filter, options, LARGE_SUMS, self.many_count);
            let values = timed(SumOptions::default()).await?;
            let totals = timed(SumOptions::default().from(self.month_start)).await?;
            are_sums_over.set(true);
            Ok((values, totals))
        };
        let transfer = async |_| {
            let any = || numbered(&self.many_prefix, fastrand::u64(..self.many_count));
            let options = AddOptions::default();
            self.counters.transfer(&any(), &any(), 1, options).await?;
            Ok(())
        };
        let transfers = measure(TRANSFERS_IN_FLIGHT, End::When(&are_sums_over), transfer);
        let ((values, totals), transfers) = tokio::try_join!(sums, transfers)?;
        Ok([values, totals, transfers])
    }
}

impl Bench {
    pub async fn sum(&self) -> anyhow::Result<Report> {
        let (mut config, prefix) = self.stream(0);
        config.allow_msg_counter = true;
        config.windows = Some([Window::every("day")].into());
        let stream = self.client.create_stream(config).await?.config;

        let today = SystemTime::UNIX_EPOCH.elapsed()?.as_secs() / DAY.as_secs();
        let counters = self.client.counters();
        let ledger = Ledger {
            counters: counters.in_stream(stream.unwrap_or_default().name),
            many_prefix: format!("{prefix}many."),
            many_count: self.subject_count(),
            busy: format!("{prefix}busy"),
            month_start: SystemTime::UNIX_EPOCH + (today - MONTH_DAYS) as u32 * DAY,
        };
        let increments = self.args.count.unwrap_or(INCREMENTS);
        ledger.fill(increments).await?;

        let [values, totals, transfers] = ledger.time_large_sums().await?;
        let by_day = SumOptions::default().from(ledger.month_start).by("day");
        let month = ledger.time_sum(&ledger.busy, by_day, MONTH_SUMS, increments);
        let month = month.await?;

        let counter_count = ledger.many_count;
        let mut report = Report {
            json: json!({ "counters": counter_count, "increments": increments }),
            rows: Vec::new(),
        };
        let of_all = format!("over {counter_count} counters");
        let of_month = format!("by day, over {increments} increments");
        let meanwhile = format!("{}/s during those sums", transfers.per_second());
        for (name, label, measured, what) in [
            ("values", "Sum of values", values, &of_all),
            ("totals", "Sum of totals", totals, &of_all),
            ("transfers", "Transfers", transfers, &meanwhile),
            ("month", "One month", month, &of_month),
        ] {
            let [p50, p99, max] = [0.5, 0.99, 1.0].map(|quantile| measured.latency_ms(quantile));
            report.json[name] = json!({ "latency_ms": { "p50": p50, "p99": p99, "max": max } });
            let text = format!("p50 {p50:.2} ms, p99 {p99:.2} ms, max {max:.2} ms, {what}");
            report.rows.push((label, text));
        }
        report.rows.push(("Checked", "every sum was exact".into()));
        Ok(report)
    }
}
