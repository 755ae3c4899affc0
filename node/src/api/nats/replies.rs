//! The forms that answers take: JSON, JetStream's errors, and statuses.

use serde_json::{Value, json};
use tallystream_proto::v1::{Error, Reason};

use super::{Port, wire::headers};
use crate::service::{Bus, Post, rights::Caller};

/// JetStream's numbers for what only its API can get wrong.
pub const INVALID_JSON: u32 = 10025;
pub const STREAM_NAME_MISMATCH: u32 = 10056;
pub const CONSUMER_NAME_MISMATCH: u32 = 10017;
pub const FILTER_MISMATCH: u32 = 10131;
pub const BOTH_FILTER_FORMS: u32 = 10136;
pub const NO_CONSUMER_TO_UPDATE: u32 = 10149;
pub const API_LEVEL_TOO_LOW: u32 = 10185;

const BAD_REQUEST: u32 = 10003;
const UNAVAILABLE: u32 = 10008;
const TOO_MANY_REQUESTS: u32 = 10167;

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

pub fn error_to_json(error: &Error) -> Value {
    use Reason::*;
    let (code, fallback) = match error.reason() {
        StreamNotFound | ConsumerNotFound | MessageNotFound => (404, BAD_REQUEST),
        Unauthenticated | PermissionDenied => (403, BAD_REQUEST),
        Overloaded => (429, TOO_MANY_REQUESTS),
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
    let description = match error.reason() {
        // Clients compare these with nats-server's, letter for letter.
        StreamNotFound => "stream not found".to_owned(),
        ConsumerNotFound => "consumer not found".to_owned(),
        MessageNotFound => "no message found".to_owned(),
        OutcomeUnknown => format!("{error}; the change may have been made"),
        _ => error.to_string(),
    };
    json!({
        "code": code,
        "err_code": if error.err_code == 0 { fallback } else { error.err_code },
        "description": description,
    })
}

/// Where a client wants its answers. The subject is empty if it wants none.
pub struct Inbox {
    pub subject: String,
    pub caller: Caller,
}

impl Inbox {
    /// An empty post to it.
    pub fn post(&self) -> Post<'_> {
        Post {
            to: &self.subject,
            audience: self.caller.audience(),
            ..Post::default()
        }
    }

    pub fn send(&self, bus: &Bus, body: &[u8]) {
        if !self.subject.is_empty() {
            bus.post(&Post {
                body,
                ..self.post()
            });
        }
    }

    /// `status` is a code and its words, and `more` are further headers.
    pub fn send_status(&self, bus: &Bus, status: &str, more: &[(&str, &str)]) {
        if !self.subject.is_empty() {
            let mut headers = Vec::new();
            headers::encode(status, more.iter().copied(), &mut headers);
            bus.post(&Post {
                headers: &headers,
                ..self.post()
            });
        }
    }
}

impl Port {
    pub(super) fn reply(&self, to: &Inbox, body: &[u8]) {
        to.send(&self.bus, body);
    }

    pub(super) fn status(&self, to: &Inbox, status: &str, more: &[(&str, &str)]) {
        to.send_status(&self.bus, status, more);
    }

    pub(super) fn no_responders(&self, to: &Inbox, subject: &str) {
        self.status(to, "503", &[("Nats-Subject", subject)]);
    }
}
