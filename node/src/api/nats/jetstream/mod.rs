//! JetStream's API: the requests under `$JS.API.`.

mod consumers;
pub mod direct;
mod messages;
mod request;
mod streams;

use std::sync::{Arc, atomic::Ordering::Relaxed};

pub use request::read;
use serde_json::{Value, json};
use tallystream_proto::{
    quoted,
    v1::{Error, Reason},
};

use super::{
    Port,
    replies::{API_LEVEL_TOO_LOW, Inbox, bad_request, error_to_json},
    wire::{headers, parse::Publish},
};
use crate::service::Service;

pub const PREFIX: &str = "$JS.API.";
/// The level that has counters.
pub const LEVEL: u64 = 2;
/// What a request counts for on its connection, and what one does that may hold pages of an answer.
pub const CALL_BYTES: usize = 8 << 10;
const LARGE_CALL_BYTES: usize = 1 << 20;

/// Where one client's requests are answered.
pub struct ApiHandler {
    pub(super) port: Arc<Port>,
    /// It has the client's rights.
    pub(super) service: Service,
}

pub struct Call {
    /// What follows the prefix.
    subject: String,
    reply: Inbox,
    body: Vec<u8>,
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

    pub fn weight(&self) -> usize {
        let has = |field: &str| memchr::memmem::find(&self.body, field.as_bytes()).is_some();
        let is_large = self.subject.contains(".LIST")
            || has("batch")
            || has("multi_last")
            || has("subjects_filter");
        if is_large {
            LARGE_CALL_BYTES
        } else {
            CALL_BYTES
        }
    }

    pub async fn answer(&self, handler: &ApiHandler) {
        if let Some(target) = self.subject.strip_prefix("DIRECT.GET.") {
            return direct::answer(handler, target, &self.reply, &self.body).await;
        }
        handler.port.api_calls.fetch_add(1, Relaxed);
        // It is large, and a direct get should not pay for that.
        let (kind, result) = Box::pin(self.dispatch(handler)).await;
        let mut answer = result.unwrap_or_else(|error| {
            handler.port.api_errors.fetch_add(1, Relaxed);
            json!({ "error": error_to_json(&error) })
        });
        answer["type"] = format!("io.nats.jetstream.api.v1.{kind}_response").into();
        handler
            .port
            .reply(&self.reply, answer.to_string().as_bytes());
    }

    async fn dispatch(&self, handler: &ApiHandler) -> (&'static str, Result<Value, Error>) {
        let (tokens, body): (Vec<_>, _) = (self.subject.split('.').collect(), &self.body[..]);
        if self.required_level > LEVEL {
            return (
                "system",
                Err(bad_request(
                    API_LEVEL_TOO_LOW,
                    format!("this server's API level is {LEVEL}"),
                )),
            );
        }
        match tokens[..] {
            ["INFO"] => ("account_info", account(handler).await),
            ["STREAM", "CREATE", name] => {
                ("stream_create", streams::create(handler, name, body).await)
            }
            ["STREAM", "UPDATE", name] => {
                ("stream_update", streams::update(handler, name, body).await)
            }
            ["STREAM", "INFO", name] => ("stream_info", streams::info(handler, name, body).await),
            ["STREAM", "NAMES"] => ("stream_names", streams::names(handler, body).await),
            ["STREAM", "LIST"] => ("stream_list", streams::list(handler, body).await),
            ["STREAM", "PURGE", name] => {
                ("stream_purge", streams::purge(handler, name, body).await)
            }
            ["STREAM", "DELETE", name] => ("stream_delete", streams::delete(handler, name).await),
            ["STREAM", "LEADER", "STEPDOWN", name] => (
                "stream_leader_stepdown",
                streams::step_down(handler, name, body).await,
            ),
            ["STREAM", "MSG", "GET", name] => {
                ("stream_msg_get", messages::get(handler, name, body).await)
            }
            ["STREAM", "MSG", "DELETE", name] => (
                "stream_msg_delete",
                messages::delete(handler, name, body).await,
            ),
            ["CONSUMER", "CREATE", stream, ref rest @ ..]
            | ["CONSUMER", "DURABLE", "CREATE", stream, ref rest @ ..] => (
                "consumer_create",
                consumers::create(handler, stream, rest, body).await,
            ),
            ["CONSUMER", "INFO", stream, name] => (
                "consumer_info",
                consumers::info(handler, stream, name).await,
            ),
            ["CONSUMER", "NAMES", stream] => (
                "consumer_names",
                consumers::names(handler, stream, body).await,
            ),
            ["CONSUMER", "LIST", stream] => (
                "consumer_list",
                consumers::list(handler, stream, body).await,
            ),
            ["CONSUMER", "DELETE", stream, name] => (
                "consumer_delete",
                consumers::delete(handler, stream, name).await,
            ),
            _ => {
                let subject = quoted(&[PREFIX, &self.subject].concat());
                (
                    "system",
                    Err(Reason::BadRequest
                        .because(format!("the request {subject} is not supported"))),
                )
            }
        }
    }
}

async fn account(handler: &ApiHandler) -> Result<Value, Error> {
    let usage = handler.service.usage().await?;
    Ok(json!({
        "memory": usage.memory_bytes,
        "storage": usage.bytes,
        "reserved_memory": 0,
        "reserved_storage": 0,
        "streams": usage.streams,
        "consumers": usage.consumers,
        "limits": {
            "max_memory": -1,
            "max_storage": -1,
            "max_streams": crate::cluster::STREAMS_MAX,
            "max_consumers": -1,
            "max_ack_pending": -1,
            "memory_max_stream_bytes": -1,
            "storage_max_stream_bytes": -1,
            "max_bytes_required": false,
        },
        "api": { "level": LEVEL, "total": handler.port.api_calls.load(Relaxed), "errors": handler.port.api_errors.load(Relaxed) },
    }))
}

fn success() -> Value {
    json!({ "success": true })
}

/// One page of a listing.
struct Page {
    names: Vec<String>,
    total: usize,
    offset: usize,
    limit: usize,
}

impl Page {
    const NAMES_MAX: usize = 1024;
    const INFOS_MAX: usize = 256;
    /// The infos that are read at once.
    const READS_MAX: usize = 32;

    fn of(all: Vec<String>, offset: usize, limit: usize) -> Self {
        Self {
            total: all.len(),
            names: all.into_iter().skip(offset).take(limit).collect(),
            offset,
            limit,
        }
    }

    fn with(&self, field: &str, items: impl Into<Value>) -> Value {
        json!({ "total": self.total, "offset": self.offset, "limit": self.limit, field: items.into() })
    }

    /// Those that cannot be described just now are named as missing.
    async fn described<F>(&self, field: &str, describe: impl Fn(String) -> F) -> Value
    where
        F: Future<Output = Result<Value, Error>>,
    {
        let (mut infos, mut missing) = (Vec::new(), Vec::new());
        for names in self.names.chunks(Self::READS_MAX) {
            let results =
                futures_util::future::join_all(names.iter().cloned().map(&describe)).await;
            for (name, result) in names.iter().zip(results) {
                result.map_or_else(|_| missing.push(name), |info| infos.push(info));
            }
        }
        let mut page = self.with(field, infos);
        if !missing.is_empty() {
            page["missing"] = json!(missing);
        }
        page
    }
}
