//! The clients that watch the keys and the counters, and record every event that they get.

use std::sync::atomic::Ordering::Relaxed;

use tallystream_client::{
    Error,
    kv::{WatchEvent, WatchOptions},
};
use tokio::time::{sleep, timeout};

use super::{Caller, FAILURE_PAUSE, FETCH_WAIT, WATCHERS, bucket, entry};
use crate::{
    history::{COUNT, Call, Entry, History, KEYS, Reply},
    sites::{Access, Site},
};

impl Caller<'_> {
    /// Records what `next` gives, which has to be safe to cancel.
    async fn follow(
        &self,
        stream: &str,
        watcher: usize,
        mut next: impl AsyncFnMut() -> Result<Reply, Error>,
    ) {
        while !self.work.is_over.load(Relaxed) {
            let call = Call::Watch {
                stream: stream.into(),
                watcher,
            };
            let over = async {
                while !self.work.is_over.load(Relaxed) {
                    sleep(FETCH_WAIT).await;
                }
            };
            tokio::select! {
                reply = self.work.history.record(self.site.number, call, next()) => if reply.is_failure() {
                    sleep(FAILURE_PAUSE).await;
                },
                () = over => {}
            }
        }
    }

    /// A client that knows all nodes, and begins at one of its own.
    fn roaming(&self, watcher: usize) -> Option<Access> {
        let mut addresses = self.site.addresses.clone();
        addresses.rotate_left(watcher);
        Access::new(&addresses).ok()
    }

    pub async fn watch_keys(self, watcher: usize) {
        let (Some(access), mut open) = (self.roaming(watcher), None) else {
            return;
        };
        let next = async || {
            let watch = match &mut open {
                Some(watch) => watch,
                None => open.insert(
                    bucket(&access)
                        .await?
                        .watch("", WatchOptions::default().include_history(true))
                        .await?,
                ),
            };
            Ok(if let WatchEvent::Entry(it) = watch.next().await? {
                Reply::Entry(entry(it))
            } else {
                Reply::Done
            })
        };
        self.follow(KEYS, watcher, next).await;
    }

    pub async fn watch_counters(self, watcher: usize) {
        let (Some(access), mut open) = (self.roaming(watcher), None) else {
            return;
        };
        let next = async || {
            let Some(watch) = &mut open else {
                open = Some(
                    access
                        .client
                        .counters()
                        .in_stream(COUNT)
                        .watch("count.>")
                        .await?,
                );
                return Ok(Reply::Done);
            };
            let it = watch.next().await?;
            Ok(Reply::Entry(Entry {
                seq: it.seq,
                subject: it.subject,
                value: it.val.to_string(),
            }))
        };
        self.follow(COUNT, watcher, next).await;
    }
}

/// Waits until the watches of counters have begun, since they give only the last of the values that came before.
pub async fn until_watching(history: &History, sites: &[Site]) -> anyhow::Result<()> {
    let begun = || {
        let is_start = |call: &Call| matches!(call, Call::Watch { stream, .. } if stream == COUNT);
        history
            .records()
            .iter()
            .filter(|record| is_start(&record.call) && record.reply == Reply::Done)
            .count()
    };
    let wait = async {
        while begun() < WATCHERS * sites.len() {
            sleep(FAILURE_PAUSE).await;
        }
    };
    Ok(timeout(crate::sites::PATIENCE, wait).await?)
}
