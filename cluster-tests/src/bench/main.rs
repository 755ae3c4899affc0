//! The benchmark, which compares Tallystream with nats-server and Redis on one machine.
//! `scripts/bench` runs it.
//!
//! A [`Row`] is one workload, and a [`System`] is a server together with the way in which it is
//! called. Each run measures one row on one system, on a new cluster that [`servers`] starts on
//! loopback. [`rates`] has the rows that measure throughput, and [`trials`] has the others. Both
//! describe their work as a [`load::Load`], which a driver in [`nats`] or [`grpc`] sends. A run
//! that measures a rate fails unless the servers have stored what they acknowledged. In the end,
//! [`report`] prints the medians and [`chart`] draws them.
//!
//! [`metering`] has the rows for limits and holds, for which [`redis`] is the peer, and [`expiry`]
//! those in which very much expires at once.

mod chart;
mod expiry;
mod grpc;
mod load;
mod metering;
mod nats;
mod rates;
mod redis;
mod report;
mod servers;
mod trials;

use std::{path::PathBuf, time::Duration};

use anyhow::Context;
use clap::{Parser, ValueEnum};

use self::{
    rates::Workload,
    report::{Figures, Report},
    servers::System,
};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// A workload, which becomes a row of the report.
///
/// The order matters: the rows up to `Get` share the table of rates, and those from `Large` on run
/// only when they are asked for. The comments on the variants are the text of `--help`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum Row {
    /// One counter, with 1,024 in flight as in all rows that do not say otherwise
    Hot,
    /// 100,000 counters
    Many,
    /// 1,000 counters, and a message id on each increment
    Ids,
    /// 16 streams
    Streams,
    /// 1,000 counters, 64 in flight
    Narrow,
    /// One in flight
    Lone,
    /// Puts of 128 bytes to 10,000 keys
    Put,
    Get,
    /// 1,000 counters with three windows, and two limits on each increment
    Limited,
    /// Holds on 1,000 counters, each added and then settled
    Holds,
    /// The time from killing the leader to the next ack
    Failover,
    /// 1,000 streams that nobody uses
    Idle,
    /// The memory of one node with 2 million counters
    Memory,
    /// The same with 20 million, and a restart
    Large,
    /// `ids` for five minutes
    Sustained,
    /// The slowest write while a million keys expire together
    ExpiringKeys,
    /// The same for a million holds
    ExpiringHolds,
    /// The same for a million windows' totals
    ExpiringTotals,
    /// What a million counters with a rate leave behind under `max_age`
    IdleRates,
}

#[derive(Parser)]
#[command(name = "scripts/bench")]
pub struct Args {
    /// [default: all before `large`]
    rows: Vec<Row>,
    /// [default: all that a row is meant for]
    #[arg(long, value_delimiter = ',')]
    systems: Vec<System>,
    /// Each figure is the median of this many runs, each on a new cluster
    #[arg(long, default_value = "3", value_parser = clap::value_parser!(u8).range(1..))]
    runs: u8,
    /// How long a rate is measured, after a second of warming up
    #[arg(long, default_value = "10", value_parser = clap::value_parser!(u64).range(1..=3600))]
    seconds: u64,
    /// Draw the ratios into this SVG file
    #[arg(long)]
    chart: Option<PathBuf>,
    #[arg(long, default_value = "target/release/tally")]
    tally: PathBuf,
    #[arg(long, default_value = "nats-server")]
    nats_server: PathBuf,
    #[arg(long, default_value = "redis-server")]
    redis_server: PathBuf,
    /// Where the servers keep their data. A folder in memory makes fsync free
    #[arg(long, default_value = "target")]
    dir: PathBuf,
}

impl Row {
    /// The systems that this row is meant for.
    fn systems(self) -> &'static [System] {
        use System::*;
        match self {
            Self::Hot => &[Nats, NatsFsync, Tally, Grpc, RustClient, Unary],
            Self::Get => &[Nats, Tally, Grpc],
            Self::Limited => &[Redis, Tally, Grpc, RustClient],
            Self::Holds
            | Self::ExpiringKeys
            | Self::ExpiringHolds
            | Self::ExpiringTotals
            | Self::IdleRates => &[RustClient],
            Self::Failover | Self::Idle | Self::Memory => &[Nats, Tally],
            Self::Large | Self::Sustained => &[Tally],
            _ => &[Nats, NatsFsync, Tally, Grpc],
        }
    }
}

impl Args {
    /// The rows that were asked for, or else all but those that take long.
    fn chosen_rows(&self) -> Vec<Row> {
        if !self.rows.is_empty() {
            return self.rows.clone();
        }
        let all = Row::value_variants().iter().copied();
        all.filter(|row| *row < Row::Large).collect()
    }

    fn is_chosen(&self, system: System) -> bool {
        self.systems.is_empty() || self.systems.contains(&system)
    }
}

/// Measures `row` on `system` once, on a new cluster.
fn run_once(args: &Args, row: Row, system: System) -> anyhow::Result<Figures> {
    match row {
        Row::Limited => metering::limited(args, system),
        Row::Holds => metering::holds(args),
        Row::ExpiringKeys | Row::ExpiringHolds | Row::ExpiringTotals => expiry::together(args, row),
        Row::IdleRates => expiry::idle_rates(args),
        Row::Failover => trials::failover(args, system),
        Row::Idle => trials::idle(args, system),
        Row::Memory => trials::distinct_counters(args, system, 2_000_000),
        Row::Large => trials::distinct_counters(args, system, 20_000_000),
        Row::Sustained => {
            rates::measure(args, system, &Workload::of(row), Duration::from_secs(300))
        }
        _ => rates::measure(
            args,
            system,
            &Workload::of(row),
            Duration::from_secs(args.seconds),
        ),
    }
}

fn main() -> anyhow::Result<()> {
    let args = Args::parse();
    let mut report = Report::default();
    for row in args.chosen_rows() {
        // The systems take turns, so that a change in the machine's speed affects all of them.
        for _ in 0..args.runs {
            for &system in row.systems() {
                if args.is_chosen(system) {
                    let figures = run_once(&args, row, system)
                        .with_context(|| format!("{row:?} on {system:?}"))?;
                    report.add(row, system, figures);
                }
            }
        }
    }

    print!("{}", report.tables());
    if let Some(path) = args.chart {
        std::fs::write(path, chart::draw(&report))?;
    }
    Ok(())
}
