//! The Rust client of Tallystream.
//!
//! ```no_run
//! use tallystream_client::{Client, StreamConfig};
//!
//! # async fn example() -> Result<(), tallystream_client::Error> {
//! let client = Client::new(["127.0.0.1:7420", "127.0.0.1:7421", "127.0.0.1:7422"])?;
//! let config = StreamConfig {
//!     name: "HITS".into(),
//!     subjects: vec!["hits.>".into()],
//!     allow_msg_counter: true,
//!     ..Default::default()
//! };
//! client.create_stream(config).await?;
//!
//! let counters = client.counters();
//! println!("{}", counters.add("hits.home", 1).await?);
//! println!("{:?}", counters.load_many(["hits.*"]).await?);
//! # Ok(())
//! # }
//! ```
//!
//! Everything starts from a [`Client`], which manages streams, messages and the cluster.
//! [`Counters`] adds to, reads and sums counters, [`Holds`] ends the increments that are held,
//! [`kv`] has key-value buckets and locks, and [`consumer`] delivers a stream's messages to
//! workers. [`escape`] makes any text, such as an e-mail address, one token of a subject.
//!
//! # Retries
//!
//! A call that cannot be served moves on to another server and tries again by itself, until
//! [`Options::timeout`] has passed. Each write carries a producer's id and a sequence, so it takes
//! effect once however often it is sent. If the time runs out, the [`Error`] says whether the call
//! is known not to have been applied.
//!
//! # Speed and order
//!
//! Concurrent writes share batches, so make many at once if you need throughput. Concurrent writes
//! have no order among themselves.
//!
//! # Compatibility
//!
//! Later releases may add fields to the structs that hold settings, so end their literals with
//! `..Default::default()`.

// The public methods only build requests and convert responses. The modules below carry them:
//
// - `servers` holds the connections, and the retry loop for calls that have one response.
// - `producers` and `lane` number the writes, and send them in batches.
// - `batcher` lets concurrent reads of keys, acknowledgements or changes to holds share a request.
// - `resumable` keeps a watch or a subscription going when its server fails.

mod backups;
mod batcher;
mod catch_up;
mod cluster;
pub mod consumer;
mod counters;
mod error;
mod holds;
pub mod kv;
mod lane;
mod links;
mod moment;
mod nanos;
mod producers;
mod resumable;
mod servers;
mod streams;
mod tokens;

use std::{sync::Arc, time::Duration};

pub use backups::Backup;
pub use counters::{
    AddOptions, Added, CounterEntry, CounterWatch, Counters, CountersPage, Import, ImportRow,
    Imported, LimitStatus, Portion, Recount, Reset, SourceRecount, Sum, SumOptions, SumRow,
    SumRows, ValueSet, WindowTotal,
};
pub use error::{Error, Result};
pub use holds::{HeldCounter, Hold, Holds, HoldsPage};
pub use moment::Moment;
pub use num_bigint::BigInt;
pub use prost::bytes::Bytes;
// The node's links use these to connect as a client does. They are not part of the API.
#[doc(hidden)]
pub use servers::{endpoint, trusting};
pub use streams::Purge;
pub use tallystream_proto::{
    Level,
    subject::{escape, unescape},
    v1::{
        Ack, Compression, ConsumerLimits, CounterMode, CreateTokenResponse as NewToken,
        DigestReplicaResponse as ReplicaDigest, Discard, FollowerInfo, GetNodeResponse as NodeInfo,
        Grant, Header, HoldState, Link, LinkInfo, Member, MemberState, Message, PersistMode,
        Reason, Replica, Republish, RestoreResponse as Restored, Retention, Right, SourceInfo,
        SourceKind, Storage, StreamConfig, StreamInfo, StreamPlacement, StreamSource, StreamState,
        SubjectState, SubjectTransform, TokenInfo, UpgradeClusterResponse as Upgraded, Window,
        Windows, Write,
    },
};

use self::{producers::Producers, servers::Servers};

/// The settings of a [`Client`]. Start from `Options::default()`, and pass the result to
/// [`Client::with_options`].
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Options {
    /// How long a call keeps trying. The default is 10 s.
    pub timeout: Duration,
    /// How long a server may leave a ping unanswered before the client turns to another. The
    /// default is 750 ms.
    pub ping_timeout: Duration,
    tls_ca: Option<String>,
    token: Option<Secret>,
}

/// A token. Its `Debug` output hides the text.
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
    /// Sets how long a call keeps trying.
    #[must_use]
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Sets how long a server may leave a ping unanswered.
    #[must_use]
    pub fn ping_timeout(self, ping_timeout: Duration) -> Self {
        Self {
            ping_timeout,
            ..self
        }
    }

    /// Connects over TLS, and trusts the servers whose certificates are signed by a CA in `pem`.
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
    /// Whether any replica may answer this handle's reads. See [`Self::stale`].
    stale: bool,
}

impl Client {
    /// Creates a client for the nodes at these `host:port` addresses. It does not connect until the
    /// first call.
    ///
    /// # Panics
    ///
    /// Panics if it is called outside a Tokio runtime.
    pub fn new(addresses: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self> {
        Self::with_options(addresses, &Options::default())
    }

    /// Like [`Client::new`], but with the given options.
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

    /// Returns a handle whose reads any replica may answer from what it has. Such reads work
    /// without a quorum, but may miss recent writes.
    #[must_use]
    pub fn stale(&self) -> Self {
        Self {
            stale: true,
            ..self.clone()
        }
    }

    /// Returns a handle to the counters of all streams. It finds a counter's stream by its subject.
    pub fn counters(&self) -> Counters {
        Counters::new(self.clone())
    }

    /// Returns a handle to the holds of one stream. Concurrent changes through one handle and its
    /// clones share requests.
    ///
    /// # Panics
    ///
    /// Panics if it is called outside a Tokio runtime.
    pub fn holds(&self, stream: impl Into<String>) -> Holds {
        Holds::new(self.clone(), stream.into())
    }
}
