//! Reads bodies and queries strictly. Whatever a caller may have meant otherwise is refused.

use std::{fmt, marker::PhantomData};

use axum::{extract::Query, http::Uri};
use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use serde::{
    Deserialize, Deserializer,
    de::{
        DeserializeOwned, Error as _, MapAccess, SeqAccess, Visitor, value::MapAccessDeserializer,
    },
};
use serde_json::{Map, Value, json, value::RawValue};
use tallystream_core::{
    machine::parse_duration,
    stream::settings::{Configuration, Syntax, json::parse_object},
};
use tallystream_proto::{BATCH_WRITES_MAX, quoted};
use utoipa::{
    PartialSchema, ToSchema,
    openapi::{RefOr, Schema},
};

use super::{call::Reply, openapi::schema_from, problem::Problem};

/// A parser's error can repeat what the caller has sent, so only this much of it is passed on.
const FLAW_CHARS_MAX: usize = 400;

/// A shorter duration in settings has to have a unit. As seconds, this number is over three years.
const BARE_NANOS_MIN: u64 = 100_000_000;

/// The problem that `what` could not be parsed.
fn invalid(what: &str, flaw: impl fmt::Display) -> Problem {
    let mut flaw = flaw.to_string();
    if let Some((end, _)) = flaw.char_indices().nth(FLAW_CHARS_MAX) {
        flaw.replace_range(end.., "...");
    }
    Problem::bad_request(format!("invalid {what}: {flaw}"))
}

/// Parses a JSON object. An error names the field that it is about.
pub fn parse_json<T: DeserializeOwned>(text: &[u8]) -> Reply<T> {
    let mut parser = serde_json::Deserializer::from_slice(text);
    let Object(parsed) =
        serde_path_to_error::deserialize(&mut parser).map_err(|flaw| invalid("JSON", flaw))?;
    parser.end().map_err(|flaw| invalid("JSON", flaw))?;
    Ok(parsed)
}

/// Parses the settings of a stream or a consumer, which the core then reads.
pub fn parse_settings<C: Configuration>(text: &[u8]) -> Reply<Map<String, Value>> {
    let settings = parse_object(text).map_err(|flaw| invalid("JSON", flaw))?;
    let settings = settings.ok_or_else(|| invalid("JSON", "expected an object"))?;
    for setting in C::settings() {
        match (setting.syntax, settings.get(setting.name)) {
            (Syntax::Duration, Some(duration)) => check_not_seconds(setting.name, duration)?,
            (Syntax::Durations, Some(Value::Array(durations))) => {
                for duration in durations {
                    check_not_seconds(setting.name, duration)?;
                }
            }
            (Syntax::Json, Some(limits)) if setting.name == "consumer_limits" => {
                check_not_seconds("inactive_threshold", &limits["inactive_threshold"])?;
            }
            (Syntax::Windows, Some(Value::Array(windows))) => {
                for window in windows {
                    check_not_seconds("keep", &window["keep"])?;
                }
            }
            _ => {}
        }
    }
    Ok(settings)
}

/// In settings, a number is nanoseconds, as in JetStream. A small one was surely meant as seconds,
/// and a `duplicate_window` of 3,600 ns would let every retry count again.
fn check_not_seconds(name: &str, duration: &Value) -> Reply<()> {
    match duration.as_u64() {
        Some(number @ 1..BARE_NANOS_MIN) => {
            let flaw =
                format!("{number} would be nanoseconds; give it a unit, as in \"{number}s\"");
            Err(invalid(name, flaw))
        }
        _ => Ok(()),
    }
}

pub fn parse_query<Q: DeserializeOwned>(uri: &Uri) -> Reply<Q> {
    for (name, value) in parse_query_as::<Vec<(String, String)>>(uri)? {
        // The service takes an empty value for none. `from=` would then sum all time.
        if value.is_empty() && name != "page_token" {
            return Err(invalid("query", format!("{} has no value", quoted(&name))));
        }
        // The parser puts this character in the place of bytes that it cannot read.
        if value.contains(char::REPLACEMENT_CHARACTER) {
            return Err(invalid("query", format!("{} is not UTF-8", quoted(&name))));
        }
    }
    parse_query_as(uri)
}

fn parse_query_as<Q: DeserializeOwned>(uri: &Uri) -> Reply<Q> {
    match Query::try_from_uri(uri) {
        Ok(Query(query)) => Ok(query),
        Err(rejection) => {
            let flaw = std::error::Error::source(&rejection).unwrap_or(&rejection);
            Err(invalid("query", flaw))
        }
    }
}

/// A time from a query. There a plus stands for a space, and few callers escape that of an offset.
pub fn query_time(time: Option<String>) -> String {
    let time = time.unwrap_or_default();
    match time.rsplit_once(' ') {
        Some((local, offset)) if local.contains(':') => format!("{local}+{offset}"),
        _ => time,
    }
}

/// The bytes that are given either as text, under `name`, or in Base64.
pub fn text_or_base64(name: &str, text: Option<String>, base64: Option<String>) -> Reply<Bytes> {
    match (text, base64) {
        (text, None) => Ok(text.unwrap_or_default().into()),
        (None, Some(base64)) => match BASE64_STANDARD.decode(base64) {
            Ok(bytes) => Ok(bytes.into()),
            Err(flaw) => Err(invalid(&format!("{name}_base64"), flaw)),
        },
        (Some(_), Some(_)) => Err(Problem::bad_request(format!(
            "give {name} or {name}_base64, and not both"
        ))),
    }
}

/// Reads a condition that may be left out, but not be `null`. JavaScript writes that for `NaN`, and
/// the write would then go ahead without its condition.
pub fn not_null<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    deserializer: D,
) -> Result<Option<T>, D::Error> {
    T::deserialize(deserializer).map(Some)
}

/// A query or a body that has to be empty.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Empty {}

/// A whole number of any size, as its text. The core reads that, and refuses a fraction.
pub struct Amount(pub String);

impl<'de> Deserialize<'de> for Amount {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        // A JSON number is taken as it was written, since a parsed one may have been rounded.
        let written = Box::<RawValue>::deserialize(deserializer)?;
        let written = written.get();
        if written.starts_with(|first: char| first == '-' || first.is_ascii_digit()) {
            return Ok(Self(written.to_owned()));
        }
        match serde_json::from_str(written) {
            Ok(Text(text)) => Ok(Self(text)),
            Err(_) => Err(D::Error::custom(format!(
                "expected a whole number, such as 5 or \"5\", and not {written}"
            ))),
        }
    }
}

impl Amount {
    pub fn one() -> Self {
        Self("1".to_owned())
    }

    /// The text of `amount`, which is empty if there is none.
    pub fn text_of(amount: Option<Self>) -> String {
        amount.map(|Self(text)| text).unwrap_or_default()
    }
}

impl PartialSchema for Amount {
    fn schema() -> RefOr<Schema> {
        schema_from(json!({
            "description": "A whole number of up to 20,000 digits, as a JSON integer or a string.",
            "oneOf": [{ "type": "integer" }, { "type": "string", "pattern": "^[+-]?[0-9]+$" }],
        }))
    }
}

impl ToSchema for Amount {}

/// Text that is not empty.
#[derive(Default, Deserialize, ToSchema)]
#[serde(try_from = "String")]
#[schema(min_length = 1)]
pub struct Text(pub String);

impl TryFrom<String> for Text {
    type Error = &'static str;

    /// The service takes an empty text for none, so an empty id or bound would be ignored.
    fn try_from(text: String) -> Result<Self, Self::Error> {
        if text.is_empty() {
            Err("it is empty")
        } else {
            Ok(Self(text))
        }
    }
}

/// A duration with its unit, such as `90s`, `15m` or `1h30m`.
#[derive(Clone, Copy, Default, ToSchema)]
#[schema(value_type = String, examples("15m"))]
pub struct Duration(i64);

impl Duration {
    pub fn nanos(self) -> u64 {
        self.0.unsigned_abs()
    }

    pub fn signed_nanos(self) -> i64 {
        self.0
    }
}

impl<'de> Deserialize<'de> for Duration {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let given = Value::deserialize(deserializer)?;
        let Some(duration) = given.as_str().and_then(parse_duration) else {
            let flaw = format!(
                "expected a duration with its unit, such as \"90s\" or \"15m\", and not {given}"
            );
            return Err(D::Error::custom(flaw));
        };
        let nanos = duration.as_nanos().try_into();
        nanos
            .map(Self)
            .map_err(|_| D::Error::custom("the duration is too long"))
    }
}

/// A struct that has to be written as an object. serde would also take its fields from an array.
struct Object<T>(T);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Object<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(ObjectVisitor(PhantomData))
    }
}

struct ObjectVisitor<T>(PhantomData<T>);

impl<'de, T: Deserialize<'de>> Visitor<'de> for ObjectVisitor<T> {
    type Value = Object<T>;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, fields: A) -> Result<Object<T>, A::Error> {
        T::deserialize(MapAccessDeserializer::new(fields)).map(Object)
    }
}

/// Reads a list that is no longer than a batch. Short items take many times their size in memory,
/// so a longer one is refused before it has been built.
pub fn list<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    deserializer: D,
) -> Result<Vec<T>, D::Error> {
    deserializer.deserialize_seq(ListVisitor(PhantomData))
}

/// Reads a [`list`] of structs.
pub fn objects<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    deserializer: D,
) -> Result<Vec<T>, D::Error> {
    let objects: Vec<Object<T>> = list(deserializer)?;
    Ok(objects.into_iter().map(|Object(item)| item).collect())
}

struct ListVisitor<T>(PhantomData<T>);

impl<'de, T: Deserialize<'de>> Visitor<'de> for ListVisitor<T> {
    type Value = Vec<T>;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a list")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Vec<T>, A::Error> {
        let mut list = Vec::new();
        while let Some(item) = items.next_element()? {
            if list.len() == BATCH_WRITES_MAX {
                return Err(A::Error::custom(format!(
                    "a list holds at most {BATCH_WRITES_MAX} items"
                )));
            }
            list.push(item);
        }
        Ok(list)
    }
}
