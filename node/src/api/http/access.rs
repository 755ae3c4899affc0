//! For the metrics and the dashboard: finds out who asks, and turns a refusal into a response.

use std::time::Duration;

use axum::{
    Json,
    http::{HeaderMap, HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
};
use serde_json::json;
use tallystream_proto::v1::{Error, Reason};

use crate::{
    api::calls::bearer_token,
    service::{Node, Service, rights::Caller},
};

/// How long a request waits for a leader.
const LEADER_WAIT: Duration = Duration::from_secs(1);

/// Finds out from a request's headers who makes it.
pub async fn identify(node: &Node, headers: &HeaderMap) -> Result<Caller, Error> {
    node.identify(bearer_token(headers), LEADER_WAIT).await
}

/// The service, with the rights of whoever has sent `headers`.
pub async fn service_for(node: &Node, headers: &HeaderMap) -> Result<Service, Error> {
    node.service(bearer_token(headers), LEADER_WAIT).await
}

/// An error as a response, with a fitting status and a body in JSON.
pub struct Refusal(Error);

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self(error)
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let Self(error) = self;
        let reason = error.reason();
        let status = match reason {
            Reason::Unauthenticated => StatusCode::UNAUTHORIZED,
            Reason::PermissionDenied => StatusCode::FORBIDDEN,
            Reason::StreamNotFound => StatusCode::NOT_FOUND,
            _ if reason.is_transient() => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::BAD_REQUEST,
        };

        let mut headers = HeaderMap::new();
        if reason == Reason::Unauthenticated {
            headers.insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }

        let body = json!({ "error": { "reason": reason.name(), "message": error.message } });
        (status, headers, Json(body)).into_response()
    }
}
