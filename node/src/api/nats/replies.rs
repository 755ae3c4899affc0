//! The forms that answers take: JSON, JetStream's errors, and statuses.

use serde_json::{Value, json};
use tallystream_proto::v1::{Error, Reason};

use super::{
    error_codes::{BAD_REQUEST, TOO_MANY_REQUESTS, UNAVAILABLE},
    wire::headers,
};
use crate::service::{Bus, Post, rights::Caller};

/// The status by which NATS says that nobody listens on a request's subject.
pub const NO_RESPONDERS: &str = "503";

/// A refusal with one of JetStream's numbers.
pub fn bad_request(err_code: u32, message: impl Into<String>) -> Error {
    Reason::BadRequest.because(message).numbered(err_code)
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

    let (code, default_err_code) = match error.reason() {
        StreamNotFound | ConsumerNotFound | MessageNotFound => (404, BAD_REQUEST),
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
        // Clients compare these with nats-server's, letter for letter.
        StreamNotFound => "stream not found".to_owned(),
        ConsumerNotFound => "consumer not found".to_owned(),
        MessageNotFound => "no message found".to_owned(),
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
