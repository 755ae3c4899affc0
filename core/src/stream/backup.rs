//! Reads a stream's rows for a backup, and takes them in again.
//!
//! The rows are all that a stream has: messages, consumers, ids and the state of its sources. Only the settings are
//! left out, since a restore creates the stream with them.

use bytes::Bytes;
use prost::Message;
use tallystream_proto::{
    Level,
    peer::{Import, command::Kind},
    v1::{Error, Reason, StreamConfig},
};

use super::{
    Damage, IdIndex, Rows, Timestamp, config, digest,
    draft::Draft,
    head::{Head, Restore},
    keys,
    rows::{self, Layer, Stack},
    rules::{Base, Clock, Plan, Rules, Task, refused},
    state::edited_config,
    strict,
};

/// A stretch of rows from `from` on, packed, and the key at which to go on.
pub fn page(rows: &dyn Rows, from: &[u8]) -> Result<(Vec<u8>, Option<Bytes>), Damage> {
    let mut packed = Vec::new();
    let next = digest::walk(&Draft::new(rows), from, |key, value| rows::pack_change(&mut packed, (key, Some(value))))?;
    Ok((packed, next))
}

/// What is needed to begin a backup of a stream's rows.
pub struct Outline {
    /// The settings, if they have been edited.
    pub config: Option<StreamConfig>,
    /// The time of the last change.
    pub time: Timestamp,
    /// The level that the rows need.
    pub level: Level,
}

pub fn outline(rows: &dyn Rows) -> Result<Outline, Damage> {
    let head = Head::read(&Draft::new(rows))?;
    Ok(Outline { config: edited_config(rows)?, time: head.time, level: head.level() })
}

/// The level that it takes to restore a stream with the settings `config`, whose rows need `rows_level`.
pub fn level_of(config: Option<&StreamConfig>, rows_level: Level) -> Level {
    config.map_or(Level::ONE, config::level_of).max(rows_level)
}

pub(super) fn is_import(task: &Task) -> bool {
    matches!(task.command.kind, Some(Kind::Import(_)))
}

/// The plan of a stream that is being restored, and has the head `head`. It finishes the first task, if there is one.
pub(super) fn plan(
    rules: &dyn Rules,
    base: Base<'_>,
    clock: Clock,
    level: Level,
    head: Head,
    tasks: &mut [Task],
) -> Plan {
    let Some(task) = tasks.first_mut() else { return Plan::default() };
    let changes = match &task.command.kind {
        Some(Kind::Import(_)) if head.is_restored => Ok(Layer::default()),
        Some(Kind::Import(import)) => take(head, import, level).and_then(|changes| {
            if import.is_last {
                // Otherwise what does not fit would fail the calls that come later.
                let rows = Stack::new([&changes], base.rows);
                rules.check_tables(&rows).map_err(invalid)?;
                rules.plan(Base { rows: &rows, ..base }, clock, level, &mut []).map_err(invalid)?;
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

fn take(head: Head, import: &Import, level: Level) -> Result<Layer, Error> {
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
            return Err(invalid(format!("one is of the unknown table {}", key.first().unwrap_or(&0))));
        } else if *key == *keys::head() {
            restore.head = value.unwrap_or_default().to_vec();
        } else if *key != *keys::config() {
            changes.set(key.into(), value.map(|value| import.rows.slice_ref(value)));
        }
    }
    let head = if import.is_last {
        let mut head: Head = strict::decode(&restore.head[..]).map_err(invalid)?;
        level.require(head.level(), "the backup")?;
        // Only an aggregate of counters has a use for this, but the settings can change later.
        if level >= Level::TWO {
            head.restored_upto = head.last_seq;
            head.raise_level(Level::TWO);
        }
        Head { revision: 0, sealed: false, restore: None, is_restored: true, ..head }
    } else {
        Head { restore: Some(Restore { imports: import.number, ..restore }), ..Head::default() }
    };
    changes.set(keys::head(), Some(head.encode_to_vec().into()));
    Ok(changes)
}
