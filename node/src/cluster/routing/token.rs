//! A token as this node knows it. What its holder may do is for the service to say.

use std::sync::Arc;

use tallystream_proto::v1::TokenInfo;
use tokio::sync::SetOnce;
use xxhash_rust::xxh3::xxh3_64;

/// A token, shared between the catalog and the calls that were let in with it.
pub struct Token {
    pub info: TokenInfo,
    /// The same on every node, and never 0.
    pub id: u64,
    revoked: SetOnce<()>,
}

impl Token {
    /// The token whose secret has this `hash`.
    pub fn new(info: TokenInfo, hash: &[u8]) -> Arc<Self> {
        Self::with_id(info, xxh3_64(hash).max(1))
    }

    /// A token of which another node has told this one.
    pub fn with_id(info: TokenInfo, id: u64) -> Arc<Self> {
        Arc::new(Self {
            info,
            id,
            revoked: SetOnce::new(),
        })
    }

    /// Marks the token as revoked, and wakes all that wait for that.
    pub fn revoke(&self) {
        let _ = self.revoked.set(());
    }

    pub fn is_revoked(&self) -> bool {
        self.revoked.initialized()
    }

    pub async fn until_revoked(&self) {
        self.revoked.wait().await;
    }
}
