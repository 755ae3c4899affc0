//! Clusters of either server on loopback, and what their processes use.

use std::{
    fs::{self, File},
    io::{Read, Write},
    net::{TcpListener, TcpStream},
    process::{Child, Command, Stdio},
    time::{Duration, Instant},
};

use anyhow::Context;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{Args, nats::Connection};

const PATIENCE: Duration = Duration::from_secs(120);
const LOOK_PAUSE: Duration = Duration::from_millis(20);

/// A server, and the way in which it is called.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, clap::ValueEnum)]
pub enum System {
    /// nats-server as it comes
    Nats,
    /// nats-server with `sync_interval: always`
    NatsFsync,
    /// Tallystream's NATS port
    Tally,
    /// Its pipelined gRPC calls
    Grpc,
    /// Concurrent calls of its Rust client
    RustClient,
    /// A gRPC call for each write
    Unary,
}

impl System {
    pub fn is_ours(self) -> bool {
        self >= Self::Tally
    }
}

pub struct Node {
    pub nats: String,
    pub grpc: String,
    http: String,
    command: Command,
    process: Child,
}

pub struct Cluster {
    pub nodes: Vec<Node>,
    system: System,
    _dir: TempDir,
}

pub fn eventually<T>(
    what: &str,
    mut probe: impl FnMut() -> anyhow::Result<T>,
) -> anyhow::Result<T> {
    let started = Instant::now();
    loop {
        match probe() {
            Err(_) if started.elapsed() < PATIENCE => std::thread::sleep(LOOK_PAUSE),
            result => return result.with_context(|| format!("waited in vain until {what}")),
        }
    }
}

impl Cluster {
    pub fn start(args: &Args, system: System, size: usize) -> anyhow::Result<Self> {
        let dir = TempDir::with_prefix_in("bench-", &args.dir)?;
        let held: Vec<_> = (0..4 * size)
            .map(|_| TcpListener::bind("127.0.0.1:0"))
            .collect::<Result<_, _>>()?;
        let addresses: Vec<_> = held
            .into_iter()
            .map(|it| Ok(it.local_addr()?.to_string()))
            .collect::<anyhow::Result<_>>()?;
        let (addresses, mut nodes) = (addresses.as_chunks::<4>().0, Vec::new());
        let peers = || {
            (1..)
                .zip(addresses)
                .map(|(id, [peer, ..]): (u64, _)| (id, peer))
        };
        for (id, [peer, nats, grpc, http]) in (1..).zip(addresses.iter().cloned()) {
            let data = dir.path().join(format!("node-{id}"));
            let mut command = Command::new(if system.is_ours() {
                &args.tally
            } else {
                &args.nats_server
            });
            if system.is_ours() {
                let peers =
                    Vec::from_iter(peers().map(|(id, peer)| format!("{id}={peer}"))).join(",");
                command.args([
                    "serve",
                    "--stop-with-stdin",
                    "--id",
                    &format!("{id}"),
                    "--peers",
                    &peers,
                ]);
                command.args([
                    "--listen",
                    &grpc,
                    "--nats-listen",
                    &nats,
                    "--http-listen",
                    &http,
                ]);
                command.arg("--data-dir").arg(&data).stdin(Stdio::piped());
            } else {
                let mut config = json!({ "server_name": format!("node-{id}"), "listen": nats, "jetstream": { "store_dir": data } });
                if system == System::NatsFsync {
                    config["jetstream"]["sync_interval"] = "always".into();
                }
                if size > 1 {
                    let routes = Vec::from_iter(peers().map(|(_, peer)| format!("nats://{peer}")));
                    config["cluster"] =
                        json!({ "name": "bench", "listen": peer, "routes": routes });
                }
                fs::write(data.with_extension("conf"), format!("{config:#}"))?;
                command.arg("--config").arg(data.with_extension("conf"));
            }
            command.stderr(File::create(data.with_extension("log"))?);
            let process = command
                .spawn()
                .with_context(|| format!("cannot run {:?}", command.get_program()))?;
            nodes.push(Node {
                nats,
                grpc,
                http,
                command,
                process,
            });
        }
        Ok(Self {
            nodes,
            system,
            _dir: dir,
        })
    }

    /// Creates a stream with a replica on each node, and gives its leader's place among them.
    pub fn create(&self, connection: &mut Connection, mut config: Value) -> anyhow::Result<usize> {
        config["num_replicas"] = self.nodes.len().into();
        let name = config["name"].as_str().unwrap_or_default();
        eventually("a stream is made", || {
            connection.api(&format!("STREAM.CREATE.{name}"), &config)
        })?;
        eventually("a stream has a leader", || self.leader(connection, name))
    }

    pub fn leader(&self, connection: &mut Connection, stream: &str) -> anyhow::Result<usize> {
        let info = connection.api(&format!("STREAM.INFO.{stream}"), &json!({}))?;
        let id = info["cluster"]["leader"]
            .as_str()
            .and_then(|name| name.strip_prefix("node-")?.parse::<usize>().ok());
        id.map(|id| id - 1)
            .or((self.nodes.len() == 1).then_some(0))
            .context("it has none")
    }

    pub fn cpu_seconds(&self) -> anyhow::Result<f64> {
        self.nodes
            .iter()
            .map(|node| cpu_seconds(node.process.id()))
            .sum()
    }

    /// Of the largest node. `field` is `VmRSS` for now, and `VmHWM` for the peak.
    pub fn memory_mib(&self, field: &str) -> anyhow::Result<f64> {
        self.nodes.iter().try_fold(0.0, |most: f64, node| {
            let status = fs::read_to_string(format!("/proc/{}/status", node.process.id()))?;
            let line = status
                .lines()
                .find(|line| line.starts_with(field))
                .unwrap_or_default();
            Ok(most.max(
                line.split_whitespace()
                    .nth(1)
                    .context("a node has ended")?
                    .parse::<f64>()?
                    / 1024.0,
            ))
        })
    }

    /// How often a node of Tallystream has become a leader.
    pub fn elections(&self) -> anyhow::Result<f64> {
        let of = |node: &Node| {
            let (mut socket, mut page) = (TcpStream::connect(&node.http)?, String::new());
            socket.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
            socket.read_to_string(&mut page)?;
            let count = page.lines().find_map(|line| {
                line.strip_prefix("tally_elections_total ")?
                    .parse::<f64>()
                    .ok()
            });
            count.context("a node reports no elections")
        };
        self.nodes
            .iter()
            .filter(|_| self.system.is_ours())
            .map(of)
            .sum()
    }
}

pub fn cpu_seconds(process: u32) -> anyhow::Result<f64> {
    let stat = fs::read_to_string(format!("/proc/{process}/stat"))?;
    let user_and_system = stat
        .rsplit(')')
        .next()
        .unwrap_or_default()
        .split_whitespace()
        .skip(11)
        .take(2);
    Ok(user_and_system
        .map(str::parse::<f64>)
        .sum::<Result<f64, _>>()?
        / rustix::param::clock_ticks_per_second() as f64)
}

impl Node {
    pub fn connect(&self) -> anyhow::Result<Connection> {
        eventually("a node listens", || Connection::open(&self.nats))
    }

    pub fn kill(&mut self) -> std::io::Result<()> {
        self.process
            .kill()
            .and_then(|()| self.process.wait())
            .map(drop)
    }

    pub fn restart(&mut self) -> std::io::Result<()> {
        self.command.spawn().map(|process| self.process = process)
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        let _ = self.kill();
    }
}
