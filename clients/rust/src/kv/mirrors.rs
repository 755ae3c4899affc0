//! Finds the mirrors from which a bucket can be read.

use tallystream_proto::v1::{BucketStatus, ListBucketsRequest};

use super::Bucket;
use crate::{Client, Error, Result};

fn origin(status: &BucketStatus) -> &str {
    status.config.as_ref().map_or("", |config| &config.mirror)
}

impl Client {
    /// The mirrors in this cluster of the bucket `NAME` or `LINK/NAME`. A bare name is this cluster's bucket if it has
    /// one, and otherwise one behind any link.
    pub async fn list_mirrors(&self, bucket: &str) -> Result<Vec<BucketStatus>> {
        if bucket.is_empty() {
            return Err(Error::bad_request("the bucket's name is empty"));
        }
        self.buckets_of(ListBucketsRequest {
            mirrors_of: bucket.to_owned(),
            ..ListBucketsRequest::default()
        })
        .await
    }

    /// A read-only handle to the freshest of [`Self::list_mirrors`], or with none to the bucket itself.
    pub async fn mirror(&self, bucket: &str) -> Result<Bucket> {
        match self.freshest_mirror(bucket).await? {
            Some(mirror) => Ok(mirror.read_only()),
            None => Ok(self.bucket(bucket).await?.read_only()),
        }
    }

    async fn freshest_mirror(&self, bucket: &str) -> Result<Option<Bucket>> {
        let mirrors = self.list_mirrors(bucket).await?;
        if let Some([a, b]) = mirrors
            .array_windows()
            .find(|[a, b]| origin(a) != origin(b))
        {
            let (a, b) = (origin(a), origin(b));
            return Err(Error::bad_request(format!(
                "there are mirrors of {a} and of {b}; name the one that is meant"
            )));
        }
        let freshest = mirrors
            .into_iter()
            .min_by_key(|status| status.staleness.unwrap_or(u64::MAX));
        freshest
            .map(|status| Bucket::new(self, Some(status)))
            .transpose()
    }
}

impl Bucket {
    /// A handle that writes as this one does, and reads from a mirror in the cluster of `near` if that has one. Its
    /// reads may then miss its own writes. `link` is what that cluster calls this one, or empty if they are the same.
    pub async fn reading_near(&self, near: &Client, link: &str) -> Result<Self> {
        let name = &self.location().name;
        let mirror = near
            .freshest_mirror(&if link.is_empty() {
                name.clone()
            } else {
                format!("{link}/{name}")
            })
            .await?;
        Ok(Self {
            reads: mirror.as_ref().unwrap_or(self).reads.clone(),
            ..self.clone()
        })
    }
}
