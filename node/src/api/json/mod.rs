//! The settings of streams and consumers in JetStream's JSON.

mod consumer;
pub(crate) mod reports;
mod source;
mod stream;
mod unique;

use std::collections::BTreeMap;

pub use consumer::{consumer_to_json, merge_consumer};
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};
pub use stream::{config_to_json, merge_config};
pub(crate) use unique::parse_object;

use crate::stream::names::quoted;

/// The settings that have two names: the one that a flag sets, and the other.
const ALIASES: [(&str, &str); 3] =
    [("name", "durable_name"), ("filter_subjects", "filter_subject"), ("allow_rollup_hdrs", "rollup_hdrs")];

/// The other name of the setting that a flag sets under `name`.
pub(crate) fn alias_of(name: &str) -> Option<&'static str> {
    ALIASES.into_iter().find(|(main, _)| *main == name).map(|(_, alias)| alias)
}

/// Leaves one name for each setting, so that their order does not matter. Exported settings often have both, with one
/// left empty. Two values that differ are a flaw.
fn without_aliases(settings: &Map<String, Value>) -> Result<Map<String, Value>, String> {
    let is_empty = |value: &Value| value.is_null() || value == "" || value.as_array().is_some_and(Vec::is_empty);
    let mut settings = settings.clone();
    for (main, alias) in ALIASES {
        let Some((value, other)) = settings.get(main).zip(settings.get(alias)) else { continue };
        let is_same = value == other || value.as_array().is_some_and(|list| list.iter().eq([other]));
        if is_empty(value) {
            settings.shift_remove(main);
        } else if is_empty(other) || is_same {
            settings.shift_remove(alias);
        } else {
            return Err(format!("{main:?} and {alias:?} are one setting, and their values differ; give only one"));
        }
    }
    Ok(settings)
}

/// Gives each setting to `set`, and names the first that it finds fault with.
fn merge(settings: &Map<String, Value>, mut set: impl FnMut(&str, &Value) -> Result<(), String>) -> Result<(), String> {
    without_aliases(settings)?
        .iter()
        .try_for_each(|(name, value)| set(name, value).map_err(|flaw| format!("{} {flaw}", quoted(name))))
}

/// The word for `value`. The first is the default.
fn word(words: &[(&'static str, i32)], value: i32) -> &'static str {
    words.iter().find(|word| word.1 == value).unwrap_or(&words[0]).0
}

fn read<T: DeserializeOwned + Default>(value: &Value, expected: &str) -> Result<T, String> {
    let parsed: Option<T> = serde_json::from_value(value.clone())
        .map_err(|_| format!("must be {expected}, not {}", value.to_string().chars().take(80).collect::<String>()))?;
    Ok(parsed.unwrap_or_default())
}

fn flag(value: &Value) -> Result<bool, String> {
    read(value, "true or false")
}

fn number(value: &Value) -> Result<i64, String> {
    read(value, "a whole number")
}

/// A number of nanoseconds, or text such as `2m`.
fn nanoseconds<T: TryFrom<u128> + DeserializeOwned + Default>(value: &Value) -> Result<T, String> {
    let in_words = value.as_str().and_then(|text| humantime::parse_duration(text).ok()?.as_nanos().try_into().ok());
    in_words.map_or_else(|| read(value, "a whole number of nanoseconds, or a duration such as \"2m\""), Ok)
}

/// A number of bytes, or text such as `1GiB`.
fn bytes<T: TryFrom<u64> + DeserializeOwned + Default>(value: &Value) -> Result<T, String> {
    let in_words = value.as_str().and_then(|text| parse_size::parse_size(text).ok()?.try_into().ok());
    in_words.map_or_else(|| read(value, "a whole number of bytes, or a size such as \"1GiB\""), Ok)
}

/// The one of `known` that is most like `name`.
pub fn nearest<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> &'a str {
    let name: String = name.chars().take(64).flat_map(char::to_lowercase).collect();
    let likeness = |key: &str| strsim::jaro_winkler(&name, key) + strsim::normalized_damerau_levenshtein(&name, key);
    known.into_iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b))).unwrap_or_default()
}

/// `known` is the supported names, with spaces between.
fn unsupported(name: &str, known: &str) -> String {
    format!("is not a supported setting; the nearest is {:?}", nearest(name, known.split_whitespace()))
}

fn choice(value: &Value, words: &[(&str, i32)]) -> Result<i32, String> {
    let found = words.iter().find(|(word, _)| value == word).map(|(_, number)| *number);
    let listed = || words.iter().map(|(word, _)| *word).collect::<Vec<_>>().join(", ");
    found.or(value.is_null().then_some(0)).ok_or_else(|| format!("must be one of {}", listed()))
}

fn instant(value: &Value) -> Result<Option<u64>, String> {
    let text: Option<String> = read(value, "a time")?;
    let malformed = || "must be a time such as 2030-01-31T12:00:00Z".to_owned();
    text.map(|text| super::time::parse(&text).ok_or_else(malformed)).transpose()
}

/// Leaves out what nats-server notes there about itself.
fn metadata(value: &Value) -> Result<BTreeMap<String, String>, String> {
    let mut notes: BTreeMap<String, String> = read(value, "an object whose values are text")?;
    notes.retain(|name, _| !name.starts_with("_nats."));
    Ok(notes)
}

fn without_nulls(mut object: Value) -> Value {
    if let Value::Object(settings) = &mut object {
        settings.retain(|_, value| !value.is_null());
    }
    object
}

#[cfg(test)]
mod tests {
    use serde_json::json;
    use tallystream_proto::v1::{ConsumerConfig, StreamConfig};

    use super::*;

    fn stream(settings: Value) -> Result<StreamConfig, String> {
        let mut config = StreamConfig::default();
        merge_config(&mut config, settings.as_object().unwrap()).map(|()| config).map_err(|error| error.message)
    }

    #[test]
    fn durations_and_sizes_can_be_words() {
        let in_numbers = stream(json!({ "max_age": 120_000_000_000_u64, "max_bytes": 1 << 30, "max_msg_size": -1 }));
        assert_eq!(stream(json!({ "max_age": "2m", "max_bytes": "1GiB", "max_msg_size": -1 })), in_numbers);
        assert!(stream(json!({ "max_age": "900 years" })).unwrap_err().contains("a duration such as"));
    }

    #[test]
    fn a_setting_with_two_names_means_the_same_in_any_order_and_may_not_conflict() {
        let filters = |settings: Value| {
            let mut config = ConsumerConfig::default();
            let merged = merge_consumer(&mut config, settings.as_object().unwrap());
            merged.map(|()| config.filter_subjects.join(" ")).map_err(|error| error.message.contains("values differ"))
        };
        for (one, list, expected) in [
            (json!("s.a"), json!([]), Ok("s.a")),
            (json!("s.a"), json!(null), Ok("s.a")),
            (json!(""), json!(["s.a", "s.b"]), Ok("s.a s.b")),
            (json!("s.a"), json!(["s.a"]), Ok("s.a")),
            (json!(""), json!([]), Ok("")),
            (json!("s.a"), json!(["s.b"]), Err(true)),
            (json!("s.a"), json!(["s.a", "s.b"]), Err(true)),
        ] {
            let expected = expected.map(str::to_owned);
            assert_eq!(filters(json!({ "filter_subject": one, "filter_subjects": list })), expected);
            assert_eq!(filters(json!({ "filter_subjects": list, "filter_subject": one })), expected);
        }
        assert_eq!(filters(json!({ "name": "a", "durable_name": "b" })), Err(true));
        assert!(stream(json!({ "rollup_hdrs": true, "allow_rollup_hdrs": false })).is_err());
    }

    #[test]
    fn a_key_may_be_repeated_only_with_the_same_value() {
        let text = r#"{"a": [1, -2, 0.5, null, true, "x", {"b": 1, "b": 1}]}"#;
        assert_eq!(parse_object(text.as_bytes()).unwrap(), serde_json::from_str(text).unwrap());
        let flaw = parse_object(br#"{"sources": [{"name": "A", "name": "B"}]}"#).unwrap_err();
        assert!(flaw.to_string().starts_with(r#""name" is given twice"#), "{flaw}");
    }

    #[test]
    fn an_unknown_key_is_named_with_the_nearest_known_one() {
        for (given, known) in [("replicas", "num_replicas"), ("maxAge", "max_age"), ("subject", "subjects")] {
            let flaw = stream(json!({ given: 1 })).unwrap_err();
            assert!(
                flaw.ends_with(&format!("{given:?} is not a supported setting; the nearest is {known:?}")),
                "{flaw}"
            );
        }
        for key in stream::KEYS.split_whitespace() {
            stream(json!({ key: null })).unwrap();
        }
        for key in consumer::KEYS.split_whitespace() {
            merge_consumer(&mut ConsumerConfig::default(), json!({ key: null }).as_object().unwrap()).unwrap();
        }
    }
}
