//! Key-value buckets: a stream's subjects, read as keys.
//!
//! A key is a subject under the bucket's prefix. Its *revisions* are the sequences of its messages,
//! and its value is the body of the newest one, unless that is a marker. Putting or deleting a key
//! is an ordinary write, so this folder has no state of its own.
//!
//! [`bucket`] maps a bucket's settings to a stream's. `lease` has the fences and renewals from
//! which clients build locks, `range` works on many keys at once, and `watch` follows changes. TTLs
//! and the markers that the server stores are left to `retention`.

pub mod bucket;
pub(super) mod lease;
pub(super) mod range;
pub(super) mod watch;

use tallystream_proto::{
    header, kv as proto_kv,
    peer::{Keys, Latest},
    v1::{KeyEntry, KeyOperation, Message, Reason},
};

use crate::{
    machine::{Draft, Failure, Timestamp},
    stream::{
        Seq,
        calls::{LatestEntries, NamePage},
        context::Context,
        messages::Messages,
        names::quoted,
        retention::{Store, ttl},
    },
};

/// The key in a subject that a filter under `prefix` has covered.
fn key_in(mut subject: String, prefix: &str) -> String {
    let rest = subject.strip_prefix(prefix).unwrap_or_default();
    if rest.starts_with('.') {
        subject.drain(..=prefix.len());
    }
    subject
}

/// Reads a message as the entry of a key under `prefix`.
fn entry_of(message: Message, prefix: &str) -> KeyEntry {
    let operation = KeyOperation::of(&message);
    let fence = match operation {
        KeyOperation::Put => lease::fence_of(message.header(header::FENCE), Seq(message.seq)),
        _ => Seq::ZERO,
    };
    let expires_at = match ttl::ttl_in(message.header(header::TTL)) {
        Some(ttl) => Timestamp(message.time_unix_nanos) + ttl,
        None => Timestamp::ZERO,
    };
    KeyEntry {
        operation: operation.into(),
        fence: fence.0,
        expires_unix_nanos: expires_at.0,
        key: key_in(message.subject, prefix),
        value: message.body,
        revision: message.seq,
        created_unix_nanos: message.time_unix_nanos,
        delta: 0,
    }
}

/// Refuses to create a key that has a value.
pub(super) fn check_absent(
    draft: &Draft<'_>,
    store: &mut Store,
    subject: &str,
) -> Result<(), Failure> {
    if let Some(seq) = store.newest_value(draft, subject)? {
        let key = quoted(subject);
        let message = format!("wrong last sequence: {seq}; {key} has a value");
        return Err(Reason::WrongLastSequence.because(message).into());
    }
    Ok(())
}

/// The latest entry of each of the keys, from the first on, as far as they fit in an answer.
pub(super) fn latest_entries(
    draft: &Draft<'_>,
    messages: &mut Messages,
    request: &Latest,
) -> Result<LatestEntries, Failure> {
    let Latest { prefix, keys } = request;
    let subjects = keys
        .iter()
        .map(|key| proto_kv::subject_to_find(prefix, key));
    let newest = messages.read_newest(draft, subjects)?;

    let mut entries = Vec::with_capacity(newest.len());
    for (message, key) in newest.into_iter().zip(keys) {
        let entry = match message.seq {
            0 => KeyEntry {
                key: key.clone(),
                ..KeyEntry::default()
            },
            _ => entry_of(message, prefix),
        };
        entries.push(entry);
    }
    Ok(LatestEntries { entries })
}

/// A page of the keys that have a value.
pub(super) fn live_keys(
    cx: &Context<'_>,
    store: &mut Store,
    request: &Keys,
) -> Result<NamePage, Failure> {
    let subjects = request.subjects.clone().unwrap_or_default();
    let mut page = store.messages.list_subjects(cx, &subjects, |_| Ok(()))?;

    // In the order of their sequences, all messages of one block cost one read.
    page.subjects.sort_unstable_by_key(|state| state.last_seq);
    let mut keys = Vec::new();
    for state in page.subjects {
        if store.is_value(&cx.draft, Seq(state.last_seq))? {
            keys.push(key_in(state.subject, &request.prefix));
        }
    }
    keys.sort_unstable();
    Ok(NamePage {
        names: keys,
        next_after: page.next_after,
    })
}
