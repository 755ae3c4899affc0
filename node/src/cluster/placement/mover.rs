//! Carries out the moves that the metadata asks for. Each group's own leader changes its voters,
//! and reports back.

use std::{sync::Arc, time::Duration};

use futures_util::future::{join, join_all};
use tallystream_core::stream::calls::ResumeFeed;
use tallystream_proto::{
    peer::{
        Feed, Follow, LoseReplica, Move, StreamRecord, feed, {self},
    },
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
                move_metadata(router, metadata).await
            } else {
                None
            }
        };
        join(
            members,
            join_all(
                catalog
                    .moving
                    .iter()
                    .map(|stream| move_stream(router, stream)),
            ),
        )
        .await;
        sleep(ROUND_PAUSE).await;
    }
}

/// Submits `command` to the metadata group, and says whether that was answered.
pub async fn record(router: &Arc<Router>, command: impl MetadataCommand) -> Option<()> {
    router
        .change_metadata(command, LEADER_WAIT)
        .await
        .ok()
        .map(drop)
}

pub fn loss(router: &Router, record: &StreamRecord, replica: peer::RaftId) -> LoseReplica {
    let offline = router.offline_members(&router.catalog());
    LoseReplica {
        stream_id: record.id,
        replica: Some(replica),
        offline,
    }
}

pub async fn settle(router: &Arc<Router>, stream: &Stream) -> Option<()> {
    let step = Move {
        stream_id: stream.record.id,
        number: stream.record.moves,
        nodes: Vec::new(),
    };
    record(router, SettleMove(step)).await
}

fn metadata_shape(router: &Router, catalog: &Catalog, metadata: &Group) -> Shape {
    voters::of_metadata(catalog, &metadata.shape(), &router.offline_members(catalog))
}

async fn move_metadata(router: &Arc<Router>, metadata: &Arc<Group>) -> Option<()> {
    let lead = metadata.confirm_lead().await?;
    let catalog = router.refresh(LEADER_WAIT).await.ok()?;
    metadata
        .reshape(lead, &metadata_shape(router, &catalog, metadata))
        .await
        .then_some(())?;
    let drained = catalog.drained().next()?;
    record(router, DropMember { node: drained.node }).await
}

async fn move_stream(router: &Arc<Router>, stream: &Stream) -> Option<()> {
    let group = router.groups.get(stream.record.id)?;
    if stream.is_per_node() {
        return give_up_side(router, stream, &group).await;
    }
    let lead = group.confirm_lead().await?;
    let catalog = router.refresh(LEADER_WAIT).await.ok()?;
    let stream = catalog
        .moving
        .iter()
        .find(|now| now.record.id == stream.record.id)?;
    let voters = stream
        .record
        .replicas
        .iter()
        .map(|id| RaftId::from(*id))
        .collect();
    group
        .reshape(
            lead,
            &Shape {
                voters,
                ..Shape::default()
            },
        )
        .await
        .then_some(())?;
    settle(router, stream).await
}

/// A side of a `per_node` stream can go once all others that are online have merged what it knows.
async fn give_up_side(router: &Arc<Router>, stream: &Stream, side: &Group) -> Option<()> {
    let me = router.groups.me.node;
    stream.record.outgoing.iter().find(|id| id.node == me)?;
    side.freeze().await;

    let request = FollowRequest {
        portions: true,
        ..FollowRequest::default()
    };
    let follow = Question::new(Follow {
        request: Some(request),
        lineage_version: None,
    });
    let own = router
        .read(&stream.route_to(me), &follow, LEADER_WAIT)
        .await
        .ok()?
        .page;
    let end = Cursor {
        seq: own.last_seq,
        ..own.cursor?
    };
    let mut others = stream.nodes_beside(me);
    others.retain(|node| router.offline([*node]).is_empty());
    others.first()?;
    let question = Question::new(ResumeFeed {
        feed: Feed {
            kind: Some(feed::Kind::Node(me)),
        },
    });
    for node in others {
        let resume = router
            .read(&stream.route_to(node), &question, LEADER_WAIT)
            .await
            .ok()?
            .request;
        (resume.after == Some(end)).then_some(())?;
    }
    settle(router, stream).await
}
