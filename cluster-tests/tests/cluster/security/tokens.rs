//! Revoking tokens, and the indirect ways to a stream that a token must not have.

use std::time::Duration;

use tallystream_client::{
    Reason, Retention, Right, StreamConfig, StreamSource, consumer::ConsumerConfig,
};

use crate::harness::{Cluster, Guard, counter_stream, plain_stream};

#[tokio::test(flavor = "multi_thread")]
async fn a_revoked_token_is_dead_on_every_node_and_in_calls_under_way() {
    let mut cluster = Cluster::start_guarded(3, Guard::Tokens).await;
    let admin = cluster.client();
    admin.create_stream(counter_stream("C")).await.unwrap();
    let secret = cluster
        .command(&["token", "add", "app", "--write", "C"])
        .await
        .unwrap()["secret"]
        .take();

    let holders = [1, 2, 3].map(|id| cluster.client_with(id, secret.as_str().unwrap()).counters());
    let mut watch = holders[1].watch("c.x").await.unwrap();
    for (holder, total) in holders.iter().zip(1..) {
        assert_eq!(holder.add("c.x", 1).await.unwrap(), total.into());
        assert_eq!(watch.next().await.unwrap().val, total.into());
    }

    assert_eq!(admin.revoke_token("app").await.unwrap(), Vec::<u64>::new());
    for holder in &holders {
        let error = holder.add("c.x", 1).await.unwrap_err();
        assert_eq!(error.reason(), Reason::Unauthenticated);

        let error = holder.load("c.x").await.unwrap_err();
        assert_eq!(error.reason(), Reason::Unauthenticated);
    }

    assert_eq!(admin.counters().add("c.x", 1).await.unwrap(), 4.into());
    let error = watch.next().await.unwrap_err();
    assert_eq!(error.reason(), Reason::Unauthenticated);

    // A node that was away is named, and does not take the token when it is back.
    let late = cluster.token("late", [Right::Read.on("C")]).await;
    cluster
        .client_with(3, &late)
        .counters()
        .load("c.x")
        .await
        .unwrap();
    cluster.terminate(3).await;
    assert_eq!(admin.revoke_token("late").await.unwrap(), [3]);

    cluster.run_all().await;
    let error = cluster
        .client_with(3, &late)
        .stale()
        .counters()
        .load("c.x")
        .await
        .unwrap_err();
    assert_eq!(error.reason(), Reason::Unauthenticated);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_right_to_one_stream_opens_no_other() {
    let cluster = Cluster::start_guarded(1, Guard::Tokens).await;
    let admin = cluster.client();
    for config in [
        counter_stream("PAY"),
        counter_stream("C"),
        StreamConfig {
            retention: Retention::Workqueue.into(),
            ..plain_stream("JOBS")
        },
    ] {
        admin.create_stream(config).await.unwrap();
    }

    for subject in ["pay.x", "c.x"] {
        admin.counters().add(subject, 1).await.unwrap();
    }

    let secret = cluster
        .token(
            "team",
            [
                Right::Admin.on("MINE"),
                Right::Read.on("C"),
                Right::Read.on("JOBS"),
            ],
        )
        .await;
    let team = cluster.client_with(1, &secret);
    assert_eq!(
        Vec::from_iter(team.counters().load_many([">"]).await.unwrap().into_keys()),
        ["c.x"]
    );

    // A stream of the team's own can neither follow a stream that it may not read nor catch events.
    let following = |name: &str| StreamConfig {
        sources: vec![StreamSource {
            name: name.into(),
            ..Default::default()
        }],
        ..counter_stream("MINE")
    };
    let catching = StreamConfig {
        subjects: vec!["$JS.EVENT.>".into()],
        ..plain_stream("MINE")
    };
    for config in [following("PAY"), catching] {
        let error = team.create_stream(config).await.unwrap_err();
        assert_eq!(error.reason(), Reason::PermissionDenied);
    }

    team.create_stream(following("C")).await.unwrap();
    let error = team.update_stream(following("PAY")).await.unwrap_err();
    assert_eq!(error.reason(), Reason::PermissionDenied);

    // A reader may have a consumer of its own, but not take jobs off a queue.
    let config = ConsumerConfig {
        ephemeral: true,
        ..Default::default()
    };
    let ephemeral = team.create_consumer("C", config).await.unwrap();
    assert_eq!(ephemeral.fetch(1, Duration::ZERO).await.unwrap().len(), 1);

    let config = ConsumerConfig {
        name: "W".into(),
        ..Default::default()
    };
    admin.create_consumer("JOBS", config).await.unwrap();
    let taken = team
        .consumer("JOBS", "W")
        .await
        .unwrap()
        .fetch(1, Duration::ZERO)
        .await;
    assert_eq!(taken.err().unwrap().reason(), Reason::PermissionDenied);
}
