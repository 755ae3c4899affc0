//! The limits and rates of an increment in JSON, for the NATS port and the command line.

use serde_json::{Value, json};
use tallystream_core::machine::Timestamp;
use tallystream_proto::v1::{LimitExceeded, LimitState};

/// The `limits` of an ack or of a refusal. A field that a limit does not have is left out.
pub fn to_json(limits: &[LimitState]) -> Value {
    let one_to_json = |state: &LimitState| {
        let mut object = json!({ "limit": state.limit });
        if !state.used.is_empty() {
            object["used"] = json!(state.used);
            object["remaining"] = json!(state.remaining);
        }
        if state.reset_at_unix_nanos != 0 {
            object["reset_at"] = json!(Timestamp(state.reset_at_unix_nanos).to_short_rfc3339());
        }
        object
    };
    limits.iter().map(one_to_json).collect()
}

/// Adds the details of a refusal as `LIMIT_EXCEEDED` to `object`.
pub fn add_exceeded(object: &mut Value, exceeded: &LimitExceeded) {
    object["subject"] = json!(exceeded.subject);
    object["limits"] = to_json(&exceeded.limits);
    if let Some(millis) = exceeded.retry_after_ms {
        object["retry_after_ms"] = json!(millis);
    }
}
