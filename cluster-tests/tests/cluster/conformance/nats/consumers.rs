//! The operations on consumers.

use std::collections::BTreeMap;

use serde_json::{Value, json};
use tallystream_client::Message;

use super::{Result, Session, merged, message};
use crate::{
    conformance::steps::*,
    harness::wire::{Inbox, Msg},
};

#[derive(Default)]
pub struct Known {
    /// What the server has named it.
    name: Option<String>,
    pushes: Option<Inbox>,
    samples: Option<Inbox>,
    /// By stream sequence.
    ack_subjects: BTreeMap<u64, String>,
}

/// The message, and what the subject for its ack says of the delivery.
pub fn read_delivery(got: &Msg) -> (Message, Value) {
    let numbers: Vec<u64> = got
        .reply
        .split('.')
        .skip(4)
        .map(|token| token.parse().unwrap())
        .collect();
    let [delivery, seq, consumer_seq, _, pending] = numbers[..] else {
        panic!("{got:?} is no delivery")
    };
    let about = json!({ "delivery": delivery, "consumer_seq": consumer_seq, "pending": pending });
    (message(seq, &got.subject, &got.headers, &got.body), about)
}

impl Known {
    fn report(&mut self, deliveries: &[Msg], step: &Value) -> Value {
        let show = |got: &Msg| {
            let (message, about) = read_delivery(got);
            self.ack_subjects.insert(message.seq, got.reply.clone());
            pick(&merged(describe(&message), about), step, &DELIVERY_FIELDS)
        };
        json!({ "messages": deliveries.iter().map(show).collect::<Vec<_>>() })
    }
}

impl Session {
    pub(super) async fn on_consumer(&mut self, step: &Value) -> Result {
        let label = (
            text(step, "stream").to_owned(),
            text(step, "consumer").to_owned(),
        );
        let mut known = self.consumers.remove(&label).unwrap_or_default();
        let result = self.on_known(&mut known, step).await;
        self.consumers.insert(label, known);
        result
    }

    async fn on_known(&mut self, known: &mut Known, step: &Value) -> Result {
        let path = format!(
            "{}.{}",
            text(step, "stream"),
            known.name.as_deref().unwrap_or(text(step, "consumer"))
        );
        match text(step, "op") {
            "consumer.create" => self.create_consumer(known, step).await?,
            "consumer.info" => {
                return Ok(pick(
                    &self
                        .api(format!("CONSUMER.INFO.{path}"), Value::Null)
                        .await?,
                    step,
                    &CONSUMER_FIELDS,
                ));
            }
            "consumer.delete" => drop(
                self.api(format!("CONSUMER.DELETE.{path}"), Value::Null)
                    .await?,
            ),
            "fetch" => {
                return self
                    .pull(
                        known,
                        step,
                        &format!("$JS.API.CONSUMER.MSG.NEXT.{path}"),
                        "",
                    )
                    .await;
            }
            "ack" => return self.ack(known, step).await,
            "push.receive" => {
                let pushes = known.pushes.as_mut().unwrap();
                let deliveries = collect(step, async || Result::Ok(pushes.next().await)).await?;
                let mut report = known.report(&deliveries, step);
                note_spread(
                    &mut report,
                    step,
                    &deliveries.iter().map(|got| got.arrived).collect::<Vec<_>>(),
                );
                return Ok(report);
            }
            "push.detach" => self.wire.unsubscribe(known.pushes.as_ref().unwrap()).await,
            "push.attach" => {
                known.pushes = Some(
                    self.wire
                        .subscribe(&known.pushes.take().unwrap().subject, "")
                        .await,
                )
            }
            "samples.listen" => {
                known.samples = Some(
                    self.wire
                        .subscribe(&format!("$JS.EVENT.METRIC.CONSUMER.ACK.{path}"), "")
                        .await,
                );
            }
            "samples.receive" => {
                let (inbox, fields) = (
                    known.samples.as_mut().unwrap(),
                    ["stream_seq", "consumer_seq", "deliveries"],
                );
                let next = async || Result::Ok(pick(&inbox.next().await.json(), step, &fields));
                return Ok(json!({ "samples": collect(step, next).await? }));
            }
            other => panic!("unknown operation {other}"),
        }
        self.wire.flush().await;
        Ok(json!({}))
    }

    async fn create_consumer(&mut self, known: &mut Known, step: &Value) -> Result<()> {
        let (stream, label, mut config) = (
            text(step, "stream"),
            text(step, "consumer"),
            step["config"].clone(),
        );
        if let Some(seq) = step["start_time_of_seq"].as_u64() {
            let mut stored = self
                .api(format!("STREAM.MSG.GET.{stream}"), json!({ "seq": seq }))
                .await?;
            config["opt_start_time"] = stored["message"]["time"].take();
        }
        if step["push"] == true {
            config["deliver_subject"] = known
                .pushes
                .insert(self.wire.inbox().await)
                .subject
                .as_str()
                .into();
        }
        let mut call = format!("CONSUMER.CREATE.{stream}");
        if step["ephemeral"] != true {
            (call, config["durable_name"]) = (format!("{call}.{label}"), label.into());
        }
        let info = self
            .api(
                call,
                json!({ "stream_name": stream, "config": config, "action": "create" }),
            )
            .await?;
        known.name = Some(text(&info, "name").to_owned());
        Ok(())
    }

    /// Sends a pull request behind `preface`, and reads until the batch is full or the server ends it.
    async fn pull(
        &mut self,
        known: &mut Known,
        step: &Value,
        subject: &str,
        preface: &str,
    ) -> Result {
        let (batch, wait) = (
            number(step, "batch").max(1),
            step["wait_ms"].as_u64().unwrap_or(3000) * 1_000_000,
        );
        let until = if step["no_wait"] == true {
            json!({ "no_wait": true })
        } else {
            json!({ "expires": wait })
        };
        let request = format!("{preface}{}", merged(until, json!({ "batch": batch })));
        let (mut inbox, mut deliveries) = (self.wire.ask(subject, &[], request).await, Vec::new());
        while (deliveries.len() as u64) < batch {
            match inbox.next().await {
                got if got.status.is_empty() => deliveries.push(got),
                got if got.status.starts_with("404") || got.status.starts_with("408") => break,
                got => return Err(json!({ "error": got.status })),
            }
        }
        Ok(known.report(&deliveries, step))
    }

    async fn ack(&mut self, known: &mut Known, step: &Value) -> Result {
        let subject = known.ack_subjects[&number(step, "seq")].clone();
        let body = match (text(step, "kind"), step["delay_ms"].as_u64()) {
            ("next", _) => return self.pull(known, step, &subject, "+NXT ").await,
            ("nak", Some(delay)) => &format!("-NAK {}", json!({ "delay": delay * 1_000_000 })),
            ("nak", None) => "-NAK",
            ("progress", _) => "+WPI",
            ("term", _) => "+TERM",
            ("empty", _) => "",
            _ => "+ACK",
        };
        if step["double"] == true {
            return Ok(
                json!({ "confirmed": self.wire.request(&subject, &[], body).await.status.is_empty() }),
            );
        }
        self.wire.publish(&subject, "", &[], body).await;
        Ok(json!({}))
    }
}
