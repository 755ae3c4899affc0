//! `tally bench`: closed loops through the Rust client, each of which checks its result.

mod link;
mod load;
mod scale;
mod workloads;

use std::{path::PathBuf, time::Duration};

use serde_json::Value;
use tallystream_client::{Client, StreamConfig};
use tallystream_proto::MESSAGE_BYTES_MAX;

use crate::cli::{
    input,
    local_cluster::{Layout, LocalCluster},
    options::Global,
    output::{Output, table},
};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Workload {
    /// Increment counters
    Counter,
    /// Put keys
    Put,
    /// Get keys, linearizably
    Get,
    /// Publish messages
    Publish,
    /// Read a backlog of --count messages [default: 500000] from a consumer, and wait for each ack
    /// to commit
    Consume,
    /// Compare a stream of --count messages [default: 10000000] with one of 1000, and purge it
    Scale,
    /// Let an aggregate in a second, local cluster catch up on --count increments [default:
    /// 1000000], and follow more
    Link,
}

#[derive(clap::Args)]
pub struct Args {
    #[arg(value_enum, default_value = "counter")]
    workload: Workload,
    /// How long to run
    #[arg(long, default_value = "10s", value_parser = input::positive_duration)]
    duration: Duration,
    /// Run for this many operations instead
    #[arg(long, conflicts_with = "duration", value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// Operations that await their answers at any time
    #[arg(long, default_value = "1024", value_parser = clap::value_parser!(u32).range(1..=65536))]
    in_flight: u32,
    /// How many counters, keys or subjects share them [default: 1 counter, 10000 keys, 1000
    /// subjects]
    #[arg(long, visible_aliases = ["counters", "keys"], value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    subjects: Option<u64>,
    /// The bytes in a value or a body
    #[arg(long, default_value = "128", value_parser = clap::value_parser!(u64).range(..=MESSAGE_BYTES_MAX as u64))]
    size: u64,
    /// Give each increment or message a Nats-Msg-Id
    #[arg(long)]
    msg_ids: bool,
    /// How many local nodes to start, without --server
    #[arg(long, default_value = "3", value_parser = input::node_count())]
    nodes: u16,
    /// Where local nodes put their temporary data. A folder in memory makes fsync free. [default:
    /// the present folder]
    #[arg(long, value_name = "DIR")]
    dir: Option<PathBuf>,
}

impl Args {
    async fn start_cluster(&self) -> anyhow::Result<LocalCluster> {
        let parent = self.dir.clone().unwrap_or_else(|| ".".into());
        LocalCluster::start(
            self.nodes,
            Layout {
                scratch_in: Some(&parent),
                ..Layout::default()
            },
        )
        .await
    }
}

/// One run.
struct Bench {
    args: Args,
    client: Client,
    output: Output,
    /// Sets this run's streams and subjects apart from any others.
    tag: String,
}

/// What a run has found, for scripts and for people.
struct Report {
    json: Value,
    rows: Vec<(&'static str, String)>,
}

impl Bench {
    fn subjects(&self) -> u64 {
        self.args.subjects.unwrap_or(match self.args.workload {
            Workload::Counter | Workload::Link => 1,
            Workload::Put | Workload::Get => 10_000,
            Workload::Publish | Workload::Consume | Workload::Scale => 1000,
        })
    }

    /// The settings of this run's stream number `nth`, and what its subjects begin with.
    fn stream(&self, nth: u8) -> (StreamConfig, String) {
        let (name, prefix) = (
            format!("BENCH_{}{nth}", self.tag),
            format!("b{}{nth}.", self.tag),
        );
        (
            StreamConfig {
                name,
                subjects: vec![format!("{prefix}>")],
                ..StreamConfig::default()
            },
            prefix,
        )
    }

    async fn clean_up(&self) -> anyhow::Result<()> {
        for config in self
            .client
            .list_streams()
            .await?
            .into_iter()
            .filter_map(|info| info.config)
        {
            if config.name.starts_with(&format!("BENCH_{}", self.tag)) {
                self.client.delete_stream(&config.name).await?;
            }
        }
        Ok(())
    }
}

pub async fn run(args: Args, global: &Global, output: Output) -> anyhow::Result<()> {
    let cluster = if global.server.is_empty() {
        Some(args.start_cluster().await?)
    } else {
        None
    };
    let servers = cluster
        .as_ref()
        .map_or_else(|| global.server.clone(), LocalCluster::servers);
    let client = if cluster.is_some() {
        global.client_of(&servers)?
    } else {
        global.client()?
    };
    let bench = Bench {
        args,
        client,
        output,
        tag: format!("{:05x}", fastrand::u32(..1 << 20)),
    };
    let report = match bench.args.workload {
        Workload::Counter => bench.counter().await,
        Workload::Put => bench.put().await,
        Workload::Get => bench.get().await,
        Workload::Publish => bench.publish().await,
        Workload::Consume => bench.consume().await,
        Workload::Scale => bench.scale(&servers).await,
        Workload::Link => bench.link(servers, global).await,
    };
    let nodes = cluster.iter().flat_map(|cluster| &cluster.nodes);
    let memory_mib = nodes
        .filter_map(|node| peak_memory_mib(node.process.id()?))
        .max();
    let ended = match cluster {
        Some(cluster) => cluster.stop().await,
        None => bench.clean_up().await,
    };
    let Report { mut json, mut rows } = report?;
    json["peak_memory_mib"] = memory_mib.into();
    rows.extend(memory_mib.map(|mib| {
        (
            "Memory",
            format!("{mib} MiB at the peak, on the largest node"),
        )
    }));
    output
        .show(
            json,
            table(
                &[],
                rows.into_iter()
                    .map(|(label, value)| [label.to_owned(), value]),
            ),
        )
        .and(ended)
}

/// The most memory that a process has had resident, where the system says.
fn peak_memory_mib(pid: u32) -> Option<u64> {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let kib = status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:"))?
        .trim()
        .strip_suffix(" kB")?;
    kib.parse::<u64>().ok().map(|kib| kib / 1024)
}
