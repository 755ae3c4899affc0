//! A consumer's deliveries as NATS messages.

use serde_json::json;
use tallystream_proto::v1::{
    ConsumerEvent, ConsumerEventKind, ConsumerRef, Delivery, SequencePair,
};

use super::acks;
use crate::{
    api::{nats::wire::headers, time},
    service::{Bus, Post, PushFormat},
};

/// What the five numbers of an ack's subject usually take at most, with their dots.
const NUMBERS_BYTES: usize = 56;

/// Posts the deliveries of one consumer.
pub struct DeliveryEncoder {
    /// The ack subject of the last delivery.
    ack_subject: String,
    /// The length of the part that all ack subjects of the consumer have in common.
    prefix_bytes: usize,
    /// The headers of the last delivery. They are kept for their memory.
    headers: Vec<u8>,
}

impl DeliveryEncoder {
    /// What clients count for a delivery beside its subject, headers and body.
    pub fn overhead(&self) -> u64 {
        (self.prefix_bytes + NUMBERS_BYTES) as u64
    }
}

impl PushFormat for DeliveryEncoder {
    fn new(consumer: &ConsumerRef) -> Self {
        let ack_subject = format!("{}{}.{}", acks::PREFIX, consumer.stream, consumer.name);
        Self {
            prefix_bytes: ack_subject.len(),
            ack_subject,
            headers: Vec::new(),
        }
    }

    fn post(&mut self, bus: &Bus, to: Post<'_>, delivery: &Delivery) -> Option<u64> {
        let message = delivery.message.as_ref()?;

        let numbers = [
            delivery.deliveries,
            message.seq,
            delivery.consumer_seq,
            message.time_unix_nanos,
            delivery.pending,
        ];
        self.ack_subject.truncate(self.prefix_bytes);
        for number in numbers {
            self.ack_subject
                .extend([".", itoa::Buffer::new().format(number)]);
        }

        self.headers.clear();
        headers::encode("", headers::of_message(message), &mut self.headers);

        let post = Post {
            shown_subject: &message.subject,
            reply: &self.ack_subject,
            headers: &self.headers,
            body: &message.body,
            ..to
        };
        let bytes =
            post.shown_subject.len() + post.reply.len() + post.headers.len() + post.body.len();
        let is_heard = bus.post(&post);
        if is_heard { Some(bytes as u64) } else { None }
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
        if let Some(request) = unanswered {
            fields.push(("Nats-Consumer-Stalled", request));
        }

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

        let subject = format!("$JS.EVENT.{topic}.{}.{}", consumer.stream, consumer.name);
        Some((subject, body.to_string()))
    }
}
