//! The kinds of values that settings have, and how each is read from JSON and written to it.
//!
//! Every reader takes `null` for the type's zero value. Its error reads on from the setting's name:
//! "must be a whole number, not …".

use std::{collections::BTreeMap, time::Duration};

use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::{Value, json};
use tallystream_proto::v1::{Backoff, ConsumerLimits, StreamPlacement, SubjectTransform};

use super::values::UNLIMITED;
use crate::machine::Timestamp;

const DAY_NANOS: u64 = 24 * 60 * 60 * 1_000_000_000;
/// How Go writes a time that is not set.
pub const NO_TIME: &str = "0001-01-01T00:00:00Z";
/// An error repeats this many characters of a wrong value.
const ECHO_CHARS_MAX: usize = 80;

/// The words for an enum's values. The first is the default.
pub type Choices = &'static [(&'static str, i32)];

/// How people write a setting's value. The command line picks a flag's parser by this.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Syntax {
    Switch,
    Text,
    Count,
    Size,
    Duration,
    Durations,
    Percent,
    Replicas,
    Subjects,
    Links,
    Source,
    Sources,
    Windows,
    /// A destination, with or without a filter before it.
    Rewrite,
    OneOf(Choices),
    /// Where a consumer starts: one of these policies, a sequence or a time.
    Start(Choices),
    /// A value that only JSON can give.
    Json,
}

impl Syntax {
    /// Whether `value` is the default choice, or limits and allows nothing.
    pub(super) fn is_plain(self, value: &Value) -> bool {
        match self {
            Self::OneOf(choices) => value == choices[0].0,
            _ => value == "" || value == 0 || value == UNLIMITED || value == false,
        }
    }

    pub(super) fn in_words(self, value: &Value) -> String {
        if let (Self::Duration, Some(nanos)) = (self, value.as_u64()) {
            // humantime would write 35 days as a month of 30.44 days, and the rest.
            if nanos > DAY_NANOS && nanos.is_multiple_of(DAY_NANOS) {
                return format!("{}days", nanos / DAY_NANOS);
            }
            return humantime::format_duration(Duration::from_nanos(nanos)).to_string();
        }
        if let (Self::Durations, Some(durations)) = (self, value.as_array()) {
            let words = durations.iter().map(|nanos| Self::Duration.in_words(nanos));
            return Vec::from_iter(words).join(" ");
        }
        if let (Self::Windows, Some(windows)) = (self, value.as_array()) {
            return Vec::from_iter(windows.iter().map(window_in_words)).join(" ");
        }
        match value {
            Value::String(text) => text.clone(),
            other => other.to_string(),
        }
    }
}

/// A window as its flag gives it.
fn window_in_words(window: &Value) -> String {
    let every = window["every"].as_str().unwrap_or_default();
    match window["keep"].as_str() {
        Some(keep) => format!("{every}:{keep}"),
        None => every.to_owned(),
    }
}

type Read<T> = Box<dyn Fn(&Value) -> Result<T, String> + Send + Sync>;

/// The form of a value of type `T` in JSON.
pub(super) struct Format<T> {
    pub syntax: Syntax,
    pub read: Read<T>,
    pub write: Box<dyn Fn(&T) -> Value + Send + Sync>,
}

impl<T: 'static> Format<T> {
    pub fn new(
        syntax: Syntax,
        read: impl Fn(&Value) -> Result<T, String> + Send + Sync + 'static,
        write: impl Fn(&T) -> Value + Send + Sync + 'static,
    ) -> Self {
        Self {
            syntax,
            read: Box::new(read),
            write: Box::new(write),
        }
    }

    /// The same format for an optional field, which is present after any value has been read.
    pub fn always_present(self) -> Format<Option<T>>
    where
        T: Clone + Default,
    {
        let Self {
            syntax,
            read,
            write,
        } = self;
        Format::new(
            syntax,
            move |value| read(value).map(Some),
            move |field| write(&field.clone().unwrap_or_default()),
        )
    }
}

/// Reads `value` with serde. `expected` says in words what it has to be.
pub(super) fn read<T: DeserializeOwned + Default>(
    value: &Value,
    expected: &str,
) -> Result<T, String> {
    match Option::<T>::deserialize(value) {
        Ok(parsed) => Ok(parsed.unwrap_or_default()),
        Err(_) => {
            let echo: String = value.to_string().chars().take(ECHO_CHARS_MAX).collect();
            Err(format!("must be {expected}, not {echo}"))
        }
    }
}

/// A type that serde reads and writes as it is.
pub(super) trait Plain: Serialize + DeserializeOwned + Default + 'static {}

impl<T: Serialize + DeserializeOwned + Default + 'static> Plain for T {}

pub(super) fn plain<T: Plain>(syntax: Syntax, expected: &'static str) -> Format<T> {
    Format::new(
        syntax,
        move |value| read(value, expected),
        |field| json!(field),
    )
}

pub(super) fn switch() -> Format<bool> {
    plain(Syntax::Switch, "true or false")
}

pub(super) fn text() -> Format<String> {
    plain(Syntax::Text, "text")
}

pub(super) fn one_subject() -> Format<String> {
    plain(Syntax::Text, "a subject")
}

pub(super) fn subjects() -> Format<Vec<String>> {
    plain(Syntax::Subjects, "a list of subjects")
}

/// A count for which -1 means "no limit".
pub(super) fn count_limit() -> Format<i64> {
    plain(Syntax::Count, "a whole number")
}

pub(super) fn count<T: Plain>() -> Format<T> {
    plain(Syntax::Count, "a whole number from 0")
}

pub(super) fn sequence() -> Format<u64> {
    plain(Syntax::Count, "a sequence")
}

/// A number of nanoseconds, or text such as `2m`.
pub(super) fn nanoseconds<T: Plain + TryFrom<u128>>() -> Format<T> {
    let read_either = |value: &Value| {
        if let Some(duration) = value.as_str().and_then(crate::machine::parse_duration)
            && let Ok(nanos) = duration.as_nanos().try_into()
        {
            return Ok(nanos);
        }
        let expected = "a whole number of nanoseconds, or a duration such as \"2m\"";
        read(value, expected)
    };
    Format::new(Syntax::Duration, read_either, |field| json!(field))
}

/// A number of bytes, or text such as `1GiB`.
pub(super) fn size<T: Plain + TryFrom<u64>>() -> Format<T> {
    let read_either = |value: &Value| {
        if let Some(Ok(size)) = value.as_str().map(parse_size::parse_size)
            && let Ok(bytes) = size.try_into()
        {
            return Ok(bytes);
        }
        read(value, "a whole number of bytes, or a size such as \"1GiB\"")
    };
    Format::new(Syntax::Size, read_either, |field| json!(field))
}

/// JetStream writes a percentage as text, with or without a percent sign.
pub(super) fn percent() -> Format<u32> {
    const EXPECTED: &str = "a whole number of percent";
    let read_either = |value: &Value| {
        let Some(text) = value.as_str() else {
            return read(value, EXPECTED);
        };
        match text.strip_suffix('%').unwrap_or(text) {
            "" => Ok(0),
            digits => digits.parse().map_err(|_| format!("must be {EXPECTED}")),
        }
    };
    Format::new(Syntax::Percent, read_either, |percent| {
        percent.to_string().into()
    })
}

/// An enum, as a word.
pub(super) fn one_of(choices: Choices) -> Format<i32> {
    let read_word = move |value: &Value| {
        if value.is_null() || value == "" {
            return Ok(0);
        }
        match choices.iter().find(|(word, _)| value == word) {
            Some((_, number)) => Ok(*number),
            None => {
                let words = Vec::from_iter(choices.iter().map(|(word, _)| *word));
                Err(format!("must be one of {}", words.join(", ")))
            }
        }
    };
    let write_word = move |field: &i32| {
        let chosen = choices.iter().find(|(_, number)| number == field);
        let (word, _) = chosen.unwrap_or(&choices[0]);
        json!(word)
    };
    Format::new(Syntax::OneOf(choices), read_word, write_word)
}

/// A time in RFC 3339, kept as nanoseconds since 1970.
pub(super) fn instant() -> Format<Option<u64>> {
    let read_time = |value: &Value| {
        let text: String = read(value, "a time")?;
        if text.is_empty() || text == NO_TIME {
            return Ok(None);
        }
        match Timestamp::from_rfc3339(&text) {
            Some(time) => Ok(Some(time.0)),
            None => Err("must be a time such as 2030-01-31T12:00:00Z".to_owned()),
        }
    };
    Format::new(Syntax::Json, read_time, |nanos| {
        json!(nanos.map(|nanos| Timestamp(nanos).to_rfc3339()))
    })
}

/// Like [`instant`], where 0 stands for no time.
pub(super) fn instant_or_zero() -> Format<u64> {
    let Format {
        syntax,
        read,
        write,
    } = instant();
    Format::new(
        syntax,
        move |value| Ok(read(value)?.unwrap_or_default()),
        move |nanos| write(&Some(*nanos)),
    )
}

/// A list of durations.
pub(super) fn backoff() -> Format<Backoff> {
    let read_list = |value: &Value| {
        let given: Vec<Value> = read(value, "a list of durations")?;
        let waits: Result<_, _> = given.iter().map(nanoseconds().read).collect();
        Ok(Backoff { waits: waits? })
    };
    Format::new(Syntax::Durations, read_list, |backoff| json!(backoff.waits))
}

pub(super) fn consumer_limits() -> Format<ConsumerLimits> {
    #[derive(Default, Deserialize)]
    #[serde(default, deny_unknown_fields)]
    struct Given {
        inactive_threshold: Value,
        max_ack_pending: Value,
    }

    let read_limits = |value: &Value| {
        let expected = r#"{"inactive_threshold": DURATION, "max_ack_pending": N}"#;
        let given: Given = read(value, expected)?;
        Ok(ConsumerLimits {
            inactive_threshold: (nanoseconds().read)(&given.inactive_threshold)?,
            max_ack_pending: (count_limit().read)(&given.max_ack_pending)?,
        })
    };
    Format::new(Syntax::Json, read_limits, |limits| {
        let both = [
            ("inactive_threshold", limits.inactive_threshold),
            ("max_ack_pending", limits.max_ack_pending),
        ];
        both.into_iter().filter(|(_, limit)| *limit != 0).collect()
    })
}

/// JetStream's choice of servers. No node has tags, so no choice by tags could be honoured.
pub(super) fn placement() -> Format<StreamPlacement> {
    #[derive(Default, Deserialize)]
    #[serde(default, deny_unknown_fields)]
    struct Given {
        cluster: Option<String>,
        tags: Option<Vec<String>>,
        preferred: Option<String>,
    }

    let read_placement = |value: &Value| {
        let given: Given = read(value, r#"{"cluster": NAME}"#)?;
        if given.tags.is_some_and(|tags| !tags.is_empty()) {
            return Err("cannot have tags, since nodes have none".to_owned());
        }
        if given.preferred.is_some_and(|name| !name.is_empty()) {
            return Err("cannot have a preferred server".to_owned());
        }
        let cluster = given.cluster.unwrap_or_default();
        Ok(StreamPlacement { cluster })
    };
    Format::new(
        Syntax::Json,
        read_placement,
        |placement| json!({ "cluster": placement.cluster }),
    )
}

/// Users' notes. What nats-server notes there about itself is left out.
pub(super) fn metadata() -> Format<BTreeMap<String, String>> {
    let read_notes = |value: &Value| {
        let mut notes: BTreeMap<String, String> = read(value, "an object whose values are text")?;
        notes.retain(|name, _| !name.starts_with("_nats."));
        Ok(notes)
    };
    Format::new(Syntax::Json, read_notes, |notes| json!(notes))
}

fn transform_to_json(transform: &SubjectTransform) -> Value {
    json!({ "src": transform.src, "dest": transform.dest })
}

/// A stream's own rewrite of subjects, which needs a `dest`.
pub(super) fn one_transform() -> Format<Option<SubjectTransform>> {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Given {
        #[serde(default)]
        src: String,
        dest: String,
    }

    let read_transform = |value: &Value| {
        let given: Option<Given> = read(value, r#"{"src": SUBJECT, "dest": SUBJECT}"#)?;
        Ok(given.map(|Given { src, dest }| SubjectTransform { src, dest }))
    };
    Format::new(Syntax::Json, read_transform, |field| {
        json!(field.as_ref().map(transform_to_json))
    })
}

/// A source's filters, of which those with a `dest` also rewrite.
pub(super) fn transforms() -> Format<Vec<SubjectTransform>> {
    #[derive(Default, Deserialize)]
    #[serde(default, deny_unknown_fields)]
    struct Given {
        src: String,
        dest: String,
    }

    let read_transforms = |value: &Value| {
        let given: Vec<Given> = read(value, r#"a list of {"src": SUBJECT, "dest": SUBJECT}"#)?;
        let into_transform = |Given { src, dest }| SubjectTransform { src, dest };
        Ok(Vec::from_iter(given.into_iter().map(into_transform)))
    };
    Format::new(Syntax::Json, read_transforms, |field| {
        field.iter().map(transform_to_json).collect()
    })
}
