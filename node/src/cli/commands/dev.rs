//! `tally dev`: a local cluster that stays up.

use std::{path::PathBuf, pin::pin};

use anyhow::ensure;
use serde_json::{Value, json};

use crate::{
    cli::{
        input,
        local_cluster::{Layout, LocalCluster, LocalNode, are_ports_free},
        options::DEFAULT_PORT,
        output::{Output, table},
    },
    server::interruption,
};

/// Where NATS clients look by default.
const NATS_PORT: u16 = 4222;
/// The first node's usual port for HTTP.
const HTTP_PORT: u16 = 7620;

#[derive(clap::Args)]
pub struct Args {
    /// How many nodes to run
    #[arg(long, default_value = "3", value_parser = input::node_count())]
    nodes: u16,
    /// The first node's port; the others follow it. 0 takes any free ones
    #[arg(
        long,
        default_value_t = DEFAULT_PORT,
        value_parser = clap::value_parser!(u16).range(..65530)
    )]
    port: u16,
    /// The first node's port for NATS clients [default: 4222; free ones if that is taken or --port
    /// is changed]
    #[arg(long, value_name = "PORT", value_parser = clap::value_parser!(u16).range(1..65530))]
    nats_port: Option<u16>,
    /// The first node's port for the HTTP API, the dashboard and metrics [default: 7620, or free
    /// ones in the same way]
    #[arg(long, value_name = "PORT", value_parser = clap::value_parser!(u16).range(1..65530))]
    http_port: Option<u16>,
    /// Keep the data here [default: a temporary folder, removed at the end]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
}

impl Args {
    fn layout(&self) -> Layout<'_> {
        let nats_port = self
            .nats_port
            .unwrap_or_else(|| self.usual_or_any(NATS_PORT));
        let http_port = self
            .http_port
            .unwrap_or_else(|| self.usual_or_any(HTTP_PORT));
        Layout {
            dir: self.data_dir.as_deref(),
            first_port: self.port,
            first_nats_port: Some(nats_port),
            first_http_port: Some(http_port),
            is_verbose: true,
            ..Layout::default()
        }
    }

    /// Returns `usual_port` if `--port` is the default too and the ports from it on are free.
    /// Otherwise it returns 0, which stands for any free ports.
    fn usual_or_any(&self, usual_port: u16) -> u16 {
        if self.port == DEFAULT_PORT && are_ports_free(usual_port, self.nodes) {
            usual_port
        } else {
            0
        }
    }
}

pub async fn run(args: Args, output: Output) -> anyhow::Result<()> {
    let mut interrupted = pin!(interruption()?);
    let mut cluster = tokio::select! {
        cluster = LocalCluster::start(args.nodes, args.layout()) => cluster?,
        () = &mut interrupted => return Ok(()),
    };
    show_cluster(&cluster, output)?;

    loop {
        let (id, status) = tokio::select! {
            () = &mut interrupted => return cluster.stop().await,
            exit = cluster.next_exit() => exit,
        };
        output.narrate(format!("Node {id} has ended ({}).", status?))?;
        ensure!(!cluster.nodes.is_empty(), "all nodes have ended");
    }
}

/// Shows where the nodes listen, and what to try first.
fn show_cluster(cluster: &LocalCluster, output: Output) -> anyhow::Result<()> {
    let servers = cluster.servers().join(",");
    let dir = cluster.dir.display().to_string();

    let nodes: Vec<_> = cluster.nodes.iter().map(node_json).collect();
    let json = json!({ "server": servers, "data_dir": dir, "nodes": nodes });

    let headings = ["Node", "gRPC", "NATS", "HTTP", "Process"];
    let node_table = table(&headings, cluster.nodes.iter().map(node_row));
    let text = format!(
        "{node_table}\n\nThe cluster is ready, with its data in {dir}. Ctrl-C stops it. In \
         another terminal:\n\n  export TALLY_SERVER={servers}\n  tally stream add HITS --subjects \
         'hits.>' --counter\n  tally counter incr hits.home\n"
    );
    output.show(json, text)
}

fn node_json(node: &LocalNode) -> Value {
    json!({
        "id": node.id,
        "address": node.address,
        "nats_address": node.nats_address,
        "http_address": node.http_address,
        "pid": node.process.id(),
    })
}

fn node_row(node: &LocalNode) -> [String; 5] {
    let http_address = node.http_address.as_deref().unwrap_or_default();
    [
        node.id.to_string(),
        node.address.clone(),
        node.nats_address.clone().unwrap_or_default(),
        format!("http://{http_address}"),
        node.process.id().unwrap_or(0).to_string(),
    ]
}
