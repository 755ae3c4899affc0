//! The declaration of every setting of a source or a mirror.

use std::sync::LazyLock;

use serde_json::{Map, Value};
use tallystream_proto::v1::StreamSource;

use super::{
    Configuration, Setting, Syntax,
    format::{self, Format},
    json,
    setting::field,
};

type Config = StreamSource;

const USE_A_LINK: &str = "a stream in another cluster is named with \"link\"";

impl Configuration for StreamSource {
    type Facts = ();

    const ABSENT: &[(&str, &str)] = &[
        ("external", USE_A_LINK),
        ("domain", USE_A_LINK),
        (
            "consumer",
            "a stream keeps its messages for its followers by itself",
        ),
    ];

    fn settings() -> &'static [Setting<Self>] {
        static SETTINGS: LazyLock<Vec<Setting<Config>>> = LazyLock::new(declare);
        &SETTINGS
    }
}

fn declare() -> Vec<Setting<Config>> {
    vec![
        Setting::new("name", field!(name), format::text()).means("The stream to follow"),
        Setting::new("link", field!(link), format::text())
            .means("The link to the cluster that has that stream")
            .by_default("this cluster")
            .written_if_set(),
        Setting::new(
            "filter_subject",
            field!(filter_subject),
            format::one_subject(),
        )
        .means("Take only these subjects")
        .by_default("all")
        .written_if_set(),
        Setting::new(
            "subject_transforms",
            field!(subject_transforms),
            format::transforms(),
        )
        .means("In the place of `filter_subject`: filters that do not overlap")
        .detail(
            "Each is `{\"src\": FILTER, \"dest\": SUBJECT}`, and one with no `dest` rewrites \
             nothing.",
        )
        .written_if_set(),
        Setting::new("opt_start_seq", field!(opt_start_seq), format::sequence())
            .means("Start at this sequence")
            .by_default("the first")
            .written_if_set(),
        Setting::new(
            "opt_start_time",
            field!(opt_start_time_unix_nanos),
            format::instant(),
        )
        .means("In the place of `opt_start_seq`: start at this time")
        .written_if_set(),
    ]
}

fn read_source(value: &Value) -> Result<StreamSource, String> {
    let given: Map<String, Value> = format::read(value, r#"made of {"name": STREAM}"#)?;
    let mut source = StreamSource::default();
    json::merge(&mut source, &given).map_err(|flaw| format!("has a source whose {flaw}"))?;
    Ok(source)
}

/// The format of a stream's `sources`.
pub(super) fn source_list() -> Format<Vec<StreamSource>> {
    let read_sources = |value: &Value| {
        let sources: Vec<Value> = format::read(value, "a list of sources")?;
        sources.iter().map(read_source).collect()
    };
    Format::new(Syntax::Sources, read_sources, |sources: &Vec<_>| {
        sources.iter().map(json::to_json).collect()
    })
}

/// The format of a stream's `mirror`.
pub(super) fn one_source() -> Format<Option<StreamSource>> {
    let read_mirror = |value: &Value| match value {
        Value::Null => Ok(None),
        source => read_source(source).map(Some),
    };
    Format::new(Syntax::Source, read_mirror, |mirror| {
        mirror.as_ref().map(json::to_json).into()
    })
}
