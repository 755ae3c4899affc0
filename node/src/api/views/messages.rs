//! Messages, and the receipts for them.

use serde::Serialize;
use serde_json::{Map, Value, json};
use tallystream_proto::v1;
use utoipa::ToSchema;

use super::{is_false, limits::LimitState, text_or_base64, unless_empty};
use crate::api::time;

/// The receipt for a message or an increment.
#[derive(Default, Serialize, ToSchema)]
pub struct Ack {
    pub stream: String,
    /// The sequence of the stored message.
    pub seq: u64,
    /// In a counter stream: the counter's value just after this increment.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub val: Option<String>,
    /// The id was seen before. Nothing was stored, and `seq` and `val` are those of the first time.
    #[serde(default, skip_serializing_if = "is_false")]
    pub duplicate: bool,
    // HTTP refuses such a write, so only the command line shows this.
    #[serde(default, skip_serializing_if = "is_false")]
    #[schema(ignore)]
    pub mismatch: bool,
    /// The stream has `no_ack`. The message is stored, but `seq` says nothing about it.
    #[serde(default, skip_serializing_if = "is_false")]
    pub withheld: bool,
    /// One for each limit and rate, in the order given.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub limits: Vec<LimitState>,
    /// In the answer to a batch: the increment's counter.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub subject: Option<String>,
    /// After setting or resetting a counter: the value that it had.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub previous: Option<String>,
}

impl From<v1::Ack> for Ack {
    fn from(ack: v1::Ack) -> Self {
        Self {
            stream: ack.stream,
            seq: ack.seq,
            val: unless_empty(&ack.val),
            duplicate: ack.duplicate,
            mismatch: ack.mismatch,
            withheld: ack.withheld,
            limits: LimitState::all(&ack.limits),
            ..Self::default()
        }
    }
}

/// A stored message.
#[derive(Serialize, ToSchema)]
pub struct Message {
    seq: u64,
    subject: String,
    /// When it was stored.
    time: String,
    /// The value of each header, or a list of values if its name is repeated.
    #[serde(default, skip_serializing_if = "Map::is_empty")]
    #[schema(value_type = BTreeMap<String, Value>)]
    headers: Map<String, Value>,
    /// The body, if it is UTF-8.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    body: Option<String>,
    /// The body in Base64, if it is not UTF-8.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    body_base64: Option<String>,
}

impl From<&v1::Message> for Message {
    fn from(message: &v1::Message) -> Self {
        let (body, body_base64) = text_or_base64(&message.body);
        Self {
            seq: message.seq,
            subject: message.subject.clone(),
            time: time::format(message.time_unix_nanos),
            headers: by_name(&message.headers),
            body,
            body_base64,
        }
    }
}

fn by_name(headers: &[v1::Header]) -> Map<String, Value> {
    let mut object = Map::new();
    for v1::Header { name, value } in headers {
        match object.get_mut(name) {
            None => {
                object.insert(name.clone(), json!(value));
            }
            Some(Value::Array(values)) => values.push(json!(value)),
            Some(first) => *first = json!([first, value]),
        }
    }
    object
}
