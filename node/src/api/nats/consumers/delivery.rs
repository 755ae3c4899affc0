//! A consumer's deliveries as NATS messages.

use serde_json::json;
use tallystream_proto::v1::{
    ConsumerEvent, ConsumerEventKind, ConsumerRef, Delivery, Message, SequencePair,
};

use super::acks;
use crate::api::nats::wire::headers;
use crate::{
    api::time,
    service::{Bus, Post, PushFormat},
};

/// What the five numbers of an ack's subject usually take at most, with their dots.
const NUMBERS_BYTES: usize = 56;

pub fn stored_headers(message: &Message) -> impl Iterator<Item = (&str, &str)> {
    message
        .headers
        .iter()
        .map(|header| (header.name.as_str(), header.value.as_str()))
}

/// Posts the deliveries of one consumer.
pub struct DeliveryEncoder {
    /// The start of every ack's subject, and then the rest of the last one.
    reply: String,
    start_bytes: usize,
    headers: Vec<u8>,
}

impl DeliveryEncoder {
    /// What clients count for a delivery beside its subject, headers and body.
    pub fn overhead(&self) -> u64 {
        (self.start_bytes + NUMBERS_BYTES) as u64
    }
}

impl PushFormat for DeliveryEncoder {
    fn new(consumer: &ConsumerRef) -> Self {
        let reply = format!("{}{}.{}", acks::PREFIX, consumer.stream, consumer.name);
        Self {
            start_bytes: reply.len(),
            reply,
            headers: Vec::new(),
        }
    }

    fn post(&mut self, bus: &Bus, to: Post<'_>, delivery: &Delivery) -> Option<u64> {
        let message = delivery.message.as_ref()?;
        self.reply.truncate(self.start_bytes);
        for number in [
            delivery.deliveries,
            message.seq,
            delivery.consumer_seq,
            message.time_unix_nanos,
            delivery.pending,
        ] {
            self.reply.extend([".", itoa::Buffer::new().format(number)]);
        }
        self.headers.clear();
        headers::encode("", stored_headers(message), &mut self.headers);
        let (shown, reply, headers, body) =
            (&message.subject, &self.reply, &self.headers, &message.body);
        let bytes = shown.len() + reply.len() + headers.len() + body.len();
        bus.post(&Post {
            shown,
            reply,
            headers,
            body,
            ..to
        })
        .then_some(bytes as u64)
    }

    fn flow_control_request() -> Vec<u8> {
        let mut block = Vec::new();
        headers::encode("100 FlowControl Request", [], &mut block);
        block
    }

    fn heartbeat(last_delivered: SequencePair, unanswered: Option<&str>) -> Vec<u8> {
        let consumer_seq = last_delivered.consumer_seq.to_string();
        let stream_seq = last_delivered.stream_seq.to_string();
        let mut fields = vec![
            ("Nats-Last-Consumer", consumer_seq.as_str()),
            ("Nats-Last-Stream", &stream_seq),
        ];
        fields.extend(unanswered.map(|request| ("Nats-Consumer-Stalled", request)));
        let mut block = Vec::new();
        headers::encode("100 Idle Heartbeat", fields, &mut block);
        block
    }

    fn event(consumer: &ConsumerRef, event: &ConsumerEvent) -> Option<(String, String)> {
        let (kind, topic) = match event.kind() {
            ConsumerEventKind::AckSample => ("metric.v1.consumer_ack", "METRIC.CONSUMER.ACK"),
            ConsumerEventKind::MaxDeliveries => (
                "advisory.v1.max_deliver",
                "ADVISORY.CONSUMER.MAX_DELIVERIES",
            ),
            ConsumerEventKind::Unspecified => return None,
        };
        let mut body = json!({
                        "type": format!("io.nats.jetstream.{kind}"),
                        "id": format!("{:x}-{}", consumer.id, event.number),
                        "timestamp": time::format(event.time_unix_nanos),
                        "stream": consumer.stream,
                        "consumer": consumer.name,
                        "stream_seq": event.stream_seq,
                        "deliveries": event.deliveries,
        });
        if event.kind() == ConsumerEventKind::AckSample {
            body["consumer_seq"] = event.consumer_seq.into();
            body["ack_time"] = event.elapsed.into();
        }
        Some((
            format!("$JS.EVENT.{topic}.{}.{}", consumer.stream, consumer.name),
            body.to_string(),
        ))
    }
}
