//! A cluster of `tally serve` processes on loopback, which ends with the test.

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
pub use observe::first_line;
pub use proxy::Proxy;
use rustix::process::{Pid, Resource, Rlimit, Signal, kill_process, prlimit};
use tallystream_client::{Client, Link, Options, StreamConfig, Write};
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tonic::transport::Channel;

pub use secrets::Guard;
pub use writers::Writers;

use self::{ports::Ports, wire::Wire};

/// How long a test waits for what must happen. It is no measure of speed, only an end to waiting.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Makes checkpoints, compaction, snapshots and scrubs common.
pub const TINY: [&str; 6] = [
    "--log-retain",
    "256KiB",
    "--write-buffer",
    "256KiB",
    "--scrub-interval",
    "1s",
];

/// The `tally` command, untouched by the caller's environment.
pub fn tally() -> Command {
    isolated(std::env::var_os("TALLY_BIN").unwrap_or(env!("CARGO_BIN_EXE_tally-under-test").into()))
}

/// Some build of `tally`, untouched by the caller's environment.
pub fn isolated(program: impl AsRef<std::ffi::OsStr>) -> Command {
    let mut command = Command::new(program);
    for (name, _) in
        std::env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("TALLY_"))
    {
        command.env_remove(name);
    }
    command
}

/// Waits until `probe` gives something.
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

pub fn client_of(addresses: impl IntoIterator<Item = String>, timeout: Duration) -> Client {
    Client::with_options(addresses, &Options::default().timeout(timeout)).unwrap()
}

/// A counter stream that covers its name in lower case, followed by anything.
pub fn counter_stream(name: &str) -> StreamConfig {
    let subjects = vec![format!("{}.>", name.to_lowercase())];
    StreamConfig {
        name: name.into(),
        subjects,
        allow_msg_counter: true,
        ..StreamConfig::default()
    }
}

/// As [`counter_stream`], for messages.
pub fn plain_stream(name: &str) -> StreamConfig {
    StreamConfig {
        allow_msg_counter: false,
        ..counter_stream(name)
    }
}

/// Runs `work` for each number below `count`, many at a time.
pub async fn for_each<T>(count: u64, work: impl AsyncFn(u64) -> tallystream_client::Result<T>) {
    let results = futures_util::stream::iter(0..count)
        .map(|nth| work(nth))
        .buffer_unordered(512);
    results.for_each(async |result| drop(result.unwrap())).await;
}

/// Waits until a counter has the value `expected`.
pub async fn until_value(
    counters: &tallystream_client::Counters,
    subject: &str,
    expected: impl Into<tallystream_client::BigInt>,
) {
    let expected = Ok(expected.into());
    let what = format!("{subject} is {expected:?}");
    eventually(&what, async || {
        (counters.load(subject).await == expected).then_some(())
    })
    .await;
}

pub async fn publish_many(client: &Client, subject: &str, count: u64, bytes: usize) {
    let write = Write {
        subject: subject.into(),
        body: vec![b'.'; bytes].into(),
        ..Write::default()
    };
    for_each(count, async |_| client.publish(write.clone()).await).await;
}

pub struct Cluster {
    size: u64,
    /// The nodes above this one are spares, which only a test starts.
    founders: u64,
    flags: Vec<String>,
    ports: Ports,
    running: BTreeMap<u64, Child>,
    /// Each node reaches each other through a proxy of its own.
    proxies: BTreeMap<(u64, u64), Proxy>,
    pub dir: TempDir,
    /// The nodes that start with another build than the one under test.
    pub programs: BTreeMap<u64, PathBuf>,
    guard: Guard,
    /// Only these may set their files aside.
    damaged: Vec<u64>,
    _turn: turns::Turn,
}

impl Cluster {
    /// A cluster of which no node runs yet.
    pub async fn planned(size: u64, flags: &[&str]) -> Self {
        let _turn = turns::take(false).await;
        let flags = flags.iter().map(ToString::to_string).collect();
        let (ports, dir) = (Ports::reserve(), TempDir::new().unwrap());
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
        for (from, to) in cluster
            .ids()
            .flat_map(|from| (1..=size).map(move |to| (from, to)))
            .filter(|(from, to)| from != to)
        {
            cluster
                .proxies
                .insert((from, to), Proxy::to(cluster.peer_address(to)).await);
        }
        cluster
    }

    pub async fn start(size: u64) -> Self {
        Self::start_with(size, &[]).await
    }

    /// No other test runs while it lives.
    pub async fn start_alone(size: u64) -> Self {
        let _turn = turns::take(true).await;
        Self::start(size).await
    }

    pub async fn start_with(size: u64, flags: &[&str]) -> Self {
        let mut cluster = Self::planned(size, flags).await;
        cluster.run_all().await;
        cluster
    }

    pub async fn planned_with_spares(founders: u64, spares: u64, flags: &[&str]) -> Self {
        let mut cluster = Self::planned(founders + spares, flags).await;
        cluster.founders = founders;
        cluster
    }

    pub async fn start_with_spares(founders: u64, spares: u64, flags: &[&str]) -> Self {
        let mut cluster = Self::planned_with_spares(founders, spares, flags).await;
        cluster.run_all().await;
        cluster
    }

    /// Runs `tally --json` against all nodes, and gives what it printed.
    pub async fn command(&self, arguments: &[&str]) -> Result<serde_json::Value, String> {
        self.command_at(tally(), &Vec::from_iter(self.ids()), arguments)
            .await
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
        let ran = command
            .current_dir(self.dir.path())
            .kill_on_drop(true)
            .output();
        let ran = tokio::time::timeout(2 * PATIENCE, ran)
            .await
            .expect("the command ends")
            .unwrap();
        match ran.status.success() {
            true => Ok(serde_json::from_slice(&ran.stdout).unwrap()),
            false => Err(String::from_utf8(ran.stderr).unwrap()),
        }
    }

    pub fn ids(&self) -> std::ops::RangeInclusive<u64> {
        1..=self.size
    }

    pub fn others(&self, id: u64) -> Vec<u64> {
        self.ids().filter(|other| *other != id).collect()
    }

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

    pub fn data_dir(&self, id: u64) -> PathBuf {
        self.dir.path().join(format!("node-{id}"))
    }

    /// The data directory of a node that is going to be damaged.
    pub fn dir_to_damage(&mut self, id: u64) -> PathBuf {
        self.damaged.push(id);
        self.data_dir(id)
    }

    /// From now on the node dies if it allocates more than this.
    pub fn cap_memory(&self, id: u64, bytes: u64) {
        let cap = Rlimit {
            current: Some(bytes),
            maximum: Some(bytes),
        };
        prlimit(
            Some(Pid::from_child(&self.running[&id])),
            Resource::Data,
            cap,
        )
        .unwrap();
    }

    /// All that the node has logged, over all its runs.
    pub fn log(&self, id: u64) -> String {
        fs::read_to_string(self.dir.path().join(format!("node-{id}.log"))).unwrap_or_default()
    }

    pub async fn until_logged(&self, id: u64, text: &str) {
        eventually(&format!("node {id} logs {text}"), async || {
            self.log(id).contains(text).then_some(())
        })
        .await;
    }

    pub fn run(&mut self, id: u64) {
        self.run_with(id, &[]);
    }

    /// Starts a node with `changes`, which are flags and values, in the place of its usual ones.
    pub fn run_with(&mut self, id: u64, changes: &[(&str, &str)]) {
        let reach = |to| {
            self.proxies
                .get(&(id, to))
                .map_or_else(|| self.peer_address(to), |proxy| proxy.address.clone())
        };
        let listed = self.ids().filter(|to| *to <= self.founders || *to == id);
        let mut flags = BTreeMap::from([
            ("--id", id.to_string()),
            ("--data-dir", self.data_dir(id).display().to_string()),
            ("--listen", self.address(id)),
            ("--peer-listen", self.peer_address(id)),
            ("--http-listen", self.http_address(id)),
            ("--nats-listen", self.nats_address(id)),
            (
                "--peers",
                listed
                    .map(|to| format!("{to}={}", reach(to)))
                    .collect::<Vec<_>>()
                    .join(","),
            ),
        ]);
        flags.extend(self.guard_flags(id));
        flags.extend(
            changes
                .iter()
                .map(|(flag, value)| (*flag, value.to_string())),
        );
        let log = File::options()
            .create(true)
            .append(true)
            .open(self.dir.path().join(format!("node-{id}.log")))
            .unwrap();
        let mut command = self.programs.get(&id).map_or_else(tally, isolated);
        command
            .args(["serve", "--stop-with-stdin"])
            .args(&self.flags)
            .stdin(Stdio::piped())
            .stderr(log);
        command.args(
            flags
                .into_iter()
                .map(|(flag, value)| format!("{flag}={value}")),
        );
        assert!(
            self.running.insert(id, command.spawn().unwrap()).is_none(),
            "node {id} runs already"
        );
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

    /// The whole response, if the port answers.
    pub async fn http_get(&self, id: u64, path: &str, token: Option<&str>) -> Option<String> {
        let mut stream = tokio::net::TcpStream::connect(self.http_address(id))
            .await
            .ok()?;
        let header = token
            .map(|token| format!("Authorization: Bearer {token}\r\n"))
            .unwrap_or_default();
        stream
            .write_all(format!("GET {path} HTTP/1.0\r\n{header}\r\n").as_bytes())
            .await
            .ok()?;
        let mut response = String::new();
        stream
            .read_to_string(&mut response)
            .await
            .ok()
            .map(|_| response)
    }

    /// Waits until a plain message gets from each node to each other.
    pub async fn until_relayed(&self) {
        for (from, to) in self.proxies.keys() {
            let (mut sender, mut receiver) = (self.wire(*from).await, self.wire(*to).await);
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

    /// `kill -9`.
    pub fn kill(&mut self, id: u64) {
        let mut node = self.running.remove(&id).unwrap();
        node.kill().unwrap();
        node.wait().unwrap();
    }

    pub fn kill_all(&mut self) {
        self.ids().for_each(|id| self.signal(id, Signal::KILL));
        self.ids().for_each(|id| self.kill(id));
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

    pub async fn terminate(&mut self, id: u64) {
        self.signal(id, Signal::TERM);
        assert!(self.exit_of(id).await.success());
    }

    /// Silently holds back everything between a node and the others. Clients still reach it.
    pub fn isolate(&self, id: u64) {
        self.proxies
            .iter()
            .filter(|((from, to), _)| *from == id || *to == id)
            .for_each(|(_, proxy)| proxy.cut());
    }

    /// The proxy through which the node `from` reaches the node `to`.
    pub fn proxy(&self, from: u64, to: u64) -> &Proxy {
        &self.proxies[&(from, to)]
    }

    pub fn heal(&self) {
        self.proxies.values().for_each(Proxy::heal);
    }

    pub fn client(&self) -> Client {
        self.client_at(&self.ids().collect::<Vec<_>>())
    }

    pub fn client_at(&self, ids: &[u64]) -> Client {
        Client::with_options(
            ids.iter().map(|id| self.address(*id)),
            &self.options(self.admin_token().as_deref()),
        )
        .unwrap()
    }

    /// A client that begins at `id`, and knows the others too.
    pub fn client_from(&self, id: u64) -> Client {
        self.client_at(&[vec![id], self.others(id)].concat())
    }

    /// For calls that are expected to fail.
    pub fn hasty_client_at(&self, id: u64) -> Client {
        client_of([self.address(id)], Duration::from_secs(4))
    }

    /// For the generated clients, which do not retry.
    pub fn channel(&self, id: u64) -> Channel {
        Channel::from_shared(format!("http://{}", self.address(id)))
            .unwrap()
            .connect_lazy()
    }

    /// Adds a link that reaches each node of `other` through a proxy, and gives those.
    pub async fn link_to(&self, name: &str, other: &Self) -> Vec<Proxy> {
        let proxies =
            futures_util::future::join_all(other.ids().map(|id| Proxy::to(other.address(id))))
                .await;
        let addresses = proxies.iter().map(|proxy| proxy.address.clone()).collect();
        self.client()
            .create_link(Link {
                name: name.into(),
                addresses,
                ..Link::default()
            })
            .await
            .unwrap();
        proxies
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        for node in self.running.values_mut() {
            let _ = node.kill();
            let _ = node.wait();
        }
        if std::thread::panicking() {
            self.ids()
                .for_each(|id| eprintln!("--- node {id}\n{}", self.log(id)));
        } else {
            for (id, log) in self.ids().map(|id| (id, self.log(id))) {
                let is_false_alarm =
                    log.contains("cannot go on with its data") && !self.damaged.contains(&id);
                assert!(!log.contains("panicked") && !is_false_alarm, "{log}");
            }
        }
    }
}
