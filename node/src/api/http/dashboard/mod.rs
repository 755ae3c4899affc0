//! What the dashboard's page asks for. These routes serve only that page, and may change with it.
//!
//! This file has the plain lists. `counters` searches and ranks a stream's counters, and `totals`
//! gives the figures of the chart.

mod counters;
mod totals;

use std::{sync::Arc, time::Duration};

use axum::{
    Json,
    extract::{Query, State},
    http::HeaderMap,
};
use serde_json::{Value, json};
use tallystream_proto::{peer::Timing, v1::*};

pub use self::{counters::counters, totals::totals};
use super::access::{Refusal, identify, service_for};
use crate::{
    api::{reports, time, views::consumers::Consumer},
    service::{Node, Service},
};

/// The number of counters, holds or keys that are shown at once.
const PAGE_ITEMS: u32 = 50;
/// For how long one request may read counters or totals.
const READ_TIME_MAX: Duration = Duration::from_secs(5);
/// This much of a key's value is shown.
const PREVIEW_BYTES_MAX: usize = 300;

/// The answer of each route here.
type Reply = Result<Json<Value>, Refusal>;

/// A request's query, which says what the page wants to show.
#[derive(Default, serde::Deserialize)]
#[serde(default)]
pub struct Selection {
    stream: String,
    /// A filter or, for counters, any text that their subjects hold.
    filter: String,
    order: counters::Order,
    /// The kind of window that the chart shows.
    by: String,
    /// The `next` of the page before.
    page: String,
}

impl Selection {
    fn filters(&self) -> Vec<String> {
        if self.filter.is_empty() {
            Vec::new()
        } else {
            vec![self.filter.clone()]
        }
    }
}

/// The nodes, and a page of the streams. With no quorum, the answer still has the nodes.
pub async fn cluster(
    State(node): State<Arc<Node>>,
    headers: HeaderMap,
    Query(selection): Query<Selection>,
) -> Reply {
    identify(&node, &headers).await?;
    let page = list_streams(&node, &headers, selection.page).await;

    let streams = page.as_ref().ok().map(|page| &page.streams[..]);
    let mut report = reports::cluster(&node.describe(), streams);
    match page {
        Ok(page) => report["next"] = page.next_page_token.into(),
        Err(error) => report["trouble"] = error.message.into(),
    }
    Ok(Json(report))
}

async fn list_streams(
    node: &Node,
    headers: &HeaderMap,
    page_token: String,
) -> Result<ListStreamsResponse, Error> {
    let service = service_for(node, headers).await?;
    let request = ListStreamsRequest {
        page_token,
        page_size: 0,
    };
    service.list_streams(request).await
}

/// The disk and the timings of each node that answers. Like the metrics, it needs the right to read
/// all streams.
pub async fn nodes(State(node): State<Arc<Node>>, headers: HeaderMap) -> Reply {
    let caller = identify(&node, &headers).await?;
    let mut items = Vec::new();
    for (id, load) in node.loads(&caller).await? {
        let timing_json = |timing: Option<Timing>| {
            let timing = timing.unwrap_or_default();
            json!({ "count": timing.count, "seconds": timing.seconds })
        };
        items.push(json!({
            "id": id.0,
            "used_bytes": load.disk_used_bytes,
            "free_bytes": load.disk_free_bytes,
            "commit": timing_json(load.commit),
            "fsync": timing_json(load.fsync),
        }));
    }
    Ok(page_json(items, ""))
}

/// A page of a stream's open holds.
pub async fn holds(
    State(node): State<Arc<Node>>,
    headers: HeaderMap,
    Query(selection): Query<Selection>,
) -> Reply {
    let service = service_for(&node, &headers).await?;
    let request = ListHoldsRequest {
        stream: selection.stream,
        page_token: selection.page,
        page_size: PAGE_ITEMS,
        stale: false,
    };
    let page = service.list_holds(request).await?;

    let items = page.holds.iter().map(hold_json).collect();
    Ok(page_json(items, &page.next_page_token))
}

fn hold_json(hold: &Hold) -> Value {
    let amounts = hold.counters.iter();
    let amounts = amounts.map(|held| json!({ "name": held.subject, "val": held.amount }));
    json!({
        "id": hold.id,
        "expires_at": time::format(hold.expires_at_unix_nanos),
        "amounts": Value::from_iter(amounts),
    })
}

/// A page of a bucket's keys, with the start of each value.
pub async fn keys(
    State(node): State<Arc<Node>>,
    headers: HeaderMap,
    Query(selection): Query<Selection>,
) -> Reply {
    let service = service_for(&node, &headers).await?;
    let filters = selection.filters();
    let bucket = BucketRef {
        stream: selection.stream,
        ..BucketRef::default()
    };
    let request = ListKeysRequest {
        bucket: Some(bucket.clone()),
        filters,
        page_token: selection.page,
        page_size: PAGE_ITEMS,
        stale: false,
    };
    let page = service.list_keys(request).await?;

    let items = preview_keys(&service, &bucket, &page.keys).await?;
    Ok(page_json(items, &page.next_page_token))
}

/// Reads `keys`, which may take several batches: values can be large, and then a batch ends early.
async fn preview_keys(
    service: &Service,
    bucket: &BucketRef,
    keys: &[String],
) -> Result<Vec<Value>, Error> {
    let mut previews = Vec::new();
    while previews.len() < keys.len() {
        let request = BatchGetKeysRequest {
            bucket: Some(bucket.clone()),
            keys: keys[previews.len()..].to_vec(),
            stale: false,
        };
        let entries = service.batch_get_keys(request).await?.entries;
        if entries.is_empty() {
            break;
        }

        for entry in entries {
            let shown_bytes = entry.value.len().min(PREVIEW_BYTES_MAX);
            previews.push(json!({
                "key": entry.key,
                "value": String::from_utf8_lossy(&entry.value[..shown_bytes]),
                "bytes": entry.value.len(),
                "is_cut": entry.value.len() > PREVIEW_BYTES_MAX,
                "revision": entry.revision,
                "created": time::format(entry.created_unix_nanos),
            }));
        }
    }
    Ok(previews)
}

/// A page of a stream's consumers.
pub async fn consumers(
    State(node): State<Arc<Node>>,
    headers: HeaderMap,
    Query(selection): Query<Selection>,
) -> Reply {
    let service = service_for(&node, &headers).await?;
    let request = ListConsumersRequest {
        stream: selection.stream,
        page_token: selection.page,
        ..Default::default()
    };
    let page = service.list_consumers(request).await?;

    let items = page
        .consumers
        .iter()
        .map(|info| json!(Consumer::from(info)))
        .collect();
    Ok(page_json(items, &page.next_page_token))
}

fn page_json(items: Vec<Value>, next_page_token: &str) -> Json<Value> {
    Json(json!({ "items": items, "next": next_page_token }))
}
