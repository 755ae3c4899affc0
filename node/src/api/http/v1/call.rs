//! Lets a request in: finds out who makes it, and reads its path, its query and its body.

use std::{sync::Arc, time::Duration};

use axum::{
    body::{Body, HttpBody},
    extract::{FromRequest, FromRequestParts, Path, Request},
    http::{HeaderMap, HeaderName, Method, StatusCode, header, request::Parts},
};
use bytes::Bytes;
use futures_util::{
    Stream, StreamExt,
    stream::{self, BoxStream},
};
use serde::de::DeserializeOwned;
use tallystream_proto::{LEADER_WAIT_KEY, REQUEST_BYTES_MAX, quoted, v1::Error};
use tokio::time::timeout;

use super::{
    Api,
    input::{self, Empty},
    origin,
    problem::Problem,
};
use crate::{
    api::{
        calls::{bearer_token, leader_wait, until_retired},
        capacity::{CALL_OVERHEAD_BYTES, overloaded},
    },
    budget::{Account, Loan},
    service::Service,
};

/// How long a request may take over its body.
const BODY_WAIT: Duration = Duration::from_secs(30);

/// The header by which a request is numbered under a producer.
pub const PRODUCER_KEY: &str = "tally-producer";

/// What a route answers.
pub type Reply<T> = Result<T, Problem>;

/// A request that has been let in. `P` is the type of its path's parameters, and `Q` of its query.
///
/// Every route takes one, so none can forget a check. A route without a query refuses any.
pub struct Call<P = (), Q = Empty> {
    pub api: Arc<Api>,
    /// The service, with the caller's rights.
    pub service: Service,
    pub path: P,
    pub query: Q,
    pub headers: HeaderMap,
    pub body: Bytes,
    /// The request's memory, which it holds until it is answered.
    loans: Vec<Loan>,
}

impl<P: DeserializeOwned + Send, Q: DeserializeOwned + Send> FromRequest<Arc<Api>> for Call<P, Q> {
    type Rejection = Problem;

    async fn from_request(request: Request, api: &Arc<Api>) -> Reply<Self> {
        let (mut head, body) = request.into_parts();
        origin::check(&head.headers, &api.settings)?;
        let patience = leader_wait(&head.headers)?;
        let service = api
            .node
            .service(bearer_token(&head.headers), patience)
            .await?;

        let Path(path) = Path::from_request_parts(&mut head, &())
            .await
            .map_err(|flaw| Problem::bad_request(flaw.body_text()))?;
        let query = input::parse_query(&head.uri)?;

        check_not_encoded(&head.headers)?;
        check_no_ignored_condition(&head)?;
        let account = head.extensions.get().ok_or_else(overloaded)?;
        let (body, loans) = timeout(BODY_WAIT, read_body(body, account))
            .await
            .map_err(|_| {
                let message = format!("the body did not arrive within {BODY_WAIT:?}");
                Problem::of_request(StatusCode::REQUEST_TIMEOUT, message)
            })??;

        Ok(Self {
            api: Arc::clone(api),
            service,
            path,
            query,
            headers: head.headers,
            body,
            loans,
        })
    }
}

impl<P, Q> Call<P, Q> {
    /// The body, which has to be a JSON object. No body at all stands for `{}`.
    pub fn json<T: DeserializeOwned>(&self) -> Reply<T> {
        input::parse_json(self.json_text()?)
    }

    /// The body, once it is known to be meant as JSON.
    pub fn json_text(&self) -> Reply<&[u8]> {
        let content_type = self.header(&header::CONTENT_TYPE)?;
        let is_json = |content_type: &str| {
            let essence = content_type.split(';').next().unwrap_or_default();
            essence.trim().eq_ignore_ascii_case("application/json")
        };
        if !content_type.map_or(self.body.is_empty(), is_json) {
            let given = content_type.map_or("none".to_owned(), quoted);
            let message = format!("the Content-Type must be application/json, and it is {given}");
            return Err(Problem::of_request(
                StatusCode::UNSUPPORTED_MEDIA_TYPE,
                message,
            ));
        }
        if self.body.is_empty() {
            return Ok(b"{}");
        }
        // Some tools on Windows begin with a byte-order mark.
        Ok(self
            .body
            .strip_prefix("\u{feff}".as_bytes())
            .unwrap_or(&self.body))
    }

    /// The value of a header that may be given only once.
    pub fn header(&self, name: &HeaderName) -> Reply<Option<&str>> {
        let mut values = self.headers.get_all(name).iter();
        let Some(value) = values.next() else {
            return Ok(None);
        };
        if values.any(|other| other != value) {
            return Err(Problem::bad_request(format!(
                "the header {name} is given twice, with different values"
            )));
        }
        let text = str::from_utf8(value.as_bytes())
            .map_err(|_| Problem::bad_request(format!("the header {name} is not UTF-8")))?;
        Ok(Some(text))
    }

    /// Makes `responses` count as one of the node's watches, and end when the node stops.
    ///
    /// It waits for the first, so that an error in its place is answered with its status.
    pub async fn lasting<R: Send + 'static>(
        self,
        responses: impl Stream<Item = Result<R, Error>> + Send + 'static,
    ) -> Reply<BoxStream<'static, Result<R, Error>>> {
        let permit = self.api.capacity.watch_permit()?;
        let mut responses = until_retired(&self.api.node, responses, (permit, self.loans)).boxed();
        let first = responses.next().await.transpose()?;
        Ok(stream::iter(first.map(Ok)).chain(responses).boxed())
    }
}

/// Refuses a compressed body, which a key would otherwise store as it is.
fn check_not_encoded(headers: &HeaderMap) -> Reply<()> {
    let mut encodings = headers.get_all(header::CONTENT_ENCODING).iter();
    if encodings.all(|encoding| encoding == "identity") {
        return Ok(());
    }
    let message = "a body cannot have a Content-Encoding";
    Err(Problem::of_request(
        StatusCode::UNSUPPORTED_MEDIA_TYPE,
        message,
    ))
}

/// Refuses a write with a header that looks like a condition, and that nothing would check.
fn check_no_ignored_condition(head: &Parts) -> Reply<()> {
    if head.method.is_safe() {
        return Ok(());
    }
    let is_to_one_key = head.method != Method::POST && head.uri.path().starts_with("/v1/kv/");
    for name in head.headers.keys() {
        let advice = match name.as_str() {
            LEADER_WAIT_KEY | PRODUCER_KEY => continue,
            "if-match" | "if-none-match" if !is_to_one_key => "only a key has an ETag",
            other if other.starts_with("tally-") || other.starts_with("nats-") => {
                "give conditions in the body, and an id as Idempotency-Key"
            }
            _ => continue,
        };
        let name = quoted(name.as_str());
        return Err(Problem::bad_request(format!(
            "the header {name} would have no effect here; {advice}"
        )));
    }
    Ok(())
}

/// Reads a body, and borrows its memory from `account` as it grows.
async fn read_body(body: Body, account: &Arc<Account>) -> Reply<(Bytes, Vec<Loan>)> {
    let too_large = || {
        let message = format!("the body is larger than {REQUEST_BYTES_MAX} bytes");
        Problem::of_request(StatusCode::PAYLOAD_TOO_LARGE, message)
    };
    if body.size_hint().lower() > REQUEST_BYTES_MAX as u64 {
        return Err(too_large());
    }

    let mut loans = vec![account.lend(CALL_OVERHEAD_BYTES).ok_or_else(overloaded)?];
    let mut bytes = Vec::new();
    let mut chunks = body.into_data_stream();
    while let Some(chunk) = chunks.next().await {
        let chunk = chunk
            .map_err(|error| Problem::bad_request(format!("cannot read the body: {error}")))?;
        if bytes.len() + chunk.len() > REQUEST_BYTES_MAX {
            return Err(too_large());
        }
        let borrowed = bytes.capacity();
        bytes.extend_from_slice(&chunk);
        if bytes.capacity() > borrowed {
            loans.push(
                account
                    .lend(bytes.capacity() - borrowed)
                    .ok_or_else(overloaded)?,
            );
        }
    }
    Ok((bytes.into(), loans))
}
