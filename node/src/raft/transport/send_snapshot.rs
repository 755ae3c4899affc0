//! Streams a snapshot to a follower, with only a few parts in memory at a time.

use anyhow::{Context, bail};
use tallystream_proto::peer::{SnapshotPart, SnapshotStart, snapshot_part::Kind};
use tokio::{
    sync::mpsc,
    task::spawn_blocking,
    time::{sleep, timeout},
};
use tokio_stream::wrappers::ReceiverStream;

use super::{Dialer, SNAPSHOT_PART_WAIT};
use crate::{
    raft::types::{Vote, Wire},
    storage::{GroupId, Halt, SnapshotSource},
};

/// How many parts may have been read and not yet sent.
const PARTS_QUEUED_MAX: usize = 2;

/// Gives the follower's vote once it has installed the snapshot, or refused it for a higher vote.
pub async fn send_snapshot(
    dialer: &Dialer,
    group: GroupId,
    generation: u64,
    vote: Vote,
    source: SnapshotSource,
    halt: &Halt,
) -> anyhow::Result<Vote> {
    let mut client = dialer.client().await?;
    let (parts, outgoing) = mpsc::channel(PARTS_QUEUED_MAX);
    let call = client.install_snapshot(dialer.request(ReceiverStream::new(outgoing))?);

    let start = SnapshotStart {
        group: group.0,
        stay: generation,
        vote: Some(vote.encoded()),
        position: Some(source.position().clone()),
    };
    // This ends only in failure. A success is the answer to the call.
    let sending = async move {
        send_parts(parts, start, source, halt).await?;
        sleep(SNAPSHOT_PART_WAIT).await;
        bail!("the follower did not confirm the snapshot")
    };

    tokio::select! {
        biased;
        response = call => Ok(Wire::decoded(response?.into_inner())),
        failure = sending => failure,
    }
}

/// Sends the start, the rows and the end, and then closes `parts`.
async fn send_parts(
    parts: mpsc::Sender<SnapshotPart>,
    start: SnapshotStart,
    mut source: SnapshotSource,
    halt: &Halt,
) -> anyhow::Result<()> {
    send_part(&parts, Kind::Start(start)).await?;

    loop {
        let (read, returned) = spawn_blocking(move || (source.next_part(), source)).await?;
        source = returned;
        let Some(rows) = read.inspect_err(|error| halt.raise(error))? else {
            break;
        };
        send_part(&parts, Kind::Rows(rows)).await?;
    }

    let end = source.finish().context("the checkpoint was replaced")?;
    send_part(&parts, Kind::End(end)).await
}

async fn send_part(parts: &mpsc::Sender<SnapshotPart>, kind: Kind) -> anyhow::Result<()> {
    let part = SnapshotPart { kind: Some(kind) };
    timeout(SNAPSHOT_PART_WAIT, parts.send(part)).await??;
    Ok(())
}
