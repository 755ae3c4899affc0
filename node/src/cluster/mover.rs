//! Carries out the moves that the metadata asks for. Each group's own leader changes its voters, and reports back.

use std::{sync::Arc, time::Duration};

use futures_util::future::{join, join_all};
use tallystream_proto::{
    peer::{self, Command, Feed, Follow, LoseReplica, Move, Query, StreamRecord, command::Kind, feed, query},
    v1::{Cursor, FollowRequest},
};
use tokio::time::sleep;

use super::{Catalog, Router, Stream, voters};
use crate::raft::{Group, RaftId, Shape};

const ROUND_PAUSE: Duration = Duration::from_millis(50);
/// How often a node looks whether a learner of the metadata group should get its vote.
const LEARNER_PAUSE: Duration = Duration::from_millis(250);
const LEADER_WAIT: Duration = Duration::from_secs(1);

/// Whatever fails is tried again in the next round.
pub async fn run(router: &Arc<Router>, metadata: &Arc<Group>) -> anyhow::Result<()> {
    let mut catalogs = router.catalog.clone();
    loop {
        let catalog = Arc::clone(&catalogs.borrow_and_update());
        let shape = metadata_shape(router, &catalog, metadata);
        let members_change = catalog.drained().next().is_some() || !metadata.has_shape(&shape);
        if catalog.index.is_none() || catalog.moving.is_empty() && !members_change {
            // Whether a learner gets its vote also depends on who is online, of which the catalog says nothing.
            tokio::select! {
                changed = catalogs.changed() => changed?,
                () = sleep(LEARNER_PAUSE), if !shape.learners.is_empty() => {}
            }
            continue;
        }
        let members = async { if members_change { move_metadata(router, metadata).await } else { None } };
        join(members, join_all(catalog.moving.iter().map(|stream| move_stream(router, stream)))).await;
        sleep(ROUND_PAUSE).await;
    }
}

/// Submits `kind` to the metadata group, and says whether that was answered.
pub async fn record(router: &Arc<Router>, kind: Kind) -> Option<()> {
    let command = Command { kind: Some(kind), ..Command::default() };
    router.submit(&router.metadata, command.into(), LEADER_WAIT).await.ok().map(drop)
}

pub fn loss(router: &Router, record: &StreamRecord, replica: peer::RaftId) -> Kind {
    let offline = router.offline_members(&router.catalog());
    Kind::LoseReplica(LoseReplica { stream_id: record.id, replica: Some(replica), offline })
}

pub async fn settle(router: &Arc<Router>, stream: &Stream) -> Option<()> {
    let step = Move { stream_id: stream.record.id, number: stream.record.moves, nodes: Vec::new() };
    record(router, Kind::SettleMove(step)).await
}

fn metadata_shape(router: &Router, catalog: &Catalog, metadata: &Group) -> Shape {
    voters::of_metadata(catalog, &metadata.shape(), &router.offline_members(catalog))
}

async fn move_metadata(router: &Arc<Router>, metadata: &Arc<Group>) -> Option<()> {
    let lead = metadata.confirm_lead().await?;
    let catalog = router.refresh(LEADER_WAIT).await.ok()?;
    metadata.reshape(lead, &metadata_shape(router, &catalog, metadata)).await.then_some(())?;
    let drained = catalog.drained().next()?;
    record(router, Kind::DropMember(drained.node)).await
}

async fn move_stream(router: &Arc<Router>, stream: &Stream) -> Option<()> {
    let group = router.groups.get(stream.record.id)?;
    if stream.is_per_node() {
        return give_up_side(router, stream, &group).await;
    }
    let lead = group.confirm_lead().await?;
    let catalog = router.refresh(LEADER_WAIT).await.ok()?;
    let stream = catalog.moving.iter().find(|now| now.record.id == stream.record.id)?;
    let voters = stream.record.replicas.iter().map(|id| RaftId::from(*id)).collect();
    group.reshape(lead, &Shape { voters, ..Shape::default() }).await.then_some(())?;
    settle(router, stream).await
}

/// A side of a `per_node` stream can go once all others that are online have merged what it knows.
async fn give_up_side(router: &Arc<Router>, stream: &Stream, side: &Group) -> Option<()> {
    let me = router.groups.me.node;
    stream.record.outgoing.iter().find(|id| id.node == me)?;
    side.freeze().await;
    let ask = async |node, kind| {
        router.read(&stream.route_to(node), &Query { kind: Some(kind), ..Query::default() }, LEADER_WAIT).await.ok()
    };
    let request = FollowRequest { portions: true, ..FollowRequest::default() };
    let own = ask(me, query::Kind::Follow(Follow { request: Some(request), lineage_version: None })).await?.followed?;
    let end = Cursor { seq: own.last_seq, ..own.cursor? };
    let mut others = stream.nodes_beside(me);
    others.retain(|node| router.offline([*node]).is_empty());
    others.first()?;
    for node in others {
        let resume = ask(node, query::Kind::Resume(Feed { kind: Some(feed::Kind::Node(me)) })).await?.resume?;
        (resume.after == Some(end)).then_some(())?;
    }
    settle(router, stream).await
}
