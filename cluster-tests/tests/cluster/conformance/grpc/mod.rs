//! The operations of the conformance format, carried out with the Rust client.

mod consumers;
mod kv;

use std::{collections::BTreeMap, time::Duration};

use serde_json::{Value, json};
use tallystream::api::json::{config_to_json, merge_config};
use tallystream_client::{Client, Error, Header, Purge, Reason, Result, StreamConfig, Write};

use self::{consumers::Consumers, kv::Watches};
use super::steps::*;

/// The client of one case, and what the case remembers from step to step.
pub struct Session {
    client: Client,
    /// The settings that each stream last accepted, as the case gave them.
    configs: BTreeMap<String, StreamConfig>,
    consumers: Consumers,
    watches: Watches,
}

/// The result of a refused step, as the cases write it.
fn refusal(error: &Error) -> Value {
    assert!(!error.reason().is_transient(), "{error}");
    let name = match error.reason() {
        Reason::NoStreamForSubject => "no_responders".to_owned(),
        reason => reason.name().to_lowercase(),
    };
    let described = json!({ "error": name, "err_code": error.err_code() });
    pick(&described, &Value::Null, &["error", "err_code"])
}

impl Session {
    pub fn new(client: Client) -> Self {
        Self {
            client,
            configs: BTreeMap::new(),
            consumers: Consumers::default(),
            watches: Watches::default(),
        }
    }

    /// Carries out a step, and returns its result, which may be a refusal.
    pub async fn run(&mut self, step: &Value) -> Value {
        self.attempt(step)
            .await
            .unwrap_or_else(|error| refusal(&error))
    }

    async fn attempt(&mut self, step: &Value) -> Result<Value> {
        let client = &self.client;
        let stream = text(step, "stream");
        match text(step, "op") {
            "sleep" => tokio::time::sleep(Duration::from_millis(number(step, "ms"))).await,
            "stream.create" | "stream.update" => self.configure_stream(step).await?,
            "stream.info" => return self.stream_info(step).await,
            "stream.purge" => {
                let purge = Purge::default()
                    .filter(text(step, "filter"))
                    .below_seq(number(step, "seq"))
                    .keep(number(step, "keep"));
                return Ok(json!({ "purged": client.purge_stream(stream, purge).await? }));
            }
            "stream.delete" => client.delete_stream(stream).await?,
            "publish" => return self.publish(step).await,
            "msg.get" => {
                let message = match step["seq"].as_u64() {
                    Some(seq) => client.get_message(stream, seq).await?,
                    None => {
                        let subject = text(step, "last_by_subject");
                        client.get_last_message(stream, subject).await?
                    }
                };
                return Ok(pick(&describe(&message), step, &MESSAGE_FIELDS));
            }
            "msg.list" => {
                let filter = text(step, "filter");
                let messages = client.list_messages(stream, filter, 0, usize::MAX).await?;
                return Ok(listed(&messages, step));
            }
            "msg.get_many_last" => {
                let subjects = client
                    .list_subjects(stream, texts(&step["subjects"]), true)
                    .await?;
                let mut messages: Vec<_> = subjects
                    .into_iter()
                    .map(|subject| subject.last_message.unwrap())
                    .collect();
                messages.sort_by_key(|message| message.seq);
                return Ok(listed(&messages, step));
            }
            "msg.delete" => client.delete_message(stream, number(step, "seq")).await?,
            op if op.starts_with("kv.") => return self.watches.run(client, step).await,
            _ => return self.consumers.run(client, step).await,
        }
        Ok(json!({}))
    }

    /// Creates or updates a stream. An update keeps the settings that its step does not name.
    async fn configure_stream(&mut self, step: &Value) -> Result<()> {
        let stream = text(step, "stream");
        let is_update = step["op"] == "stream.update";
        let mut config = match self.configs.get(stream) {
            Some(previous) if is_update => previous.clone(),
            _ => StreamConfig {
                name: stream.into(),
                ..StreamConfig::default()
            },
        };
        merge_config(&mut config, step["config"].as_object().unwrap())
            .map_err(Error::NotApplied)?;

        if is_update {
            self.client.update_stream(config.clone()).await?;
        } else {
            self.client.create_stream(config.clone()).await?;
        }
        self.configs.insert(stream.into(), config);
        Ok(())
    }

    async fn stream_info(&self, step: &Value) -> Result<Value> {
        let info = self.client.stream_info(text(step, "stream")).await?;
        let state = info.state.unwrap();
        let mut described = json!({
            "messages": state.messages,
            "bytes": state.bytes,
            "first_seq": state.first_seq,
            "last_seq": state.last_seq,
            "num_subjects": state.num_subjects,
            "num_deleted": state.num_deleted,
            "consumer_count": state.consumer_count,
            "config": config_to_json(&info.config.unwrap()),
        });
        if let Some(filter) = step["subjects_filter"].as_str() {
            let subjects = self
                .client
                .list_subjects(text(step, "stream"), [filter], false)
                .await?;
            described["subjects"] = subjects
                .into_iter()
                .map(|subject| (subject.subject, subject.messages))
                .collect();
        }
        Ok(pick(&described, step, &STREAM_FIELDS))
    }

    async fn publish(&self, step: &Value) -> Result<Value> {
        let headers = headers_in(step)
            .into_iter()
            .map(|(name, value)| Header::new(name, value));
        let write = Write {
            subject: text(step, "subject").into(),
            headers: headers.collect(),
            body: bytes_in(step, "body").into(),
            ..Write::default()
        };
        let ack = self.client.publish(write).await?;
        if step["reply"] == false {
            return Ok(json!({}));
        }
        if !step["silence_ms"].is_null() {
            return Ok(json!({ "answered": ack.seq != 0 }));
        }

        let mut described = json!({ "stream": ack.stream, "seq": ack.seq });
        if !ack.val.is_empty() {
            described["val"] = ack.val.into();
        }
        if ack.duplicate {
            described["duplicate"] = true.into();
        }
        Ok(pick(&described, step, &ACK_FIELDS))
    }
}
