//! Keeps this node's replicas those that the metadata says it should have.

use std::{sync::Arc, time::Duration};

use futures_util::future::{join_all, try_join_all};
use tallystream_core::stream::{Home, Incarnation, StreamRules};
use tallystream_proto::peer::{Identity, StreamRecord};
use xxhash_rust::xxh3::xxh3_64;

use super::mover;
use crate::{
    cluster::{
        METADATA_GROUP,
        metadata::members,
        routing::{catalog::Catalog, router::Router},
    },
    raft::{Group, Groups, RaftId, Wire},
};

const REPORT_PAUSE: Duration = Duration::from_millis(100);

/// Where this node's replica of a stream lives, and the replicas with which its group began.
fn home_of(record: &StreamRecord, identity: &Identity) -> (Home, Vec<RaftId>) {
    let (me, cluster_id) = (
        RaftId::from(identity.id.unwrap_or_default()),
        identity.cluster_id,
    );
    let incarnation = |of_node: u64| {
        let parts = [cluster_id, record.id, of_node].map(u64::to_le_bytes);
        Incarnation(xxh3_64(parts.as_flattened()).max(1))
    };
    if members::is_per_node(record) {
        let label = format!("{}/{}", identity.cluster_name, me.node);
        return (
            Home {
                cluster_id,
                incarnation: incarnation(me.incarnation),
                label,
            },
            vec![me],
        );
    }
    let home = Home {
        cluster_id,
        incarnation: incarnation(0),
        label: identity.cluster_name.clone(),
    };
    (home, record.founders.iter().map(|&id| id.into()).collect())
}

/// The replica that the metadata gives this node.
fn own(groups: &Groups, record: &StreamRecord) -> Option<RaftId> {
    members::hosts(record).find(|id| id.host() == groups.me)
}

fn is_lost(groups: &Groups, record: &StreamRecord, replica: RaftId) -> bool {
    members::is_in_memory(record) && groups.has_lost(record.id, replica.generation)
}

/// Starts and removes replicas as the catalog changes. `on_change` is given each catalog once its
/// replicas run.
pub async fn follow_catalog(
    router: &Router,
    metadata: &Group,
    identity: &Identity,
    mut on_change: impl FnMut(&Catalog),
) -> anyhow::Result<()> {
    let (groups, mut catalogs) = (&router.groups, router.catalog.clone());
    let own = |record: &StreamRecord| own(groups, record);
    loop {
        let catalog = Arc::clone(&catalogs.borrow_and_update());

        // A higher id is that of a stream which this catalog, after a restart, has not caught up
        // with.
        let mut gone = groups.storage.groups();
        gone.retain(|id| {
            let wanted = catalog.by_id.get(id).and_then(|stream| own(&stream.record));
            let is_right = wanted
                .is_some_and(|wanted| groups.get(*id).is_none_or(|group| group.me() == wanted));
            *id != METADATA_GROUP && *id <= catalog.last_id && !is_right
        });
        let is_missing =
            |record: &&StreamRecord| gone.contains(&record.id) || groups.get(record.id).is_none();
        let missing = catalog
            .records()
            .filter(is_missing)
            .filter_map(|record| Some((record, own(record)?)));
        let missing: Vec<_> = missing
            .filter(|(record, me)| !is_lost(groups, record, *me))
            .collect();
        let is_given_up = |record: &&StreamRecord| {
            members::is_per_node(record)
                && record
                    .outgoing
                    .iter()
                    .any(|id| RaftId::from(*id) == groups.me)
        };
        let given_up: Vec<_> = catalog.records().filter(is_given_up).collect();

        // A crash must not take the metadata back to before these. It would bring back a removed
        // replica, empty, or have one that has moved here deleted.
        if !gone.is_empty()
            || !given_up.is_empty()
            || missing.iter().any(|(record, _)| record.moves > 0)
        {
            groups
                .storage
                .store
                .checkpoint(vec![Arc::clone(&metadata.state)])
                .await?;
        }
        try_join_all(gone.iter().map(|id| groups.remove(*id))).await?;
        try_join_all(missing.into_iter().map(|(record, me)| {
            let (home, founders) = home_of(record, identity);
            let rules = StreamRules::new(record.config.clone().unwrap_or_default(), home);
            async move {
                match members::is_in_memory(record) {
                    true => {
                        groups
                            .start_in_memory(record.id, me.generation, &founders, Arc::new(rules))
                            .await
                    }
                    false => {
                        groups
                            .start(record.id, me.generation, &founders, Arc::new(rules))
                            .await
                    }
                }
            }
        }))
        .await?;
        for side in given_up
            .into_iter()
            .filter_map(|record| groups.get(record.id))
        {
            side.freeze().await;
        }
        on_change(&catalog);
        catalogs.changed().await?;
    }
}

/// Tells the metadata of the replicas in memory that this node had before it started, until they
/// are replaced.
pub async fn report_losses(router: &Arc<Router>) -> anyhow::Result<()> {
    let (groups, mut catalogs) = (&router.groups, router.catalog.clone());
    let loss = |record: &StreamRecord| {
        let replica = own(groups, record)
            .filter(|replica| is_lost(groups, record, *replica))?
            .encoded();
        let is_known = record.lost.contains(&replica) && !record.replicas.contains(&replica);
        (!is_known).then(|| mover::loss(router, record, replica))
    };
    loop {
        let losses: Vec<_> = catalogs
            .borrow_and_update()
            .records()
            .filter_map(loss)
            .collect();
        if losses.is_empty() {
            catalogs.changed().await?;
        } else {
            join_all(losses.into_iter().map(|loss| mover::record(router, loss))).await;
            tokio::time::sleep(REPORT_PAUSE).await;
        }
    }
}
