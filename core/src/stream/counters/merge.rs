//! One counter as a sum of portions, and how two sides' knowledge of it is merged.
//!
//! Every part only grows: a portion by its version, its deleted part by that one's version, and the repeats as a set.
//! A merge takes the greater of each, so any order and any repetition of merges ends in the same state.
//!
//! A transaction that two sides have applied is noticed while both portions still carry it. That is recorded as a
//! *repeat*, which stays when they have forgotten it, until every copy has been deleted.

use std::collections::BTreeMap;

use tallystream_proto::v1::{CounterState, PortionState, RepeatedTxn, Txn};

use crate::stream::{Damage, number::Number};

fn portion(state: &CounterState, side: u64) -> Option<&PortionState> {
    state.portions.iter().find(|portion| portion.side == side)
}

/// The portion of `side`, which is added if there is none.
pub fn portion_mut(state: &mut CounterState, side: u64) -> &mut PortionState {
    let place = state.portions.partition_point(|portion| portion.side < side);
    if state.portions.get(place).is_none_or(|portion| portion.side != side) {
        state.portions.insert(place, PortionState { side, ..PortionState::default() });
    }
    &mut state.portions[place]
}

fn is_deleted(state: &CounterState, copy: &Txn) -> bool {
    portion(state, copy.side).is_none_or(|portion| copy.version <= portion.deleted_version)
}

/// The first answer to a transaction that any side is known to have applied.
pub fn recall<'a>(state: &'a CounterState, id: &[u8]) -> Option<&'a Txn> {
    let repeat = state.repeats.binary_search_by(|repeat| (*repeat.id).cmp(id)).ok();
    let copies = repeat.into_iter().flat_map(|place| &state.repeats[place].copies);
    copies.chain(state.portions.iter().flat_map(|portion| &portion.txns)).find(|txn| txn.id == id)
}

/// What each portion adds, for those with any increment that is neither deleted nor a repeat. With none, the counter
/// does not exist.
pub fn values(state: &CounterState) -> Result<Vec<(&PortionState, Number)>, Damage> {
    let mut voided = BTreeMap::new();
    for repeat in &state.repeats {
        let counted = usize::from(!repeat.copies.iter().any(|copy| is_deleted(state, copy)));
        for copy in repeat.copies.iter().skip(counted).filter(|copy| !is_deleted(state, copy)) {
            let (count, sum) = voided.remove(&copy.side).unwrap_or((0, Number::ZERO));
            voided.insert(copy.side, (count + 1, sum + Number::stored(&copy.amount)?));
        }
    }
    let mut values = Vec::new();
    for portion in &state.portions {
        let (count, sum) = voided.remove(&portion.side).unwrap_or((0, Number::ZERO));
        if portion.version.saturating_sub(portion.deleted_version) > count {
            values.push((portion, Number::stored(&portion.val)? - Number::stored(&portion.deleted_val)? - sum));
        }
    }
    Ok(values)
}

/// Deletes exactly what this side has seen.
pub fn delete(state: &mut CounterState) {
    for portion in &mut state.portions {
        (portion.deleted_version, portion.deleted_val) = (portion.version, portion.val.clone());
    }
    state.repeats.clear();
}

/// Says whether `ours` has changed.
pub fn merge(ours: &mut CounterState, theirs: &CounterState) -> bool {
    let mut is_changed = false;
    for theirs in &theirs.portions {
        let ours = portion_mut(ours, theirs.side);
        if theirs.version > ours.version {
            let (deleted_version, deleted_val) = (ours.deleted_version, std::mem::take(&mut ours.deleted_val));
            (*ours, is_changed) = (PortionState { deleted_version, deleted_val, ..theirs.clone() }, true);
        }
        if theirs.deleted_version > ours.deleted_version {
            (ours.deleted_version, ours.deleted_val) = (theirs.deleted_version, theirs.deleted_val.clone());
            is_changed = true;
        }
    }
    let recent = ours.portions.iter().flat_map(|portion| &portion.txns);
    let mut copies: Vec<_> =
        ours.repeats.iter().chain(&theirs.repeats).flat_map(|repeat| &repeat.copies).chain(recent).collect();
    copies.sort_unstable_by_key(|copy| (&copy.id, copy.side, copy.version));
    copies.dedup_by_key(|copy| (&copy.id, copy.side, copy.version));
    let is_repeat = |copies: &&[&Txn]| {
        copies.iter().any(|copy| copy.side != copies[0].side) && !copies.iter().all(|copy| is_deleted(ours, copy))
    };
    let repeat =
        |copies: &[&Txn]| RepeatedTxn { id: copies[0].id.clone(), copies: copies.iter().copied().cloned().collect() };
    let repeats: Vec<_> = copies.chunk_by(|a, b| a.id == b.id).filter(is_repeat).map(repeat).collect();
    is_changed |= repeats != ours.repeats;
    ours.repeats = repeats;
    is_changed
}

/// Whether `state` is one that a side could have sent, as far as later arithmetic rests on that.
pub fn is_sound(state: &CounterState) -> bool {
    let is_number = |text: &String| text.is_empty() || Number::foreign(text).is_some();
    let is_txn = |txn: &Txn| is_number(&txn.amount) && is_number(&txn.val);
    state.repeats.iter().flat_map(|repeat| &repeat.copies).all(is_txn)
        && state.portions.is_sorted_by(|a, b| a.side < b.side)
        && state.portions.iter().all(|portion| {
            (portion.deleted_version..u64::MAX / 2).contains(&portion.version)
                && [&portion.val, &portion.deleted_val].into_iter().all(is_number)
                && portion.txns.iter().all(is_txn)
        })
}
