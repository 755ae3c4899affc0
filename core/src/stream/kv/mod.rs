//! Key-value buckets: a stream's subjects read as keys. Their writes are ordinary ones.

pub mod bucket;
#[path = "../retention/ttl.rs"]
mod expiry;
mod lease;
#[path = "../retention/markers.rs"]
mod markers;
mod range;
mod watch;

use tallystream_proto::{
    header, kv,
    peer::{Answer, Keys, Latest},
    v1::{KeyEntry, KeyOperation, Message, Reason},
};

use super::{Damage, Seq, names::quoted, rules::Failure, state::Stream};

/// The key in a subject that a filter under `prefix` has covered.
fn key_in(mut subject: String, prefix: &str) -> String {
    if subject.strip_prefix(prefix).is_some_and(|rest| rest.starts_with('.')) {
        subject.drain(..=prefix.len());
    }
    subject
}

fn entry_of(message: Message, prefix: &str) -> KeyEntry {
    let (operation, ttl) = (KeyOperation::of(&message), expiry::ttl_in(message.header(header::TTL)));
    KeyEntry {
        operation: operation.into(),
        fence: if operation == KeyOperation::Put {
            lease::fence_of(message.header(header::FENCE), message.seq)
        } else {
            0
        },
        expires_unix_nanos: ttl.map_or(0, |ttl| message.time_unix_nanos.saturating_add(ttl)),
        key: key_in(message.subject, prefix),
        value: message.body,
        revision: message.seq,
        created_unix_nanos: message.time_unix_nanos,
        delta: 0,
    }
}

impl Stream<'_> {
    pub(super) fn has_value(&mut self, seq: Seq) -> Result<bool, Damage> {
        Ok(self.log.record(&self.draft, seq)?.header(header::KV_OPERATION)?.is_none())
    }

    /// Refuses to create a key that has a value.
    pub fn check_absent(&mut self, subject: &str) -> Result<(), Failure> {
        match self.histories.get(&self.draft, subject)?.newest() {
            Some(newest) if self.has_value(newest.seq)? => {
                let message = format!("wrong last sequence: {}; {} has a value", newest.seq, quoted(subject));
                Err(Reason::WrongLastSequence.because(message).into())
            }
            _ => Ok(()),
        }
    }

    fn entry(&mut self, prefix: &str, seq: Seq, meta_only: bool) -> Result<KeyEntry, Damage> {
        let message =
            if meta_only { self.log.outline(&self.draft, seq)?.0 } else { self.log.message(&self.draft, seq)? };
        Ok(entry_of(message, prefix))
    }

    /// The latest entries of as many of the keys, from the first on, as fit in an answer.
    pub fn latest_entries(&mut self, request: &Latest) -> Result<Vec<KeyEntry>, Failure> {
        let subjects = request.keys.iter().map(|key| kv::subject(&request.prefix, key));
        let mut entries = self.read_newest(subjects, |stream, seq| stream.entry(&request.prefix, seq, false))?;
        for (entry, key) in entries.iter_mut().zip(&request.keys).filter(|(entry, _)| entry.revision == 0) {
            entry.key.clone_from(key);
        }
        Ok(entries)
    }

    pub fn live_keys(&mut self, request: &Keys, answer: &mut Answer) -> Result<(), Failure> {
        self.subjects(&request.subjects.clone().unwrap_or_default(), answer)?;
        let mut subjects = std::mem::take(&mut answer.subjects);
        subjects.sort_unstable_by_key(|state| state.last_seq);
        for state in subjects {
            if self.has_value(state.last_seq)? {
                answer.names.push(key_in(state.subject, &request.prefix));
            }
        }
        answer.names.sort_unstable();
        Ok(())
    }
}
