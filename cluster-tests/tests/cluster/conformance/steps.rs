//! Reads the arguments of a step, and shapes its result, for either protocol.

use std::{collections::BTreeMap, time::Duration};

use serde_json::{Value, json};
use tallystream_client::Message;

use crate::harness::PATIENCE;

pub const STREAM_FIELDS: [&str; 3] = ["messages", "first_seq", "last_seq"];
pub const ACK_FIELDS: [&str; 4] = ["stream", "seq", "val", "duplicate"];
pub const MESSAGE_FIELDS: [&str; 5] = ["seq", "subject", "headers", "body", "body_hex"];
pub const DELIVERY_FIELDS: [&str; 7] = [
    "seq",
    "subject",
    "headers",
    "body",
    "body_hex",
    "consumer_seq",
    "delivery",
];
pub const CONSUMER_FIELDS: [&str; 4] = [
    "ack_floor",
    "num_ack_pending",
    "num_redelivered",
    "num_pending",
];
pub const BUCKET_FIELDS: [&str; 4] = ["bucket", "values", "history", "ttl"];
pub const ENTRY_FIELDS: [&str; 6] = [
    "key",
    "revision",
    "operation",
    "value",
    "value_hex",
    "delta",
];

pub fn headers_in(step: &Value) -> Vec<(&str, &str)> {
    let headers = step["headers"].as_object().into_iter().flatten();
    headers
        .flat_map(|(name, values)| {
            texts(values)
                .into_iter()
                .map(move |value| (name.as_str(), value))
        })
        .collect()
}

/// Adds to `report` whether the arrivals lay as far apart as the step asks.
pub fn note_spread(report: &mut Value, step: &Value, times: &[tokio::time::Instant]) {
    if let (Some(spread), [first, .., last]) = (step["spread_ms"].as_u64(), times) {
        report["spread_reached"] = (*last - *first >= Duration::from_millis(spread)).into();
    }
}

pub fn text<'a>(step: &'a Value, name: &str) -> &'a str {
    step[name].as_str().unwrap_or_default()
}

pub fn number(step: &Value, name: &str) -> u64 {
    step[name].as_u64().unwrap_or_default()
}

pub fn texts(list: &Value) -> Vec<&str> {
    list.as_array().map_or_else(
        || list.as_str().into_iter().collect(),
        |list| list.iter().flat_map(Value::as_str).collect(),
    )
}

/// Keeps the step's `fields`, or else the default ones. A dot goes into an object.
pub fn pick(source: &Value, step: &Value, default: &[&str]) -> Value {
    let fields = if step["fields"].is_null() {
        default.to_vec()
    } else {
        texts(&step["fields"])
    };
    let value = |path: &str| {
        path.split('.')
            .fold(source, |value, name| &value[name])
            .clone()
    };
    fields
        .into_iter()
        .map(|path| (path, value(path)))
        .filter(|(_, value)| !value.is_null())
        .collect()
}

pub fn bytes_in(step: &Value, name: &str) -> Vec<u8> {
    let hex = text(step, &format!("{name}_hex"));
    let decoded = (0..hex.len())
        .step_by(2)
        .map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap());
    decoded.chain(text(step, name).bytes()).collect()
}

pub fn bytes_out(object: &mut Value, name: &str, bytes: &[u8]) {
    match str::from_utf8(bytes) {
        Ok("") => {}
        Ok(text) => object[name] = text.into(),
        Err(_) => {
            object[format!("{name}_hex")] = bytes
                .iter()
                .map(|byte| format!("{byte:02x}"))
                .collect::<String>()
                .into()
        }
    }
}

pub fn describe(message: &Message) -> Value {
    let mut headers = BTreeMap::<_, Vec<_>>::new();
    message
        .headers
        .iter()
        .for_each(|header| headers.entry(&header.name).or_default().push(&header.value));
    let mut described = json!({ "seq": message.seq, "subject": message.subject });
    for (name, values) in headers {
        described["headers"][name] = if let [one] = values[..] {
            json!(one)
        } else {
            json!(values)
        };
    }
    bytes_out(&mut described, "body", &message.body);
    described
}

pub fn listed(messages: &[Message], step: &Value) -> Value {
    json!({ "messages": messages.iter().map(|message| pick(&describe(message), step, &MESSAGE_FIELDS)).collect::<Vec<_>>() })
}

/// Waits for the step's `count` items, and then a little for any more.
pub async fn collect<T, E>(
    step: &Value,
    mut next: impl AsyncFnMut() -> Result<T, E>,
) -> Result<Vec<T>, E> {
    let (mut items, quiet) = (
        Vec::new(),
        Duration::from_millis(step["quiet_ms"].as_u64().unwrap_or(50)),
    );
    let wait = |have: usize| {
        if (have as u64) < number(step, "count") {
            PATIENCE / 4
        } else {
            quiet
        }
    };
    while let Ok(item) = tokio::time::timeout(wait(items.len()), next()).await {
        items.push(item?);
    }
    Ok(items)
}
