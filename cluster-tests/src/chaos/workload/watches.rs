//! The clients that watch the keys and the counters, and record every event that they get.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use tallystream_client::{
    Error,
    kv::{WatchEvent, WatchOptions},
};
use tokio::time::{sleep, timeout};

use super::{Caller, FAILURE_PAUSE, WATCHERS, bucket, to_history_entry};
use crate::{
    history::{COUNT, Call, Entry, History, KEYS, Record, Reply},
    sites::{Handles, Site, WAIT_MAX},
};

/// How often a watcher that gets no event checks whether the run is over.
const END_CHECK_PAUSE: Duration = Duration::from_millis(200);

impl Caller<'_> {
    /// Watches all keys, from their first revision on.
    pub async fn watch_keys(self, watcher: usize) {
        let Some(handles) = self.watcher_handles(watcher) else {
            return;
        };
        let mut opened = None;
        let next_event = async || {
            let watch = match &mut opened {
                Some(watch) => watch,
                None => {
                    let options = WatchOptions::default().include_history(true);
                    opened.insert(bucket(&handles).await?.watch("", options).await?)
                }
            };
            match watch.next().await? {
                WatchEvent::Entry(entry) => Ok(Reply::Entry(to_history_entry(entry))),
                WatchEvent::EndOfInitialData => Ok(Reply::Done),
            }
        };
        self.record_events(KEYS, watcher, next_event).await;
    }

    /// Watches the counters of `COUNT`. The start of the watch is recorded as [`Reply::Done`].
    pub async fn watch_counters(self, watcher: usize) {
        let Some(handles) = self.watcher_handles(watcher) else {
            return;
        };
        let mut opened = None;
        let next_event = async || {
            let Some(watch) = &mut opened else {
                let counters = handles.client.counters().in_stream(COUNT);
                opened = Some(counters.watch("count.>").await?);
                return Ok(Reply::Done);
            };
            let counter = watch.next().await?;
            Ok(Reply::Entry(Entry {
                seq: counter.seq,
                subject: counter.subject,
                value: counter.val.to_string(),
            }))
        };
        self.record_events(COUNT, watcher, next_event).await;
    }

    /// Makes a client that knows all nodes. Each watcher's client tries another of them first.
    fn watcher_handles(&self, watcher: usize) -> Option<Handles> {
        let mut addresses = self.site.addresses.clone();
        addresses.rotate_left(watcher);
        Handles::new(&addresses).ok()
    }

    /// Records what `next_event` returns until the run is over. It has to be safe to cancel.
    async fn record_events(
        &self,
        stream: &str,
        watcher: usize,
        mut next_event: impl AsyncFnMut() -> Result<Reply, Error>,
    ) {
        let history = self.workload.history;
        while !self.workload.is_over.load(Relaxed) {
            let call = Call::Watch {
                stream: stream.into(),
                watcher,
            };
            tokio::select! {
                reply = history.record(self.site.number, call, next_event()) => {
                    if reply.is_failure() {
                        sleep(FAILURE_PAUSE).await;
                    }
                }
                () = self.until_over() => {}
            }
        }
    }

    async fn until_over(&self) {
        while !self.workload.is_over.load(Relaxed) {
            sleep(END_CHECK_PAUSE).await;
        }
    }
}

/// Waits until all watches of counters have begun. Nothing may be counted before that, because such
/// a watch gives only the last of the values that came before it.
pub async fn until_watching(history: &History, sites: &[Site]) -> anyhow::Result<()> {
    let watches_begun = || {
        let records = history.records();
        records
            .iter()
            .filter(|record| is_start_of_counter_watch(record))
            .count()
    };
    let wait = async {
        while watches_begun() < WATCHERS * sites.len() {
            sleep(FAILURE_PAUSE).await;
        }
    };
    Ok(timeout(WAIT_MAX, wait).await?)
}

fn is_start_of_counter_watch(record: &Record) -> bool {
    let is_counter_watch = matches!(&record.call, Call::Watch { stream, .. } if stream == COUNT);
    is_counter_watch && record.reply == Reply::Done
}
