//! Looks for damage before a read finds it.
//!
//! A pass checks the files, checks the sum of the rows, and compares each of this node's replicas
//! with the others. It rests between its steps, to leave the disk and the processor to clients. A
//! group that storage suspects is compared at once, without waiting for its turn.

use std::{pin::pin, sync::Arc, time::Duration};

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
    raft::{Group, NodeId, transport::Peer},
    storage::{Directory, LogIndex, Storage, StorageError},
};

/// How long after the node's start the first pass begins, unless the interval is shorter.
const FIRST_PASS_AFTER: Duration = Duration::from_secs(5);

/// The shortest pause between two passes, however often groups are suspected. During a pass, the
/// suspects are looked at this often.
const PAUSE_MIN: Duration = Duration::from_millis(200);

/// After each step the scrub rests this many times as long as the step took.
const REST_FACTOR: u32 = 9;

/// The longest rest after a step.
const REST_MAX: Duration = Duration::from_secs(1);

/// How many entries ahead of this replica's index the digests are asked for, in successive tries.
/// The busier a stream is, the more it takes for all replicas to be asked before they get there.
const ENTRIES_AHEAD: [u64; 5] = [0, 4, 32, 256, 2048];

/// How long another replica has to give its digest.
const ANSWER_WAIT: Duration = Duration::from_secs(2);

/// Makes one pass each `interval`. It returns only when it has found damage.
pub async fn run(router: &Router, dir: &dyn Directory, interval: Duration) -> anyhow::Result<()> {
    let storage = &router.groups.storage;
    let mut pause = FIRST_PASS_AFTER.min(interval);
    loop {
        let _ = timeout(pause, storage.suspects.wait()).await;

        // A pass may take hours, and a suspect group must not wait for that.
        let mut pass = pin!(check_all(router, dir, router.groups.all()));
        loop {
            compare_suspects(router).await?;
            if let Ok(result) = timeout(PAUSE_MIN, &mut pass).await {
                break result?;
            }
        }

        metrics::SCRUBS.inc();
        pause = interval;
        sleep(PAUSE_MIN).await;
    }
}

/// Runs `step`, and then rests in proportion to the time that it took.
async fn paced<T>(step: impl Future<Output = T>) -> T {
    let started = Instant::now();
    let result = step.await;
    sleep((started.elapsed() * REST_FACTOR).min(REST_MAX)).await;
    result
}

/// Makes one pass over the storage and `groups`.
async fn check_all(
    router: &Router,
    dir: &dyn Directory,
    mut groups: Vec<Arc<Group>>,
) -> anyhow::Result<()> {
    if dir.identity()?.is_none() {
        return Err(StorageError::from(Damage::new("its files have gone")).into());
    }
    check_storage(&router.groups.storage).await?;

    while let Some(group) = groups.pop() {
        compare(router, &group).await?;
    }
    Ok(())
}

/// Compares the groups that storage has come to suspect since the last call.
async fn compare_suspects(router: &Router) -> Result<(), StorageError> {
    for id in router.groups.storage.suspects.take() {
        if let Some(group) = router.groups.get(id) {
            compare(router, &group).await?;
        }
    }
    Ok(())
}

/// Checks the segments of the write-ahead log, then sled's files, and then the rows.
async fn check_storage(Storage { wal, store, .. }: &Storage) -> anyhow::Result<()> {
    let mut last_checked = Some(0);
    while let Some(after) = last_checked {
        let wal = Arc::clone(wal);
        last_checked = paced(spawn_blocking(move || wal.check_segment(after))).await??;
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

/// The digests that replicas have of one stretch of rows, at one index of the log.
struct Digests {
    local: Digest,
    /// Those of the other replicas that have answered.
    remote: Vec<(NodeId, Digest)>,
}

impl Digests {
    /// A node whose digest differs from this node's.
    fn differing_node(&self) -> Option<NodeId> {
        let (node, _) = self
            .remote
            .iter()
            .find(|(_, digest)| *digest != self.local)?;
        Some(*node)
    }

    /// Whether a majority of the group's `voters` agree on a digest that is not this node's.
    fn is_outvoted(&self, voters: usize) -> bool {
        let digests = || self.remote.iter().map(|(_, digest)| digest);
        digests().any(|digest| {
            let votes = digests().filter(|other| *other == digest).count();
            *digest != self.local && 2 * votes > voters
        })
    }
}

/// Compares this node's replica with the others, a stretch at a time, up to the first difference.
/// That is logged, and it is an error if a majority agrees against this replica.
async fn compare(router: &Router, group: &Group) -> Result<(), StorageError> {
    let me = group.me().node;
    let voters = group.voters();
    let mut others: Vec<_> = voters
        .iter()
        .map(|id| id.node)
        .filter(|node| *node != me)
        .collect();
    others.dedup();

    let mut from = Bytes::new();
    while let Some(digests) = paced(gather_digests(router, group, &others, &from)).await {
        if let Some(node) = digests.differing_node() {
            let name = name_of(router, group);
            metrics::MISMATCHES.inc();
            tracing::error!("the replicas of {name} on nodes {me} and {node} differ");

            if digests.is_outvoted(voters.len()) {
                let flaw = format!("its replica of {name} differs from what most replicas have");
                return Err(Damage::new(flaw).into());
            }
            break;
        }

        // An answer says where the next stretch begins.
        from = digests.local.from;
        if from.is_empty() {
            break;
        }
    }
    Ok(())
}

/// What to call `group` in the log.
fn name_of(router: &Router, group: &Group) -> String {
    match router.catalog().by_id.get(&group.id) {
        Some(stream) => format!("stream {}", stream.name()),
        None => "the metadata".to_owned(),
    }
}

/// Gets the digests of the stretch that begins at `from`: this replica's, and those of as many
/// `others` as possible. Gives `None` if there is nothing to compare.
async fn gather_digests(
    router: &Router,
    group: &Group,
    others: &[NodeId],
    from: &Bytes,
) -> Option<Digests> {
    let mut peers: Vec<_> = others
        .iter()
        .filter_map(|node| router.groups.peers.get(*node))
        .collect();
    peers.retain(|peer| peer.is_online());
    if peers.is_empty() {
        return None;
    }

    let mut best: Option<Digests> = None;
    for ahead in ENTRIES_AHEAD {
        let index = group.state.read(|view| view.index)?.plus(ahead);
        let Some(digests) = ask_for_digests(group, &peers, from, index).await else {
            // At its own index, this replica fails because it has moved on. Further ahead, it fails
            // because the stream is too quiet to get there.
            if ahead == 0 { continue } else { break }
        };

        let answers = digests.remote.len();
        if answers == peers.len() {
            return Some(digests);
        }
        if best
            .as_ref()
            .is_none_or(|best| answers >= best.remote.len())
        {
            best = Some(digests);
        }
    }
    best.filter(|best| !best.remote.is_empty())
}

/// Asks this replica and those of `peers` for their digests at `index`. Gives `None` if this one
/// has none.
async fn ask_for_digests(
    group: &Group,
    peers: &[Arc<Peer>],
    from: &Bytes,
    index: LogIndex,
) -> Option<Digests> {
    let query = Digest {
        from: from.clone(),
        at_index: Some(index.0),
        digest: 0,
    };
    let question = Question::new(query).stale(true);
    let calls = peers
        .iter()
        .map(|peer| timeout(ANSWER_WAIT, peer.read(group.id, question.encoded())));
    let (answers, local) = join(join_all(calls), question.ask_replica(group)).await;

    let mut remote = Vec::new();
    for (peer, answer) in peers.iter().zip(answers) {
        if let Ok(Ok(answer)) = answer
            && let Ok(reply) = RowsDigest::decode(answer)
            && let Some(digest) = reply.digest
        {
            remote.push((peer.dialer.id.node, digest));
        }
    }

    let local = local.ok()?.digest?;
    Some(Digests { local, remote })
}
