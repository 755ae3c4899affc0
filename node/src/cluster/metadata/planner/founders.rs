//! Chooses the nodes on which a new stream begins. Moving it later is left to `placement`.

use std::collections::BTreeMap;

use tallystream_proto::peer::StreamRecord;

use crate::raft::{NodeId, RaftId};

/// What the existing streams put on one node.
#[derive(Clone, Copy, Default)]
struct Load {
    /// The streams whose first replica it has.
    leads: usize,
    replicas: usize,
}

/// Gives `count` of `nodes`. The first, which should lead, is the one that leads the fewest of the
/// `existing` streams; the others are those with the fewest replicas. Nodes that are `offline` come
/// last.
pub fn place<'a>(
    count: usize,
    nodes: &[RaftId],
    offline: &[NodeId],
    existing: impl Iterator<Item = &'a StreamRecord>,
) -> Vec<RaftId> {
    let mut loads = BTreeMap::<NodeId, Load>::new();
    for record in existing {
        for (rank, replica) in record.replicas.iter().enumerate() {
            let load = loads.entry(NodeId(replica.node)).or_default();
            load.leads += usize::from(rank == 0);
            load.replicas += 1;
        }
    }
    let load_of = |id: &RaftId| loads.get(&id.node).copied().unwrap_or_default();

    let mut chosen = nodes.to_vec();
    chosen.sort_by_key(|id| {
        let is_offline = offline.contains(&id.node);
        let load = load_of(id);
        (is_offline, load.leads, load.replicas, id.node)
    });
    if let Some(followers) = chosen.get_mut(1..) {
        followers.sort_by_key(|id| (offline.contains(&id.node), load_of(id).replicas, id.node));
    }
    chosen.truncate(count);
    chosen
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::raft::Wire;

    #[test]
    fn leaders_and_replicas_spread_evenly() {
        let mut records = Vec::new();
        for _ in 0..10 {
            let placed = place(3, &RaftId::first_nodes(5), &[], records.iter());
            records.push(StreamRecord {
                replicas: placed.into_iter().map(Wire::encoded).collect(),
                ..StreamRecord::default()
            });
        }

        for node in 1..=5 {
            let leaders = records.iter().map(|record| record.replicas[0]);
            assert_eq!(leaders.filter(|id| id.node == node).count(), 2);

            let all_replicas = records.iter().flat_map(|record| &record.replicas);
            let replicas = all_replicas.filter(|id| id.node == node).count();
            assert!((5..=7).contains(&replicas), "node {node} has {replicas}");
        }
    }

    #[test]
    fn offline_nodes_come_last() {
        let placed = place(3, &RaftId::first_nodes(3), &[NodeId(1)], [].iter());
        let order: Vec<_> = placed.iter().map(|id| id.node.0).collect();
        assert_eq!(order, [2, 3, 1]);
    }
}
