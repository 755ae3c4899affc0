//! Replays the cases in `cluster-tests/cases` over gRPC and over the NATS protocol.
//!
//! A case is a list of steps. Each step is a JSON object with an operation (`op`), its arguments,
//! and the exact result that it must have (`expect`). `grpc` and `nats` each carry out a step in
//! their protocol, and `steps` shapes the results of both alike. `apart` replays some of the cases
//! across two clusters.

mod apart;
mod grpc;
mod nats;
mod steps;

use std::{path::Path, time::Duration};

use futures_util::future::join_all;
use serde_json::Value;
use tokio::time::{Instant, sleep};

use crate::harness::{Cluster, PATIENCE, turns};

/// Reads the cases in one file.
fn cases(file: &str) -> Vec<Value> {
    let path = Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("cases")
        .join(file);
    serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap()
}

/// Carries out each step with `run`, and describes the first one whose result is not as expected.
/// A step marked `eventually` is repeated for a while until it gives that result.
async fn run_case(case: &Value, mut run: impl AsyncFnMut(&Value) -> Value) -> Result<(), String> {
    for (number, step) in (1..).zip(case["steps"].as_array().unwrap()) {
        let patience = if step["eventually"] == true {
            PATIENCE / 4
        } else {
            Duration::ZERO
        };
        let deadline = Instant::now() + patience;
        loop {
            let result = run(step).await;
            if result == step["expect"] {
                break;
            }
            if Instant::now() >= deadline {
                return Err(format!(
                    "{}\n  step {number}: {step}\n  gave {result}",
                    case["name"]
                ));
            }
            sleep(Duration::from_millis(20)).await;
        }
    }
    Ok(())
}

/// How a case is replayed.
#[derive(Clone, Copy, Debug)]
enum Protocol {
    Grpc,
    /// Every stream and bucket has memory storage.
    GrpcInMemory,
    Nats,
}

/// A copy of `case` with file and memory storage swapped, and memory storage as the default.
fn in_memory(case: &Value) -> Value {
    let swapped = case
        .to_string()
        .replace(r#"storage":"file""#, r#"storage":"-""#)
        .replace(r#"storage":"memory""#, r#"storage":"file""#)
        .replace(r#"storage":"-""#, r#"storage":"memory""#);
    let mut case: Value = serde_json::from_str(&swapped).unwrap();

    for step in case["steps"].as_array_mut().unwrap() {
        let is_creation = step["op"] == "stream.create" || step["op"] == "kv.create_bucket";
        if is_creation && step["config"]["storage"].is_null() {
            step["config"]["storage"] = "memory".into();
        }
    }
    case
}

/// Replays all cases of a file on one cluster. The cases take turns among the nodes.
async fn replay(file: &str, protocol: Protocol, nodes: u64) {
    let cluster = Cluster::start(nodes).await;
    let cases = cases(file);
    let mut failures = Vec::new();

    for (case, id) in cases.iter().zip(cluster.ids().cycle()) {
        let verdict = match protocol {
            Protocol::Grpc => {
                let mut session = grpc::Session::new(cluster.client_at(&[id]));
                run_case(case, async |step| session.run(step).await).await
            }
            Protocol::GrpcInMemory => {
                let mut session = grpc::Session::new(cluster.client_at(&[id]));
                run_case(&in_memory(case), async |step| session.run(step).await).await
            }
            Protocol::Nats => {
                let mut session = nats::Session::new(cluster.wire(id).await);
                run_case(case, async |step| session.run(step).await).await
            }
        };
        failures.extend(verdict.err());
        clean_up(&cluster).await;
    }

    assert!(
        failures.is_empty(),
        "{} of {} cases failed with {protocol:?} on {nodes} nodes:\n{}",
        failures.len(),
        cases.len(),
        failures.join("\n")
    );
}

/// Deletes every stream, so that the next case starts without any.
async fn clean_up(cluster: &Cluster) {
    let client = cluster.client();
    for info in client.list_streams().await.unwrap() {
        let name = info.config.unwrap().name;
        client.delete_stream(&name).await.unwrap();
    }
}

/// Replays a file in every way, each on a cluster of its own.
///
/// Some cases depend on timings of a few hundred milliseconds, so no other test runs meanwhile. The
/// replays mostly wait for such times to pass, and so they can run beside each other.
async fn replay_in_every_way(file: &str) {
    let _alone = turns::take(true).await;
    let ways = [
        (Protocol::Grpc, 1),
        (Protocol::Grpc, 3),
        (Protocol::GrpcInMemory, 3),
        (Protocol::Nats, 1),
        (Protocol::Nats, 3),
    ];
    join_all(ways.map(|(protocol, nodes)| replay(file, protocol, nodes))).await;
}

/// Makes a test for each file.
macro_rules! corpus {
    ($($name:ident: $file:literal;)*) => {$(
        #[tokio::test(flavor = "multi_thread")]
        async fn $name() {
            replay_in_every_way($file).await;
        }
    )*};
}

corpus! {
    acknowledgements: "acks.json";
    buckets: "kv.json";
    counters: "counters.json";
    dedupe: "dedupe.json";
    deliveries: "consumers.json";
    retention: "retention.json";
    sources: "counter-sources.json";
    streams: "streams.json";
    stricter: "stricter.json";
}
