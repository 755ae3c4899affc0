//! Whole configurations in JetStream's JSON. This is the one reader for the NATS port, HTTP and
//! `--config`.
//!
//! NATS tools send and export every setting that they know, each at its zero value unless the user
//! has set it. So a setting that Tallystream lacks is refused only if it is set.

use serde_json::{Map, Value, json};
use tallystream_proto::v1::{ConsumerConfig, Error, StreamConfig};

use super::{Configuration, Syntax, consumer_rules, format, pedantic};
pub use super::{format::NO_TIME, unique_keys::parse_object};
use crate::stream::names::quoted;

/// Only this much of an unknown name is compared with the known ones.
const COMPARED_CHARS_MAX: usize = 64;

/// The settings of a stream, a source or a consumer as a JSON object.
pub fn to_json<C: Configuration>(config: &C) -> Value {
    let mut object = Map::new();
    for setting in C::settings() {
        if let Some(value) = setting.written_value(config) {
            object.insert(setting.name.to_owned(), value);
        }
    }
    object.into()
}

/// Changes the settings of a stream that `given` names. `null` asks for the default.
pub fn merge_stream(config: &mut StreamConfig, given: &Map<String, Value>) -> Result<(), Error> {
    // This is an option of the request, which JetStream puts among the settings.
    let mut given = given.clone();
    let is_pedantic = format::read(&given.shift_remove("pedantic").into(), "true or false")
        .map_err(|flaw| super::invalid(format!("\"pedantic\" {flaw}")))?;

    merge(config, &given).map_err(super::invalid)?;
    if is_pedantic {
        pedantic::check_stream(config)?;
    }
    Ok(())
}

/// Changes the settings of a consumer that `given` names. `null` asks for the default.
pub fn merge_consumer(
    config: &mut ConsumerConfig,
    given: &Map<String, Value>,
) -> Result<(), Error> {
    merge(config, given).map_err(consumer_rules::invalid)
}

/// Changes the settings that `given` names, and stops at the first that is unknown or wrong.
pub(super) fn merge<C: Configuration>(
    config: &mut C,
    given: &Map<String, Value>,
) -> Result<(), String> {
    for (name, value) in &without_second_names::<C>(given)? {
        if let Some((_, why)) = C::ABSENT.iter().find(|(absent, _)| absent == name) {
            if is_unset(name, value) {
                continue;
            }
            return Err(format!("{name:?} is not a supported setting; {why}"));
        }
        let Some(setting) = C::settings().iter().find(|setting| setting.name == name) else {
            let candidates = C::settings().iter().filter(|setting| setting.is_suggested);
            let nearest = nearest(name, candidates.map(|setting| setting.name));
            return Err(format!(
                "{} is not a supported setting; the nearest is {nearest:?}",
                quoted(name)
            ));
        };
        // An object with nothing set in it, such as an empty mirror, stands for none.
        let takes_object = matches!(
            setting.syntax,
            Syntax::Json | Syntax::Source | Syntax::Rewrite
        );
        let is_hollow = takes_object && value.is_object() && is_unset(name, value);
        if let Err(flaw) = setting.set(config, if is_hollow { &Value::Null } else { value }) {
            return Err(format!("{} {flaw}", quoted(name)));
        }
    }
    Ok(())
}

/// Whether `value` is what a NATS tool sends for the field `name` if the user has not set it.
pub fn is_unset(name: &str, value: &Value) -> bool {
    match value {
        Value::Null => true,
        Value::Bool(is_set) => !is_set,
        Value::Number(number) => number.as_f64() == Some(0.0),
        Value::String(text) if name == "priority_policy" && text == "none" => true,
        Value::String(text) => text.is_empty() || text == NO_TIME,
        Value::Array(items) => items.is_empty(),
        // The keys of metadata are the user's, and an empty value counts there.
        Value::Object(fields) if name == "metadata" => fields.is_empty(),
        Value::Object(fields) => fields.iter().all(|(name, value)| is_unset(name, value)),
    }
}

/// Leaves one name for each setting that has two, so that their order does not matter.
///
/// Exported settings often have both names, with one left empty. Two values that differ are a flaw.
fn without_second_names<C: Configuration>(
    given: &Map<String, Value>,
) -> Result<Map<String, Value>, String> {
    let mut given = given.clone();
    for setting in C::settings() {
        let Some(first) = setting.same_as else {
            continue;
        };
        let second = setting.name;
        let (Some(first_value), Some(second_value)) = (given.get(first), given.get(second)) else {
            continue;
        };

        let is_same = first_value == second_value || *first_value == json!([second_value]);
        if is_empty(first_value) {
            given.shift_remove(first);
        } else if is_empty(second_value) || is_same {
            given.shift_remove(second);
        } else {
            return Err(format!(
                "{first:?} and {second:?} are one setting, and their values differ; give only one"
            ));
        }
    }
    Ok(given)
}

fn is_empty(value: &Value) -> bool {
    value.is_null() || value == "" || value.as_array().is_some_and(Vec::is_empty)
}

/// The one of `candidates` that is most like `name`.
pub fn nearest<'a>(name: &str, candidates: impl IntoIterator<Item = &'a str>) -> &'a str {
    let name: String = name
        .chars()
        .take(COMPARED_CHARS_MAX)
        .flat_map(char::to_lowercase)
        .collect();
    let likeness = |key: &str| {
        strsim::jaro_winkler(&name, key) + strsim::normalized_damerau_levenshtein(&name, key)
    };
    candidates
        .into_iter()
        .max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
        .unwrap_or_default()
}
