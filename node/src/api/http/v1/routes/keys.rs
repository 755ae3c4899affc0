//! Writing and reading keys. A key's value is the body, and its revision is the `ETag`.

use axum::{
    Json,
    http::{HeaderName, StatusCode, header},
    response::{IntoResponse, Response},
};
use serde::{Deserialize, Serialize};
use tallystream_proto::{
    quoted,
    v1::{
        self, GetKeyRangeRequest, GetKeyRequest, KeyAction, KeyRange, KeyWrite, Reason,
        WriteKeysAtomicRequest, key_write::Condition,
    },
};
use utoipa::{IntoParams, ToSchema};

use super::Freshness;
use crate::api::{
    http::v1::{
        call::{Call, Reply},
        input::{self, Duration, Empty},
        openapi::{IdempotencyKey, IfMatch, IfNoneMatch, ProducerHeader},
        problem::Problem,
        retries::{check_none_reused, check_not_reused, unquoted},
    },
    views::{
        keys::{KeyEntry, KeyWritten},
        unless_empty,
    },
};

/// The bucket and the key in a path.
type KeyPath = (String, String);
type ETag = [(HeaderName, String); 1];

/// Any bytes.
#[derive(ToSchema)]
#[schema(value_type = String, format = Binary)]
#[expect(dead_code, reason = "it only describes a body")]
struct Value(Vec<u8>);

fn etag(revision: u64) -> ETag {
    [(header::ETAG, format!("\"{revision}\""))]
}

/// The revision in `If-Match`, if there is that header.
fn expected_revision<Q>(call: &Call<KeyPath, Q>) -> Reply<Option<u64>> {
    let read = |tag| {
        unquoted(tag).parse().map_err(|_| {
            Problem::bad_request(format!(
                "If-Match must be one revision, as in the key's ETag, and not {}",
                quoted(tag)
            ))
        })
    };
    call.header(&header::IF_MATCH)?.map(read).transpose()
}

/// Makes `write`, under the condition that the request's headers give.
async fn write_key<Q>(call: &Call<KeyPath, Q>, write: KeyWrite) -> Reply<(ETag, Json<KeyWritten>)> {
    let condition = match (
        expected_revision(call)?,
        call.header(&header::IF_NONE_MATCH)?,
    ) {
        (revision, None) => revision.map(Condition::Revision),
        (None, Some("*")) => Some(Condition::IfAbsent(true)),
        (_, Some(_)) => {
            return Err(Problem::bad_request(
                "on a write, If-None-Match must be *, and cannot go with If-Match",
            ));
        }
    };
    let (bucket, key) = &call.path;
    let write = KeyWrite { condition, ..write };
    let ack = call
        .service
        .write_key(
            Some(bucket.as_str().into()),
            call.producer()?,
            write,
            &call.msg_id()?,
        )
        .await?;
    let revision = check_not_reused(ack)?.seq;
    Ok((etag(revision), Json(KeyWritten::new(bucket, key, revision))))
}

#[derive(Default, Deserialize, IntoParams)]
#[serde(default, deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Lifetime {
    /// Unless the key is written again, it is removed after this long.
    ttl: Option<Duration>,
}

/// A key's TTL as the service takes it, for which 0 means for ever.
fn ttl_nanos(ttl: Option<Duration>) -> Reply<i64> {
    match ttl.map(Duration::signed_nanos) {
        Some(0) => Err(Problem::bad_request(
            "a key's ttl must be more than 0; leave it out to keep the key",
        )),
        nanos => Ok(nanos.unwrap_or(0)),
    }
}

/// Gives a key a value.
#[utoipa::path(
    put,
    path = "/v1/kv/{bucket}/{*key}",
    tag = "keys",
    params(
        ("bucket" = String, Path),
        ("key" = String, Path),
        Lifetime,
        IfMatch,
        IfNoneMatch,
        IdempotencyKey,
        ProducerHeader,
    ),
    request_body(content = Option<Value>, content_type = "application/octet-stream"),
    responses((status = 200, description = "The new revision, also in `ETag`", body = KeyWritten)),
)]
pub async fn put_key(call: Call<KeyPath, Lifetime>) -> Reply<(ETag, Json<KeyWritten>)> {
    let put = KeyWrite {
        ttl: ttl_nanos(call.query.ttl)?,
        ..KeyWrite::put(&call.path.1, call.body.clone())
    };
    write_key(&call, put).await
}

#[derive(Default, Deserialize, IntoParams)]
#[serde(default, deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Removal {
    /// Also removes the key's history.
    purge: bool,
}

/// Deletes a key.
#[utoipa::path(
    delete,
    path = "/v1/kv/{bucket}/{*key}",
    tag = "keys",
    params(
        ("bucket" = String, Path),
        ("key" = String, Path),
        Removal,
        IfMatch,
        IdempotencyKey,
        ProducerHeader,
    ),
    responses((status = 200, description = "The revision of its marker", body = KeyWritten)),
)]
pub async fn delete_key(call: Call<KeyPath, Removal>) -> Reply<(ETag, Json<KeyWritten>)> {
    call.json::<Empty>()?;
    let (_, key) = &call.path;
    let delete = if call.query.purge {
        KeyWrite::purge(key)
    } else {
        KeyWrite::delete(key)
    };
    write_key(&call, delete).await
}

/// Returns a key's value, with its revision in `ETag`.
#[utoipa::path(
    get,
    path = "/v1/kv/{bucket}/{*key}",
    tag = "keys",
    params(("bucket" = String, Path), ("key" = String, Path), Freshness, IfMatch, IfNoneMatch),
    responses(
        (
            status = 200,
            description = "The value",
            body = Value,
            content_type = "application/octet-stream",
        ),
        (status = 304, description = "The key still has a revision in `If-None-Match`"),
    ),
)]
pub async fn get_key(call: Call<KeyPath, Freshness>) -> Reply<Response> {
    let (bucket, key) = &call.path;
    let expected = expected_revision(&call)?;
    let request = GetKeyRequest {
        bucket: Some(bucket.as_str().into()),
        key: key.clone(),
        stale: call.query.stale,
    };
    let v1::KeyEntry {
        value, revision, ..
    } = call
        .service
        .get_key(request)
        .await?
        .entry
        .unwrap_or_default();

    if expected.is_some_and(|expected| expected != revision) {
        let message = format!("the key's revision is {revision}");
        return Err(Reason::WrongLastSequence.because(message).into());
    }
    let known_tags = call.header(&header::IF_NONE_MATCH)?.unwrap_or_default();
    let is_current =
        |tag: &str| tag == "*" || unquoted(tag.trim_start_matches("W/")).parse() == Ok(revision);
    if known_tags.split(',').map(str::trim).any(is_current) {
        return Ok((StatusCode::NOT_MODIFIED, etag(revision)).into_response());
    }
    Ok((etag(revision), value).into_response())
}

#[derive(Default, Deserialize, IntoParams)]
#[serde(default, deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct KeyListing {
    /// A key, with or without wildcards. The default is all.
    filter: String,
    /// Begins at this key.
    start: String,
    /// Ends just before this key.
    end: String,
    /// The most items in the page. The default and the limit are 1,000.
    page_size: u32,
    /// The `next_page_token` of the page before.
    page_token: String,
    /// Lets any replica answer from what it has, which may miss recent writes.
    stale: bool,
}

/// Keys with their values, in byte order.
#[derive(Serialize, ToSchema)]
pub struct KeyPage {
    entries: Vec<KeyEntry>,
    /// This is absent only on the last page. An earlier one can be short, or even empty.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    next_page_token: Option<String>,
}

/// Lists the keys that have a value.
#[utoipa::path(
    get,
    path = "/v1/kv/{bucket}",
    tag = "keys",
    params(("bucket" = String, Path), KeyListing),
    responses((status = 200, description = "A page of keys", body = KeyPage)),
)]
pub async fn list_keys(call: Call<String, KeyListing>) -> Reply<Json<KeyPage>> {
    let KeyListing {
        filter,
        start,
        end,
        page_size,
        page_token,
        stale,
    } = call.query;
    let request = GetKeyRangeRequest {
        bucket: Some(call.path.as_str().into()),
        range: Some(KeyRange { filter, start, end }),
        page_size,
        page_token,
        stale,
        consistent: false,
    };
    let page = call.service.get_key_range(request).await?;
    let entries = page
        .entries
        .iter()
        .map(|entry| KeyEntry::new(&call.path, entry));
    Ok(Json(KeyPage {
        entries: entries.collect(),
        next_page_token: unless_empty(&page.next_page_token),
    }))
}

/// Changes to keys of one bucket.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct KeyBatch {
    #[serde(deserialize_with = "input::objects")]
    #[schema(min_items = 1, max_items = 1024)]
    writes: Vec<KeyChange>,
}

/// One change to a key. It can have one of the three conditions.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct KeyChange {
    key: String,
    #[serde(default)]
    action: Action,
    value: Option<String>,
    value_base64: Option<String>,
    ttl: Option<Duration>,
    /// The key must have no value.
    #[serde(default)]
    if_absent: bool,
    /// The key's latest entry must have this revision.
    #[serde(default, deserialize_with = "input::not_null")]
    #[schema(nullable = false)]
    if_revision: Option<u64>,
    /// The key's value must have been put at this revision, however often it was renewed since.
    #[serde(default, deserialize_with = "input::not_null")]
    #[schema(nullable = false)]
    if_fence: Option<u64>,
}

/// What is done to a key. `renew` stores its value again, which starts its TTL anew.
#[derive(Default, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum Action {
    #[default]
    Put,
    Delete,
    Purge,
    Renew,
}

impl KeyChange {
    fn into_write(self) -> Reply<KeyWrite> {
        let condition = match (self.if_absent, self.if_revision, self.if_fence) {
            (false, None, None) => None,
            (true, None, None) => Some(Condition::IfAbsent(true)),
            (false, Some(revision), None) => Some(Condition::Revision(revision)),
            (false, None, Some(fence)) => Some(Condition::Fence(fence)),
            _ => {
                return Err(Problem::bad_request(
                    "a write can have only one of if_absent, if_revision and if_fence",
                ));
            }
        };
        let action = match self.action {
            Action::Put => KeyAction::Put,
            Action::Delete => KeyAction::Delete,
            Action::Purge => KeyAction::Purge,
            Action::Renew => KeyAction::Renew,
        };
        Ok(KeyWrite {
            key: self.key,
            action: action.into(),
            value: input::text_or_base64("value", self.value, self.value_base64)?,
            ttl: ttl_nanos(self.ttl)?,
            condition,
        })
    }
}

/// Changes several keys, all of them or none.
#[utoipa::path(
    post,
    path = "/v1/kv/{bucket}",
    tag = "keys",
    params(("bucket" = String, Path), IdempotencyKey, ProducerHeader),
    request_body = KeyBatch,
    responses((status = 200, description = "The revision of each write", body = Vec<KeyWritten>)),
)]
pub async fn write_keys(call: Call<String>) -> Reply<Json<Vec<KeyWritten>>> {
    let KeyBatch { writes } = call.json()?;
    let keys = Vec::from_iter(writes.iter().map(|write| write.key.clone()));
    let request = WriteKeysAtomicRequest {
        bucket: Some(call.path.as_str().into()),
        writes: writes
            .into_iter()
            .map(KeyChange::into_write)
            .collect::<Reply<_>>()?,
        msg_id: call.msg_id()?,
        producer: call.producer()?,
    };
    let acks = check_none_reused(call.service.write_keys(request).await)?;
    let written = keys
        .iter()
        .zip(acks)
        .map(|(key, ack)| KeyWritten::new(&call.path, key, ack.seq));
    Ok(Json(written.collect()))
}
