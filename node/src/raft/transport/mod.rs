//! Traffic between nodes. All groups share three long-lived gRPC streams to each peer, and a
//! snapshot gets a connection of its own.

mod multiplexer;
mod network;
mod pace;
mod peers;
mod server;
mod snapshot;

use std::time::Duration;

pub use network::Network;
pub use pace::Progress;
pub use peers::{Connector, Dialer, Peer, Peers};
pub use server::{PeerGate, PeerServer};

/// The largest message between nodes. It is far above any entry or answer, and only guards against
/// nonsense.
pub const MESSAGE_BYTES_MAX: usize = 64 << 20;
/// A pipeline of appends, or a snapshot, is given up when it has made no progress for this long.
pub const STALL: Duration = Duration::from_secs(5);
pub const RECONNECT_PAUSE: Duration = Duration::from_millis(50);
/// Appends that one pipeline may have unanswered.
const PIPELINE_APPENDS_MAX: usize = 32;
/// The request metadata that names the cluster and the node that a call is meant for.
const TARGET_KEY: &str = "tally-target";

fn target(cluster_id: u64, node: super::RaftId) -> String {
    format!("{cluster_id:016x}/{node}")
}
