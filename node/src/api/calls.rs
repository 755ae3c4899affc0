//! What calls over gRPC and over HTTP have in common: their headers, and how they end when the
//! node stops.

use std::{sync::Arc, time::Duration};

use axum::http::HeaderMap;
use futures_util::{Stream, StreamExt, stream};
use tallystream_proto::{
    AUTHORIZATION_KEY, LEADER_WAIT_KEY,
    v1::{Error, FetchRequest, FetchResponse, Reason},
};

use crate::service::{Node, Service};

/// How long a call waits for a leader, unless its headers ask for another time.
const LEADER_WAIT_DEFAULT: Duration = Duration::from_secs(3);
/// The longest such wait that a call can ask for.
const LEADER_WAIT_MAX: Duration = Duration::from_secs(60);

/// The token in a request's `authorization` header.
pub fn bearer_token(headers: &HeaderMap) -> Option<&str> {
    let value = headers.get(AUTHORIZATION_KEY)?.to_str().ok()?;
    let (scheme, token) = value.split_once(' ')?;
    if !scheme.eq_ignore_ascii_case("bearer") {
        return None;
    }
    Some(token.trim())
}

/// How long a call with these headers waits for a leader.
pub fn leader_wait(headers: &HeaderMap) -> Result<Duration, Error> {
    let Some(value) = headers.get(LEADER_WAIT_KEY) else {
        return Ok(LEADER_WAIT_DEFAULT);
    };
    let Some(millis) = value.to_str().ok().and_then(|text| text.parse().ok()) else {
        let message = format!("{LEADER_WAIT_KEY} must be a whole number");
        return Err(Reason::BadRequest.because(message));
    };
    Ok(Duration::from_millis(millis).min(LEADER_WAIT_MAX))
}

/// Passes `responses` on until the node retires, and then ends with an error. `held` is dropped
/// when they end.
pub fn until_retired<R, S, H>(
    node: &Arc<Node>,
    responses: S,
    held: H,
) -> impl Stream<Item = Result<R, Error>> + use<R, S, H>
where
    S: Stream<Item = Result<R, Error>>,
{
    let retiring = Arc::clone(node);
    let retirement = async move {
        retiring.retired().await;
        drop(held);
    };
    let node = Arc::clone(node);
    let error_if_retired = move || node.is_retired().then(|| Err(stopping()));
    responses.take_until(retirement).chain(stream::iter(
        std::iter::once_with(error_if_retired).flatten(),
    ))
}

/// Fetches deliveries, and stops waiting for them when the node retires.
pub async fn fetch_until_retired(
    node: &Node,
    service: &Service,
    request: FetchRequest,
) -> Result<FetchResponse, Error> {
    tokio::select! {
        fetched = service.fetch(request) => fetched,
        () = node.retired() => Err(Reason::OutcomeUnknown.because(stopping().message)),
    }
}

/// The error for a call that ends because the node retires.
fn stopping() -> Error {
    Reason::Unavailable.because("the node is stopping")
}
