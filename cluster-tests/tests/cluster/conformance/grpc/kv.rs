//! The operations on key-value buckets.

use std::collections::BTreeMap;

use serde_json::{Value, json};
use tallystream_client::{
    Client, Result, Storage,
    kv::{BucketConfig, KeyEntry, KeyWatch, WatchEvent, WatchOptions},
};

use crate::conformance::steps::*;

/// The open watches of one case, by the label that the case gives them.
#[derive(Default)]
pub struct Watches(BTreeMap<String, KeyWatch>);

/// A key entry as the cases write it. Only a history shows deltas.
fn describe(entry: &KeyEntry, step: &Value) -> Value {
    let mut described = json!({
        "key": entry.key,
        "revision": entry.revision,
        "operation": entry.operation().name(),
    });
    if step["op"] == "kv.history" {
        described["delta"] = entry.delta.into();
    }
    bytes_out(&mut described, "value", &entry.value);
    pick(&described, step, &ENTRY_FIELDS)
}

/// The result of a step that lists key entries.
fn listed(events: impl IntoIterator<Item = WatchEvent>, step: &Value) -> Value {
    let show = |event| match event {
        WatchEvent::Entry(entry) => describe(&entry, step),
        WatchEvent::EndOfInitialData => "end_of_initial_data".into(),
    };
    json!({ "entries": events.into_iter().map(show).collect::<Vec<_>>() })
}

/// The settings that a `kv.create_bucket` step asks for.
fn bucket_config(step: &Value) -> BucketConfig {
    let storage = if step["config"]["storage"] == "memory" {
        Storage::Memory
    } else {
        Storage::File
    };
    BucketConfig {
        history: number(step, "history") as u32,
        ttl: number(step, "ttl") as i64,
        max_bytes: number(step, "max_bytes") as i64,
        max_value_size: number(step, "max_value_size") as i64,
        storage: storage.into(),
        ..BucketConfig::named(text(step, "bucket"))
    }
}

impl Watches {
    pub async fn run(&mut self, client: &Client, step: &Value) -> Result<Value> {
        let name = text(step, "bucket");
        let key = text(step, "key");
        let value = bytes_in(step, "value");
        let bucket = async || client.bucket(name).await;

        Ok(match text(step, "op") {
            "kv.create_bucket" => {
                client.create_bucket(bucket_config(step)).await?;
                json!({})
            }
            "kv.delete_bucket" => {
                bucket().await?.destroy().await?;
                json!({})
            }
            "kv.status" => {
                let status = bucket().await?.status().await?;
                let config = status.config.unwrap();
                let described = json!({
                    "bucket": config.bucket.unwrap().name,
                    "values": status.values,
                    "history": config.history,
                    "ttl": config.ttl,
                });
                pick(&described, step, &BUCKET_FIELDS)
            }
            "kv.put" => json!({ "revision": bucket().await?.put(key, value).await? }),
            "kv.create" => json!({ "revision": bucket().await?.create(key, value).await? }),
            "kv.update" => {
                let expected = number(step, "revision");
                json!({ "revision": bucket().await?.update(key, value, expected).await? })
            }
            "kv.get" => describe(&bucket().await?.get(key).await?, step),
            "kv.delete" => {
                bucket().await?.delete(key).await?;
                json!({})
            }
            "kv.purge" => {
                bucket().await?.purge(key).await?;
                json!({})
            }
            "kv.history" => {
                let history = bucket().await?.history(key).await?;
                listed(history.into_iter().map(WatchEvent::Entry), step)
            }
            "kv.keys" => json!({ "keys": bucket().await?.keys("").await? }),
            "kv.watch" => {
                let options = WatchOptions::default()
                    .include_history(step["include_history"] == true)
                    .ignore_deletes(step["ignore_deletes"] == true)
                    .meta_only(step["meta_only"] == true)
                    .updates_only(step["updates_only"] == true);
                let mut watch = bucket().await?.watch(key, options).await?;
                let mut events = Vec::new();
                while events.last() != Some(&WatchEvent::EndOfInitialData) {
                    events.push(watch.next().await?);
                }
                self.0.insert(text(step, "watch").into(), watch);
                listed(events, step)
            }
            "kv.watch_next" => {
                let watch = self.0.get_mut(text(step, "watch")).unwrap();
                listed(collect(step, async || watch.next().await).await?, step)
            }
            other => panic!("unknown operation {other}"),
        })
    }
}
