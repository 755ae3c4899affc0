//! The client that changes keys by compare-and-set.

use std::sync::atomic::Ordering::Relaxed;

use tallystream_client::Reason;

use super::{Caller, bucket, entry};
use crate::history::{Call, Entry, Reply};

/// Less than a bucket's history, so that every revision is still there at the end.
const SWAPS_PER_KEY: u64 = 60;

impl Caller<'_> {
    pub async fn swap(mut self) {
        while self.goes_on(30).await {
            let (key, access) = (
                format!("k{}", self.work.swaps.fetch_add(1, Relaxed) / SWAPS_PER_KEY),
                self.access,
            );
            let get = async {
                match bucket(access).await?.get(&key).await {
                    Err(error) if error.reason() == Reason::KeyNotFound => {
                        Ok(Reply::Entry(Entry::default()))
                    }
                    got => got.map(entry).map(Reply::Entry),
                }
            };
            let Reply::Entry(Entry { seq: expected, .. }) =
                self.call(Call::Get { key: key.clone() }, get).await
            else {
                continue;
            };
            let (value, access) = (self.id().to_string(), self.access);
            let call = Call::Swap {
                key: key.clone(),
                expected,
                value: value.clone(),
            };
            self.call(call, async {
                Ok(Reply::Number(
                    bucket(access).await?.update(&key, value, expected).await? as i64,
                ))
            })
            .await;
        }
    }
}
