//! Looks for damage before a read does: in the files, in the sum of the rows, and by comparing with
//! the other replicas.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::future::{join, join_all};
use tallystream_core::machine::{
    Damage,
    calls::{Reply, RowsDigest},
};
use tallystream_proto::peer::Digest;
use tokio::{
    task::spawn_blocking,
    time::{Instant, sleep, timeout},
};

use super::{Question, Router};
use crate::{
    metrics,
    raft::{Group, NodeId},
    storage::{Directory, Storage, StorageError},
};

const FIRST_PASS_AFTER: Duration = Duration::from_secs(5);
/// However often doubts are raised, passes are this far apart.
const PAUSE_MIN: Duration = Duration::from_millis(200);
/// After each step the scrub rests this many times as long as the step took, but no longer than the
/// most.
const REST_FACTOR: u32 = 9;
const REST_MAX: Duration = Duration::from_secs(1);
/// Replicas are compared at this many entries ahead. The busier a stream, the more it takes for all
/// to be asked in time.
const LEADS: [u64; 5] = [0, 4, 32, 256, 2048];
const ANSWER_WAIT: Duration = Duration::from_secs(2);

async fn paced<T>(step: impl Future<Output = T>) -> T {
    let started = Instant::now();
    let result = step.await;
    sleep((started.elapsed() * REST_FACTOR).min(REST_MAX)).await;
    result
}

/// Makes one pass each `interval`. It returns only when it has found damage.
pub async fn run(router: &Router, dir: &dyn Directory, interval: Duration) -> anyhow::Result<()> {
    let storage = &router.groups.storage;
    let mut pause = FIRST_PASS_AFTER.min(interval);
    loop {
        let _ = timeout(pause, storage.suspects.raised()).await;
        let mut groups = router.groups.all();
        let mut pass = std::pin::pin!(async {
            if dir.identity()?.is_none() {
                return Err(StorageError::from(Damage::new("its files have gone")).into());
            }
            check_storage(storage).await?;
            while let Some(group) = groups.pop() {
                compare(router, &group).await?;
            }
            anyhow::Ok(())
        });
        // A pass may take hours, and a doubt must not wait for that.
        loop {
            for group in storage
                .suspects
                .take()
                .into_iter()
                .filter_map(|id| router.groups.get(id))
            {
                compare(router, &group).await?;
            }
            if let Ok(passed) = timeout(PAUSE_MIN, &mut pass).await {
                break passed?;
            }
        }
        metrics::SCRUBS.inc();
        pause = interval;
        sleep(PAUSE_MIN).await;
    }
}

async fn check_storage(Storage { wal, store, .. }: &Storage) -> anyhow::Result<()> {
    let mut next = Some(0);
    while let Some(after) = next {
        let wal = Arc::clone(wal);
        next = paced(spawn_blocking(move || wal.check_segment(after))).await??;
    }
    let mut place = 0;
    while paced(store.check_segment(place)).await? {
        place += 1;
    }
    for path in store.other_files().await? {
        paced(store.check_other_file(path)).await?;
    }
    while !paced(store.check_some_rows()).await? {}
    Ok(())
}

/// Compares this node's replica with the others, a stretch at a time. Fails if a majority agrees
/// against it.
async fn compare(router: &Router, group: &Group) -> Result<(), StorageError> {
    let (me, voters) = (group.me(), group.voters());
    let mut others: Vec<_> = voters
        .iter()
        .filter(|id| id.node != me.node)
        .map(|id| id.node)
        .collect();
    others.dedup();
    let mut from = Bytes::new();
    while let Some((own, theirs)) = paced(digests(router, group, &others, &from)).await {
        if let Some((node, _)) = theirs.iter().find(|(_, digest)| *digest != own) {
            let catalog = router.catalog();
            let name = catalog
                .by_id
                .get(&group.id)
                .map_or("the metadata".to_owned(), |it| {
                    format!("stream {}", it.name())
                });
            metrics::MISMATCHES.inc();
            tracing::error!(
                "the replicas of {name} on nodes {} and {node} differ",
                me.node
            );
            let votes =
                |digest: &Digest| theirs.iter().filter(|(_, other)| other == digest).count();
            let is_outvoted = theirs
                .iter()
                .any(|(_, digest)| *digest != own && 2 * votes(digest) > voters.len());
            let flaw = || {
                Damage::new(format!(
                    "its replica of {name} differs from what most replicas have"
                ))
                .into()
            };
            return if is_outvoted { Err(flaw()) } else { Ok(()) };
        }
        if own.from.is_empty() {
            break;
        }
        from = own.from;
    }
    Ok(())
}

/// The digests of one stretch at one index: this replica's, and those of as many others as could be
/// had.
async fn digests(
    router: &Router,
    group: &Group,
    others: &[NodeId],
    from: &Bytes,
) -> Option<(Digest, Vec<(NodeId, Digest)>)> {
    let mut peers: Vec<_> = others
        .iter()
        .filter_map(|node| router.groups.peers.get(*node))
        .collect();
    peers.retain(|peer| peer.is_online());
    let mut best = None;
    for lead in LEADS.into_iter().take_while(|_| !peers.is_empty()) {
        let at_index = Some(group.state.read(|view| view.index)? + lead);
        let question = Question::new(Digest {
            from: from.clone(),
            at_index,
            digest: 0,
        })
        .stale(true);
        let asked = peers
            .iter()
            .map(|peer| timeout(ANSWER_WAIT, peer.read(group.id, question.encoded())));
        let (theirs, own) = join(join_all(asked), question.ask_replica(group)).await;
        let theirs = peers.iter().zip(theirs).filter_map(|(peer, answer)| {
            Some((
                peer.dialer.id.node,
                RowsDigest::decode(answer.ok()?.ok()?).ok()?.digest?,
            ))
        });
        let (theirs, Ok(RowsDigest { digest: Some(own) })) = (theirs.collect::<Vec<_>>(), own)
        else {
            // With no lead, this replica has moved on. With one, the stream is too quiet to get
            // there.
            if lead == 0 { continue } else { break }
        };
        if theirs.len() == peers.len() {
            return Some((own, theirs));
        }
        best = [best, Some((own, theirs))]
            .into_iter()
            .flatten()
            .max_by_key(|(_, theirs)| theirs.len());
    }
    best.filter(|(_, theirs)| !theirs.is_empty())
}
