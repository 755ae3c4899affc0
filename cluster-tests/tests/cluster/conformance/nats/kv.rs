//! The operations on buckets. With NATS those are a client's conventions on top of a stream, and this is that client.

use serde_json::{Value, json};
use tallystream_client::{Message, Reason};
use tallystream_proto::{header, kv, v1::Error};

use super::{Result, Session, consumers::read_delivery, read_answer, refusal};
use crate::{conformance::steps::*, harness::wire::Inbox};

pub struct Watch {
    inbox: Inbox,
    ignores_deletes: bool,
}

impl Watch {
    fn shows(&self, entry: &Value) -> bool {
        !self.ignores_deletes || entry["operation"] == "PUT"
    }

    async fn next(&mut self) -> Value {
        let (message, about) = read_delivery(&self.inbox.next().await);
        entry(&message, about["pending"].as_u64())
    }
}

fn entry(message: &Message, delta: Option<u64>) -> Value {
    let (key, operation) = (
        message.subject.splitn(3, '.').last(),
        message.header(header::KV_OPERATION),
    );
    let mut entry = json!({ "key": key, "revision": message.seq, "operation": operation.unwrap_or("PUT"), "delta": delta });
    bytes_out(&mut entry, "value", &message.body);
    entry
}

/// Only a history shows deltas unasked.
fn shown(entry: &Value, step: &Value) -> Value {
    let fields = ENTRY_FIELDS
        .into_iter()
        .filter(|field| *field != "delta" || step["op"] == "kv.history");
    pick(entry, step, &fields.collect::<Vec<_>>())
}

fn all_shown(entries: &[Value], step: &Value) -> Vec<Value> {
    entries.iter().map(|entry| shown(entry, step)).collect()
}

fn checked<T>(result: std::result::Result<T, Error>) -> Result<T> {
    result.map_err(|error| refusal(error.reason()))
}

fn stream_of(step: &Value) -> Result<String> {
    checked(kv::check_bucket_name(text(step, "bucket")))
        .map(|()| format!("KV_{}", text(step, "bucket")))
}

fn prefix_of(step: &Value) -> String {
    format!("$KV.{}", text(step, "bucket"))
}

fn subject_of(step: &Value) -> Result<String> {
    checked(kv::subject(&prefix_of(step), text(step, "key")))
}

impl Session {
    pub(super) async fn on_bucket(&mut self, step: &Value) -> Result {
        Ok(match text(step, "op") {
            "kv.create_bucket" => self.create_bucket(step).await.map(|_| json!({}))?,
            "kv.delete_bucket" => self
                .api(format!("STREAM.DELETE.{}", stream_of(step)?), Value::Null)
                .await
                .map(|_| json!({}))?,
            "kv.status" => {
                let info = self
                    .api(format!("STREAM.INFO.{}", stream_of(step)?), Value::Null)
                    .await?;
                let status = json!({
                    "bucket": text(&info["config"], "name").strip_prefix("KV_"),
                    "values": info["state"]["messages"],
                    "history": info["config"]["max_msgs_per_subject"],
                    "ttl": info["config"]["max_age"],
                });
                pick(&status, step, &BUCKET_FIELDS)
            }
            "kv.put" => self.write_key(step, &[]).await?,
            "kv.create" => {
                let marker = self
                    .last_entry(step)
                    .await?
                    .filter(|last| last["operation"] != "PUT");
                self.update_key(step, marker.map_or(0, |marker| number(&marker, "revision")))
                    .await?
            }
            "kv.update" => self.update_key(step, number(step, "revision")).await?,
            "kv.get" => {
                let value = self
                    .last_entry(step)
                    .await?
                    .filter(|last| last["operation"] == "PUT");
                shown(&value.ok_or_else(|| refusal(Reason::KeyNotFound))?, step)
            }
            "kv.delete" => self
                .write_key(step, &[(header::KV_OPERATION, "DEL")])
                .await
                .map(|_| json!({}))?,
            "kv.purge" => {
                let headers = [(header::KV_OPERATION, "PURGE"), (header::ROLLUP, "sub")];
                self.write_key(step, &headers).await.map(|_| json!({}))?
            }
            "kv.history" => {
                subject_of(step)?;
                json!({ "entries": all_shown(&self.watch(step, "all").await?.1, step) })
            }
            "kv.keys" => {
                let (_, entries) = self.watch(step, "last_per_subject").await?;
                let values = entries.iter().filter(|entry| entry["operation"] == "PUT");
                json!({ "keys": values.map(|entry| text(entry, "key")).collect::<std::collections::BTreeSet<_>>() })
            }
            "kv.watch" => {
                let policy = match (
                    step["updates_only"] == true,
                    step["include_history"] == true,
                ) {
                    (true, _) => "new",
                    (_, true) => "all",
                    _ => "last_per_subject",
                };
                let (watch, entries) = self.watch(step, policy).await?;
                self.watches.insert(text(step, "watch").into(), watch);
                json!({ "entries": ([all_shown(&entries, step), vec!["end_of_initial_data".into()]].concat()) })
            }
            "kv.watch_next" => {
                let watch = self.watches.get_mut(text(step, "watch")).unwrap();
                let next = async || loop {
                    let entry = watch.next().await;
                    if watch.shows(&entry) {
                        return Result::Ok(entry);
                    }
                };
                json!({ "entries": all_shown(&collect(step, next).await?, step) })
            }
            other => panic!("unknown operation {other}"),
        })
    }

    async fn create_bucket(&mut self, step: &Value) -> Result {
        if number(step, "history") > 64 {
            return Err(refusal(Reason::HistoryTooLarge));
        }
        let config = json!({
            "subjects": [prefix_of(step) + ".>"],
            "max_msgs_per_subject": number(step, "history").max(1),
            "max_age": step["ttl"],
            "max_bytes": step["max_bytes"],
            "max_msg_size": step["max_value_size"],
            "allow_rollup_hdrs": true,
            "deny_delete": true,
        });
        self.api(format!("STREAM.CREATE.{}", stream_of(step)?), config)
            .await
    }

    async fn write_key(&mut self, step: &Value, headers: &[(&str, &str)]) -> Result {
        let ack = read_answer(
            &self
                .wire
                .request(&subject_of(step)?, headers, bytes_in(step, "value"))
                .await,
        )?;
        Ok(json!({ "revision": ack["seq"] }))
    }

    async fn update_key(&mut self, step: &Value, revision: u64) -> Result {
        self.write_key(
            step,
            &[(header::EXPECTED_LAST_SUBJECT_SEQ, &revision.to_string())],
        )
        .await
    }

    async fn last_entry(&mut self, step: &Value) -> Result<Option<Value>> {
        let last = self
            .find(
                &stream_of(step)?,
                json!({ "last_by_subj": subject_of(step)? }),
            )
            .await?;
        Ok(last.map(|last| entry(&last, None)))
    }

    /// Starts a consumer on the step's keys, and reads what it has to begin with.
    async fn watch(&mut self, step: &Value, deliver_policy: &str) -> Result<(Watch, Vec<Value>)> {
        let mut watch = Watch {
            inbox: self.wire.inbox().await,
            ignores_deletes: step["ignore_deletes"] == true,
        };
        let config = json!({
            "deliver_subject": watch.inbox.subject,
            "deliver_policy": deliver_policy,
            "filter_subject": checked(kv::filter(&prefix_of(step), text(step, "key")))?,
            "headers_only": step["meta_only"],
            "ack_policy": "none",
        });
        let info = self
            .api(
                format!("CONSUMER.CREATE.{}", stream_of(step)?),
                json!({ "config": config }),
            )
            .await?;
        let (mut left, mut entries) = (
            number(&info, "num_pending") + number(&info["delivered"], "consumer_seq"),
            vec![],
        );
        while left > 0 {
            let entry = watch.next().await;
            left = number(&entry, "delta");
            entries.extend(Some(entry).filter(|entry| watch.shows(entry)));
        }
        Ok((watch, entries))
    }
}
