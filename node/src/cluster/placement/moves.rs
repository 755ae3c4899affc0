//! Chooses what to move when the nodes have changed.

use std::{cmp::Reverse, collections::BTreeMap};

use tallystream_proto::peer::{Members, Move, StreamRecord};

use crate::{
    cluster::{
        Catalog,
        metadata::{
            members,
            members::{has_quorum, is_moving, is_newcomer, is_per_node},
        },
    },
    raft::{NodeId, RaftId, Wire},
};

/// Streams that are moved at once.
const MOVES_MAX: usize = 8;

/// The [`next_moves`] for the streams and the members in `catalog`.
pub fn next_moves_in(catalog: &Catalog, offline: &[NodeId]) -> Vec<Move> {
    next_moves(
        &Vec::from_iter(catalog.records()),
        &catalog.members,
        offline,
    )
}

/// The moves to begin now: for streams that lack a replica or have one too many, and then, after a
/// change of members and while all are online, for even shares.
pub fn next_moves(records: &[&StreamRecord], members: &Members, offline: &[NodeId]) -> Vec<Move> {
    let (staying, up): (Vec<_>, _) = (
        members::staying(members).collect(),
        members::up(members, offline),
    );
    let mut loads: BTreeMap<NodeId, usize> = staying.iter().map(|id| (id.node, 0)).collect();
    for replica in records
        .iter()
        .flat_map(|record| &record.replicas)
        .filter(|id| staying.contains(&RaftId::from(**id).host()))
    {
        *loads.entry(replica.node).or_default() += 1;
    }
    // A move that is stuck must not hold up the others.
    let can_move = |record: &StreamRecord| is_per_node(record) || has_quorum(record, &up);
    let is_under_way = |record: &StreamRecord| {
        let newcomers_are_up =
            members::hosts(record).all(|id| !is_newcomer(record, id) || up.contains(&id.host()));
        is_moving(record) && can_move(record) && newcomers_are_up
    };
    let room =
        MOVES_MAX.saturating_sub(records.iter().filter(|record| is_under_way(record)).count());
    let step = |record: &StreamRecord, nodes| Move {
        stream_id: record.id,
        number: record.moves + 1,
        nodes,
    };

    // Giving up a side cannot be undone. So a leaving node does that last, and its removal can be
    // abandoned until then.
    let has_replicas_to_move = |leaver: &RaftId| {
        let replicated = records.iter().filter(|record| !is_per_node(record));
        replicated
            .flat_map(|record| members::hosts(record))
            .any(|id| id.host() == *leaver)
    };
    let lingering: Vec<_> = members::leaving(members)
        .filter(has_replicas_to_move)
        .collect();

    let (mut moves, mut begun) = (Vec::new(), 0);
    for record in records.iter().filter(|record| can_move(record)) {
        let mut hosts = staying.clone();
        hosts.extend(
            lingering
                .iter()
                .filter(|id| is_per_node(record) && record.replicas.contains(&id.encoded())),
        );
        // A move that only another can get going again must not wait for its own room.
        if (begun < room || is_moving(record))
            && let Some(nodes) = repaired(record, &hosts, offline, &mut loads)
        {
            begun += usize::from(!is_moving(record));
            moves.push(step(record, nodes));
        }
    }
    if members.is_uneven && offline.is_empty() && moves.is_empty() {
        let mut movable: Vec<_> = records
            .iter()
            .filter(|record| !is_moving(record) && !is_per_node(record))
            .collect();
        while moves.len() < room
            && let Some((place, nodes)) = evened(&movable, &mut loads)
        {
            moves.push(step(movable.swap_remove(place), nodes));
        }
    }
    moves
}

/// The nodes for `record` among `staying`, unless it has them.
fn repaired(
    record: &StreamRecord,
    staying: &[RaftId],
    offline: &[NodeId],
    loads: &mut BTreeMap<NodeId, usize>,
) -> Option<Vec<NodeId>> {
    let count = if is_per_node(record) {
        staying.len()
    } else {
        record.config.as_ref()?.num_replicas as usize
    };
    let own = |host: RaftId| {
        record
            .replicas
            .iter()
            .map(|id| RaftId::from(*id))
            .find(|id| id.host() == host)
    };
    let mut chosen = staying.to_vec();
    chosen.sort_by_key(|&host| {
        let is_offline = offline.contains(&host.node);
        // A node that went away before it had caught up is no better than any other.
        let holds_it = own(host).is_some_and(|id| !(is_offline && is_newcomer(record, id)));
        (
            !holds_it,
            is_offline,
            own(host).map_or(2, |id| u8::from(is_newcomer(record, id))),
            loads.get(&host.node).copied(),
            host.node,
        )
    });
    chosen.truncate(count);
    // The removal of a dead node must not wait for another that is offline. That one gets its
    // replica in a later move.
    let is_dead_leaver = |id: RaftId| offline.contains(&id.node) && !staying.contains(&id.host());
    if !is_per_node(record) && members::hosts(record).any(is_dead_leaver) {
        chosen.retain(|host| {
            !offline.contains(&host.node) || own(*host).is_some_and(|id| !is_newcomer(record, id))
        });
    }
    if chosen.len() == record.replicas.len() && chosen.iter().all(|host| own(*host).is_some()) {
        return None;
    }
    for host in staying {
        let change = isize::from(chosen.contains(host)) - isize::from(own(*host).is_some());
        loads
            .entry(host.node)
            .and_modify(|load| *load = load.saturating_add_signed(change));
    }
    Some(chosen.iter().map(|host| host.node).collect())
}

/// The place of a record that can move from the fullest node to the emptiest, and its nodes then.
fn evened(
    records: &[&&StreamRecord],
    loads: &mut BTreeMap<NodeId, usize>,
) -> Option<(usize, Vec<NodeId>)> {
    let (&from, &most) = loads.iter().max_by_key(|(_, load)| **load)?;
    let (&to, &least) = loads
        .iter()
        .min_by_key(|(_, load)| **load)
        .filter(|(_, least)| **least + 1 < most)?;
    let has = |record: &StreamRecord, node| record.replicas.iter().any(|id| id.node == node);
    let place = records
        .iter()
        .position(|record| has(record, from) && !has(record, to))?;
    loads.extend([(from, most - 1), (to, least + 1)]);
    Some((
        place,
        records[place]
            .replicas
            .iter()
            .map(|id| if id.node == from { to } else { id.node })
            .collect(),
    ))
}

/// Streams to hand over, each with its new leader, so that the nodes in `leads` lead about equally
/// many.
pub fn next_leads(leads: &BTreeMap<NodeId, Vec<&StreamRecord>>) -> Vec<(u64, NodeId)> {
    let mut loads: BTreeMap<NodeId, usize> =
        leads.iter().map(|(node, led)| (*node, led.len())).collect();
    let mut busiest: Vec<_> = leads.iter().collect();
    busiest.sort_by_key(|(_, led)| Reverse(led.len()));
    let mut changes = Vec::new();
    for (&from, record) in busiest
        .into_iter()
        .flat_map(|(node, led)| led.iter().map(move |record| (node, record)))
    {
        let heirs = record
            .replicas
            .iter()
            .filter_map(|id| Some((*loads.get(&id.node)?, id.node)));
        if let Some((least, to)) = heirs.min().filter(|(least, _)| least + 1 < loads[&from]) {
            loads.extend([(from, loads[&from] - 1), (to, least + 1)]);
            changes.push((record.id, to));
        }
    }
    changes
}

#[cfg(test)]
mod tests {
    use super::*;

    fn nodes(count: u64) -> Vec<RaftId> {
        (1..=count)
            .map(|node| RaftId {
                node,
                incarnation: 7,
                generation: 0,
            })
            .collect()
    }

    fn stream(id: u64, on: &[u64]) -> StreamRecord {
        let config = tallystream_proto::v1::StreamConfig {
            num_replicas: on.len() as u32,
            ..Default::default()
        };
        let replicas = on
            .iter()
            .map(|node| nodes(5)[*node as usize - 1].encoded())
            .collect();
        StreamRecord {
            id,
            config: Some(config),
            replicas,
            ..StreamRecord::default()
        }
    }

    fn members(count: u64, leaving: u64) -> Members {
        let mut members = members::founding(
            &nodes(count)
                .into_iter()
                .map(Wire::encoded)
                .collect::<Vec<_>>(),
        );
        members
            .all
            .iter_mut()
            .for_each(|member| member.is_leaving = members::id_of(member).node == leaving);
        Members {
            is_uneven: true,
            ..members
        }
    }

    #[test]
    fn new_nodes_get_their_share_and_then_nothing_moves() {
        let mut records: Vec<_> = (0..40)
            .map(|id| stream(id, if id % 4 == 0 { &[1] } else { &[1, 2, 3] }))
            .collect();
        let next = |records: &[StreamRecord], offline| {
            next_moves(&Vec::from_iter(records), &members(5, 0), offline)
        };
        assert_eq!(next(&records, &[3]), []);
        let mut moved = 0;
        while let moves @ [_, ..] = &next(&records, &[])[..] {
            assert!(moves.len() <= MOVES_MAX);
            moves.iter().for_each(|step| {
                records[step.stream_id as usize] = stream(step.stream_id, &step.nodes)
            });
            moved += moves.len();
        }
        let load = |node| {
            records
                .iter()
                .flat_map(|record| &record.replicas)
                .filter(|id| id.node == node)
                .count()
        };
        assert_eq!(([1, 2, 3, 4, 5].map(load), moved), ([20; 5], 40));
    }

    #[test]
    fn a_stream_keeps_the_replicas_that_it_can() {
        let nodes_for = |record: &StreamRecord, leaving, offline| {
            let mut nodes = next_moves(&[record], &members(5, leaving), offline)
                .pop()?
                .nodes;
            nodes.sort_unstable();
            Some(nodes)
        };
        let mut record = stream(1, &[1, 2, 3]);
        assert_eq!(nodes_for(&record, 0, &[2]), None);
        assert_eq!(nodes_for(&record, 2, &[4]), Some(vec![1, 3, 5]));
        assert_eq!(
            nodes_for(&record, 2, &[2, 3]),
            None,
            "it has no quorum to move with"
        );
        record.config.as_mut().unwrap().num_replicas = 1;
        assert_eq!(nodes_for(&record, 0, &[1]), Some(vec![2]));

        let mut moving = StreamRecord {
            moves: 1,
            outgoing: stream(1, &[2]).replicas,
            ..stream(1, &[1, 3, 4])
        };
        moving.replicas[2].stay = 1;
        assert_eq!(nodes_for(&moving, 2, &[]), None);
        assert_eq!(nodes_for(&moving, 2, &[4]), Some(vec![1, 3, 5]));

        let shrinking = StreamRecord {
            moves: 1,
            outgoing: stream(1, &[2, 3]).replicas,
            ..stream(1, &[1])
        };
        assert_eq!(
            next_moves(&[&shrinking; MOVES_MAX], &members(5, 1), &[]).len(),
            MOVES_MAX
        );
    }

    #[test]
    fn a_dead_leaver_is_not_replaced_by_a_node_that_is_offline() {
        let record = stream(1, &[1, 2, 3]);
        let nodes_for = |offline| {
            next_moves(&[&record], &members(4, 3), offline)
                .pop()
                .unwrap()
                .nodes
        };
        assert_eq!(
            (nodes_for(&[3, 4]), nodes_for(&[3]), nodes_for(&[4])),
            (vec![1, 2], vec![1, 2, 4], vec![1, 2, 4])
        );
    }

    #[test]
    fn leads_go_only_where_that_evens_them() {
        let records: Vec<_> = (0..4).map(|id| stream(id, &[1, 2, 3])).collect();
        let leads = |count| {
            BTreeMap::from([
                (1, records.iter().take(count).collect()),
                (2, vec![]),
                (4, vec![]),
            ])
        };
        assert_eq!(
            (next_leads(&leads(1)), next_leads(&leads(4))),
            (vec![], vec![(0, 2), (1, 2)])
        );
    }
}
