//! Errors as responses, in the form of RFC 9457.

use axum::{
    Json,
    http::{HeaderMap, HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
};
use serde::Serialize;
use tallystream_proto::v1::{Error, Reason};
use tonic::Code;
use utoipa::ToSchema;

use crate::api::views::errors::ErrorDetails;

pub const CONTENT_TYPE: &str = "application/problem+json";

/// An error, with the status and any further headers that it is sent with.
pub struct Problem {
    status: StatusCode,
    error: Box<Error>,
    headers: Box<HeaderMap>,
}

/// Why a request failed.
#[derive(Serialize, ToSchema)]
#[schema(as = Problem)]
pub struct ProblemBody {
    /// The name of the status.
    title: &'static str,
    status: u16,
    /// A text for people to read. Its wording may change between releases.
    detail: String,
    /// What went wrong, such as `LIMIT_EXCEEDED`. Programs decide by this.
    reason: &'static str,
    /// `not_applied` if this attempt has changed nothing, and otherwise `unknown`.
    outcome: &'static str,
    #[serde(flatten)]
    details: ErrorDetails,
}

impl Problem {
    /// A flaw in the request that has a status of its own.
    pub fn of_request(status: StatusCode, message: impl Into<String>) -> Self {
        let reason = match status {
            StatusCode::FORBIDDEN => Reason::PermissionDenied,
            StatusCode::PAYLOAD_TOO_LARGE => Reason::MessageTooLarge,
            // These two say nothing about the request itself, which another node may have taken.
            StatusCode::NOT_FOUND => Reason::Unsupported,
            StatusCode::REQUEST_TIMEOUT => Reason::Unavailable,
            _ => Reason::BadRequest,
        };
        Self {
            status,
            ..reason.because(message).into()
        }
    }

    pub fn bad_request(message: impl Into<String>) -> Self {
        Self::of_request(StatusCode::BAD_REQUEST, message)
    }

    pub fn with_headers(self, headers: HeaderMap) -> Self {
        Self {
            headers: Box::new(headers),
            ..self
        }
    }

    pub fn body(&self) -> ProblemBody {
        let reason = self.error.reason();
        ProblemBody {
            title: self.status.canonical_reason().unwrap_or_default(),
            status: self.status.as_u16(),
            detail: self.error.message.clone(),
            reason: reason.name(),
            outcome: reason.outcome(),
            details: ErrorDetails::from(&*self.error),
        }
    }
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        Self {
            status: status_of(error.reason()),
            error: Box::new(error),
            headers: Box::default(),
        }
    }
}

/// Most statuses follow from the reason's gRPC code, so a new reason needs no line here.
fn status_of(reason: Reason) -> StatusCode {
    match (reason, reason.grpc_code()) {
        (Reason::LimitExceeded, _) => StatusCode::TOO_MANY_REQUESTS,
        (Reason::IdReused, _) => StatusCode::UNPROCESSABLE_ENTITY,
        (Reason::MessageTooLarge, _) => StatusCode::PAYLOAD_TOO_LARGE,
        (Reason::WrongLastSequence | Reason::WrongFence, _) => StatusCode::PRECONDITION_FAILED,
        (Reason::DiskFull | Reason::MemoryFull, _) => StatusCode::INSUFFICIENT_STORAGE,
        (Reason::Unavailable | Reason::Overloaded, _) => StatusCode::SERVICE_UNAVAILABLE,
        (Reason::OutcomeUnknown, _) => StatusCode::GATEWAY_TIMEOUT,
        (_, Code::InvalidArgument) => StatusCode::BAD_REQUEST,
        (_, Code::Unauthenticated) => StatusCode::UNAUTHORIZED,
        (_, Code::PermissionDenied) => StatusCode::FORBIDDEN,
        (_, Code::NotFound) => StatusCode::NOT_FOUND,
        (
            _,
            Code::AlreadyExists
            | Code::FailedPrecondition
            | Code::Aborted
            | Code::ResourceExhausted,
        ) => StatusCode::CONFLICT,
        (_, Code::OutOfRange) => StatusCode::GONE,
        (_, Code::Unimplemented) => StatusCode::NOT_IMPLEMENTED,
        _ => StatusCode::INTERNAL_SERVER_ERROR,
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let body = self.body();
        let mut headers = *self.headers;
        headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(CONTENT_TYPE));
        if self.status == StatusCode::UNAUTHORIZED {
            headers.insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        if let Some(millis) = self
            .error
            .exceeded
            .and_then(|exceeded| exceeded.retry_after_ms)
        {
            headers.insert(header::RETRY_AFTER, millis.div_ceil(1000).into());
        }
        (self.status, headers, Json(body)).into_response()
    }
}
