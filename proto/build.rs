//! Generates the gRPC code, with `protox` standing in for `protoc`.

use std::{env, error::Error, fmt::Write, fs, path::PathBuf};

use prost::Message;
use tonic_prost_build::FileDescriptorSet;

const PUBLIC: [&str; 9] = [
    "tally/v1/backups.proto",
    "tally/v1/tokens.proto",
    "tally/v1/links.proto",
    "tally/v1/streams.proto",
    "tally/v1/counters.proto",
    "tally/v1/holds.proto",
    "tally/v1/consumers.proto",
    "tally/v1/kv.proto",
    "tally/v1/cluster.proto",
];
const PEER: [&str; 3] = [
    "tally/peer/v1/backup.proto",
    "tally/peer/v1/peer.proto",
    "tally/peer/v1/relay.proto",
];

/// prost derives `Eq` and `Hash` only for a message that holds no list of messages. These had them
/// in release 0.1, before acks and errors had limits, and so they have to keep them.
const HASHABLE: [&str; 7] = [
    "Ack",
    "Error",
    "IncrementResponse",
    "LimitExceeded",
    "PublishResponse",
    "ResetCounterResponse",
    "WriteResult",
];

/// The fields of `StreamConfig` from this number on need level 2.
const FIRST_LEVEL_TWO_FIELD: i32 = 33;

/// The value of `LEVEL_TWO_SETTINGS` in `src/level.rs`, as source code. A setting of level 2 is an
/// `optional` field, so that an update can leave it out.
fn level_two_settings(public: &FileDescriptorSet) -> Result<String, Box<dyn Error>> {
    let mut messages = public.file.iter().flat_map(|file| &file.message_type);
    let config = messages
        .find(|message| message.name() == "StreamConfig")
        .ok_or("no StreamConfig")?;

    let mut items = String::new();
    for field in &config.field {
        if field.number() >= FIRST_LEVEL_TWO_FIELD && field.proto3_optional() {
            let name = field.name();
            let is_in_use = format!("|config| differs_from_default(&config.{name})");
            write!(
                items,
                "LevelTwoSetting {{ name: {name:?}, is_in_use: {is_in_use} }},"
            )?;
        }
    }
    Ok(format!("&[{items}]"))
}

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=tally");
    let out = PathBuf::from(env::var("OUT_DIR")?);
    let public = protox::compile(PUBLIC, ["."])?;
    fs::write(out.join("public.bin"), public.encode_to_vec())?;
    fs::write(
        out.join("level_two_settings.rs"),
        level_two_settings(&public)?,
    )?;

    let has_grpc = cfg!(feature = "grpc");
    let mut builder = tonic_prost_build::configure();
    for message in HASHABLE {
        builder = builder.type_attribute(format!(".tally.v1.{message}"), "#[derive(Eq, Hash)]");
    }
    builder
        .build_client(has_grpc)
        .build_server(has_grpc)
        .build_transport(false)
        .bytes(".")
        .enum_attribute(".tally.v1.Reason", "#[non_exhaustive]")
        .enum_attribute(".tally.v1.KeyOperation", "#[non_exhaustive]")
        .enum_attribute(".tally.v1.HoldState", "#[non_exhaustive]")
        .enum_attribute(".tally.v1.Compression", "#[non_exhaustive]")
        .enum_attribute(".tally.v1.PersistMode", "#[non_exhaustive]")
        // Every result would otherwise have room for it.
        .boxed(".tally.v1.Error.exceeded")
        // Every queue of Raft's messages would otherwise have slots of their size.
        .boxed(".tally.peer.v1.Response.kind.answer")
        .boxed(".tally.peer.v1.Response.kind.outcome")
        .btree_map(".tally.v1.StreamConfig")
        .btree_map(".tally.v1.ConsumerConfig")
        .btree_map(".tally.v1.AcknowledgeRequest")
        .compile_fds(protox::compile(PUBLIC.into_iter().chain(PEER), ["."])?)?;
    Ok(())
}
