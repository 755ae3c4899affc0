//! A cluster of `tally serve` processes on loopback, which ends with the test.
//!
//! A test starts a [`Cluster`], talks to it through clients, and kills, restarts or isolates its
//! nodes. Each node reaches each other node through a [`Proxy`], which the test can cut. When the
//! cluster is dropped, it kills its nodes. It then prints their logs if the test has failed, and
//! otherwise checks that no node panicked or reported damage that the test did not cause.
//!
//! - `observe` asks a cluster about its state, and waits for that state to change.
//! - `secrets` sets up tokens and TLS.
//! - `ports` and `turns` let many tests share one machine.
//! - `wire` is a bare NATS client, and `writers` is a steady load of increments.

pub mod http;
mod observe;
mod ports;
mod proxy;
mod secrets;
pub mod turns;
pub mod wire;
mod writers;

use std::{
    collections::BTreeMap,
    fs::{self, File},
    path::PathBuf,
    process::{Child, Command, ExitStatus, Stdio},
    time::Duration,
};

use futures_util::StreamExt;
use rustix::process::{Pid, Resource, Rlimit, Signal, kill_process, prlimit};
use tallystream_client::{Client, Link, Options, StreamConfig, StreamInfo, Write};
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tonic::transport::Channel;

pub use observe::first_line;
pub use proxy::Proxy;
pub use secrets::Guard;
pub use writers::Writers;

use self::{ports::Ports, wire::Wire};

/// How long a test waits for something that must happen. It is a timeout, not a measure of speed.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Flags for a node that make checkpoints, compaction, snapshots and scrubs frequent.
pub const TINY: [&str; 6] = [
    "--log-retain",
    "256KiB",
    "--write-buffer",
    "256KiB",
    "--scrub-interval",
    "1s",
];

/// The `tally` command under test, without the caller's `TALLY_*` variables.
pub fn tally() -> Command {
    let built = env!("CARGO_BIN_EXE_tally-under-test");
    isolated(std::env::var_os("TALLY_BIN").unwrap_or(built.into()))
}

/// A command that runs `program`, a build of `tally`, without the caller's `TALLY_*` variables.
pub fn isolated(program: impl AsRef<std::ffi::OsStr>) -> Command {
    let mut command = Command::new(program);
    for (name, _) in std::env::vars_os() {
        if name.to_string_lossy().starts_with("TALLY_") {
            command.env_remove(name);
        }
    }
    command
}

/// Calls `probe` until it returns a value. Panics after [`PATIENCE`], with `what` in the message.
pub async fn eventually<T>(what: &str, mut probe: impl AsyncFnMut() -> Option<T>) -> T {
    let wait = async {
        loop {
            match probe().await {
                Some(found) => return found,
                None => tokio::time::sleep(Duration::from_millis(20)).await,
            }
        }
    };
    tokio::time::timeout(PATIENCE, wait)
        .await
        .unwrap_or_else(|_| panic!("gave up waiting until {what}"))
}

/// Like [`eventually`], for a condition that is only true or false.
pub async fn wait_until(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    eventually(what, async || condition().await.then_some(())).await;
}

/// A client without a token or TLS, whose calls give up after `timeout`.
pub fn client_of(addresses: impl IntoIterator<Item = String>, timeout: Duration) -> Client {
    Client::with_options(addresses, &Options::default().timeout(timeout)).unwrap()
}

/// The settings of a counter stream. A stream named `C` covers the subjects `c.>`.
pub fn counter_stream(name: &str) -> StreamConfig {
    let subjects = vec![format!("{}.>", name.to_lowercase())];
    StreamConfig {
        name: name.into(),
        subjects,
        allow_msg_counter: true,
        ..StreamConfig::default()
    }
}

/// Like [`counter_stream`], for a stream of ordinary messages.
pub fn plain_stream(name: &str) -> StreamConfig {
    StreamConfig {
        allow_msg_counter: false,
        ..counter_stream(name)
    }
}

/// Runs `work` for each number below `count`, many at a time, and panics at the first error.
pub async fn for_each<T>(count: u64, work: impl AsyncFn(u64) -> tallystream_client::Result<T>) {
    let mut results = futures_util::stream::iter(0..count)
        .map(|nth| work(nth))
        .buffer_unordered(512);
    while let Some(result) = results.next().await {
        result.unwrap();
    }
}

/// Waits until a counter has the value `expected`.
pub async fn until_value(
    counters: &tallystream_client::Counters,
    subject: &str,
    expected: impl Into<tallystream_client::BigInt>,
) {
    let expected = Ok(expected.into());
    let what = format!("{subject} is {expected:?}");
    wait_until(&what, async || counters.load(subject).await == expected).await;
}

/// Publishes `count` messages, each with a body of `bytes` bytes.
pub async fn publish_many(client: &Client, subject: &str, count: u64, bytes: usize) {
    let write = Write {
        subject: subject.into(),
        body: vec![b'.'; bytes].into(),
        ..Write::default()
    };
    for_each(count, async |_| client.publish(write.clone()).await).await;
}

/// The nodes of one test, numbered from 1, with their ports and their files.
pub struct Cluster {
    /// The number of nodes, spares included.
    size: u64,
    /// The nodes up to this id form the cluster. The rest are spares, which a test starts itself.
    founders: u64,
    /// Extra flags that every node is started with.
    flags: Vec<String>,
    ports: Ports,
    running: BTreeMap<u64, Child>,
    /// The proxy through which one node reaches another, by `(from, to)`.
    proxies: BTreeMap<(u64, u64), Proxy>,
    /// Holds the nodes' data directories and logs. Commands run in it.
    pub dir: TempDir,
    /// The nodes that start with another build than the one under test.
    pub programs: BTreeMap<u64, PathBuf>,
    guard: Guard,
    /// The nodes that the test damages on purpose. No other node may report damaged data.
    damaged: Vec<u64>,
    _turn: turns::Turn,
}

impl Cluster {
    /// A cluster of which no node runs yet.
    pub async fn planned(size: u64, flags: &[&str]) -> Self {
        let _turn = turns::take(false).await;
        let flags = flags.iter().map(ToString::to_string).collect();
        let ports = Ports::reserve();
        let dir = TempDir::new().unwrap();
        let mut cluster = Self {
            size,
            founders: size,
            flags,
            ports,
            running: BTreeMap::new(),
            proxies: BTreeMap::new(),
            dir,
            programs: BTreeMap::new(),
            guard: Guard::None,
            damaged: Vec::new(),
            _turn,
        };

        for from in cluster.ids() {
            for to in cluster.others(from) {
                let proxy = Proxy::to(cluster.peer_address(to)).await;
                cluster.proxies.insert((from, to), proxy);
            }
        }
        cluster
    }

    /// Starts `size` nodes, and waits until all of them serve.
    pub async fn start(size: u64) -> Self {
        Self::start_with(size, &[]).await
    }

    /// Like [`Self::start`], but no other test's cluster runs while this one lives.
    pub async fn start_alone(size: u64) -> Self {
        let _turn = turns::take(true).await;
        Self::start(size).await
    }

    /// Like [`Self::start`], with extra flags for every node.
    pub async fn start_with(size: u64, flags: &[&str]) -> Self {
        let mut cluster = Self::planned(size, flags).await;
        cluster.run_all().await;
        cluster
    }

    /// Like [`Self::planned`], with ports and proxies for nodes that can join later.
    pub async fn planned_with_spares(founders: u64, spares: u64, flags: &[&str]) -> Self {
        let mut cluster = Self::planned(founders + spares, flags).await;
        cluster.founders = founders;
        cluster
    }

    /// Starts the founders, and leaves the spares to [`Self::add_spare`].
    pub async fn start_with_spares(founders: u64, spares: u64, flags: &[&str]) -> Self {
        let mut cluster = Self::planned_with_spares(founders, spares, flags).await;
        cluster.run_all().await;
        cluster
    }

    /// Runs `tally --json` against all nodes. Returns its output, or its stderr if it fails.
    pub async fn command(&self, arguments: &[&str]) -> Result<serde_json::Value, String> {
        self.command_at(tally(), &Vec::from_iter(self.ids()), arguments)
            .await
    }

    /// Like [`Self::command`], for arguments that `line` separates by spaces. It must succeed.
    pub async fn must_command(&self, line: &str) -> serde_json::Value {
        let result = self.command(&Vec::from_iter(line.split(' '))).await;
        result.unwrap_or_else(|error| panic!("{line}: {error}"))
    }

    /// Starts the spare node `id`, and waits until the cluster has taken it in.
    pub async fn add_spare(&mut self, id: u64) {
        self.run(id);
        self.command(&["cluster", "add", &id.to_string(), &self.peer_address(id)])
            .await
            .unwrap();
    }

    /// As [`Self::command`], with any build of `tally`, and against the nodes `ids` alone.
    pub async fn command_at(
        &self,
        tally: Command,
        ids: &[u64],
        arguments: &[&str],
    ) -> Result<serde_json::Value, String> {
        let mut command = tokio::process::Command::from(tally);
        let servers: Vec<_> = ids.iter().map(|id| self.address(*id)).collect();
        command
            .env("TALLY_TIMEOUT", "60s")
            .args(["--json", "--server", &servers.join(",")])
            .args(arguments);
        command.envs(self.client_variables());
        let running = command
            .current_dir(self.dir.path())
            .kill_on_drop(true)
            .output();

        let output = tokio::time::timeout(2 * PATIENCE, running)
            .await
            .expect("the command ends")
            .unwrap();
        if output.status.success() {
            Ok(serde_json::from_slice(&output.stdout).unwrap())
        } else {
            Err(String::from_utf8(output.stderr).unwrap())
        }
    }

    /// Creates a stream through a client of its own, and panics if that fails.
    pub async fn create_stream(&self, config: StreamConfig) -> StreamInfo {
        self.client().create_stream(config).await.unwrap()
    }

    /// The ids of all nodes, whether they run or not.
    pub fn ids(&self) -> std::ops::RangeInclusive<u64> {
        1..=self.size
    }

    /// The ids of all nodes but `id`.
    pub fn others(&self, id: u64) -> Vec<u64> {
        self.ids().filter(|other| *other != id).collect()
    }

    /// Where the node serves gRPC clients.
    pub fn address(&self, id: u64) -> String {
        self.ports.address(3 * id)
    }

    pub fn peer_address(&self, id: u64) -> String {
        self.ports.address(3 * id + 1)
    }

    pub fn http_address(&self, id: u64) -> String {
        self.ports.address(3 * id + 2)
    }

    pub fn nats_address(&self, id: u64) -> String {
        self.ports.address(18 + id)
    }

    fn log_path(&self, id: u64) -> PathBuf {
        self.dir.path().join(format!("node-{id}.log"))
    }

    pub fn data_dir(&self, id: u64) -> PathBuf {
        self.dir.path().join(format!("node-{id}"))
    }

    /// The data directory of a node that the test will damage. That node may then report damage.
    pub fn dir_to_damage(&mut self, id: u64) -> PathBuf {
        self.damaged.push(id);
        self.data_dir(id)
    }

    /// Limits the memory of a running node, which dies if it allocates more than `bytes`.
    pub fn cap_memory(&self, id: u64, bytes: u64) {
        let cap = Rlimit {
            current: Some(bytes),
            maximum: Some(bytes),
        };
        let pid = Pid::from_child(&self.running[&id]);
        prlimit(Some(pid), Resource::Data, cap).unwrap();
    }

    /// All that the node has logged, over all its runs.
    pub fn log(&self, id: u64) -> String {
        fs::read_to_string(self.log_path(id)).unwrap_or_default()
    }

    pub async fn until_logged(&self, id: u64, text: &str) {
        let what = format!("node {id} logs {text}");
        wait_until(&what, async || self.log(id).contains(text)).await;
    }

    /// Starts a node, and does not wait until it serves.
    pub fn run(&mut self, id: u64) {
        self.run_with(id, &[]);
    }

    /// Like [`Self::run`]. Each of `changes` is a flag and a value, which replaces the usual one.
    pub fn run_with(&mut self, id: u64, changes: &[(&str, &str)]) {
        let mut flags = BTreeMap::from([
            ("--id", id.to_string()),
            ("--data-dir", self.data_dir(id).display().to_string()),
            ("--listen", self.address(id)),
            ("--peer-listen", self.peer_address(id)),
            ("--http-listen", self.http_address(id)),
            ("--nats-listen", self.nats_address(id)),
            ("--peers", self.peers_flag(id)),
        ]);
        flags.extend(self.guard_flags(id));
        for (flag, value) in changes {
            flags.insert(flag, value.to_string());
        }

        let log = File::options()
            .create(true)
            .append(true)
            .open(self.log_path(id))
            .unwrap();
        let mut command = match self.programs.get(&id) {
            Some(program) => isolated(program),
            None => tally(),
        };
        command
            .args(["serve", "--stop-with-stdin"])
            .args(&self.flags)
            // As a flag, this would stop a node of release 0.1.
            .env("TALLY_HTTP_API", "true")
            .stdin(Stdio::piped())
            .stderr(log);
        for (flag, value) in flags {
            command.arg(format!("{flag}={value}"));
        }

        let previous = self.running.insert(id, command.spawn().unwrap());
        assert!(previous.is_none(), "node {id} runs already");
    }

    /// The value of `--peers` for a node: itself, and the founders behind their proxies.
    fn peers_flag(&self, id: u64) -> String {
        let mut peers = Vec::new();
        for peer in self.ids() {
            if peer > self.founders && peer != id {
                continue;
            }
            let address = match self.proxies.get(&(id, peer)) {
                Some(proxy) => proxy.address.clone(),
                None => self.peer_address(peer),
            };
            peers.push(format!("{peer}={address}"));
        }
        peers.join(",")
    }

    /// Starts the founders that do not run, and waits until all serve.
    pub async fn run_all(&mut self) {
        for id in 1..=self.founders {
            if !self.running.contains_key(&id) {
                self.run(id);
            }
        }
        for id in 1..=self.founders {
            eventually("a node serves", async || {
                self.client_at(&[id]).list_streams().await.ok()
            })
            .await;
        }
    }

    /// A connection to a node's NATS port.
    pub async fn wire(&self, id: u64) -> Wire {
        Wire::connect(&self.nats_address(id), serde_json::json!({})).await
    }

    /// Sends a `GET` to a node's HTTP port. Returns the whole response, if the port answers.
    pub async fn http_get(&self, id: u64, path: &str, token: Option<&str>) -> Option<String> {
        let mut stream = tokio::net::TcpStream::connect(self.http_address(id))
            .await
            .ok()?;
        let header = match token {
            Some(token) => format!("Authorization: Bearer {token}\r\n"),
            None => String::new(),
        };
        let request = format!("GET {path} HTTP/1.0\r\n{header}\r\n");
        stream.write_all(request.as_bytes()).await.ok()?;

        let mut response = String::new();
        stream.read_to_string(&mut response).await.ok()?;
        Some(response)
    }

    /// Waits until a plain message gets from each node to each other.
    pub async fn until_relayed(&self) {
        for (from, to) in self.proxies.keys() {
            let mut sender = self.wire(*from).await;
            let mut receiver = self.wire(*to).await;
            let mut inbox = receiver.inbox().await;
            let has_come = async || {
                sender.publish(&inbox.subject, "", &[], "").await;
                inbox.drain().pop()
            };
            eventually("a message is relayed", has_come).await;
        }
    }

    pub fn signal(&self, id: u64, signal: Signal) {
        kill_process(Pid::from_child(&self.running[&id]), signal).unwrap();
    }

    /// Kills a node as `kill -9` does, and waits for its process to end.
    pub fn kill(&mut self, id: u64) {
        let mut node = self.running.remove(&id).unwrap();
        node.kill().unwrap();
        node.wait().unwrap();
    }

    /// Kills all nodes at once: each gets its signal before any is waited for.
    pub fn kill_all(&mut self) {
        for id in self.ids() {
            self.signal(id, Signal::KILL);
        }
        for id in self.ids() {
            self.kill(id);
        }
    }

    /// Waits for a node to end by itself.
    pub async fn exit_of(&mut self, id: u64) -> ExitStatus {
        let node = self.running.get_mut(&id).unwrap();
        let status = eventually("a node exits", async || node.try_wait().unwrap()).await;
        self.running.remove(&id);
        status
    }

    /// Waits for a node to fail, and gives the last line that it logged.
    pub async fn failure_of(&mut self, id: u64) -> String {
        assert_eq!(self.exit_of(id).await.code(), Some(1));
        self.log(id).lines().last().unwrap().to_owned()
    }

    /// Asks a node to shut down, and checks that it exits cleanly.
    pub async fn terminate(&mut self, id: u64) {
        self.signal(id, Signal::TERM);
        assert!(self.exit_of(id).await.success());
    }

    /// Silently holds back everything between a node and the others. Clients still reach it.
    pub fn isolate(&self, id: u64) {
        for ((from, to), proxy) in &self.proxies {
            if *from == id || *to == id {
                proxy.cut();
            }
        }
    }

    /// The proxy through which the node `from` reaches the node `to`.
    pub fn proxy(&self, from: u64, to: u64) -> &Proxy {
        &self.proxies[&(from, to)]
    }

    /// Lets all traffic between the nodes through again.
    pub fn heal(&self) {
        for proxy in self.proxies.values() {
            proxy.heal();
        }
    }

    /// A new client that knows all nodes.
    pub fn client(&self) -> Client {
        self.client_at(&self.ids().collect::<Vec<_>>())
    }

    /// A new client that knows only the nodes `ids`.
    pub fn client_at(&self, ids: &[u64]) -> Client {
        let addresses = ids.iter().map(|id| self.address(*id));
        let options = self.options(self.admin_token().as_deref());
        Client::with_options(addresses, &options).unwrap()
    }

    /// A client that begins at `id`, and knows the others too.
    pub fn client_from(&self, id: u64) -> Client {
        self.client_at(&[vec![id], self.others(id)].concat())
    }

    /// A client of one node with a short timeout, for calls that are expected to fail.
    pub fn hasty_client_at(&self, id: u64) -> Client {
        client_of([self.address(id)], Duration::from_secs(4))
    }

    /// A channel to one node for the generated gRPC clients, which do not retry.
    pub fn channel(&self, id: u64) -> Channel {
        Channel::from_shared(format!("http://{}", self.address(id)))
            .unwrap()
            .connect_lazy()
    }

    /// Adds a link that reaches each node of `other` through a proxy, and returns the proxies.
    pub async fn link_to(&self, name: &str, other: &Self) -> Vec<Proxy> {
        let starting = other.ids().map(|id| Proxy::to(other.address(id)));
        let proxies = futures_util::future::join_all(starting).await;
        let addresses = proxies.iter().map(|proxy| proxy.address.clone()).collect();
        let link = Link {
            name: name.into(),
            addresses,
            ..Link::default()
        };
        self.client().create_link(link).await.unwrap();
        proxies
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        for node in self.running.values_mut() {
            let _ = node.kill();
            let _ = node.wait();
        }

        for id in self.ids() {
            let log = self.log(id);
            if std::thread::panicking() {
                eprintln!("--- node {id}\n{log}");
            } else {
                let is_false_alarm =
                    log.contains("cannot go on with its data") && !self.damaged.contains(&id);
                assert!(!log.contains("panicked") && !is_false_alarm, "{log}");
            }
        }
    }
}
