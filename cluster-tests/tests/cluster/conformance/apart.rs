//! Replays the cases that have sources or mirrors with their origins in a second cluster.

use std::collections::BTreeSet;

use serde_json::Value;
use tallystream_proto::subject;

use super::{cases, clean_up, grpc::Session, run_case};
use crate::harness::Cluster;

/// The name by which each of the two clusters knows the other.
const LINK: &str = "over";

/// The streams that others follow in `case`, and that follow none themselves.
fn origins(case: &Value) -> BTreeSet<String> {
    let mut followed = BTreeSet::new();
    let mut following = BTreeSet::new();
    for step in case["steps"].as_array().unwrap() {
        let sources = step["config"]["sources"].as_array().into_iter().flatten();
        for name in sources
            .chain([&step["config"]["mirror"]])
            .filter_map(|source| source["name"].as_str())
        {
            followed.insert(name.to_owned());
            following.insert(step["stream"].as_str().unwrap().to_owned());
        }
    }

    let mut origins = &followed - &following;
    // Where the streams form a cycle, the first one lives apart.
    let first = case["steps"][0]["stream"].as_str();
    if let Some(first) = first
        && followed.contains(first)
    {
        origins.insert(first.to_owned());
    }
    origins
}

/// Whether `step` is about one of `origins`, or about a subject of one.
fn is_far(case: &Value, origins: &BTreeSet<String>, step: &Value) -> bool {
    let is_origin = |step: &Value| {
        step["stream"]
            .as_str()
            .is_some_and(|name| origins.contains(name))
    };
    if is_origin(step) {
        return true;
    }
    let Some(step_subject) = step["subject"].as_str() else {
        return false;
    };

    let steps = case["steps"].as_array().unwrap();
    steps
        .iter()
        .filter(|step| is_origin(step))
        .filter_map(|step| step["config"]["subjects"].as_array())
        .flatten()
        .flat_map(Value::as_str)
        .any(|filter| subject::matches(filter, step_subject))
}

/// Names the link in each source or mirror of `step` whose stream is in the other cluster.
/// `is_far` says whether the step itself runs in the cluster of the origins.
fn add_links(step: &mut Value, origins: &BTreeSet<String>, is_far: bool) {
    let Some(config) = step.get_mut("config").and_then(Value::as_object_mut) else {
        return;
    };
    for setting in ["sources", "mirror"] {
        let sources = match config.get_mut(setting) {
            Some(Value::Array(sources)) => sources.as_mut_slice(),
            Some(mirror) => std::slice::from_mut(mirror),
            None => continue,
        };
        for source in sources {
            let is_source_far = origins.contains(source["name"].as_str().unwrap());
            if is_source_far != is_far {
                source["link"] = LINK.into();
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn with_the_origins_in_another_cluster() {
    let near = Cluster::start(3).await;
    let far = Cluster::start(3).await;
    near.link_to(LINK, &far).await;
    far.link_to(LINK, &near).await;

    let files = [
        "counter-sources.json",
        "counters.json",
        "streams.json",
        "stricter.json",
    ];
    let mut replayed = 0;
    let mut failures = Vec::new();
    for case in files.into_iter().flat_map(cases) {
        let origins = origins(&case);
        if origins.is_empty() {
            continue;
        }

        let mut near_session = Session::new(near.client());
        let mut far_session = Session::new(far.client());
        let run = async |step: &Value| {
            let is_far = is_far(&case, &origins, step);
            let mut step = step.clone();
            add_links(&mut step, &origins, is_far);
            let session = if is_far {
                &mut far_session
            } else {
                &mut near_session
            };
            let mut result = session.run(&step).await;
            without_link(&mut result);
            result
        };
        failures.extend(run_case(&case, run).await.err());
        clean_up(&near).await;
        clean_up(&far).await;
        replayed += 1;
    }

    assert!(
        failures.is_empty(),
        "of {replayed} cases:\n{}",
        failures.join("\n")
    );
    assert_eq!(replayed, 28);
}

/// Undoes the only two ways in which a link may change a result: headers name a source together
/// with its link, and the sources may come in another order.
fn without_link(value: &mut Value) {
    match value {
        Value::Array(items) => {
            for item in items {
                without_link(item);
            }
        }
        Value::Object(fields) => {
            for field in fields.values_mut() {
                without_link(field);
            }
            if let Some(Value::String(json)) = fields.get_mut("Nats-Counter-Sources") {
                let mut sources: Value = serde_json::from_str(json).unwrap();
                sources.sort_all_objects();
                *json = sources.to_string();
            }
        }
        Value::String(text) => *text = text.replace(&format!("{LINK}/"), ""),
        _ => {}
    }
}
