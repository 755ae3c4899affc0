//! `tally dev`: a local cluster that stays up.

use std::{path::PathBuf, pin::pin};

use anyhow::ensure;
use serde_json::json;

use crate::{
    cli::{
        input,
        local_cluster::{Layout, LocalCluster, LocalNode, addresses},
        options::DEFAULT_PORT,
        output::{Output, table},
    },
    server::interruption,
};

/// Where NATS clients look by default.
const NATS_PORT: u16 = 4222;
const HTTP_PORT: u16 = 7620;

#[derive(clap::Args)]
pub struct Args {
    /// How many nodes to run
    #[arg(long, default_value = "3", value_parser = input::node_count())]
    nodes: u16,
    /// The first node's port; the others follow it. 0 takes any free ones
    #[arg(long, default_value_t = DEFAULT_PORT, value_parser = clap::value_parser!(u16).range(..65530))]
    port: u16,
    /// The first node's port for NATS clients [default: 4222; free ones if that is taken or --port
    /// is changed]
    #[arg(long, value_name = "PORT", value_parser = clap::value_parser!(u16).range(1..65530))]
    nats_port: Option<u16>,
    /// The first node's port for the dashboard and metrics [default: 7620, or free ones in the
    /// same way]
    #[arg(long, value_name = "PORT", value_parser = clap::value_parser!(u16).range(1..65530))]
    http_port: Option<u16>,
    /// Keep the data here [default: a temporary folder, removed at the end]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
}

pub async fn run(args: Args, output: Output) -> anyhow::Result<()> {
    let mut interrupted = pin!(interruption()?);
    let usual = |first: u16| {
        if args.port == DEFAULT_PORT && addresses(first..first + args.nodes).is_ok() {
            first
        } else {
            0
        }
    };
    let layout = Layout {
        dir: args.data_dir.as_deref(),
        first_port: args.port,
        first_nats_port: Some(args.nats_port.unwrap_or_else(|| usual(NATS_PORT))),
        first_http_port: Some(args.http_port.unwrap_or_else(|| usual(HTTP_PORT))),
        is_verbose: true,
        ..Layout::default()
    };
    let mut cluster = tokio::select! {
        cluster = LocalCluster::start(args.nodes, layout) => cluster?,
        () = &mut interrupted => return Ok(()),
    };
    let (servers, dir) = (
        cluster.servers().join(","),
        cluster.dir.display().to_string(),
    );
    let describe = |node: &LocalNode| {
        let LocalNode {
            id,
            address,
            nats_address,
            http_address,
            ..
        } = node;
        json!({ "id": id, "address": address, "nats_address": nats_address, "http_address": http_address, "pid": node.process.id() })
    };
    let described: Vec<_> = cluster.nodes.iter().map(describe).collect();
    let rows = cluster.nodes.iter().map(|node| {
        let [nats, http] = [&node.nats_address, &node.http_address]
            .map(|address| address.clone().unwrap_or_default());
        [
            node.id.to_string(),
            node.address.clone(),
            nats,
            format!("http://{http}"),
            node.process.id().unwrap_or(0).to_string(),
        ]
    });
    output.show(
        json!({ "server": servers, "data_dir": dir, "nodes": described }),
        format!(
            "{}\n\nThe cluster is ready, with its data in {dir}. Ctrl-C stops it. In another \
             terminal:\n\n  export TALLY_SERVER={servers}\n  tally stream add HITS --subjects \
             'hits.>' --counter\n  tally counter incr hits.home\n",
            table(&["Node", "gRPC", "NATS", "Dashboard", "Process"], rows)
        ),
    )?;
    loop {
        tokio::select! {
            () = &mut interrupted => return cluster.stop().await,
            (id, status) = cluster.next_exit() => output.narrate(format!("Node {id} has ended ({}).", status?))?,
        }
        ensure!(!cluster.nodes.is_empty(), "all nodes have ended");
    }
}
