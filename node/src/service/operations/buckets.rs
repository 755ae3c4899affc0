//! Finding, creating, inspecting and deleting buckets.

use std::sync::Arc;

use tallystream_core::stream::kv::bucket;
use tallystream_proto::{kv, v1::*};

use crate::{
    cluster::routing::catalog::{Catalog, Stream},
    service::{Service, Target},
};

impl Service {
    /// Runs `work` on the stream of `wanted`, with the bucket's prefix.
    pub(super) async fn on_bucket<T, F>(
        &self,
        right: Right,
        wanted: Option<BucketRef>,
        work: impl Fn(Arc<Stream>, String) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let (wanted, work) = (&wanted.unwrap_or_default(), &work);
        let result = self
            .on_stream(
                right,
                Target::Name(&bucket::stream_name(wanted)?),
                |stream| async move {
                    // A catalog that lags may describe an earlier stream of this name.
                    let prefix = match bucket::prefix(
                        wanted,
                        stream
                            .record
                            .config
                            .as_ref()
                            .unwrap_or(&StreamConfig::default()),
                    ) {
                        Ok(prefix) => prefix,
                        Err(_) => bucket::prefix(
                            wanted,
                            &self.info(&stream, false).await?.config.unwrap_or_default(),
                        )?,
                    };
                    work(stream, prefix).await
                },
            )
            .await;
        result.map_err(|error| match error.reason() {
            Reason::StreamNotFound if wanted.stream.is_empty() => {
                Reason::StreamNotFound.because(format!("there is no bucket named {}", wanted.name))
            }
            _ => error,
        })
    }

    pub async fn create_bucket(
        &self,
        request: CreateBucketRequest,
    ) -> Result<CreateBucketResponse, Error> {
        let config = bucket::stream_config(request.config.unwrap_or_default())?;
        let prefix = bucket::prefix(&BucketRef::default(), &config)?;
        let info = self
            .create_stream(CreateStreamRequest {
                config: Some(config),
            })
            .await?
            .info;
        Ok(CreateBucketResponse {
            status: info.map(|info| bucket::status(info, prefix, self.env().now())),
        })
    }

    pub async fn get_bucket(&self, request: GetBucketRequest) -> Result<GetBucketResponse, Error> {
        let work = |stream: Arc<Stream>, prefix| async move {
            Ok(bucket::status(
                self.info(&stream, request.stale).await?,
                prefix,
                self.env().now(),
            ))
        };
        Ok(GetBucketResponse {
            status: Some(self.on_bucket(Right::Read, request.bucket, work).await?),
        })
    }

    pub async fn list_buckets(
        &self,
        request: ListBucketsRequest,
    ) -> Result<ListBucketsResponse, Error> {
        let ListBucketsRequest {
            page_size,
            page_token,
            mirrors_of,
        } = request;
        let own = [kv::STREAM_PREFIX, &mirrors_of].concat();
        let is_wanted = |catalog: &Catalog, config: &StreamConfig| {
            let origin = catalog
                .by_name
                .get(&own)
                .and_then(|stream| stream.record.config.as_ref());
            let any_link = origin.is_none_or(|origin| origin.mirror.is_some());
            !config.bucket.is_empty()
                && (mirrors_of.is_empty() || bucket::is_mirror_of(config, &mirrors_of, any_link))
        };
        let page = self
            .list_streams_where(
                ListStreamsRequest {
                    page_size,
                    page_token,
                },
                is_wanted,
            )
            .await?;
        let status = |info: StreamInfo| {
            let prefix = info
                .config
                .as_ref()
                .and_then(|config| bucket::prefix(&BucketRef::default(), config).ok());
            bucket::status(info, prefix.unwrap_or_default(), self.env().now())
        };
        Ok(ListBucketsResponse {
            buckets: page.streams.into_iter().map(status).collect(),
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
            bucket::check_is_whole(wanted, &config).map(|()| config.name)
        };
        let name = self
            .on_bucket(Right::Admin, Some(wanted.clone()), check)
            .await?;
        self.delete_stream(DeleteStreamRequest { name, force: false })
            .await?;
        Ok(DeleteBucketResponse {})
    }
}
