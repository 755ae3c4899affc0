//! Tests of changes of members, and of how they meet with moves and levels.

use tallystream_core::machine::Layer;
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

fn member(node: NodeId, is_leaving: bool) -> AddMember {
    let record = MemberRecord {
        id: Some(RaftId::from(node).encoded()),
        is_leaving,
        ..MemberRecord::default()
    };
    AddMember {
        member: Some(record),
        ..AddMember::default()
    }
}

fn planner() -> Planner {
    let members = founding(&[1, 2, 3].map(|node| RaftId::from(node).encoded()));
    Planner {
        records: Records {
            members,
            ..Records::default()
        },
        changes: Layer::default(),
        now: Default::default(),
    }
}

#[test]
fn of_a_removal_that_is_abandoned_and_a_side_that_is_given_up_only_the_first_happens() {
    for is_abandoned_first in [true, false] {
        let mut planner = planner();
        let config = StreamConfig {
            counter_mode: CounterMode::PerNode.into(),
            num_replicas: 3,
            ..Default::default()
        };
        let stream_id = planner
            .create(&Create {
                config: Some(config),
                ..Create::default()
            })
            .unwrap()
            .id;
        planner
            .remove_member(&RemoveMember {
                node: 3,
                offline: Vec::new(),
            })
            .unwrap();
        let step = Move {
            stream_id,
            number: 1,
            nodes: vec![1, 2],
        };
        if is_abandoned_first {
            planner.add_member(&member(3, true)).unwrap();
            assert_eq!(planner.begin_move(&step), None);
        } else {
            planner.begin_move(&step).unwrap();
            assert!(
                planner
                    .add_member(&member(3, true))
                    .unwrap_err()
                    .message
                    .contains("given up its side")
            );
        }
    }
}

#[test]
fn a_removal_that_has_ended_is_not_abandoned() {
    let mut planner = planner();
    planner
        .remove_member(&RemoveMember {
            node: 3,
            offline: Vec::new(),
        })
        .unwrap();
    planner.drop_member(3).unwrap();
    assert!(
        planner
            .add_member(&member(3, true))
            .unwrap_err()
            .message
            .contains("removed meanwhile")
    );
}

#[test]
fn the_level_rises_only_for_the_members_that_have_pledged_and_then_keeps_older_nodes_out() {
    let mut planner = planner();
    planner.add_member(&member(4, false)).unwrap();
    let raise = |level, members_version| RaiseLevel {
        level,
        members_version,
    };
    assert_eq!(
        planner.raise_level(&raise(2, 0)).unwrap_err().reason(),
        Reason::Unavailable
    );
    assert_eq!(
        planner.raise_level(&raise(3, 1)).unwrap_err().reason(),
        Reason::Unsupported
    );
    planner.raise_level(&raise(2, 1)).unwrap();
    assert!(
        planner
            .add_member(&member(5, false))
            .unwrap_err()
            .message
            .contains("supports level 1")
    );
    planner
        .add_member(&AddMember {
            supported_level: 2,
            ..member(5, false)
        })
        .unwrap();
    assert_eq!(level(&planner.records.members), Level::TWO);
}
