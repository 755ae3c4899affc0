//! The request for an account's info.

use std::sync::atomic::Ordering::Relaxed;

use serde_json::{Value, json};
use tallystream_proto::v1::Error;

use super::handler::{ApiHandler, LEVEL};
use crate::cluster::STREAMS_MAX;

/// How JetStream says that there is no limit.
const UNLIMITED: i32 = -1;

pub async fn info(handler: &ApiHandler) -> Result<Value, Error> {
    let usage = handler.service.usage().await?;
    Ok(json!({
        "memory": usage.memory_bytes,
        "storage": usage.bytes,
        "reserved_memory": 0,
        "reserved_storage": 0,
        "streams": usage.streams,
        "consumers": usage.consumers,
        "limits": {
            "max_memory": UNLIMITED,
            "max_storage": UNLIMITED,
            "max_streams": STREAMS_MAX,
            "max_consumers": UNLIMITED,
            "max_ack_pending": UNLIMITED,
            "memory_max_stream_bytes": UNLIMITED,
            "storage_max_stream_bytes": UNLIMITED,
            "max_bytes_required": false,
        },
        "api": {
            "level": LEVEL,
            "total": handler.port.api_calls.load(Relaxed),
            "errors": handler.port.api_errors.load(Relaxed),
        },
    }))
}
