//! A copy of a bucket in the client's memory.
//!
//! A watch keeps it current, but a silent watch proves nothing. So the cache also keeps asking for the bucket's last
//! revision. Once the watch has come that far, the copy is as fresh as the moment of asking.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use futures_util::{StreamExt, stream};
use tallystream_proto::v1::{KeyEntry, KeyOperation, StreamInfo};
use tokio::{
    task::AbortHandle,
    time::{Instant, sleep},
};

use super::{Bucket, WatchEvent, WatchOptions};
use crate::Result;

/// What an entry costs beside its key and value.
const ENTRY_OVERHEAD_BYTES: usize = 192;
const PROBE_PAUSE_MIN: Duration = Duration::from_millis(10);
const RELOAD_PAUSE: Duration = Duration::from_millis(500);

#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct CacheOptions {
    /// No answer is older than this. The default is 1 s.
    pub max_staleness: Duration,
    /// Keys that do not fit are read from the bucket. The default is 64 MiB.
    pub max_bytes: usize,
}

impl Default for CacheOptions {
    fn default() -> Self {
        Self {
            max_staleness: Duration::from_secs(1),
            max_bytes: 64 << 20,
        }
    }
}

impl CacheOptions {
    #[must_use]
    pub fn max_staleness(self, max_staleness: Duration) -> Self {
        Self {
            max_staleness,
            ..self
        }
    }

    #[must_use]
    pub fn max_bytes(self, max_bytes: usize) -> Self {
        Self { max_bytes, ..self }
    }
}

/// See [`Bucket::cache`].
pub struct Cache {
    copy: Arc<Shared>,
    keeper: AbortHandle,
}

struct Shared {
    bucket: Bucket,
    options: CacheOptions,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    values: HashMap<String, KeyEntry>,
    bytes: usize,
    /// Some values did not fit, so a miss proves nothing.
    is_partial: bool,
    /// It has all that was written before this.
    fresh_at: Option<Instant>,
    /// Older entries are gone, which a bucket need not tell its watches.
    first_revision: u64,
}

fn weight(entry: &KeyEntry) -> usize {
    2 * entry.key.len() + entry.value.len() + ENTRY_OVERHEAD_BYTES
}

impl State {
    fn take(&mut self, mut entry: KeyEntry, bytes_max: usize) {
        self.bytes -= self.values.remove(&entry.key).as_ref().map_or(0, weight);
        if entry.operation() == KeyOperation::Put && self.bytes + weight(&entry) > bytes_max {
            self.is_partial = true;
        } else if entry.operation() == KeyOperation::Put {
            self.bytes += weight(&entry);
            // A copy, so that it does not keep its whole response in memory.
            (entry.value, entry.delta) = (entry.value.to_vec().into(), 0);
            self.values.insert(entry.key.clone(), entry);
        }
    }

    fn confirm(&mut self, at: Instant, first_revision: u64) {
        if first_revision > self.first_revision {
            self.bytes -= self
                .values
                .extract_if(|_, it| it.revision < first_revision)
                .map(|it| weight(&it.1))
                .sum::<usize>();
        }
        (self.fresh_at, self.first_revision) = (Some(at), first_revision);
    }
}

impl Shared {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    async fn probe(&self) -> Option<(Instant, StreamInfo)> {
        sleep(PROBE_PAUSE_MIN.max(self.options.max_staleness / 4)).await;
        let (place, asked) = (&self.bucket.reads, Instant::now());
        Some((
            asked,
            place
                .client
                .bucket_status(place.reference(), false)
                .await
                .ok()?
                .stream?,
        ))
    }

    /// Returns when the watch has failed, or has missed something.
    async fn follow(&self) -> Result<()> {
        // Entries are kept as they are stored, so one that cannot be decoded fails only those who ask for it.
        let stored = Bucket {
            codecs: Default::default(),
            ..self.bucket.clone()
        };
        let mut watch = stored.watch("", WatchOptions::default()).await?;
        let mut probes = std::pin::pin!(stream::repeat(()).then(|()| self.probe()));
        let mut awaited = None;
        loop {
            tokio::select! {
                event = watch.next() => if let WatchEvent::Entry(entry) = event? {
                    self.state().take(entry, self.options.max_bytes);
                },
                Some(probe) = probes.next() => awaited = awaited.or(probe),
            }
            let is_reached = |(_, info): &mut (Instant, StreamInfo)| {
                watch.position().zip(info.state).is_some_and(|(at, state)| {
                    at.stream_id == info.id && at.revision >= state.last_seq
                })
            };
            if let Some((asked, info)) = awaited.take_if(is_reached) {
                self.state()
                    .confirm(asked, info.state.unwrap_or_default().first_seq);
            }
        }
    }
}

impl Bucket {
    /// Begins to copy the bucket into memory. Until that is done, and whenever the copy may be too old, reads go to the
    /// bucket.
    ///
    /// # Panics
    ///
    /// Outside a Tokio runtime.
    pub fn cache(&self, options: CacheOptions) -> Cache {
        let copy = Arc::new(Shared {
            bucket: self.clone(),
            options,
            state: Mutex::default(),
        });
        let kept = Arc::clone(&copy);
        let keeper = tokio::spawn(async move {
            loop {
                // Reads go to the bucket now, and get its errors from there.
                let _ = kept.follow().await;
                *kept.state() = State::default();
                sleep(RELOAD_PAUSE).await;
            }
        });
        Cache {
            copy,
            keeper: keeper.abort_handle(),
        }
    }
}

impl Cache {
    /// As [`Bucket::get`], but it may miss the writes of the last [`CacheOptions::max_staleness`].
    pub async fn get(&self, key: &str) -> Result<KeyEntry> {
        let codecs = &self.copy.bucket.codecs;
        match self.lookup(&codecs.encode_key(key)?) {
            Some(entry) => Ok(codecs.decode(entry)?.into_value()?),
            None => self.copy.bucket.get(key).await,
        }
    }

    fn lookup(&self, key: &str) -> Option<KeyEntry> {
        let state = self.copy.state();
        state
            .fresh_at
            .filter(|at| at.elapsed() <= self.copy.options.max_staleness)?;
        let absent = || {
            (!state.is_partial).then(|| KeyEntry {
                key: key.to_owned(),
                ..KeyEntry::default()
            })
        };
        state.values.get(key).cloned().or_else(absent)
    }

    /// How old the copy may be, once there is one.
    pub fn staleness(&self) -> Option<Duration> {
        self.copy.state().fresh_at.map(|at| at.elapsed())
    }
}

impl Drop for Cache {
    fn drop(&mut self) {
        self.keeper.abort();
    }
}
