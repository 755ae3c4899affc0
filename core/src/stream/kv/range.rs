//! Reads and deletes ranges of keys.

use tallystream_proto::{
    header,
    peer::{DeleteKeys, Keys, Subjects},
    v1::KeyOperation,
};

use super::bucket;
use crate::{
    machine::{Damage, Failure},
    stream::{
        calls::{KeyPage, Removed},
        context::Context,
        head::{Job, Work},
        messages::{Messages, record::NewMessage},
        names,
        retention::Store,
    },
};

/// A page of the keys in a range, with their entries.
pub fn read(cx: &Context<'_>, messages: &mut Messages, request: &Keys) -> Result<KeyPage, Failure> {
    let subjects = Subjects {
        with_last_message: true,
        ..request.subjects.clone().unwrap_or_default()
    };
    let page = messages.list_subjects(cx, &subjects, |_| Ok(()))?;

    // A reader that is catching up gets markers too, because it may have the values that they hide.
    let includes_markers = subjects.changed_after.is_some();
    let entries = page
        .subjects
        .into_iter()
        .filter_map(|state| state.last_message)
        .map(|message| super::entry_of(message, &request.prefix))
        .filter(|entry| includes_markers || entry.operation() == KeyOperation::Put);
    Ok(KeyPage {
        entries: entries.collect(),
        next_after: page.next_after,
        next_seq: page.next_seq,
        last_seq: page.last_seq,
    })
}

/// Starts the job that deletes a range. The job counts the values in the reply.
pub fn delete(cx: &Context<'_>, store: &mut Store, range: &DeleteKeys) -> Result<Removed, Failure> {
    bucket::check_writable(cx.config)?;
    if let Some(subjects) = &range.subjects {
        names::filters_or_all(&subjects.filters)?;
    }
    if range.purge {
        Store::check_purge_allowed(cx)?;
    }
    store.start_job(Job::of(Work::DeleteKeys(range.clone())));
    Ok(Removed { count: 0 })
}

/// Deletes a page of the range, and adds the values to `deleted`. Says whether there may be more.
pub fn delete_some(
    cx: &mut Context<'_>,
    store: &mut Store,
    range: &mut DeleteKeys,
    deleted: &mut u64,
) -> Result<bool, Damage> {
    let subjects = range.subjects.get_or_insert_default();
    let filters: Vec<&str> = subjects.filters.iter().map(String::as_str).collect();
    store.messages.flush_subjects(&mut cx.draft);
    let page = store.messages.subjects_in_order(cx, subjects, &filters)?;

    let is_behind = store.is_behind(cx)?;
    for state in page.subjects {
        if is_behind && !store.expire_subject(cx, &state.subject)? {
            return Ok(true);
        }
        if !delete_key(cx, store, &state.subject, range.purge, deleted)? {
            return Ok(true);
        }
        subjects.after = state.subject;
    }
    let Some(after) = page.next_after else {
        return Ok(false);
    };
    subjects.after = after;
    Ok(true)
}

/// Puts a marker on one key. Returns false if the plan was full before that was done.
fn delete_key(
    cx: &mut Context<'_>,
    store: &mut Store,
    subject: &str,
    purge: bool,
    deleted: &mut u64,
) -> Result<bool, Damage> {
    let has_value = store.newest_value(&cx.draft, subject)?.is_some();
    let mut count = store.messages.history(&cx.draft, subject)?.count;
    let has_history_to_purge = purge && count > 1;
    if !has_value && !has_history_to_purge {
        return Ok(true);
    }

    let headers: &[_] = if purge {
        &[(header::KV_OPERATION, "PURGE"), (header::ROLLUP, "sub")]
    } else {
        &[(header::KV_OPERATION, "DEL")]
    };
    let marker = NewMessage::new(subject, headers, &[]);
    // A purge removes the key's history. In a full bucket, so does a deletion, as far as it must.
    // Once the key's last message is gone, the marker has to follow in the same plan.
    while count > 0 {
        if cx.draft.is_overdrawn() {
            return Ok(false);
        }
        if !purge && store.has_room_for(cx, &marker) {
            break;
        }
        store.remove_oldest(cx, subject)?;
        count -= 1;
    }
    store.add_marker(cx, &marker)?;
    if has_value {
        *deleted += 1;
    }
    Ok(true)
}
