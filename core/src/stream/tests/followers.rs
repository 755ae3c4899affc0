//! Interest streams and work queues that other streams follow.

use tallystream_proto::v1::{Cursor, DeclareFollowersRequest, DeclaredFollower};

use super::*;

/// The follower `F1`, `F2` and so on, which has the messages under `filter` up to `seq`.
fn follower(id: u64, filter: &str, seq: u64) -> DeclaredFollower {
    DeclaredFollower {
        upstream: "S".into(),
        id,
        name: format!("F{id}"),
        filters: vec![filter.into()],
        start_seq: 0,
        progress: Some(Cursor {
            incarnation: 1,
            seq,
        }),
    }
}

/// This cluster's list of followers.
fn declare(version: u64, followers: &[DeclaredFollower]) -> Kind {
    declare_over("", version, followers)
}

/// The list of the followers behind `link`, in the cluster `far`.
fn declare_over(link: &str, version: u64, followers: &[DeclaredFollower]) -> Kind {
    Kind::DeclareFollowers(DeclareFollowersRequest {
        cluster_name: "far".into(),
        link: link.into(),
        version,
        followers: followers.to_vec(),
        ..DeclareFollowersRequest::default()
    })
}

#[test]
fn an_interest_stream_keeps_a_message_until_each_follower_and_consumer_has_it() {
    let mut bench = Bench::retaining(Retention::Interest);
    bench.must_run(declare(1, &[follower(1, "a", 0), follower(2, "*", 0)]));
    for subject in ["a", "b", "nobody.wants", "a"] {
        bench.must_write(plain(subject, ""));
    }
    assert_eq!(bench.seqs(), [1, 2, 4]);

    bench.must_run(declare(1, &[follower(1, "a", 0), follower(2, "*", 4)]));
    assert_eq!(bench.seqs(), [1, 4]);

    bench.must_run(create(worker()));
    bench.must_run(fetch("W", 1));
    bench.must_run(answer("W", [1], AckKind::Ack));
    assert_eq!(bench.seqs(), [1, 4]);
    bench.must_run(declare(1, &[follower(1, "a", 4), follower(2, "*", 0)]));
    assert_eq!(bench.seqs(), [4]);
}

#[test]
fn following_does_no_job_and_a_job_that_is_done_is_not_done_again() {
    let mut bench = Bench::retaining(Retention::Workqueue);
    bench.must_run(declare(1, &[follower(1, ">", 0)]));
    bench.must_run(create(worker()));
    bench.fill(4, |_| plain("p", ""));
    bench.must_run(fetch("W", 3));
    bench.must_run(answer("W", [1, 3], AckKind::Ack));
    assert_eq!(bench.seqs(), [1, 2, 3, 4]);

    // A later consumer is counted and served by its filter, or without one by whole spans.
    for filter in ["p", ""] {
        bench.must_run(Kind::DeleteConsumer(named("W")));
        bench.must_run(create(worker_with(json!({ "filter_subject": filter }))));
        assert_eq!(bench.consumer("W").num_pending, 2);
        assert_eq!(bench.deliveries(fetch("W", 9)), [(2, 1), (4, 1)]);
    }

    bench.must_run(declare(1, &[follower(1, ">", 4)]));
    assert_eq!(bench.seqs(), [2, 4]);
    bench.must_run(answer("W", [2], AckKind::Ack));
    assert_eq!(bench.seqs(), [4]);
}

#[test]
fn a_removed_follower_holds_nothing_back_even_if_an_older_list_comes_late() {
    let mut bench = Bench::retaining(Retention::Interest);
    bench.must_run(declare(5, &[follower(1, ">", 0)]));
    bench.fill(30_000, |_| plain("p", ""));
    bench.must_run(declare(6, &[]));
    assert_eq!(bench.state().messages, 0);

    bench.must_run(declare(5, &[follower(1, ">", 0)]));
    bench.must_write(plain("p", ""));
    assert_eq!(bench.state().messages, 0);
    assert_eq!(bench.info().followers, []);
}

#[test]
fn each_link_has_a_list_of_its_own_and_a_follower_behind_one_can_be_forgotten() {
    let mut bench = Bench::retaining(Retention::Interest);
    bench.must_run(declare_over("home", 9, &[follower(1, "far", 0)]));
    bench.must_run(declare(1, &[follower(1, "near", 0)]));
    bench.must_write(plain("far", ""));
    bench.must_write(plain("near", ""));
    let names = bench.info().followers.into_iter().map(|info| info.name);
    assert_eq!(Vec::from_iter(names), ["F1", "far/F1"]);

    bench.must_run(Kind::ForgetFollower("far/F1".into()));
    assert_eq!(bench.seqs(), [2]);
    let refusal = refusal_text(bench.run(Kind::ForgetFollower("far/F1".into())));
    assert!(refusal.contains("no follower"), "{refusal}");
}

#[test]
fn progress_in_an_earlier_stream_of_the_same_name_does_not_count() {
    let mut bench = Bench::of_incarnation(2, configured(json!({ "retention": "interest" })));
    bench.must_run(declare(1, &[follower(1, ">", 100)]));
    bench.must_write(plain("p", ""));
    assert_eq!(bench.seqs(), [1]);
}

#[test]
fn the_limits_of_a_stream_do_not_wait_for_followers() {
    let given = json!({ "retention": "workqueue", "max_msgs": 2 });
    let mut bench = Bench::new(configured(given));
    bench.must_run(declare(1, &[follower(1, ">", 0)]));
    bench.must_run(create(worker()));
    bench.must_write(plain("p", ""));
    bench.must_run(fetch("W", 1));
    bench.must_run(answer("W", [1], AckKind::Ack));

    bench.fill(2, |_| plain("p", ""));
    assert_eq!(bench.seqs(), [2, 3]);
    assert_eq!(bench.consumer("W").num_pending, 2);
}
