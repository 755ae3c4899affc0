//! A live view of keys.

use std::collections::VecDeque;

use tallystream_proto::v1::{
    KeyEntry, KeyWatchPosition, Reason, RevisionsGone, WatchKeysRequest, WatchKeysResponse,
    key_value_service_client::KeyValueServiceClient,
};

use super::{Bucket, codec::Codecs};
use crate::{
    Result,
    resumable::{ResumableCall, opener},
};

/// Selects what [`Bucket::watch`] gives.
///
/// By default a watch begins with its initial entries, which are the latest entry of each key,
/// deletes included. Then comes [`WatchEvent::EndOfInitialData`], and then every new entry.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
pub struct WatchOptions {
    /// The initial entries are all stored entries, and not only each key's latest.
    pub include_history: bool,
    /// Only puts are given.
    pub ignore_deletes: bool,
    /// Entries come without their values.
    pub meta_only: bool,
    /// There are no initial entries.
    pub updates_only: bool,
    /// If this is not 0, there are no initial entries, and the updates begin at this revision.
    pub start_revision: u64,
}

impl WatchOptions {
    /// Begins with all stored entries, and not only each key's latest.
    #[must_use]
    pub fn include_history(self, include_history: bool) -> Self {
        Self {
            include_history,
            ..self
        }
    }

    /// Gives only puts.
    #[must_use]
    pub fn ignore_deletes(self, ignore_deletes: bool) -> Self {
        Self {
            ignore_deletes,
            ..self
        }
    }

    /// Leaves out the values.
    #[must_use]
    pub fn meta_only(self, meta_only: bool) -> Self {
        Self { meta_only, ..self }
    }

    /// Leaves out the initial entries.
    #[must_use]
    pub fn updates_only(self, updates_only: bool) -> Self {
        Self {
            updates_only,
            ..self
        }
    }

    /// Leaves out the initial entries, and gives every entry from this revision on.
    #[must_use]
    pub fn start_revision(self, start_revision: u64) -> Self {
        Self {
            start_revision,
            ..self
        }
    }
}

/// What a [`KeyWatch`] gives.
#[derive(Debug, Clone, PartialEq)]
pub enum WatchEvent {
    /// A revision of a key: a value, or a marker that says that the key has none.
    Entry(KeyEntry),
    /// The entries so far show the watched keys at one point in time. This event comes once.
    EndOfInitialData,
}

/// The entries of keys as they change, from [`Bucket::watch`].
///
/// If its server fails, the watch goes on at another one, and neither misses nor repeats an entry.
pub struct KeyWatch {
    call: ResumableCall<WatchKeysRequest, WatchKeysResponse>,
    /// Events that have arrived, and that the caller has not taken yet.
    ready: VecDeque<Result<WatchEvent>>,
    codecs: Codecs,
}

impl Bucket {
    /// Watches the keys that match `filter`. The filter may have wildcards, and an empty one
    /// matches all keys.
    pub async fn watch(&self, filter: &str, options: WatchOptions) -> Result<KeyWatch> {
        KeyWatch::start(self, filter, options).await
    }
}

impl KeyWatch {
    /// Returns once the starting point is fixed, so that the watch sees every later write.
    async fn start(bucket: &Bucket, filter: &str, options: WatchOptions) -> Result<Self> {
        let WatchOptions {
            include_history,
            ignore_deletes,
            meta_only,
            updates_only,
            start_revision,
        } = options;
        let request = WatchKeysRequest {
            bucket: Some(bucket.reads.reference()),
            filter: bucket.codecs.encode_filter(filter)?,
            include_history,
            ignore_deletes,
            meta_only,
            updates_only,
            start_revision,
            resume: None,
        };

        let call = ResumableCall::new(
            &bucket.reads.client.servers,
            request,
            opener!(KeyValueServiceClient::watch_keys),
        );
        let mut watch = Self {
            call,
            ready: VecDeque::new(),
            codecs: bucket.codecs.clone(),
        };
        watch.receive().await?;
        Ok(watch)
    }

    /// Waits for the next event. This is safe to cancel.
    ///
    /// If the watch has fallen so far behind that some revisions are no longer stored, it gives the
    /// error [`Reason::RevisionGone`] in their place. After that or any other error, calling it
    /// again goes on with the watch.
    pub async fn next(&mut self) -> Result<WatchEvent> {
        loop {
            match self.ready.pop_front() {
                Some(event) => return event,
                None => self.receive().await?,
            }
        }
    }

    /// How far the watch has come. This is `None` until the initial entries have ended, and while
    /// there are events that the caller has not taken.
    pub(super) fn position(&self) -> Option<KeyWatchPosition> {
        let position = self.call.request.resume?;
        if position.initial || !self.ready.is_empty() {
            return None;
        }
        Some(position)
    }

    /// Waits for a response, queues its events, and notes the position from which to resume.
    async fn receive(&mut self) -> Result<()> {
        let response = self.call.receive().await?;
        self.call.request.resume = response.position;

        if let Some(RevisionsGone { from, to }) = response.gone {
            let message = format!(
                "revision {from} is gone, and perhaps others up to {to}: the watch has missed them"
            );
            let error = Reason::RevisionGone.because(message);
            self.ready.push_back(Err(error.into()));
        }

        self.ready.reserve(response.entries.len());
        for entry in response.entries {
            let event = self.decode(entry).map(WatchEvent::Entry);
            self.ready.push_back(event);
        }

        if response.end_of_initial_data {
            self.ready.push_back(Ok(WatchEvent::EndOfInitialData));
        }
        Ok(())
    }

    /// Decodes an entry, or only its key if the watch leaves out the values.
    fn decode(&self, entry: KeyEntry) -> Result<KeyEntry> {
        if self.call.request.meta_only {
            let key = self.codecs.decode_key(&entry.key)?;
            Ok(KeyEntry { key, ..entry })
        } else {
            self.codecs.decode(entry)
        }
    }
}
