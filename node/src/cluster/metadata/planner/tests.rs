//! Tests of changes of members, and of how they meet with moves and levels.

use tallystream_core::machine::Timestamp;
use tallystream_proto::{
    Level,
    peer::{AddMember, Create, MemberRecord, Move, RaiseLevel, RemoveMember},
    v1::{CounterMode, Reason, StreamConfig},
};

use super::Planner;
use crate::{
    cluster::metadata::{
        Records,
        members::{founding, level},
    },
    raft::{NodeId, RaftId, Wire},
};

/// The command that adds `node`, or with `is_leaving` abandons its removal.
fn addition(node: NodeId, is_leaving: bool) -> AddMember {
    let record = MemberRecord {
        id: Some(RaftId::from(node.0).encoded()),
        is_leaving,
        ..MemberRecord::default()
    };
    AddMember {
        member: Some(record),
        ..AddMember::default()
    }
}

/// The command that removes `node` while all nodes are online.
fn removal(node: NodeId) -> RemoveMember {
    RemoveMember {
        node: node.0,
        offline: Vec::new(),
    }
}

/// A planner for a new cluster of the nodes 1, 2 and 3.
fn planner() -> Planner {
    let members = founding(&[1, 2, 3].map(|node| RaftId::from(node).encoded()));
    let records = Records {
        members,
        ..Records::default()
    };
    Planner::new(records, Timestamp::default())
}

#[test]
fn of_abandoning_a_removal_and_dropping_a_contributor_only_the_first_happens() {
    for is_abandoned_first in [true, false] {
        let mut planner = planner();
        let config = StreamConfig {
            counter_mode: CounterMode::PerNode.into(),
            num_replicas: 3,
            ..Default::default()
        };
        let create = Create {
            config: Some(config),
            ..Create::default()
        };
        let stream_id = planner.create(&create).unwrap().id;
        planner.remove_member(&removal(NodeId(3))).unwrap();

        let step = Move {
            stream_id,
            number: 1,
            nodes: vec![1, 2],
        };
        if is_abandoned_first {
            planner.add_member(&addition(NodeId(3), true)).unwrap();
            assert_eq!(planner.begin_move(&step), None);
        } else {
            planner.begin_move(&step).unwrap();
            let error = planner.add_member(&addition(NodeId(3), true)).unwrap_err();
            assert!(error.message.contains("given up its portions"));
        }
    }
}

#[test]
fn a_removal_that_has_ended_is_not_abandoned() {
    let mut planner = planner();
    planner.remove_member(&removal(NodeId(3))).unwrap();
    planner.drop_member(NodeId(3)).unwrap();

    let error = planner.add_member(&addition(NodeId(3), true)).unwrap_err();
    assert!(error.message.contains("removed meanwhile"));
}

#[test]
fn the_level_rises_only_for_the_members_that_have_pledged_and_then_keeps_older_nodes_out() {
    let mut planner = planner();
    planner.add_member(&addition(NodeId(4), false)).unwrap();
    let raise = |level, members_version| RaiseLevel {
        level,
        members_version,
    };

    let outdated = planner.raise_level(&raise(2, 0)).unwrap_err();
    assert_eq!(outdated.reason(), Reason::Unavailable);
    let too_high = planner.raise_level(&raise(3, 1)).unwrap_err();
    assert_eq!(too_high.reason(), Reason::Unsupported);
    planner.raise_level(&raise(2, 1)).unwrap();

    let too_old = planner.add_member(&addition(NodeId(5), false)).unwrap_err();
    assert!(too_old.message.contains("supports level 1"));

    let upgraded = AddMember {
        supported_level: 2,
        ..addition(NodeId(5), false)
    };
    planner.add_member(&upgraded).unwrap();
    assert_eq!(level(&planner.records.members), Level::TWO);
}
