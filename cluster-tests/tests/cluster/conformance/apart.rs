//! Replays the cases that have sources or mirrors with their origins in a second cluster.

use std::collections::BTreeSet;

use serde_json::Value;
use tallystream_proto::subject;

use super::{cases, clean_up, grpc::Session, run_case};
use crate::harness::Cluster;

const LINK: &str = "over";

/// The streams that others follow in `case`, and that follow none themselves.
fn origins(case: &Value) -> BTreeSet<String> {
    let (mut followed, mut following) = (BTreeSet::new(), BTreeSet::new());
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
    // Where they form a cycle, the first stream is the one that lives apart.
    let first = case["steps"][0]["stream"]
        .as_str()
        .filter(|first| followed.contains(*first));
    followed
        .difference(&following)
        .map(String::as_str)
        .chain(first)
        .map(str::to_owned)
        .collect()
}

/// Whether `step` is about one of `origins`, or about a subject of one.
fn is_far(case: &Value, origins: &BTreeSet<String>, step: &Value) -> bool {
    let is_origin = |step: &Value| {
        step["stream"]
            .as_str()
            .is_some_and(|name| origins.contains(name))
    };
    let steps = case["steps"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|step| is_origin(step));
    let mut filters = steps
        .filter_map(|step| step["config"]["subjects"].as_array())
        .flatten()
        .flat_map(Value::as_str);
    is_origin(step)
        || step["subject"]
            .as_str()
            .is_some_and(|it| filters.any(|filter| subject::matches(filter, it)))
}

#[tokio::test(flavor = "multi_thread")]
async fn with_the_origins_in_another_cluster() {
    let (near, far) = (Cluster::start(3).await, Cluster::start(3).await);
    near.link_to(LINK, &far).await;
    far.link_to(LINK, &near).await;
    let (mut replayed, mut failures) = (0, Vec::new());
    for case in [
        "counter-sources.json",
        "counters.json",
        "streams.json",
        "stricter.json",
    ]
    .into_iter()
    .flat_map(cases)
    {
        let origins = origins(&case);
        if origins.is_empty() {
            continue;
        }
        let mut sessions = [&near, &far].map(|cluster| Session::new(cluster.client()));
        let run = async |step: &Value| {
            let (is_far, mut step) = (is_far(&case, &origins, step), step.clone());
            let settings = step
                .get_mut("config")
                .and_then(Value::as_object_mut)
                .into_iter()
                .flatten();
            for (_, sources) in settings.filter(|(name, _)| *name == "sources" || *name == "mirror")
            {
                let sources = match sources {
                    Value::Array(sources) => sources.as_mut_slice(),
                    mirror => std::slice::from_mut(mirror),
                };
                let abroad = sources
                    .iter_mut()
                    .filter(|source| origins.contains(source["name"].as_str().unwrap()) != is_far);
                abroad.for_each(|source| source["link"] = LINK.into());
            }
            // The headers name such a source with its link, and nothing else may differ. The order of sources can.
            let mut result = sessions[usize::from(is_far)].run(&step).await;
            without_link(&mut result);
            result
        };
        failures.extend(run_case(&case, run).await.err());
        clean_up(&near).await;
        clean_up(&far).await;
        replayed += 1;
    }
    assert!(
        failures.is_empty() && replayed == 28,
        "of {replayed} cases:\n{}",
        failures.join("\n")
    );
}

fn without_link(value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(without_link),
        Value::Object(fields) => {
            fields.values_mut().for_each(without_link);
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
