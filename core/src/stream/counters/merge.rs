//! A counter as a sum of portions, and how two contributors merge what they know of it.
//!
//! This is a state-based CRDT. Every part of the state only grows: a portion by its version, the
//! deleted part of a portion by its own version, and the repeats as a set. A merge takes the
//! greater of each. So merges in any order, repeated any number of times, end in the same state.
//!
//! A client that fails over may have its transaction applied by two contributors. A merge notices
//! that while both portions still carry the transaction, and records it as a *repeat*. Only the
//! first copy of a repeat counts. The record stays until every copy has been deleted.
//!
//! In the messages, the field `side` holds a contributor's [`Incarnation`].

use std::collections::BTreeMap;

use tallystream_proto::v1::{CounterState, PortionState, RepeatedTxn, Txn};

use crate::{
    machine::Damage,
    stream::{Incarnation, number::Number},
};

/// The portion of `contributor`, if it has one.
pub fn portion(state: &CounterState, contributor: Incarnation) -> Option<&PortionState> {
    state
        .portions
        .iter()
        .find(|portion| portion.side == contributor.0)
}

/// The portion of `contributor`, which is added if it has none.
pub fn portion_mut(state: &mut CounterState, contributor: Incarnation) -> &mut PortionState {
    let side = contributor.0;
    let portions = &mut state.portions;
    let place = portions.partition_point(|portion| portion.side < side);
    if portions.get(place).is_none_or(|other| other.side != side) {
        let empty = PortionState {
            side,
            ..PortionState::default()
        };
        portions.insert(place, empty);
    }
    &mut portions[place]
}

/// Whether a deletion of the counter has covered this copy of a transaction.
fn is_deleted(state: &CounterState, copy: &Txn) -> bool {
    portion(state, Incarnation(copy.side))
        .is_none_or(|portion| copy.version <= portion.deleted_version)
}

/// The transactions that the portions still carry.
fn recent_txns(state: &CounterState) -> impl Iterator<Item = &Txn> {
    state.portions.iter().flat_map(|portion| &portion.txns)
}

/// Every copy of the transactions that are recorded as repeats.
fn recorded_copies(state: &CounterState) -> impl Iterator<Item = &Txn> {
    state.repeats.iter().flat_map(|repeat| &repeat.copies)
}

/// The first copy of a transaction that any contributor is known to have applied.
pub fn recall<'a>(state: &'a CounterState, id: &[u8]) -> Option<&'a Txn> {
    let repeats = &state.repeats;
    let repeated = match repeats.binary_search_by(|repeat| (*repeat.id).cmp(id)) {
        Ok(place) => &repeats[place].copies[..],
        Err(_) => &[],
    };
    let mut copies = repeated.iter().chain(recent_txns(state));
    copies.find(|txn| txn.id == id)
}

/// The increments of one portion that are repeats, and so do not count.
struct Voided {
    count: u64,
    sum: Number,
}

impl Voided {
    const NONE: Self = Self {
        count: 0,
        sum: Number::ZERO,
    };
}

/// What does not count of each portion, by the `side` of that portion.
fn voided(state: &CounterState) -> Result<BTreeMap<u64, Voided>, Damage> {
    let mut by_contributor = BTreeMap::new();
    for repeat in &state.repeats {
        // Deleting any copy deletes the transaction. Otherwise its first copy counts.
        let is_any_deleted = repeat.copies.iter().any(|copy| is_deleted(state, copy));
        let counted_copies = if is_any_deleted { 0 } else { 1 };

        for copy in repeat.copies.iter().skip(counted_copies) {
            if !is_deleted(state, copy) {
                let mut voided = by_contributor.remove(&copy.side).unwrap_or(Voided::NONE);
                voided.count += 1;
                voided.sum += Number::stored(&copy.amount)?;
                by_contributor.insert(copy.side, voided);
            }
        }
    }
    Ok(by_contributor)
}

/// What each portion adds to the counter. A portion is left out unless it has an increment that is
/// neither deleted nor a repeat.
pub fn values(state: &CounterState) -> Result<Vec<(&PortionState, Number)>, Damage> {
    let mut by_contributor = voided(state)?;
    let mut values = Vec::new();
    for portion in &state.portions {
        let voided = by_contributor.remove(&portion.side).unwrap_or(Voided::NONE);
        // A portion's version counts its increments.
        if portion.version.saturating_sub(portion.deleted_version) > voided.count {
            let undeleted = Number::stored(&portion.val)? - Number::stored(&portion.deleted_val)?;
            values.push((portion, undeleted - voided.sum));
        }
    }
    Ok(values)
}

/// The counter's value, or `None` if the counter does not exist.
pub fn total(state: &CounterState) -> Result<Option<Number>, Damage> {
    let values = values(state)?.into_iter().map(|(_, value)| value);
    Ok(values.reduce(|sum, value| sum + value))
}

/// Deletes exactly the increments that `state` has. Those that it has not seen yet still count.
pub fn delete(state: &mut CounterState) {
    for portion in &mut state.portions {
        portion.deleted_version = portion.version;
        portion.deleted_val = portion.val.clone();
    }
    state.repeats.clear();
}

/// Merges `remote` into `local`, and says whether that has changed anything.
pub fn merge(local: &mut CounterState, remote: &CounterState) -> bool {
    let mut is_changed = false;
    for remote_portion in &remote.portions {
        let local_portion = portion_mut(local, Incarnation(remote_portion.side));
        is_changed |= merge_portion(local_portion, remote_portion);
    }
    let repeats = find_repeats(local, remote);
    is_changed |= repeats != local.repeats;
    local.repeats = repeats;
    is_changed
}

/// Takes the newer value and the newer deletion, and says whether either was the remote one.
fn merge_portion(local: &mut PortionState, remote: &PortionState) -> bool {
    let has_newer_value = remote.version > local.version;
    if has_newer_value {
        *local = PortionState {
            deleted_version: local.deleted_version,
            deleted_val: std::mem::take(&mut local.deleted_val),
            ..remote.clone()
        };
    }
    let has_newer_deletion = remote.deleted_version > local.deleted_version;
    if has_newer_deletion {
        local.deleted_version = remote.deleted_version;
        local.deleted_val = remote.deleted_val.clone();
    }
    has_newer_value || has_newer_deletion
}

/// The repeats that either state has recorded, and those that the `merged` portions show.
fn find_repeats(merged: &CounterState, remote: &CounterState) -> Vec<RepeatedTxn> {
    let recorded = recorded_copies(merged).chain(recorded_copies(remote));
    let mut copies: Vec<&Txn> = recorded.chain(recent_txns(merged)).collect();
    copies.sort_unstable_by_key(|copy| (&copy.id, copy.side, copy.version));
    copies.dedup_by_key(|copy| (&copy.id, copy.side, copy.version));

    let mut repeats = Vec::new();
    for copies in copies.chunk_by(|a, b| a.id == b.id) {
        let has_two_contributors = copies.iter().any(|copy| copy.side != copies[0].side);
        if has_two_contributors && !copies.iter().all(|copy| is_deleted(merged, copy)) {
            repeats.push(RepeatedTxn {
                id: copies[0].id.clone(),
                copies: copies.iter().copied().cloned().collect(),
            });
        }
    }
    repeats
}

/// Whether a contributor could have sent `state`, as far as the arithmetic here relies on that.
pub fn is_sound(state: &CounterState) -> bool {
    let is_number = |text: &str| text.is_empty() || Number::foreign(text).is_some();
    let is_sound_portion = |portion: &PortionState| {
        (portion.deleted_version..u64::MAX / 2).contains(&portion.version)
            && is_number(&portion.val)
            && is_number(&portion.deleted_val)
    };
    let mut txns = recorded_copies(state).chain(recent_txns(state));

    state.portions.is_sorted_by(|a, b| a.side < b.side)
        && state.portions.iter().all(is_sound_portion)
        && txns.all(|txn| is_number(&txn.amount) && is_number(&txn.val))
}
