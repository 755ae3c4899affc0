//! Traffic between nodes: Raft's messages, snapshots, pulses, and calls that are forwarded to a
//! leader.
//!
//! All groups share three long-lived gRPC streams to each [`Peer`]: one for heartbeats and votes,
//! one for entries, and one for forwarded calls. A snapshot gets a connection of its own. Every
//! call names the cluster and the node that it is meant for, and any other node refuses it.
//!
//! | Sending | Job |
//! |---|---|
//! | `peers` | The other nodes, and calls to their groups |
//! | `dialer` | Makes a connection |
//! | `multiplexer` | Keeps one gRPC stream open, and pairs its responses with their requests |
//! | `network` | Sends what openraft asks for |
//! | `appends`, `pace` | Send entries to one follower, and decide when |
//! | `send_snapshot` | Sends a snapshot |
//!
//! | Receiving | Job |
//! |---|---|
//! | `server` | Admits a peer, and reads its requests |
//! | `handlers` | Answers each kind of request |
//! | `receive_snapshot` | Installs a snapshot |
//! | `pulses` | Tells whether a peer is alive |
//!
//! The requests on one stream arrive in order. A broken connection is made again, but no request
//! is sent again: that is left to openraft, and to whoever made the call.

mod appends;
mod dialer;
mod handlers;
mod multiplexer;
mod network;
mod pace;
mod peers;
mod pulses;
mod receive_snapshot;
mod send_snapshot;
mod server;

use std::time::Duration;

pub use dialer::{Connector, Dialer};
pub use network::Network;
pub use pace::Progress;
pub use peers::{Peer, Peers};
pub use pulses::SILENT_TICKS_MAX;
pub use server::{PeerGate, PeerServer};

use super::RaftId;

/// The largest message between nodes. It is far above any entry or answer, and only guards against
/// nonsense.
pub const MESSAGE_BYTES_MAX: usize = 64 << 20;
/// An attempt to connect, or a pipeline of appends, is given up when it has made no progress for
/// this long.
pub const STALL_TIMEOUT: Duration = Duration::from_secs(5);
/// The pause between two attempts to connect.
pub const RECONNECT_PAUSE: Duration = Duration::from_millis(50);
/// How many appends one pipeline may have unanswered.
const PIPELINE_APPENDS_MAX: usize = 32;
/// How long either end waits for a part of a snapshot. A part may have to wait for a checkpoint at
/// the other end, and the last for the whole snapshot to be synced.
const SNAPSHOT_PART_WAIT: Duration = Duration::from_secs(60);
/// The request metadata that names the cluster and the node that a call is meant for.
const TARGET_KEY: &str = "tally-target";

/// The value of [`TARGET_KEY`] in a call to `node`.
fn target(cluster_id: u64, node: RaftId) -> String {
    format!("{cluster_id:016x}/{node}")
}
