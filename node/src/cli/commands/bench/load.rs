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

#[derive(Clone, Copy)]
pub enum End<'a> {
    After(Duration),
    Count(u64),
    When(&'a Cell<bool>),
}

pub struct Measured {
    pub operations: u64,
    pub seconds: f64,
    latencies_us: Histogram<u64>,
}

/// `FuturesUnordered` gives way to other tasks when its futures wake themselves, which Tokio's
/// `yield_now` does not do.
fn yield_once() -> impl Future<Output = ()> {
    let mut has_yielded = false;
    std::future::poll_fn(move |context| {
        if std::mem::replace(&mut has_yielded, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
}

/// `operation` gets the numbers from 0 up.
pub async fn measure(
    in_flight: u32,
    end: End<'_>,
    operation: impl AsyncFn(u64) -> anyhow::Result<()>,
) -> anyhow::Result<Measured> {
    let (started, issued, latencies_us) = (
        Instant::now(),
        Cell::new(0),
        RefCell::new(Histogram::new(3)?),
    );
    let work = async |_| {
        let mut now = Instant::now();
        while match end {
            End::After(duration) => now - started < duration,
            End::Count(count) => issued.get() < count,
            End::When(is_over) => !is_over.get() || issued.get() == 0,
        } {
            let number = issued.replace(issued.get() + 1);
            if number.is_multiple_of(OPERATIONS_PER_YIELD) {
                yield_once().await;
            }
            operation(number).await?;
            let began = std::mem::replace(&mut now, Instant::now());
            latencies_us
                .borrow_mut()
                .record((now - began).as_micros() as u64)?;
        }
        anyhow::Ok(())
    };
    // All workers are one task. Once that had used up Tokio's budget, each worker that is ready
    // would be polled in vain.
    tokio::task::coop::unconstrained(
        (0..in_flight)
            .map(work)
            .collect::<FuturesUnordered<_>>()
            .try_collect::<()>(),
    )
    .await?;
    let seconds = started.elapsed().as_secs_f64();
    Ok(Measured {
        operations: issued.get(),
        seconds,
        latencies_us: latencies_us.into_inner(),
    })
}

impl Measured {
    pub fn latency_ms(&self, quantile: f64) -> f64 {
        self.latencies_us.value_at_quantile(quantile) as f64 / 1000.0
    }

    /// `noun` is the operations' name in the plural, and `checked` what was found to be right
    /// afterwards.
    pub fn report(&self, noun: &str, checked: String) -> Report {
        let Self {
            operations,
            seconds,
            ..
        } = *self;
        let rate = (operations as f64 / seconds).round() as u64;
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
