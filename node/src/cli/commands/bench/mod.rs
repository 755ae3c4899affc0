//! `tally bench`: measures a workload through the Rust client, and checks its result.
//!
//! A run uses the cluster of `--server`, or else starts a local one. It makes streams of its own,
//! and deletes them at its end. `load` is the closed loop that issues and times operations.
//! `workloads` has the workloads that measure a rate, and the other files have one workload each.

mod ids;
mod import;
mod link;
mod load;
mod scale;
mod sum;
mod workloads;

use std::{path::PathBuf, time::Duration};

use serde_json::Value;
use tallystream_client::{Client, StreamConfig};
use tallystream_proto::MESSAGE_BYTES_MAX;

use crate::cli::{
    input,
    local_cluster::{Layout, LocalCluster},
    options::Global,
    output::{Output, labelled},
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
    /// Send --count increments [default: 100000000] with ids that last 35 days, and restart the
    /// local nodes
    Ids,
    /// Sum --counters counters [default: 1000000] while transfers run, and one counter's month of
    /// --count increments [default: 1000000] by day
    Sum,
    /// Import a file of --count rows [default: 1000000], for --counters counters [default: 1000000]
    Import,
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
    #[arg(
        long,
        visible_aliases = ["counters", "keys"],
        value_name = "N",
        value_parser = clap::value_parser!(u64).range(1..)
    )]
    subjects: Option<u64>,
    /// The bytes in a value or a body
    #[arg(
        long,
        default_value = "128",
        value_parser = clap::value_parser!(u64).range(..=MESSAGE_BYTES_MAX as u64)
    )]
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
        let layout = Layout {
            scratch_in: Some(&parent),
            ..Layout::default()
        };
        LocalCluster::start(self.nodes, layout).await
    }
}

/// One run of a workload.
struct Bench {
    args: Args,
    client: Client,
    output: Output,
    /// Sets this run's streams and subjects apart from any others.
    tag: String,
}

/// What a run has found.
struct Report {
    /// The findings for scripts.
    json: Value,
    /// The findings for people, as labels and values.
    rows: Vec<(&'static str, String)>,
}

impl Bench {
    /// How many counters, keys or subjects share the operations.
    fn subject_count(&self) -> u64 {
        let default = match self.args.workload {
            Workload::Counter | Workload::Link | Workload::Ids => 1,
            Workload::Put | Workload::Get => 10_000,
            Workload::Publish | Workload::Consume | Workload::Scale => 1000,
            Workload::Sum | Workload::Import => 1_000_000,
        };
        self.args.subjects.unwrap_or(default)
    }

    /// The settings of this run's stream number `nth`, and what its subjects begin with.
    fn stream(&self, nth: u8) -> (StreamConfig, String) {
        let prefix = format!("b{}{nth}.", self.tag);
        let config = StreamConfig {
            name: format!("BENCH_{}{nth}", self.tag),
            subjects: vec![format!("{prefix}>")],
            ..StreamConfig::default()
        };
        (config, prefix)
    }

    async fn run_workload(
        &self,
        servers: Vec<String>,
        local_cluster: Option<&mut LocalCluster>,
        global: &Global,
    ) -> anyhow::Result<Report> {
        match self.args.workload {
            Workload::Counter => self.counter().await,
            Workload::Put => self.put().await,
            Workload::Get => self.get().await,
            Workload::Publish => self.publish().await,
            Workload::Consume => self.consume().await,
            Workload::Scale => self.scale(&servers).await,
            Workload::Link => self.link(servers, global).await,
            Workload::Ids => self.ids(local_cluster).await,
            Workload::Sum => self.sum().await,
            Workload::Import => self.import().await,
        }
    }

    /// Deletes the streams that this run has made.
    async fn delete_streams(&self) -> anyhow::Result<()> {
        let name_prefix = format!("BENCH_{}", self.tag);
        for info in self.client.list_streams().await? {
            if let Some(config) = info.config
                && config.name.starts_with(&name_prefix)
            {
                self.client.delete_stream(&config.name).await?;
            }
        }
        Ok(())
    }
}

pub async fn run(args: Args, global: &Global, output: Output) -> anyhow::Result<()> {
    let mut local_cluster = if global.server.is_empty() {
        Some(args.start_cluster().await?)
    } else {
        None
    };
    let (servers, client) = match &local_cluster {
        Some(cluster) => (cluster.servers(), global.local_client(&cluster.servers())?),
        None => (global.server.clone(), global.client()?),
    };

    let tag = format!("{:05x}", fastrand::u32(..1 << 20));
    let bench = Bench {
        args,
        client,
        output,
        tag,
    };
    let report = bench
        .run_workload(servers, local_cluster.as_mut(), global)
        .await;

    // The run cleans up after a failure too. A failure to clean up is reported last.
    let memory_mib = local_cluster
        .as_ref()
        .and_then(LocalCluster::peak_memory_mib);
    let cleaned_up = match local_cluster {
        Some(cluster) => cluster.stop().await,
        None => bench.delete_streams().await,
    };

    let Report { mut json, mut rows } = report?;
    json["peak_memory_mib"] = memory_mib.into();
    if let Some(mib) = memory_mib {
        let memory = format!("{mib} MiB at the peak, on the largest node");
        rows.push(("Memory", memory));
    }
    output.show(json, labelled(rows))?;
    cleaned_up
}
