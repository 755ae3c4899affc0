//! Starts clusters of Tallystream or nats-server on loopback, and reads how much CPU time and
//! memory their processes use.

use std::{
    fs::{self, File},
    io::{Read, Write},
    net::{TcpListener, TcpStream},
    path::Path,
    process::{Child, Command, Stdio},
    time::{Duration, Instant},
};

use anyhow::{Context, bail};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{Args, nats::Connection};

/// How long [`eventually`] keeps trying.
const WAIT_MAX: Duration = Duration::from_secs(120);
/// The pause between two tries of [`eventually`].
const POLL_PAUSE: Duration = Duration::from_millis(20);

/// A server, and the way in which it is called.
///
/// The systems from `Tally` on are Tallystream. The comments on the variants are the text of
/// `--help`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, clap::ValueEnum)]
pub enum System {
    /// nats-server as it comes
    Nats,
    /// nats-server with `sync_interval: always`
    NatsFsync,
    /// Redis with two replicas and `appendfsync always`
    Redis,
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
    pub fn is_tallystream(self) -> bool {
        self >= Self::Tally
    }
}

/// The addresses on which one node listens. nats-server uses only `peer` and `nats`.
struct Addresses {
    peer: String,
    nats: String,
    grpc: String,
    http: String,
}

/// One server process. Dropping it kills the process.
pub struct Node {
    pub nats: String,
    pub grpc: String,
    http: String,
    /// The command that has started the process, and that can start it again.
    command: Command,
    process: Child,
}

/// The nodes of one run.
pub struct Cluster {
    /// The node at index 0 has the id 1, and so on.
    pub nodes: Vec<Node>,
    system: System,
    /// The nodes' data, which is removed after they have been killed.
    _dir: TempDir,
}

/// Calls `probe` until it succeeds, for at most [`WAIT_MAX`]. `what` names the awaited condition.
pub fn eventually<T>(
    what: &str,
    mut probe: impl FnMut() -> anyhow::Result<T>,
) -> anyhow::Result<T> {
    let started = Instant::now();
    loop {
        match probe() {
            Err(_) if started.elapsed() < WAIT_MAX => std::thread::sleep(POLL_PAUSE),
            result => return result.with_context(|| format!("waited in vain until {what}")),
        }
    }
}

/// Finds `count` free ports on loopback.
pub fn free_ports(count: usize) -> anyhow::Result<Vec<u16>> {
    // All ports are held until the end, so that none is given out twice.
    let mut listeners = Vec::new();
    for _ in 0..count {
        listeners.push(TcpListener::bind("127.0.0.1:0")?);
    }
    let ports = listeners
        .iter()
        .map(|listener| Ok(listener.local_addr()?.port()));
    ports.collect()
}

/// Finds free ports for `size` nodes.
fn free_addresses(size: usize) -> anyhow::Result<Vec<Addresses>> {
    let ports = free_ports(4 * size)?;
    let addresses = ports.as_chunks::<4>().0.iter().map(|ports| {
        let [peer, nats, grpc, http] = ports.map(|port| format!("127.0.0.1:{port}"));
        Addresses {
            peer,
            nats,
            grpc,
            http,
        }
    });
    Ok(addresses.collect())
}

/// The command that runs Tallystream as the node `id` of `cluster`.
fn tally_command(args: &Args, id: usize, cluster: &[Addresses], data: &Path) -> Command {
    let addresses = &cluster[id - 1];
    let peers: Vec<_> = (1..)
        .zip(cluster)
        .map(|(id, node)| format!("{id}={}", node.peer))
        .collect();

    let mut command = Command::new(&args.tally);
    command
        .args(["serve", "--stop-with-stdin"])
        .args(["--id", &id.to_string()])
        .args(["--peers", &peers.join(",")])
        .args(["--listen", &addresses.grpc])
        .args(["--nats-listen", &addresses.nats])
        .args(["--http-listen", &addresses.http])
        .arg("--data-dir")
        .arg(data)
        .stdin(Stdio::piped());
    command
}

/// Writes the configuration of nats-server as the node `id` of `cluster`, and returns the command
/// that runs it.
fn nats_command(
    args: &Args,
    system: System,
    id: usize,
    cluster: &[Addresses],
    data: &Path,
) -> anyhow::Result<Command> {
    let addresses = &cluster[id - 1];
    let mut config = json!({
        "server_name": format!("node-{id}"),
        "listen": addresses.nats,
        "jetstream": { "store_dir": data },
    });
    if system == System::NatsFsync {
        config["jetstream"]["sync_interval"] = "always".into();
    }
    if cluster.len() > 1 {
        let routes: Vec<_> = cluster
            .iter()
            .map(|node| format!("nats://{}", node.peer))
            .collect();
        config["cluster"] = json!({ "name": "bench", "listen": addresses.peer, "routes": routes });
    }

    let config_path = data.with_extension("conf");
    fs::write(&config_path, format!("{config:#}"))?;
    let mut command = Command::new(&args.nats_server);
    command.arg("--config").arg(config_path);
    Ok(command)
}

impl Cluster {
    /// Starts `size` nodes with empty data directories. It does not wait until they listen.
    pub fn start(args: &Args, system: System, size: usize) -> anyhow::Result<Self> {
        let dir = TempDir::with_prefix_in("bench-", &args.dir)?;
        let cluster = free_addresses(size)?;

        let mut nodes = Vec::new();
        for (id, addresses) in (1..).zip(&cluster) {
            let data = dir.path().join(format!("node-{id}"));
            let mut command = if system.is_tallystream() {
                tally_command(args, id, &cluster, &data)
            } else {
                nats_command(args, system, id, &cluster, &data)?
            };
            command.stderr(File::create(data.with_extension("log"))?);

            let process = command
                .spawn()
                .with_context(|| format!("cannot run {:?}", command.get_program()))?;
            nodes.push(Node {
                nats: addresses.nats.clone(),
                grpc: addresses.grpc.clone(),
                http: addresses.http.clone(),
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

    /// Creates a stream with a replica on each node, and returns the index of its leader.
    pub fn create(&self, connection: &mut Connection, mut config: Value) -> anyhow::Result<usize> {
        config["num_replicas"] = self.nodes.len().into();
        let name = config["name"].as_str().unwrap_or_default();
        eventually("a stream is made", || {
            connection.api(&format!("STREAM.CREATE.{name}"), &config)
        })?;
        eventually("a stream has a leader", || self.leader(connection, name))
    }

    /// Returns the index of the node that leads `stream`.
    pub fn leader(&self, connection: &mut Connection, stream: &str) -> anyhow::Result<usize> {
        let info = connection.api(&format!("STREAM.INFO.{stream}"), &json!({}))?;
        let id = info["cluster"]["leader"]
            .as_str()
            .and_then(|name| name.strip_prefix("node-")?.parse::<usize>().ok());
        match id {
            Some(id) => Ok(id - 1),
            None if self.nodes.len() == 1 => Ok(0),
            None => bail!("it has none"),
        }
    }

    /// The CPU time that all nodes together have used.
    pub fn cpu_seconds(&self) -> anyhow::Result<f64> {
        self.nodes
            .iter()
            .map(|node| cpu_seconds(node.process.id()))
            .sum()
    }

    /// The resident memory of the node that uses the most. `field` is `VmRSS` for the current size,
    /// and `VmHWM` for the peak.
    pub fn memory_mib(&self, field: &str) -> anyhow::Result<f64> {
        let mut largest: f64 = 0.0;
        for node in &self.nodes {
            largest = largest.max(node.memory_mib(field)?);
        }
        Ok(largest)
    }

    /// How often a node of Tallystream has become a leader. It is 0 for nats-server.
    pub fn elections(&self) -> anyhow::Result<f64> {
        if !self.system.is_tallystream() {
            return Ok(0.0);
        }
        self.nodes.iter().map(Node::elections).sum()
    }
}

/// The CPU time that a process has used, in user mode and in the kernel.
pub fn cpu_seconds(process: u32) -> anyhow::Result<f64> {
    let stat = fs::read_to_string(format!("/proc/{process}/stat"))?;
    // The command's name is in parentheses. The 12th and 13th fields after it are utime and stime.
    let after_name = stat.rsplit(')').next().unwrap_or_default();
    let mut ticks = 0.0;
    for field in after_name.split_whitespace().skip(11).take(2) {
        ticks += field.parse::<f64>()?;
    }
    Ok(ticks / rustix::param::clock_ticks_per_second() as f64)
}

impl Node {
    /// Connects to the node's NATS port, as soon as that listens.
    pub fn connect(&self) -> anyhow::Result<Connection> {
        eventually("a node listens", || Connection::open(&self.nats))
    }

    /// Kills the process, and waits until it has ended.
    pub fn kill(&mut self) -> std::io::Result<()> {
        self.process.kill()?;
        self.process.wait()?;
        Ok(())
    }

    /// Starts a node that was killed, with the data that it had.
    pub fn restart(&mut self) -> std::io::Result<()> {
        self.process = self.command.spawn()?;
        Ok(())
    }

    fn memory_mib(&self, field: &str) -> anyhow::Result<f64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.process.id()))?;
        let line = status
            .lines()
            .find(|line| line.starts_with(field))
            .unwrap_or_default();
        let kib = line.split_whitespace().nth(1).context("a node has ended")?;
        Ok(kib.parse::<f64>()? / 1024.0)
    }

    /// Reads from the node's metrics how often it has become a leader.
    fn elections(&self) -> anyhow::Result<f64> {
        let mut socket = TcpStream::connect(&self.http)?;
        socket.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
        let mut page = String::new();
        socket.read_to_string(&mut page)?;

        page.lines()
            .find_map(|line| line.strip_prefix("tally_elections_total ")?.parse().ok())
            .context("a node reports no elections")
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        let _ = self.kill();
    }
}
