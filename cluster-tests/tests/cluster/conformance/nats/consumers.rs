//! The operations on consumers.

use std::collections::BTreeMap;

use serde_json::{Value, json};
use tallystream_client::Message;

use super::{Result, Session, merged, message};
use crate::{
    conformance::steps::*,
    harness::wire::{Inbox, Msg},
};

/// What a case remembers about one consumer from step to step.
#[derive(Default)]
pub struct ConsumerState {
    /// The consumer's name, as the server reported it.
    name: Option<String>,
    pushes: Option<Inbox>,
    samples: Option<Inbox>,
    /// Where to acknowledge the latest delivery of each message, by its stream sequence.
    ack_subjects: BTreeMap<u64, String>,
}

/// The message, and what the subject for its ack says of the delivery.
pub fn read_delivery(received: &Msg) -> (Message, Value) {
    let numbers: Vec<u64> = received
        .reply
        .split('.')
        .skip(4)
        .map(|token| token.parse().unwrap())
        .collect();
    let [delivery, seq, consumer_seq, _, pending] = numbers[..] else {
        panic!("{received:?} is no delivery")
    };
    let about = json!({ "delivery": delivery, "consumer_seq": consumer_seq, "pending": pending });
    let message = message(seq, &received.subject, &received.headers, &received.body);
    (message, about)
}

impl ConsumerState {
    /// Describes deliveries as a step's result, and notes where to acknowledge them.
    fn report(&mut self, deliveries: &[Msg], step: &Value) -> Value {
        let mut messages = Vec::new();
        for delivery in deliveries {
            let (message, about) = read_delivery(delivery);
            self.ack_subjects
                .insert(message.seq, delivery.reply.clone());
            let described = merged(describe(&message), about);
            messages.push(pick(&described, step, &DELIVERY_FIELDS));
        }
        json!({ "messages": messages })
    }
}

impl Session {
    /// Carries out a step that is about a consumer.
    pub(super) async fn on_consumer(&mut self, step: &Value) -> Result {
        let label = (
            text(step, "stream").to_owned(),
            text(step, "consumer").to_owned(),
        );
        let mut consumer = self.consumers.remove(&label).unwrap_or_default();
        let result = self.consumer_step(&mut consumer, step).await;
        self.consumers.insert(label, consumer);
        result
    }

    async fn consumer_step(&mut self, consumer: &mut ConsumerState, step: &Value) -> Result {
        let name = consumer.name.as_deref().unwrap_or(text(step, "consumer"));
        let path = format!("{}.{name}", text(step, "stream"));

        match text(step, "op") {
            "consumer.create" => self.create_consumer(consumer, step).await?,
            "consumer.info" => {
                let call = format!("CONSUMER.INFO.{path}");
                let info = self.api(call, Value::Null).await?;
                return Ok(pick(&info, step, &CONSUMER_FIELDS));
            }
            "consumer.delete" => {
                let call = format!("CONSUMER.DELETE.{path}");
                self.api(call, Value::Null).await?;
            }
            "fetch" => {
                let subject = format!("$JS.API.CONSUMER.MSG.NEXT.{path}");
                return self.pull(consumer, step, &subject, "").await;
            }
            "ack" => return self.ack(consumer, step).await,
            "push.receive" => {
                let pushes = consumer.pushes.as_mut().unwrap();
                let deliveries = collect(step, async || Result::Ok(pushes.next().await)).await?;
                let times: Vec<_> = deliveries.iter().map(|delivery| delivery.arrived).collect();
                let mut report = consumer.report(&deliveries, step);
                note_spread(&mut report, step, &times);
                return Ok(report);
            }
            "push.detach" => {
                let pushes = consumer.pushes.as_ref().unwrap();
                self.wire.unsubscribe(pushes).await;
            }
            "push.attach" => {
                let detached = consumer.pushes.take().unwrap();
                consumer.pushes = Some(self.wire.subscribe(&detached.subject, "").await);
            }
            "samples.listen" => {
                let subject = format!("$JS.EVENT.METRIC.CONSUMER.ACK.{path}");
                consumer.samples = Some(self.wire.subscribe(&subject, "").await);
            }
            "samples.receive" => {
                let inbox = consumer.samples.as_mut().unwrap();
                let fields = ["stream_seq", "consumer_seq", "deliveries"];
                let next = async || Result::Ok(pick(&inbox.next().await.json(), step, &fields));
                return Ok(json!({ "samples": collect(step, next).await? }));
            }
            other => panic!("unknown operation {other}"),
        }
        self.wire.flush().await;
        Ok(json!({}))
    }

    async fn create_consumer(&mut self, consumer: &mut ConsumerState, step: &Value) -> Result<()> {
        let stream = text(step, "stream");
        let label = text(step, "consumer");
        let mut config = step["config"].clone();
        if let Some(seq) = step["start_time_of_seq"].as_u64() {
            let mut stored = self
                .api(format!("STREAM.MSG.GET.{stream}"), json!({ "seq": seq }))
                .await?;
            config["opt_start_time"] = stored["message"]["time"].take();
        }
        if step["push"] == true {
            let pushes = self.wire.inbox().await;
            config["deliver_subject"] = pushes.subject.as_str().into();
            consumer.pushes = Some(pushes);
        }

        let mut call = format!("CONSUMER.CREATE.{stream}");
        if step["ephemeral"] != true {
            call = format!("{call}.{label}");
            config["durable_name"] = label.into();
        }
        let request = json!({ "stream_name": stream, "config": config, "action": "create" });
        let info = self.api(call, request).await?;
        consumer.name = Some(text(&info, "name").to_owned());
        Ok(())
    }

    /// Sends a pull request whose body begins with `preface`, and reads until the batch is full or
    /// the server ends it.
    async fn pull(
        &mut self,
        consumer: &mut ConsumerState,
        step: &Value,
        subject: &str,
        preface: &str,
    ) -> Result {
        let batch = number(step, "batch").max(1);
        let wait_nanos = step["wait_ms"].as_u64().unwrap_or(3000) * 1_000_000;
        let until = if step["no_wait"] == true {
            json!({ "no_wait": true })
        } else {
            json!({ "expires": wait_nanos })
        };
        let request = format!("{preface}{}", merged(until, json!({ "batch": batch })));
        let mut inbox = self.wire.ask(subject, &[], request).await;

        let mut deliveries = Vec::new();
        while (deliveries.len() as u64) < batch {
            let answer = inbox.next().await;
            if answer.status.is_empty() {
                deliveries.push(answer);
            } else if answer.status.starts_with("404") || answer.status.starts_with("408") {
                break;
            } else {
                return Err(json!({ "error": answer.status }));
            }
        }
        Ok(consumer.report(&deliveries, step))
    }

    async fn ack(&mut self, consumer: &mut ConsumerState, step: &Value) -> Result {
        let subject = consumer.ack_subjects[&number(step, "seq")].clone();
        let body = match (text(step, "kind"), step["delay_ms"].as_u64()) {
            ("next", _) => return self.pull(consumer, step, &subject, "+NXT ").await,
            ("nak", Some(delay)) => &format!("-NAK {}", json!({ "delay": delay * 1_000_000 })),
            ("nak", None) => "-NAK",
            ("progress", _) => "+WPI",
            ("term", _) => "+TERM",
            ("empty", _) => "",
            _ => "+ACK",
        };

        if step["double"] == true {
            let answer = self.wire.request(&subject, &[], body).await;
            return Ok(json!({ "confirmed": answer.status.is_empty() }));
        }
        self.wire.publish(&subject, "", &[], body).await;
        Ok(json!({}))
    }
}
