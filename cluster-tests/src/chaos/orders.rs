//! What an agent can be told: one line of JSON on a connection, which is answered with a [`Status`].

use anyhow::{Context, anyhow};
use serde::{Deserialize, Serialize};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

pub const AGENT_PORT: u16 = 7000;
pub const CLIENT_PORT: u16 = 7420;
pub const PEER_PORT: u16 = 7521;
pub const HTTP_PORT: u16 = 7620;

/// An order that does not apply, such as to start a node that runs, does nothing. So faults can overlap.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Order {
    /// With these flags of `tally serve`.
    Start(Vec<String>),
    Kill,
    Pause,
    Resume,
    /// Kills the node, and drops all that the kernel has not written to its disk.
    CutPower,
    /// Has the kernel write all of that.
    Flush,
    /// From now until the power is cut, every use of the disk fails.
    BreakDisk,
    /// Kills the node, and gives it an empty disk.
    Wipe,
    Damage {
        seed: u64,
    },
    /// Takes up all of the disk but this many bytes.
    Fill {
        leave: u64,
    },
    Unfill,
    /// Sets the node's clock this many seconds from the real time.
    Clock(i64),
    /// Drops all that comes from these hosts, or only their calls, while their answers still arrive.
    Block {
        hosts: Vec<String>,
        only_calls: bool,
    },
    /// Forgets the exits, and deletes what the node has set aside.
    Tidy,
    Look,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Status {
    pub is_running: bool,
    /// The exit codes with which the node has ended by itself; `None` for a signal.
    pub exits: Vec<Option<i32>>,
    pub set_aside: usize,
    /// What the order has done, if that depends on the machine.
    pub note: String,
}

pub async fn send(host: &str, order: &Order) -> anyhow::Result<Status> {
    let exchange = async {
        let (mut socket, mut answer) =
            (TcpStream::connect((host, AGENT_PORT)).await?, String::new());
        socket
            .write_all(format!("{}\n", serde_json::to_string(order)?).as_bytes())
            .await?;
        socket.read_to_string(&mut answer).await?;
        serde_json::from_str::<Result<Status, String>>(&answer)?.map_err(|failure| anyhow!(failure))
    };
    exchange
        .await
        .with_context(|| format!("{host} cannot carry out {order:?}"))
}
