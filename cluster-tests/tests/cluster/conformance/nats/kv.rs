//! The operations on buckets. In NATS, a bucket is a set of conventions that a client follows on
//! top of a stream. This module is such a client.

use std::collections::BTreeSet;

use serde_json::{Value, json};
use tallystream_client::{Message, Reason};
use tallystream_proto::{header, kv, v1::Error};

use super::{Result, Session, consumers::read_delivery, read_answer, refusal};
use crate::{conformance::steps::*, harness::wire::Inbox};

/// A push consumer on some keys of a bucket.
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

/// The key entry that a message stands for.
fn entry(message: &Message, delta: Option<u64>) -> Value {
    let key = message.subject.splitn(3, '.').last();
    let operation = message.header(header::KV_OPERATION).unwrap_or("PUT");
    let mut entry = json!({
        "key": key,
        "revision": message.seq,
        "operation": operation,
        "delta": delta,
    });
    bytes_out(&mut entry, "value", &message.body);
    entry
}

/// The fields of an entry that a step shows. By default, only a history shows deltas.
fn shown(entry: &Value, step: &Value) -> Value {
    let fields = ENTRY_FIELDS
        .into_iter()
        .filter(|field| *field != "delta" || step["op"] == "kv.history");
    pick(entry, step, &fields.collect::<Vec<_>>())
}

fn all_shown(entries: &[Value], step: &Value) -> Vec<Value> {
    entries.iter().map(|entry| shown(entry, step)).collect()
}

/// Turns the error of a check that the client makes itself into a step's refusal.
fn checked<T>(result: std::result::Result<T, Error>) -> Result<T> {
    result.map_err(|error| refusal(error.reason()))
}

fn stream_of(step: &Value) -> Result<String> {
    let bucket = text(step, "bucket");
    checked(kv::check_bucket_name(bucket))?;
    Ok(format!("KV_{bucket}"))
}

fn prefix_of(step: &Value) -> String {
    format!("$KV.{}", text(step, "bucket"))
}

fn subject_of(step: &Value) -> Result<String> {
    checked(kv::subject(&prefix_of(step), text(step, "key")))
}

impl Session {
    /// Carries out a step that is about a bucket.
    pub(super) async fn on_bucket(&mut self, step: &Value) -> Result {
        Ok(match text(step, "op") {
            "kv.create_bucket" => {
                self.create_bucket(step).await?;
                json!({})
            }
            "kv.delete_bucket" => {
                let call = format!("STREAM.DELETE.{}", stream_of(step)?);
                self.api(call, Value::Null).await?;
                json!({})
            }
            "kv.status" => {
                let call = format!("STREAM.INFO.{}", stream_of(step)?);
                let info = self.api(call, Value::Null).await?;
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
                // A deleted key can be created again, at the revision of its marker.
                let revision = match self.last_entry(step).await? {
                    Some(last) if last["operation"] != "PUT" => number(&last, "revision"),
                    _ => 0,
                };
                self.update_key(step, revision).await?
            }
            "kv.update" => self.update_key(step, number(step, "revision")).await?,
            "kv.get" => match self.last_entry(step).await? {
                Some(last) if last["operation"] == "PUT" => shown(&last, step),
                _ => return Err(refusal(Reason::KeyNotFound)),
            },
            "kv.delete" => {
                let headers = [(header::KV_OPERATION, "DEL")];
                self.write_key(step, &headers).await?;
                json!({})
            }
            "kv.purge" => {
                let headers = [(header::KV_OPERATION, "PURGE"), (header::ROLLUP, "sub")];
                self.write_key(step, &headers).await?;
                json!({})
            }
            "kv.history" => {
                // A history is of one key, so a filter is refused here.
                subject_of(step)?;
                let (_, entries) = self.watch(step, "all").await?;
                json!({ "entries": all_shown(&entries, step) })
            }
            "kv.keys" => {
                let (_, entries) = self.watch(step, "last_per_subject").await?;
                let values = entries.iter().filter(|entry| entry["operation"] == "PUT");
                let keys: BTreeSet<_> = values.map(|entry| text(entry, "key")).collect();
                json!({ "keys": keys })
            }
            "kv.watch" => {
                let policy = if step["updates_only"] == true {
                    "new"
                } else if step["include_history"] == true {
                    "all"
                } else {
                    "last_per_subject"
                };
                let (watch, entries) = self.watch(step, policy).await?;
                self.watches.insert(text(step, "watch").into(), watch);
                let mut events = all_shown(&entries, step);
                events.push("end_of_initial_data".into());
                json!({ "entries": events })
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
        let subject = subject_of(step)?;
        let value = bytes_in(step, "value");
        let answer = self.wire.request(&subject, headers, value).await;
        let ack = read_answer(&answer)?;
        Ok(json!({ "revision": ack["seq"] }))
    }

    async fn update_key(&mut self, step: &Value, revision: u64) -> Result {
        let revision = revision.to_string();
        let headers = [(header::EXPECTED_LAST_SUBJECT_SEQ, revision.as_str())];
        self.write_key(step, &headers).await
    }

    async fn last_entry(&mut self, step: &Value) -> Result<Option<Value>> {
        let stream = stream_of(step)?;
        let request = json!({ "last_by_subj": subject_of(step)? });
        let last = self.find(&stream, request).await?;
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
        let call = format!("CONSUMER.CREATE.{}", stream_of(step)?);
        let info = self.api(call, json!({ "config": config })).await?;

        let mut left = number(&info, "num_pending") + number(&info["delivered"], "consumer_seq");
        let mut entries = Vec::new();
        while left > 0 {
            let entry = watch.next().await;
            left = number(&entry, "delta");
            if watch.shows(&entry) {
                entries.push(entry);
            }
        }
        Ok((watch, entries))
    }
}
