//! Carries out the moves that the metadata asks for. Each group's own leader changes its voters,
//! and reports back.
//!
//! The steps here give `None` when they cannot finish, for example because this node does not lead.
//! Whatever is left undone is tried again in the next round.

use std::{sync::Arc, time::Duration};
use tallystream_core::machine::encoding::Field;

use futures_util::future::{join, join_all};
use tallystream_core::stream::calls::ResumeFeed;
use tallystream_proto::{
    peer::{self, Feed, Follow, LoseReplica, Move, StreamRecord, feed},
    v1::{Cursor, FollowRequest},
};
use tokio::time::sleep;

use crate::{
    cluster::{
        Catalog, Question, Router, Stream,
        membership::voters,
        metadata::calls::{DropMember, MetadataCommand, SettleMove},
    },
    raft::{Group, RaftId, Shape},
};

/// The pause between two rounds, while anything is moving.
const ROUND_PAUSE: Duration = Duration::from_millis(50);

/// How often a node looks whether a learner of the metadata group should get its vote.
const LEARNER_PAUSE: Duration = Duration::from_millis(250);

/// How long each call searches for a leader.
const LEADER_WAIT: Duration = Duration::from_secs(1);

/// Does this node's part of every move and every change of members, for as long as the node runs.
pub async fn run(router: &Arc<Router>, metadata: &Arc<Group>) -> anyhow::Result<()> {
    let mut catalogs = router.catalog.clone();
    loop {
        let catalog = Arc::clone(&catalogs.borrow_and_update());
        let shape = metadata_shape(router, &catalog, metadata);
        let members_change = catalog.drained().next().is_some() || !metadata.has_shape(&shape);
        let has_work = members_change || !catalog.moving.is_empty();

        if catalog.index.is_none() || !has_work {
            // Whether a learner gets its vote also depends on who is online, of which the catalog
            // says nothing.
            tokio::select! {
                changed = catalogs.changed() => changed?,
                () = sleep(LEARNER_PAUSE), if !shape.learners.is_empty() => {}
            }
            continue;
        }

        let members = async {
            if members_change {
                move_metadata(router, metadata).await;
            }
        };
        let streams = catalog
            .moving
            .iter()
            .map(|stream| move_stream(router, stream));
        join(members, join_all(streams)).await;
        sleep(ROUND_PAUSE).await;
    }
}

/// Submits `command` to the metadata group. Gives `None` if that fails.
pub async fn record(router: &Arc<Router>, command: impl MetadataCommand) -> Option<()> {
    router.change_metadata(command, LEADER_WAIT).await.ok()?;
    Some(())
}

/// The command which says that `replica`, of a stream in memory, has ended.
pub fn loss(router: &Router, record: &StreamRecord, replica: peer::RaftId) -> LoseReplica {
    LoseReplica {
        stream_id: record.id,
        replica: Some(replica),
        offline: router.offline_members(&router.catalog()).into_wire(),
    }
}

/// Records that the stream's latest move is done.
pub async fn settle(router: &Arc<Router>, stream: &Stream) -> Option<()> {
    let step = Move {
        stream_id: stream.id().0,
        number: stream.record.moves,
        nodes: Vec::new(),
    };
    record(router, SettleMove(step)).await
}

/// The voters and learners that the metadata group should have next.
fn metadata_shape(router: &Router, catalog: &Catalog, metadata: &Group) -> Shape {
    voters::of_metadata(catalog, &metadata.shape(), &router.offline_members(catalog))
}

/// Fits the metadata group's voters to the members, and then ends the removal of a member that has
/// no replica left.
async fn move_metadata(router: &Arc<Router>, metadata: &Arc<Group>) -> Option<()> {
    let lead = metadata.confirm_lead().await?;
    let catalog = router.refresh(LEADER_WAIT).await.ok()?;
    let shape = metadata_shape(router, &catalog, metadata);
    if !metadata.reshape(lead, &shape).await {
        return None;
    }

    let drained = catalog.drained().next()?;
    record(router, DropMember { node: drained.node }).await
}

/// Makes the stream's new replicas its voters, and then settles the move.
async fn move_stream(router: &Arc<Router>, stream: &Stream) -> Option<()> {
    let id = stream.id();
    let group = router.groups.get(id)?;
    if stream.is_per_node() {
        return stop_contributing(router, stream, &group).await;
    }

    // The record is read again after the lead is confirmed, so that no leader can act on an older
    // one later.
    let lead = group.confirm_lead().await?;
    let catalog = router.refresh(LEADER_WAIT).await.ok()?;
    let stream = catalog.moving.iter().find(|moving| moving.id() == id)?;

    let voters = stream.record.replicas.iter().map(|id| RaftId::from(*id));
    let shape = Shape {
        voters: voters.collect(),
        ..Shape::default()
    };
    if !group.reshape(lead, &shape).await {
        return None;
    }
    settle(router, stream).await
}

/// Takes this node out of a `per_node` stream, if it is outgoing. Its replica can go once all other
/// contributors that are online have merged what it knows.
async fn stop_contributing(router: &Arc<Router>, stream: &Stream, group: &Group) -> Option<()> {
    let me = router.groups.me.node;
    let is_outgoing = stream.record.outgoing.iter().any(|id| id.node == me.0);
    if !is_outgoing {
        return None;
    }
    group.freeze().await;
    let end = end_of_local_feed(router, stream).await?;

    let mut others = stream.other_nodes(me);
    others.retain(|node| router.is_online(*node));
    if others.is_empty() {
        return None;
    }

    let feed = Feed {
        kind: Some(feed::Kind::Node(me.0)),
    };
    let question = Question::new(ResumeFeed { feed });
    for node in others {
        let route = stream.route_to(node);
        let resume = router.read(&route, &question, LEADER_WAIT).await.ok()?;
        if resume.request.after != Some(end) {
            return None;
        }
    }
    settle(router, stream).await
}

/// The cursor of a contributor that has read all of this node's replica of a `per_node` stream.
async fn end_of_local_feed(router: &Router, stream: &Stream) -> Option<Cursor> {
    let request = FollowRequest {
        portions: true,
        ..FollowRequest::default()
    };
    let question = Question::new(Follow {
        request: Some(request),
        lineage_version: None,
    });

    let route = stream.route_to(router.groups.me.node);
    let page = router.read(&route, &question, LEADER_WAIT).await.ok()?.page;
    Some(Cursor {
        seq: page.last_seq,
        ..page.cursor?
    })
}
