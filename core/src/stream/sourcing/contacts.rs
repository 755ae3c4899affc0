//! What a leader has heard from its stream's feeds.
//!
//! This changes every second and only describes the stream, so it is kept in memory and is not
//! replicated. No rule depends on it.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use tallystream_proto::v1::SourceInfo;

use super::FeedId;
use crate::{machine::Timestamp, stream::Seq};

/// What has been heard from one feed.
#[derive(Default)]
struct Contact {
    heard_at: Timestamp,
    /// Where the feed ended then.
    last_seq: Seq,
    caught_up_at: Timestamp,
    /// Why the feed cannot be followed. It is empty if it can.
    error: String,
}

/// What has been heard from each feed of one stream.
#[derive(Default)]
pub struct Contacts(Mutex<BTreeMap<FeedId, Contact>>);

impl Contacts {
    fn update(&self, feed: &FeedId, change: impl FnOnce(&mut Contact)) {
        change(self.0.lock().entry(feed.clone()).or_default());
    }

    /// Notes that the feed has answered at the time `now`, and that it ends at `last_seq`.
    pub fn note_answer(&self, feed: &FeedId, last_seq: Seq, now: Timestamp) {
        self.update(feed, |contact| {
            contact.heard_at = now;
            contact.last_seq = last_seq;
        });
    }

    /// Notes that the stream has taken in all that the feed had at the time `at`.
    pub fn note_caught_up(&self, feed: &FeedId, at: Timestamp) {
        self.update(feed, |contact| contact.caught_up_at = at);
    }

    /// Notes why the feed cannot be followed, or with an empty `error` that it can.
    pub fn set_error(&self, feed: &FeedId, error: String) {
        self.update(feed, |contact| contact.error = error);
    }

    /// Forgets everything, as a replica must when it stops leading.
    pub fn clear(&self) {
        self.0.lock().clear();
    }

    /// Adds what has been heard to the descriptions of the feeds.
    pub(crate) fn describe(&self, feeds: &mut [SourceInfo]) {
        let contacts = self.0.lock();
        for feed in feeds {
            let id = FeedId {
                kind: feed.kind(),
                name: feed.name.clone(),
            };
            if let Some(contact) = contacts.get(&id) {
                feed.lag = contact.last_seq.distance_from(Seq(feed.seq));
                feed.last_contact_unix_nanos = contact.heard_at.0;
                feed.caught_up_unix_nanos = contact.caught_up_at.0;
                feed.error.clone_from(&contact.error);
            }
        }
    }
}
