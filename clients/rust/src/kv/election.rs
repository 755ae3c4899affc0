//! Leader election. An election is a lock, and anybody can ask who holds entry.

use std::time::Duration;

use prost::bytes::Bytes;
use tallystream_proto::v1::{KeyEntry, KeyOperation, Reason};

use super::{Bucket, Lease, WatchEvent, WatchOptions};
use crate::Result;

/// An election of one leader among several processes, from [`Bucket::election`].
///
/// A leader is described by a [`KeyEntry`]: its `value` is the leader's name, and its `fence` is
/// the leader's term.
#[derive(Clone)]
pub struct Election {
    bucket: Bucket,
    key: String,
}

impl Bucket {
    /// Returns a handle to the election that is held on `key`.
    pub fn election(&self, key: &str) -> Election {
        Election {
            bucket: self.clone(),
            key: key.to_owned(),
        }
    }
}

impl Election {
    /// Waits until this process is the leader, under the name `name`. It leads until the lease is
    /// released or lost.
    pub async fn campaign(&self, name: impl Into<Bytes>, ttl: Duration) -> Result<Lease> {
        self.bucket.lock(&self.key, name, ttl).await
    }

    /// Returns the current leader, if there is one.
    pub async fn leader(&self) -> Result<Option<KeyEntry>> {
        match self.bucket.get(&self.key).await {
            Ok(leader) => Ok(Some(leader)),
            Err(error) if error.reason() == Reason::KeyNotFound => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Waits until there is a leader whose fence is above `fence`, and returns it.
    pub async fn leader_after(&self, fence: u64) -> Result<KeyEntry> {
        let mut watch = self
            .bucket
            .watch(&self.key, WatchOptions::default())
            .await?;
        loop {
            match watch.next().await {
                Ok(WatchEvent::Entry(entry))
                    if entry.operation() == KeyOperation::Put && entry.fence > fence =>
                {
                    return Ok(entry);
                }
                Err(error) if error.reason() != Reason::RevisionGone => return Err(error),
                _ => {}
            }
        }
    }
}
