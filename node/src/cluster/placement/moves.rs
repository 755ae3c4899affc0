//! Works out which replicas and leaders should move. Nothing here does I/O.

use std::{cmp::Reverse, collections::BTreeMap};
use tallystream_core::machine::encoding::Field;

use tallystream_proto::peer::{Members, Move, StreamRecord};

use crate::{
    cluster::{
        Catalog,
        metadata::members::{self, has_quorum, is_moving, is_newcomer, is_per_node},
    },
    raft::{NodeId, RaftId, Wire},
    storage::GroupId,
};

/// The most streams that are moved at once.
const MOVES_MAX: usize = 8;

/// How many replicas, or leaders, each node has.
type Loads = BTreeMap<NodeId, usize>;

/// The [`next_moves`] for the streams and the members in `catalog`.
pub fn next_moves_in(catalog: &Catalog, offline: &[NodeId]) -> Vec<Move> {
    let records = Vec::from_iter(catalog.records());
    next_moves(&records, &catalog.members, offline)
}

/// The moves to begin now.
///
/// Repairs come first: they are for streams that lack a replica, or have one that they should not.
/// When none is needed after a change of members, and all are online, the replicas are spread
/// evenly.
pub fn next_moves(records: &[&StreamRecord], members: &Members, offline: &[NodeId]) -> Vec<Move> {
    let staying: Vec<_> = members::staying(members).collect();
    let up = members::up(members, offline);
    let lingering = lingering_leavers(records, members);
    let mut loads = replica_loads(records, &staying);

    // A move that is stuck does not count, so that it cannot hold up the others.
    let under_way = records.iter().filter(|record| is_under_way(record, &up));
    let room = MOVES_MAX.saturating_sub(under_way.count());

    let mut moves = Vec::new();
    let mut begun = 0;
    for record in records.iter().filter(|record| can_move(record, &up)) {
        // A stream that is moving needs no room. Its move may be one that only another can get
        // going again.
        let needs_room = !is_moving(record);
        if needs_room && begun >= room {
            continue;
        }

        let candidates = candidates_for(record, &staying, &lingering);
        if let Some(nodes) = repair(record, &candidates, offline, &mut loads) {
            begun += usize::from(needs_room);
            moves.push(move_to(record, nodes));
        }
    }

    if members.is_uneven && offline.is_empty() && moves.is_empty() {
        return evening_moves(records, &mut loads, room);
    }
    moves
}

/// The stream's next move, which takes it to `nodes`.
fn move_to(record: &StreamRecord, nodes: Vec<NodeId>) -> Move {
    Move {
        stream_id: record.id,
        number: record.moves + 1,
        nodes: nodes.into_wire(),
    }
}

/// Counts the replicas on each of the members that are `staying`.
fn replica_loads(records: &[&StreamRecord], staying: &[RaftId]) -> Loads {
    let mut loads: Loads = staying.iter().map(|id| (id.node, 0)).collect();
    for replica in records.iter().flat_map(|record| &record.replicas) {
        if staying.contains(&RaftId::from(*replica).host()) {
            *loads.entry(NodeId(replica.node)).or_default() += 1;
        }
    }
    loads
}

/// Whether the stream has the quorum that a move takes. One in `per_node` mode needs none.
fn can_move(record: &StreamRecord, up: &[RaftId]) -> bool {
    is_per_node(record) || has_quorum(record, up)
}

/// Whether the stream has a move that can make progress.
fn is_under_way(record: &StreamRecord, up: &[RaftId]) -> bool {
    let newcomers_are_up =
        members::all_replicas(record).all(|id| !is_newcomer(record, id) || up.contains(&id.host()));
    is_moving(record) && can_move(record, up) && newcomers_are_up
}

/// The leaving members that still have a replica of a stream which is not in `per_node` mode.
///
/// A node cannot become a contributor again once it has stopped being one. So a leaving node gives
/// up its `per_node` streams last, and its removal can be abandoned until then.
fn lingering_leavers(records: &[&StreamRecord], members: &Members) -> Vec<RaftId> {
    let has_replicas_to_move = |leaver: &RaftId| {
        records
            .iter()
            .filter(|record| !is_per_node(record))
            .flat_map(|record| members::all_replicas(record))
            .any(|id| id.host() == *leaver)
    };
    members::leaving(members)
        .filter(has_replicas_to_move)
        .collect()
}

/// The members that may have a replica of the stream.
fn candidates_for(record: &StreamRecord, staying: &[RaftId], lingering: &[RaftId]) -> Vec<RaftId> {
    let mut candidates = staying.to_vec();
    if is_per_node(record) {
        let is_contributor = |id: &&RaftId| record.replicas.contains(&id.encoded());
        candidates.extend(lingering.iter().filter(is_contributor));
    }
    candidates
}

/// How much of a stream a member has, from the most to the least.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Holding {
    /// A replica that is sure to hold the stream.
    Settled,
    /// A replica that may not have caught up yet.
    Newcomer,
    Nothing,
}

impl Holding {
    /// What `host` has among the replicas that the stream is to keep.
    fn of(record: &StreamRecord, host: RaftId) -> Self {
        let mut replicas = record.replicas.iter().map(|id| RaftId::from(*id));
        match replicas.find(|id| id.host() == host) {
            Some(replica) if is_newcomer(record, replica) => Self::Newcomer,
            Some(_) => Self::Settled,
            None => Self::Nothing,
        }
    }
}

/// The nodes among `candidates` to which the stream should move, or `None` if it is on the right
/// ones. Updates `loads` as if it had moved.
fn repair(
    record: &StreamRecord,
    candidates: &[RaftId],
    offline: &[NodeId],
    loads: &mut Loads,
) -> Option<Vec<NodeId>> {
    let chosen = choose_hosts(record, candidates, offline, loads)?;
    let has_replica = |host: &RaftId| Holding::of(record, *host) != Holding::Nothing;
    if chosen.len() == record.replicas.len() && chosen.iter().all(has_replica) {
        return None;
    }

    for host in candidates {
        if let Some(load) = loads.get_mut(&host.node) {
            let change = isize::from(chosen.contains(host)) - isize::from(has_replica(host));
            *load = load.saturating_add_signed(change);
        }
    }
    Some(chosen.iter().map(|host| host.node).collect())
}

/// The best `candidates` for the stream: first those that have it, then those that are online, and
/// then those with the fewest replicas.
fn choose_hosts(
    record: &StreamRecord,
    candidates: &[RaftId],
    offline: &[NodeId],
    loads: &Loads,
) -> Option<Vec<RaftId>> {
    let count = if is_per_node(record) {
        candidates.len()
    } else {
        record.config.as_ref()?.num_replicas as usize
    };

    let mut chosen = candidates.to_vec();
    chosen.sort_by_key(|&host| {
        let is_offline = offline.contains(&host.node);
        let holding = Holding::of(record, host);
        let has_stream = match holding {
            Holding::Settled => true,
            // A node that went away before it had caught up is no better than any other.
            Holding::Newcomer => !is_offline,
            Holding::Nothing => false,
        };
        let load = loads.get(&host.node).copied();
        (!has_stream, is_offline, holding, load, host.node)
    });
    chosen.truncate(count);

    // The removal of a dead node must not wait for another that is offline. That one gets its
    // replica in a later move.
    let is_dead_leaver =
        |id: RaftId| offline.contains(&id.node) && !candidates.contains(&id.host());
    if !is_per_node(record) && members::all_replicas(record).any(is_dead_leaver) {
        chosen.retain(|host| {
            !offline.contains(&host.node) || Holding::of(record, *host) == Holding::Settled
        });
    }
    Some(chosen)
}

/// Up to `room` moves, each of which takes a replica from the fullest node to the emptiest.
fn evening_moves(records: &[&StreamRecord], loads: &mut Loads, room: usize) -> Vec<Move> {
    let mut movable = records.to_vec();
    movable.retain(|record| !is_moving(record) && !is_per_node(record));

    let mut moves = Vec::new();
    while moves.len() < room
        && let Some((from, to)) = fullest_and_emptiest(loads)
    {
        let fits = |record: &&StreamRecord| {
            let is_on = |node| nodes_of(record).any(|holder| holder == node);
            is_on(from) && !is_on(to)
        };
        let Some(position) = movable.iter().position(fits) else {
            break;
        };
        let record = movable.swap_remove(position);

        let nodes = nodes_of(record).map(|node| if node == from { to } else { node });
        moves.push(move_to(record, nodes.collect()));
        shift_load(loads, from, to);
    }
    moves
}

/// The nodes on which the stream is to live.
fn nodes_of(record: &StreamRecord) -> impl Iterator<Item = NodeId> {
    record.replicas.iter().map(|id| NodeId(id.node))
}

/// The nodes with the highest and the lowest load, if those differ by more than one.
fn fullest_and_emptiest(loads: &Loads) -> Option<(NodeId, NodeId)> {
    let (&fullest, &highest) = loads.iter().max_by_key(|(_, load)| **load)?;
    let (&emptiest, &lowest) = loads.iter().min_by_key(|(_, load)| **load)?;
    if lowest + 1 < highest {
        Some((fullest, emptiest))
    } else {
        None
    }
}

/// Counts one less for the node `from`, and one more for `to`.
fn shift_load(loads: &mut Loads, from: NodeId, to: NodeId) {
    loads.insert(from, loads[&from] - 1);
    loads.insert(to, loads[&to] + 1);
}

/// The streams to hand over, each with its new leader, so that the nodes in `leads` lead about
/// equally many. `leads` has the streams that each node leads at present.
pub fn next_leads(leads: &BTreeMap<NodeId, Vec<&StreamRecord>>) -> Vec<(GroupId, NodeId)> {
    let mut loads: Loads = leads.iter().map(|(node, led)| (*node, led.len())).collect();
    let mut busiest_first: Vec<_> = leads.iter().collect();
    busiest_first.sort_by_key(|(_, led)| Reverse(led.len()));

    let mut hand_overs = Vec::new();
    for (&from, led) in busiest_first {
        for record in led {
            let successors = nodes_of(record).filter_map(|node| Some((*loads.get(&node)?, node)));
            if let Some((lowest, to)) = successors.min()
                && lowest + 1 < loads[&from]
            {
                shift_load(&mut loads, from, to);
                hand_overs.push((GroupId(record.id), to));
            }
        }
    }
    hand_overs
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The record of a stream with a replica on each of the nodes `on`.
    fn stream(id: u64, on: &[u64]) -> StreamRecord {
        let config = tallystream_proto::v1::StreamConfig {
            num_replicas: on.len() as u32,
            ..Default::default()
        };
        let replicas = on
            .iter()
            .map(|node| RaftId::first_nodes(5)[*node as usize - 1].encoded())
            .collect();
        StreamRecord {
            id,
            config: Some(config),
            replicas,
            ..StreamRecord::default()
        }
    }

    /// The nodes 1 to `count` just after a change of members, of which the node `leaving` is being
    /// removed.
    fn members(count: u64, leaving: u64) -> Members {
        let founders: Vec<_> = RaftId::first_nodes(count)
            .into_iter()
            .map(Wire::encoded)
            .collect();
        let mut members = members::founding(&founders);
        for member in &mut members.all {
            member.is_leaving = members::id_of(member).node == NodeId(leaving);
        }
        members.is_uneven = true;
        members
    }

    #[test]
    fn new_nodes_get_their_share_and_then_nothing_moves() {
        let mut records: Vec<_> = (0..40)
            .map(|id| stream(id, if id % 4 == 0 { &[1] } else { &[1, 2, 3] }))
            .collect();
        let next = |records: &[StreamRecord], offline| {
            next_moves(&Vec::from_iter(records), &members(5, 0), offline)
        };
        assert_eq!(next(&records, &[NodeId(3)]), []);

        let mut moved = 0;
        while let moves @ [_, ..] = &next(&records, &[])[..] {
            assert!(moves.len() <= MOVES_MAX);
            for step in moves {
                records[step.stream_id as usize] = stream(step.stream_id, &step.nodes);
            }
            moved += moves.len();
        }

        let load = |node| {
            records
                .iter()
                .flat_map(|record| &record.replicas)
                .filter(|id| id.node == node)
                .count()
        };
        assert_eq!([1, 2, 3, 4, 5].map(load), [20; 5]);
        assert_eq!(moved, 40);
    }

    #[test]
    fn a_stream_keeps_the_replicas_that_it_can() {
        let nodes_for = |record: &StreamRecord, leaving, offline| {
            let mut moves = next_moves(&[record], &members(5, leaving), offline);
            let mut nodes = moves.pop()?.nodes;
            nodes.sort_unstable();
            Some(nodes)
        };

        let mut record = stream(1, &[1, 2, 3]);
        assert_eq!(nodes_for(&record, 0, &[NodeId(2)]), None);
        assert_eq!(nodes_for(&record, 2, &[NodeId(4)]), Some(vec![1, 3, 5]));
        assert_eq!(
            nodes_for(&record, 2, &[NodeId(2), NodeId(3)]),
            None,
            "it has no quorum to move with"
        );
        record.config.as_mut().unwrap().num_replicas = 1;
        assert_eq!(nodes_for(&record, 0, &[NodeId(1)]), Some(vec![2]));

        let mut moving = StreamRecord {
            moves: 1,
            outgoing: stream(1, &[2]).replicas,
            ..stream(1, &[1, 3, 4])
        };
        moving.replicas[2].stay = 1;
        assert_eq!(nodes_for(&moving, 2, &[]), None);
        assert_eq!(nodes_for(&moving, 2, &[NodeId(4)]), Some(vec![1, 3, 5]));

        let shrinking = StreamRecord {
            moves: 1,
            outgoing: stream(1, &[2, 3]).replicas,
            ..stream(1, &[1])
        };
        let moves = next_moves(&[&shrinking; MOVES_MAX], &members(5, 1), &[]);
        assert_eq!(moves.len(), MOVES_MAX);
    }

    #[test]
    fn a_dead_leaver_is_not_replaced_by_a_node_that_is_offline() {
        let record = stream(1, &[1, 2, 3]);
        let nodes_for = |offline| {
            let mut moves = next_moves(&[&record], &members(4, 3), offline);
            moves.pop().unwrap().nodes
        };

        assert_eq!(nodes_for(&[NodeId(3), NodeId(4)]), [1, 2]);
        assert_eq!(nodes_for(&[NodeId(3)]), [1, 2, 4]);
        assert_eq!(nodes_for(&[NodeId(4)]), [1, 2, 4]);
    }

    #[test]
    fn leads_go_only_where_that_evens_them() {
        let records: Vec<_> = (0..4).map(|id| stream(id, &[1, 2, 3])).collect();
        let leads = |count| {
            BTreeMap::from([
                (NodeId(1), records.iter().take(count).collect()),
                (NodeId(2), vec![]),
                (NodeId(4), vec![]),
            ])
        };

        assert_eq!(next_leads(&leads(1)), []);
        assert_eq!(
            next_leads(&leads(4)),
            [(GroupId(0), NodeId(2)), (GroupId(1), NodeId(2))]
        );
    }
}
