//! The operations of the conformance format, carried out with JetStream's API.

mod consumers;
mod kv;

use std::{collections::BTreeMap, time::Duration};

use base64::{Engine, prelude::BASE64_STANDARD};
use serde_json::{Value, json};
use tallystream_client::{Header, Message, Reason};

use super::steps::*;
use crate::harness::wire::{Msg, Wire, read_headers};

/// The error is the result of a step that was refused.
type Result<T = Value> = std::result::Result<T, Value>;

/// The connection of one case, and what the case remembers from step to step.
pub struct Session {
    wire: Wire,
    /// The settings that each stream last accepted.
    configs: BTreeMap<String, Value>,
    /// The consumers, by their stream and the label that the case gives them.
    consumers: BTreeMap<(String, String), consumers::ConsumerState>,
    watches: BTreeMap<String, kv::Watch>,
}

/// The result of a refused step, as the cases write it.
fn refusal(reason: Reason) -> Value {
    json!({ "error": reason.name().to_lowercase() })
}

/// Parses the server's answer. An error in it becomes a refusal, named after its `err_code`.
fn read_answer(message: &Msg) -> Result {
    if message.status == "503" {
        return Err(json!({ "error": "no_responders" }));
    }
    let answer = message.json();
    let Some(err_code) = answer["error"]["err_code"].as_u64() else {
        return Ok(answer);
    };

    let mut reasons = (0..1000).filter_map(|number| Reason::try_from(number).ok());
    let named = reasons.find(|reason| u64::from(reason.because("").err_code) == err_code);
    let described = match named {
        Some(reason) => refusal(reason),
        None => answer,
    };
    Err(merged(described, json!({ "err_code": err_code })))
}

/// `object` with the fields of `changes` added or replaced.
fn merged(mut object: Value, changes: Value) -> Value {
    let fields = object.as_object_mut().unwrap();
    fields.extend(changes.as_object().unwrap().clone());
    object
}

fn message(seq: u64, subject: &str, headers: &[(String, String)], body: &[u8]) -> Message {
    let headers = headers
        .iter()
        .map(|(name, value)| Header::new(name, value))
        .collect();
    Message {
        seq,
        subject: subject.into(),
        headers,
        body: body.to_vec().into(),
        ..Message::default()
    }
}

/// The stored message in an answer to a direct get. The server's own headers begin at
/// `Nats-Stream`, and those before it belong to the message.
fn read_direct(answer: &Msg) -> Message {
    let first_added = answer
        .headers
        .iter()
        .position(|(name, _)| name == "Nats-Stream")
        .unwrap();
    message(
        answer.header("Nats-Sequence").parse().unwrap(),
        answer.header("Nats-Subject"),
        &answer.headers[..first_added],
        &answer.body,
    )
}

/// An object with those of the step's arguments that have these names.
fn arguments(step: &Value, names: &[&str]) -> Value {
    pick(step, &Value::Null, names)
}

impl Session {
    pub fn new(wire: Wire) -> Self {
        Self {
            wire,
            configs: BTreeMap::new(),
            consumers: BTreeMap::new(),
            watches: BTreeMap::new(),
        }
    }

    /// Carries out a step, and returns its result, which may be a refusal.
    pub async fn run(&mut self, step: &Value) -> Value {
        self.attempt(step).await.unwrap_or_else(|refusal| refusal)
    }

    async fn api(&mut self, call: String, request: Value) -> Result {
        let mut answers = self.wire.ask_api(&call, request).await;
        read_answer(&answers.next().await)
    }

    async fn attempt(&mut self, step: &Value) -> Result {
        let stream = text(step, "stream");
        match text(step, "op") {
            "sleep" => tokio::time::sleep(Duration::from_millis(number(step, "ms"))).await,
            op @ ("stream.create" | "stream.update") => {
                let previous = match self.configs.get(stream) {
                    Some(previous) if op == "stream.update" => previous.clone(),
                    _ => json!({ "name": stream }),
                };
                let config = merged(previous, step["config"].clone());
                let call = format!("{}.{stream}", op.to_uppercase());
                self.api(call, config.clone()).await?;
                self.configs.insert(stream.into(), config);
            }
            "stream.info" => {
                let request = arguments(step, &["subjects_filter"]);
                let info = self.api(format!("STREAM.INFO.{stream}"), request).await?;
                let described = merged(info["state"].clone(), json!({ "config": info["config"] }));
                return Ok(pick(&described, step, &STREAM_FIELDS));
            }
            "stream.purge" => {
                let request = arguments(step, &["filter", "seq", "keep"]);
                let answer = self.api(format!("STREAM.PURGE.{stream}"), request).await?;
                return Ok(json!({ "purged": answer["purged"] }));
            }
            "stream.delete" => {
                let call = format!("STREAM.DELETE.{stream}");
                self.api(call, Value::Null).await?;
            }
            "publish" => return self.publish(step).await,
            "msg.get" => {
                let which = json!({ "seq": step["seq"], "last_by_subj": step["last_by_subject"] });
                let message = self.get(stream, which).await?;
                return Ok(pick(&describe(&message), step, &MESSAGE_FIELDS));
            }
            "msg.list" => {
                let filter = step["filter"].as_str().unwrap_or(">");
                let messages = self.list(stream, filter).await?;
                return Ok(listed(&messages, step));
            }
            "msg.get_many_last" => {
                let messages = self.last_of_many(stream, &step["subjects"]).await?;
                return Ok(listed(&messages, step));
            }
            "msg.delete" => {
                let call = format!("STREAM.MSG.DELETE.{stream}");
                self.api(call, arguments(step, &["seq"])).await?;
            }
            op if op.starts_with("kv.") => return self.on_bucket(step).await,
            _ => return self.on_consumer(step).await,
        }
        Ok(json!({}))
    }

    async fn publish(&mut self, step: &Value) -> Result {
        let subject = text(step, "subject");
        let headers = headers_in(step);
        let body = bytes_in(step, "body");
        if step["reply"] == false {
            self.wire.publish(subject, "", &headers, body).await;
            return Ok(json!({}));
        }

        let mut answers = self.wire.ask(subject, &headers, body).await;
        if let Some(silence) = step["silence_ms"].as_u64() {
            let answer = tokio::time::timeout(Duration::from_millis(silence), answers.next()).await;
            return Ok(json!({ "answered": answer.is_ok() }));
        }
        let ack = read_answer(&answers.next().await)?;
        Ok(pick(&ack, step, &ACK_FIELDS))
    }

    async fn get(&mut self, stream: &str, which: Value) -> Result<Message> {
        let answer = self.api(format!("STREAM.MSG.GET.{stream}"), which).await?;
        let stored = &answer["message"];
        let header_block = BASE64_STANDARD.decode(text(stored, "hdrs")).unwrap();
        let body = BASE64_STANDARD.decode(text(stored, "data")).unwrap();
        let (_, headers) = read_headers(&header_block);
        Ok(message(
            number(stored, "seq"),
            text(stored, "subject"),
            &headers,
            &body,
        ))
    }

    /// Like [`Self::get`], but a missing message is not a refusal.
    async fn find(&mut self, stream: &str, which: Value) -> Result<Option<Message>> {
        match self.get(stream, which).await {
            Err(refusal) if refusal["error"] == "message_not_found" => Ok(None),
            found => found.map(Some),
        }
    }

    async fn list(&mut self, stream: &str, filter: &str) -> Result<Vec<Message>> {
        let mut messages = Vec::new();
        let mut seq = 1;
        while let Some(next) = self
            .find(stream, json!({ "seq": seq, "next_by_subj": filter }))
            .await?
        {
            assert!(next.seq >= seq);
            seq = next.seq + 1;
            messages.push(next);
        }
        Ok(messages)
    }

    /// The last message of each subject, fetched with one direct get.
    async fn last_of_many(&mut self, stream: &str, subjects: &Value) -> Result<Vec<Message>> {
        let call = format!("DIRECT.GET.{stream}");
        let request = json!({ "multi_last": subjects });
        let mut answers = self.wire.ask_api(&call, request).await;
        let (found, end) = answers.until_status().await;

        let expected_end = if found.is_empty() {
            "404 No Results"
        } else {
            "204 EOB"
        };
        if end.status != expected_end {
            return Err(json!({ "error": end.status }));
        }
        Ok(found.iter().map(read_direct).collect())
    }
}
