//! What a backup needs to know of a stream's rows, and how a restore takes them in again.
//!
//! The rows are all that a stream has: its messages, consumers, ids and the state of its feeds.
//! Only the settings are left out of a restore, since the stream is created with them.

use std::fmt;

use tallystream_proto::{
    Level,
    peer::{Import, command::Kind},
    v1::{Error, Reason, StreamConfig},
};

use super::{
    head::{Head, Restore},
    new_index, settings,
    state::{Stream, edited_config},
    tables,
};
use crate::machine::{
    Base, Clock, Damage, Draft, IndexSetup, Layer, Plan, Rows, Rules, Task, Timestamp,
    calls::{Envelope, Outcome},
    encoding::StoredRow,
    rows::{self, Stack},
};

/// What has to be known before the first row of a backup is written.
pub struct Outline {
    /// The settings, if they have been edited.
    pub config: Option<StreamConfig>,
    /// The time of the last change.
    pub time: Timestamp,
    /// The level that it takes to read the rows.
    pub level: Level,
}

/// Reads the [`Outline`] of the stream that has these `rows`.
pub fn outline(rows: &dyn Rows) -> Result<Outline, Damage> {
    let head = Head::read(&Draft::new(rows))?;
    Ok(Outline {
        config: edited_config(rows)?,
        time: head.time,
        level: head.level,
    })
}

/// The level that it takes to restore a stream with the settings `config`, whose rows need
/// `rows_level`.
pub fn level_of(config: Option<&StreamConfig>, rows_level: Level) -> Level {
    let config_level = config.map_or(Level::ONE, settings::level_of);
    config_level.max(rows_level)
}

pub(super) fn is_import(task: &Task) -> bool {
    matches!(task.command.kind, Some(Kind::Import(_)))
}

/// The plan of a stream that is being restored. It finishes only the first task.
pub(super) fn plan_restore(
    rules: &dyn Rules,
    base: Base<'_>,
    clock: Clock,
    stream: &Stream<'_>,
    tasks: &mut [Task],
) -> Result<Plan, Damage> {
    let level = stream.cx.cluster_level();
    let Some(task) = tasks.first_mut() else {
        return Ok(Plan::default());
    };
    let head = Head::read(&Draft::new(base.rows))?;
    let changes = match &task.command.kind {
        Some(Kind::Import(_)) if head.is_restored => Ok(Layer::default()),
        Some(Kind::Import(_)) if stream.has_had_messages() => Err(out_of_turn()),
        Some(Kind::Import(import)) => take_part(head, import, level).and_then(|changes| {
            if import.is_last {
                check_usable(rules, base, &changes, clock, level).map_err(invalid)?;
            }
            Ok(changes)
        }),
        _ => Err(Reason::Unavailable.because("the stream is being restored")),
    };

    let mut plan = Plan {
        finished: 1,
        wake_at: Some(clock.now),
        ..Plan::default()
    };
    match changes {
        Ok(changes) => plan.changes = changes,
        Err(refusal) => task.outcome = Outcome::refused(refusal),
    }
    Ok(plan)
}

/// Tries the restored rows out. Otherwise rows that do not fit together would fail later calls.
fn check_usable(
    rules: &dyn Rules,
    base: Base<'_>,
    last_part: &Layer,
    clock: Clock,
    level: Level,
) -> Result<(), Damage> {
    let rows = &Stack::new([last_part], base.rows);
    rules.check_tables(rows)?;
    rules.plan(Base { rows, ..base }, clock, level, &mut [])?;
    Ok(())
}

fn out_of_turn() -> Error {
    Reason::BadRequest.because("a part of the backup has come out of turn")
}

fn invalid(flaw: impl fmt::Display) -> Error {
    let message = format!("the backup's rows are not those of a stream: {flaw}");
    Reason::InvalidBackup.because(message)
}

/// The changes that store one part of a backup. A part that has been stored before has none.
fn take_part(head: Head, import: &Import, level: Level) -> Result<Layer, Error> {
    let mut restore = head.restore.unwrap_or_default();
    let mut changes = Layer::default();
    if import.number <= restore.imports {
        return Ok(changes);
    }
    if import.number != restore.imports + 1 {
        return Err(out_of_turn());
    }

    // Every replica shows these rows to its index, and would stop if they made no sense to that.
    let mut trial_index = new_index(IndexSetup::default());
    for (key, value) in rows::unpack(&import.rows).map_err(invalid)? {
        trial_index.observe((key, value)).map_err(invalid)?;
        if !tables::is_known(key) {
            let table = key.first().unwrap_or(&0);
            return Err(invalid(format!("one is of the unknown table {table}")));
        }
        if *key == *tables::head() {
            // The backup's head is held back until all other rows are in.
            restore.head = value.unwrap_or_default().to_vec();
        } else if *key != *tables::config() {
            changes.set(key.into(), value.map(|value| import.rows.slice_ref(value)));
        }
    }

    restore.imports = import.number;
    let head = if import.is_last {
        final_head(&restore, level)?
    } else {
        Head {
            restore: Some(restore),
            ..Head::default()
        }
    };
    changes.set(tables::head(), Some(head.to_row().into()));
    Ok(changes)
}

/// The head with which the restored stream begins.
fn final_head(restore: &Restore, level: Level) -> Result<Head, Error> {
    let mut head = Head::from_row(&restore.head).map_err(invalid)?;
    level.require(head.level, "the backup")?;
    // Only the source of an aggregate needs this, but any stream may become one.
    if level >= Level::TWO {
        head.restored_upto = head.last_seq;
        head.level = head.level.max(Level::TWO);
    }
    Ok(Head {
        revision: 0,
        is_deleted: false,
        restore: None,
        is_restored: true,
        ..head
    })
}
