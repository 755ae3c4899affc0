//! Makes connections to the peer ports of other nodes.

use std::{sync::Arc, time::Duration};

use anyhow::Context;
use tallystream_proto::peer::peer_service_client::PeerServiceClient;
use tokio::time::timeout;
use tonic::{
    Request,
    transport::{Channel, ClientTlsConfig},
};

use super::{MESSAGE_BYTES_MAX, STALL_TIMEOUT, TARGET_KEY, target};
use crate::{
    environment::{Environment, Network},
    raft::RaftId,
};

/// How long a TCP connection may take to open.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
/// A connection that is silent for this long is pinged.
const PING_AFTER: Duration = Duration::from_millis(500);
/// A connection is dropped if a ping has no answer for this long.
const PING_TIMEOUT: Duration = Duration::from_secs(2);
/// The size of HTTP/2's flow-control windows.
const WINDOW_BYTES: u32 = 4 << 20;

/// How this node connects to peer ports: in plain text, or with mutual TLS.
#[derive(Clone)]
pub struct Connector {
    network: Arc<dyn Network>,
    tls: Option<ClientTlsConfig>,
}

impl Connector {
    pub fn new(env: &Environment, tls: Option<ClientTlsConfig>) -> Self {
        Self {
            network: Arc::clone(&env.network),
            tls,
        }
    }

    pub async fn connect(&self, address: &str) -> anyhow::Result<Channel> {
        let endpoint = tallystream_client::endpoint(address, self.tls.as_ref())
            .context("it is not of the form HOST:PORT")?;
        let endpoint = endpoint
            .connect_timeout(CONNECT_TIMEOUT)
            .http2_keep_alive_interval(PING_AFTER)
            .keep_alive_timeout(PING_TIMEOUT)
            .initial_stream_window_size(WINDOW_BYTES)
            .initial_connection_window_size(WINDOW_BYTES);

        // The endpoint's own limit leaves out the TLS handshake.
        Ok(timeout(STALL_TIMEOUT, self.network.connect(endpoint)).await??)
    }
}

/// Where a peer is, and who is expected there.
#[derive(Clone)]
pub struct Dialer {
    pub id: RaftId,
    pub address: String,
    /// Names the cluster and the node, in each request.
    target: String,
    connector: Connector,
}

impl Dialer {
    pub(super) fn new(cluster_id: u64, id: RaftId, address: String, connector: Connector) -> Self {
        Self {
            id,
            address,
            target: target(cluster_id, id),
            connector,
        }
    }

    /// Makes a new connection to the peer.
    pub async fn channel(&self) -> anyhow::Result<Channel> {
        self.connector.connect(&self.address).await
    }

    /// Gives a client on a new connection.
    pub(super) async fn client(&self) -> anyhow::Result<PeerServiceClient<Channel>> {
        let client = PeerServiceClient::new(self.channel().await?);
        Ok(client.max_decoding_message_size(MESSAGE_BYTES_MAX))
    }

    /// Wraps `message` in a request that only the expected peer will admit.
    pub fn request<T>(&self, message: T) -> anyhow::Result<Request<T>> {
        let target = self.target.parse()?;
        let mut request = Request::new(message);
        request.metadata_mut().insert(TARGET_KEY, target);
        Ok(request)
    }
}
