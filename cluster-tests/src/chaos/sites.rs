//! The clusters under test, and the ways to reach their machines.

use std::{
    sync::{Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use anyhow::{anyhow, ensure};
use tallystream_client::{Client, MemberState, Options, consumer::Consumer, kv::Bucket};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    sync::OnceCell,
    time::{Instant, sleep},
};

use crate::orders::{self, CLIENT_PORT, HTTP_PORT, Order, PEER_PORT, Status};

/// Shorter than most faults, so that calls end with unknown outcomes.
const CALL_TIMEOUT: Duration = Duration::from_millis(1500);
/// What must happen has to within this time.
pub const PATIENCE: Duration = Duration::from_secs(60);
const LOOK_PAUSE: Duration = Duration::from_millis(100);

#[derive(Debug, Clone, Copy, clap::ValueEnum)]
pub enum Layout {
    Three,
    Five,
    Linked,
}

pub async fn eventually<T>(
    what: &str,
    mut probe: impl AsyncFnMut() -> anyhow::Result<T>,
) -> anyhow::Result<T> {
    let deadline = Instant::now() + PATIENCE;
    loop {
        match probe().await {
            Ok(found) => return Ok(found),
            Err(error) if Instant::now() > deadline => {
                return Err(error.context(format!("waited in vain until {what}")));
            }
            Err(_) => sleep(LOOK_PAUSE).await,
        }
    }
}

/// A client, with the handles that have been opened on it.
pub struct Access {
    pub client: Client,
    pub bucket: OnceCell<Bucket>,
    pub locks: OnceCell<Bucket>,
    pub consumer: OnceCell<Consumer>,
}

impl Access {
    pub fn new(addresses: &[String]) -> anyhow::Result<Self> {
        let client = Client::with_options(addresses, &Options::default().timeout(CALL_TIMEOUT))?;
        Ok(Self {
            client,
            bucket: OnceCell::new(),
            locks: OnceCell::new(),
            consumer: OnceCell::new(),
        })
    }
}

pub struct Machine {
    pub id: u64,
    pub host: String,
    /// To this node alone.
    pub access: Access,
    flags: Vec<String>,
}

impl Machine {
    pub async fn order(&self, order: Order) -> anyhow::Result<Status> {
        orders::send(&self.host, &order).await
    }

    pub fn start(&self) -> Order {
        Order::Start(self.flags.clone())
    }

    /// How often this process has checked all of its data.
    pub async fn scrubs(&self) -> anyhow::Result<u64> {
        let (mut socket, mut page) = (
            TcpStream::connect((self.host.as_str(), HTTP_PORT)).await?,
            String::new(),
        );
        socket.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").await?;
        tokio::time::timeout(PATIENCE, socket.read_to_string(&mut page)).await??;
        let count = page
            .lines()
            .find_map(|line| line.strip_prefix("tally_scrubs_total ")?.parse().ok());
        count.ok_or_else(|| anyhow!("{} reports no scrubs", self.host))
    }
}

pub struct Site {
    pub number: usize,
    pub name: &'static str,
    pub size: usize,
    /// With a spare, if there are more than `size`.
    pub machines: Vec<Machine>,
    pub addresses: Vec<String>,
    /// To all nodes.
    pub access: Access,
    member_ids: Mutex<Vec<u64>>,
}

impl Layout {
    pub fn sites(self, flags: &[&str]) -> anyhow::Result<Vec<Site>> {
        let plans: &[_] = match self {
            Self::Three => &[("east", 3, 1..5)],
            Self::Five => &[("east", 5, 1..7)],
            Self::Linked => &[("east", 3, 1..5), ("west", 3, 5..8)],
        };
        let site =
            |(number, (name, size, ids)): (usize, &(&'static str, usize, std::ops::Range<u64>))| {
                let founders: Vec<_> = ids.clone().take(*size).collect();
                let address = |id| format!("n{id}:{CLIENT_PORT}");
                let machine = |id| {
                    let listed = ids
                        .clone()
                        .filter(|other| *other == id || founders.contains(other));
                    let peers: Vec<_> =
                        listed.map(|id| format!("{id}=n{id}:{PEER_PORT}")).collect();
                    let own = [
                        format!("--id={id}"),
                        format!("--cluster-name={name}"),
                        format!("--peers={}", peers.join(",")),
                        format!("--listen=0.0.0.0:{CLIENT_PORT}"),
                        format!("--peer-listen=0.0.0.0:{PEER_PORT}"),
                        format!("--http-listen=0.0.0.0:{HTTP_PORT}"),
                    ];
                    let flags = own
                        .into_iter()
                        .chain(flags.iter().map(ToString::to_string))
                        .collect();
                    Ok(Machine {
                        id,
                        host: format!("n{id}"),
                        access: Access::new(&[address(id)])?,
                        flags,
                    })
                };
                let machines = ids.clone().map(machine).collect::<anyhow::Result<_>>()?;
                let addresses: Vec<_> = ids.clone().map(address).collect();
                let access = Access::new(&addresses)?;
                Ok(Site {
                    number,
                    name,
                    size: *size,
                    machines,
                    addresses,
                    access,
                    member_ids: Mutex::new(founders),
                })
            };
        plans.iter().enumerate().map(site).collect()
    }
}

impl Site {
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

    pub fn spare(&self) -> Option<&Machine> {
        let ids = self.member_ids();
        self.machines
            .iter()
            .find(|machine| !ids.contains(&machine.id))
    }

    /// Waits until all members see each other, and each has a vote in every stream.
    pub async fn at_rest(&self) -> anyhow::Result<()> {
        let members = self.members();
        let is_at_rest = async || {
            for machine in &members {
                let node = machine.access.client.node_info().await?;
                let active = node
                    .members
                    .iter()
                    .filter(|it| it.online && it.state() == MemberState::Active);
                let is_whole =
                    node.members.len() == members.len() && active.count() == members.len();
                ensure!(is_whole && !node.rebalancing, "{node:?}");
            }
            for stream in self.access.client.list_streams().await? {
                let voters = stream
                    .replicas
                    .iter()
                    .filter(|replica| replica.online && !replica.joining);
                ensure!(voters.count() == self.size, "{stream:?}");
            }
            Ok(())
        };
        eventually(&format!("{} is at rest", self.name), is_at_rest).await
    }
}
