//! Finding, creating, inspecting and deleting buckets. A bucket is a stream with certain settings,
//! so most of these operations translate to those on streams.

use std::sync::Arc;

use tallystream_core::stream::kv::bucket;
use tallystream_proto::{kv, v1::*};

use crate::{
    cluster::routing::catalog::{Catalog, Stream},
    service::{Service, Target},
};

impl Service {
    /// Runs `work` on the stream of the bucket `wanted`, with the prefix of that bucket's subjects.
    pub(super) async fn on_bucket<T, F>(
        &self,
        right: Right,
        wanted: Option<BucketRef>,
        work: impl Fn(Arc<Stream>, String) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let wanted = &wanted.unwrap_or_default();
        let stream_name = bucket::stream_name(wanted)?;
        let target = Target::Name(&stream_name);
        let work = &work;
        let work_with_prefix = |stream: Arc<Stream>| async move {
            let prefix = self.bucket_prefix(wanted, &stream).await?;
            work(stream, prefix).await
        };

        match self.on_stream(right, target, work_with_prefix).await {
            Err(error) if error.reason() == Reason::StreamNotFound && wanted.stream.is_empty() => {
                let message = format!("there is no bucket named {}", wanted.name);
                Err(Reason::StreamNotFound.because(message))
            }
            result => result,
        }
    }

    /// The prefix of the subjects that the bucket `wanted` has in `stream`.
    async fn bucket_prefix(&self, wanted: &BucketRef, stream: &Stream) -> Result<String, Error> {
        let from_catalog = match &stream.record.config {
            Some(config) => bucket::prefix(wanted, config),
            None => bucket::prefix(wanted, &StreamConfig::default()),
        };
        if from_catalog.is_ok() {
            return from_catalog;
        }

        // A catalog that lags may describe an earlier stream of this name, so the group is asked.
        let config = self.info(stream, false).await?.config.unwrap_or_default();
        bucket::prefix(wanted, &config)
    }

    pub async fn create_bucket(
        &self,
        request: CreateBucketRequest,
    ) -> Result<CreateBucketResponse, Error> {
        let config = bucket::stream_config(request.config.unwrap_or_default())?;
        let prefix = bucket::prefix(&BucketRef::default(), &config)?;

        let create = CreateStreamRequest {
            config: Some(config),
        };
        let info = self.create_stream(create).await?.info;
        let status = info.map(|info| bucket::status(info, prefix, self.env().now()));
        Ok(CreateBucketResponse { status })
    }

    pub async fn get_bucket(&self, request: GetBucketRequest) -> Result<GetBucketResponse, Error> {
        let work = |stream: Arc<Stream>, prefix| async move {
            let info = self.info(&stream, request.stale).await?;
            Ok(bucket::status(info, prefix, self.env().now()))
        };
        let status = self.on_bucket(Right::Read, request.bucket, work).await?;
        Ok(GetBucketResponse {
            status: Some(status),
        })
    }

    /// Lists all buckets, or only the mirrors of the one that `mirrors_of` names.
    pub async fn list_buckets(
        &self,
        request: ListBucketsRequest,
    ) -> Result<ListBucketsResponse, Error> {
        let ListBucketsRequest {
            page_size,
            page_token,
            mirrors_of,
        } = request;
        let origin_name = [kv::STREAM_PREFIX, &mirrors_of].concat();
        let is_wanted = |catalog: &Catalog, config: &StreamConfig| {
            // Unless this cluster has the origin itself, a mirror through any link counts.
            let origin = catalog.by_name.get(&origin_name);
            let origin_config = origin.and_then(|stream| stream.record.config.as_ref());
            let any_link = origin_config.is_none_or(|origin| origin.mirror.is_some());
            !config.bucket.is_empty()
                && (mirrors_of.is_empty() || bucket::is_mirror_of(config, &mirrors_of, any_link))
        };
        let list = ListStreamsRequest {
            page_size,
            page_token,
        };
        let page = self.list_streams_where(list, is_wanted).await?;

        let mut buckets = Vec::new();
        for info in page.streams {
            let prefix = match &info.config {
                Some(config) => bucket::prefix(&BucketRef::default(), config).unwrap_or_default(),
                None => String::new(),
            };
            buckets.push(bucket::status(info, prefix, self.env().now()));
        }
        Ok(ListBucketsResponse {
            buckets,
            next_page_token: page.next_page_token,
        })
    }

    pub async fn delete_bucket(
        &self,
        request: DeleteBucketRequest,
    ) -> Result<DeleteBucketResponse, Error> {
        let wanted = &request.bucket.unwrap_or_default();
        let check = |stream: Arc<Stream>, _| async move {
            let config = self.info(&stream, false).await?.config.unwrap_or_default();
            bucket::check_is_whole(wanted, &config)?;
            Ok(config.name)
        };
        let name = self
            .on_bucket(Right::Admin, Some(wanted.clone()), check)
            .await?;

        self.delete_stream(DeleteStreamRequest { name, force: false })
            .await?;
        Ok(DeleteBucketResponse {})
    }
}
