//! A cluster of child processes on loopback, for `demo`, `dev` and `bench`.

use std::{
    net::{Ipv4Addr, TcpListener},
    path::{Path, PathBuf},
    process::{ExitStatus, Stdio},
    time::Duration,
};

use anyhow::{Context, bail};
use futures_util::future::select_all;
use tallystream_client::{Client, Options};
use tempfile::TempDir;
use tokio::process::{Child, ChildStdin, Command};

/// How long the nodes may take until they serve.
const START_WAIT: Duration = Duration::from_secs(60);
/// The pause before a node that does not serve yet is asked again.
const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// The only `TALLY_*` variables that the nodes inherit. The others are meant for a single node of
/// the user's own, and could not be right for several.
const INHERITED_VARIABLES: [&str; 3] = [
    "TALLY_LOG_RETAIN",
    "TALLY_WRITE_BUFFER",
    "TALLY_CLUSTER_NAME",
];

/// A child process that runs `tally serve`.
pub struct LocalNode {
    pub id: u64,
    /// The gRPC address for clients.
    pub address: String,
    pub nats_address: Option<String>,
    pub http_address: Option<String>,
    pub process: Child,
    /// The node's standard input. The node stops when it is closed, as it is when this process
    /// dies.
    lifeline: Option<ChildStdin>,
    command: Command,
}

/// The running nodes. Dropping it kills them, and removes their data if that is temporary.
pub struct LocalCluster {
    pub nodes: Vec<LocalNode>,
    /// The folder that holds the data directory of each node.
    pub dir: PathBuf,
    /// Owns `dir`, if that is temporary.
    scratch: Option<TempDir>,
    /// The most memory that a process had, among those that a restart has ended.
    earlier_peak_mib: Option<u64>,
}

/// Where the nodes keep their data and listen.
#[derive(Default)]
pub struct Layout<'a> {
    /// The folder for the data. `None` stands for a temporary one.
    pub dir: Option<&'a Path>,
    /// Where a temporary folder is made, if not in the system's place for them.
    pub scratch_in: Option<&'a Path>,
    /// The first node's client port, with the others following. 0 stands for any free ports.
    pub first_port: u16,
    /// The same for NATS clients. With `None`, the nodes have no such port.
    pub first_nats_port: Option<u16>,
    /// The same for HTTP.
    pub first_http_port: Option<u16>,
    /// Whether the nodes log their warnings too.
    pub is_verbose: bool,
}

impl Layout<'_> {
    /// Returns the folder for the data, and its owner if it is a temporary one.
    fn data_folder(&self) -> anyhow::Result<(PathBuf, Option<TempDir>)> {
        if let Some(dir) = self.dir {
            return Ok((dir.to_owned(), None));
        }

        let parent = self
            .scratch_in
            .map_or_else(std::env::temp_dir, Path::to_owned);
        let scratch = TempDir::with_prefix_in("tally-", parent)
            .context("cannot make a folder for the nodes")?;
        Ok((scratch.path().to_owned(), Some(scratch)))
    }
}

/// Finds addresses on loopback that are free, and different: each is held until this is dropped.
#[derive(Default)]
struct Reservations {
    listeners: Vec<TcpListener>,
}

impl Reservations {
    /// Reserves `count` ports from `first_port` on: any free ones if that is 0, and none if it is
    /// `None`.
    fn reserve(&mut self, first_port: Option<u16>, count: u16) -> anyhow::Result<Vec<String>> {
        let Some(first_port) = first_port else {
            return Ok(Vec::new());
        };

        let mut addresses = Vec::new();
        for offset in 0..count {
            let port = if first_port == 0 {
                0
            } else {
                first_port + offset
            };
            let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port))
                .with_context(|| format!("cannot use port {port}"))?;
            addresses.push(listener.local_addr()?.to_string());
            self.listeners.push(listener);
        }
        Ok(addresses)
    }
}

/// Whether `count` ports from `first_port` on are free on loopback.
pub fn are_ports_free(first_port: u16, count: u16) -> bool {
    let mut reservations = Reservations::default();
    reservations.reserve(Some(first_port), count).is_ok()
}

impl LocalCluster {
    /// Starts `count` nodes, and returns once the cluster serves.
    pub async fn start(count: u16, layout: Layout<'_>) -> anyhow::Result<Self> {
        let (dir, scratch) = layout.data_folder()?;

        let mut reservations = Reservations::default();
        let client_addresses = reservations.reserve(Some(layout.first_port), count)?;
        let peer_addresses = reservations.reserve(Some(0), count)?;
        let nats_addresses = reservations.reserve(layout.first_nats_port, count)?;
        let http_addresses = reservations.reserve(layout.first_http_port, count)?;
        drop(reservations);

        let peers = peers_flag(&peer_addresses);
        let log_level = if layout.is_verbose { "warn" } else { "error" };
        let mut cluster = Self {
            nodes: Vec::new(),
            dir,
            scratch,
            earlier_peak_mib: None,
        };
        for (index, address) in client_addresses.into_iter().enumerate() {
            let id = index as u64 + 1;
            let nats_address = nats_addresses.get(index).cloned();
            let http_address = http_addresses.get(index).cloned();
            let data_dir = cluster.dir.join(format!("node-{id}"));

            let mut command = serve_command()?;
            command.args(["--id", &id.to_string()]);
            command.args(["--listen", &address]);
            command.args(["--peers", &peers]);
            command.args(["--log-level", log_level]);
            command.arg("--data-dir").arg(data_dir);
            if let Some(address) = &http_address {
                command.args(["--http-listen", address, "--http-api"]);
            }
            if let Some(address) = &nats_address {
                command.args(["--nats-listen", address]);
            }

            let mut process = command.spawn().context("cannot start a node")?;
            let lifeline = process.stdin.take();
            cluster.nodes.push(LocalNode {
                id,
                address,
                nats_address,
                http_address,
                process,
                lifeline,
                command,
            });
        }

        cluster.wait_for_start().await?;
        Ok(cluster)
    }

    /// Waits until every node serves. It fails if one ends first, or if they take too long.
    async fn wait_for_start(&mut self) -> anyhow::Result<()> {
        let servers = self.servers();
        tokio::select! {
            ready = tokio::time::timeout(START_WAIT, until_ready(&servers)) => {
                ready.context("the nodes did not come up")?
            }
            (id, status) = self.next_exit() => bail!("node {id} did not start ({})", status?),
        }
    }

    /// The nodes' addresses for clients.
    pub fn servers(&self) -> Vec<String> {
        self.nodes.iter().map(|node| node.address.clone()).collect()
    }

    /// Waits for a node to end, and forgets it. There must be one.
    pub async fn next_exit(&mut self) -> (u64, std::io::Result<ExitStatus>) {
        let nodes = self.nodes.iter_mut();
        let exits = nodes.map(|node| Box::pin(node.process.wait()));
        let (status, index, _) = select_all(exits).await;
        (self.nodes.remove(index).id, status)
    }

    /// Ends a node as `kill -9` does.
    pub async fn kill(&mut self, id: u64) -> anyhow::Result<()> {
        let node = self
            .nodes
            .iter_mut()
            .find(|node| node.id == id)
            .with_context(|| format!("there is no node {id}"))?;
        Ok(node.process.kill().await?)
    }

    /// Ends all nodes as `kill -9` does, starts them again, and returns once the cluster serves.
    pub async fn restart(&mut self) -> anyhow::Result<()> {
        self.earlier_peak_mib = self.peak_memory_mib();
        for node in &mut self.nodes {
            node.process.kill().await?;
        }
        for node in &mut self.nodes {
            node.process = node.command.spawn().context("cannot start a node")?;
            node.lifeline = node.process.stdin.take();
        }
        self.wait_for_start().await
    }

    /// The most memory that any node has had resident, where the system says.
    pub fn peak_memory_mib(&self) -> Option<u64> {
        let pids = self.nodes.iter().filter_map(|node| node.process.id());
        let peak_mib = pids.filter_map(peak_memory_mib).max();
        peak_mib.max(self.earlier_peak_mib)
    }

    /// Ends the nodes: cleanly if their data is kept, and otherwise at once.
    pub async fn stop(mut self) -> anyhow::Result<()> {
        for node in &mut self.nodes {
            if self.scratch.is_some() {
                let _ = node.process.start_kill();
            }
            node.lifeline = None;
        }
        for node in &mut self.nodes {
            node.process.wait().await?;
        }
        Ok(())
    }
}

/// The value of `--peers` for nodes with these addresses, whose ids count from 1.
fn peers_flag(addresses: &[String]) -> String {
    let peers: Vec<_> = (1u64..)
        .zip(addresses)
        .map(|(id, address)| format!("{id}={address}"))
        .collect();
    peers.join(",")
}

/// Prepares a `tally serve` that does not outlive this process.
fn serve_command() -> anyhow::Result<Command> {
    let mut command = Command::new(std::env::current_exe()?);
    command.args(["serve", "--stop-with-stdin"]);
    command.stdin(Stdio::piped()).kill_on_drop(true);
    // In a group of its own, a node does not get the terminal's Ctrl-C before this process does.
    command.process_group(0);

    for (name, _) in std::env::vars_os() {
        if let Some(name) = name.to_str()
            && name.starts_with("TALLY_")
            && !INHERITED_VARIABLES.contains(&name)
        {
            command.env_remove(name);
        }
    }
    Ok(command)
}

/// Waits until each of `servers` can list the streams.
async fn until_ready(servers: &[String]) -> anyhow::Result<()> {
    for server in servers {
        let client = Client::with_options([server], &Options::default().timeout(START_WAIT))?;
        while client.list_streams().await.is_err() {
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }
    Ok(())
}

/// The most memory that a process has had resident, where the system says.
fn peak_memory_mib(pid: u32) -> Option<u64> {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let peak = status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:"))?;
    let kib: u64 = peak.trim().strip_suffix(" kB")?.parse().ok()?;
    Some(kib / 1024)
}
