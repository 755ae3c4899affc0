//! `/metrics`, and the alert rules that rest on it.

use std::{collections::BTreeSet, fs, path::Path, time::Duration};

use tallystream_client::{StreamConfig, StreamSource, consumer::ConsumerConfig};

use crate::harness::{Cluster, counter_stream, eventually, for_each};

/// The value of one series on a page of metrics.
fn value(page: &str, series: &str) -> Option<f64> {
    page.lines()
        .find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok())
}

/// The names of the metrics that `text` mentions, without the `_bucket` of a histogram.
fn names(text: &str) -> BTreeSet<&str> {
    let words = text
        .split(|c: char| !c.is_ascii_lowercase() && c != '_')
        .filter(|word| word.starts_with("tally_"));
    words.map(|word| word.trim_end_matches("_bucket")).collect()
}

/// Checks that the alert rules use only metrics that are on `page`, and that the manual lists
/// exactly those metrics, and every alert.
fn assert_alerts_and_manual_fit(page: &str) {
    let repository = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let rules = fs::read_to_string(repository.join("deploy/alerts.yml")).unwrap();
    let manual = fs::read_to_string(repository.join("docs/guides/monitoring.md")).unwrap();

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
    assert!(alerts.len() > 5, "{alerts:?}");

    for alert in alerts {
        assert!(manual.contains(&format!("| `{alert}` |")), "{alert}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn metrics_show_what_happens_and_the_alerts_and_the_manual_fit_them() {
    let mut cluster = Cluster::start(3).await;
    let client = cluster.client();
    let sources = vec![StreamSource {
        name: "ABSENT".into(),
        ..Default::default()
    }];
    let config = StreamConfig {
        sources,
        ..counter_stream("C")
    };
    let leader = client.create_stream(config).await.unwrap().leader;

    // The consumer's name needs escaping in a label.
    let config = ConsumerConfig {
        name: "K\"}{".into(),
        ..Default::default()
    };
    let consumer = client.create_consumer("C", config).await.unwrap();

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

    let above_zero = [
        "tally_reads_total",
        "tally_elections_total",
        "tally_fsync_seconds_count",
        "tally_commit_seconds_count",
        &replica("lag_entries"),
        "tally_writes_total",
        "tally_disk_used_bytes{part=\"log\"}",
        "tally_disk_free_bytes",
    ];
    for series in above_zero {
        assert!(value(&page, series) > Some(0.0), "{series}\n{page}");
    }

    assert_alerts_and_manual_fit(&page);
}
