//! The task on the metadata's leader that begins moves, spreads the leaders, and clears away what
//! dead nodes have left unfinished.
//!
//! Leaders are spread only after a node has come or gone or replicas have moved, so a leader that
//! an operator has moved stays until then.

use std::{collections::BTreeMap, convert::Infallible, sync::Arc, time::Duration};

use futures_util::future::join_all;
use tallystream_proto::peer::{EndRestore, Info, StreamRecord};
use tokio::time::{Instant, sleep, timeout};

use super::{mover, moves};
use crate::{
    cluster::{
        Catalog, Question, Router, Stream,
        membership::Membership,
        metadata::{
            calls::{BeginMove, MarkEven},
            members,
        },
    },
    raft::{CAUGHT_UP_ENTRIES, Group, NodeId},
    storage::{GroupId, LogIndex},
};

/// The longest pause between two rounds, and how long each call searches for a leader.
const ROUND: Duration = Duration::from_millis(500);

/// How long after a change the leaders begin to move.
const SPREAD_DELAY: Duration = Duration::from_secs(2);

/// Leaders are left as they are when none could be moved for this long.
const SPREAD_TIMEOUT: Duration = Duration::from_secs(30);

/// A leaving node that is offline for this long is not waited for.
const DEAD_AFTER: Duration = Duration::from_secs(5);

/// A restore that has stored nothing for this long has lost the node that it went through.
const RESTORE_DEAD_AFTER: Duration = Duration::from_secs(30);

/// The most hand-overs in one round.
const HAND_OVERS_MAX: usize = 32;

/// Runs the balancer whenever this node leads the metadata group.
pub async fn run(membership: &Membership, metadata: &Group) -> anyhow::Result<()> {
    let router = &membership.router;
    let me = Some(router.groups.me.node);
    let mut leader = metadata.leader();
    loop {
        drop(leader.wait_for(|leader| *leader == me).await?);
        tokio::select! {
            _ = keep_balanced(membership) => {}
            _ = clear_dead_restores(router) => {}
            () = async { drop(leader.wait_for(|leader| *leader != me).await) } => {}
        }
    }
}

/// Moves the replicas to where they belong, and then spreads the leaders, round after round.
async fn keep_balanced(membership: &Membership) -> Infallible {
    let router = &membership.router;
    let mut catalogs = router.catalog.clone();
    // The version of the members and the offline nodes, and when either last changed.
    let mut last_nodes = None;
    let mut nodes_changed_at = Instant::now();
    // Since when the leaders have been waiting to be spread, or `None` if they are not.
    let mut spread_wanted_since = None;

    loop {
        let catalog = Arc::clone(&catalogs.borrow_and_update());
        let offline = router.offline_members(&catalog);
        let members_version = catalog.members.version;

        let nodes = Some((members_version, offline.clone()));
        if nodes != last_nodes {
            last_nodes = nodes;
            nodes_changed_at = Instant::now();
            spread_wanted_since = Some(Instant::now());
        }
        if nodes_changed_at.elapsed() > DEAD_AFTER {
            drop_dead_contributors(router, &catalog, &offline).await;
            give_up_dead_memory(router, &catalog, &offline).await;
        }

        let has_new_moves = begin_moves(router, &catalog, &offline).await;
        if has_new_moves || !catalog.moving.is_empty() {
            spread_wanted_since.get_or_insert_with(Instant::now);
        } else if let Some(since) = spread_wanted_since
            && since.elapsed() > SPREAD_DELAY
        {
            spread_wanted_since = match spread_leaders(membership, &catalog, &offline).await {
                Spread::Done => None,
                // The next round goes on without the delay.
                Spread::Advanced => Some(Instant::now() - SPREAD_DELAY),
                Spread::Stuck if since.elapsed() < SPREAD_TIMEOUT => Some(since),
                Spread::Stuck => None,
            };
        }

        if spread_wanted_since.is_none() && catalog.members.is_uneven && offline.is_empty() {
            mover::record(router, MarkEven { members_version }).await;
        }
        let _ = timeout(ROUND, catalogs.changed()).await;
    }
}

/// Records the moves that are due, and says whether there were any.
async fn begin_moves(router: &Arc<Router>, catalog: &Catalog, offline: &[NodeId]) -> bool {
    let moves = moves::next_moves_in(catalog, offline);
    let has_moves = !moves.is_empty();

    let calls = moves
        .into_iter()
        .map(|step| mover::record(router, BeginMove(step)));
    join_all(calls).await;
    has_moves
}

/// Settles the moves of `per_node` streams whose outgoing contributors are all dead, and so cannot
/// do that themselves.
async fn drop_dead_contributors(router: &Arc<Router>, catalog: &Catalog, offline: &[NodeId]) {
    for stream in &catalog.moving {
        let mut outgoing = stream.record.outgoing.iter();
        if stream.is_per_node() && outgoing.all(|id| offline.contains(&NodeId(id.node))) {
            mover::settle(router, stream).await;
        }
    }
}

/// Records the loss of the replicas in memory on dead nodes that are being removed. Those nodes
/// will never report it themselves.
async fn give_up_dead_memory(router: &Arc<Router>, catalog: &Catalog, offline: &[NodeId]) {
    let is_dead = |node| {
        offline.contains(&node) && members::staying(&catalog.members).all(|id| id.node != node)
    };

    for stream in &catalog.moving {
        let record = &stream.record;
        if !members::is_in_memory(record) {
            continue;
        }
        for replica in &record.outgoing {
            if is_dead(NodeId(replica.node)) && !record.lost.contains(replica) {
                mover::record(router, mover::loss(router, record, *replica)).await;
            }
        }
    }
}

/// How far a restore has come, and when it was first seen there.
#[derive(Clone, Copy)]
struct RestoreProgress {
    index: Option<LogIndex>,
    since: Instant,
}

/// Removes the streams whose restore has stopped making progress.
async fn clear_dead_restores(router: &Arc<Router>) -> Infallible {
    let mut restores = BTreeMap::<GroupId, RestoreProgress>::new();
    loop {
        let earlier = std::mem::take(&mut restores);
        for (&stream_id, stream) in &router.catalog().by_id {
            if !stream.record.is_restoring {
                continue;
            }

            // `None` is below every index, so no answer counts as no progress.
            let index = restored_index(router, stream).await;
            let progress = match earlier.get(&stream_id) {
                Some(&progress) if index <= progress.index => progress,
                _ => RestoreProgress {
                    index,
                    since: Instant::now(),
                },
            };
            restores.insert(stream_id, progress);

            if progress.since.elapsed() > RESTORE_DEAD_AFTER {
                let end = EndRestore {
                    stream_id: stream_id.0,
                    is_complete: false,
                };
                mover::record(router, end).await;
            }
        }
        sleep(4 * ROUND).await;
    }
}

/// How far a stream that is being restored has applied its log, or `None` if it does not answer.
async fn restored_index(router: &Router, stream: &Stream) -> Option<LogIndex> {
    let mut routes = Vec::new();
    if stream.is_per_node() {
        // The rows go to one of the contributors.
        for replica in &stream.record.replicas {
            routes.push(stream.route_to(NodeId(replica.node)));
        }
    }
    routes.push(Arc::clone(&stream.route));

    let calls = routes
        .iter()
        .map(|route| router.applied_index(route, ROUND));
    join_all(calls).await.into_iter().flatten().max()
}

/// The result of one round of spreading the leaders.
enum Spread {
    /// No hand-over is needed.
    Done,
    /// At least one hand-over has succeeded.
    Advanced,
    /// A node has not said what it leads, or no hand-over has succeeded.
    Stuck,
}

/// Hands over some streams, from nodes that lead many to nodes that lead few.
async fn spread_leaders(membership: &Membership, catalog: &Catalog, offline: &[NodeId]) -> Spread {
    let Some(leads) = gather_leads(membership, catalog, offline).await else {
        return Spread::Stuck;
    };

    let hand_overs = moves::next_leads(&leads)
        .into_iter()
        .take(HAND_OVERS_MAX)
        .map(|(stream_id, to)| hand_over(&membership.router, catalog, stream_id, to));
    let results = join_all(hand_overs).await;

    if results.is_empty() {
        Spread::Done
    } else if results.iter().any(Option::is_some) {
        Spread::Advanced
    } else {
        Spread::Stuck
    }
}

/// Asks each member that is online and stays which streams it leads. This leaves out nodes that are
/// stopping, and streams in `per_node` mode. Gives `None` if a node does not answer.
async fn gather_leads<'a>(
    membership: &Membership,
    catalog: &'a Catalog,
    offline: &[NodeId],
) -> Option<BTreeMap<NodeId, Vec<&'a StreamRecord>>> {
    let mut leads = BTreeMap::new();
    for member in members::staying(&catalog.members) {
        if offline.contains(&member.node) {
            continue;
        }
        let report = membership.report_of(member.node, LogIndex::ZERO).await?;
        if report.is_stopping {
            continue;
        }

        let led = report
            .leads
            .iter()
            .filter_map(|id| catalog.by_id.get(&GroupId(*id)))
            .filter(|stream| !stream.is_per_node())
            .map(|stream| &*stream.record);
        leads.insert(member.node, led.collect());
    }
    Some(leads)
}

/// Hands a stream over to the node `to`, if the replica there is online and has caught up. Gives
/// the node that leads afterwards.
async fn hand_over(
    router: &Router,
    catalog: &Catalog,
    stream_id: GroupId,
    to: NodeId,
) -> Option<NodeId> {
    let route = &catalog.by_id.get(&stream_id)?.route;
    let question = Question::new(Info::default());
    let info = router.read(route, &question, ROUND).await.ok()?.info;

    let is_ready = info
        .replicas
        .iter()
        .any(|replica| replica.node == to.0 && replica.online && replica.lag <= CAUGHT_UP_ENTRIES);
    if !is_ready {
        return None;
    }
    router.step_down(route, to, ROUND).await.ok()
}
