//! How writes are packed into entries, and what goes on while entries are in flight.

use futures_util::future::try_join_all;

use super::*;

fn has_entries(kind: &request::Kind) -> bool {
    matches!(kind, request::Kind::Append(encoded) if !peer::Append::decode(&encoded[..]).unwrap().entries.is_empty())
}

#[tokio::test]
async fn writes_that_arrive_together_share_an_entry() {
    let node = Node::alone(Fixture::new(Sizes::default()));
    let group = node.lead(1).await;
    let before = node.fixture.storage.wal.last_index(1).unwrap();
    let values = try_join_all((0..100).map(|_| add(&group, "1", 1)))
        .await
        .unwrap();
    assert_eq!(
        values,
        (2..=101).map(|value| value.to_string()).collect::<Vec<_>>()
    );
    assert_eq!(node.fixture.storage.wal.last_index(1), Some(before + 1));
}

#[tokio::test]
async fn many_writes_go_in_two_halves_if_each_is_large() {
    let node = Node::alone(Fixture::new(Sizes::default()));
    let (group, wal, writes) = (
        node.lead(1).await,
        &node.fixture.storage.wal,
        rounds::LARGE_WRITES_MIN / 2,
    );
    let mut total = 1;
    for (commands, entries) in [(3, 1), (4, 2)] {
        let before = wal.last_index(1).unwrap();
        for value in try_join_all((0..commands).map(|_| add(&group, "1", writes)))
            .await
            .unwrap()
        {
            total += writes;
            assert_eq!(value, total.to_string());
        }
        assert_eq!(
            wal.last_index(1),
            Some(before + entries),
            "{commands} commands"
        );
    }
}

#[tokio::test]
async fn appends_are_pipelined_and_a_stalled_pipeline_is_replaced() {
    let followers = Followers::default();
    let node = Node::before(&followers).await;
    let group = node.lead(1).await;
    eventually(|| {
        group
            .replicas()
            .iter()
            .all(|replica| replica.status.lag == 0)
    })
    .await;
    *followers.0.lock() = Script {
        ignores_appends: true,
        ..Script::default()
    };

    let first = tokio::spawn(add(&group, "1", 1));
    eventually(|| followers.count(has_entries) >= 2).await;
    let second = tokio::spawn(add(&group, "1", 1));
    eventually(|| followers.count(has_entries) >= 4).await;
    assert_eq!(
        followers.count(|kind| matches!(kind, request::Kind::EndAppends(_))),
        0
    );

    // The appends that were ignored are never answered, so only a new pipeline can commit them.
    followers.0.lock().ignores_appends = false;
    assert_eq!(
        (
            first.await.unwrap().unwrap(),
            second.await.unwrap().unwrap()
        ),
        ("2".into(), "3".into())
    );
}

#[tokio::test]
async fn reads_do_not_wait_behind_appends_that_have_no_answer() {
    let followers = Followers::default();
    let node = Node::before(&followers).await;
    let group = node.lead(1).await;
    eventually(|| {
        group
            .replicas()
            .iter()
            .all(|replica| replica.status.lag == 0)
    })
    .await;
    *followers.0.lock() = Script {
        ignores_appends: true,
        ..Script::default()
    };

    let write = tokio::spawn(add(&group, "1", 1));
    eventually(|| followers.count(has_entries) >= 2).await;
    assert_eq!(group.read(&Query::default()).await.unwrap().last_seq, 1);
    assert!(!write.is_finished());
}
