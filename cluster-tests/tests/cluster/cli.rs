//! The command line, as people and scripts use it.

use std::process::Stdio;

use serde_json::{Value, json};
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::Command,
};

use crate::harness::{Cluster, PATIENCE, client_of, counter_stream, tally, turns, wait_until};

/// The exit code and the output of a command that has ended.
pub struct Ran {
    pub status: Option<i32>,
    pub out: String,
    pub err: String,
}

/// A `tally` command against `server`, whose arguments are the words of `line`.
pub fn command(server: &str, line: &str) -> Command {
    let mut command = Command::from(tally());
    command
        .args(line.split(' '))
        .env("TALLY_SERVER", server)
        .kill_on_drop(true);
    command
}

pub async fn run(mut command: Command) -> Ran {
    let output = command.output().await.unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Ran {
        status: output.status.code(),
        out: text(output.stdout),
        err: text(output.stderr),
    }
}

/// Runs a command that must succeed with nothing on stderr, and returns what it printed.
pub async fn text(server: &str, line: &str) -> String {
    let ran = run(command(server, line)).await;
    assert_eq!(ran.status, Some(0), "{line}: {}", ran.err);
    assert_eq!(ran.err, "", "{line}");
    ran.out
}

/// Runs a command that must fail, print nothing on stdout, and name `cause` on stderr.
pub async fn fails(server: &str, line: &str, cause: &str) {
    let ran = run(command(server, line)).await;
    assert_eq!(ran.status, Some(1), "{line}: {}", ran.err);
    assert_eq!(ran.out, "", "{line}: {}", ran.err);
    assert!(ran.err.contains(cause), "{line}: {}", ran.err);
}

/// Like [`text`], with `--json` and the output parsed.
pub async fn json(server: &str, line: &str) -> Value {
    let printed = text(server, &format!("--json {line}")).await;
    serde_json::from_str(&printed).unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn scripts_get_json() {
    let cluster = Cluster::start(3).await;
    let server = &cluster.address(2);
    let info = json(server, "stream add C --subjects c.> --counter --max-age 1h").await;
    assert_eq!(info["config"]["num_replicas"], json!(3));
    assert_eq!(info["config"]["max_age"], json!(3_600_000_000_000u64));

    for (line, expected) in [
        (
            "counter incr c.x",
            json!({"stream": "C", "seq": 1, "val": "1"}),
        ),
        (
            "counter incr c.x 99999999999999999999 --msg-id a",
            json!({"stream": "C", "seq": 2, "val": "100000000000000000000"}),
        ),
        (
            "counter incr c.x +99999999999999999999 --msg-id a",
            json!({"stream": "C", "seq": 2, "val": "100000000000000000000", "duplicate": true}),
        ),
        (
            "counter decr c.y 3 --txn t",
            json!({"stream": "C", "seq": 3, "val": "-3"}),
        ),
        (
            "counter incr c.y -4",
            json!({"stream": "C", "seq": 4, "val": "-7"}),
        ),
        (
            "pub c.y -H Nats-Incr:+2",
            json!({"stream": "C", "seq": 5, "val": "-5"}),
        ),
        (
            "counter reset c.y",
            json!({"stream": "C", "seq": 6, "val": "0", "previous": "-5"}),
        ),
        (
            "stream purge C --subject c.x --keep 1",
            json!({"stream": "C", "purged": 1}),
        ),
        ("counter rm c.y", json!({"subject": "c.y", "purged": 1})),
    ] {
        assert_eq!(json(server, line).await, expected, "{line}");
    }

    let entry = json(server, "counter get c.x").await;
    assert_eq!(entry["subject"], "c.x");
    assert_eq!(entry["val"], "100000000000000000000");
    assert_eq!(json(server, "counter ls").await, json!([entry]));
    assert_eq!(json(server, "counter recount c.x").await["trimmed"], 1);

    let message = json(server, "stream get C 2").await;
    assert_eq!(message["headers"]["Nats-Msg-Id"], "a");
    let messages = json(server, "stream view C").await;
    assert_eq!(messages[0]["body"], r#"{"val":"100000000000000000000"}"#);

    let edited = json(server, "stream edit C --max-msgs 10").await;
    assert_eq!(edited["config"]["max_age"], info["config"]["max_age"]);
    assert_eq!(json(server, "stream ls").await[0]["config"]["max_msgs"], 10);

    let status = json(server, "cluster status").await;
    assert_eq!(status["nodes"].as_array().unwrap().len(), 3);

    let mut watch = command(server, "--json counter watch c.*")
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(watch.stdout.take().unwrap()).lines();
    let mut next = async || {
        let line = lines.next_line().await.unwrap().unwrap();
        serde_json::from_str::<Value>(&line).unwrap()
    };
    assert_eq!(next().await, entry);
    json(server, "counter incr c.z 2").await;
    assert_eq!(next().await["val"], "2");
}

#[tokio::test(flavor = "multi_thread")]
async fn people_get_text_that_cannot_steer_their_terminal() {
    let cluster = Cluster::start(1).await;
    let server = &cluster.address(1);
    let file = cluster.dir.path().join("stream.json");
    std::fs::write(&file, "\u{feff}{\"name\": \"P\", \"subjects\": [\"p\"]}").unwrap();
    text(server, &format!("stream add --config {}", file.display())).await;

    // The body is the escape sequence that clears a terminal.
    let published = text(server, "pub p \u{1b}[2J").await;
    assert_eq!(published, "Stored in P as message 1\n");
    for line in ["stream get P", "stream view P"] {
        assert!(text(server, line).await.contains("\\u{1b}[2J"));
    }

    text(server, "stream add C --subjects c.> --counter").await;
    assert_eq!(text(server, "counter incr c.x 41").await, "41\n");
    assert_eq!(
        text(server, "counter ls").await,
        "Subject  Value  Stream\nc.x      41     C\n"
    );
    text(server, "counter reset c.x").await;
    let recount = text(server, "counter recount c.x").await;
    assert!(recount.contains("History has been trimmed"));

    assert!(text(server, "completions bash").await.contains("recount"));
}

#[tokio::test(flavor = "multi_thread")]
async fn bad_input_fails_with_its_cause_and_changes_nothing() {
    let mut cluster = Cluster::start(3).await;
    let server = &cluster.address(1);
    let file = cluster.dir.path().join("stream.json");
    std::fs::write(&file, r#"{"max_mesgs": 1}"#).unwrap();
    cluster.create_stream(counter_stream("C")).await;

    for (line, cause) in [
        ("counter incr c.x 1_000", "invalid increment \"1_000\""),
        ("counter incr c..x", "empty token"),
        ("counter incr c.*", "wildcard"),
        (
            "counter incr other",
            "no stream covers the subject \"other\"",
        ),
        ("counter get c.x", "there is no counter \"c.x\""),
        ("hold add h c.x=1 --ttl 0s", "more than zero"),
        ("pub c.x body", "needs a Nats-Incr header"),
        ("stream add a.b", "invalid stream name"),
        (
            "stream add D --subjects c.x",
            "overlaps \"c.>\" of stream C",
        ),
        (
            "stream add D --counter --discard new",
            "cannot use discard new",
        ),
        (
            &format!("stream add D --config {}", file.display()),
            "\"max_mesgs\" is not a supported setting",
        ),
        ("stream info D", "there is no stream named \"D\""),
        (
            "--json stream rm D",
            r#""reason":"STREAM_NOT_FOUND","outcome":"not_applied","err_code":10059"#,
        ),
    ] {
        fails(server, line, cause).await;
    }
    for (wrong_usage, cause) in [
        ("hold add c.x=1 c.y=1 --ttl 1m", "id comes first"),
        ("counter batch c.x=1 limit=5/day", "quote a term"),
    ] {
        let ran = run(command(server, wrong_usage)).await;
        assert_eq!(ran.status, Some(2), "{}", ran.err);
        assert!(ran.err.contains(cause), "{}", ran.err);
    }
    fails("localhost", "stream ls", "not of the form host:port").await;
    fails(
        &cluster.peer_address(1),
        "stream ls",
        "is it a node's --listen address?",
    )
    .await;

    cluster.kill(2);
    cluster.kill(3);
    let dead = cluster.address(2);
    let cause = format!("cannot connect to {dead}");
    fails(&dead, "counter incr c.x", &cause).await;
    for line in [
        "counter incr c.x",
        "stream add D",
        "stream rm C",
        "stream edit C --max-msgs 1",
    ] {
        fails(server, &format!("--timeout 3s {line}"), "has no quorum").await;
    }

    cluster.run_all().await;
    let streams = json(server, "stream ls").await;
    assert_eq!(streams.as_array().unwrap().len(), 1);
    assert_eq!(streams[0]["state"]["messages"], json!(0));
    assert_eq!(streams[0]["config"]["max_msgs"], json!(-1));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_demo_and_the_benchmark_check_their_totals_and_clean_up() {
    let dir = tempfile::TempDir::new().unwrap();
    let _turn = turns::take(false).await;

    for (line, field, expected) in [
        ("demo", "total", json!("200000")),
        (
            "bench --count 3000 --counters 7 --msg-ids",
            "total",
            json!("3000"),
        ),
        (
            "bench put --count 3000 --keys 70",
            "operations",
            json!(3000),
        ),
        (
            "bench get --count 3000 --keys 70",
            "operations",
            json!(3000),
        ),
        (
            "bench publish --count 3000 --msg-ids",
            "operations",
            json!(3000),
        ),
        ("bench consume --count 3000", "operations", json!(3000)),
        ("bench link --count 3000 --nodes 1", "total", json!("3300")),
        (
            "bench scale --count 3000 --nodes 1",
            "messages",
            json!(3000),
        ),
    ] {
        let mut command = Command::from(tally());
        command
            .args(["--json", "--timeout", "60s"])
            .args(line.split(' '))
            .current_dir(dir.path())
            .env("TMPDIR", dir.path());
        let ran = run(command).await;

        assert_eq!(ran.status, Some(0), "{line}: {}", ran.err);
        assert_eq!(ran.err, "", "{line}");
        let report: Value = serde_json::from_str(&ran.out).unwrap();
        assert_eq!(report[field], expected, "{line}");
        assert_eq!(std::fs::read_dir(dir.path()).unwrap().count(), 0);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_nodes_of_dev_keep_their_data_and_do_not_outlive_it() {
    // This cluster never runs. It only lends its ports and its folder to `tally dev`.
    let spare = Cluster::planned(1, &[]).await;
    let port = spare.address(1).rsplit(':').next().unwrap().to_owned();

    for expected in 1..=2 {
        let line = format!(
            "--json dev --port {port} --data-dir {}",
            spare.dir.path().display()
        );
        let mut dev = command("unused:1", &line)
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        let stdout = BufReader::new(dev.stdout.take().unwrap());
        let first_line = stdout.lines().next_line().await.unwrap().unwrap();
        let ready: Value = serde_json::from_str(&first_line).unwrap();
        let servers = ready["server"].as_str().unwrap().split(',');

        let client = client_of(servers.map(String::from), PATIENCE);
        client.create_stream(counter_stream("C")).await.unwrap();
        let value = client.counters().add("c.x", 1).await.unwrap();
        assert_eq!(value, expected.into());

        // A node holds the lock on its data directory for as long as it runs.
        dev.kill().await.unwrap();
        let has_ended = |id| {
            let lock = std::fs::File::open(spare.data_dir(id).join("lock")).unwrap();
            lock.try_lock().is_ok()
        };
        wait_until("the nodes have ended", async || (1..=3).all(has_ended)).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn keys_and_consumers_serve_scripts_and_name_what_is_wrong() {
    let cluster = Cluster::start(1).await;
    let server = &cluster.address(1);
    json(server, "kv add B --history 2").await;
    assert_eq!(
        json(server, "kv put B k -5").await,
        json!({ "bucket": "B", "key": "k", "revision": 1 })
    );
    assert_eq!(json(server, "kv get B k").await["value"], "-5");

    // A value that is not text comes as base64 in JSON, raw from `get`, and escaped from `watch`.
    let bucket = cluster.client().bucket("B").await.unwrap();
    bucket.put("k", vec![0xff, 0x1b]).await.unwrap();
    assert_eq!(json(server, "kv get B k").await["value_base64"], "/xs=");
    let raw = command(server, "kv get B k").output().await.unwrap();
    assert_eq!(raw.stdout, [0xff, 0x1b]);
    let watched = text(server, "kv watch B --once").await;
    assert_eq!(watched, "2 PUT k \\xff\\x1b\n");

    let add = "consumer add KV_B W --deliver 2001-01-01T02:00:00+02:00 --sample 50%";
    let info = json(server, add).await;
    assert_eq!(
        info["config"]["opt_start_time"],
        "2001-01-01T00:00:00.000000000Z"
    );

    // What the command prints about a consumer can be fed back to it as settings.
    let file = cluster.dir.path().join("consumer.json");
    std::fs::write(&file, info.to_string()).unwrap();
    let add_from_file = format!("consumer add KV_B --config {}", file.display());
    assert_eq!(json(server, &add_from_file).await, info);

    let pushed = json(server, "consumer sub KV_B W --count 1").await;
    assert_eq!(pushed["seq"], 1);
    let fetched = json(server, "consumer next KV_B W --count 5").await;
    assert_eq!(fetched[0]["seq"], 2);
    let consumers = json(server, "consumer ls KV_B").await;
    assert_eq!(consumers[0]["ack_floor"]["stream_seq"], 2);

    for (line, cause) in [
        ("kv get B missing", "there is no key"),
        ("kv history B missing", "there is no key"),
        ("kv get MISSING k", "there is no bucket named MISSING"),
        ("kv put B _kv.x v", "reserved"),
        ("kv create B k v", "has a value"),
        ("kv update B k v 1", "wrong last sequence: 2"),
        ("kv add B", "with other settings"),
        ("kv add C --history 65", "at most 64"),
        ("kv watch B a.>.b", "must come last"),
        ("consumer next KV_B W --wait 10ms", "no message came"),
        ("consumer next KV_B MISSING", "has no consumer"),
        ("consumer edit KV_B W --ack none", "cannot be changed"),
    ] {
        fails(server, line, cause).await;
    }
}
