//! Finds the best copy of each stream in what is left of a cluster's data directories, and reads it
//! as a backup.

use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use bytes::Bytes;
use tallystream_core::{
    machine::{Timestamp, digest},
    stream::backup,
};
use tallystream_proto::{
    peer::{BackupEnd, BackupStart, Members, StreamRecord, backup_frame::Kind as Frame},
    v1::Link,
};

use super::file::Encoder;
use crate::{
    cluster::{
        METADATA_GROUP,
        metadata::{Decoded, Records, members},
    },
    storage::{DataDir, GroupId, SalvagedDir, SalvagedGroup, StorageError},
};

/// What can still be read of a cluster.
pub struct SalvagedCluster {
    folders: Vec<(PathBuf, SalvagedDir)>,
    pub streams: Vec<StreamRecord>,
    pub links: Vec<Link>,
    pub token_count: usize,
}

/// One copy of a stream, and the folder that it is in.
pub struct StreamCopy<'a> {
    pub folder: &'a Path,
    pub remnant: SalvagedGroup<'a>,
    /// The time of the stream's last change.
    pub time: Timestamp,
}

impl SalvagedCluster {
    /// Reads `dirs`, unless a node runs in them, and all that has been set aside in them.
    pub fn read(dirs: &[PathBuf]) -> anyhow::Result<Self> {
        let mut folders = Vec::new();
        let mut cluster_ids = Vec::new();
        for dir in dirs {
            for folder in folders_in(dir)? {
                let unreadable = || format!("cannot read {}", folder.display());
                match DataDir::identity_in(&folder) {
                    Err(StorageError::Damaged(_)) => {}
                    identity => cluster_ids.push(identity.with_context(unreadable)?.cluster_id),
                }
                let salvaged = SalvagedDir::read(&folder).with_context(unreadable)?;
                folders.push((folder, salvaged));
            }
        }

        cluster_ids.retain(|id| *id != 0);
        ensure!(
            cluster_ids.iter().all(|id| *id == cluster_ids[0]),
            "the directories are of different clusters"
        );

        let records = best_metadata(&folders).context(
            "no directory has a readable list of the streams; restore the backups instead",
        )?;
        let streams = records
            .streams()
            .filter(|record| !record.is_restoring)
            .cloned()
            .collect();
        Ok(Self {
            folders,
            streams,
            links: records.links.into_values().collect(),
            token_count: records.tokens.len(),
        })
    }

    /// Each readable copy of the stream whose group is `group`.
    fn copies(&self, group: GroupId) -> impl Iterator<Item = StreamCopy<'_>> {
        self.folders.iter().flat_map(move |(folder, salvaged)| {
            salvaged.copies_of(group).filter_map(move |remnant| {
                let time = backup::outline(&remnant.rows()).ok()?.time;
                Some(StreamCopy {
                    folder,
                    remnant,
                    time,
                })
            })
        })
    }

    /// The most recent copy of a stream. One that is sure to be whole goes before any other.
    pub fn best_copy(&self, record: &StreamRecord) -> Option<StreamCopy<'_>> {
        let copies = self.copies(GroupId(record.id));
        if members::is_per_node(record) {
            // Each node has a log of its own, so their indexes cannot be compared.
            copies.max_by_key(|found| (!found.remnant.may_lack_rows, found.time))
        } else {
            copies.max_by_key(|found| rank(&found.remnant))
        }
    }
}

/// Orders the copies of a group. Those that are sure to be whole rank higher, and otherwise they
/// are compared as Raft would choose a leader.
fn rank(remnant: &SalvagedGroup<'_>) -> (bool, u64, u64) {
    (
        !remnant.may_lack_rows,
        remnant.last.term,
        remnant.last.index,
    )
}

/// The folders to read for the data directory `dir`: those that were set aside in it, and `dir`
/// itself unless a node runs there.
fn folders_in(dir: &Path) -> anyhow::Result<Vec<PathBuf>> {
    let mut folders = DataDir::set_aside_in(dir);
    let has_files = ["wal", "state"].iter().any(|name| dir.join(name).is_dir());
    ensure!(
        has_files || !folders.is_empty(),
        "{} is not a data directory",
        dir.display()
    );

    if has_files && !DataDir::is_in_use(dir) {
        folders.push(dir.to_owned());
    }
    ensure!(
        !folders.is_empty(),
        "a node runs in {}; stop it first",
        dir.display()
    );
    Ok(folders)
}

/// The records of the best copy of the metadata that can be read.
fn best_metadata(folders: &[(PathBuf, SalvagedDir)]) -> Option<Records> {
    let copies = folders
        .iter()
        .flat_map(|(_, salvaged)| salvaged.copies_of(METADATA_GROUP));
    let readable = copies.filter_map(|copy| {
        let records = Records::load(&copy.rows(), &Members::default(), &Decoded::default()).ok()?;
        Some((rank(&copy), records))
    });
    let (_, records) = readable.max_by_key(|(rank, _)| *rank)?;
    Some(records)
}

impl StreamCopy<'_> {
    /// Hands `write` the bytes of a backup, until it gives false.
    pub fn write_backup(
        &self,
        record: &StreamRecord,
        mut write: impl FnMut(Vec<u8>) -> bool,
    ) -> anyhow::Result<()> {
        let rows = self.remnant.rows();
        let outline = backup::outline(&rows)?;
        let config = outline.config.or_else(|| record.config.clone());
        let mut encoder = Encoder::new(backup::level_of(config.as_ref(), outline.level));
        let mut put = |frame| {
            let mut bytes = Vec::new();
            encoder.encode(frame, &mut bytes);
            write(bytes)
        };

        let mut wants_more = put(Frame::Start(BackupStart { config }));
        let mut next_key = Some(Bytes::new());
        while wants_more && let Some(from) = next_key {
            let (page, rest) = digest::packed_page(&rows, &from)?;
            if !page.is_empty() {
                wants_more = put(Frame::Rows(page.into()));
            }
            next_key = rest;
        }
        put(Frame::End(BackupEnd {
            taken_unix_nanos: self.time.0,
        }));
        Ok(())
    }
}
