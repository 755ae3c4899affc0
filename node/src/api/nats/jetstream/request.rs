//! Reads the JSON of a request.
//!
//! Clients send every field that they know, each at its zero value unless the user has set it. So
//! those are dropped first, and whatever is left has to be understood.

use serde::de::DeserializeOwned;
use serde_json::{Map, Value};
use tallystream_core::stream::settings::json::parse_object;
use tallystream_proto::v1::Error;

use crate::api::nats::replies::{INVALID_JSON, bad_request};

/// How Go writes a time that is not set.
pub const NO_TIME: &str = "0001-01-01T00:00:00Z";
/// An error repeats this much of what was wrong.
const FLAW_CHARS_MAX: usize = 300;

pub type Object = Map<String, Value>;

fn invalid(flaw: &serde_json::Error) -> Error {
    bad_request(
        INVALID_JSON,
        format!(
            "invalid request: {}",
            flaw.to_string()
                .chars()
                .take(FLAW_CHARS_MAX)
                .collect::<String>()
        ),
    )
}

/// An empty body is an empty object.
pub fn object(body: &[u8]) -> Result<Object, Error> {
    if body.trim_ascii().is_empty() {
        return Ok(Object::new());
    }
    Ok(parse_object(body)
        .map_err(|flaw| invalid(&flaw))?
        .unwrap_or_default())
}

pub fn read<T: DeserializeOwned>(body: &[u8]) -> Result<T, Error> {
    let mut object = object(body)?;
    drop_defaults(&mut object);
    serde_json::from_value(object.into()).map_err(|flaw| invalid(&flaw))
}

pub fn drop_defaults(object: &mut Object) {
    object.retain(|name, value| match value {
        Value::Null => false,
        Value::Bool(is_set) => *is_set,
        Value::Number(number) => number.as_f64() != Some(0.0),
        Value::String(text) => match name.as_str() {
            "compression" | "priority_policy" => !matches!(text.as_str(), "" | "none"),
            "persist_mode" => !matches!(text.as_str(), "" | "default"),
            _ => !text.is_empty() && text != NO_TIME,
        },
        Value::Array(items) => {
            items
                .iter_mut()
                .filter_map(Value::as_object_mut)
                .for_each(drop_defaults);
            !items.is_empty()
        }
        Value::Object(fields) => {
            // Its keys are the user's, and an empty value is one too.
            if name != "metadata" {
                drop_defaults(fields);
            }
            !fields.is_empty()
        }
    });
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn only_what_a_user_has_set_is_left() {
        let sent = json!({
            "sealed": false, "first_seq": 0, "compression": "none", "placement": { "cluster": "", "tags": [] },
            "pause_until": NO_TIME, "metadata": { "a": "" }, "sources": [{ "name": "S", "external": null }],
            "max_msgs": -1, "ack_policy": "none",
        });
        let left = json!({ "metadata": { "a": "" }, "sources": [{ "name": "S" }], "max_msgs": -1, "ack_policy": "none" });
        assert_eq!(read::<Value>(sent.to_string().as_bytes()), Ok(left));
        assert_eq!(read::<Value>(b"[1]").unwrap_err().err_code, INVALID_JSON);
    }
}
