//! Creating and inspecting streams and buckets.

use axum::Json;
use serde::{Deserialize, Serialize};
use tallystream_proto::v1::{
    self, BucketConfig, ClosePeriodRequest, CreateBucketRequest, CreateStreamRequest,
    GetBucketRequest, GetStreamRequest, StreamConfig,
};
use utoipa::{IntoParams, ToSchema};

use super::Freshness;
use crate::api::{
    http::v1::{
        call::{Call, Reply},
        input::{self, Duration},
        openapi::StreamSettings,
    },
    json::merge_config,
    time,
    views::{keys::Bucket, streams::Stream},
};

/// Creates a stream. If it exists with the same settings, this succeeds and changes nothing.
#[utoipa::path(
    post,
    path = "/v1/streams",
    tag = "streams",
    request_body = StreamSettings,
    responses((status = 200, description = "The stream", body = Stream)),
)]
pub async fn create_stream(call: Call) -> Reply<Json<Stream>> {
    let mut config = StreamConfig::default();
    merge_config(
        &mut config,
        &input::parse_settings::<StreamConfig>(call.json_text()?)?,
    )?;
    let request = CreateStreamRequest {
        config: Some(config),
    };
    let info = call.service.create_stream(request).await?.info;
    Ok(Json(Stream::from(&info.unwrap_or_default())))
}

/// How to read a stream.
#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct StreamQuery {
    /// Lets any replica answer from what it has, which may miss recent writes.
    #[serde(default)]
    stale: bool,
    /// Also lists the sequences that have no message.
    #[serde(default)]
    deleted_details: bool,
}

/// Returns a stream's settings and state.
#[utoipa::path(
    get,
    path = "/v1/streams/{stream}",
    tag = "streams",
    params(("stream" = String, Path), StreamQuery),
    responses((status = 200, description = "The stream", body = Stream)),
)]
pub async fn get_stream(call: Call<String, StreamQuery>) -> Reply<Json<Stream>> {
    let request = GetStreamRequest {
        name: call.path,
        stale: call.query.stale,
        deleted_details: call.query.deleted_details,
    };
    let info = call.service.get_stream(request).await?.info;
    Ok(Json(Stream::from(&info.unwrap_or_default())))
}

/// The period to close.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Period {
    /// RFC 3339, or a date, which means midnight in the stream's time zone.
    before: String,
}

/// A stream whose totals up to a time no longer change.
#[derive(Serialize, ToSchema)]
pub struct ClosedPeriod {
    stream: String,
    closed_before: String,
}

/// Closes the period before a time.
#[utoipa::path(
    post,
    path = "/v1/streams/{stream}/close",
    tag = "streams",
    params(("stream" = String, Path)),
    request_body = Period,
    responses((status = 200, description = "What is closed", body = ClosedPeriod)),
)]
pub async fn close_period(call: Call<String>) -> Reply<Json<ClosedPeriod>> {
    let Period { before } = call.json()?;
    let request = ClosePeriodRequest {
        name: call.path.clone(),
        before,
    };
    let closed = call.service.close_period(request).await?;
    Ok(Json(ClosedPeriod {
        stream: call.path,
        closed_before: time::format_short(closed.closed_before_unix_nanos),
    }))
}

/// A new bucket's settings.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct BucketSettings {
    name: String,
    #[serde(default)]
    description: String,
    /// How many entries are kept of each key. The default is 1, and the limit 64.
    #[serde(default)]
    history: u32,
    /// Entries are removed at this age.
    #[serde(default)]
    ttl: Duration,
    /// The largest value, in bytes.
    #[serde(default)]
    max_value_size: i64,
    /// The most bytes that the bucket holds.
    #[serde(default)]
    max_bytes: i64,
    #[serde(default)]
    discard: Discard,
    /// 1, 3 or 5. The default is 3, or 1 on a single node.
    #[serde(default)]
    num_replicas: u32,
    #[serde(default)]
    storage: Storage,
    /// A key that `ttl` or a limit removes leaves a marker for this long.
    #[serde(default)]
    marker_ttl: Duration,
    /// Makes the bucket a read-only copy of `NAME` or `LINK/NAME`.
    #[serde(default)]
    mirror: String,
}

/// Which entries give way when a bucket is full.
#[derive(Default, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum Discard {
    #[default]
    New,
    Old,
}

/// Where a bucket is kept.
#[derive(Default, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum Storage {
    #[default]
    File,
    Memory,
}

impl From<BucketSettings> for BucketConfig {
    fn from(settings: BucketSettings) -> Self {
        let discard = match settings.discard {
            Discard::New => v1::Discard::New,
            Discard::Old => v1::Discard::Old,
        };
        let storage = match settings.storage {
            Storage::File => v1::Storage::File,
            Storage::Memory => v1::Storage::Memory,
        };
        Self {
            bucket: Some(settings.name.as_str().into()),
            description: settings.description,
            history: settings.history,
            ttl: settings.ttl.signed_nanos(),
            max_value_size: settings.max_value_size,
            max_bytes: settings.max_bytes,
            discard: discard.into(),
            num_replicas: settings.num_replicas,
            storage: storage.into(),
            marker_ttl: settings.marker_ttl.signed_nanos(),
            mirror: settings.mirror,
        }
    }
}

/// Creates a bucket. If it exists with the same settings, this succeeds and changes nothing.
#[utoipa::path(
    post,
    path = "/v1/buckets",
    tag = "streams",
    request_body = BucketSettings,
    responses((status = 200, description = "The bucket", body = Bucket)),
)]
pub async fn create_bucket(call: Call) -> Reply<Json<Bucket>> {
    let settings: BucketSettings = call.json()?;
    let request = CreateBucketRequest {
        config: Some(settings.into()),
    };
    let status = call.service.create_bucket(request).await?.status;
    Ok(Json(Bucket::from(&status.unwrap_or_default())))
}

/// Returns a bucket's settings and size.
#[utoipa::path(
    get,
    path = "/v1/buckets/{bucket}",
    tag = "streams",
    params(("bucket" = String, Path), Freshness),
    responses((status = 200, description = "The bucket", body = Bucket)),
)]
pub async fn get_bucket(call: Call<String, Freshness>) -> Reply<Json<Bucket>> {
    let request = GetBucketRequest {
        bucket: Some(call.path.as_str().into()),
        stale: call.query.stale,
    };
    let status = call.service.get_bucket(request).await?.status;
    Ok(Json(Bucket::from(&status.unwrap_or_default())))
}
