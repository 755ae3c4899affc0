//! What is left in a data directory that may be damaged. Reading it changes nothing there.

use std::{fs, io, path::Path};

use bytes::Bytes;
use tallystream_core::machine::{
    Direction, Key, Layer, Rows, encoding::strict, rows, rows::KEYS_END,
};
use tallystream_proto::peer::{LogId, entry::Payload};
use tempfile::TempDir;

use crate::storage::{
    GroupId, Halt, OsDisk, StorageError,
    data_dir::{LOG, STATE},
    sled::rows::Sled,
    state::{
        backend::{Mark, Prefix, mark_key},
        pages::PagedRows,
    },
    wal::SalvagedLog,
};

pub struct SalvagedDir {
    log: SalvagedLog,
    /// sled writes when it opens, so this is a copy.
    state: Option<(Sled, TempDir)>,
    /// Whether the rows in sled are all those that were written.
    is_state_whole: bool,
}

/// One group, as far as its state and its log reach.
pub struct SalvagedGroup<'a> {
    stored: Option<PagedRows<'a>>,
    changes: Layer,
    pub last: LogId,
    /// The log has later entries, behind a hole.
    pub is_cut_short: bool,
    /// Its rows could be read, but others of the same node are missing or bad.
    pub may_lack_rows: bool,
}

fn copy_folder(from: &Path, to: &Path) -> io::Result<()> {
    fs::create_dir_all(to)?;
    for entry in fs::read_dir(from)? {
        let (path, to) = entry.map(|entry| (entry.path(), to.join(entry.file_name())))?;
        if path.is_dir() {
            copy_folder(&path, &to)
        } else {
            fs::copy(path, to).map(drop)
        }?;
    }
    Ok(())
}

impl SalvagedDir {
    pub fn read(dir: &Path) -> Result<Self, StorageError> {
        let copy = TempDir::new().map_err(StorageError::io("make a temporary folder"))?;
        let copied = match dir.join(STATE).is_dir() {
            true => copy_folder(&dir.join(STATE), copy.path())
                .map_err(StorageError::reading("the folder `state`")),
            false => Ok(()),
        };
        let state = match copied.and_then(|()| Sled::open(copy.path(), None, Halt::default())) {
            Err(StorageError::Damaged(_)) => None,
            opened => Some((opened?, copy)),
        };
        let count = |sled: &Sled| {
            std::iter::repeat_with(|| sled.count_some()).find(|step| !matches!(step, Ok(false)))
        };
        let is_state_whole = state
            .as_ref()
            .is_some_and(|(sled, _)| matches!(count(sled), Some(Ok(_))));
        Ok(Self {
            log: SalvagedLog::read(&OsDisk(dir.join(LOG)))?,
            state,
            is_state_whole,
        })
    }

    /// The ways in which `group` can be read: from its checkpoint, and from the very start of its
    /// log.
    pub fn copies_of(&self, group: GroupId) -> impl Iterator<Item = SalvagedGroup<'_>> {
        let checkpointed = self.state.as_ref().and_then(|(sled, _)| {
            let mark: Mark = strict::decode(sled.get(&mark_key(group)).ok()??).ok()?;
            let stored = PagedRows {
                backend: sled,
                prefix: Prefix::new(group, mark.generation),
            };
            let is_readable = self.is_state_whole
                || stored
                    .range(&[], &KEYS_END, Direction::Forward)
                    .all(|row| row.is_ok());
            is_readable.then(|| self.replay(group, Some(stored), mark))?
        });
        let from_start = std::iter::once_with(move || self.replay(group, None, Mark::default()));
        let is_enough = checkpointed
            .as_ref()
            .is_some_and(|remnant| !remnant.may_lack_rows && !remnant.is_cut_short);
        checkpointed
            .into_iter()
            .chain(from_start.take(usize::from(!is_enough)).flatten())
    }

    /// Entries that are not known to be committed count too: they may have been acknowledged.
    fn replay<'a>(
        &self,
        group: GroupId,
        stored: Option<PagedRows<'a>>,
        mark: Mark,
    ) -> Option<SalvagedGroup<'a>> {
        let (mut position, mut changes) = (mark.position, Layer::default());
        while let Some(entry) = self.log.entry(
            group,
            position.applied.map_or(0, |applied| applied.index + 1),
        ) {
            if let Some(Payload::Proposal(proposal)) = entry.payload
                && proposal.predecessor == position.proposal
            {
                for (key, value) in rows::unpack(&proposal.rows).ok()? {
                    changes.set(Key::from_slice(key), value.map(Bytes::copy_from_slice));
                }
                position.proposal = proposal.id;
            }
            position.applied = Some(entry.id?);
        }
        let last = position
            .applied
            .filter(|last| last.index >= mark.whole_at)?;
        let (is_cut_short, may_lack_rows) = (
            self.log.last_index(group) > Some(last.index),
            stored.is_some() && !self.is_state_whole,
        );
        Some(SalvagedGroup {
            stored,
            changes,
            last,
            is_cut_short,
            may_lack_rows,
        })
    }
}

impl SalvagedGroup<'_> {
    pub fn rows(&self) -> impl Rows {
        rows::Stack::new(
            [&self.changes],
            self.stored
                .as_ref()
                .map_or(&rows::NoRows as &dyn Rows, |stored| stored),
        )
    }
}
