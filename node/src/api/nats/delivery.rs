//! A consumer's deliveries as NATS messages.

use tallystream_proto::v1::{ConsumerRef, Delivery, Message};

use super::{acks, wire::headers};
use crate::service::Bus;
use crate::service::Post;

/// What the five numbers of an ack's subject usually take at most, with their dots.
const NUMBERS_BYTES: usize = 56;

pub fn stored_headers(message: &Message) -> impl Iterator<Item = (&str, &str)> {
    message.headers.iter().map(|header| (header.name.as_str(), header.value.as_str()))
}

/// Posts the deliveries of one consumer.
pub struct Postman {
    /// The start of every ack's subject, and then the rest of the last one.
    reply: String,
    start_bytes: usize,
    headers: Vec<u8>,
}

impl Postman {
    pub fn new(consumer: &ConsumerRef) -> Self {
        let reply = format!("{}{}.{}", acks::PREFIX, consumer.stream, consumer.name);
        Self { start_bytes: reply.len(), reply, headers: Vec::new() }
    }

    /// What clients count for a delivery beside its subject, headers and body.
    pub fn overhead(&self) -> u64 {
        (self.start_bytes + NUMBERS_BYTES) as u64
    }

    /// `to` is an empty post with the address. Gives its size as clients count it, or `None` if nobody was there.
    pub fn post(&mut self, bus: &Bus, to: Post<'_>, delivery: &Delivery) -> Option<u64> {
        let message = delivery.message.as_ref()?;
        self.reply.truncate(self.start_bytes);
        for number in
            [delivery.deliveries, message.seq, delivery.consumer_seq, message.time_unix_nanos, delivery.pending]
        {
            self.reply.extend([".", itoa::Buffer::new().format(number)]);
        }
        self.headers.clear();
        headers::encode("", stored_headers(message), &mut self.headers);
        let (shown, reply, headers, body) = (&message.subject, &self.reply, &self.headers, &message.body);
        let bytes = shown.len() + reply.len() + headers.len() + body.len();
        bus.post(&Post { shown, reply, headers, body, ..to }).then_some(bytes as u64)
    }
}
