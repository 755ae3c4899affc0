//! What a node counts and times as it works. The help text of each metric says what it means.
//!
//! Figures that can be read off the node's state are not kept here, but read when they are asked
//! for.

use std::sync::LazyLock;

use prometheus::{Histogram, HistogramOpts, IntCounter, core::Collector};

/// The upper bounds of every histogram's buckets.
const BUCKET_SECONDS: [f64; 14] = [
    0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0,
];

pub static WRITES: LazyLock<IntCounter> = LazyLock::new(|| {
    counter(
        "tally_writes_total",
        "Writes that this node has answered as a leader",
    )
});

pub static READS: LazyLock<IntCounter> =
    LazyLock::new(|| counter("tally_reads_total", "Reads that its replicas have served"));

pub static OVERLOADS: LazyLock<IntCounter> =
    LazyLock::new(|| counter("tally_overloads_total", "Commands refused for a full queue"));

pub static DENIALS: LazyLock<IntCounter> = LazyLock::new(|| {
    counter(
        "tally_denials_total",
        "Calls refused for their token, or for having none",
    )
});

pub static ELECTIONS: LazyLock<IntCounter> = LazyLock::new(|| {
    counter(
        "tally_elections_total",
        "Times that it has become the leader of a group",
    )
});

pub static SCRUBS: LazyLock<IntCounter> = LazyLock::new(|| {
    counter(
        "tally_scrubs_total",
        "Times that it has checked all of its data",
    )
});

pub static MISMATCHES: LazyLock<IntCounter> = LazyLock::new(|| {
    counter(
        "tally_digest_mismatches_total",
        "Times that it found two replicas to differ",
    )
});

pub static COMMIT_SECONDS: LazyLock<Histogram> = LazyLock::new(|| {
    histogram(
        "tally_commit_seconds",
        "From proposing an entry to having applied it",
    )
});

pub static FSYNC_SECONDS: LazyLock<Histogram> =
    LazyLock::new(|| histogram("tally_fsync_seconds", "One sync of the write-ahead log"));

fn counter(name: &str, help: &str) -> IntCounter {
    IntCounter::new(name, help).expect("the name is valid")
}

fn histogram(name: &str, help: &str) -> Histogram {
    Histogram::with_opts(HistogramOpts::new(name, help).buckets(BUCKET_SECONDS.into()))
        .expect("the name is valid")
}

/// Every metric of this file.
pub fn all() -> [&'static dyn Collector; 9] {
    [
        &*WRITES,
        &*READS,
        &*OVERLOADS,
        &*DENIALS,
        &*ELECTIONS,
        &*SCRUBS,
        &*MISMATCHES,
        &*COMMIT_SECONDS,
        &*FSYNC_SECONDS,
    ]
}
