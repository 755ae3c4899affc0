//! Starts and removes this node's replicas, so that it has those that the metadata gives it.

use std::{sync::Arc, time::Duration};

use futures_util::future::{join_all, try_join_all};
use tallystream_core::stream::{Home, Incarnation, StreamRules};
use tallystream_proto::peer::{Identity, LoseReplica, StreamRecord};
use xxhash_rust::xxh3::xxh3_64;

use super::mover;
use crate::{
    cluster::{
        METADATA_GROUP,
        metadata::members,
        routing::{catalog::Catalog, router::Router},
    },
    raft::{Group, Groups, RaftId, Wire},
    storage::GroupId,
};

/// The pause before a node looks again for losses that the metadata does not show yet.
const REPORT_PAUSE: Duration = Duration::from_millis(100);

/// Starts and removes replicas as the catalog changes. `on_change` is given each catalog once its
/// replicas run.
pub async fn follow_catalog(
    router: &Router,
    metadata: &Group,
    identity: &Identity,
    mut on_change: impl FnMut(&Catalog),
) -> anyhow::Result<()> {
    let mut catalogs = router.catalog.clone();
    loop {
        let catalog = Arc::clone(&catalogs.borrow_and_update());
        match_catalog(&router.groups, &catalog, metadata, identity).await?;
        on_change(&catalog);
        catalogs.changed().await?;
    }
}

/// Removes, starts and freezes this node's replicas as `catalog` asks.
async fn match_catalog(
    groups: &Groups,
    catalog: &Catalog,
    metadata: &Group,
    identity: &Identity,
) -> anyhow::Result<()> {
    let unwanted = unwanted_groups(groups, catalog);
    let missing = missing_replicas(groups, catalog, &unwanted);
    let given_up: Vec<_> = catalog
        .records()
        .filter(|record| is_giving_up(groups.me, record))
        .collect();

    // A crash must not take the metadata back to before these changes. That would bring back a
    // removed replica, empty, or have one that has moved here deleted.
    let may_have_moved_here = missing.iter().any(|(record, _)| record.moves > 0);
    if !unwanted.is_empty() || !given_up.is_empty() || may_have_moved_here {
        let states = vec![Arc::clone(&metadata.state)];
        groups.storage.store.checkpoint(states).await?;
    }

    try_join_all(unwanted.iter().map(|id| groups.remove(*id))).await?;

    let starts = missing
        .into_iter()
        .map(|(record, replica)| start_replica(groups, record, replica, identity));
    try_join_all(starts).await?;

    for record in given_up {
        if let Some(group) = groups.get(GroupId(record.id)) {
            group.freeze().await;
        }
    }
    Ok(())
}

/// The replica that the metadata gives this node.
fn local_replica(groups: &Groups, record: &StreamRecord) -> Option<RaftId> {
    members::all_replicas(record).find(|id| id.host() == groups.me)
}

/// Whether `replica` was in memory, and has ended with an earlier run of this node.
fn is_lost(groups: &Groups, record: &StreamRecord, replica: RaftId) -> bool {
    members::is_in_memory(record) && groups.has_lost_replica(GroupId(record.id), replica.generation)
}

/// Whether the node `me` is ceasing to be a contributor of a `per_node` stream.
fn is_giving_up(me: RaftId, record: &StreamRecord) -> bool {
    members::is_per_node(record) && record.outgoing.iter().any(|id| RaftId::from(*id) == me)
}

/// The stored groups of which this node should have no replica, or another than the one that runs.
fn unwanted_groups(groups: &Groups, catalog: &Catalog) -> Vec<GroupId> {
    let is_wanted = |id: GroupId| {
        let stream = catalog.by_id.get(&id);
        match stream.and_then(|stream| local_replica(groups, &stream.record)) {
            Some(wanted) => groups.get(id).is_none_or(|group| group.me() == wanted),
            None => false,
        }
    };

    let mut ids = groups.storage.groups();
    // An id above the last is that of a stream which this catalog, after a restart, has not caught
    // up with.
    ids.retain(|&id| id != METADATA_GROUP && id <= GroupId(catalog.last_id) && !is_wanted(id));
    ids
}

/// The replicas that have to be started once the `unwanted` groups are removed, each with its
/// stream's record.
fn missing_replicas<'a>(
    groups: &Groups,
    catalog: &'a Catalog,
    unwanted: &[GroupId],
) -> Vec<(&'a StreamRecord, RaftId)> {
    let mut missing = Vec::new();
    for record in catalog.records() {
        let id = GroupId(record.id);
        let keeps_running = !unwanted.contains(&id) && groups.get(id).is_some();
        if !keeps_running
            && let Some(replica) = local_replica(groups, record)
            && !is_lost(groups, record, replica)
        {
            missing.push((record, replica));
        }
    }
    missing
}

async fn start_replica(
    groups: &Groups,
    record: &StreamRecord,
    replica: RaftId,
    identity: &Identity,
) -> anyhow::Result<Arc<Group>> {
    let me = RaftId::from(identity.id.unwrap_or_default());
    let founders: Vec<RaftId> = if members::is_per_node(record) {
        // Each contributor is a group by itself.
        vec![me]
    } else {
        record.founders.iter().map(|&id| id.into()).collect()
    };
    let config = record.config.clone().unwrap_or_default();
    let rules = Arc::new(StreamRules::new(config, home_of(record, identity)));

    let id = GroupId(record.id);
    let generation = replica.generation;
    if members::is_in_memory(record) {
        groups
            .start_in_memory(id, generation, &founders, rules)
            .await
    } else {
        groups.start(id, generation, &founders, rules).await
    }
}

/// What tells this node's replica of a stream apart from the streams of other clusters, and in
/// `per_node` mode from the other contributors.
fn home_of(record: &StreamRecord, identity: &Identity) -> Home {
    let cluster_id = identity.cluster_id;
    let incarnation = |node_incarnation: u64| {
        let parts = [cluster_id, record.id, node_incarnation].map(u64::to_le_bytes);
        Incarnation(xxh3_64(parts.as_flattened()).max(1))
    };

    if members::is_per_node(record) {
        let me = identity.id.unwrap_or_default();
        Home {
            cluster_id,
            incarnation: incarnation(me.incarnation),
            label: format!("{}/{}", identity.cluster_name, me.node),
        }
    } else {
        Home {
            cluster_id,
            incarnation: incarnation(0),
            label: identity.cluster_name.clone(),
        }
    }
}

/// Tells the metadata of the replicas in memory that this node had before it started, until they
/// are replaced.
pub async fn report_losses(router: &Arc<Router>) -> anyhow::Result<()> {
    let mut catalogs = router.catalog.clone();
    loop {
        let losses: Vec<_> = catalogs
            .borrow_and_update()
            .records()
            .filter_map(|record| unrecorded_loss(router, record))
            .collect();
        if losses.is_empty() {
            catalogs.changed().await?;
        } else {
            join_all(losses.into_iter().map(|loss| mover::record(router, loss))).await;
            tokio::time::sleep(REPORT_PAUSE).await;
        }
    }
}

/// The command to send if this node has lost its replica of the stream, and `record` does not show
/// that.
fn unrecorded_loss(router: &Router, record: &StreamRecord) -> Option<LoseReplica> {
    let replica = local_replica(&router.groups, record)?;
    if !is_lost(&router.groups, record, replica) {
        return None;
    }

    let replica = replica.encoded();
    let is_recorded = record.lost.contains(&replica) && !record.replicas.contains(&replica);
    if is_recorded {
        return None;
    }
    Some(mover::loss(router, record, replica))
}
