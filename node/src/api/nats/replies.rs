//! The forms that answers take: JSON, JetStream's errors, and statuses.

use serde_json::{Value, json};
use tallystream_proto::v1::{Error, Reason};

use super::{
    error_codes::{BAD_REQUEST, REPLICAS_NEED_CLUSTER, TOO_MANY_REQUESTS, UNAVAILABLE},
    wire::headers,
    wording::{self, Wording},
};
use crate::service::{Bus, Post, rights::Caller};

/// The status by which NATS says that nobody listens on a request's subject.
pub const NO_RESPONDERS: &str = "503";

/// A refusal with one of JetStream's numbers.
pub fn bad_request(err_code: u32, message: impl Into<String>) -> Error {
    Reason::BadRequest.because(message).numbered(err_code)
}

/// The error for several replicas on a node that is all of its cluster.
pub fn replicas_need_cluster() -> Error {
    bad_request(
        REPLICAS_NEED_CLUSTER,
        "replicas > 1 not supported in non-clustered mode",
    )
}

/// Whether what was asked for does not exist, so that a NATS server would have had no responder.
pub fn is_absent(error: &Error) -> bool {
    matches!(
        error.reason(),
        Reason::StreamNotFound | Reason::ConsumerNotFound | Reason::NoStreamForSubject
    )
}

/// The answer to a request that has no other result.
pub fn success() -> Value {
    json!({ "success": true })
}

/// The `error` object of an answer.
pub fn error_to_json(error: &Error) -> Value {
    use Reason::*;

    if let Some(Wording { code, description }) = wording::of(error) {
        return json!({ "code": code, "err_code": error.err_code, "description": description });
    }

    let (code, default_err_code) = match error.reason() {
        _ if error.err_code == REPLICAS_NEED_CLUSTER => (500, BAD_REQUEST),
        Unauthenticated | PermissionDenied => (403, BAD_REQUEST),
        Overloaded => (429, TOO_MANY_REQUESTS),
        LimitExceeded => (429, BAD_REQUEST),
        Unspecified | OutcomeUnknown | Unavailable | ProducerExpired | StoreRefused => {
            (503, UNAVAILABLE)
        }
        InvalidStreamConfig
        | InvalidConsumerConfig
        | MessageDeleteFailed
        | PurgeRefused
        | RollupRefused => (500, BAD_REQUEST),
        _ => (400, BAD_REQUEST),
    };
    let err_code = match error.err_code {
        0 => default_err_code,
        err_code => err_code,
    };
    let description = match error.reason() {
        OutcomeUnknown => format!("{error}; the change may have been made"),
        _ => error.to_string(),
    };

    json!({ "code": code, "err_code": err_code, "description": description })
}

/// Where a client wants its answers.
pub struct Inbox {
    /// The reply subject. It is empty if the client wants no answer.
    pub subject: String,
    pub caller: Caller,
}

impl Inbox {
    /// An empty post that is addressed to this inbox.
    pub fn post(&self) -> Post<'_> {
        Post {
            subject: &self.subject,
            audience: self.caller.audience(),
            ..Post::default()
        }
    }

    /// Answers with `body`, if the client wants an answer.
    pub fn send(&self, bus: &Bus, body: &[u8]) {
        if self.subject.is_empty() {
            return;
        }
        bus.post(&Post {
            body,
            ..self.post()
        });
    }

    /// Answers with a status, which is a code and its words, if the client wants an answer.
    pub fn send_status(&self, bus: &Bus, status: &str, extra_headers: &[(&str, &str)]) {
        if self.subject.is_empty() {
            return;
        }
        let mut block = Vec::new();
        headers::encode(status, extra_headers.iter().copied(), &mut block);
        bus.post(&Post {
            headers: &block,
            ..self.post()
        });
    }
}
