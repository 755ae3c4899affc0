//! Reading, setting, resetting and deleting counters.

use axum::Json;
use serde::{Deserialize, Serialize};
use tallystream_proto::v1::{
    self, DeleteCounterRequest, GetCounterAtRequest, GetCounterRequest, ListCountersRequest,
    ResetCounterRequest, SetCounterRequest,
};
use utoipa::{IntoParams, ToSchema};

use crate::api::{
    http::v1::{
        call::{Call, Reply},
        input::{self, Amount, Empty, query_time},
        openapi::ProducerHeader,
    },
    views::{counters::Counter, messages::Ack, unless_empty},
};

#[derive(Default, Deserialize, IntoParams)]
#[serde(default, deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Scope {
    /// The counter's stream. The default is the one that covers its subject.
    stream: String,
}

#[derive(Default, Deserialize, IntoParams)]
#[serde(default, deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct CounterQuery {
    /// The counter's stream. The default is the one that has its subject.
    stream: String,
    /// Gives the counter as it was at this time or date, from its stored increments.
    at: Option<String>,
    /// Lets any replica answer from what it has, which may miss recent writes.
    stale: bool,
}

/// Returns a counter.
#[utoipa::path(
    get,
    path = "/v1/counters/{subject}",
    tag = "counters",
    params(("subject" = String, Path), CounterQuery),
    responses((status = 200, description = "The counter", body = Counter)),
)]
pub async fn get_counter(call: Call<String, CounterQuery>) -> Reply<Json<Counter>> {
    let CounterQuery { stream, at, stale } = call.query;
    let subject = call.path;
    let response = if at.is_some() {
        let time = query_time(at);
        call.service
            .get_counter_at(GetCounterAtRequest {
                stream,
                subject,
                time,
            })
            .await?
    } else {
        let request = GetCounterRequest {
            stream,
            subject,
            stale,
            value_only: false,
        };
        call.service.get_counter(request).await?
    };
    Ok(Json(response.counter.unwrap_or_default().into()))
}

#[derive(Default, Deserialize, IntoParams)]
#[serde(default, deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct CounterListing {
    /// A subject, with or without wildcards. The default is all.
    filter: Option<String>,
    /// The default is all counter streams.
    stream: String,
    /// The most items in the page. The default and the limit are 1,000.
    page_size: u32,
    /// The `next_page_token` of the page before.
    page_token: String,
    /// Lets any replica answer from what it has, which may miss recent writes.
    stale: bool,
}

/// Counters, in the order of their streams and subjects.
#[derive(Serialize, ToSchema)]
pub struct CounterPage {
    counters: Vec<Counter>,
    /// This is absent only on the last page. An earlier one can be short, or even empty.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    next_page_token: Option<String>,
}

/// Lists counters.
#[utoipa::path(
    get,
    path = "/v1/counters",
    tag = "counters",
    params(CounterListing),
    responses((status = 200, description = "A page of counters", body = CounterPage)),
)]
pub async fn list_counters(call: Call<(), CounterListing>) -> Reply<Json<CounterPage>> {
    let request = ListCountersRequest {
        stream: call.query.stream,
        filters: Vec::from_iter(call.query.filter),
        page_size: call.query.page_size,
        page_token: call.query.page_token,
        stale: call.query.stale,
        ..ListCountersRequest::default()
    };
    let page = call.service.list_counters(request).await?;
    Ok(Json(CounterPage {
        counters: page.counters.into_iter().map(Counter::from).collect(),
        next_page_token: unless_empty(&page.next_page_token),
    }))
}

/// The value to give a counter.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewValue {
    value: Amount,
    /// The value that the counter must have now.
    #[serde(default, deserialize_with = "input::not_null")]
    #[schema(nullable = false)]
    if_value: Option<Amount>,
}

/// Gives a counter a value. The difference counts in no window.
#[utoipa::path(
    put,
    path = "/v1/counters/{subject}",
    tag = "counters",
    params(("subject" = String, Path), Scope, ProducerHeader),
    request_body = NewValue,
    responses((status = 200, description = "The receipt, with `previous`", body = Ack)),
)]
pub async fn set_counter(call: Call<String, Scope>) -> Reply<Json<Ack>> {
    call.refuse_msg_id()?;
    let NewValue { value, if_value } = call.json()?;
    let request = SetCounterRequest {
        producer: call.producer()?,
        stream: call.query.stream,
        subject: call.path,
        value: value.0,
        if_value: Amount::text_of(if_value),
    };
    let set = call.service.set_counter(request).await?;
    Ok(replaced(set.ack, set.previous))
}

/// Sets a counter to zero, and removes its stored increments.
#[utoipa::path(
    post,
    path = "/v1/counters/{subject}/reset",
    tag = "counters",
    params(("subject" = String, Path), Scope, ProducerHeader),
    responses((status = 200, description = "The receipt, with `previous`", body = Ack)),
)]
pub async fn reset_counter(call: Call<String, Scope>) -> Reply<Json<Ack>> {
    call.refuse_msg_id()?;
    call.json::<Empty>()?;
    let request = ResetCounterRequest {
        producer: call.producer()?,
        stream: call.query.stream,
        subject: call.path,
    };
    let reset = call.service.reset_counter(request).await?;
    Ok(replaced(reset.ack, reset.previous))
}

fn replaced(ack: Option<v1::Ack>, previous: String) -> Json<Ack> {
    Json(Ack {
        previous: Some(previous),
        ..ack.unwrap_or_default().into()
    })
}

/// A counter that has been deleted.
#[derive(Serialize, ToSchema)]
pub struct DeletedCounter {
    subject: String,
    /// How many messages were removed.
    purged: u64,
}

/// Deletes a counter, with its stored increments and its totals.
#[utoipa::path(
    delete,
    path = "/v1/counters/{subject}",
    tag = "counters",
    params(("subject" = String, Path), Scope, ProducerHeader),
    responses((status = 200, description = "What was removed", body = DeletedCounter)),
)]
pub async fn delete_counter(call: Call<String, Scope>) -> Reply<Json<DeletedCounter>> {
    call.refuse_msg_id()?;
    call.json::<Empty>()?;
    let request = DeleteCounterRequest {
        producer: call.producer()?,
        stream: call.query.stream,
        subject: call.path.clone(),
    };
    let purged = call.service.delete_counter(request).await?.purged;
    Ok(Json(DeletedCounter {
        subject: call.path,
        purged,
    }))
}
