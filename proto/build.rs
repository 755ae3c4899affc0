//! Generates the gRPC code, with `protox` standing in for `protoc`.

use std::{env, error::Error, fs, path::PathBuf};

use prost::Message;

const PUBLIC: [&str; 8] = [
    "tally/v1/backups.proto",
    "tally/v1/tokens.proto",
    "tally/v1/links.proto",
    "tally/v1/streams.proto",
    "tally/v1/counters.proto",
    "tally/v1/consumers.proto",
    "tally/v1/kv.proto",
    "tally/v1/cluster.proto",
];
const PEER: [&str; 3] = [
    "tally/peer/v1/backup.proto",
    "tally/peer/v1/peer.proto",
    "tally/peer/v1/relay.proto",
];

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=tally");
    let out = PathBuf::from(env::var("OUT_DIR")?);
    fs::write(
        out.join("public.bin"),
        protox::compile(PUBLIC, ["."])?.encode_to_vec(),
    )?;
    tonic_prost_build::configure()
        .build_transport(false)
        .bytes(".")
        .enum_attribute(".tally.v1.Reason", "#[non_exhaustive]")
        .enum_attribute(".tally.v1.KeyOperation", "#[non_exhaustive]")
        // Every queue of Raft's messages would otherwise have slots of their size.
        .boxed(".tally.peer.v1.Response.kind.answer")
        .boxed(".tally.peer.v1.Response.kind.outcome")
        .btree_map(".tally.v1.StreamConfig")
        .btree_map(".tally.v1.ConsumerConfig")
        .compile_fds(protox::compile(PUBLIC.into_iter().chain(PEER), ["."])?)?;
    Ok(())
}
