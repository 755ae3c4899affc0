//! The HTTP port: probes, metrics and the dashboard. Nothing here changes anything.

mod connections;
mod dashboard;
mod metrics;

use std::{sync::Arc, time::Duration};

use axum::{
    Router,
    extract::State,
    http::{HeaderMap, HeaderValue, StatusCode, header},
    middleware::map_response,
    response::{IntoResponse, Response},
    routing::{MethodRouter, get},
};
use serde_json::json;
use tallystream_proto::v1::{Error, Reason};
use tokio::net::TcpListener;

use super::{bearer_token, tls::Tls};
use crate::service::Node;

const LEADER_WAIT: Duration = Duration::from_secs(1);
/// The page runs only its own script, and calls nobody else.
const CONTENT_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; \
                              connect-src 'self'; img-src 'self'; base-uri 'none'; form-action \
                              'none'; frame-ancestors 'none'";

fn routes() -> Vec<(&'static str, MethodRouter<Arc<Node>>)> {
    let file = |kind: &'static str, text: &'static str| {
        get(async move || ([(header::CONTENT_TYPE, kind)], text))
    };
    vec![
        ("/healthz", get(async || "ok\n")),
        ("/readyz", get(ready)),
        ("/metrics", get(metrics::render)),
        (
            "/",
            file("text/html; charset=utf-8", include_str!("page/index.html")),
        ),
        (
            "/app.js",
            file(
                "text/javascript; charset=utf-8",
                include_str!("page/app.js"),
            ),
        ),
        (
            "/elements.js",
            file(
                "text/javascript; charset=utf-8",
                include_str!("page/elements.js"),
            ),
        ),
        (
            "/style.css",
            file("text/css; charset=utf-8", include_str!("page/style.css")),
        ),
        (
            "/icon.svg",
            file("image/svg+xml", include_str!("page/icon.svg")),
        ),
        ("/dashboard/cluster", get(dashboard::cluster)),
        ("/dashboard/counters", get(dashboard::counters)),
        ("/dashboard/keys", get(dashboard::keys)),
        ("/dashboard/consumers", get(dashboard::consumers)),
    ]
}

/// The path of every route.
pub fn paths() -> Vec<&'static str> {
    routes().into_iter().map(|(path, _)| path).collect()
}

pub(crate) async fn serve(
    node: Arc<Node>,
    listener: TcpListener,
    tls: Option<Tls>,
) -> anyhow::Result<()> {
    let router = routes()
        .into_iter()
        .fold(Router::new(), |router, (path, route)| {
            router.route(path, route)
        });
    match connections::accept(
        listener,
        tls,
        router.layer(map_response(guard)).with_state(node),
    )
    .await {}
}

async fn guard(mut response: Response) -> Response {
    for (name, value) in [
        (header::CONTENT_SECURITY_POLICY, CONTENT_POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ] {
        response
            .headers_mut()
            .insert(name, HeaderValue::from_static(value));
    }
    response
}

async fn ready(State(node): State<Arc<Node>>) -> (StatusCode, String) {
    match node.check_ready().await {
        Ok(()) => (StatusCode::OK, "ready\n".to_owned()),
        Err(error) => (StatusCode::SERVICE_UNAVAILABLE, format!("{error}\n")),
    }
}

struct Refusal(Error);

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self(error)
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let (reason, mut headers) = (self.0.reason(), HeaderMap::new());
        let status = match reason {
            Reason::Unauthenticated => {
                headers.insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
                StatusCode::UNAUTHORIZED
            }
            Reason::PermissionDenied => StatusCode::FORBIDDEN,
            Reason::StreamNotFound => StatusCode::NOT_FOUND,
            _ if reason.is_transient() => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::BAD_REQUEST,
        };
        (
            status,
            headers,
            axum::Json(json!({ "error": { "reason": reason.name(), "message": self.0.message } })),
        )
            .into_response()
    }
}
