//! On the metadata's leader: decides which replicas move, spreads the leaders, and clears away dead
//! restores.
//!
//! Leaders are spread only after a node has come or gone, so one that an operator has moved stays
//! until then.

use std::{collections::BTreeMap, convert::Infallible, sync::Arc, time::Duration};

use futures_util::future::join_all;
use tallystream_proto::peer::{EndRestore, Info};
use tokio::time::{Instant, sleep, timeout};

use super::{mover, moves};
use crate::{
    cluster::{
        Catalog, Question, Router,
        membership::Membership,
        metadata::{
            calls::{BeginMove, MarkEven},
            members,
        },
    },
    raft::{CAUGHT_UP_ENTRIES, Group, NodeId},
};

const ROUND: Duration = Duration::from_millis(500);
/// The nodes have to be as they are for this long before leaders move.
const CALM: Duration = Duration::from_secs(2);
/// Leaders are left as they are when none could be moved for this long.
const FRUITLESS: Duration = Duration::from_secs(30);
/// A leaving node that is offline for this long is not waited for.
const DEAD_AFTER: Duration = Duration::from_secs(5);
/// A restore that has stored nothing for this long has lost the node that it went through.
const RESTORE_DEAD_AFTER: Duration = Duration::from_secs(30);
const HAND_OVERS_MAX: usize = 32;

pub async fn run(membership: &Membership, metadata: &Group) -> anyhow::Result<()> {
    let router = &membership.router;
    let (mut leader, me) = (metadata.leader(), Some(router.groups.me.node));
    loop {
        drop(leader.wait_for(|leader| *leader == me).await?);
        tokio::select! {
            _ = tend(membership) => {}
            _ = clear_dead_restores(router) => {}
            () = async { drop(leader.wait_for(|leader| *leader != me).await) } => {}
        }
    }
}

async fn tend(membership: &Membership) -> Infallible {
    let router = &membership.router;
    let (mut catalogs, mut nodes_seen) = (router.catalog.clone(), None);
    // Unless the leaders are spread: when something last happened.
    let (mut stirred_at, mut nodes_since) = (None, Instant::now());
    loop {
        let catalog = Arc::clone(&catalogs.borrow_and_update());
        let offline = router.offline_members(&catalog);
        let nodes = Some((catalog.members.version, offline.clone()));
        if nodes != nodes_seen {
            (nodes_seen, nodes_since, stirred_at) = (nodes, Instant::now(), Some(Instant::now()));
        }
        if nodes_since.elapsed() > DEAD_AFTER {
            drop_dead_sides(router, &catalog, &offline).await;
            give_up_dead_memory(router, &catalog, &offline).await;
        }
        let is_busy = move_replicas(router, &catalog, &offline).await || !catalog.moving.is_empty();
        if is_busy {
            stirred_at = stirred_at.or(Some(Instant::now()));
        } else if let Some(since) = stirred_at.filter(|since| since.elapsed() > CALM) {
            stirred_at = match spread_leaders(membership, &catalog, &offline).await {
                Spread::Done => None,
                Spread::Advanced => Some(Instant::now() - CALM),
                Spread::Stuck => Some(since).filter(|since| since.elapsed() < FRUITLESS),
            };
        }
        if stirred_at.is_none() && catalog.members.is_uneven && offline.is_empty() {
            mover::record(
                router,
                MarkEven {
                    members_version: catalog.members.version,
                },
            )
            .await;
        }
        let _ = timeout(ROUND, catalogs.changed()).await;
    }
}

/// Says whether there was anything to begin.
async fn move_replicas(router: &Arc<Router>, catalog: &Catalog, offline: &[NodeId]) -> bool {
    let moves = moves::next_moves_in(catalog, offline);
    let begun = join_all(
        moves
            .into_iter()
            .map(|step| mover::record(router, BeginMove(step))),
    )
    .await;
    !begun.is_empty()
}

/// A dead node cannot give up its side of a `per_node` stream by itself.
async fn drop_dead_sides(router: &Arc<Router>, catalog: &Catalog, offline: &[NodeId]) {
    for stream in catalog.moving.iter().filter(|stream| stream.is_per_node()) {
        if stream
            .record
            .outgoing
            .iter()
            .all(|id| offline.contains(&id.node))
        {
            mover::settle(router, stream).await;
        }
    }
}

/// Nor will a dead node that is being removed ever say that its replicas in memory are lost.
async fn give_up_dead_memory(router: &Arc<Router>, catalog: &Catalog, offline: &[NodeId]) {
    let is_dead = |node| {
        offline.contains(&node) && members::staying(&catalog.members).all(|id| id.node != node)
    };
    for record in catalog
        .moving
        .iter()
        .map(|stream| &*stream.record)
        .filter(|record| members::is_in_memory(record))
    {
        for replica in record
            .outgoing
            .iter()
            .filter(|id| is_dead(id.node) && !record.lost.contains(id))
        {
            mover::record(router, mover::loss(router, record, *replica)).await;
        }
    }
}

async fn clear_dead_restores(router: &Arc<Router>) -> Infallible {
    let mut seen = BTreeMap::new();
    loop {
        let before = std::mem::take(&mut seen);
        for (&stream_id, stream) in router
            .catalog()
            .by_id
            .iter()
            .filter(|(_, stream)| stream.record.is_restoring)
        {
            // In `per_node` mode the rows go to one of the sides.
            let sides = stream
                .record
                .replicas
                .iter()
                .filter(|_| stream.is_per_node())
                .map(|id| stream.route_to(id.node));
            let index = async |route: Arc<_>| router.applied_index(&route, ROUND).await.ok();
            // No answer is no progress.
            let index = join_all(sides.chain([Arc::clone(&stream.route)]).map(index))
                .await
                .into_iter()
                .flatten()
                .max();
            let unmoved = before
                .get(&stream_id)
                .copied()
                .filter(|(known, _)| index <= *known);
            let (_, since) = *seen
                .entry(stream_id)
                .or_insert(unmoved.unwrap_or((index, Instant::now())));
            if since.elapsed() > RESTORE_DEAD_AFTER {
                mover::record(
                    router,
                    EndRestore {
                        stream_id,
                        is_complete: false,
                    },
                )
                .await;
            }
        }
        sleep(4 * ROUND).await;
    }
}

enum Spread {
    Done,
    Advanced,
    Stuck,
}

async fn spread_leaders(membership: &Membership, catalog: &Catalog, offline: &[NodeId]) -> Spread {
    let router = &membership.router;
    let mut leads = BTreeMap::new();
    for node in members::staying(&catalog.members)
        .map(|id| id.node)
        .filter(|node| !offline.contains(node))
    {
        let Some(report) = membership.report_of(node, 0).await else {
            return Spread::Stuck;
        };
        let led = report
            .leads
            .iter()
            .filter_map(|id| catalog.by_id.get(id))
            .filter(|stream| !stream.is_per_node());
        leads.extend(
            (!report.is_stopping).then(|| (node, led.map(|stream| &*stream.record).collect())),
        );
    }
    let hand_over = async |(id, to): (u64, NodeId)| {
        let route = &catalog.by_id.get(&id)?.route;
        let replicas = router
            .read(route, &Question::new(Info::default()), ROUND)
            .await
            .ok()?
            .info
            .replicas;
        replicas
            .iter()
            .find(|heir| heir.node == to && heir.online && heir.lag <= CAUGHT_UP_ENTRIES)?;
        router.step_down(route, to, ROUND).await.ok()
    };
    match &join_all(
        moves::next_leads(&leads)
            .into_iter()
            .take(HAND_OVERS_MAX)
            .map(hand_over),
    )
    .await[..]
    {
        [] => Spread::Done,
        results if results.iter().any(Option::is_some) => Spread::Advanced,
        _ => Spread::Stuck,
    }
}
