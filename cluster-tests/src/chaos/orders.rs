//! The protocol between a run and its agents. Each connection carries one [`Order`] as a line of
//! JSON, and the agent answers with a [`Status`] or an error.

use anyhow::{Context, anyhow};
use serde::{Deserialize, Serialize};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

/// Where an agent takes orders.
pub const AGENT_PORT: u16 = 7000;
/// Where a node serves gRPC.
pub const CLIENT_PORT: u16 = 7420;
/// Where a node listens to the other nodes.
pub const PEER_PORT: u16 = 7521;
/// Where a node serves its metrics.
pub const HTTP_PORT: u16 = 7620;

/// What an agent can be told to do.
///
/// An order that does not apply, such as to start a node that runs, does nothing. That lets faults
/// overlap.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Order {
    /// Starts the node with these flags of `tally serve`.
    Start(Vec<String>),
    /// Sends the node `SIGKILL`.
    Kill,
    /// Sends the node `SIGSTOP`.
    Pause,
    /// Sends the node `SIGCONT`.
    Resume,
    /// Kills the node, and drops all that the kernel has not written to its disk.
    CutPower,
    /// Makes the kernel write to the disk all that it has cached.
    Flush,
    /// Makes every use of the disk fail, until the power is cut.
    BreakDisk,
    /// Kills the node, and gives it an empty disk.
    Wipe,
    /// Damages one of the node's files, in a way that `seed` chooses.
    Damage { seed: u64 },
    /// Takes up all of the disk's free space except for `leave` bytes.
    Fill { leave: u64 },
    /// Frees the space that `Fill` has taken.
    Unfill,
    /// Sets the node's clock this many seconds from the real time.
    Clock(i64),
    /// Drops all packets from `hosts`, and lifts any earlier block. With `only_calls`, only their
    /// calls to this node are dropped, while their answers to its own calls still arrive.
    Block {
        hosts: Vec<String>,
        only_calls: bool,
    },
    /// Forgets the exits, and deletes what the node has set aside.
    Tidy,
    /// Does nothing, and so only asks for the status.
    Look,
}

/// The state of a machine after an order.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Status {
    pub is_running: bool,
    /// The exit code of each time that the node has ended by itself, or `None` where a signal ended
    /// it.
    pub exits: Vec<Option<i32>>,
    /// How many folders of damaged files the node has set aside.
    pub set_aside: usize,
    /// What `Damage` has done. It is empty for the other orders.
    pub note: String,
}

/// Sends `order` to the agent on `host`, and waits until it has been carried out.
pub async fn send(host: &str, order: &Order) -> anyhow::Result<Status> {
    let exchange = async {
        let mut socket = TcpStream::connect((host, AGENT_PORT)).await?;
        let line = format!("{}\n", serde_json::to_string(order)?);
        socket.write_all(line.as_bytes()).await?;

        let mut answer = String::new();
        socket.read_to_string(&mut answer).await?;
        let answer: Result<Status, String> = serde_json::from_str(&answer)?;
        answer.map_err(|failure| anyhow!(failure))
    };
    exchange
        .await
        .with_context(|| format!("{host} cannot carry out {order:?}"))
}
