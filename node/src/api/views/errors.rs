//! What a refusal says beside its reason and its message.

use serde::Serialize;
use tallystream_proto::v1::{Error, HoldState};
use utoipa::ToSchema;

use super::{limits::LimitState, unless_empty};

/// The facts that some reasons come with.
#[derive(Serialize, ToSchema)]
pub struct ErrorDetails {
    /// With `OUT_OF_BOUNDS` or `WRONG_VALUE`: the counter's value.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    val: Option<String>,
    /// With `LIMIT_EXCEEDED`: the counter whose increment was refused.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    subject: Option<String>,
    /// With `LIMIT_EXCEEDED`: each limit and rate of that increment.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    limits: Option<Vec<LimitState>>,
    /// With `LIMIT_EXCEEDED`: the wait after which the increment would pass, if it ever would.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    retry_after_ms: Option<u64>,
    /// With `HOLD_ENDED`: how the hold has ended.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    state: Option<&'static str>,
}

impl From<&Error> for ErrorDetails {
    fn from(error: &Error) -> Self {
        let exceeded = error.exceeded.as_deref();
        let state = error.hold_state();
        Self {
            val: unless_empty(&error.val),
            subject: exceeded.map(|exceeded| exceeded.subject.clone()),
            limits: exceeded.map(|exceeded| LimitState::all(&exceeded.limits)),
            retry_after_ms: exceeded.and_then(|exceeded| exceeded.retry_after_ms),
            state: (state != HoldState::Unspecified).then(|| state.name()),
        }
    }
}

impl ErrorDetails {
    /// Adds the facts that are there to `object`.
    pub fn add_to(&self, object: &mut serde_json::Value) {
        if let serde_json::Value::Object(facts) = serde_json::json!(self) {
            for (name, value) in facts {
                object[name] = value;
            }
        }
    }
}
