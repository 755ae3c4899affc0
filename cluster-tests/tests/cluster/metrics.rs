//! `/metrics`, and the alert rules that rest on it.

use std::{collections::BTreeSet, fs, path::Path, time::Duration};

use tallystream_client::{StreamConfig, StreamSource, consumer::ConsumerConfig};

use crate::harness::{Cluster, counter_stream, eventually, for_each};

fn value(page: &str, series: &str) -> Option<f64> {
    page.lines()
        .find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok())
}

fn names(text: &str) -> BTreeSet<&str> {
    let words = text
        .split(|c: char| !c.is_ascii_lowercase() && c != '_')
        .filter(|word| word.starts_with("tally_"));
    words.map(|word| word.trim_end_matches("_bucket")).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn metrics_show_what_happens_and_the_alerts_and_the_manual_fit_them() {
    let mut cluster = Cluster::start(3).await;
    let client = cluster.client();
    let sources = vec![StreamSource {
        name: "ABSENT".into(),
        ..Default::default()
    }];
    let leader = client
        .create_stream(StreamConfig {
            sources,
            ..counter_stream("C")
        })
        .await
        .unwrap()
        .leader;
    let consumer = client
        .create_consumer(
            "C",
            ConsumerConfig {
                name: "K\"}{".into(),
                ..Default::default()
            },
        )
        .await
        .unwrap();
    let gone = cluster.others(leader)[0];
    cluster.kill(gone);
    for_each(10, async |_| client.counters().add("c.x", 1).await).await;
    consumer.fetch(3, Duration::ZERO).await.unwrap();

    let replica = |name: &str| format!("tally_replica_{name}{{member=\"{gone}\",stream=\"C\"}}");
    let scrape = async || {
        let page = cluster
            .http_get(cluster.leader("C").await, "/metrics", None)
            .await?;
        // The metadata may have lost its leader too, and each of these is noticed in its own time.
        let states = [
            &replica("online"),
            &format!("tally_member_online{{member=\"{gone}\"}}"),
            "tally_ready",
        ];
        (states.map(|series| value(&page, series)) == [0.0, 0.0, 1.0].map(Some)).then_some(page)
    };
    let page = eventually("the node is missed, and the leader is ready", scrape).await;
    for (series, expected) in [
        ("tally_stream_leader{stream=\"C\"}", 1.0),
        ("tally_stream_last_seq{stream=\"C\"}", 10.0),
        (
            r#"tally_consumer_pending{consumer="K\"}{",stream="C"}"#,
            7.0,
        ),
        (
            r#"tally_consumer_ack_pending{consumer="K\"}{",stream="C"}"#,
            3.0,
        ),
        (
            r#"tally_source_up{kind="source",source="ABSENT",stream="C"}"#,
            0.0,
        ),
    ] {
        assert_eq!(value(&page, series), Some(expected), "{series}\n{page}");
    }
    let rising = [
        "tally_reads_total",
        "tally_elections_total",
        "tally_fsync_seconds_count",
        "tally_commit_seconds_count",
    ];
    let more = [
        &replica("lag_entries"),
        "tally_writes_total",
        "tally_disk_used_bytes{part=\"log\"}",
        "tally_disk_free_bytes",
    ];
    for series in rising.into_iter().chain(more) {
        assert!(value(&page, series) > Some(0.0), "{series}\n{page}");
    }

    let read = |path: &str| {
        fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)).unwrap()
    };
    let (rules, manual) = (read("deploy/alerts.yml"), read("docs/guides/monitoring.md"));
    let served: BTreeSet<_> = page
        .lines()
        .filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next())
        .collect();
    assert!(names(&rules).is_subset(&served), "{:?}", names(&rules));
    assert_eq!(names(&manual), served);
    let alerts: Vec<_> = rules
        .lines()
        .filter_map(|line| line.trim().strip_prefix("- alert: "))
        .collect();
    assert!(
        alerts.len() > 5
            && alerts
                .iter()
                .all(|alert| manual.contains(&format!("| `{alert}` |"))),
        "{alerts:?}"
    );
}
