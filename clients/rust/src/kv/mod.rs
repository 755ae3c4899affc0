//! Key-value buckets.
//!
//! ```no_run
//! use tallystream_client::{Client, kv::BucketConfig};
//!
//! # async fn example(client: Client) -> Result<(), tallystream_client::Error> {
//! let bucket = client.create_bucket(BucketConfig { history: 5, ..BucketConfig::named("CONFIG") }).await?;
//! let revision = bucket.put("db.host", "alpha").await?;
//! bucket.update("db.host", "beta", revision).await?;
//! assert_eq!(bucket.get("db.host").await?.value, "beta");
//! # Ok(())
//! # }
//! ```

mod cache;
pub mod codec;
mod election;
mod lease;
mod members;
mod mirrors;
mod reads;
mod watch;
mod writes;

use std::sync::Arc;

pub use cache::{Cache, CacheOptions};
pub use election::Election;
pub use lease::Lease;
pub use members::{MemberSet, MemberWatch, Members};
pub use reads::KeysPage;
pub use tallystream_proto::v1::{
    BucketConfig, BucketRef, BucketStatus, KeyEntry, KeyOperation, KeyRange, KeyWrite,
};
use tallystream_proto::v1::{key_value_service_client::KeyValueServiceClient, *};
pub use watch::{KeyWatch, WatchEvent, WatchOptions};

use self::codec::{Codec, Codecs};
use crate::{Client, Error, Result, batcher::Batcher, servers::rpc};

/// A handle to one bucket. Clones are cheap, and their concurrent reads and writes share batches.
///
/// A condition that does not hold is the error [`Reason::WrongLastSequence`], or for a fence [`Reason::WrongFence`].
#[derive(Clone)]
pub struct Bucket {
    reads: Arc<Place>,
    /// `None` if the handle is read-only.
    writes: Option<Arc<Place>>,
    codecs: Codecs,
}

/// A bucket in one cluster.
struct Place {
    client: Client,
    location: BucketRef,
    /// As it was when it was opened.
    config: BucketConfig,
    gets: Batcher<String, KeyEntry>,
}

impl Place {
    /// The stream's name says it all, and may be no valid name for a bucket.
    fn reference(&self) -> BucketRef {
        BucketRef {
            name: String::new(),
            ..self.location.clone()
        }
    }
}

impl Client {
    /// Succeeds too if the bucket exists with the same settings.
    pub async fn create_bucket(&self, config: BucketConfig) -> Result<Bucket> {
        let request = CreateBucketRequest {
            config: Some(config),
        };
        Bucket::new(
            self,
            rpc!(
                self.servers,
                Idempotent,
                KeyValueServiceClient::create_bucket,
                request
            )
            .await?
            .status,
        )
    }

    /// Opens a bucket by its name, or by a [`BucketRef`] with its stream and prefix.
    pub async fn bucket(&self, bucket: impl Into<BucketRef>) -> Result<Bucket> {
        Bucket::new(
            self,
            Some(self.bucket_status(bucket.into(), self.stale).await?),
        )
    }

    async fn bucket_status(&self, bucket: BucketRef, stale: bool) -> Result<BucketStatus> {
        let request = GetBucketRequest {
            bucket: Some(bucket),
            stale,
        };
        let response = rpc!(
            self.servers,
            Harmless,
            KeyValueServiceClient::get_bucket,
            request
        )
        .await?;
        response.status.ok_or_else(|| Error::malformed("bucket"))
    }

    /// All buckets, in the order of their streams' names.
    pub async fn list_buckets(&self) -> Result<Vec<BucketStatus>> {
        self.buckets_of(ListBucketsRequest::default()).await
    }

    async fn buckets_of(&self, mut request: ListBucketsRequest) -> Result<Vec<BucketStatus>> {
        let mut buckets = Vec::new();
        loop {
            let page = rpc!(
                self.servers,
                Harmless,
                KeyValueServiceClient::list_buckets,
                request.clone()
            )
            .await?;
            buckets.extend(page.buckets);
            if page.next_page_token.is_empty() {
                return Ok(buckets);
            }
            request.page_token = page.next_page_token;
        }
    }
}

impl Bucket {
    fn new(client: &Client, status: Option<BucketStatus>) -> Result<Self> {
        let config = status.and_then(|status| status.config).unwrap_or_default();
        let location = config
            .bucket
            .clone()
            .ok_or_else(|| Error::malformed("bucket"))?;
        let gets = reads::batcher(
            client,
            BucketRef {
                name: String::new(),
                ..location.clone()
            },
        );
        let place = Arc::new(Place {
            client: client.clone(),
            location,
            config,
            gets,
        });
        Ok(Self {
            writes: Some(Arc::clone(&place)),
            reads: place,
            codecs: Codecs::default(),
        })
    }

    /// The name, stream and prefix of the bucket that it reads.
    pub fn location(&self) -> &BucketRef {
        &self.reads.location
    }

    /// A handle that refuses every change with [`Reason::ReadOnly`].
    #[must_use]
    pub fn read_only(&self) -> Self {
        Self {
            writes: None,
            ..self.clone()
        }
    }

    /// A handle whose keys and values go through `codec` on their way to the server, after any that this one has.
    #[must_use]
    pub fn with_codec(&self, codec: impl Codec) -> Self {
        Self {
            codecs: self.codecs.and(codec),
            ..self.clone()
        }
    }

    fn changeable(&self) -> Result<&Arc<Place>> {
        self.writes.as_ref().ok_or_else(|| {
            Reason::ReadOnly
                .because("this handle to the bucket is read-only")
                .into()
        })
    }

    /// Of the bucket that it reads. A mirror's says how stale that is.
    pub async fn status(&self) -> Result<BucketStatus> {
        self.reads
            .client
            .bucket_status(self.reads.reference(), self.reads.client.stale)
            .await
    }

    /// Deletes the bucket and all that it holds, unless its stream holds more.
    pub async fn destroy(self) -> Result<()> {
        let place = self.changeable()?;
        // First leave any server that has died since the last call.
        place.client.bucket_status(place.reference(), false).await?;
        let request = DeleteBucketRequest {
            bucket: Some(place.location.clone()),
        };
        rpc!(
            place.client.servers,
            Never,
            KeyValueServiceClient::delete_bucket,
            request
        )
        .await
        .map(drop)
    }
}
