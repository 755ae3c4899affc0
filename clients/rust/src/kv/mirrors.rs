//! Finds the mirrors from which a bucket can be read.

use tallystream_proto::v1::{BucketStatus, ListBucketsRequest};

use super::Bucket;
use crate::{Client, Error, Result};

/// The bucket that a mirror copies, as `NAME` or `LINK/NAME`.
fn origin(status: &BucketStatus) -> &str {
    status.config.as_ref().map_or("", |config| &config.mirror)
}

impl Client {
    /// Returns this cluster's mirrors of a bucket, which is given as `NAME` or `LINK/NAME`.
    ///
    /// A bare name means this cluster's bucket of that name if there is one, and otherwise a bucket
    /// of that name behind any link.
    pub async fn list_mirrors(&self, bucket: &str) -> Result<Vec<BucketStatus>> {
        if bucket.is_empty() {
            return Err(Error::bad_request("the bucket's name is empty"));
        }
        self.list_all_buckets(ListBucketsRequest {
            mirrors_of: bucket.to_owned(),
            ..ListBucketsRequest::default()
        })
        .await
    }

    /// Returns a read-only handle to the freshest of [`Self::list_mirrors`], or to the bucket
    /// itself if it has no mirror.
    pub async fn mirror(&self, bucket: &str) -> Result<Bucket> {
        match self.freshest_mirror(bucket).await? {
            Some(mirror) => Ok(mirror.read_only()),
            None => Ok(self.bucket(bucket).await?.read_only()),
        }
    }

    /// Opens the least stale mirror of `bucket`. Fails if the name fits mirrors of different
    /// buckets.
    async fn freshest_mirror(&self, bucket: &str) -> Result<Option<Bucket>> {
        let mirrors = self.list_mirrors(bucket).await?;
        for [previous, next] in mirrors.array_windows() {
            if origin(previous) != origin(next) {
                return Err(Error::bad_request(format!(
                    "there are mirrors of {} and of {}; name the one that is meant",
                    origin(previous),
                    origin(next)
                )));
            }
        }

        let freshest = mirrors
            .into_iter()
            .min_by_key(|status| status.staleness.unwrap_or(u64::MAX));
        match freshest {
            Some(status) => Ok(Some(Bucket::new(self, Some(status))?)),
            None => Ok(None),
        }
    }
}

impl Bucket {
    /// Returns a handle that writes where this one does, but reads from a mirror in the cluster of
    /// `near`, if that cluster has one. Its reads may then miss its own writes.
    ///
    /// `link` is that cluster's name for this bucket's cluster, or empty if they are the same.
    pub async fn reading_near(&self, near: &Client, link: &str) -> Result<Self> {
        let name = &self.location().name;
        let origin = if link.is_empty() {
            name.clone()
        } else {
            format!("{link}/{name}")
        };
        let mirror = near.freshest_mirror(&origin).await?;
        Ok(Self {
            reads: mirror.as_ref().unwrap_or(self).reads.clone(),
            ..self.clone()
        })
    }
}
