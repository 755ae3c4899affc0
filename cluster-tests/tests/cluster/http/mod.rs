//! The HTTP API. `cluster-tests/python/test_openapi.py` checks it against its document.

mod counters;
mod keys;
mod messages;
mod refusals;
mod watches;

use serde_json::json;

use crate::harness::Cluster;

/// A cluster with the counter stream C, on `c.>` with totals by the day, and the bucket B.
async fn cluster_of(size: u64) -> Cluster {
    let cluster = Cluster::start(size).await;
    let stream = json!({
        "name": "C",
        "subjects": ["c.>"],
        "allow_msg_counter": true,
        "windows": [{ "every": "day" }],
    });
    cluster.http(1, "POST /v1/streams").json(stream).ok().await;
    let bucket = json!({ "name": "B", "history": 8 });
    cluster.http(1, "POST /v1/buckets").json(bucket).ok().await;
    cluster
}
