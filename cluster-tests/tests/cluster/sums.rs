//! Sums, earlier values and closed periods: under load and faults, and on the command line.

use std::cell::Cell;

use futures_util::future::join_all;
use serde_json::json;
use tallystream_client::{AddOptions, BigInt, Client, ImportRow, StreamConfig, SumOptions, Window};

use crate::{
    cli::{fails, json, text},
    harness::{Cluster, PATIENCE, counter_stream, wait_until},
};

/// So many counters take several stretches to sum.
const ACCOUNTS: u64 = 30_000;

/// Makes the stream `C`, in which each account has 1.
async fn open_accounts(client: &Client) {
    let config = StreamConfig {
        windows: Some([Window::every("day")].into()),
        ..counter_stream("C")
    };
    client.create_stream(config).await.unwrap();
    let mut import = client.counters().import("accounts");
    for nth in 0..ACCOUNTS {
        let row = ImportRow::amount(format!("c.{nth}"), 1).time("2020-01-01");
        import.add(row).await.unwrap();
    }
    import.finish().await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sum_is_always_the_same_while_transfers_run_and_leaders_change() {
    let mut cluster = Cluster::start(3).await;
    let client = cluster.client();
    open_accounts(&client).await;
    let transfers = Cell::new(0);
    let is_over = Cell::new(false);

    // Transfers also go to accounts that do not exist yet.
    let transfer = async |seed| {
        let mut random = fastrand::Rng::with_seed(seed);
        let counters = client.counters();
        while !is_over.get() {
            let from = format!("c.{}", random.u64(..ACCOUNTS));
            let to = format!("c.{}", random.u64(..2 * ACCOUNTS));
            let amount = random.u64(1..1000);
            let options = AddOptions::default();
            counters
                .transfer(&from, &to, amount, options)
                .await
                .unwrap();
            transfers.update(|count| count + 1);
        }
    };
    let check_sums = async |client: Client| {
        let goal = transfers.get() + 100;
        while transfers.get() < goal {
            let values = SumOptions::default();
            for options in [values.clone(), values.from("2020-01-01").by("day")] {
                let sum = client
                    .counters()
                    .sum("c.*", options.group_by_subject())
                    .await;
                let sum = sum.unwrap();
                assert_eq!(sum.total, ACCOUNTS.into());
                let rows = sum.rows.into_iter();
                assert_eq!(rows.map(|row| row.val).sum::<BigInt>(), sum.total);
            }
        }
    };
    let sums = async {
        for id in cluster.ids() {
            let step_down = async { client.step_down("C", None).await.unwrap() };
            tokio::join!(check_sums(cluster.client_from(id)), step_down);
        }
        let leader = cluster.leader("C").await;
        let through_leader = cluster.client_from(leader);
        let kill = async {
            let goal = transfers.get() + 20;
            wait_until("transfers go on", async || transfers.get() >= goal).await;
            cluster.kill(leader);
        };
        tokio::join!(check_sums(through_leader), kill);
        is_over.set(true);
    };
    tokio::join!(join_all((0..8).map(transfer)), sums);
}

#[tokio::test(flavor = "multi_thread")]
async fn rows_that_are_read_slowly_are_of_one_moment_or_end_in_an_error() {
    let cluster = Cluster::start(1).await;
    // The answer to a ping has to wait behind the rows.
    let options = cluster.options(None).ping_timeout(PATIENCE);
    let client = Client::with_options([cluster.address(1)], &options).unwrap();
    let counters = client.counters();
    open_accounts(&client).await;
    // Long subjects make more rows than fit in the buffers on their way.
    let mut import = counters.import("long");
    for nth in 0..ACCOUNTS {
        let row = ImportRow::amount(format!("c.x{nth:0>600}"), 1);
        import.add(row).await.unwrap();
    }
    import.finish().await.unwrap();

    let begin = || counters.sum_rows("c.*", SumOptions::default().group_by_subject());
    let mut rows = begin().await.unwrap();
    counters.add("c.z", 5).await.unwrap();
    let mut total = BigInt::ZERO;
    while let Some(row) = rows.next().await.unwrap() {
        total += row.val;
    }
    assert_eq!(total, (2 * ACCOUNTS).into());

    let mut rows = begin().await.unwrap();
    client.purge_stream("C", Default::default()).await.unwrap();
    let error = loop {
        match rows.next().await {
            Ok(row) => assert!(row.is_some(), "the rows ended as if they were all"),
            Err(error) => break error,
        }
    };
    assert!(error.to_string().contains("begin it again"), "{error}");
}

#[tokio::test(flavor = "multi_thread")]
async fn scripts_get_sums_closings_and_set_values_as_json() {
    let cluster = Cluster::start(1).await;
    let server = &cluster.address(1);
    for line in [
        "stream add U --subjects u.> --counter --window day --time-zone Europe/Berlin",
        "counter incr u.acme.api 70 --time 2020-10-31T23:30:00Z",
        "counter incr u.bolt.api 20 --time 2020-11-30T22:30:00Z",
        "counter incr u.bolt.api 3",
    ] {
        text(server, line).await;
    }

    let november = "counter sum u.*.api --from 2020-11-01 --to 2020-12-01";
    let acme = json!({ "group": "acme", "start": "2020-10-31T23:00:00Z", "val": "70" });
    for (line, expected) in [
        ("counter sum u.>", json!({ "total": "93", "rows": [] })),
        (
            &format!("{november} --by day --group-by 2 --top 1"),
            json!({ "total": "90", "rows": [acme] }),
        ),
        (
            "stream close U --before 2020-12-01",
            json!({ "stream": "U", "closed_before": "2020-11-30T23:00:00Z" }),
        ),
        (
            "counter set u.acme.api -4 --if-value 70",
            json!({ "stream": "U", "seq": 4, "val": "-4", "previous": "70" }),
        ),
        (november, json!({ "total": "90", "rows": [] })),
    ] {
        assert_eq!(json(server, line).await, expected, "{line}");
    }

    let stored = json(server, "counter get u.bolt.api").await;
    let at = format!(
        "counter get u.acme.api --at {}",
        stored["time"].as_str().unwrap()
    );
    assert_eq!(text(server, &at).await, "70\n");
    let info = json(server, "stream info U").await;
    assert_eq!(info["closed_before"], "2020-11-30T23:00:00Z");

    // An aggregate stands in the way only of the subjects that it has.
    text(server, "stream add ALL --counter --source U").await;
    text(server, "stream add HITS --subjects hits.> --counter").await;
    wait_until("the aggregate has counters", async || {
        cluster.message_count("ALL").await > 0
    })
    .await;
    assert_eq!(text(server, "counter sum hits.>").await, "0\n");
    for (line, cause) in [
        ("counter sum typo.>", "no counter stream covers"),
        ("counter sum u.>", "--stream"),
        (
            "--json counter set u.acme.api 1 --if-value 70",
            "WRONG_VALUE",
        ),
        (
            "--json counter incr u.acme.api --time 2020-11-05T00:00:00Z",
            "PERIOD_CLOSED",
        ),
    ] {
        fails(server, line, cause).await;
    }
}
