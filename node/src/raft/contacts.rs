//! What a leader has heard from the streams that its own follows. It changes every second, and is not replicated.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use tallystream_proto::v1::{SourceInfo, SourceKind};

use super::now;
use crate::stream::{Seq, Timestamp};

#[derive(Default)]
struct Contact {
    at: Timestamp,
    last_seq: Seq,
    caught_up_at: Timestamp,
    error: String,
}

#[derive(Default)]
pub struct Contacts(Mutex<BTreeMap<(SourceKind, String), Contact>>);

impl Contacts {
    /// The feed has answered, and ends at `last_seq`.
    pub fn heard(&self, feed: (SourceKind, String), last_seq: Seq) {
        let mut contacts = self.0.lock();
        let contact = contacts.entry(feed).or_default();
        (contact.at, contact.last_seq) = (now(), last_seq);
    }

    /// All that the feed had at the time `at` has been taken in.
    pub fn caught_up(&self, feed: (SourceKind, String), at: Timestamp) {
        self.0.lock().entry(feed).or_default().caught_up_at = at;
    }

    /// An empty `error` is none. Gives the one before.
    pub fn set_error(&self, feed: (SourceKind, String), error: String) -> String {
        std::mem::replace(&mut self.0.lock().entry(feed).or_default().error, error)
    }

    pub fn clear(&self) {
        self.0.lock().clear();
    }

    pub(super) fn describe(&self, sources: &mut [SourceInfo]) {
        let contacts = self.0.lock();
        for source in sources {
            if let Some(contact) = contacts.get(&(source.kind(), source.name.clone())) {
                source.lag = contact.last_seq.saturating_sub(source.seq);
                source.last_contact_unix_nanos = contact.at;
                source.caught_up_unix_nanos = contact.caught_up_at;
                source.error.clone_from(&contact.error);
            }
        }
    }
}
