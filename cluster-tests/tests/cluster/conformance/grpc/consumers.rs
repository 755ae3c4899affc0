//! The operations on consumers.

use std::{collections::BTreeMap, time::Duration};

use serde_json::{Value, json};
use tallystream::api::json::{consumer_to_json, merge_consumer};
use tallystream_client::{
    Client, Result,
    consumer::{Consumer, ConsumerConfig, Delivery, Events, SequencePair, Subscription},
};
use tokio::time::Instant;

use crate::conformance::steps::*;

/// The consumers of one case, by their stream and the label that the case gives them.
#[derive(Default)]
pub struct Consumers(BTreeMap<(String, String), ConsumerState>);

/// What a case remembers about one consumer from step to step.
#[derive(Default)]
struct ConsumerState {
    handle: Option<Consumer>,
    subscription: Option<Subscription>,
    events: Option<Events>,
    /// The latest delivery of each message, by its stream sequence.
    latest: BTreeMap<u64, Delivery>,
}

impl ConsumerState {
    fn handle(&self) -> &Consumer {
        self.handle.as_ref().unwrap()
    }

    /// Describes deliveries as a step's result, and keeps them for the steps that acknowledge them.
    fn report(&mut self, deliveries: Vec<Delivery>, step: &Value) -> Value {
        let mut messages = Vec::new();
        for delivery in deliveries {
            let mut described = describe(&delivery.message);
            described["consumer_seq"] = delivery.consumer_seq.into();
            described["delivery"] = delivery.deliveries.into();
            described["pending"] = delivery.pending.into();
            self.latest.insert(delivery.message.seq, delivery);
            messages.push(pick(&described, step, &DELIVERY_FIELDS));
        }
        json!({ "messages": messages })
    }

    /// Fetches until the batch is full or the wait is over, first acknowledging `after`.
    async fn pull(&mut self, step: &Value, mut after: Option<Delivery>) -> Result<Value> {
        let wait = if step["no_wait"] == true {
            0
        } else {
            step["wait_ms"].as_u64().unwrap_or(3000)
        };
        let deadline = Instant::now() + Duration::from_millis(wait);
        let batch = number(step, "batch").max(1) as u32;

        let mut deliveries = Vec::new();
        while (deliveries.len() as u32) < batch {
            let rest = batch - deliveries.len() as u32;
            let wait = deadline - Instant::now();
            let fetched = match after.take() {
                Some(delivery) => delivery.ack_and_fetch(rest, wait).await?,
                None => self.handle().fetch(rest, wait).await?,
            };
            if fetched.is_empty() {
                break;
            }
            deliveries.extend(fetched);
        }
        Ok(self.report(deliveries, step))
    }

    async fn ack(&mut self, step: &Value) -> Result<Value> {
        let delivery = self.latest[&number(step, "seq")].clone();
        let is_double = step["double"] == true;
        match text(step, "kind") {
            "next" => return self.pull(step, Some(delivery)).await,
            "nak" => {
                let delay = Duration::from_millis(number(step, "delay_ms"));
                delivery.nak(delay).await?;
            }
            "progress" => delivery.progress().await?,
            "term" => delivery.term().await?,
            _ if is_double => delivery.double_ack().await?,
            _ => delivery.ack().await,
        }

        if is_double {
            Ok(json!({ "confirmed": true }))
        } else {
            Ok(json!({}))
        }
    }

    /// Collects the deliveries that the subscription brings.
    async fn receive(&mut self, step: &Value) -> Result<Value> {
        let subscription = self.subscription.as_mut().unwrap();
        let arrivals = collect(step, async || {
            subscription.next().await.map(|next| (next, Instant::now()))
        })
        .await?;
        let (deliveries, times): (_, Vec<_>) = arrivals.into_iter().unzip();
        let mut report = self.report(deliveries, step);
        note_spread(&mut report, step, &times);
        Ok(report)
    }
}

impl Consumers {
    pub async fn run(&mut self, client: &Client, step: &Value) -> Result<Value> {
        let stream = text(step, "stream");
        let label = text(step, "consumer");
        let consumer = self.0.entry((stream.into(), label.into())).or_default();
        // An ephemeral consumer has a name from the server, and not its label.
        let name = match &consumer.handle {
            Some(handle) => handle.name().to_owned(),
            None => label.to_owned(),
        };

        match text(step, "op") {
            "consumer.create" => {
                let name = if step["ephemeral"] == true { "" } else { label };
                let mut config = ConsumerConfig {
                    name: name.into(),
                    ..ConsumerConfig::default()
                };
                merge_consumer(&mut config, step["config"].as_object().unwrap())?;
                if let Some(seq) = step["start_time_of_seq"].as_u64() {
                    let message = client.get_message(stream, seq).await?;
                    config.opt_start_time_unix_nanos = Some(message.time_unix_nanos);
                }
                consumer.handle = Some(client.create_consumer(stream, config).await?);
                if step["push"] == true {
                    consumer.subscription = Some(consumer.handle().subscribe(100).await?);
                }
            }
            "consumer.info" => {
                let info = client.consumer(stream, &name).await?.cached_info().clone();
                let SequencePair {
                    consumer_seq,
                    stream_seq,
                } = info.ack_floor.unwrap();
                let described = json!({
                    "ack_floor": { "consumer_seq": consumer_seq, "stream_seq": stream_seq },
                    "num_ack_pending": info.num_ack_pending,
                    "num_redelivered": info.num_redelivered,
                    "num_pending": info.num_pending,
                    "config": consumer_to_json(&info.config.unwrap()),
                });
                return Ok(pick(&described, step, &CONSUMER_FIELDS));
            }
            "consumer.delete" => client.delete_consumer(stream, &name).await?,
            "fetch" => return consumer.pull(step, None).await,
            "ack" => return consumer.ack(step).await,
            "push.receive" => return consumer.receive(step).await,
            "push.detach" => consumer.subscription.take().unwrap().close().await?,
            "push.attach" => consumer.subscription = Some(consumer.handle().subscribe(100).await?),
            "samples.listen" => consumer.events = Some(consumer.handle().events().await?),
            "samples.receive" => {
                let events = consumer.events.as_mut().unwrap();
                let mut samples = Vec::new();
                for event in collect(step, async || events.next().await).await? {
                    samples.push(json!({
                        "stream_seq": event.stream_seq,
                        "consumer_seq": event.consumer_seq,
                        "deliveries": event.deliveries,
                    }));
                }
                return Ok(json!({ "samples": samples }));
            }
            other => panic!("unknown operation {other}"),
        }
        Ok(json!({}))
    }
}
