//! Reads the JSON of a request.
//!
//! Clients send every field that they know, each at its zero value unless the user has set it. So
//! those are dropped first, and whatever is left has to be understood.

use serde::de::DeserializeOwned;
use serde_json::{Map, Value};
use tallystream_core::stream::settings::json;
use tallystream_proto::v1::Error;

use crate::api::nats::{error_codes::INVALID_JSON, replies::bad_request};

/// How Go writes a time that is not set.
pub const NO_TIME: &str = "0001-01-01T00:00:00Z";
/// An error repeats at most this much of what was wrong.
const FLAW_CHARS_MAX: usize = 300;

/// A JSON object.
pub type Object = Map<String, Value>;

/// Reads the fields of `body` that are not at their zero values.
pub fn parse<T: DeserializeOwned>(body: &[u8]) -> Result<T, Error> {
    let mut object = parse_object(body)?;
    drop_defaults(&mut object);
    serde_json::from_value(object.into()).map_err(|flaw| invalid(&flaw))
}

/// Reads all fields of `body`. An empty body is an empty object.
pub fn parse_object(body: &[u8]) -> Result<Object, Error> {
    if body.trim_ascii().is_empty() {
        return Ok(Object::new());
    }
    let object = json::parse_object(body).map_err(|flaw| invalid(&flaw))?;
    Ok(object.unwrap_or_default())
}

/// Removes the fields that are at their zero values, at any depth.
pub fn drop_defaults(object: &mut Object) {
    object.retain(|name, value| {
        drop_inner_defaults(name, value);
        !is_default(name, value)
    });
}

fn drop_inner_defaults(name: &str, value: &mut Value) {
    match value {
        Value::Array(items) => {
            for object in items.iter_mut().filter_map(Value::as_object_mut) {
                drop_defaults(object);
            }
        }
        // The keys of metadata are the user's, and an empty value counts there.
        Value::Object(fields) if name != "metadata" => drop_defaults(fields),
        _ => {}
    }
}

/// Whether `value` is what a client sends for the field `name` if the user has not set it.
fn is_default(name: &str, value: &Value) -> bool {
    match value {
        Value::Null => true,
        Value::Bool(is_set) => !is_set,
        Value::Number(number) => number.as_f64() == Some(0.0),
        Value::String(text) => match name {
            "compression" | "priority_policy" => matches!(text.as_str(), "" | "none"),
            "persist_mode" => matches!(text.as_str(), "" | "default"),
            _ => text.is_empty() || text == NO_TIME,
        },
        Value::Array(items) => items.is_empty(),
        Value::Object(fields) => fields.is_empty(),
    }
}

fn invalid(flaw: &serde_json::Error) -> Error {
    let flaw: String = flaw.to_string().chars().take(FLAW_CHARS_MAX).collect();
    bad_request(INVALID_JSON, format!("invalid request: {flaw}"))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn only_what_a_user_has_set_is_left() {
        let sent = json!({
            "sealed": false,
            "first_seq": 0,
            "compression": "none",
            "placement": { "cluster": "", "tags": [] },
            "pause_until": NO_TIME,
            "metadata": { "a": "" },
            "sources": [{ "name": "S", "external": null }],
            "max_msgs": -1,
            "ack_policy": "none",
        });
        let left = json!({
            "metadata": { "a": "" },
            "sources": [{ "name": "S" }],
            "max_msgs": -1,
            "ack_policy": "none",
        });

        assert_eq!(parse::<Value>(sent.to_string().as_bytes()), Ok(left));
        assert_eq!(parse::<Value>(b"[1]").unwrap_err().err_code, INVALID_JSON);
    }
}
