//! `tally counter import` and `export`.

use std::{collections::BTreeMap, fmt::Write, fs, process::Stdio};

use serde_json::json;
use tallystream_client::{BigInt, escape};

use crate::{
    cli::{command, fails, json, run, text},
    harness::{Cluster, counter_stream, wait_until},
};

/// Writes a file into the cluster's folder, and returns the command that imports it.
fn import_of(cluster: &Cluster, content: impl AsRef<[u8]>) -> String {
    let path = cluster.dir.path().join("rows");
    fs::write(&path, content).unwrap();
    format!("counter import {}", path.display())
}

#[tokio::test(flavor = "multi_thread")]
async fn an_import_that_is_killed_at_random_points_and_run_again_gives_exact_totals() {
    const ROWS: u64 = 60_000;
    let mut cluster = Cluster::start(3).await;
    for name in ["A", "B"] {
        cluster.create_stream(counter_stream(name)).await;
    }
    let mut random = fastrand::Rng::with_seed(7);
    let mut file = "subject,amount\n".to_owned();
    let mut expected = BTreeMap::<_, BigInt>::new();
    for _ in 0..ROWS {
        let subject = format!("{}.{}", ["a", "a", "b"][random.usize(..3)], random.u8(..));
        let amount = random.i32(..);
        writeln!(file, "{subject},{amount}").unwrap();
        *expected.entry(subject).or_default() += amount;
    }
    let import = import_of(&cluster, file);
    let servers = Vec::from_iter(cluster.ids().map(|id| cluster.address(id))).join(",");
    let stored = async |cluster: &Cluster| {
        cluster.message_count("A").await + cluster.message_count("B").await
    };

    // An import may end before its kill has landed. Then the file is imported anew, under a new id.
    let mut imports = 1;
    let mut cuts = 0;
    let import_number = |number| format!("{import} --import-id {number}");
    while cuts < 4 {
        let goal = stored(&cluster).await + random.u64(1..ROWS / 10);
        let goal = goal.min(imports * ROWS);
        let mut importing = command(&servers, &import_number(imports));
        let mut importing = importing.stdout(Stdio::null()).spawn().unwrap();
        wait_until("rows are counted", async || stored(&cluster).await >= goal).await;
        importing.kill().await.unwrap();

        if stored(&cluster).await == imports * ROWS {
            imports += 1;
            continue;
        }
        cuts += 1;
        if cuts == 2 {
            let leader = cluster.leader("A").await;
            cluster.kill(leader);
        }
    }

    let last_run = json(&servers, &import_number(imports)).await;
    let count = |name: &str| last_run[name].as_u64().unwrap();
    assert!(count("skipped") > 0, "{last_run}");
    assert_eq!(count("counted") + count("skipped"), ROWS);
    assert_eq!(
        json(&servers, &import_number(imports)).await["skipped"],
        ROWS
    );
    expected.values_mut().for_each(|value| *value *= imports);
    let values = cluster.client().counters().load_many([">"]).await;
    assert_eq!(values.unwrap(), expected);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_file_with_one_bad_row_counts_nothing() {
    let cluster = Cluster::start(1).await;
    let server = &cluster.address(1);
    text(server, "stream add C --subjects c.> --counter --window day").await;
    text(server, "stream close C --before 2020-02-01").await;
    text(server, "stream add PLAIN --subjects plain.>").await;

    let good_rows = "c.x,1,2020-02-01\n".repeat(5000);
    for (row, cause) in [
        ("c.x,\"1,000\",", "the amount \"1,000\" is ambiguous"),
        ("c.x,1,2020-01-31", "stream C is closed"),
        ("other.x,1,", "no stream covers"),
        ("plain.x,1,", "stream PLAIN is not a counter stream"),
    ] {
        let import = import_of(&cluster, format!("subject,amount,time\n{good_rows}{row}\n"));
        fails(server, &import, &format!("was counted: line 5002: {cause}")).await;
    }
    assert_eq!(cluster.message_count("C").await, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_check_finds_an_id_that_is_used_again_many_batches_later() {
    let cluster = Cluster::start(1).await;
    let server = &cluster.address(1);
    text(server, "stream add C --subjects c.> --counter").await;
    let rows = String::from_iter((0..5000).map(|nth| format!("c.x,1,{nth}\n")));
    let import = import_of(
        &cluster,
        format!("subject,amount,id\n{rows}c.x,1,7\nc.y,1,0\n"),
    );

    let dry_run = run(command(server, &format!("--json {import} --dry-run"))).await;
    let foreseen = r#""counted":5000,"skipped":0,"duplicates":2,"mismatches":1"#;
    assert!(dry_run.out.contains(foreseen), "{}", dry_run.out);

    text(server, "stream edit C --strict-ids").await;
    fails(server, &import, "line 5003: line 2 has the same id").await;
    assert_eq!(cluster.message_count("C").await, 0);

    text(server, "stream edit C --strict-ids=false").await;
    let real_run = run(command(server, &format!("--json {import}"))).await;
    assert_eq!([real_run.out, real_run.err], [dry_run.out, dry_run.err]);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_import_id_goes_on_with_a_longer_file_and_refuses_another() {
    let cluster = Cluster::start(1).await;
    let server = &cluster.address(1);
    cluster.create_stream(counter_stream("C")).await;
    let import =
        |rows: &str| import_of(&cluster, format!("subject,amount,id\n{rows}")) + " --import-id log";

    text(server, &import("c.x,1,a\nc.x,2\n")).await;
    let longer = json(server, &import("c.x,1,a\nc.x,2\nc.x,4\nc.x,1,a\n")).await;
    let expected = json!({
        "import_id": "log", "rows": 4, "counted": 1, "skipped": 2, "duplicates": 1, "mismatches": 0
    });
    assert_eq!(longer, expected);
    for rows in [
        "c.x,1,a\n",
        "c.x,1,a\nc.x,3\nc.x,4\nc.x,1,a\n",
        "c.x,1,a\nc.x,3\nc.x,4\nc.x,1,a\nc.x,8\n",
    ] {
        fails(server, &import(rows), "other rows need another id").await;
    }

    let reused_id = import_of(&cluster, "subject,amount,id\nc.x,9,a\n");
    let ran = run(command(server, &reused_id)).await;
    assert!(
        ran.err.contains("1 row (the first lines: 2)"),
        "{}",
        ran.err
    );
    assert_eq!(text(server, "counter get c.x").await, "7\n");
}

#[tokio::test(flavor = "multi_thread")]
async fn what_is_exported_comes_back_the_same_and_is_no_formula() {
    let cluster = Cluster::start(1).await;
    let server = &cluster.address(1);
    let counters = cluster.client().counters();
    text(server, "stream add ALL --subjects > --counter").await;
    let address = escape("ann@example.com");
    let subjects = ["=1+1", "-x", "'q", "007", "a,\"b\";=c", "ü", &address];
    for (exponent, subject) in (0..).zip(subjects) {
        let value = BigInt::from(-1000).pow(exponent * 3);
        counters.add(subject, value).await.unwrap();
    }
    let values = counters.load_many([">"]).await.unwrap();

    for export in ["counter export >", "counter export > --csv"] {
        let exported = text(server, export).await;
        assert!(!exported.contains("\n=") && !exported.contains("\n-"));
        text(server, "stream purge ALL").await;

        let path = cluster.dir.path().join("exported");
        fs::write(&path, exported).unwrap();
        let mut import = command(server, "counter import -");
        import.stdin(fs::File::open(path).unwrap());
        assert_eq!(run(import).await.out, "Counted 7 rows\n");
        assert_eq!(counters.load_many([">"]).await.unwrap(), values);
    }

    let sum = text(server, "counter sum * --group-by 1 --unescape --csv").await;
    assert!(
        sum.starts_with("group,val\n''q,") && sum.contains("\n'=1+1,1\n"),
        "{sum}"
    );
    assert!(sum.contains("\nann@example.com,1"), "{sum}");
}
