//! A group's state, as openraft sees it. What openraft calls the current snapshot is our last
//! checkpoint.

use std::{io, sync::Arc};

use futures_util::{Stream, TryStreamExt};
use openraft::{
    RaftSnapshotBuilder,
    storage::{EntryResponder, RaftStateMachine},
    type_config::alias::{SnapshotOf, StoredMembershipOf},
};
use tallystream_core::machine::Damage;
use tallystream_proto::peer::Position;

use super::types::{LogId, SnapshotMeta, Types, Wire, snapshot_meta};
use crate::storage::{GroupState, SnapshotSink, SnapshotSource, Storage, StorageError};

/// The openraft instance of one replica.
pub type Raft = openraft::Raft<Types, Machine>;
/// A copy of a group's rows, with the position in the log that it stands for.
pub type Snapshot = SnapshotOf<Types, SnapshotData>;

/// The rows of a snapshot. They are boxed for the same reason as a
/// [`Proposal`](super::types::Proposal).
pub enum SnapshotData {
    /// A checkpoint, ready to be read.
    Source(Box<SnapshotSource>),
    /// Rows that have arrived, ready to be switched to.
    Received(Box<(SnapshotSink, Position)>),
}

/// The state machine that openraft drives. Applying an entry only sets its rows.
#[derive(Clone)]
pub struct Machine {
    pub state: Arc<GroupState>,
    pub storage: Storage,
}

impl Machine {
    fn last_checkpoint(&self) -> Option<Snapshot> {
        let source = SnapshotSource::new(&self.state)?;
        Some(Snapshot {
            meta: snapshot_meta(source.position()),
            snapshot: SnapshotData::Source(source.into()),
        })
    }

    /// Replaces the group's rows with those of `snapshot`.
    async fn install(&self, snapshot: SnapshotData) -> Result<(), StorageError> {
        let (sink, position) = match snapshot {
            SnapshotData::Received(received) => *received,
            // openraft may hand a store's own kind of snapshot straight back to a store.
            SnapshotData::Source(mut source) => {
                let mut sink = SnapshotSink::new(&self.storage.store, &self.state);
                let position = source.position().clone();
                while let Some(part) = source.next_part()? {
                    sink.write(part).await?;
                }
                let end = source.finish().ok_or(StorageError::Stopped)?;
                sink.finish(end)?;
                (sink, position)
            }
        };
        sink.install(position).await
    }

    async fn checkpoint(&self) -> Result<(), StorageError> {
        let groups = vec![Arc::clone(&self.state)];
        self.storage.store.checkpoint(groups).await
    }

    /// Halts the node for an entry that cannot be applied. The entry has passed its checksum, so a
    /// rebuilt replica would only get the same one.
    fn halt(&self, damage: Damage) -> io::Error {
        let message = format!("an entry cannot be applied: {damage}");
        self.storage.halt.raise(&StorageError::Failed(message));
        io::Error::other(damage)
    }
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotData = SnapshotData;
    type SnapshotBuilder = SnapshotBuilder;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, StoredMembershipOf<Types>)> {
        let meta = snapshot_meta(&self.state.position());
        Ok((meta.last_log_id, meta.last_membership))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        while let Some((entry, responder)) = entries.try_next().await? {
            self.storage.store.wait_for_room().await;
            let applied = self.state.apply(&entry.encoded());
            let took_effect = applied.map_err(|damage| self.halt(damage))?;
            if let Some(responder) = responder {
                responder.send(took_effect);
            }

            // A long backlog must not keep heartbeats from being answered.
            tokio::task::coop::consume_budget().await;
        }
        Ok(())
    }

    async fn try_create_snapshot_builder(&mut self, force: bool) -> Option<SnapshotBuilder> {
        Some(SnapshotBuilder {
            machine: self.clone(),
            force,
        })
    }

    async fn get_snapshot_builder(&mut self) -> SnapshotBuilder {
        SnapshotBuilder {
            machine: self.clone(),
            force: true,
        }
    }

    async fn install_snapshot(
        &mut self,
        _: &SnapshotMeta,
        snapshot: SnapshotData,
    ) -> io::Result<()> {
        self.install(snapshot).await.map_err(io::Error::other)
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<Snapshot>> {
        let checkpoint = self.last_checkpoint();
        Ok(checkpoint.filter(|snapshot| snapshot.meta.last_log_id.is_some()))
    }
}

/// Reports a checkpoint to openraft, which may then purge the log before it. Only a finished one is
/// ever reported.
pub struct SnapshotBuilder {
    machine: Machine,
    /// Whether to make a new checkpoint first. Otherwise compaction has just made one.
    force: bool,
}

impl RaftSnapshotBuilder<Types> for SnapshotBuilder {
    type SnapshotData = SnapshotData;

    async fn build_snapshot(&mut self) -> io::Result<Snapshot> {
        if self.force {
            self.machine.checkpoint().await.map_err(io::Error::other)?;
        }
        self.machine
            .last_checkpoint()
            .ok_or_else(|| io::Error::other("the group has been removed"))
    }
}
