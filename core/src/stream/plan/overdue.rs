//! Clears a command's way while the timers are behind.
//!
//! A command has to give the result that it would give if all that has expired were gone. So it
//! first removes the expired messages on its own subjects, and as many others as it needs room for.
//! Each function here returns false if the plan was full before that was done. The command then
//! starts over in the next plan.

use prost::Message as _;
use tallystream_proto::{
    header,
    peer::{Edit, HoldChanges, command::Kind},
    subject,
    v1::{Header, ImportRow, Write, hold_change, import_row::Change},
};

use super::Planner;
use crate::{
    machine::{Damage, calls::Command},
    stream::{StreamKind, context::Context, state::Stream},
};

/// A stored message is at most about this much larger than its encoded write.
const STORED_OVERHEAD_BYTES: usize = 256;

impl Planner<'_> {
    /// Clears the way for a command that is not a batch of separate writes.
    pub(super) fn clear_way_for_command(&mut self, command: &Command) -> Result<bool, Damage> {
        if !self.is_behind {
            return Ok(true);
        }
        let Stream { cx, store, .. } = &mut self.stream;
        match &command.kind {
            Some(Kind::Atomic(batch) | Kind::DryRun(batch)) => {
                self.clear_way_for_writes(&batch.writes)
            }
            Some(Kind::Forward(forward)) => self.clear_way_for_writes(&forward.writes),
            Some(Kind::ChangeHolds(batch)) => self.clear_way_for_writes(&writes_in(batch)),
            Some(Kind::SetCounter(set)) => {
                self.clear_way_for_writes(&[write_to(&set.subject, &set.value)])
            }
            Some(Kind::ImportCounters(import)) => {
                let writes = Vec::from_iter(import.rows.iter().map(write_of_row));
                self.clear_way_for_writes(&writes)
            }
            Some(Kind::ResetCounter(subject) | Kind::DeleteCounter(subject)) => {
                store.expire_subject(cx, subject)
            }
            // Neither a longer `max_age` nor a seal may bring back what reads have already left
            // out.
            Some(Kind::Edit(Edit {
                config: Some(new), ..
            })) if new.max_age != cx.config.max_age || new.sealed() => store.expire_all(cx),
            Some(Kind::Fetch(_)) => store.hide_expired(cx).map(|()| true),
            _ => Ok(true),
        }
    }

    pub(super) fn clear_way_for_writes(&mut self, writes: &[Write]) -> Result<bool, Damage> {
        if !self.is_behind {
            return Ok(true);
        }
        let Stream { cx, store, .. } = &mut self.stream;
        let mut bytes = 0;
        for write in writes {
            bytes += write.encoded_len() + STORED_OVERHEAD_BYTES;
            // A subject that cannot be rewritten is refused when the write is decided.
            let own_subject = cx.rewrite(&write.subject).unwrap_or_default();
            if depends_on_subject(cx, write) && !store.expire_subject(cx, &own_subject)? {
                return Ok(false);
            }
            let is_clear = match expected_filter(cx, write) {
                Some(filter) if subject::is_literal(filter) => store.expire_subject(cx, filter)?,
                Some(_) => store.expire_all(cx)?,
                None => true,
            };
            if !is_clear {
                return Ok(false);
            }
        }
        store.expire_for_room(cx, writes.len() as u64, bytes as u64)
    }
}

/// A write that takes about as much room as a change of `subject` by `amount`.
fn write_to(subject: &str, amount: &str) -> Write {
    Write {
        subject: subject.to_owned(),
        incr: amount.to_owned(),
        ..Write::default()
    }
}

fn write_of_row(row: &ImportRow) -> Write {
    let number = match &row.change {
        Some(Change::Amount(number) | Change::Value(number)) => number,
        None => "",
    };
    Write {
        headers: vec![Header::new(header::MSG_ID, &row.id)],
        ..write_to(&row.subject, number)
    }
}

/// A write for each counter that the changes name.
fn writes_in(batch: &HoldChanges) -> Vec<Write> {
    let mut writes = Vec::new();
    for change in &batch.changes {
        match &change.kind {
            Some(hold_change::Kind::Add(add)) => {
                writes.extend(add.increments.iter().cloned().map(Write::from));
            }
            Some(hold_change::Kind::Settle(settle)) => {
                let amounts = settle.amounts.iter();
                writes.extend(amounts.map(|given| write_to(&given.subject, &given.amount)));
            }
            _ => {}
        }
    }
    writes
}

/// Whether what becomes of `write` depends on the earlier messages of its subject.
fn depends_on_subject(cx: &Context<'_>, write: &Write) -> bool {
    cx.kind != StreamKind::Messages
        || cx.config.discard_new_per_subject
        || write.if_absent
        || has_header(write, header::EXPECTED_LAST_SUBJECT_SEQ)
}

/// The further subjects whose last sequence `write` expects. A counter stream refuses any.
fn expected_filter<'a>(cx: &Context<'_>, write: &'a Write) -> Option<&'a str> {
    let is_filter = |given: &&Header| {
        given.name == header::EXPECTED_LAST_SUBJECT_SEQ_SUBJECT && !given.value.is_empty()
    };
    let filter = write.headers.iter().find(is_filter)?;
    (!cx.kind.has_counters()).then_some(&filter.value)
}

fn has_header(write: &Write, name: &str) -> bool {
    write.headers.iter().any(|header| header.name == name)
}
