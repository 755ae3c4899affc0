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

/// By default a watch gives each key's latest entry, deletes included, then the marker, then every new entry.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
pub struct WatchOptions {
    pub include_history: bool,
    pub ignore_deletes: bool,
    pub meta_only: bool,
    pub updates_only: bool,
    pub start_revision: u64,
}

impl WatchOptions {
    /// Begin with all stored entries.
    #[must_use]
    pub fn include_history(self, include_history: bool) -> Self {
        Self {
            include_history,
            ..self
        }
    }

    /// Give only puts.
    #[must_use]
    pub fn ignore_deletes(self, ignore_deletes: bool) -> Self {
        Self {
            ignore_deletes,
            ..self
        }
    }

    /// Leave out the values.
    #[must_use]
    pub fn meta_only(self, meta_only: bool) -> Self {
        Self { meta_only, ..self }
    }

    /// Begin with the marker.
    #[must_use]
    pub fn updates_only(self, updates_only: bool) -> Self {
        Self {
            updates_only,
            ..self
        }
    }

    /// Begin with the marker, and then give every entry from this revision on.
    #[must_use]
    pub fn start_revision(self, start_revision: u64) -> Self {
        Self {
            start_revision,
            ..self
        }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub enum WatchEvent {
    Entry(KeyEntry),
    /// The entries so far show the watched keys at one point in time. It comes once.
    EndOfInitialData,
}

/// See [`Bucket::watch`]. After a failure it goes on elsewhere, with no gap and no repeat.
pub struct KeyWatch {
    feed: ResumableCall<WatchKeysRequest, WatchKeysResponse>,
    ready: VecDeque<Result<WatchEvent>>,
    codecs: Codecs,
}

impl Bucket {
    /// Follows the keys under `filter`. Wildcards are allowed, and empty means all.
    pub async fn watch(&self, filter: &str, options: WatchOptions) -> Result<KeyWatch> {
        KeyWatch::start(self, filter, options).await
    }
}

impl KeyWatch {
    /// Returns once the starting point is fixed, so that the watch sees every write made after that.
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
        let feed = ResumableCall::new(
            &bucket.reads.client.servers,
            request,
            opener!(KeyValueServiceClient::watch_keys),
        );
        let mut watch = Self {
            feed,
            ready: VecDeque::new(),
            codecs: bucket.codecs.clone(),
        };
        watch.receive().await.map(|()| watch)
    }

    /// Waits for the next event. It is safe to cancel.
    ///
    /// If the watch has fallen so far behind that revisions are no longer stored, it gives the error
    /// [`Reason::RevisionGone`] in their place. After that or any other error, another call goes on.
    pub async fn next(&mut self) -> Result<WatchEvent> {
        loop {
            match self.ready.pop_front() {
                Some(event) => return event,
                None => self.receive().await?,
            }
        }
    }

    /// How far it has come, unless it has events left to give.
    pub(super) fn position(&self) -> Option<KeyWatchPosition> {
        self.feed
            .request
            .resume
            .filter(|position| self.ready.is_empty() && !position.initial)
    }

    async fn receive(&mut self) -> Result<()> {
        let response = self.feed.receive().await?;
        self.feed.request.resume = response.position;
        self.ready
            .extend(response.gone.map(|RevisionsGone { from, to }| {
            let message = format!(
                "revision {from} is gone, and perhaps others up to {to}: the watch has missed them"
            );
            Err(Reason::RevisionGone.because(message).into())
        }));
        let decode = |entry: KeyEntry| match self.feed.request.meta_only {
            true => self
                .codecs
                .decode_key(&entry.key)
                .map(|key| KeyEntry { key, ..entry }),
            false => self.codecs.decode(entry),
        };
        self.ready.extend(
            response
                .entries
                .into_iter()
                .map(|entry| decode(entry).map(WatchEvent::Entry)),
        );
        self.ready.extend(
            response
                .end_of_initial_data
                .then_some(Ok(WatchEvent::EndOfInitialData)),
        );
        Ok(())
    }
}
