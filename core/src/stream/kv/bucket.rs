//! How a bucket and its settings map to a stream and its settings, and back.

use tallystream_proto::{
    kv, subject,
    v1::{BucketConfig, BucketRef, BucketStatus, Discard, Error, Reason, StreamConfig, StreamInfo, StreamSource},
};

use crate::stream::{
    Timestamp,
    bounds::KEY_HISTORY_MAX,
    names::{self, quoted},
    sourcing::settings,
};

fn invalid(error: Error) -> Error {
    Reason::InvalidBucket.because(error.message)
}

/// The name of the stream that holds `bucket`.
pub fn stream_name(bucket: &BucketRef) -> Result<String, Error> {
    if bucket.stream.is_empty() || !bucket.name.is_empty() {
        kv::check_bucket_name(&bucket.name)?;
    }
    let name =
        if bucket.stream.is_empty() { [kv::STREAM_PREFIX, &bucket.name].concat() } else { bucket.stream.clone() };
    names::check_stream_name(&name).map_err(invalid).map(|()| name)
}

/// The filters that cover its keys: its subjects, or what it mirrors.
fn key_filters(stream: &StreamConfig) -> Vec<String> {
    let Some(mirror) = &stream.mirror else { return stream.subjects.clone() };
    let origin = mirror.name.strip_prefix(kv::STREAM_PREFIX);
    let usual = |filter: String| origin.filter(|_| filter == ">").map_or(filter, |name| format!("$KV.{name}.>"));
    settings::made_subjects(stream).map(usual).collect()
}

/// The bucket that a stream mirrors, as `NAME` or `LINK/NAME`.
fn origin(mirror: &StreamSource) -> String {
    let name = mirror.name.strip_prefix(kv::STREAM_PREFIX).unwrap_or(&mirror.name).to_owned();
    StreamSource { name, link: mirror.link.clone(), ..StreamSource::default() }.label()
}

/// Whether `stream` mirrors the bucket `wanted`. With `any_link`, a bare name also stands for one in another cluster.
pub fn is_mirror_of(stream: &StreamConfig, wanted: &str, any_link: bool) -> bool {
    let fits = |origin: String| origin == wanted || any_link && origin.split_once('/').is_some_and(|it| it.1 == wanted);
    stream.mirror.as_ref().map(origin).is_some_and(fits)
}

pub fn check_writable(stream: &StreamConfig) -> Result<(), Error> {
    let refusal = |mirror| Reason::ReadOnly.because(format!("the bucket is a mirror; write to {}", origin(mirror)));
    stream.mirror.as_ref().map(refusal).map_or(Ok(()), Err)
}

/// The prefix of `bucket`, whose stream has the settings `stream`.
pub fn prefix(bucket: &BucketRef, stream: &StreamConfig) -> Result<String, Error> {
    let refuse = |flaw: &str| Err(Reason::InvalidBucket.because(format!("stream {} {flaw}", stream.name)));
    if stream.allow_msg_counter || stream.no_ack {
        return refuse("has counters or no_ack, so it is no bucket");
    }
    let filters = key_filters(stream);
    if bucket.prefix.is_empty() {
        let only = if let [only] = filters.as_slice() { only.strip_suffix(".>") } else { None };
        return match only.filter(|prefix| subject::is_literal(prefix)) {
            Some(prefix) => Ok(prefix.to_owned()),
            None => refuse("does not cover exactly PREFIX.>, so the bucket's prefix has to be given"),
        };
    }
    names::check_subject(&bucket.prefix).map_err(invalid)?;
    let keys = format!("{}.>", bucket.prefix);
    if !filters.iter().any(|covered| subject::overlap(covered, &keys)) {
        return refuse(&format!("does not cover {}", quoted(&keys)));
    }
    Ok(bucket.prefix.clone())
}

/// Checks that deleting the stream with the settings `stream` deletes `bucket` and nothing else.
pub fn check_is_whole(bucket: &BucketRef, stream: &StreamConfig) -> Result<(), Error> {
    let is_named = !stream.bucket.is_empty() && (bucket.name.is_empty() || bucket.name == stream.bucket);
    if is_named && key_filters(stream) == [format!("{}.>", prefix(bucket, stream)?)] {
        return Ok(());
    }
    let message = format!("stream {} is not this bucket and nothing else; delete it as a stream", stream.name);
    Err(Reason::InvalidBucket.because(message))
}

/// The stream that a new bucket is.
pub fn stream_config(config: BucketConfig) -> Result<StreamConfig, Error> {
    let bucket = config.bucket.unwrap_or_default();
    kv::check_bucket_name(&bucket.name)?;
    if config.history > KEY_HISTORY_MAX {
        let message = format!("a bucket's history is at most {KEY_HISTORY_MAX}, not {}", config.history);
        return Err(Reason::HistoryTooLarge.because(message));
    }
    let (link, origin) = config.mirror.split_once('/').unwrap_or(("", &config.mirror));
    let owner = if config.mirror.is_empty() { &bucket.name } else { origin };
    kv::check_bucket_name(owner)?;
    let prefix = if bucket.prefix.is_empty() { format!("$KV.{owner}") } else { bucket.prefix.clone() };
    let mirror = (!config.mirror.is_empty()).then(|| StreamSource {
        name: [kv::STREAM_PREFIX, origin].concat(),
        link: link.to_owned(),
        filter_subject: format!("{prefix}.>"),
        ..StreamSource::default()
    });
    let name = stream_name(&bucket)?;
    names::check_subject(&prefix).map_err(invalid)?;
    Ok(StreamConfig {
        name,
        bucket: bucket.name,
        description: config.description,
        subjects: Vec::from_iter(mirror.is_none().then(|| format!("{prefix}.>"))),
        mirror,
        storage: config.storage,
        subject_delete_marker_ttl: config.marker_ttl,
        num_replicas: config.num_replicas,
        max_msgs_per_subject: config.history.max(1).into(),
        max_age: config.ttl,
        max_msg_size: config.max_value_size,
        max_bytes: config.max_bytes,
        discard: if config.discard == 0 { Discard::New.into() } else { config.discard },
        allow_rollup_hdrs: true,
        allow_direct: true,
        deny_delete: true,
        ..StreamConfig::default()
    })
}

/// The bucket under `prefix` that a stream is.
pub fn status(info: StreamInfo, prefix: String, now: Timestamp) -> BucketStatus {
    let (stream, state) = (info.config.clone().unwrap_or_default(), info.state.unwrap_or_default());
    let name = if stream.bucket.is_empty() { &stream.name } else { &stream.bucket };
    let config = BucketConfig {
        bucket: Some(BucketRef { name: name.clone(), stream: stream.name.clone(), prefix }),
        history: stream.max_msgs_per_subject.try_into().unwrap_or(u32::MAX),
        ttl: stream.max_age,
        max_value_size: stream.max_msg_size,
        max_bytes: stream.max_bytes,
        discard: stream.discard,
        num_replicas: stream.num_replicas,
        storage: stream.storage,
        marker_ttl: stream.subject_delete_marker_ttl,
        mirror: stream.mirror.as_ref().map(origin).unwrap_or_default(),
        description: stream.description,
    };
    let caught_up = stream.mirror.and(info.sources.first()).map(|it| it.caught_up_unix_nanos).filter(|at| *at > 0);
    let staleness = caught_up.map(|at| now.saturating_sub(at));
    BucketStatus { config: Some(config), values: state.messages, bytes: state.bytes, stream: Some(info), staleness }
}
