//! The HTTP API, under `/v1`. It only translates between JSON and the service.
//!
//! A request passes through these steps:
//!
//! 1. [`origin`] refuses it if a browser sends it for another site.
//! 2. [`call`] finds out who asks. Only then does it read the body, within the node's bounds.
//! 3. A function in [`routes`] parses the body with [`input`], and calls the service.
//! 4. The answer is one of the `views`, which the command line prints too. [`problem`] answers an
//!    error, [`rate_limit`] adds the headers of a limited call, and [`events`] sends a watch.
//!
//! Each route is declared once, in an attribute on its function. That gives both the router and the
//! OpenAPI document, which [`openapi`] completes.

mod call;
mod events;
mod input;
mod openapi;
mod origin;
mod problem;
mod rate_limit;
mod retries;
mod routes;

use std::sync::Arc;

use axum::{
    Router,
    http::{Method, StatusCode, Uri, header},
    routing::{any, get},
};
use bytes::Bytes;
use tallystream_proto::quoted;

use self::problem::Problem;
use crate::{api::capacity::Capacity, service::Node};

/// Matches every path of the API that no route has.
const ANY_PATH: &str = "/v1/{*rest}";

/// What an operator has said about the API.
#[derive(Clone)]
pub struct ApiSettings {
    /// The host names under which it may be called, beside addresses and `localhost`. `None`
    /// allows all, for a node whose TLS or tokens keep other sites' pages out.
    pub hosts: Option<Vec<String>>,
}

/// What all routes share.
pub struct Api {
    node: Arc<Node>,
    settings: ApiSettings,
    capacity: Capacity,
}

pub fn router(node: Arc<Node>, settings: ApiSettings, capacity: Capacity) -> Router {
    let (router, paths) = routes::all().split_for_parts();
    let document = Bytes::from(openapi::complete(paths));
    let send_document = async move || ([(header::CONTENT_TYPE, "application/json")], document);

    router
        .route(openapi::PATH, get(send_document))
        .method_not_allowed_fallback(wrong_method)
        .route(ANY_PATH, any(no_route))
        .with_state(Arc::new(Api {
            node,
            settings,
            capacity,
        }))
}

/// Answers in the place of the API, on a node that was not asked to serve it.
pub fn switched_off() -> Router {
    let message = "this node does not serve the HTTP API; start it with --http-api";
    Router::new().route(
        ANY_PATH,
        any(async move || Problem::of_request(StatusCode::NOT_FOUND, message)),
    )
}

async fn no_route(uri: Uri) -> Problem {
    let message = format!(
        "there is no route {}; {} lists them, and a slash in a subject or an id is written %2F",
        quoted(uri.path()),
        openapi::PATH
    );
    Problem::of_request(StatusCode::NOT_FOUND, message)
}

async fn wrong_method(method: Method) -> Problem {
    let message = format!("this route does not take {}", quoted(method.as_str()));
    Problem::of_request(StatusCode::METHOD_NOT_ALLOWED, message)
}
