//! Consumers, and their deliveries.

use serde::Serialize;
use serde_json::Value;
use tallystream_proto::v1;
use utoipa::ToSchema;

use super::{messages::Message, unless_empty};
use crate::api::{json::consumer_to_json, time};

/// A consumer, with its settings and its progress.
#[derive(Serialize, ToSchema)]
pub struct Consumer {
    stream: String,
    name: String,
    /// All settings, with the defaults filled in.
    #[schema(value_type = Object)]
    config: Value,
    created: String,
    /// How far deliveries have come.
    delivered: Option<SequencePair>,
    /// Nothing up to this point is delivered again.
    ack_floor: Option<SequencePair>,
    /// How many messages await an acknowledgement.
    num_ack_pending: u64,
    /// How many of those have been delivered more than once.
    num_redelivered: u64,
    /// How many messages have not been delivered yet.
    num_pending: u64,
    /// The backlog was too long to count, so `num_pending` may be too low.
    num_pending_is_partial: bool,
    /// Nothing is delivered before the `pause_until` in `config`.
    paused: bool,
    /// How many dead letters no stream has taken yet.
    num_dead_letters_waiting: u64,
    /// Why the first of them was not taken.
    dead_letter_error: Option<String>,
}

impl From<&v1::ConsumerInfo> for Consumer {
    fn from(info: &v1::ConsumerInfo) -> Self {
        let config = info.config.clone().unwrap_or_default();
        Self {
            stream: info.stream.clone(),
            config: consumer_to_json(&config),
            name: config.name,
            created: time::format(info.created_unix_nanos),
            delivered: info.delivered.map(SequencePair::from),
            ack_floor: info.ack_floor.map(SequencePair::from),
            num_ack_pending: info.num_ack_pending,
            num_redelivered: info.num_redelivered,
            num_pending: info.num_pending,
            num_pending_is_partial: info.num_pending_is_partial,
            paused: info.pause_remaining > 0,
            num_dead_letters_waiting: info.num_dead_letters_waiting,
            dead_letter_error: unless_empty(&info.dead_letter_error),
        }
    }
}

/// A point in a consumer's deliveries.
#[derive(Serialize, ToSchema)]
pub struct SequencePair {
    consumer_seq: u64,
    stream_seq: u64,
}

impl From<v1::SequencePair> for SequencePair {
    fn from(pair: v1::SequencePair) -> Self {
        Self {
            consumer_seq: pair.consumer_seq,
            stream_seq: pair.stream_seq,
        }
    }
}

/// A message that a consumer hands to a reader.
#[derive(Serialize, ToSchema)]
pub struct Delivery {
    #[serde(flatten)]
    pub message: Message,
    /// The number of this delivery among all of the consumer's.
    pub consumer_seq: u64,
    /// How often the message has been delivered, counting this time.
    pub deliveries: u64,
    /// How many messages have not been delivered yet.
    pub pending: u64,
}
