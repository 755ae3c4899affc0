//! Compares Tallystream with nats-server on this machine. `scripts/bench` runs it.

mod chart;
mod grpc;
mod load;
mod nats;
mod rates;
mod report;
mod servers;
mod trials;

use std::{path::PathBuf, time::Duration};

use clap::{Parser, ValueEnum};

use self::{report::Report, servers::System};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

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
}

#[derive(Parser)]
#[command(name = "scripts/bench")]
pub struct Args {
    /// [default: all but the last two]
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
    /// Where the servers keep their data. A folder in memory makes fsync free
    #[arg(long, default_value = "target")]
    dir: PathBuf,
}

impl Row {
    fn systems(self) -> &'static [System] {
        use System::*;
        match self {
            Self::Hot => &[Nats, NatsFsync, Tally, Grpc, RustClient, Unary],
            Self::Get => &[Nats, Tally, Grpc],
            Self::Failover | Self::Idle | Self::Memory => &[Nats, Tally],
            Self::Large | Self::Sustained => &[Tally],
            _ => &[Nats, NatsFsync, Tally, Grpc],
        }
    }
}

fn main() -> anyhow::Result<()> {
    let (args, mut report) = (Args::parse(), Report::default());
    let usual = Row::value_variants()
        .iter()
        .copied()
        .filter(|row| *row < Row::Large);
    for row in if args.rows.is_empty() {
        usual.collect()
    } else {
        args.rows.clone()
    } {
        // The systems take turns, so that the machine's moods reach all of them.
        for _ in 0..args.runs {
            for &system in row
                .systems()
                .iter()
                .filter(|it| args.systems.is_empty() || args.systems.contains(it))
            {
                let figures = match row {
                    Row::Failover => trials::failover(&args, system),
                    Row::Idle => trials::idle(&args, system),
                    Row::Memory => trials::distinct_counters(&args, system, 2_000_000),
                    Row::Large => trials::distinct_counters(&args, system, 20_000_000),
                    Row::Sustained => rates::measure(&args, system, row, Duration::from_secs(300)),
                    _ => rates::measure(&args, system, row, Duration::from_secs(args.seconds)),
                };
                report.add(
                    row,
                    system,
                    figures.map_err(|error| error.context(format!("{row:?} on {system:?}")))?,
                );
            }
        }
    }
    print!("{}", report.tables());
    Ok(args
        .chart
        .map_or(Ok(()), |path| std::fs::write(path, chart::draw(&report)))?)
}
