//! What the dashboard's page asks for. These routes serve only that page, and may change with it.

use std::sync::Arc;

use axum::{
    Json,
    extract::{Query, State},
    http::HeaderMap,
};
use serde_json::{Value, json};
use tallystream_proto::v1::*;

use super::{LEADER_WAIT, Refusal, bearer_token};
use crate::{
    api::{reports, time},
    service::Node,
};

/// The counters or keys that are shown at once.
const PAGE_ITEMS: u32 = 50;
const PREVIEW_BYTES_MAX: usize = 300;

type Reply = Result<Json<Value>, Refusal>;

#[derive(Default, serde::Deserialize)]
#[serde(default)]
pub struct Wanted {
    stream: String,
    filter: String,
    /// The `next` of the page before.
    page: String,
}

impl Wanted {
    fn filters(&self) -> Vec<String> {
        Vec::from_iter(Some(self.filter.clone()).filter(|filter| !filter.is_empty()))
    }
}

/// With no quorum it still has the nodes.
pub async fn cluster(
    State(node): State<Arc<Node>>,
    headers: HeaderMap,
    Query(wanted): Query<Wanted>,
) -> Reply {
    node.identify(bearer_token(&headers), LEADER_WAIT).await?;
    let request = ListStreamsRequest {
        page_token: wanted.page,
        page_size: 0,
    };
    let page = async {
        node.service(bearer_token(&headers), LEADER_WAIT)
            .await?
            .list_streams(request)
            .await
    }
    .await;
    let mut shown = reports::cluster(
        &node.describe(),
        page.as_ref().ok().map(|page| &page.streams[..]),
    );
    match page {
        Ok(page) => shown["next"] = page.next_page_token.into(),
        Err(error) => shown["trouble"] = error.message.into(),
    }
    Ok(Json(shown))
}

pub async fn counters(
    State(node): State<Arc<Node>>,
    headers: HeaderMap,
    Query(wanted): Query<Wanted>,
) -> Reply {
    let (
        filters,
        Wanted {
            stream,
            page: page_token,
            ..
        },
    ) = (wanted.filters(), wanted);
    let request = ListCountersRequest {
        stream,
        filters,
        page_token,
        page_size: PAGE_ITEMS,
        ..Default::default()
    };
    let page = node
        .service(bearer_token(&headers), LEADER_WAIT)
        .await?
        .list_counters(request)
        .await?;
    let counter = |counter: Counter| {
        let sources = counter
            .sources
            .iter()
            .map(|it| json!({ "name": format!("{} {}", it.source, it.subject), "val": it.val }));
        let portions = counter
            .portions
            .iter()
            .map(|it| json!({ "name": it.label, "val": it.val }));
        json!({ "subject": counter.subject, "val": counter.val, "parts": sources.chain(portions).collect::<Vec<_>>() })
    };
    Ok(Json(
        json!({ "items": page.counters.into_iter().map(counter).collect::<Vec<_>>(), "next": page.next_page_token }),
    ))
}

pub async fn keys(
    State(node): State<Arc<Node>>,
    headers: HeaderMap,
    Query(wanted): Query<Wanted>,
) -> Reply {
    let service = node.service(bearer_token(&headers), LEADER_WAIT).await?;
    let (filters, bucket) = (
        wanted.filters(),
        Some(BucketRef {
            stream: wanted.stream,
            ..BucketRef::default()
        }),
    );
    let request = ListKeysRequest {
        bucket: bucket.clone(),
        filters,
        page_token: wanted.page,
        page_size: PAGE_ITEMS,
        stale: false,
    };
    let page = service.list_keys(request).await?;
    let mut items = Vec::new();
    // A value can be large, and a batch of them ends early.
    while let keys @ [_, ..] = &page.keys[items.len().min(page.keys.len())..] {
        let request = BatchGetKeysRequest {
            bucket: bucket.clone(),
            keys: keys.to_vec(),
            stale: false,
        };
        let entries = service.batch_get_keys(request).await?.entries;
        if entries.is_empty() {
            break;
        }
        items.extend(entries.into_iter().map(|entry| {
            json!({
                "key": entry.key,
                "value": String::from_utf8_lossy(&entry.value[..entry.value.len().min(PREVIEW_BYTES_MAX)]),
                "bytes": entry.value.len(),
                "is_cut": entry.value.len() > PREVIEW_BYTES_MAX,
                "revision": entry.revision,
                "created": time::format(entry.created_unix_nanos),
            })
        }));
    }
    Ok(Json(
        json!({ "items": items, "next": page.next_page_token }),
    ))
}

pub async fn consumers(
    State(node): State<Arc<Node>>,
    headers: HeaderMap,
    Query(wanted): Query<Wanted>,
) -> Reply {
    let request = ListConsumersRequest {
        stream: wanted.stream,
        page_token: wanted.page,
        ..Default::default()
    };
    let page = node
        .service(bearer_token(&headers), LEADER_WAIT)
        .await?
        .list_consumers(request)
        .await?;
    Ok(Json(
        json!({ "items": page.consumers.iter().map(reports::consumer).collect::<Vec<_>>(), "next": page.next_page_token }),
    ))
}
