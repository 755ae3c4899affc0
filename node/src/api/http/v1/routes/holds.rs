//! Adding, ending and reading holds. A hold's own id makes each change safe to repeat.

use axum::{Json, http::HeaderMap};
use serde::{Deserialize, Serialize};
use tallystream_proto::v1::{
    self, AddHold, ChangeHoldRequest, ExtendHold, GetHoldRequest, HoldChange, ListHoldsRequest,
    ReleaseHold, SettleHold, hold_change::Kind,
};
use utoipa::{IntoParams, ToSchema};

use super::{Freshness, increments::CounterIncrement};
use crate::api::{
    http::v1::{
        call::{Call, Reply},
        input::{self, Amount, Duration, Empty, Text},
        openapi::ProducerHeader,
    },
    views::{holds::Hold, unless_empty},
};

/// The stream and the id in the path of a hold.
type HoldPath = (String, String);
/// The answer to a change: the headers for its limits, and the hold.
type Changed = Reply<(HeaderMap, Json<Hold>)>;

async fn change<P>(call: &Call<P>, (stream, id): HoldPath, kind: Kind) -> Changed {
    let request = ChangeHoldRequest {
        stream,
        change: Some(HoldChange {
            id,
            kind: Some(kind),
        }),
        producer: call.producer()?,
    };
    let changed = call.service.change_hold(request).await;
    let hold = changed
        .map_err(|error| call.refusal(error))?
        .hold
        .unwrap_or_default();
    let limits = hold.counters.iter().flat_map(|counter| &counter.limits);
    Ok((call.rate_limit_headers(limits), Json(hold.into())))
}

/// Increments that are undone unless they are settled in time.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewHold {
    /// An id of the caller's choice. A repeat of it changes nothing.
    id: String,
    #[serde(deserialize_with = "input::objects")]
    #[schema(min_items = 1, max_items = 32)]
    increments: Vec<CounterIncrement>,
    ttl: Duration,
    /// The default is the stream that covers the first subject.
    stream: Option<Text>,
}

/// Adds a hold, whose increments are applied at once and atomically.
#[utoipa::path(
    post,
    path = "/v1/holds",
    tag = "holds",
    params(ProducerHeader),
    request_body = NewHold,
    responses((status = 200, description = "The hold", body = Hold), (status = 429)),
)]
pub async fn add_hold(call: Call) -> Changed {
    let hold: NewHold = call.json()?;
    let add = AddHold {
        increments: hold.increments.into_iter().map(Into::into).collect(),
        ttl_nanos: hold.ttl.nanos(),
    };
    let stream = hold.stream.unwrap_or_default().0;
    change(&call, (stream, hold.id), Kind::Add(add)).await
}

/// The final amounts of a hold.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Settlement {
    /// A counter that is left out keeps its held amount. Further counters may be named.
    #[serde(default, deserialize_with = "input::objects")]
    amounts: Vec<FinalAmount>,
    /// Lets through what goes beyond a held amount, even past its bounds and limits.
    #[serde(default)]
    overdraw: bool,
}

/// What one counter of a hold changes by in the end.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct FinalAmount {
    subject: String,
    amount: Amount,
}

/// Makes a hold's amounts final.
#[utoipa::path(
    post,
    path = "/v1/holds/{stream}/{id}/settle",
    tag = "holds",
    params(("stream" = String, Path), ("id" = String, Path), ProducerHeader),
    request_body = Option<Settlement>,
    responses((status = 200, description = "The hold", body = Hold), (status = 429)),
)]
pub async fn settle_hold(call: Call<HoldPath>) -> Changed {
    let Settlement { amounts, overdraw } = call.json()?;
    let amounts = amounts.into_iter().map(|given| v1::FinalAmount {
        subject: given.subject,
        amount: given.amount.0,
    });
    let settle = SettleHold {
        amounts: amounts.collect(),
        overdraw,
    };
    change(&call, call.path.clone(), Kind::Settle(settle)).await
}

/// Undoes a hold.
#[utoipa::path(
    post,
    path = "/v1/holds/{stream}/{id}/release",
    tag = "holds",
    params(("stream" = String, Path), ("id" = String, Path), ProducerHeader),
    responses((status = 200, description = "The hold", body = Hold)),
)]
pub async fn release_hold(call: Call<HoldPath>) -> Changed {
    call.json::<Empty>()?;
    change(&call, call.path.clone(), Kind::Release(ReleaseHold {})).await
}

/// How long from now a hold stays open.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Extension {
    ttl: Duration,
}

/// Gives an open hold a new deadline.
#[utoipa::path(
    post,
    path = "/v1/holds/{stream}/{id}/extend",
    tag = "holds",
    params(("stream" = String, Path), ("id" = String, Path), ProducerHeader),
    request_body = Extension,
    responses((status = 200, description = "The hold", body = Hold)),
)]
pub async fn extend_hold(call: Call<HoldPath>) -> Changed {
    let Extension { ttl } = call.json()?;
    let extend = ExtendHold {
        ttl_nanos: ttl.nanos(),
    };
    change(&call, call.path.clone(), Kind::Extend(extend)).await
}

/// Returns a hold, which may have ended.
#[utoipa::path(
    get,
    path = "/v1/holds/{stream}/{id}",
    tag = "holds",
    params(("stream" = String, Path), ("id" = String, Path), Freshness),
    responses((status = 200, description = "The hold", body = Hold)),
)]
pub async fn get_hold(call: Call<HoldPath, Freshness>) -> Reply<Json<Hold>> {
    let (stream, id) = call.path;
    let request = GetHoldRequest {
        stream,
        id,
        stale: call.query.stale,
    };
    let hold = call.service.get_hold(request).await?.hold;
    Ok(Json(hold.unwrap_or_default().into()))
}

#[derive(Default, Deserialize, IntoParams)]
#[serde(default, deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct HoldListing {
    /// The most items in the page. The default and the limit are 1,000.
    page_size: u32,
    /// The `next_page_token` of the page before.
    page_token: String,
    /// Lets any replica answer from what it has, which may miss recent writes.
    stale: bool,
}

/// Open holds, in the order of their deadlines.
#[derive(Serialize, ToSchema)]
pub struct HoldPage {
    holds: Vec<Hold>,
    /// This is absent only on the last page. An earlier one can be short, or even empty.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    next_page_token: Option<String>,
}

/// Lists the open holds of a stream.
#[utoipa::path(
    get,
    path = "/v1/holds/{stream}",
    tag = "holds",
    params(("stream" = String, Path), HoldListing),
    responses((status = 200, description = "A page of holds", body = HoldPage)),
)]
pub async fn list_holds(call: Call<String, HoldListing>) -> Reply<Json<HoldPage>> {
    let request = ListHoldsRequest {
        stream: call.path,
        page_size: call.query.page_size,
        page_token: call.query.page_token,
        stale: call.query.stale,
    };
    let page = call.service.list_holds(request).await?;
    Ok(Json(HoldPage {
        holds: page.holds.into_iter().map(Hold::from).collect(),
        next_page_token: unless_empty(&page.next_page_token),
    }))
}
