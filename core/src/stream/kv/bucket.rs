//! How a bucket and its settings map to a stream and its settings, and back.
//!
//! The bucket `NAME` is usually the stream `KV_NAME`, with its keys under the prefix `$KV.NAME`. A
//! [`BucketRef`] can name another stream or another prefix.

use tallystream_proto::{
    kv as proto_kv, subject,
    v1::{
        BucketConfig, BucketRef, BucketStatus, Discard, Error, Reason, StreamConfig, StreamInfo,
        StreamSource,
    },
};

use crate::{
    machine::{Timestamp, nanos_of},
    stream::{
        bounds::KEY_HISTORY_MAX,
        names::{self, quoted},
        settings::sources,
    },
};

/// Turns a flaw in a stream's name or subject into a flaw of the bucket.
fn invalid(error: Error) -> Error {
    Reason::InvalidBucket.because(error.message)
}

fn usual_stream_name(bucket: &str) -> String {
    format!("{}{bucket}", proto_kv::STREAM_PREFIX)
}

fn usual_prefix(bucket: &str) -> String {
    format!("$KV.{bucket}")
}

/// The filter that covers all keys under `prefix`.
fn all_keys(prefix: &str) -> String {
    format!("{prefix}.>")
}

/// The name of the stream that holds `bucket`.
pub fn stream_name(bucket: &BucketRef) -> Result<String, Error> {
    if bucket.stream.is_empty() || !bucket.name.is_empty() {
        proto_kv::check_bucket_name(&bucket.name)?;
    }
    let name = if bucket.stream.is_empty() {
        usual_stream_name(&bucket.name)
    } else {
        bucket.stream.clone()
    };
    names::check_stream_name(&name).map_err(invalid)?;
    Ok(name)
}

/// The filters that cover a stream's keys: its own subjects, or those that it mirrors.
fn key_filters(stream: &StreamConfig) -> Vec<String> {
    let Some(mirror) = &stream.mirror else {
        return stream.subjects.clone();
    };
    let origin = mirror.name.strip_prefix(proto_kv::STREAM_PREFIX);
    // A mirror of everything in a bucket has that bucket's usual prefix.
    let narrow = |filter: String| match origin {
        Some(origin) if filter == ">" => all_keys(&usual_prefix(origin)),
        _ => filter,
    };
    sources::made_subjects(stream).map(narrow).collect()
}

/// The bucket that a stream mirrors, as `NAME` or `LINK/NAME`.
fn origin_of(mirror: &StreamSource) -> String {
    let bucket = mirror.name.strip_prefix(proto_kv::STREAM_PREFIX);
    let origin = StreamSource {
        name: bucket.unwrap_or(&mirror.name).to_owned(),
        link: mirror.link.clone(),
        ..StreamSource::default()
    };
    origin.label()
}

/// Whether `stream` mirrors the bucket `wanted`. With `any_link`, a bare name also stands for a
/// bucket of that name in another cluster.
pub fn is_mirror_of(stream: &StreamConfig, wanted: &str, any_link: bool) -> bool {
    let Some(mirror) = &stream.mirror else {
        return false;
    };
    let origin = origin_of(mirror);
    match origin.split_once('/') {
        Some((_, name)) if any_link && name == wanted => true,
        _ => origin == wanted,
    }
}

/// Refuses a write to a bucket that is a mirror.
pub fn check_writable(stream: &StreamConfig) -> Result<(), Error> {
    if let Some(mirror) = &stream.mirror {
        let message = format!("the bucket is a mirror; write to {}", origin_of(mirror));
        return Err(Reason::ReadOnly.because(message));
    }
    Ok(())
}

/// The prefix of the keys of `bucket`, whose stream has the settings `stream`.
pub fn prefix(bucket: &BucketRef, stream: &StreamConfig) -> Result<String, Error> {
    let refusal =
        |flaw: &str| Reason::InvalidBucket.because(format!("stream {} {flaw}", stream.name));
    if stream.allow_msg_counter || stream.no_ack {
        return Err(refusal("has counters or no_ack, so it is no bucket"));
    }
    let filters = key_filters(stream);

    if bucket.prefix.is_empty() {
        if let [only] = filters.as_slice()
            && let Some(prefix) = only.strip_suffix(".>")
            && subject::is_literal(prefix)
        {
            return Ok(prefix.to_owned());
        }
        let flaw = "does not cover exactly PREFIX.>, so the bucket's prefix has to be given";
        return Err(refusal(flaw));
    }

    names::check_subject(&bucket.prefix).map_err(invalid)?;
    let keys = all_keys(&bucket.prefix);
    if !filters.iter().any(|filter| subject::overlap(filter, &keys)) {
        return Err(refusal(&format!("does not cover {}", quoted(&keys))));
    }
    Ok(bucket.prefix.clone())
}

/// Checks that deleting the stream with the settings `stream` deletes `bucket` and nothing else.
pub fn check_is_whole(bucket: &BucketRef, stream: &StreamConfig) -> Result<(), Error> {
    let is_this_bucket =
        !stream.bucket.is_empty() && (bucket.name.is_empty() || bucket.name == stream.bucket);
    if is_this_bucket && key_filters(stream) == [all_keys(&prefix(bucket, stream)?)] {
        return Ok(());
    }
    let message = format!(
        "stream {} is not this bucket and nothing else; delete it as a stream",
        stream.name
    );
    Err(Reason::InvalidBucket.because(message))
}

/// The settings of the stream that holds a new bucket.
pub fn stream_config(config: BucketConfig) -> Result<StreamConfig, Error> {
    let bucket = config.bucket.unwrap_or_default();
    proto_kv::check_bucket_name(&bucket.name)?;
    if config.history > KEY_HISTORY_MAX {
        let message = format!(
            "a bucket's history is at most {KEY_HISTORY_MAX}, not {}",
            config.history
        );
        return Err(Reason::HistoryTooLarge.because(message));
    }

    // A mirror has the subjects of the bucket that it mirrors.
    let is_mirror = !config.mirror.is_empty();
    let mirrored = config.mirror.as_str();
    let (link, origin) = mirrored.split_once('/').unwrap_or(("", mirrored));
    let key_owner = if is_mirror { origin } else { &bucket.name };
    proto_kv::check_bucket_name(key_owner)?;
    let prefix = if bucket.prefix.is_empty() {
        usual_prefix(key_owner)
    } else {
        bucket.prefix.clone()
    };
    let name = stream_name(&bucket)?;
    names::check_subject(&prefix).map_err(invalid)?;

    let mirror = is_mirror.then(|| StreamSource {
        name: usual_stream_name(origin),
        link: link.to_owned(),
        filter_subject: all_keys(&prefix),
        ..StreamSource::default()
    });
    let subjects = if is_mirror {
        Vec::new()
    } else {
        vec![all_keys(&prefix)]
    };
    let discard = match config.discard {
        0 => Discard::New.into(),
        chosen => chosen,
    };

    Ok(StreamConfig {
        name,
        bucket: bucket.name,
        description: config.description,
        subjects,
        mirror,
        storage: config.storage,
        subject_delete_marker_ttl: config.marker_ttl,
        num_replicas: config.num_replicas,
        max_msgs_per_subject: config.history.max(1).into(),
        max_age: config.ttl,
        max_msg_size: config.max_value_size,
        max_bytes: config.max_bytes,
        discard,
        allow_rollup_hdrs: true,
        allow_direct: true,
        deny_delete: true,
        ..StreamConfig::default()
    })
}

/// Describes a stream as the bucket whose keys lie under `prefix`.
pub fn status(info: StreamInfo, prefix: String, now: Timestamp) -> BucketStatus {
    let stream = info.config.clone().unwrap_or_default();
    let state = info.state.unwrap_or_default();
    let staleness = match info.sources.first() {
        Some(mirror) if stream.mirror.is_some() && mirror.caught_up_unix_nanos > 0 => {
            Some(nanos_of(now.since(Timestamp(mirror.caught_up_unix_nanos))))
        }
        _ => None,
    };

    let name = if stream.bucket.is_empty() {
        &stream.name
    } else {
        &stream.bucket
    };
    let config = BucketConfig {
        bucket: Some(BucketRef {
            name: name.clone(),
            stream: stream.name.clone(),
            prefix,
        }),
        history: stream.max_msgs_per_subject.try_into().unwrap_or(u32::MAX),
        ttl: stream.max_age,
        max_value_size: stream.max_msg_size,
        max_bytes: stream.max_bytes,
        discard: stream.discard,
        num_replicas: stream.num_replicas,
        storage: stream.storage,
        marker_ttl: stream.subject_delete_marker_ttl,
        mirror: stream.mirror.as_ref().map(origin_of).unwrap_or_default(),
        description: stream.description,
    };
    BucketStatus {
        config: Some(config),
        values: state.messages,
        bytes: state.bytes,
        stream: Some(info),
        staleness,
    }
}
