//! Which members vote on the metadata.
//!
//! Every member gets the metadata's log, and most of the time every member votes. A new one is a
//! learner at first. It stays one while it is offline, and while its vote would only raise the
//! quorum: see [`shape`].

use crate::{
    cluster::{Catalog, metadata::members},
    raft::{NodeId, RaftId, Shape},
};

/// The shape that the metadata group should take next, if it has the shape `present` now.
pub fn of_metadata(catalog: &Catalog, present: &Shape, offline: &[NodeId]) -> Shape {
    let drained: Vec<_> = catalog.drained().collect();
    let remaining = members::ids(&catalog.members).filter(|id| !drained.contains(id));
    shape(remaining, present, offline)
}

/// A voter keeps its vote for as long as it is among `members`. A learner that is online gets one,
/// with one exception.
///
/// Say that of the nodes 1, 2 and 3 the last is dead, and node 4 joins. Four voters need a quorum
/// of three, so the group would then depend on node 4 as well, and survive nothing that it does not
/// survive now. So a vote is withheld if it makes the number of voters even while all that are
/// online would be needed. Node 4 gets it when node 3 is removed or is back. For the same reason,
/// the second node of a cluster gets its vote only together with the third.
fn shape(members: impl Iterator<Item = RaftId>, present: &Shape, offline: &[NodeId]) -> Shape {
    let is_online = |id: &RaftId| !offline.contains(&id.node);
    let (voters, learners) = members.partition(|id| present.voters.contains(id) || is_online(id));
    let mut next = Shape { voters, learners };

    let count = next.voters.len();
    let online = next.voters.iter().filter(|id| is_online(id)).count();
    let has_none_to_spare = online <= count / 2 + 1;
    let last_newcomer = next.voters.difference(&present.voters).last().copied();
    if count.is_multiple_of(2)
        && has_none_to_spare
        && let Some(newcomer) = last_newcomer
    {
        next.voters.remove(&newcomer);
        next.learners.insert(newcomer);
    }
    next
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cluster::metadata::members::listed_nodes;

    #[test]
    fn a_newcomer_votes_unless_it_is_offline_or_would_only_raise_the_quorum() {
        let ids = |nodes: &[u64]| nodes.iter().copied().map(RaftId::from).collect::<Vec<_>>();
        // The members, the present voters, the offline nodes, and the next voters.
        let cases: [[&[u64]; 4]; 9] = [
            [&[1, 2, 3, 4], &[1, 2, 3], &[], &[1, 2, 3, 4]],
            [&[1, 2, 3, 4], &[1, 2, 3], &[4], &[1, 2, 3]],
            [&[1, 2, 3, 4], &[1, 2, 3], &[3], &[1, 2, 3]],
            [&[1, 2, 3, 4], &[1, 2, 3, 4], &[3], &[1, 2, 3, 4]],
            [&[1, 2, 3, 4, 5], &[1, 2, 3], &[3], &[1, 2, 3, 4, 5]],
            [&[1, 2, 4], &[1, 2, 3], &[3], &[1, 2, 4]],
            [&[1, 2], &[1], &[], &[1]],
            [&[1, 2, 3], &[1], &[], &[1, 2, 3]],
            [&[2], &[1], &[], &[2]],
        ];

        for [members, voters, offline, expected] in cases {
            let present = Shape {
                voters: ids(voters).into_iter().collect(),
                ..Shape::default()
            };
            let next = shape(ids(members).into_iter(), &present, &listed_nodes(offline));
            assert_eq!(
                Vec::from_iter(next.voters.iter().copied()),
                ids(expected),
                "{members:?} without {offline:?}"
            );
            assert_eq!(next.voters.len() + next.learners.len(), members.len());
        }
    }
}
