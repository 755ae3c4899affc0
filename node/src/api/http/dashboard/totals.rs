//! The figures of the chart: what a counter, or all under a filter, have counted in each of the
//! latest windows.

use std::{collections::BTreeMap, pin::pin, sync::Arc};

use axum::{
    Json,
    extract::{Query, State},
    http::HeaderMap,
};
use futures_util::TryStreamExt;
use serde_json::{Value, json};
use tallystream_core::{machine::Timestamp, stream::sums::latest_starts};
use tallystream_proto::v1::{Error, GetStreamRequest, Reason, SumCountersRequest};
use tokio::time::timeout;

use super::{READ_TIME_MAX, Reply, Selection};
use crate::{
    api::http::access::service_for,
    service::{Node, Service},
};

/// The most windows in the chart.
const BARS_MAX: usize = 48;

pub async fn totals(
    State(node): State<Arc<Node>>,
    headers: HeaderMap,
    Query(selection): Query<Selection>,
) -> Reply {
    let service = service_for(&node, &headers).await?;
    let request = GetStreamRequest {
        name: selection.stream.clone(),
        stale: true,
        deleted_details: false,
    };
    let info = service.get_stream(request).await?.info.unwrap_or_default();
    let config = info.config.unwrap_or_default();
    let starts = latest_starts(&config, &selection.by, service.env().now(), BARS_MAX)?;

    // Only the stream knows how far back it has totals, so the span shrinks until it is taken.
    for first in 0..starts.len() {
        let sum = sum_by_window(&service, &selection, &starts[first..]);
        match timeout(READ_TIME_MAX, sum).await.map_err(|_| too_slow())? {
            Err(error) if error.reason() == Reason::TotalNotKept => {}
            result => return Ok(Json(result?)),
        }
    }
    Ok(Json(json!({ "bars": [] })))
}

fn too_slow() -> Error {
    let message = "there are too many totals to chart; click on a counter, or search by a filter";
    Reason::BadRequest.because(message)
}

/// The sum in each of the windows that begin at `starts`, and in all of them.
async fn sum_by_window(
    service: &Service,
    selection: &Selection,
    starts: &[Timestamp],
) -> Result<Value, Error> {
    let request = SumCountersRequest {
        stream: selection.stream.clone(),
        filter: selection.filter.clone(),
        from_time: starts[0].to_short_rfc3339(),
        by: selection.by.clone(),
        ..SumCountersRequest::default()
    };
    let mut sums = BTreeMap::from_iter(starts.iter().map(|start| (*start, "0".to_owned())));
    let mut total = None;
    let mut responses = pin!(service.sum_counters(request).await?);
    while let Some(response) = responses.try_next().await? {
        for row in response.rows {
            sums.insert(Timestamp(row.start_unix_nanos()), row.val);
        }
        total = response.total.map(|total| total.val);
    }

    let bars = sums.into_iter();
    let bars = bars.map(|(start, val)| json!({ "start": start.to_short_rfc3339(), "val": val }));
    Ok(json!({ "bars": Value::from_iter(bars), "total": total }))
}
