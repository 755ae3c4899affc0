//! How a leader behaves when its disk, its followers or its rows let it down.

use openraft::async_runtime::WatchReceiver;
use tallystream_core::machine::rows;
use tallystream_proto::{
    peer::{Query, request::Kind},
    v1::Reason,
};

use super::{
    Node, add, add_until_led, caught_up,
    followers::{Followers, Script},
    foreign_proposal,
};
use crate::{
    raft::{CallError, Group, NodeId},
    storage::{GroupId, tests::eventually},
};

fn has_failed<T>(result: Result<T, CallError>, reason: Reason) -> bool {
    matches!(result, Err(CallError::Failed(error)) if error.reason() == reason)
}

fn term(group: &Group) -> u64 {
    group.raft.metrics().borrow_watched().current_term
}

#[tokio::test]
async fn after_a_power_cut_a_leader_has_its_writes_and_needs_a_new_term() {
    let node = Node::alone();
    let state_before = node.fixture.copy_state();
    let group = node.lead(GroupId(1)).await;
    assert_eq!(add(&group, "5", 1).await.unwrap(), "6");

    let restarted = Node::alone_on(node.fixture.restarted_with(state_before).unwrap());
    let restarted_group = restarted.start(GroupId(1)).await;
    assert_eq!(add_until_led(&restarted_group).await, "7");
    assert!(term(&restarted_group) > term(&group));
}

#[tokio::test]
async fn a_write_is_not_answered_before_its_sync() {
    let node = Node::alone();
    let group = node.lead(GroupId(1)).await;
    let hold = node.fixture.disk.hold_syncs();
    let index = node.last_index(GroupId(1));

    let write = tokio::spawn(add(&group, "1", 1));
    eventually(|| node.last_index(GroupId(1)) > index).await;
    // A read makes a round trip through the Raft core, behind the write.
    assert_eq!(group.read(&Query::default()).await.unwrap().last_seq, 1);
    assert!(!write.is_finished());

    drop(hold);
    assert_eq!(write.await.unwrap().unwrap(), "2");
}

#[tokio::test]
async fn a_node_that_hears_nobody_does_not_raise_its_term() {
    let followers = Followers::default();
    followers.script().ignores_all = true;
    let node = Node::with_followers(&followers).await;
    let group = node.start(GroupId(1)).await;

    eventually(|| followers.count(|kind| matches!(kind, Kind::PreVote(_))) >= 6).await;
    assert_eq!(followers.count(|kind| matches!(kind, Kind::Vote(_))), 0);
    assert_eq!(term(&group), 0);
}

#[tokio::test]
async fn an_isolated_leader_neither_hangs_nor_refuses_from_memory() {
    let followers = Followers::default();
    let node = Node::with_followers(&followers).await;
    let group = node.lead(GroupId(1)).await;

    followers.script().ignores_all = true;
    let bad_write = add(&group, "not a number", 1).await;
    assert!(matches!(bad_write, Err(CallError::NotLeader(_))));
    let read = group.read(&Query::default()).await;
    assert!(matches!(read, Err(CallError::NotLeader(_))));

    // Its lease has run out meanwhile, and has to be renewed before openraft takes another write.
    followers.script().ignores_all = false;
    assert_eq!(add_until_led(&group).await, "2");

    followers.script().ignores_all = true;
    let abandoned = add(&group, "10", 1).await;
    assert!(has_failed(abandoned, Reason::OutcomeUnknown));

    // The abandoned entry commits after all, and the next is computed on top of it.
    followers.script().ignores_all = false;
    assert_eq!(add_until_led(&group).await, "13");
}

#[tokio::test]
async fn an_entry_that_another_slips_ahead_of_is_skipped() {
    let node = Node::alone();
    let group = node.lead(GroupId(1)).await;
    let hold = node.fixture.disk.hold_syncs();
    let index = node.last_index(GroupId(1)).unwrap();

    let intruder = foreign_proposal(&group, Some(Default::default()), Vec::new());
    group.raft.write(intruder).await.unwrap();
    let write = tokio::spawn(add(&group, "100", 1));
    eventually(|| node.last_index(GroupId(1)) == Some(index + 2)).await;

    drop(hold);
    assert!(has_failed(write.await.unwrap(), Reason::OutcomeUnknown));
    assert_eq!(add_until_led(&group).await, "2");
}

#[tokio::test]
async fn a_follower_that_has_lost_what_it_confirmed_does_not_harm_its_leader() {
    let followers = Followers::default();
    let node = Node::with_followers(&followers).await;
    let group = node.lead(GroupId(1)).await;
    caught_up(&group).await;

    *followers.script() = Script {
        denies_all: true,
        ..Script::default()
    };
    assert!(add(&group, "1", 1).await.is_err());
    eventually(|| followers.count(|kind| matches!(kind, Kind::Heartbeat(_))) >= 4).await;

    followers.script().denies_all = false;
    add_until_led(&group).await;
    assert!(node.fixture.storage.halt.reason().is_none());
}

#[tokio::test]
async fn rows_that_do_not_fit_together_fail_the_call_and_not_the_node() {
    let node = Node::alone();
    let group = node.lead(GroupId(1)).await;

    let mut packed = Vec::new();
    rows::pack_change(&mut packed, (&[1], Some(&[0xff])));
    // It repeats the last id, so that the proposer takes the state for its own.
    let last_id = group.state.position().proposal;
    let nonsense = foreign_proposal(&group, last_id, packed);
    group.raft.client_write(nonsense).await.unwrap();

    let read = group.read(&Query::default()).await;
    let write = add(&group, "1", 1).await;
    assert!(has_failed(read, Reason::Unavailable));
    assert!(has_failed(write, Reason::Unavailable));

    let storage = &node.fixture.storage;
    assert!(storage.halt.reason().is_none());
    assert!(storage.suspects.take().contains(&GroupId(1)));
}

#[tokio::test]
async fn a_hand_over_that_nobody_takes_is_offered_again_and_then_to_another() {
    let followers = Followers::default();
    let node = Node::with_followers(&followers).await;
    let group = node.lead(GroupId(1)).await;
    eventually(|| group.replicas().iter().all(|replica| replica.status.online)).await;

    tokio::spawn(group.step_down(NodeId(2)));

    let offers_to = |heir: u64| {
        followers.count(|kind| match kind {
            Kind::Transfer(transfer) => transfer.to.is_some_and(|to| to.node == heir),
            _ => false,
        })
    };
    // Each offer goes to both followers.
    eventually(|| offers_to(2) > 2 && offers_to(3) > 0).await;
}
