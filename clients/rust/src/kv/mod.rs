//! Key-value buckets, and the locks, elections and caches that are built on them.
//!
//! ```no_run
//! use tallystream_client::{Client, kv::BucketConfig};
//!
//! # async fn example(client: Client) -> Result<(), tallystream_client::Error> {
//! let config = BucketConfig { history: 5, ..BucketConfig::named("CONFIG") };
//! let bucket = client.create_bucket(config).await?;
//! let revision = bucket.put("db.host", "alpha").await?;
//! bucket.update("db.host", "beta", revision).await?;
//! assert_eq!(bucket.get("db.host").await?.value, "beta");
//! # Ok(())
//! # }
//! ```
//!
//! A [`Bucket`] reads, writes and watches keys. The servers enforce a write's conditions, and know
//! about revisions, TTLs and fences. Everything else here is the client's work, built from those:
//!
//! - A [`Lease`] is a key that is renewed in the background. Locks, an [`Election`] and a
//!   [`MemberSet`] are made of leases.
//! - A [`Cache`] answers reads from memory, with a bound on how stale they are.
//! - A [`codec`] changes keys and values on their way to the servers, for example to encrypt them.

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
/// A write whose condition does not hold fails with [`Reason::WrongLastSequence`], or with
/// [`Reason::WrongFence`] if the condition is a fence.
#[derive(Clone)]
pub struct Bucket {
    /// Where reads go. This is a mirror after [`Self::reading_near`] has found one.
    reads: Arc<Target>,
    /// Where writes go, or `None` if the handle is read-only.
    writes: Option<Arc<Target>>,
    codecs: Codecs,
}

/// A bucket in one cluster, to which a handle sends its reads or its writes.
struct Target {
    client: Client,
    location: BucketRef,
    /// The bucket's settings as they were when it was opened.
    config: BucketConfig,
    /// Gathers concurrent reads of single keys into batches.
    gets: Batcher<String, KeyEntry>,
}

impl Target {
    /// How requests refer to this bucket.
    fn reference(&self) -> BucketRef {
        without_name(&self.location)
    }
}

/// Refers to a bucket by its stream and prefix alone. Those are enough, and a name that comes from
/// the stream's name may not be a valid name for a bucket.
fn without_name(location: &BucketRef) -> BucketRef {
    BucketRef {
        name: String::new(),
        ..location.clone()
    }
}

impl Client {
    /// Creates a bucket. This also succeeds if the bucket exists with the same settings.
    pub async fn create_bucket(&self, config: BucketConfig) -> Result<Bucket> {
        let request = CreateBucketRequest {
            config: Some(config),
        };
        let response = rpc!(
            self.servers,
            Idempotent,
            KeyValueServiceClient::create_bucket,
            request
        )
        .await?;
        Bucket::new(self, response.status)
    }

    /// Opens a bucket by its name, or by a [`BucketRef`] with its stream and prefix.
    pub async fn bucket(&self, bucket: impl Into<BucketRef>) -> Result<Bucket> {
        let status = self.bucket_status(bucket.into(), self.stale).await?;
        Bucket::new(self, Some(status))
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

    /// Returns all buckets, in the order of their streams' names.
    pub async fn list_buckets(&self) -> Result<Vec<BucketStatus>> {
        self.list_all_buckets(ListBucketsRequest::default()).await
    }

    /// Reads all pages of a listing.
    async fn list_all_buckets(&self, mut request: ListBucketsRequest) -> Result<Vec<BucketStatus>> {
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

        let gets = reads::batcher(client, without_name(&location));
        let target = Arc::new(Target {
            client: client.clone(),
            location,
            config,
            gets,
        });
        Ok(Self {
            writes: Some(Arc::clone(&target)),
            reads: target,
            codecs: Codecs::default(),
        })
    }

    /// The name, stream and prefix of the bucket that this handle reads from.
    pub fn location(&self) -> &BucketRef {
        &self.reads.location
    }

    /// Returns a handle that refuses every change with [`Reason::ReadOnly`].
    #[must_use]
    pub fn read_only(&self) -> Self {
        Self {
            writes: None,
            ..self.clone()
        }
    }

    /// Returns a handle whose keys and values go through `codec` on their way to the server. They
    /// go through any codecs that this handle already has first.
    #[must_use]
    pub fn with_codec(&self, codec: impl Codec) -> Self {
        Self {
            codecs: self.codecs.and(codec),
            ..self.clone()
        }
    }

    /// Where changes go. Fails if the handle is read-only.
    fn write_target(&self) -> Result<&Arc<Target>> {
        let Some(target) = &self.writes else {
            let message = "this handle to the bucket is read-only";
            return Err(Reason::ReadOnly.because(message).into());
        };
        Ok(target)
    }

    /// Returns the settings and size of the bucket that this handle reads from. The status of a
    /// mirror also says how stale it is.
    pub async fn status(&self) -> Result<BucketStatus> {
        let client = &self.reads.client;
        client
            .bucket_status(self.reads.reference(), client.stale)
            .await
    }

    /// Deletes the bucket and all that it holds. This is refused if its stream holds more than the
    /// bucket.
    pub async fn destroy(self) -> Result<()> {
        let target = self.write_target()?;
        // The delete cannot be repeated, so a harmless call first moves the client off any server
        // that has died since its last call.
        target
            .client
            .bucket_status(target.reference(), false)
            .await?;

        let request = DeleteBucketRequest {
            bucket: Some(target.location.clone()),
        };
        rpc!(
            target.client.servers,
            Never,
            KeyValueServiceClient::delete_bucket,
            request
        )
        .await?;
        Ok(())
    }
}
