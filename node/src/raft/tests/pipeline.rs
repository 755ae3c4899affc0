//! How writes are packed into entries, and what goes on while entries are in flight.

use futures_util::future::try_join_all;
use prost::Message as _;
use tallystream_proto::peer::{Append, Query, request::Kind};

use super::{
    Node, add, caught_up,
    followers::{Followers, Script},
};
use crate::{
    raft::LARGE_WRITES_MIN,
    storage::{GroupId, tests::eventually},
};

fn has_entries(kind: &Kind) -> bool {
    let Kind::Append(encoded) = kind else {
        return false;
    };
    !Append::decode(&encoded[..]).unwrap().entries.is_empty()
}

#[tokio::test]
async fn writes_that_arrive_together_share_an_entry() {
    let node = Node::alone();
    let group = node.lead(GroupId(1)).await;
    let before = node.last_index(GroupId(1)).unwrap();

    let writes = (0..100).map(|_| add(&group, "1", 1));
    let values = try_join_all(writes).await.unwrap();

    let expected: Vec<_> = (2..=101).map(|value| value.to_string()).collect();
    assert_eq!(values, expected);
    assert_eq!(node.last_index(GroupId(1)), Some(before + 1));
}

#[tokio::test]
async fn many_writes_go_in_two_halves_if_each_is_large() {
    let node = Node::alone();
    let group = node.lead(GroupId(1)).await;
    let writes_per_command = LARGE_WRITES_MIN / 2;

    let mut total = 1;
    for (commands, entries) in [(3, 1), (4, 2)] {
        let before = node.last_index(GroupId(1)).unwrap();
        let submitted = (0..commands).map(|_| add(&group, "1", writes_per_command));
        for value in try_join_all(submitted).await.unwrap() {
            total += writes_per_command;
            assert_eq!(value, total.to_string());
        }

        let after = node.last_index(GroupId(1));
        assert_eq!(after, Some(before + entries), "{commands} commands");
    }
}

#[tokio::test]
async fn appends_are_pipelined_and_a_stalled_pipeline_is_replaced() {
    let followers = Followers::default();
    let node = Node::with_followers(&followers).await;
    let group = node.lead(GroupId(1)).await;
    caught_up(&group).await;
    *followers.script() = Script {
        ignores_appends: true,
        ..Script::default()
    };

    let first = tokio::spawn(add(&group, "1", 1));
    eventually(|| followers.count(has_entries) >= 2).await;
    let second = tokio::spawn(add(&group, "1", 1));
    eventually(|| followers.count(has_entries) >= 4).await;
    let ended_pipelines = followers.count(|kind| matches!(kind, Kind::EndAppends(_)));
    assert_eq!(ended_pipelines, 0);

    // The appends that were ignored are never answered, so only a new pipeline can commit them.
    followers.script().ignores_appends = false;
    assert_eq!(first.await.unwrap().unwrap(), "2");
    assert_eq!(second.await.unwrap().unwrap(), "3");
}

#[tokio::test]
async fn reads_do_not_wait_behind_appends_that_have_no_answer() {
    let followers = Followers::default();
    let node = Node::with_followers(&followers).await;
    let group = node.lead(GroupId(1)).await;
    caught_up(&group).await;
    *followers.script() = Script {
        ignores_appends: true,
        ..Script::default()
    };

    let write = tokio::spawn(add(&group, "1", 1));
    eventually(|| followers.count(has_entries) >= 2).await;

    assert_eq!(group.read(&Query::default()).await.unwrap().last_seq, 1);
    assert!(!write.is_finished());
}
