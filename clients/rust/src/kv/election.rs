//! Leader election: a lock whose holder anybody can ask for.

use std::time::Duration;

use prost::bytes::Bytes;
use tallystream_proto::v1::{KeyEntry, KeyOperation, Reason};

use super::{Bucket, Lease, WatchEvent, WatchOptions};
use crate::Result;

/// See [`Bucket::election`]. A leader is an entry: its `value` is the leader's name, and its `fence` the term.
#[derive(Clone)]
pub struct Election {
    bucket: Bucket,
    key: String,
}

impl Bucket {
    pub fn election(&self, key: &str) -> Election {
        Election {
            bucket: self.clone(),
            key: key.to_owned(),
        }
    }
}

impl Election {
    /// Waits until `name` leads. It does so until the lease is released or lost.
    pub async fn campaign(&self, name: impl Into<Bytes>, ttl: Duration) -> Result<Lease> {
        self.bucket.lock(&self.key, name, ttl).await
    }

    pub async fn leader(&self) -> Result<Option<KeyEntry>> {
        match self.bucket.get(&self.key).await {
            Err(error) if error.reason() == Reason::KeyNotFound => Ok(None),
            leader => leader.map(Some),
        }
    }

    /// Waits until there is a leader with a fence above `fence`.
    pub async fn leader_after(&self, fence: u64) -> Result<KeyEntry> {
        let mut watch = self
            .bucket
            .watch(&self.key, WatchOptions::default())
            .await?;
        loop {
            match watch.next().await {
                Ok(WatchEvent::Entry(it))
                    if it.operation() == KeyOperation::Put && it.fence > fence =>
                {
                    return Ok(it);
                }
                Err(error) if error.reason() != Reason::RevisionGone => return Err(error),
                _ => {}
            }
        }
    }
}
