//! What a release has stored still opens, and what it has offered is still there. The files are in
//! `cluster-tests/released`, and never change.

use std::{collections::BTreeSet, fs, path::PathBuf, process::Command};

use prost::Message;
use prost_types::{DescriptorProto, FileDescriptorSet};
use tallystream_proto::PUBLIC_DESCRIPTORS;

use crate::{docs::run_page_on, harness::Cluster};

const CONTENTS: &str = "cluster-tests/released/1/contents.md";

fn released(name: &str) -> PathBuf {
    PathBuf::from(env!("CARGO_MANIFEST_DIR"))
        .join("released/1")
        .join(name)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_data_directory_of_format_1_opens_whole() {
    let mut cluster = Cluster::planned(1, &["--scrub-interval", "100ms"]).await;
    fs::create_dir_all(cluster.data_dir(1)).unwrap();
    let mut tar = Command::new("tar");
    assert!(
        tar.arg("-xzf")
            .arg(released("data.tar.gz"))
            .arg("-C")
            .arg(cluster.data_dir(1))
            .status()
            .unwrap()
            .success()
    );
    cluster.run_all().await;
    run_page_on(&cluster, CONTENTS).await;
    assert_eq!(
        cluster.client().list_tokens().await.unwrap()[0].name,
        "billing"
    );
    assert_eq!(cluster.client().list_links().await.unwrap().len(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn backups_of_format_1_restore_whole() {
    let cluster = Cluster::start(3).await;
    for stream in ["USAGE", "TOTAL", "VOTES", "JOBS", "KV_CONFIG"] {
        cluster
            .command(&[
                "restore",
                released(&format!("{stream}.backup")).to_str().unwrap(),
            ])
            .await
            .unwrap();
    }
    run_page_on(&cluster, CONTENTS).await;
}

fn message_facts(scope: &str, message: &DescriptorProto, facts: &mut BTreeSet<String>) {
    let name = format!("{scope}.{}", message.name());
    for field in &message.field {
        let oneof = field
            .oneof_index
            .map(|index| message.oneof_decl[index as usize].name());
        let kind = (field.label(), field.r#type(), field.type_name(), oneof);
        facts.insert(format!(
            "{name}.{} = {} {kind:?}",
            field.name(),
            field.number()
        ));
    }
    message
        .nested_type
        .iter()
        .for_each(|nested| message_facts(&name, nested, facts));
    facts.insert(name);
}

/// All that generated code or the wire depends on.
fn facts(descriptors: &[u8]) -> BTreeSet<String> {
    let mut facts = BTreeSet::new();
    for file in FileDescriptorSet::decode(descriptors).unwrap().file {
        let scope = format!("{}: {}", file.name(), file.package());
        file.message_type
            .iter()
            .for_each(|message| message_facts(&scope, message, &mut facts));
        for choice in &file.enum_type {
            facts.extend(
                choice
                    .value
                    .iter()
                    .map(|it| format!("{scope}.{}.{} = {}", choice.name(), it.name(), it.number())),
            );
        }
        for (service, call) in file
            .service
            .iter()
            .flat_map(|it| it.method.iter().map(move |call| (it.name(), call)))
        {
            let shape = (
                call.input_type(),
                call.client_streaming(),
                call.output_type(),
                call.server_streaming(),
            );
            facts.insert(format!("{scope}.{service}/{} {shape:?}", call.name()));
        }
    }
    facts
}

#[test]
fn the_api_has_all_that_it_was_released_with() {
    let (then, now) = (
        facts(&fs::read(released("api.binpb")).unwrap()),
        facts(PUBLIC_DESCRIPTORS),
    );
    assert!(then.len() > 500);
    assert_eq!(Vec::from_iter(then.difference(&now)), Vec::<&String>::new());
}
