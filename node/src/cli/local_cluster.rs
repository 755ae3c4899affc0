//! A cluster of child processes on loopback, for `demo`, `dev` and `bench`.

use std::{
    net::{Ipv4Addr, TcpListener},
    path::{Path, PathBuf},
    process::{ExitStatus, Stdio},
    time::Duration,
};

use anyhow::{Context, anyhow};
use futures_util::future::select_all;
use tallystream_client::{Client, Options};
use tempfile::TempDir;
use tokio::process::{Child, ChildStdin, Command};

const START_WAIT: Duration = Duration::from_secs(60);

pub struct LocalNode {
    pub id: u64,
    pub address: String,
    pub nats_address: Option<String>,
    pub http_address: Option<String>,
    pub process: Child,
    /// The node stops when this is closed, be it by us or by our death.
    lifeline: Option<ChildStdin>,
}

pub struct LocalCluster {
    pub nodes: Vec<LocalNode>,
    pub dir: PathBuf,
    scratch: Option<TempDir>,
}

#[derive(Default)]
pub struct Layout<'a> {
    /// `None` is a temporary folder.
    pub dir: Option<&'a Path>,
    /// Where a temporary folder is made, if not in the system's place for them.
    pub scratch_in: Option<&'a Path>,
    /// The first node's client port, with the others following. 0 is any free ports.
    pub first_port: u16,
    /// The same for NATS clients, and for HTTP. `None` is none.
    pub first_nats_port: Option<u16>,
    pub first_http_port: Option<u16>,
    /// Whether the nodes log their warnings too.
    pub is_verbose: bool,
}

/// Addresses that are free now, and different: each is held until all are found.
pub fn addresses(ports: impl Iterator<Item = u16>) -> anyhow::Result<Vec<String>> {
    let bind = |port| {
        TcpListener::bind((Ipv4Addr::LOCALHOST, port))
            .with_context(|| format!("cannot use port {port}"))
    };
    let listeners: Vec<_> = ports.map(bind).collect::<Result<_, _>>()?;
    listeners
        .iter()
        .map(|listener| Ok(listener.local_addr()?.to_string()))
        .collect()
}

impl LocalCluster {
    /// Returns once the cluster serves.
    pub async fn start(count: u16, layout: Layout<'_>) -> anyhow::Result<Self> {
        let (dir, scratch) = match layout.dir {
            Some(dir) => (dir.to_owned(), None),
            None => {
                let parent = layout
                    .scratch_in
                    .map_or_else(std::env::temp_dir, Path::to_owned);
                let scratch = TempDir::with_prefix_in("tally-", parent)
                    .context("cannot make a folder for the nodes")?;
                (scratch.path().to_owned(), Some(scratch))
            }
        };
        let ports = |first| (0..count).map(move |nth| if first == 0 { 0 } else { first + nth });
        let firsts = [
            Some(layout.first_port),
            Some(0),
            layout.first_nats_port,
            layout.first_http_port,
        ];
        let mut all = addresses(firsts.into_iter().flatten().flat_map(ports))?.into_iter();
        let [clients, peers, mut nats, mut http] = firsts.map(|first| {
            Vec::from_iter(all.by_ref().take(first.map_or(0, |_| count.into()))).into_iter()
        });
        let peers = (1..)
            .zip(peers)
            .map(|(id, address): (u64, _)| format!("{id}={address}"))
            .collect::<Vec<_>>()
            .join(",");

        let mut cluster = Self {
            nodes: Vec::new(),
            dir,
            scratch,
        };
        for (id, address) in (1..).zip(clients) {
            let mut command = Command::new(std::env::current_exe()?);
            command.args([
                "serve",
                "--stop-with-stdin",
                "--id",
                &format!("{id}"),
                "--listen",
                &address,
                "--peers",
                &peers,
            ]);
            command.args([
                "--log-level",
                if layout.is_verbose { "warn" } else { "error" },
            ]);
            command
                .arg("--data-dir")
                .arg(cluster.dir.join(format!("node-{id}")));
            let (nats_address, http_address) = (nats.next(), http.next());
            command.args(
                http_address
                    .iter()
                    .flat_map(|address| ["--http-listen", address]),
            );
            command.args(
                nats_address
                    .iter()
                    .flat_map(|address| ["--nats-listen", address]),
            );
            // Other variables are meant for one node of the user's own, and could not be right for
            // several.
            let is_tuning = |name: &str| {
                [
                    "TALLY_LOG_RETAIN",
                    "TALLY_WRITE_BUFFER",
                    "TALLY_CLUSTER_NAME",
                ]
                .contains(&name)
            };
            for (name, _) in std::env::vars_os() {
                if name
                    .to_str()
                    .is_some_and(|name| name.starts_with("TALLY_") && !is_tuning(name))
                {
                    command.env_remove(name);
                }
            }
            // In a group of its own, a node does not get the terminal's Ctrl-C before we do.
            command
                .stdin(Stdio::piped())
                .process_group(0)
                .kill_on_drop(true);
            let mut process = command.spawn().context("cannot start a node")?;
            cluster.nodes.push(LocalNode {
                id,
                address,
                nats_address,
                http_address,
                lifeline: process.stdin.take(),
                process,
            });
        }
        let servers = cluster.servers();
        tokio::select! {
            ready = tokio::time::timeout(START_WAIT, until_ready(&servers)) => ready.context("the nodes did not come up")??,
            (id, status) = cluster.next_exit() => return Err(anyhow!("node {id} did not start ({})", status?)),
        }
        Ok(cluster)
    }

    pub fn servers(&self) -> Vec<String> {
        self.nodes.iter().map(|node| node.address.clone()).collect()
    }

    /// Waits for a node to end, and forgets it. There must be one.
    pub async fn next_exit(&mut self) -> (u64, std::io::Result<ExitStatus>) {
        let (status, index, _) = select_all(
            self.nodes
                .iter_mut()
                .map(|node| Box::pin(node.process.wait())),
        )
        .await;
        (self.nodes.remove(index).id, status)
    }

    /// As `kill -9` does.
    pub async fn kill(&mut self, id: u64) -> anyhow::Result<()> {
        let node = self
            .nodes
            .iter_mut()
            .find(|node| node.id == id)
            .with_context(|| format!("there is no node {id}"))?;
        Ok(node.process.kill().await?)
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

async fn until_ready(servers: &[String]) -> anyhow::Result<()> {
    for server in servers {
        let client = Client::with_options([server], &Options::default().timeout(START_WAIT))?;
        while client.list_streams().await.is_err() {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }
    Ok(())
}
