//! Reads a stream's rows for a backup, and takes them in again.
//!
//! The rows are all that a stream has: messages, consumers, ids and the state of its sources. Only the settings are
//! left out, since a restore creates the stream with them.

use bytes::Bytes;
use prost::Message;
use tallystream_proto::{
    peer::{Import, command::Kind},
    v1::{Error, Reason, StreamConfig},
};

use super::{
    Damage, IdIndex, Rows, Timestamp, digest,
    draft::Draft,
    head::{Head, Restore},
    keys,
    rows::{self, Layer, Stack},
    rules::{Base, Clock, Plan, Rules, Task, refused},
    state::edited_config,
};

/// A stretch of rows from `from` on, packed, and the key at which to go on.
pub fn page(rows: &dyn Rows, from: &[u8]) -> Result<(Vec<u8>, Option<Bytes>), Damage> {
    let mut packed = Vec::new();
    let next = digest::walk(&Draft::new(rows), from, |key, value| rows::pack_change(&mut packed, (key, Some(value))))?;
    Ok((packed, next))
}

/// The settings, if they have been edited, and the time of the last change.
pub fn outline(rows: &dyn Rows) -> Result<(Option<StreamConfig>, Timestamp), Damage> {
    Ok((edited_config(rows)?, Draft::new(rows).decode::<Head>(&keys::head())?.unwrap_or_default().time))
}

pub(super) fn is_import(task: &Task) -> bool {
    matches!(task.command.kind, Some(Kind::Import(_)))
}

/// The plan of a stream that is being restored, and has the head `head`. It finishes the first task, if there is one.
pub(super) fn plan(rules: &dyn Rules, base: Base<'_>, clock: Clock, head: Head, tasks: &mut [Task]) -> Plan {
    let Some(task) = tasks.first_mut() else { return Plan::default() };
    let changes = match &task.command.kind {
        Some(Kind::Import(_)) if head.is_restored => Ok(Layer::default()),
        Some(Kind::Import(import)) => take(head, import).and_then(|changes| {
            if import.is_last {
                // Otherwise what does not fit would fail the calls that come later.
                let rows = Stack::new([&changes], base.rows);
                rules.plan(Base { rows: &rows, ..base }, clock, &mut []).map_err(invalid)?;
            }
            Ok(changes)
        }),
        _ => Err(Reason::Unavailable.because("the stream is being restored")),
    };
    let changes = changes.map_err(|refusal| task.outcome = refused(refusal)).unwrap_or_default();
    Plan { changes, finished: 1, wake_at: Some(clock.now), time: 0 }
}

fn invalid(flaw: impl std::fmt::Display) -> Error {
    Reason::InvalidBackup.because(format!("the backup's rows are not those of a stream: {flaw}"))
}

fn take(head: Head, import: &Import) -> Result<Layer, Error> {
    let (mut restore, mut changes) = (head.restore.unwrap_or_default(), Layer::default());
    if import.number <= restore.imports {
        return Ok(changes);
    }
    if import.number != restore.imports + 1 || head.last_seq > 0 {
        return Err(Reason::BadRequest.because("a part of the backup has come out of turn"));
    }
    // Each replica does the same with these rows, and would stop.
    let mut ids = IdIndex::new(0);
    for (key, value) in rows::unpack(&import.rows).map_err(invalid)? {
        ids.observe((key, value)).map_err(invalid)?;
        if !keys::is_known(key) {
            return Err(invalid("one is of an unknown table"));
        } else if *key == *keys::head() {
            restore.head = value.unwrap_or_default().to_vec();
        } else if *key != *keys::config() {
            changes.set(key.into(), value.map(|value| import.rows.slice_ref(value)));
        }
    }
    let head = if import.is_last {
        let head = Head::decode(&restore.head[..]).map_err(invalid)?;
        Head { revision: 0, sealed: false, restore: None, is_restored: true, ..head }
    } else {
        Head { restore: Some(Restore { imports: import.number, ..restore }), ..Head::default() }
    };
    changes.set(keys::head(), Some(head.encode_to_vec().into()));
    Ok(changes)
}
