//! The clusters under test, and the ways to reach their machines.

use std::{
    ops::Range,
    sync::{Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use crate::history::METER;
use anyhow::{anyhow, ensure};
use tallystream_client::{Client, Holds, MemberState, Options, consumer::Consumer, kv::Bucket};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    sync::OnceCell,
    time::{Instant, sleep},
};

use crate::orders::{self, CLIENT_PORT, HTTP_PORT, Order, PEER_PORT, Status};

/// The clients' timeout. It is shorter than most faults, so that some calls end with an unknown
/// outcome.
const CALL_TIMEOUT: Duration = Duration::from_millis(1500);
/// Whatever has to happen eventually has to happen within this time.
pub const WAIT_MAX: Duration = Duration::from_secs(60);
/// The pause between two tries of [`eventually`].
const POLL_PAUSE: Duration = Duration::from_millis(100);

/// The clusters of a run: one of three nodes, one of five, or two of three that are linked. The
/// first cluster also has a spare machine.
#[derive(Debug, Clone, Copy, clap::ValueEnum)]
pub enum Layout {
    Three,
    Five,
    Linked,
}

/// Calls `probe` until it succeeds, for at most [`WAIT_MAX`]. `what` names the awaited condition.
pub async fn eventually<T>(
    what: &str,
    mut probe: impl AsyncFnMut() -> anyhow::Result<T>,
) -> anyhow::Result<T> {
    let deadline = Instant::now() + WAIT_MAX;
    loop {
        match probe().await {
            Ok(found) => return Ok(found),
            Err(error) if Instant::now() > deadline => {
                return Err(error.context(format!("waited in vain until {what}")));
            }
            Err(_) => sleep(POLL_PAUSE).await,
        }
    }
}

/// A client, and the handles that the workload opens on it at their first use.
pub struct Handles {
    pub client: Client,
    /// The bucket whose keys are changed by compare-and-set.
    pub bucket: OnceCell<Bucket>,
    /// The bucket of the lock.
    pub locks: OnceCell<Bucket>,
    /// The consumer of the work queue.
    pub consumer: OnceCell<Consumer>,
    pub holds: Holds,
}

impl Handles {
    pub fn new(addresses: &[String]) -> anyhow::Result<Self> {
        let client = Client::with_options(addresses, &Options::default().timeout(CALL_TIMEOUT))?;
        Ok(Self {
            holds: client.holds(METER),
            client,
            bucket: OnceCell::new(),
            locks: OnceCell::new(),
            consumer: OnceCell::new(),
        })
    }
}

/// A container with an agent and one node.
pub struct Machine {
    /// The node's id, which is unique among all sites.
    pub id: u64,
    pub host: String,
    /// A client that calls only this node.
    pub handles: Handles,
    /// The node's flags for `tally serve`.
    flags: Vec<String>,
}

impl Machine {
    /// Has the machine's agent carry out `order`.
    pub async fn order(&self, order: Order) -> anyhow::Result<Status> {
        orders::send(&self.host, &order).await
    }

    /// The order that starts this machine's node.
    pub fn start_order(&self) -> Order {
        Order::Start(self.flags.clone())
    }

    /// Reads from the node's metrics how often it has checked all of its data.
    pub async fn scrubs(&self) -> anyhow::Result<u64> {
        let mut socket = TcpStream::connect((self.host.as_str(), HTTP_PORT)).await?;
        socket.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").await?;
        let mut page = String::new();
        tokio::time::timeout(WAIT_MAX, socket.read_to_string(&mut page)).await??;

        let count = page
            .lines()
            .find_map(|line| line.strip_prefix("tally_scrubs_total ")?.parse().ok());
        count.ok_or_else(|| anyhow!("{} reports no scrubs", self.host))
    }
}

/// One cluster.
pub struct Site {
    /// The site's index among all sites, by which the history names it.
    pub number: usize,
    pub name: &'static str,
    /// How many members the cluster has, and so how many replicas each stream has.
    pub size: usize,
    /// All machines of the site. If there are more than `size`, one is a spare.
    pub machines: Vec<Machine>,
    /// The client addresses of all machines.
    pub addresses: Vec<String>,
    /// A client that calls any of the nodes.
    pub handles: Handles,
    member_ids: Mutex<Vec<u64>>,
}

impl Layout {
    /// Describes the sites of this layout. Every node gets `flags` in addition to its own.
    pub fn sites(self, flags: &[&str]) -> anyhow::Result<Vec<Site>> {
        // Each site has a name, a number of members, and the ids of its machines.
        let plans = match self {
            Self::Three => vec![("east", 3, 1..5)],
            Self::Five => vec![("east", 5, 1..7)],
            Self::Linked => vec![("east", 3, 1..5), ("west", 3, 5..8)],
        };
        plans
            .into_iter()
            .enumerate()
            .map(|(number, (name, size, ids))| Site::new(number, name, size, ids, flags))
            .collect()
    }
}

/// Where clients reach the node `id`.
fn client_address(id: u64) -> String {
    format!("n{id}:{CLIENT_PORT}")
}

impl Site {
    /// Describes a site whose first `size` machines form the cluster.
    fn new(
        number: usize,
        name: &'static str,
        size: usize,
        ids: Range<u64>,
        common_flags: &[&str],
    ) -> anyhow::Result<Self> {
        let founders: Vec<_> = ids.clone().take(size).collect();

        let mut machines = Vec::new();
        for id in ids.clone() {
            // A spare lists itself beside the founders, but the founders do not list the spare.
            let peers: Vec<_> = ids
                .clone()
                .filter(|peer| *peer == id || founders.contains(peer))
                .map(|peer| format!("{peer}=n{peer}:{PEER_PORT}"))
                .collect();
            let mut flags = vec![
                format!("--id={id}"),
                format!("--cluster-name={name}"),
                format!("--peers={}", peers.join(",")),
                format!("--listen=0.0.0.0:{CLIENT_PORT}"),
                format!("--peer-listen=0.0.0.0:{PEER_PORT}"),
                format!("--http-listen=0.0.0.0:{HTTP_PORT}"),
            ];
            flags.extend(common_flags.iter().map(ToString::to_string));
            machines.push(Machine {
                id,
                host: format!("n{id}"),
                handles: Handles::new(&[client_address(id)])?,
                flags,
            });
        }

        let addresses: Vec<_> = ids.map(client_address).collect();
        Ok(Self {
            number,
            name,
            size,
            machines,
            handles: Handles::new(&addresses)?,
            addresses,
            member_ids: Mutex::new(founders),
        })
    }

    /// The ids of the cluster's current members. The fault `Members` changes them.
    pub fn member_ids(&self) -> MutexGuard<'_, Vec<u64>> {
        self.member_ids
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }

    pub fn members(&self) -> Vec<&Machine> {
        let ids = self.member_ids();
        self.machines
            .iter()
            .filter(|machine| ids.contains(&machine.id))
            .collect()
    }

    /// A machine that is not a member, if there is one.
    pub fn spare(&self) -> Option<&Machine> {
        let ids = self.member_ids();
        self.machines
            .iter()
            .find(|machine| !ids.contains(&machine.id))
    }

    /// Waits until all members see each other, and each has a vote in every stream.
    pub async fn until_settled(&self) -> anyhow::Result<()> {
        let members = self.members();
        let is_settled = async || {
            for machine in &members {
                let node = machine.handles.client.node_info().await?;
                let active = node
                    .members
                    .iter()
                    .filter(|member| member.online && member.state() == MemberState::Active);
                let is_whole =
                    node.members.len() == members.len() && active.count() == members.len();
                ensure!(is_whole && !node.rebalancing, "{node:?}");
            }

            for stream in self.handles.client.list_streams().await? {
                let voters = stream
                    .replicas
                    .iter()
                    .filter(|replica| replica.online && !replica.joining);
                ensure!(voters.count() == self.size, "{stream:?}");
            }
            Ok(())
        };
        eventually(&format!("{} is at rest", self.name), is_settled).await
    }
}
