//! The HTTP port: probes, metrics and the dashboard, and with `--http-api` the API in JSON.
//!
//! This file lists the routes that change nothing, and answers the probes and the requests for the
//! page's files, which need no token. `metrics` and `dashboard` answer the others, with the rights
//! that `access` finds for the caller. `v1` is the API. `connections` bounds what a client can hold
//! before it has shown a token.

mod access;
mod connections;
mod dashboard;
mod metrics;
mod v1;

use std::sync::Arc;

use axum::{
    Router,
    extract::State,
    http::{HeaderValue, StatusCode, header},
    middleware::map_response,
    response::Response,
    routing::{MethodRouter, get},
};
use tokio::net::TcpListener;

pub(crate) use self::v1::ApiSettings;
use super::{capacity::Capacity, tls::Tls};
use crate::service::Node;

/// The page runs only its own script, and calls nobody else.
const CONTENT_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; \
                              connect-src 'self'; img-src 'self'; base-uri 'none'; form-action \
                              'none'; frame-ancestors 'none'";

// The content types of the page's files.
const HTML: &str = "text/html; charset=utf-8";
const JAVASCRIPT: &str = "text/javascript; charset=utf-8";
const CSS: &str = "text/css; charset=utf-8";
const SVG: &str = "image/svg+xml";

/// What answers the requests for one path.
type Route = MethodRouter<Arc<Node>>;

/// A route that always answers with `text`.
fn file(content_type: &'static str, text: &'static str) -> Route {
    get(async move || ([(header::CONTENT_TYPE, content_type)], text))
}

fn script(text: &'static str) -> Route {
    file(JAVASCRIPT, text)
}

fn routes() -> Vec<(&'static str, Route)> {
    vec![
        ("/healthz", get(async || "ok\n")),
        ("/readyz", get(ready)),
        ("/metrics", get(metrics::render)),
        ("/", file(HTML, include_str!("page/index.html"))),
        ("/app.js", script(include_str!("page/app.js"))),
        ("/cluster.js", script(include_str!("page/cluster.js"))),
        ("/elements.js", script(include_str!("page/elements.js"))),
        ("/lists.js", script(include_str!("page/lists.js"))),
        ("/panel.js", script(include_str!("page/panel.js"))),
        ("/totals.js", script(include_str!("page/totals.js"))),
        ("/style.css", file(CSS, include_str!("page/style.css"))),
        ("/icon.svg", file(SVG, include_str!("page/icon.svg"))),
        ("/dashboard/cluster", get(dashboard::cluster)),
        ("/dashboard/nodes", get(dashboard::nodes)),
        ("/dashboard/counters", get(dashboard::counters)),
        ("/dashboard/totals", get(dashboard::totals)),
        ("/dashboard/holds", get(dashboard::holds)),
        ("/dashboard/keys", get(dashboard::keys)),
        ("/dashboard/consumers", get(dashboard::consumers)),
    ]
}

/// The path of every route, except for those of the API, which its OpenAPI document lists.
pub fn paths() -> Vec<&'static str> {
    routes().into_iter().map(|(path, _)| path).collect()
}

/// Serves the port, until the node has retired and the requests under way are answered.
pub(crate) async fn serve(
    node: Arc<Node>,
    listener: TcpListener,
    tls: Option<Tls>,
    api: Option<ApiSettings>,
    capacity: Capacity,
) {
    let mut router = Router::new();
    for (path, route) in routes() {
        router = router.route(path, route);
    }
    let has_api = api.is_some();
    let api_router = match api {
        Some(settings) => v1::router(Arc::clone(&node), settings, capacity.clone()),
        None => v1::switched_off(),
    };
    let router = router
        .with_state(Arc::clone(&node))
        .merge(api_router)
        .layer(map_response(add_security_headers));

    let port = connections::Port {
        node,
        tls,
        router,
        capacity,
        has_api,
    };
    port.serve(listener).await;
}

/// Tells a browser to restrict the page, to trust the content type, and to store nothing.
async fn add_security_headers(mut response: Response) -> Response {
    let headers = response.headers_mut();
    for (name, value) in [
        (header::CONTENT_SECURITY_POLICY, CONTENT_POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ] {
        headers.insert(name, HeaderValue::from_static(value));
    }
    response
}

/// The readiness probe, which says why the node is not ready.
async fn ready(State(node): State<Arc<Node>>) -> (StatusCode, String) {
    match node.check_ready().await {
        Ok(()) => (StatusCode::OK, "ready\n".to_owned()),
        Err(error) => (StatusCode::SERVICE_UNAVAILABLE, format!("{error}\n")),
    }
}
