//! The settings of streams and consumers in JetStream's JSON. The core declares each of them.

use serde_json::{Map, Value};
use tallystream_core::stream::settings::json;
pub use tallystream_core::stream::settings::json::{merge_consumer, nearest};
use tallystream_proto::v1::{ConsumerConfig, Error, StreamConfig};

/// A stream's settings as a JSON object.
pub fn config_to_json(config: &StreamConfig) -> Value {
    json::to_json(config)
}

/// A consumer's settings as a JSON object.
pub fn consumer_to_json(config: &ConsumerConfig) -> Value {
    json::to_json(config)
}

/// Changes the settings that `settings` names. `null` asks for the default.
pub fn merge_config(config: &mut StreamConfig, settings: &Map<String, Value>) -> Result<(), Error> {
    json::merge_stream(config, settings)
}
