//! Streams a snapshot to a follower, with only a few parts in memory at either end.

use std::time::Duration;

use anyhow::{Context, bail, ensure};
use tallystream_core::machine::Damage;
use tallystream_proto::peer::{SnapshotPart, SnapshotStart, snapshot_part::Kind};
use tokio::{sync::mpsc, task::spawn_blocking, time::timeout};
use tokio_stream::wrappers::ReceiverStream;
use tonic::Streaming;

use super::peers::Dialer;
use crate::{
    raft::{
        Groups,
        machine::{Snapshot, SnapshotData},
        types::{Vote, Wire, required, snapshot_meta},
    },
    storage::{GroupId, Halt, SnapshotSink, SnapshotSource},
};

const PARTS_QUEUED_MAX: usize = 2;
/// A part may have to wait for a checkpoint at the other end, and the last for the whole snapshot
/// to be synced.
const PART_WAIT: Duration = Duration::from_secs(60);

/// Gives the follower's vote once it has installed the snapshot, or refused it for a higher vote.
pub async fn send(
    dialer: &Dialer,
    group: GroupId,
    generation: u64,
    vote: Vote,
    mut source: SnapshotSource,
    halt: &Halt,
) -> anyhow::Result<Vote> {
    let mut client = dialer.client().await?;
    let (parts, outgoing) = mpsc::channel(PARTS_QUEUED_MAX);
    let call = client.install_snapshot(dialer.request(ReceiverStream::new(outgoing))?);
    let feed = async move {
        let put = async |kind| {
            anyhow::Ok(timeout(PART_WAIT, parts.send(SnapshotPart { kind: Some(kind) })).await??)
        };
        put(Kind::Start(SnapshotStart {
            group,
            stay: generation,
            vote: Some(vote.encoded()),
            position: Some(source.position().clone()),
        }))
        .await?;
        loop {
            let part;
            (part, source) = spawn_blocking(move || (source.next_part(), source)).await?;
            match part.inspect_err(|error| halt.raise(error))? {
                Some(rows) => put(Kind::Rows(rows)).await?,
                None => break,
            }
        }
        put(Kind::End(
            source.finish().context("the checkpoint was replaced")?,
        ))
        .await?;
        drop(parts);
        tokio::time::sleep(PART_WAIT).await;
        bail!("the follower did not confirm the snapshot")
    };
    tokio::select! {
        biased;
        vote = call => Ok(Wire::decoded(vote?.into_inner())),
        failed = feed => failed,
    }
}

pub async fn receive(groups: &Groups, mut parts: Streaming<SnapshotPart>) -> anyhow::Result<Vote> {
    let mut next = async || {
        let part = timeout(PART_WAIT, parts.message())
            .await??
            .context("it ended early")?;
        anyhow::Ok(
            part.kind
                .ok_or_else(|| Damage::unknown("the kind of a snapshot's part"))?,
        )
    };
    let Kind::Start(start) = next().await? else {
        bail!("it has no start")
    };
    let group = groups
        .get(start.group)
        .filter(|group| group.me().generation == start.stay)
        .context("the group does not run here")?;
    let (vote, position) = (
        required::<Vote>(start.vote),
        start.position.unwrap_or_default(),
    );
    let meta = snapshot_meta(&position);
    // openraft asserts this, and would panic.
    ensure!(
        vote.committed
            && meta
                .last_log_id
                .is_some_and(|last| last.leader_id <= vote.leader_id),
        "its sender is no leader"
    );

    let mut sink = SnapshotSink::new(&group.storage.store, &group.state);
    loop {
        match next().await? {
            Kind::Rows(rows) => sink.write(rows).await?,
            Kind::End(end) => break sink.finish(end)?,
            Kind::Start(_) => bail!("it starts twice"),
        }
    }
    let index = meta.last_log_id.map_or(0, |last| last.index);
    let snapshot = Snapshot {
        meta,
        snapshot: SnapshotData::Received(Box::new((sink, position))),
    };
    let response = group.raft.install_full_snapshot(vote, snapshot).await?;
    tracing::info!("received a snapshot of group {} at index {index}", group.id);
    Ok(response.vote)
}
