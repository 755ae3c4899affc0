//! What is left in a data directory that may be damaged. Reading it changes nothing there.

use std::{fs, io, path::Path};

use bytes::Bytes;
use tallystream_core::machine::{
    Direction, Key, Layer, Rows, encoding::strict, rows, rows::KEYS_END,
};
use tallystream_proto::peer::{LogId, entry::Payload};
use tempfile::TempDir;

use crate::storage::{
    GroupId, Halt, LogIndex, OsDisk, StorageError,
    data_dir::{LOG, STATE},
    sled::rows::Sled,
    state::{
        backend::{Mark, Prefix, mark_key},
        group_state::index_of,
        pages::PagedRows,
    },
    wal::SalvagedLog,
};

/// What could be read of the log and the state in one data directory.
pub struct SalvagedDir {
    log: SalvagedLog,
    /// sled writes when it opens, so it is opened on a copy in a temporary folder. This is `None`
    /// if the state is too damaged to open.
    state: Option<(Sled, TempDir)>,
    /// Whether the rows in sled are all those that were written.
    is_state_whole: bool,
}

/// One group, as far as its state and its log reach.
pub struct SalvagedGroup<'a> {
    /// The rows of the checkpoint, unless the log was replayed from its very start.
    stored: Option<PagedRows<'a>>,
    /// The rows that the replayed entries have changed.
    changes: Layer,
    /// The last entry that the rows cover.
    pub last: LogId,
    /// The log has later entries, behind a hole.
    pub is_cut_short: bool,
    /// Its rows could be read, but others of the same node are missing or bad.
    pub may_lack_rows: bool,
}

fn copy_folder(from: &Path, to: &Path) -> io::Result<()> {
    fs::create_dir_all(to)?;
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        let source = entry.path();
        let target = to.join(entry.file_name());
        if source.is_dir() {
            copy_folder(&source, &target)?;
        } else {
            fs::copy(source, target)?;
        }
    }
    Ok(())
}

/// Copies the folder `state`, if it exists, to `copy`, and opens sled there.
fn open_copy(state: &Path, copy: &Path) -> Result<Sled, StorageError> {
    if state.is_dir() {
        copy_folder(state, copy).map_err(StorageError::reading("the folder `state`"))?;
    }
    Sled::open(copy, None, Halt::default())
}

/// Reads all rows, and says whether they are those that were written.
fn is_whole(sled: &Sled) -> bool {
    loop {
        match sled.count_some() {
            Ok(false) => {}
            Ok(true) => return true,
            Err(_) => return false,
        }
    }
}

impl SalvagedDir {
    /// Reads the data directory `dir`. Damage in it is not an error.
    pub fn read(dir: &Path) -> Result<Self, StorageError> {
        let copy = TempDir::new().map_err(StorageError::io("make a temporary folder"))?;
        let state = match open_copy(&dir.join(STATE), copy.path()) {
            Ok(sled) => Some((sled, copy)),
            Err(StorageError::Damaged(_)) => None,
            Err(error) => return Err(error),
        };
        let is_state_whole = state.as_ref().is_some_and(|(sled, _)| is_whole(sled));

        let log = SalvagedLog::read(&OsDisk(dir.join(LOG)))?;
        Ok(Self {
            log,
            state,
            is_state_whole,
        })
    }

    /// The ways in which `group` can be read: from its checkpoint, and, unless that copy is
    /// flawless, from the very start of its log.
    pub fn copies_of(&self, group: GroupId) -> impl Iterator<Item = SalvagedGroup<'_>> {
        let checkpointed = self.replay_from_checkpoint(group);
        let is_flawless = checkpointed
            .as_ref()
            .is_some_and(|copy| !copy.may_lack_rows && !copy.is_cut_short);

        // The whole log is replayed only if the caller asks for a further copy.
        let from_start = std::iter::once_with(move || {
            if is_flawless {
                return None;
            }
            self.replay(group, None, Mark::default())
        });
        checkpointed.into_iter().chain(from_start.flatten())
    }

    /// Replays the log on top of the group's checkpoint, if all rows of that can be read.
    fn replay_from_checkpoint(&self, group: GroupId) -> Option<SalvagedGroup<'_>> {
        let (sled, _) = self.state.as_ref()?;
        let encoded_mark = sled.get(&mark_key(group)).ok().flatten()?;
        let mark: Mark = strict::decode(encoded_mark).ok()?;
        let stored = PagedRows::new(sled, Prefix::new(group, mark.generation));

        if !self.is_state_whole {
            let mut rows = stored.range(&[], &KEYS_END, Direction::Forward);
            if rows.any(|row| row.is_err()) {
                return None;
            }
        }
        self.replay(group, Some(stored), mark)
    }

    /// Applies the entries that follow `mark`, up to the first that is missing. Returns `None` if
    /// the rows are not whole by then.
    ///
    /// Entries that are not known to be committed count too: they may have been acknowledged.
    fn replay<'a>(
        &self,
        group: GroupId,
        stored: Option<PagedRows<'a>>,
        mark: Mark,
    ) -> Option<SalvagedGroup<'a>> {
        let mut position = mark.position;
        let mut changes = Layer::default();
        loop {
            let next_index = index_of(&position).map_or(LogIndex::ZERO, LogIndex::next);
            let Some(entry) = self.log.entry(group, next_index) else {
                break;
            };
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

        let last = position.applied?;
        if last.index < mark.whole_at {
            return None;
        }
        Some(SalvagedGroup {
            stored,
            changes,
            last,
            is_cut_short: self.log.last_index(group) > Some(LogIndex(last.index)),
            may_lack_rows: stored.is_some() && !self.is_state_whole,
        })
    }
}

impl SalvagedGroup<'_> {
    /// The group's rows as of [`Self::last`].
    pub fn rows(&self) -> impl Rows {
        let stored: &dyn Rows = match &self.stored {
            Some(stored) => stored,
            None => &rows::NoRows,
        };
        rows::Stack::new([&self.changes], stored)
    }
}
