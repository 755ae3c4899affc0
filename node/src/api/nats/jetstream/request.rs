//! Reads the JSON of a request.
//!
//! Clients send every field that they know, each at its zero value unless the user has set it. So
//! those are dropped first, and whatever is left has to be understood.

use serde::de::DeserializeOwned;
use serde_json::{Map, Value};
use tallystream_core::stream::settings::{Configuration, json};
use tallystream_proto::{Level, v1::Error};

use crate::api::nats::{error_codes::INVALID_JSON, replies::bad_request};

/// An error repeats at most this much of what was wrong.
const FLAW_CHARS_MAX: usize = 300;

/// A JSON object.
pub type Object = Map<String, Value>;

/// Reads the fields of `body` that are not at their zero values.
pub fn parse<T: DeserializeOwned>(body: &[u8]) -> Result<T, Error> {
    read(parse_object(body)?)
}

/// Like [`parse`], for a body that has been parsed as JSON.
pub fn read<T: DeserializeOwned>(mut object: Object) -> Result<T, Error> {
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
        !json::is_unset(name, value)
    });
}

/// Like [`drop_defaults`], for the settings of a `C`. One of level 2 stays named, with `null`,
/// because an update that left it out would keep it.
pub fn drop_default_settings<C: Configuration>(settings: &mut Object) {
    let level_two = C::settings()
        .iter()
        .filter(|setting| setting.level() > Level::ONE);
    let named = Vec::from_iter(level_two.filter(|setting| settings.contains_key(setting.name)));
    drop_defaults(settings);
    for setting in named {
        settings.entry(setting.name).or_insert(Value::Null);
    }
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
            "priority_policy": "none",
            "placement": { "cluster": "", "tags": [] },
            "pause_until": json::NO_TIME,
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
