//! The client that changes keys by compare-and-set.

use std::sync::atomic::Ordering::Relaxed;

use tallystream_client::Reason;

use super::{Caller, bucket, to_history_entry};
use crate::history::{Call, Entry, Reply};

/// The clients move on to a new key after this many swaps. That is less than the bucket's history,
/// so every revision is still stored in the end.
const SWAPS_PER_KEY: u64 = 60;

impl Caller<'_> {
    /// Keeps reading a key, and setting it if it still has the revision that was read.
    pub async fn swap(mut self) {
        while self.pause_and_go_on(30).await {
            let swaps = self.workload.swaps.fetch_add(1, Relaxed);
            let key = format!("k{}", swaps / SWAPS_PER_KEY);
            if let Reply::Entry(entry) = self.get_once(&key).await {
                self.swap_once(&key, entry.seq).await;
            }
        }
    }

    async fn get_once(&mut self, key: &str) -> Reply {
        let handles = self.handles;
        let get = async {
            let entry = match bucket(handles).await?.get(key).await {
                Ok(entry) => to_history_entry(entry),
                Err(error) if error.reason() == Reason::KeyNotFound => Entry::default(),
                Err(error) => return Err(error),
            };
            Ok(Reply::Entry(entry))
        };
        self.call(Call::Get { key: key.into() }, get).await
    }

    async fn swap_once(&mut self, key: &str, expected: u64) {
        let handles = self.handles;
        let value = self.next_id().to_string();
        let call = Call::Swap {
            key: key.into(),
            expected,
            value: value.clone(),
        };
        let swap = async {
            let revision = bucket(handles).await?.update(key, value, expected).await?;
            Ok(Reply::Number(revision as i64))
        };
        self.call(call, swap).await;
    }
}
