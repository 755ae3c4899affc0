//! The Rust client of Tallystream.
//!
//! ```no_run
//! use tallystream_client::{Client, StreamConfig};
//!
//! # async fn example() -> Result<(), tallystream_client::Error> {
//! let client = Client::new(["127.0.0.1:7420", "127.0.0.1:7421", "127.0.0.1:7422"])?;
//! let subjects = vec!["hits.>".into()];
//! client.create_stream(StreamConfig { name: "HITS".into(), subjects, allow_msg_counter: true, ..Default::default() }).await?;
//!
//! let counters = client.counters();
//! println!("{}", counters.add("hits.home", 1).await?);
//! println!("{:?}", counters.load_many(["hits.*"]).await?);
//! # Ok(())
//! # }
//! ```
//!
//! A call moves on to another server and tries again by itself, until [`Options::timeout`]. Writes carry a producer's
//! sequence, so however often one is sent, it takes effect once. If the time runs out, the [`Error`] says whether the
//! call is known not to have been applied.
//!
//! Concurrent writes share batches, which is where the speed comes from. They have no order among themselves.
//!
//! Later releases may add fields to the structs of settings, so end their literals with `..Default::default()`.

mod backups;
mod batcher;
mod catch_up;
mod cluster;
pub mod consumer;
mod counters;
mod error;
pub mod kv;
mod lane;
mod links;
mod producers;
mod resumable;
mod servers;
mod streams;
mod tokens;
mod watch;

use std::{sync::Arc, time::Duration};

pub use backups::Backup;
pub use counters::{
    AddOptions, Added, CounterEntry, Counters, CountersPage, Portion, Recount, Reset, SourceRecount,
};
pub use error::{Error, Result};
pub use num_bigint::BigInt;
pub use prost::bytes::Bytes;
// For the node, whose links connect as clients do. They are no part of the API.
#[doc(hidden)]
pub use servers::{endpoint, trusting};
pub use streams::Purge;
pub use tallystream_proto::Level;
pub use tallystream_proto::v1::{
    Ack, CounterMode, CreateTokenResponse as NewToken, DigestReplicaResponse as ReplicaDigest,
    Discard, GetNodeResponse as NodeInfo, Grant, Header, Link, LinkInfo, Member, MemberState,
    Message, Reason, Replica, RestoreResponse as Restored, Retention, Right, SourceInfo,
    SourceKind, Storage, StreamConfig, StreamInfo, StreamSource, StreamState, SubjectState,
    SubjectTransform, TokenInfo, UpgradeClusterResponse as Upgraded, Write,
};
pub use watch::CounterWatch;

use self::{producers::Producers, servers::Servers};

#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Options {
    /// How long a call keeps trying. The default is 10 s.
    pub timeout: Duration,
    /// How long a server may leave a ping unanswered before the client turns to another. The default is 750 ms.
    pub ping_timeout: Duration,
    tls_ca: Option<String>,
    token: Option<Secret>,
}

#[derive(Clone)]
struct Secret(String);

impl std::fmt::Debug for Secret {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("..")
    }
}

impl Default for Options {
    fn default() -> Self {
        Self {
            timeout: Duration::from_secs(10),
            ping_timeout: Duration::from_millis(750),
            tls_ca: None,
            token: None,
        }
    }
}

impl Options {
    #[must_use]
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    #[must_use]
    pub fn ping_timeout(self, ping_timeout: Duration) -> Self {
        Self {
            ping_timeout,
            ..self
        }
    }

    /// Connects over TLS, to servers for which a certificate in `pem` vouches.
    #[must_use]
    pub fn tls_ca(self, pem: impl Into<String>) -> Self {
        Self {
            tls_ca: Some(pem.into()),
            ..self
        }
    }

    /// Sends `token` with every call.
    #[must_use]
    pub fn token(self, token: impl Into<String>) -> Self {
        Self {
            token: Some(Secret(token.into())),
            ..self
        }
    }
}

/// A handle to one cluster. Clones are cheap, and share connections and batches.
#[derive(Clone)]
pub struct Client {
    servers: Arc<Servers>,
    producers: Arc<Producers>,
    stale: bool,
}

impl Client {
    /// A client for the nodes at these `host:port` addresses. It connects at the first call.
    ///
    /// # Panics
    ///
    /// Outside a Tokio runtime.
    pub fn new(addresses: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self> {
        Self::with_options(addresses, &Options::default())
    }

    /// As [`Client::new`], with other options.
    pub fn with_options(
        addresses: impl IntoIterator<Item = impl AsRef<str>>,
        options: &Options,
    ) -> Result<Self> {
        let servers = Arc::new(Servers::new(addresses, options)?);
        Ok(Self {
            producers: Arc::new(Producers::new(Arc::clone(&servers))),
            servers,
            stale: false,
        })
    }

    /// A handle whose reads any replica may answer from what it has, with or without a quorum.
    #[must_use]
    pub fn stale(&self) -> Self {
        Self {
            stale: true,
            ..self.clone()
        }
    }

    /// The counters of all streams, each found by its subject.
    pub fn counters(&self) -> Counters {
        Counters::new(self.clone())
    }
}
