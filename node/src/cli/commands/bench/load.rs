//! A closed loop: each of a number of workers begins its next operation when its last has been
//! answered.

use std::{
    cell::{Cell, RefCell},
    task::Poll,
    time::{Duration, Instant},
};

use futures_util::{TryStreamExt, stream::FuturesUnordered};
use hdrhistogram::Histogram;
use serde_json::json;

use super::Report;

/// The workers give way this often, so that the client sends some operations while others are still
/// being begun.
const OPERATIONS_PER_YIELD: u64 = 96;

/// When the workers stop beginning operations.
#[derive(Clone, Copy)]
pub enum End<'a> {
    /// Once this much time has passed.
    After(Duration),
    /// Once this many operations have been begun.
    Count(u64),
    /// Once the flag is set, but not before the first operation.
    When(&'a Cell<bool>),
}

impl End<'_> {
    fn is_reached(self, elapsed: impl FnOnce() -> Duration, operations_begun: u64) -> bool {
        match self {
            Self::After(duration) => elapsed() >= duration,
            Self::Count(count) => operations_begun >= count,
            Self::When(is_over) => is_over.get() && operations_begun > 0,
        }
    }
}

/// How many operations a loop has made, and how long they took.
pub struct Measured {
    pub operations: u64,
    pub seconds: f64,
    latencies_us: Histogram<u64>,
}

/// Gives way to other tasks once. `FuturesUnordered` does so when its futures wake themselves,
/// which Tokio's `yield_now` does not do.
fn yield_once() -> impl Future<Output = ()> {
    let mut has_yielded = false;
    std::future::poll_fn(move |context| {
        if has_yielded {
            return Poll::Ready(());
        }
        has_yielded = true;
        context.waker().wake_by_ref();
        Poll::Pending
    })
}

/// Lets `in_flight` workers repeat `operation` until `end`. Each call gets the next number, from 0
/// up.
pub async fn measure(
    in_flight: u32,
    end: End<'_>,
    operation: impl AsyncFn(u64) -> anyhow::Result<()>,
) -> anyhow::Result<Measured> {
    let started = Instant::now();
    let operations_begun = Cell::new(0);
    let latencies_us = RefCell::new(Histogram::new(3)?);

    let worker = async |_| {
        let mut began = Instant::now();
        while !end.is_reached(|| began - started, operations_begun.get()) {
            let number = operations_begun.get();
            operations_begun.set(number + 1);
            if number.is_multiple_of(OPERATIONS_PER_YIELD) {
                yield_once().await;
            }
            operation(number).await?;

            let answered = Instant::now();
            let latency_us = (answered - began).as_micros() as u64;
            latencies_us.borrow_mut().record(latency_us)?;
            began = answered;
        }
        anyhow::Ok(())
    };

    // All workers are one task. Once that had used up Tokio's budget, each worker that is ready
    // would be polled in vain.
    let workers: FuturesUnordered<_> = (0..in_flight).map(worker).collect();
    tokio::task::coop::unconstrained(workers.try_collect::<()>()).await?;

    Ok(Measured {
        operations: operations_begun.get(),
        seconds: started.elapsed().as_secs_f64(),
        latencies_us: latencies_us.into_inner(),
    })
}

impl Measured {
    pub fn per_second(&self) -> u64 {
        (self.operations as f64 / self.seconds).round() as u64
    }

    pub fn latency_ms(&self, quantile: f64) -> f64 {
        self.latencies_us.value_at_quantile(quantile) as f64 / 1000.0
    }

    /// Reports the rate and the latencies. `noun` is the operations' name in the plural, and
    /// `checked` says what was found to be right afterwards.
    pub fn report(&self, noun: &str, checked: String) -> Report {
        let operations = self.operations;
        let seconds = self.seconds;
        let rate = self.per_second();
        let [p50, p90, p99, p999, max] =
            [0.5, 0.9, 0.99, 0.999, 1.0].map(|quantile| self.latency_ms(quantile));

        let json = json!({
            "operations": operations,
            "seconds": seconds,
            "per_second": rate,
            "latency_ms": { "p50": p50, "p90": p90, "p99": p99, "p999": p999, "max": max },
        });

        let latency = format!(
            "p50 {p50:.2} ms, p90 {p90:.2} ms, p99 {p99:.2} ms, p99.9 {p999:.2} ms, max {max:.2} \
             ms"
        );
        let throughput = format!("{rate} {noun}/s ({operations} in {seconds:.1} s)");
        Report {
            json,
            rows: vec![
                ("Throughput", throughput),
                ("Latency", latency),
                ("Checked", checked),
            ],
        }
    }
}
