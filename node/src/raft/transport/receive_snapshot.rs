//! Takes in a leader's snapshot, a part at a time, and installs it.

use anyhow::{Context, bail, ensure};
use tallystream_core::machine::Damage;
use tallystream_proto::peer::{SnapshotPart, snapshot_part::Kind};
use tokio::time::timeout;
use tonic::Streaming;

use super::SNAPSHOT_PART_WAIT;
use crate::{
    raft::{
        Groups,
        machine::{Snapshot, SnapshotData},
        types::{Vote, required, snapshot_meta},
    },
    storage::{GroupId, SnapshotSink},
};

/// Gives this replica's vote once it has installed the snapshot, or refused it for a higher vote.
pub async fn receive_snapshot(
    groups: &Groups,
    mut parts: Streaming<SnapshotPart>,
) -> anyhow::Result<Vote> {
    let Kind::Start(start) = next_part(&mut parts).await? else {
        bail!("it has no start")
    };
    let group = groups
        .get(GroupId(start.group))
        .filter(|group| group.me().generation == start.stay)
        .context("the group does not run here")?;

    let vote: Vote = required(start.vote);
    let position = start.position.unwrap_or_default();
    let meta = snapshot_meta(&position);
    let last_log_id = meta.last_log_id;

    // openraft asserts this, and would panic.
    let is_from_leader =
        vote.committed && last_log_id.is_some_and(|last| last.leader_id <= vote.leader_id);
    ensure!(is_from_leader, "its sender is no leader");

    let mut sink = SnapshotSink::new(&group.storage.store, &group.state);
    let end = loop {
        match next_part(&mut parts).await? {
            Kind::Rows(rows) => sink.write(rows).await?,
            Kind::End(end) => break end,
            Kind::Start(_) => bail!("it starts twice"),
        }
    };
    sink.finish(end)?;

    let snapshot = Snapshot {
        meta,
        snapshot: SnapshotData::Received(Box::new((sink, position))),
    };
    let response = group.raft.install_full_snapshot(vote, snapshot).await?;

    let index = last_log_id.map_or(0, |last| last.index);
    tracing::info!("received a snapshot of group {} at index {index}", group.id);
    Ok(response.vote)
}

async fn next_part(parts: &mut Streaming<SnapshotPart>) -> anyhow::Result<Kind> {
    let part = timeout(SNAPSHOT_PART_WAIT, parts.message()).await??;
    let Some(kind) = part.context("it ended early")?.kind else {
        return Err(Damage::unknown("the kind of a snapshot's part").into());
    };
    Ok(kind)
}
