//! A copy of a bucket in the client's memory.
//!
//! A watch keeps the copy current, but a watch that is silent may just as well be stuck. So the
//! cache also *probes*: it keeps asking for the bucket's last revision. Once the watch has reached
//! that revision, the copy holds everything that was written before the probe was sent.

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

use super::{Bucket, KeyWatch, WatchEvent, WatchOptions};
use crate::Result;

/// The memory that an entry is taken to need, beside its key and value.
const ENTRY_OVERHEAD_BYTES: usize = 192;
/// The shortest pause between two probes, however small `max_staleness` is.
const PROBE_PAUSE_MIN: Duration = Duration::from_millis(10);
/// The pause before the bucket is copied again, after the watch has failed.
const RELOAD_PAUSE: Duration = Duration::from_millis(500);

/// The settings of a [`Cache`].
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct CacheOptions {
    /// No answer misses a write that is older than this. The default is 1 s.
    pub max_staleness: Duration,
    /// The most memory for the copy. Keys that do not fit are read from the bucket. The default is
    /// 64 MiB.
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
    /// Sets how stale an answer may be.
    #[must_use]
    pub fn max_staleness(self, max_staleness: Duration) -> Self {
        Self {
            max_staleness,
            ..self
        }
    }

    /// Sets the most memory for the copy.
    #[must_use]
    pub fn max_bytes(self, max_bytes: usize) -> Self {
        Self { max_bytes, ..self }
    }
}

/// A copy of a bucket in memory, from [`Bucket::cache`]. A background task keeps it current until
/// it is dropped.
pub struct Cache {
    shared: Arc<Shared>,
    updater: AbortHandle,
}

/// What a [`Cache`] shares with its background task.
struct Shared {
    bucket: Bucket,
    options: CacheOptions,
    state: Mutex<State>,
}

/// The copy itself, and what is known of its freshness.
#[derive(Default)]
struct State {
    /// The entries that hold a value, by key. Both are as they are stored, and not decoded.
    values: HashMap<String, KeyEntry>,
    /// The sum of [`entry_bytes`] over `values`.
    bytes: usize,
    /// Some values did not fit, so a key that is missing here may still have a value.
    is_partial: bool,
    /// The copy reflects every write that was made before this time.
    fresh_at: Option<Instant>,
    /// The bucket's oldest revision at the last probe.
    first_revision: u64,
}

/// The answer to a probe.
struct Probe {
    sent_at: Instant,
    stream: StreamInfo,
}

impl Probe {
    /// Whether `watch` has given everything that the stream held when it answered the probe.
    fn is_reached_by(&self, watch: &KeyWatch) -> bool {
        let (Some(position), Some(state)) = (watch.position(), self.stream.state) else {
            return false;
        };
        position.stream_id == self.stream.id && position.revision >= state.last_seq
    }
}

/// The memory that an entry needs in the copy. Its key is held twice: in the entry and in the map.
fn entry_bytes(entry: &KeyEntry) -> usize {
    2 * entry.key.len() + entry.value.len() + ENTRY_OVERHEAD_BYTES
}

impl State {
    /// Applies an entry from the watch. A value that would exceed `bytes_max` is left out.
    fn apply(&mut self, mut entry: KeyEntry, bytes_max: usize) {
        if let Some(previous) = self.values.remove(&entry.key) {
            self.bytes -= entry_bytes(&previous);
        }
        if entry.operation() != KeyOperation::Put {
            return;
        }
        if self.bytes + entry_bytes(&entry) > bytes_max {
            self.is_partial = true;
            return;
        }

        self.bytes += entry_bytes(&entry);
        // The value is copied, so that it does not keep its whole response in memory.
        entry.value = entry.value.to_vec().into();
        entry.delta = 0;
        self.values.insert(entry.key.clone(), entry);
    }

    /// Records that the watch has reached `probe`.
    fn confirm(&mut self, probe: &Probe) {
        // A bucket may remove its oldest entries without telling its watches.
        let first_revision = probe.stream.state.unwrap_or_default().first_seq;
        if first_revision > self.first_revision {
            let removed = self
                .values
                .extract_if(|_, entry| entry.revision < first_revision);
            for (_, entry) in removed {
                self.bytes -= entry_bytes(&entry);
            }
        }

        self.fresh_at = Some(probe.sent_at);
        self.first_revision = first_revision;
    }
}

impl Shared {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The background task. It starts over with an empty copy whenever the watch fails.
    async fn keep_current(self: Arc<Self>) {
        loop {
            // The error is dropped. Reads go to the bucket meanwhile, and get their errors there.
            let _ = self.follow().await;
            *self.state() = State::default();
            sleep(RELOAD_PAUSE).await;
        }
    }

    /// Pauses, and then asks where the bucket's stream ends. Returns `None` if that fails.
    async fn probe(&self) -> Option<Probe> {
        sleep(PROBE_PAUSE_MIN.max(self.options.max_staleness / 4)).await;

        let target = &self.bucket.reads;
        let sent_at = Instant::now();
        let status = target.client.bucket_status(target.reference(), false).await;
        let stream = status.ok()?.stream?;
        Some(Probe { sent_at, stream })
    }

    /// Fills the copy and keeps it current, until the watch fails or misses something.
    async fn follow(&self) -> Result<()> {
        // Entries are kept as they are stored, so one that cannot be decoded fails only the reads
        // that ask for it.
        let without_codecs = Bucket {
            codecs: Default::default(),
            ..self.bucket.clone()
        };
        let mut watch = without_codecs.watch("", WatchOptions::default()).await?;
        let mut probes = std::pin::pin!(stream::repeat(()).then(|()| self.probe()));
        // The oldest probe that the watch has not reached. Later ones are dropped meanwhile.
        let mut awaited_probe = None;

        loop {
            tokio::select! {
                event = watch.next() => {
                    if let WatchEvent::Entry(entry) = event? {
                        self.state().apply(entry, self.options.max_bytes);
                    }
                }
                Some(probe) = probes.next() => awaited_probe = awaited_probe.or(probe),
            }
            if let Some(probe) = awaited_probe.take_if(|probe| probe.is_reached_by(&watch)) {
                self.state().confirm(&probe);
            }
        }
    }
}

impl Bucket {
    /// Begins to copy the bucket into memory. Until that is done, and whenever the copy may be too
    /// stale, the cache's reads go to the bucket.
    ///
    /// # Panics
    ///
    /// Panics if it is called outside a Tokio runtime.
    pub fn cache(&self, options: CacheOptions) -> Cache {
        let shared = Arc::new(Shared {
            bucket: self.clone(),
            options,
            state: Mutex::default(),
        });
        let updater = tokio::spawn(Arc::clone(&shared).keep_current()).abort_handle();
        Cache { shared, updater }
    }
}

impl Cache {
    /// Like [`Bucket::get`], but it may miss the writes of the last
    /// [`CacheOptions::max_staleness`].
    pub async fn get(&self, key: &str) -> Result<KeyEntry> {
        let bucket = &self.shared.bucket;
        match self.lookup(&bucket.codecs.encode_key(key)?) {
            Some(entry) => Ok(bucket.codecs.decode(entry)?.into_value()?),
            None => bucket.get(key).await,
        }
    }

    /// Looks up an encoded key. Returns an empty entry if the key is known to have no value, and
    /// `None` if the copy cannot tell.
    fn lookup(&self, key: &str) -> Option<KeyEntry> {
        let state = self.shared.state();
        if state.fresh_at?.elapsed() > self.shared.options.max_staleness {
            return None;
        }

        match state.values.get(key) {
            Some(entry) => Some(entry.clone()),
            None if state.is_partial => None,
            None => Some(KeyEntry {
                key: key.to_owned(),
                ..KeyEntry::default()
            }),
        }
    }

    /// How stale the copy may be, or `None` while the bucket is still being copied.
    pub fn staleness(&self) -> Option<Duration> {
        let fresh_at = self.shared.state().fresh_at?;
        Some(fresh_at.elapsed())
    }
}

impl Drop for Cache {
    fn drop(&mut self) {
        self.updater.abort();
    }
}
