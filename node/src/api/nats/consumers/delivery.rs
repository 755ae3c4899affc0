//! A consumer's deliveries as NATS messages.

use tallystream_core::{machine::Timestamp, stream::notices::Termination};
use tallystream_proto::{
    peer::ByteBudget,
    v1::{ConsumerEvent, ConsumerRef, Delivery, Header, SequencePair},
};

use super::acks;
use crate::{
    api::nats::{advisories, wire::headers},
    service::{Bus, Post, PushFormat, StreamAction},
};

/// The numbers that an ack's subject has after the consumer, each behind a dot.
const ACK_NUMBERS: usize = 5;
/// What the digits of those numbers usually take at most.
const DIGITS_BYTES: usize = 51;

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
    /// A budget of `bytes` as clients count them, which is with each delivery's ack subject. A
    /// leader of level 1 cannot count that subject's digits, and is given an estimate.
    pub fn budget(&self, bytes: u64, counts_digits: bool) -> ByteBudget {
        let digits = if counts_digits { 0 } else { DIGITS_BYTES };
        ByteBudget {
            bytes,
            overhead: (self.prefix_bytes + ACK_NUMBERS + digits) as u64,
            counts_digits,
        }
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
        advisories::of_event(consumer, event)
    }

    fn termination(termination: &Termination) -> (String, String) {
        advisories::of_termination(termination)
    }

    fn stream_action(stream: &str, action: StreamAction, time: Timestamp) -> (String, String) {
        advisories::of_stream(stream, action, time)
    }

    fn headers(headers: &[Header]) -> Vec<u8> {
        let pairs = headers
            .iter()
            .map(|header| (header.name.as_str(), header.value.as_str()));
        let mut block = Vec::new();
        headers::encode("", pairs, &mut block);
        block
    }
}
