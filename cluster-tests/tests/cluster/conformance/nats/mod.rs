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

/// The connection and the memory of one case.
pub struct Session {
    wire: Wire,
    /// The settings last accepted.
    configs: BTreeMap<String, Value>,
    consumers: BTreeMap<(String, String), consumers::Known>,
    watches: BTreeMap<String, kv::Watch>,
}

fn refusal(reason: Reason) -> Value {
    json!({ "error": reason.name().to_lowercase() })
}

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
    Err(merged(
        named.map_or(answer, refusal),
        json!({ "err_code": err_code }),
    ))
}

fn merged(mut object: Value, changes: Value) -> Value {
    object
        .as_object_mut()
        .unwrap()
        .extend(changes.as_object().unwrap().clone());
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

/// The step's arguments of these names.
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

    pub async fn run(&mut self, step: &Value) -> Value {
        self.attempt(step).await.unwrap_or_else(|refusal| refusal)
    }

    async fn api(&mut self, call: String, request: Value) -> Result {
        read_answer(&self.wire.ask_api(&call, request).await.next().await)
    }

    async fn attempt(&mut self, step: &Value) -> Result {
        let stream = text(step, "stream");
        match text(step, "op") {
            "sleep" => tokio::time::sleep(Duration::from_millis(number(step, "ms"))).await,
            op @ ("stream.create" | "stream.update") => {
                let known = self
                    .configs
                    .get(stream)
                    .filter(|_| op == "stream.update")
                    .cloned();
                let config = merged(
                    known.unwrap_or(json!({ "name": stream })),
                    step["config"].clone(),
                );
                self.api(format!("{}.{stream}", op.to_uppercase()), config.clone())
                    .await?;
                self.configs.insert(stream.into(), config);
            }
            "stream.info" => {
                let info = self
                    .api(
                        format!("STREAM.INFO.{stream}"),
                        arguments(step, &["subjects_filter"]),
                    )
                    .await?;
                return Ok(pick(
                    &merged(info["state"].clone(), json!({ "config": info["config"] })),
                    step,
                    &STREAM_FIELDS,
                ));
            }
            "stream.purge" => {
                let purge = arguments(step, &["filter", "seq", "keep"]);
                return Ok(
                    json!({ "purged": self.api(format!("STREAM.PURGE.{stream}"), purge).await?["purged"] }),
                );
            }
            "stream.delete" => drop(
                self.api(format!("STREAM.DELETE.{stream}"), Value::Null)
                    .await?,
            ),
            "publish" => return self.publish(step).await,
            "msg.get" => {
                let which = json!({ "seq": step["seq"], "last_by_subj": step["last_by_subject"] });
                return Ok(pick(
                    &describe(&self.get(stream, which).await?),
                    step,
                    &MESSAGE_FIELDS,
                ));
            }
            "msg.list" => {
                return Ok(listed(
                    &self
                        .list(stream, step["filter"].as_str().unwrap_or(">"))
                        .await?,
                    step,
                ));
            }
            "msg.get_many_last" => {
                return Ok(listed(
                    &self.last_of_many(stream, &step["subjects"]).await?,
                    step,
                ));
            }
            "msg.delete" => drop(
                self.api(
                    format!("STREAM.MSG.DELETE.{stream}"),
                    arguments(step, &["seq"]),
                )
                .await?,
            ),
            op if op.starts_with("kv.") => return self.on_bucket(step).await,
            _ => return self.on_consumer(step).await,
        }
        Ok(json!({}))
    }

    async fn publish(&mut self, step: &Value) -> Result {
        let (subject, headers, body) = (
            text(step, "subject"),
            headers_in(step),
            bytes_in(step, "body"),
        );
        if step["reply"] == false {
            self.wire.publish(subject, "", &headers, body).await;
            return Ok(json!({}));
        }
        let mut answers = self.wire.ask(subject, &headers, body).await;
        if let Some(silence) = step["silence_ms"].as_u64() {
            let answer = tokio::time::timeout(Duration::from_millis(silence), answers.next()).await;
            return Ok(json!({ "answered": answer.is_ok() }));
        }
        Ok(pick(
            &read_answer(&answers.next().await)?,
            step,
            &ACK_FIELDS,
        ))
    }

    async fn get(&mut self, stream: &str, which: Value) -> Result<Message> {
        let stored = self.api(format!("STREAM.MSG.GET.{stream}"), which).await?["message"].take();
        let [headers, body] =
            ["hdrs", "data"].map(|field| BASE64_STANDARD.decode(text(&stored, field)).unwrap());
        Ok(message(
            number(&stored, "seq"),
            text(&stored, "subject"),
            &read_headers(&headers).1,
            &body,
        ))
    }

    async fn find(&mut self, stream: &str, which: Value) -> Result<Option<Message>> {
        match self.get(stream, which).await {
            Err(refusal) if refusal["error"] == "message_not_found" => Ok(None),
            found => found.map(Some),
        }
    }

    async fn list(&mut self, stream: &str, filter: &str) -> Result<Vec<Message>> {
        let (mut messages, mut seq) = (Vec::new(), 1);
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

    async fn last_of_many(&mut self, stream: &str, subjects: &Value) -> Result<Vec<Message>> {
        let mut answers = self
            .wire
            .ask_api(
                &format!("DIRECT.GET.{stream}"),
                json!({ "multi_last": subjects }),
            )
            .await;
        let (found, end) = answers.until_status().await;
        if end.status
            != if found.is_empty() {
                "404 No Results"
            } else {
                "204 EOB"
            }
        {
            return Err(json!({ "error": end.status }));
        }
        let stored = |got: &Msg| {
            let own = got
                .headers
                .iter()
                .position(|(name, _)| name == "Nats-Stream")
                .unwrap();
            message(
                got.header("Nats-Sequence").parse().unwrap(),
                got.header("Nats-Subject"),
                &got.headers[..own],
                &got.body,
            )
        };
        Ok(found.iter().map(stored).collect())
    }
}
