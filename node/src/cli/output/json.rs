//! The parts of JSON output that several commands share.

use base64::{Engine, prelude::BASE64_STANDARD};
use serde_json::{Map, Value, json};
use tallystream_client::{Ack, Header};

/// Adds `bytes` to `object`: as text under `name`, or in Base64 under `NAME_base64` if they are not
/// UTF-8.
pub fn add_bytes(object: &mut Value, name: &str, bytes: &[u8]) {
    match str::from_utf8(bytes) {
        Ok(text) => object[name] = text.into(),
        Err(_) => object[format!("{name}_base64")] = BASE64_STANDARD.encode(bytes).into(),
    }
}

/// An object that maps the name of each header to its value, or to a list of values if the name is
/// repeated.
pub fn headers_json(headers: &[Header]) -> Value {
    let mut object = Map::new();
    for Header { name, value } in headers {
        match object.get_mut(name) {
            None => {
                object.insert(name.clone(), json!(value));
            }
            Some(Value::Array(values)) => values.push(json!(value)),
            Some(first) => *first = json!([first, value]),
        }
    }
    object.into()
}

/// The answer to a write. A field that is empty or false is left out.
pub fn ack_json(ack: &Ack) -> Value {
    let mut object = json!({ "stream": ack.stream, "seq": ack.seq });
    if !ack.val.is_empty() {
        object["val"] = json!(ack.val);
    }
    if ack.duplicate {
        object["duplicate"] = true.into();
    }
    if ack.mismatch {
        object["mismatch"] = true.into();
    }
    if !ack.limits.is_empty() {
        object["limits"] = crate::api::limits::to_json(&ack.limits);
    }
    object
}
