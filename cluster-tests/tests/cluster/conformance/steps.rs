//! Reads the arguments of a step, and shapes its result, for either protocol.

use std::{collections::BTreeMap, time::Duration};

use serde_json::{Value, json};
use tallystream_client::Message;

use crate::harness::PATIENCE;

// The fields that each kind of result has, unless its step lists others in `fields`.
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

/// The step's headers as pairs. A header with a list of values gives one pair for each.
pub fn headers_in(step: &Value) -> Vec<(&str, &str)> {
    let mut pairs = Vec::new();
    for (name, values) in step["headers"].as_object().into_iter().flatten() {
        for value in texts(values) {
            pairs.push((name.as_str(), value));
        }
    }
    pairs
}

/// Adds to `report` whether the arrivals lay as far apart as the step asks.
pub fn note_spread(report: &mut Value, step: &Value, times: &[tokio::time::Instant]) {
    if let (Some(spread), [first, .., last]) = (step["spread_ms"].as_u64(), times) {
        report["spread_reached"] = (*last - *first >= Duration::from_millis(spread)).into();
    }
}

/// A string argument, which is empty if the step lacks it.
pub fn text<'a>(step: &'a Value, name: &str) -> &'a str {
    step[name].as_str().unwrap_or_default()
}

/// A numeric argument, which is 0 if the step lacks it.
pub fn number(step: &Value, name: &str) -> u64 {
    step[name].as_u64().unwrap_or_default()
}

/// The strings in a list. A single string counts as a list of one.
pub fn texts(list: &Value) -> Vec<&str> {
    match list {
        Value::Array(items) => items.iter().flat_map(Value::as_str).collect(),
        Value::String(text) => vec![text],
        _ => Vec::new(),
    }
}

/// Keeps those fields of `source` that the step lists in `fields`, or else the `default` ones.
/// A name with dots is a path into nested objects. Fields that are null are left out.
pub fn pick(source: &Value, step: &Value, default: &[&str]) -> Value {
    let fields = if step["fields"].is_null() {
        default.to_vec()
    } else {
        texts(&step["fields"])
    };

    let mut picked = json!({});
    for path in fields {
        let value = path.split('.').fold(source, |value, name| &value[name]);
        if !value.is_null() {
            picked[path] = value.clone();
        }
    }
    picked
}

/// An argument of bytes, which a step gives as text in `name` or as hex in `{name}_hex`.
pub fn bytes_in(step: &Value, name: &str) -> Vec<u8> {
    let hex = text(step, &format!("{name}_hex"));
    let decoded = (0..hex.len())
        .step_by(2)
        .map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap());
    decoded.chain(text(step, name).bytes()).collect()
}

/// Puts bytes into a result in the form that [`bytes_in`] reads. Empty bytes are left out.
pub fn bytes_out(object: &mut Value, name: &str, bytes: &[u8]) {
    match str::from_utf8(bytes) {
        Ok("") => {}
        Ok(text) => object[name] = text.into(),
        Err(_) => {
            let hex: String = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
            object[format!("{name}_hex")] = hex.into();
        }
    }
}

/// A message as the cases write it.
pub fn describe(message: &Message) -> Value {
    let mut headers = BTreeMap::<_, Vec<_>>::new();
    for header in &message.headers {
        headers.entry(&header.name).or_default().push(&header.value);
    }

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

/// The result of a step that lists messages.
pub fn listed(messages: &[Message], step: &Value) -> Value {
    let shown: Vec<_> = messages
        .iter()
        .map(|message| pick(&describe(message), step, &MESSAGE_FIELDS))
        .collect();
    json!({ "messages": shown })
}

/// Waits for the step's `count` items, and then a little for any more.
pub async fn collect<T, E>(
    step: &Value,
    mut next: impl AsyncFnMut() -> Result<T, E>,
) -> Result<Vec<T>, E> {
    let quiet = Duration::from_millis(step["quiet_ms"].as_u64().unwrap_or(50));
    let wait = |received: usize| {
        if (received as u64) < number(step, "count") {
            PATIENCE / 4
        } else {
            quiet
        }
    };

    let mut items = Vec::new();
    while let Ok(item) = tokio::time::timeout(wait(items.len()), next()).await {
        items.push(item?);
    }
    Ok(items)
}
