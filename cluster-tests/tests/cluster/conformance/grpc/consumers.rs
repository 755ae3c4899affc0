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

/// By stream and label.
#[derive(Default)]
pub struct Consumers(BTreeMap<(String, String), Known>);

#[derive(Default)]
struct Known {
    handle: Option<Consumer>,
    subscription: Option<Subscription>,
    events: Option<Events>,
    latest: BTreeMap<u64, Delivery>,
}

impl Known {
    fn handle(&self) -> &Consumer {
        self.handle.as_ref().unwrap()
    }

    fn report(&mut self, deliveries: Vec<Delivery>, step: &Value) -> Value {
        let show = |delivery: Delivery| {
            let mut described = describe(&delivery.message);
            described["consumer_seq"] = delivery.consumer_seq.into();
            described["delivery"] = delivery.deliveries.into();
            described["pending"] = delivery.pending.into();
            self.latest.insert(delivery.message.seq, delivery);
            pick(&described, step, &DELIVERY_FIELDS)
        };
        json!({ "messages": deliveries.into_iter().map(show).collect::<Vec<_>>() })
    }

    /// Fetches until the batch is full or the wait is over, first acknowledging `after`.
    async fn pull(&mut self, step: &Value, mut after: Option<Delivery>) -> Result<Value> {
        let wait = if step["no_wait"] == true {
            0
        } else {
            step["wait_ms"].as_u64().unwrap_or(3000)
        };
        let (deadline, batch) = (
            Instant::now() + Duration::from_millis(wait),
            number(step, "batch").max(1) as u32,
        );
        let mut deliveries = Vec::new();
        while (deliveries.len() as u32) < batch {
            let (rest, wait) = (batch - deliveries.len() as u32, deadline - Instant::now());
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
        let (delivery, is_double) = (
            self.latest[&number(step, "seq")].clone(),
            step["double"] == true,
        );
        match text(step, "kind") {
            "next" => return self.pull(step, Some(delivery)).await,
            "nak" => {
                delivery
                    .nak(Duration::from_millis(number(step, "delay_ms")))
                    .await?
            }
            "progress" => delivery.progress().await?,
            "term" => delivery.term().await?,
            _ if is_double => delivery.double_ack().await?,
            _ => delivery.ack().await,
        }
        Ok(if is_double {
            json!({ "confirmed": true })
        } else {
            json!({})
        })
    }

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
        let (stream, label) = (text(step, "stream"), text(step, "consumer"));
        let known = self.0.entry((stream.into(), label.into())).or_default();
        let name = known
            .handle
            .as_ref()
            .map_or(label, Consumer::name)
            .to_owned();
        match text(step, "op") {
            "consumer.create" => {
                let name = if step["ephemeral"] == true { "" } else { label }.into();
                let mut config = ConsumerConfig {
                    name,
                    ..ConsumerConfig::default()
                };
                merge_consumer(&mut config, step["config"].as_object().unwrap())?;
                if let Some(seq) = step["start_time_of_seq"].as_u64() {
                    config.opt_start_time_unix_nanos =
                        Some(client.get_message(stream, seq).await?.time_unix_nanos);
                }
                known.handle = Some(client.create_consumer(stream, config).await?);
                if step["push"] == true {
                    known.subscription = Some(known.handle().subscribe(100).await?);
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
            "fetch" => return known.pull(step, None).await,
            "ack" => return known.ack(step).await,
            "push.receive" => return known.receive(step).await,
            "push.detach" => known.subscription.take().unwrap().close().await?,
            "push.attach" => known.subscription = Some(known.handle().subscribe(100).await?),
            "samples.listen" => known.events = Some(known.handle().events().await?),
            "samples.receive" => {
                let events = known.events.as_mut().unwrap();
                let samples = collect(step, async || events.next().await).await?.into_iter().map(|event| {
                    json!({ "stream_seq": event.stream_seq, "consumer_seq": event.consumer_seq, "deliveries": event.deliveries })
                });
                return Ok(json!({ "samples": samples.collect::<Vec<_>>() }));
            }
            other => panic!("unknown operation {other}"),
        }
        Ok(json!({}))
    }
}
