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

pub struct SalvagedCluster {
    folders: Vec<(PathBuf, SalvagedDir)>,
    pub streams: Vec<StreamRecord>,
    pub links: Vec<Link>,
    pub token_count: usize,
}

pub struct Found<'a> {
    pub folder: &'a Path,
    pub remnant: SalvagedGroup<'a>,
    /// Of the stream's last change.
    pub time: Timestamp,
}

impl SalvagedCluster {
    /// Reads `dirs`, unless a node runs in them, and all that has been set aside in them.
    pub fn read(dirs: &[PathBuf]) -> anyhow::Result<Self> {
        let (mut folders, mut cluster_ids) = (Vec::new(), Vec::new());
        for dir in dirs {
            let mut found = DataDir::set_aside_in(dir);
            let has_files = ["wal", "state"].iter().any(|name| dir.join(name).is_dir());
            ensure!(
                has_files || !found.is_empty(),
                "{} is not a data directory",
                dir.display()
            );
            found.extend((has_files && !DataDir::is_in_use(dir)).then(|| dir.clone()));
            ensure!(
                !found.is_empty(),
                "a node runs in {}; stop it first",
                dir.display()
            );
            for folder in found {
                let unreadable = || format!("cannot read {}", folder.display());
                match DataDir::identity_in(&folder) {
                    Err(StorageError::Damaged(_)) => {}
                    identity => cluster_ids.push(identity.with_context(unreadable)?.cluster_id),
                }
                let remains = SalvagedDir::read(&folder).with_context(unreadable)?;
                folders.push((folder, remains));
            }
        }
        cluster_ids.retain(|id| *id != 0);
        ensure!(
            cluster_ids.iter().all(|id| *id == cluster_ids[0]),
            "the directories are of different clusters"
        );
        let copies_of = folders
            .iter()
            .flat_map(|(_, remains)| remains.copies_of(METADATA_GROUP));
        let read = |it: SalvagedGroup<'_>| {
            Some((
                rank(&it),
                Records::load(&it.rows(), &Members::default(), &Decoded::default()).ok()?,
            ))
        };
        let best = copies_of.filter_map(read).max_by_key(|(rank, _)| *rank);
        let (_, records) = best.context(
            "no directory has a readable list of the streams; restore the backups instead",
        )?;
        Ok(Self {
            folders,
            streams: records
                .streams()
                .filter(|record| !record.is_restoring)
                .cloned()
                .collect(),
            links: records.links.into_values().collect(),
            token_count: records.tokens.len(),
        })
    }

    fn copies(&self, group: GroupId) -> impl Iterator<Item = Found<'_>> {
        self.folders.iter().flat_map(move |(folder, remains)| {
            remains.copies_of(group).filter_map(move |remnant| {
                let time = backup::outline(&remnant.rows()).ok()?.time;
                Some(Found {
                    folder,
                    remnant,
                    time,
                })
            })
        })
    }

    pub fn best_copy(&self, record: &StreamRecord) -> Option<Found<'_>> {
        match members::is_per_node(record) {
            // Each node has a log of its own.
            true => self
                .copies(record.id)
                .max_by_key(|found| (!found.remnant.may_lack_rows, found.time)),
            false => self
                .copies(record.id)
                .max_by_key(|found| rank(&found.remnant)),
        }
    }
}

/// As Raft would choose a leader, among those that are sure to be whole.
fn rank(remnant: &SalvagedGroup<'_>) -> (bool, u64, u64) {
    (
        !remnant.may_lack_rows,
        remnant.last.term,
        remnant.last.index,
    )
}

impl Found<'_> {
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
        let mut next = put(Frame::Start(BackupStart { config })).then(Bytes::new);
        while let Some(from) = next {
            let (page, rest) = digest::packed_page(&rows, &from)?;
            let is_wanted = page.is_empty() || put(Frame::Rows(page.into()));
            next = rest.filter(|_| is_wanted);
        }
        put(Frame::End(BackupEnd {
            taken_unix_nanos: self.time.0,
        }));
        Ok(())
    }
}
