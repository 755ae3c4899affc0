//! Windows, limits, rates and holds: under races and faults, and through each front end.

use std::{
    cell::Cell,
    collections::BTreeMap,
    time::{Duration, SystemTime},
};

use futures_util::future::join_all;
use serde_json::{Value, json};
use tallystream_client::{AddOptions, BigInt, Client, HoldState, Reason, StreamConfig, Window};
use tallystream_proto::{
    header,
    v1::{Error, IncrementRequest, counter_service_client::CounterServiceClient},
};
use tokio::{sync::Notify, time::sleep};

use crate::harness::{Cluster, TINY, Writers, counter_stream, wait_until};

/// Windows of this length do not end while a test runs: the present one lasts until 2030.
const DECADE: &str = "3660d";
const HOUR: Duration = Duration::from_secs(3600);

fn metered_stream() -> StreamConfig {
    StreamConfig {
        windows: Some([Window::every("day"), Window::every(DECADE)].into()),
        ..counter_stream("C")
    }
}

fn limit_of(max: u32) -> AddOptions {
    AddOptions::default().limit(format!("{max}/{DECADE}"))
}

/// One client for each node, which tries that node first.
fn clients(cluster: &Cluster) -> Vec<Client> {
    cluster.ids().map(|id| cluster.client_from(id)).collect()
}

/// Counts answers, and lets a test wait for one of them.
#[derive(Default)]
struct Progress {
    answers: Cell<usize>,
    reached: Notify,
}

impl Progress {
    fn count(&self, awaited: usize) {
        self.answers.update(|answers| answers + 1);
        if self.answers.get() == awaited {
            self.reached.notify_one();
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn of_1000_racing_callers_exactly_100_pass_a_limit_although_the_leader_is_killed() {
    let mut cluster = Cluster::start(3).await;
    cluster.create_stream(metered_stream()).await;
    let leader = cluster.leader("C").await;
    let clients = clients(&cluster);
    let progress = Progress::default();
    let killed = Notify::new();
    let is_killed = Cell::new(false);

    // The first 80 callers race with the kill, and the others with the election.
    let call = async |nth: usize| {
        if nth >= 80 && !is_killed.get() {
            killed.notified().await;
        }
        let counters = clients[nth % clients.len()].counters();
        let result = counters.add_with("c.api", 1, limit_of(100)).await;
        progress.count(20);
        result
    };
    let kill = async {
        progress.reached.notified().await;
        cluster.kill(leader);
        is_killed.set(true);
        killed.notify_waiters();
    };
    let (results, ()) = tokio::join!(join_all((0..1000).map(call)), kill);

    let mut passed = Vec::new();
    for result in results {
        match result {
            Ok(added) => passed.push(added.limits[0].used.clone().unwrap()),
            Err(error) => {
                assert_eq!(error.reason(), Reason::LimitExceeded, "{error}");
                assert_eq!(error.limits()[0].used, Some(100.into()));
                assert!(error.retry_after().is_some() && !error.is_outcome_unknown());
            }
        }
    }
    passed.sort();
    assert_eq!(passed, Vec::from_iter((1..=100).map(BigInt::from)));
    let recount = cluster.client().counters().recount("c.api").await.unwrap();
    assert_eq!((recount.increments, recount.consistent), (100, true));
}

#[tokio::test(flavor = "multi_thread")]
async fn each_hold_ends_once_when_settling_releasing_and_expiry_race_with_a_kill() {
    const HOLDS: u64 = 600;
    let mut cluster = Cluster::start(3).await;
    cluster.create_stream(metered_stream()).await;
    let leader = cluster.leader("C").await;
    let handles = Vec::from_iter(clients(&cluster).iter().map(|client| client.holds("C")));
    let progress = Progress::default();

    // Each hold takes 3, and keeps 1 if it is settled. Returns the state that its callers were
    // told.
    let race = async |nth: u64| {
        let handle = |offset| &handles[((nth + offset) % 3) as usize];
        let id = &nth.to_string();
        // A third of the holds expire at once, a third when their endings arrive, and the rest
        // never.
        let ttl = [
            Duration::from_nanos(1),
            Duration::from_millis(1 + nth % 100),
            HOUR,
        ][nth as usize % 3];
        let increments = [("c.stock", -3, AddOptions::default())];
        handle(0).add(id, increments, ttl).await.unwrap();

        // The pauses only spread the endings over the TTLs and the kill.
        let settle = async {
            sleep(Duration::from_millis(nth * 7 % 100)).await;
            handle(1)
                .settle_with(id, [("c.stock", -1), ("c.sold", 1)])
                .await
        };
        let release = async {
            sleep(Duration::from_millis(nth * 13 % 100)).await;
            handle(2).release(id).await
        };
        let told = <[_; 2]>::from(tokio::join!(settle, release)).map(|result| match result {
            Ok(hold) => hold.state,
            Err(error) => error.hold_state().unwrap_or_else(|| panic!("{error}")),
        });
        progress.count(50);
        assert_eq!(told[0], told[1], "hold {id}");
        (id.clone(), told[0].name().to_owned())
    };
    let kill = async {
        progress.reached.notified().await;
        cluster.kill(leader);
    };
    let (told, ()) = tokio::join!(join_all((0..HOLDS).map(race)), kill);

    let client = cluster.client();
    let mut stored = BTreeMap::new();
    for message in client
        .list_messages("C", "c.stock", 1, usize::MAX)
        .await
        .unwrap()
    {
        if let Some(state) = message.header(header::HOLD_ENDED) {
            let id = message.header(header::HOLD).unwrap();
            assert_eq!(
                stored.insert(id.to_owned(), state.to_owned()),
                None,
                "hold {id}"
            );
        }
    }
    assert_eq!(stored, BTreeMap::from_iter(told));

    let count = |wanted: &str| stored.values().filter(|state| *state == wanted).count() as i64;
    assert!(
        ["settled", "released", "expired"]
            .into_iter()
            .all(|state| count(state) > 0)
    );
    for (counter, expected) in [("c.stock", -count("settled")), ("c.sold", count("settled"))] {
        let recount = client.counters().recount(counter).await.unwrap();
        assert_eq!((recount.sum, recount.consistent), (expected.into(), true));
        let entry = client.counters().get_entry(counter).await.unwrap();
        assert_eq!(
            (entry.held, &entry.windows[1].val),
            (None, &expected.into())
        );
    }
}

/// Checks that the limit and the rate of `c.x` are used up, and that the hold `kept` is open.
async fn assert_metering_is_kept(client: &Client) {
    for options in [limit_of(5), AddOptions::default().rate("5/30d")] {
        let refusal = client
            .counters()
            .add_with("c.x", 1, options)
            .await
            .unwrap_err();
        assert_eq!(refusal.limits()[0].used, Some(5.into()), "{refusal}");
    }
    let holds = client.holds("C");
    assert_eq!(holds.list().await.unwrap()[0].id, "kept");
    assert_eq!(
        holds.settle("gone").await.unwrap_err().hold_state(),
        Some(HoldState::Released)
    );
    let entry = client.counters().get_entry("c.x").await.unwrap();
    assert_eq!(entry.held, Some(2.into()));
}

#[tokio::test(flavor = "multi_thread")]
async fn totals_buckets_and_holds_survive_a_snapshot_a_restart_and_a_restore() {
    let mut cluster = Cluster::start_with(3, &TINY).await;
    let client = cluster.client();
    client.create_stream(metered_stream()).await.unwrap();
    client.counters().add("c.first", 1).await.unwrap();
    let follower = cluster.others(cluster.leader("C").await)[0];
    cluster.caught_up(follower, "C").await;
    cluster.kill(follower);

    let with_rate = || AddOptions::default().rate("5/30d");
    let holds = client.holds("C");
    client
        .counters()
        .add_with("c.x", 3, with_rate())
        .await
        .unwrap();
    holds
        .add("kept", [("c.x", 2, with_rate())], HOUR)
        .await
        .unwrap();
    holds
        .add("gone", [("c.x", 9, AddOptions::default())], HOUR)
        .await
        .unwrap();
    holds.release("gone").await.unwrap();

    let writers = Writers::start(std::slice::from_ref(&client), "c.hot");
    cluster.until_left_behind(follower).await;
    cluster.run(follower);
    cluster.until_snapshot_received(follower, "C").await;
    writers.finish().await;
    cluster.caught_up(follower, "C").await;
    client.step_down("C", Some(follower)).await.unwrap();
    assert_metering_is_kept(&client).await;

    cluster.kill_all();
    cluster.run_all().await;
    assert_metering_is_kept(&client).await;

    cluster.command(&["backup", "C", "c.backup"]).await.unwrap();
    client.delete_stream("C").await.unwrap();
    cluster.command(&["restore", "c.backup"]).await.unwrap();
    let client = cluster.client();
    assert_metering_is_kept(&client).await;

    // The restored stream's timers run too.
    let holds = client.holds("C");
    holds
        .extend("kept", Duration::from_millis(1))
        .await
        .unwrap();
    wait_until("the hold is undone", async || {
        client.counters().load("c.x").await == Ok(3.into())
    })
    .await;
}

/// Runs a command whose words have no spaces, and returns its output or its error.
async fn run(cluster: &Cluster, line: &str) -> Value {
    match cluster.command(&Vec::from_iter(line.split(' '))).await {
        Ok(output) => output,
        Err(stderr) => serde_json::from_str::<Value>(&stderr).unwrap()["error"].take(),
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_front_end_gives_the_same_limits_and_refusals() {
    let cluster = Cluster::start(1).await;
    let mut wire = cluster.wire(1).await;
    let windows = json!([{ "every": "day", "keep": "50y" }]);
    let mut config = json!({ "subjects": ["c.>"], "allow_msg_counter": true, "windows": windows, "time_zone": "Europe/Berlin" });
    wire.api("STREAM.CREATE.C", config.clone()).await;

    // An update by a client that does not know the settings keeps them.
    config
        .as_object_mut()
        .unwrap()
        .retain(|name, _| name == "subjects");
    let updated = wire.api("STREAM.UPDATE.C", config).await;
    assert_eq!(updated["config"]["windows"], windows);
    assert_eq!(updated["config"]["time_zone"], "Europe/Berlin");

    let time = "2026-03-29T12:00:00+02:00";
    let state = |limit: &str, remaining: &str| json!({ "limit": limit, "used": "4", "remaining": remaining, "reset_at": "2026-03-29T22:00:00Z" });
    let limits = json!([state("5/day", "1"), state("9/day", "5")]);
    let headers = [
        ("Nats-Incr", "4"),
        ("Tally-Limit", "5/day, 9/day"),
        ("Tally-Time", time),
    ];
    let ack = wire.request("c.x", &headers, "").await.json();
    assert_eq!(
        ack,
        json!({ "stream": "C", "seq": 1, "val": "4", "limits": limits })
    );

    let over_nats = wire.request("c.x", &headers, "").await.json();
    assert_eq!(over_nats["error"]["code"], 429);
    let by_command = run(
        &cluster,
        &format!("counter incr c.x 4 --limit 5/day --limit 9/day --time {time}"),
    )
    .await;
    for refusal in [over_nats, by_command] {
        assert_eq!(refusal["reason"], "LIMIT_EXCEEDED");
        assert_eq!(refusal["subject"], "c.x");
        assert_eq!(refusal["limits"], limits);
        assert_eq!(refusal.get("retry_after_ms"), None);
    }

    let too_old = [
        headers[0],
        headers[1],
        ("Tally-Time", "1971-01-01T00:00:00Z"),
    ];
    let refusal = wire.request("c.x", &too_old, "").await.json();
    assert_eq!(refusal["reason"], "TOTAL_NOT_KEPT");

    let request = IncrementRequest {
        subject: "c.x".into(),
        amount: "4".into(),
        limits: vec!["5/day".into()],
        time: time.into(),
        ..Default::default()
    };
    let mut grpc = CounterServiceClient::new(cluster.channel(1));
    let status = grpc.increment(request).await.unwrap_err();
    assert_eq!(status.code(), tonic::Code::ResourceExhausted);
    assert_eq!(
        Error::from_status(&status)
            .unwrap()
            .exceeded
            .unwrap()
            .limits[0]
            .used,
        "4"
    );

    let noon = SystemTime::UNIX_EPOCH + Duration::from_secs(1_774_778_400);
    let options = AddOptions::default().limit("5/day").time(noon);
    let tried = cluster
        .client()
        .counters()
        .dry_run("c.x", 1, options)
        .await
        .unwrap();
    assert_eq!(
        (tried.seq, &tried.limits[0].remaining),
        (2, &Some(0.into()))
    );
    assert_eq!(cluster.message_count("C").await, 1);

    // Limits and rates come back in the order of their flags, and a wait is a number.
    let line = "counter incr c.y --rate 1/30d --limit 9/day --rate 7/1s";
    let ack = run(&cluster, line).await;
    let order = Vec::from_iter(
        ack["limits"]
            .as_array()
            .unwrap()
            .iter()
            .map(|state| &state["limit"]),
    );
    assert_eq!(order, ["1/30d", "9/day", "7/1s"]);
    let wait = run(&cluster, line).await["retry_after_ms"]
        .as_u64()
        .unwrap();
    assert!((29..=30).contains(&(wait / 86_400_000)), "{wait}");

    let hold = run(&cluster, "hold add cart c.x=-2 --min 0 --ttl 15m").await;
    assert_eq!(
        hold["counters"],
        json!([{ "subject": "c.x", "amount": "-2", "val": "2" }])
    );
    assert_eq!(run(&cluster, "counter get c.x").await["held"], "-2");
    assert_eq!(run(&cluster, "hold ls C").await, json!([hold]));
    assert_eq!(
        run(&cluster, "hold release C cart").await["state"],
        "released"
    );
    let refusal = run(&cluster, "hold settle C cart").await;
    assert_eq!(
        [&refusal["reason"], &refusal["state"]],
        ["HOLD_ENDED", "released"]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn an_aggregate_behind_a_link_counts_in_the_upstream_window_and_ignores_a_reset() {
    let region = Cluster::start(1).await;
    let center = Cluster::start(1).await;
    region.create_stream(counter_stream("C")).await;
    let _proxies = center.link_to("eu", &region).await;
    let line = "stream add ALL --counter --subjects c.> --source eu/C --window month";
    assert_eq!(run(&center, line).await["config"]["name"], "ALL");

    let aggregate = center.client().counters();
    run(&region, "counter incr c.x 7 --time 2025-01-15T00:00:00Z").await;
    crate::harness::until_value(&aggregate, "c.x", 7).await;
    run(&region, "counter reset c.x").await;
    crate::harness::until_value(&aggregate, "c.x", 0).await;

    for (since, used) in [("2025-01-01", "7"), ("2025-02-01", "0")] {
        let tried = run(
            &center,
            &format!("counter incr c.x 0 --dry-run --limit 9/since:{since}"),
        )
        .await;
        assert_eq!(tried["limits"][0]["used"], used);
    }
}
