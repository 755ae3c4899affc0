//! The setting `republish`: its form in JSON, and its rules.

use serde::Deserialize;
use serde_json::{Value, json};
use tallystream_proto::{
    subject,
    v1::{Republish, StreamConfig, SubjectTransform},
};

use super::{
    Syntax,
    format::{self, Format},
    transform,
};
use crate::stream::names::quoted;

/// An object, or the text of the flag: `DEST` or `SRC DEST`.
pub(super) fn format() -> Format<Republish> {
    #[derive(Default, Deserialize)]
    #[serde(default, deny_unknown_fields)]
    struct Given {
        src: String,
        dest: String,
        headers_only: bool,
    }

    let read_either = |value: &Value| {
        if let Some(text) = value.as_str() {
            let (src, dest) = text.trim().split_once(' ').unwrap_or(("", text.trim()));
            return Ok(Republish {
                src: src.to_owned(),
                dest: dest.trim().to_owned(),
                headers_only: false,
            });
        }
        let given: Given = format::read(value, r#"{"src": SUBJECT, "dest": SUBJECT}"#)?;
        Ok(Republish {
            src: given.src,
            dest: given.dest,
            headers_only: given.headers_only,
        })
    };
    Format::new(Syntax::Rewrite, read_either, |republish| {
        let mut object = json!({ "src": republish.src, "dest": republish.dest });
        if republish.headers_only {
            object["headers_only"] = true.into();
        }
        object
    })
}

/// The rewrite by which a stream with these settings republishes, if it does.
pub fn republishing(config: &StreamConfig) -> Option<SubjectTransform> {
    let republish = config.republish.as_ref()?;
    (*republish != Republish::default()).then(|| SubjectTransform {
        src: republish.src.clone(),
        dest: republish.dest.clone(),
    })
}

/// Fills in the defaults, and checks the result.
pub(super) fn normalize(config: &mut StreamConfig) -> Result<(), String> {
    let Some(mut rewrite) = republishing(config) else {
        return Ok(());
    };
    transform::normalize(&mut rewrite);
    transform::check(&rewrite).map_err(|flaw| format!("republish: {flaw}"))?;
    if let Some(republish) = &mut config.republish {
        republish.src = rewrite.src;
        republish.dest = rewrite.dest;
    }
    check_no_cycle(config)
}

/// Refuses settings under which the stream would take in what it republishes.
pub(super) fn check_no_cycle(config: &StreamConfig) -> Result<(), String> {
    let Some(mut rewrite) = republishing(config) else {
        return Ok(());
    };
    // From `>` to `>` keeps each subject. That makes no cycle if a transform has moved every
    // message off the stream's subjects.
    if rewrite.dest == ">"
        && rewrite.src == ">"
        && let Some(own) = &config.subject_transform
        && config.subjects == [own.src.as_str()]
    {
        rewrite = own.clone();
    }

    let results = transform::results(&rewrite);
    match config
        .subjects
        .iter()
        .find(|own| subject::overlap(own, &results))
    {
        Some(own) => Err(format!(
            "republish forms a cycle, since its dest overlaps the stream's subject {}",
            quoted(own)
        )),
        None => Ok(()),
    }
}
