//! The operations on key-value buckets.

use std::collections::BTreeMap;

use serde_json::{Value, json};
use tallystream_client::{
    Client, Result, Storage,
    kv::{BucketConfig, KeyEntry, KeyWatch, WatchEvent, WatchOptions},
};

use crate::conformance::steps::*;

/// By label.
#[derive(Default)]
pub struct Watches(BTreeMap<String, KeyWatch>);

fn describe(entry: &KeyEntry, step: &Value) -> Value {
    let delta = (step["op"] == "kv.history").then_some(entry.delta);
    let mut described = json!({ "key": entry.key, "revision": entry.revision, "operation": entry.operation().name(), "delta": delta });
    bytes_out(&mut described, "value", &entry.value);
    pick(&described, step, &ENTRY_FIELDS)
}

fn listed(events: impl IntoIterator<Item = WatchEvent>, step: &Value) -> Value {
    let show = |event| match event {
        WatchEvent::Entry(entry) => describe(&entry, step),
        WatchEvent::EndOfInitialData => "end_of_initial_data".into(),
    };
    json!({ "entries": events.into_iter().map(show).collect::<Vec<_>>() })
}

impl Watches {
    pub async fn run(&mut self, client: &Client, step: &Value) -> Result<Value> {
        let (name, key, value) = (
            text(step, "bucket"),
            text(step, "key"),
            bytes_in(step, "value"),
        );
        let bucket = async || client.bucket(name).await;
        Ok(match text(step, "op") {
            "kv.create_bucket" => {
                let [ttl, max_bytes, max_value_size] =
                    ["ttl", "max_bytes", "max_value_size"].map(|name| number(step, name) as i64);
                let history = number(step, "history") as u32;
                let storage = if step["config"]["storage"] == "memory" {
                    Storage::Memory
                } else {
                    Storage::File
                }
                .into();
                let config = BucketConfig {
                    history,
                    ttl,
                    max_bytes,
                    max_value_size,
                    storage,
                    ..BucketConfig::named(name)
                };
                client.create_bucket(config).await.map(|_| json!({}))?
            }
            "kv.delete_bucket" => bucket().await?.destroy().await.map(|()| json!({}))?,
            "kv.status" => {
                let status = bucket().await?.status().await?;
                let BucketConfig {
                    bucket,
                    history,
                    ttl,
                    ..
                } = status.config.unwrap();
                let described = json!({ "bucket": bucket.unwrap().name, "values": status.values, "history": history, "ttl": ttl });
                pick(&described, step, &BUCKET_FIELDS)
            }
            "kv.put" => json!({ "revision": bucket().await?.put(key, value).await? }),
            "kv.create" => json!({ "revision": bucket().await?.create(key, value).await? }),
            "kv.update" => {
                json!({ "revision": bucket().await?.update(key, value, number(step, "revision")).await? })
            }
            "kv.get" => describe(&bucket().await?.get(key).await?, step),
            "kv.delete" => bucket().await?.delete(key).await.map(|_| json!({}))?,
            "kv.purge" => bucket().await?.purge(key).await.map(|_| json!({}))?,
            "kv.history" => listed(
                bucket()
                    .await?
                    .history(key)
                    .await?
                    .into_iter()
                    .map(WatchEvent::Entry),
                step,
            ),
            "kv.keys" => json!({ "keys": bucket().await?.keys("").await? }),
            "kv.watch" => {
                let options = WatchOptions::default()
                    .include_history(step["include_history"] == true)
                    .ignore_deletes(step["ignore_deletes"] == true)
                    .meta_only(step["meta_only"] == true)
                    .updates_only(step["updates_only"] == true);
                let (mut watch, mut events) =
                    (bucket().await?.watch(key, options).await?, Vec::new());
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
