//! Watching counters and keys.
//!
//! The service gives a position for each response, which holds many items. A connection can break
//! between any two of them, so each gets the position just after itself.

use axum::response::Response;
use serde::Deserialize;
use serde_json::json;
use tallystream_proto::v1::{
    CounterWatchPosition, KeyWatchPosition, WatchCountersRequest, WatchCountersResponse,
    WatchKeysRequest, WatchKeysResponse,
};
use utoipa::{IntoParams, ToSchema};

use crate::api::{
    http::v1::{
        call::{Call, Reply},
        events::Events,
        openapi::LastEventId,
    },
    views::{counters::Counter, keys::KeyEntry},
};

/// The event which says that the values that the watch began with have all been sent.
const READY: &str = "ready";

/// One server-sent event.
#[derive(ToSchema)]
#[expect(dead_code, reason = "it only describes a body")]
struct Event {
    /// The watch's position, for `Last-Event-ID`.
    id: Option<String>,
    /// `ready`, `gone` or `problem`. A counter or an entry has none.
    event: Option<String>,
    /// A JSON object. An event without it only moves the position on.
    data: Option<String>,
}

#[derive(Default, Deserialize, IntoParams)]
#[serde(default, deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct CounterWatch {
    /// A subject, with or without wildcards. The default is all.
    filter: String,
    /// This is needed if the filter reaches into several streams.
    stream: String,
}

/// Sends the present counters, and then each new value.
///
/// An event without a name holds a `Counter`. The event `ready` follows the present ones, and
/// `problem` holds the `Problem` with which the watch ends.
#[utoipa::path(
    get,
    path = "/v1/watch/counters",
    tag = "watches",
    params(CounterWatch, LastEventId),
    responses(
        (status = 200, description = "Events", body = Event, content_type = "text/event-stream"),
    ),
)]
pub async fn watch_counters(call: Call<(), CounterWatch>) -> Reply<Response> {
    let mut last_position = call.last_position()?;
    let request = WatchCountersRequest {
        stream: call.query.stream.clone(),
        filter: call.query.filter.clone(),
        resume: last_position.clone(),
    };
    let responses = call.service.watch_counters(request).await?;
    let translate = move |response: WatchCountersResponse| {
        let before = std::mem::replace(&mut last_position, response.position.clone());
        counter_events(before, response)
    };
    call.send_events(responses, translate).await
}

/// The events of `response`, which goes on from the position `before`.
fn counter_events(before: Option<CounterWatchPosition>, response: WatchCountersResponse) -> Events {
    let end = response.position.unwrap_or_default();
    // In `per_node` mode, a watch that comes from another node starts over.
    let is_initial = before.is_none_or(|before| before.initial || before.node != end.node);

    let mut events = Events::default();
    for counter in response.counters {
        let mut after = end.clone();
        if is_initial {
            after.initial = true;
            after.subject = counter.subject.clone();
        } else {
            after.seq = counter.seq;
        }
        events.item(Counter::from(counter), &after);
    }
    if is_initial && !end.initial {
        events.named(READY, json!({}), &end);
    } else if !end.initial {
        events.or_position(&end);
    }
    events
}

#[derive(Default, Deserialize, IntoParams)]
#[serde(default, deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct KeyWatch {
    /// A key, with or without wildcards. The default is all.
    filter: String,
    /// Begins with all stored entries, and not only with each key's latest.
    include_history: bool,
    /// Leaves out markers.
    ignore_deletes: bool,
    /// Leaves out values.
    meta_only: bool,
    /// Leaves out the present entries.
    updates_only: bool,
    /// Leaves out the present entries, and begins at this revision.
    start_revision: u64,
}

/// Sends the present entries of keys, and then each new one.
///
/// An event without a name holds a `KeyEntry`. The event `ready` follows the present ones. `gone`
/// says that revisions between its `from` and `to` were removed before they could be sent, and
/// `problem` holds the `Problem` with which the watch ends.
#[utoipa::path(
    get,
    path = "/v1/watch/kv/{bucket}",
    tag = "watches",
    params(("bucket" = String, Path), KeyWatch, LastEventId),
    responses(
        (status = 200, description = "Events", body = Event, content_type = "text/event-stream"),
    ),
)]
pub async fn watch_keys(call: Call<String, KeyWatch>) -> Reply<Response> {
    let bucket = call.path.clone();
    let request = WatchKeysRequest {
        bucket: Some(bucket.as_str().into()),
        filter: call.query.filter.clone(),
        include_history: call.query.include_history,
        ignore_deletes: call.query.ignore_deletes,
        meta_only: call.query.meta_only,
        updates_only: call.query.updates_only,
        start_revision: call.query.start_revision,
        resume: call.last_position()?,
    };
    let responses = call.service.watch_keys(request).await?;
    call.send_events(responses, move |response| key_events(&bucket, response))
        .await
}

fn key_events(bucket: &str, response: WatchKeysResponse) -> Events {
    let end = response.position.unwrap_or_default();
    let after = |revision| KeyWatchPosition {
        revision,
        initial: end.initial || response.end_of_initial_data,
        ..end
    };

    let mut events = Events::default();
    if let Some(gone) = response.gone {
        let range = json!({ "from": gone.from, "to": gone.to });
        events.named("gone", range, &after(gone.from.saturating_sub(1)));
    }
    for entry in &response.entries {
        events.item(KeyEntry::new(bucket, entry), &after(entry.revision));
    }
    if response.end_of_initial_data {
        events.named(READY, json!({}), &end);
    } else if !end.initial {
        events.or_position(&end);
    }
    events
}
