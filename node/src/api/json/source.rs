//! The settings of a source or a mirror.

use serde_json::{Map, Value, json};
use tallystream_proto::v1::{StreamSource, SubjectTransform};

use super::{instant, merge, read, without_nulls};
use crate::api::time;

pub fn to_json(source: &StreamSource) -> Value {
    let transforms = source.subject_transforms.iter().map(|it| json!({ "src": it.src, "dest": it.dest }));
    without_nulls(json!({
        "name": source.name,
        "link": Some(&source.link).filter(|link| !link.is_empty()),
        "filter_subject": Some(&source.filter_subject).filter(|filter| !filter.is_empty()),
        "subject_transforms": Some(transforms.collect::<Vec<_>>()).filter(|transforms| !transforms.is_empty()),
        "opt_start_seq": Some(source.opt_start_seq).filter(|seq| *seq != 0),
        "opt_start_time": source.opt_start_time_unix_nanos.map(time::format),
    }))
}

pub fn from_json(value: &Value) -> Result<StreamSource, String> {
    #[derive(serde::Deserialize, Default)]
    #[serde(default, deny_unknown_fields)]
    struct Transform {
        src: String,
        dest: String,
    }
    let (settings, mut source): (Map<_, _>, _) = (read(value, r#"made of {"name": STREAM}"#)?, StreamSource::default());
    let set = |name: &str, value: &Value| {
        match name {
            "name" => source.name = read(value, "text")?,
            "link" => source.link = read(value, "text")?,
            "filter_subject" => source.filter_subject = read(value, "a subject")?,
            "subject_transforms" => {
                let transforms: Vec<Transform> = read(value, r#"a list of {"src": SUBJECT, "dest": SUBJECT}"#)?;
                source.subject_transforms =
                    transforms.into_iter().map(|Transform { src, dest }| SubjectTransform { src, dest }).collect();
            }
            "opt_start_seq" => source.opt_start_seq = read(value, "a sequence")?,
            "opt_start_time" => source.opt_start_time_unix_nanos = instant(value)?,
            "external" | "domain" => {
                return Err("is not a supported setting; a stream in another cluster is named with \"link\"".to_owned());
            }
            _ => {
                return Err(super::unsupported(
                    name,
                    "name link filter_subject subject_transforms opt_start_seq opt_start_time",
                ));
            }
        }
        Ok(())
    };
    merge(&settings, set).map_err(|flaw| format!("has a source whose {flaw}"))?;
    Ok(source)
}
