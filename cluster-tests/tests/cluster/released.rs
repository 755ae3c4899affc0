//! What a release has stored still opens, and what it has offered is still there. The files are in
//! `cluster-tests/released`, and never change.

use std::{collections::BTreeSet, fs, path::PathBuf, process::Command};

use prost::Message;
use prost_types::{DescriptorProto, FileDescriptorSet};
use tallystream_proto::PUBLIC_DESCRIPTORS;

use crate::{docs::run_page_on, harness::Cluster};

/// A page of commands and their output, which shows what the released data holds.
const CONTENTS: &str = "cluster-tests/released/1/contents.md";

/// The path of a file that the first release has left.
fn released(name: &str) -> PathBuf {
    PathBuf::from(env!("CARGO_MANIFEST_DIR"))
        .join("released/1")
        .join(name)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_data_directory_of_format_1_opens_whole() {
    let mut cluster = Cluster::planned(1, &["--scrub-interval", "100ms"]).await;
    fs::create_dir_all(cluster.data_dir(1)).unwrap();
    let unpacked = Command::new("tar")
        .arg("-xzf")
        .arg(released("data.tar.gz"))
        .arg("-C")
        .arg(cluster.data_dir(1))
        .status()
        .unwrap();
    assert!(unpacked.success());

    cluster.run_all().await;
    run_page_on(&cluster, CONTENTS).await;
    let tokens = cluster.client().list_tokens().await.unwrap();
    assert_eq!(tokens[0].name, "billing");
    assert_eq!(cluster.client().list_links().await.unwrap().len(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn backups_of_format_1_restore_whole() {
    let cluster = Cluster::start(3).await;
    for stream in ["USAGE", "TOTAL", "VOTES", "JOBS", "KV_CONFIG"] {
        let backup = released(&format!("{stream}.backup"));
        cluster
            .command(&["restore", backup.to_str().unwrap()])
            .await
            .unwrap();
    }

    run_page_on(&cluster, CONTENTS).await;
}

/// Adds a line for a message, for each of its fields, and for the messages nested in it.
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

    for nested in &message.nested_type {
        message_facts(&name, nested, facts);
    }

    facts.insert(name);
}

/// One line for each fact in the descriptors that generated code or the wire depends on.
fn facts(descriptors: &[u8]) -> BTreeSet<String> {
    let mut facts = BTreeSet::new();
    for file in FileDescriptorSet::decode(descriptors).unwrap().file {
        let scope = format!("{}: {}", file.name(), file.package());
        for message in &file.message_type {
            message_facts(&scope, message, &mut facts);
        }
        for enumeration in &file.enum_type {
            let name = format!("{scope}.{}", enumeration.name());
            for value in &enumeration.value {
                facts.insert(format!("{name}.{} = {}", value.name(), value.number()));
            }
        }
        for service in &file.service {
            let name = format!("{scope}.{}", service.name());
            for call in &service.method {
                let shape = (
                    call.input_type(),
                    call.client_streaming(),
                    call.output_type(),
                    call.server_streaming(),
                );
                facts.insert(format!("{name}/{} {shape:?}", call.name()));
            }
        }
    }

    facts
}

#[test]
fn the_api_has_all_that_it_was_released_with() {
    let released_facts = facts(&fs::read(released("api.binpb")).unwrap());
    let present_facts = facts(PUBLIC_DESCRIPTORS);
    assert!(released_facts.len() > 500);

    let missing = Vec::from_iter(released_facts.difference(&present_facts));
    assert_eq!(missing, Vec::<&String>::new());
}
