//! One request to the API, and the table of subjects that says which function answers it.

use std::sync::atomic::Ordering::Relaxed;

use serde_json::{Value, json};
use tallystream_proto::{
    quoted,
    v1::{Error, Reason},
};

use super::{
    account, consumers, direct,
    handler::{ApiHandler, LEVEL},
    messages, streams,
};
use crate::api::nats::{
    error_codes::API_LEVEL_TOO_LOW,
    replies::{Inbox, bad_request, error_to_json},
    wire::{headers, parse::Publish},
};

/// The start of every request's subject.
pub const PREFIX: &str = "$JS.API.";
/// What a request counts for on its connection until it is answered.
pub const CALL_BYTES: usize = 8 << 10;
/// What a request counts for if it may hold pages of an answer.
const LARGE_CALL_BYTES: usize = 1 << 20;

/// A request that waits for its answer.
pub struct Call {
    /// What follows the prefix.
    subject: String,
    reply: Inbox,
    body: Vec<u8>,
    /// The lowest level of the API that the client accepts for this request.
    required_level: u64,
}

impl Call {
    pub fn new(subject: &str, publish: Publish<'_>, reply: Inbox) -> Self {
        let mut required_level = 0;
        let _ = headers::decode(publish.headers, |name, value| {
            if name == "Nats-Required-Api-Level" {
                required_level = value.trim().parse().unwrap_or(u64::MAX);
            }
        });
        Self {
            subject: subject.to_owned(),
            reply,
            body: publish.body.to_vec(),
            required_level,
        }
    }

    /// The bytes that the request counts for beside its own, judged without parsing it.
    pub fn weight(&self) -> usize {
        let mentions = |field: &str| memchr::memmem::find(&self.body, field.as_bytes()).is_some();
        let is_large = self.subject.contains(".LIST")
            || mentions("batch")
            || mentions("multi_last")
            || mentions("subjects_filter");
        if is_large {
            LARGE_CALL_BYTES
        } else {
            CALL_BYTES
        }
    }

    /// Carries out the request, and sends its answer.
    pub async fn answer(&self, handler: &ApiHandler) {
        if let Some(target) = self.subject.strip_prefix("DIRECT.GET.") {
            return direct::answer(handler, target, &self.reply, &self.body).await;
        }

        let port = &handler.port;
        port.api_calls.fetch_add(1, Relaxed);
        // This future is large, and a direct get should not pay for that.
        let (kind, result) = Box::pin(self.dispatch(handler)).await;
        let mut answer = match result {
            Ok(answer) => answer,
            Err(error) => {
                port.api_errors.fetch_add(1, Relaxed);
                json!({ "error": error_to_json(&error) })
            }
        };
        answer["type"] = format!("io.nats.jetstream.api.v1.{kind}_response").into();
        port.reply(&self.reply, answer.to_string().as_bytes());
    }

    /// Returns the kind of the answer, which goes into its `type`, and the request's result.
    async fn dispatch(&self, handler: &ApiHandler) -> (&'static str, Result<Value, Error>) {
        if self.required_level > LEVEL {
            let message = format!("this server's API level is {LEVEL}");
            return ("system", Err(bad_request(API_LEVEL_TOO_LOW, message)));
        }

        let tokens: Vec<_> = self.subject.split('.').collect();
        let body = &self.body[..];
        match tokens[..] {
            ["INFO"] => {
                let result = account::info(handler).await;
                ("account_info", result)
            }
            ["STREAM", "CREATE", name] => {
                let result = streams::create(handler, name, body).await;
                ("stream_create", result)
            }
            ["STREAM", "UPDATE", name] => {
                let result = streams::update(handler, name, body).await;
                ("stream_update", result)
            }
            ["STREAM", "INFO", name] => {
                let result = streams::info(handler, name, body).await;
                ("stream_info", result)
            }
            ["STREAM", "NAMES"] => {
                let result = streams::names(handler, body).await;
                ("stream_names", result)
            }
            ["STREAM", "LIST"] => {
                let result = streams::list(handler, body).await;
                ("stream_list", result)
            }
            ["STREAM", "PURGE", name] => {
                let result = streams::purge(handler, name, body).await;
                ("stream_purge", result)
            }
            ["STREAM", "DELETE", name] => {
                let result = streams::delete(handler, name).await;
                ("stream_delete", result)
            }
            ["STREAM", "LEADER", "STEPDOWN", name] => {
                let result = streams::step_down(handler, name, body).await;
                ("stream_leader_stepdown", result)
            }
            ["STREAM", "MSG", "GET", name] => {
                let result = messages::get(handler, name, body).await;
                ("stream_msg_get", result)
            }
            ["STREAM", "MSG", "DELETE", name] => {
                let result = messages::delete(handler, name, body).await;
                ("stream_msg_delete", result)
            }
            ["CONSUMER", "CREATE", stream, ref rest @ ..]
            | ["CONSUMER", "DURABLE", "CREATE", stream, ref rest @ ..] => {
                let result = consumers::create(handler, stream, rest, body).await;
                ("consumer_create", result)
            }
            ["CONSUMER", "INFO", stream, name] => {
                let result = consumers::info(handler, stream, name).await;
                ("consumer_info", result)
            }
            ["CONSUMER", "NAMES", stream] => {
                let result = consumers::names(handler, stream, body).await;
                ("consumer_names", result)
            }
            ["CONSUMER", "LIST", stream] => {
                let result = consumers::list(handler, stream, body).await;
                ("consumer_list", result)
            }
            ["CONSUMER", "PAUSE", stream, name] => {
                let result = consumers::pause(handler, stream, name, body).await;
                ("consumer_pause", result)
            }
            ["CONSUMER", "DELETE", stream, name] => {
                let result = consumers::delete(handler, stream, name).await;
                ("consumer_delete", result)
            }
            _ => {
                let subject = quoted(&[PREFIX, &self.subject].concat());
                let message = format!("the request {subject} is not supported");
                ("system", Err(Reason::BadRequest.because(message)))
            }
        }
    }
}
