//! Sources and mirrors, with pages handed from one core to another.

use tallystream_proto::{
    header,
    peer::feed,
    v1::{CounterMode, Discard, SourceRecount, StreamSource, SubjectTransform},
};

use super::*;

/// A source that takes `src` from the stream `name`, and rewrites it to `dest` unless that is
/// empty.
fn source(name: &str, src: &str, dest: &str) -> StreamSource {
    let subject_transforms = vec![SubjectTransform {
        src: src.into(),
        dest: dest.into(),
    }];
    StreamSource {
        name: name.into(),
        subject_transforms,
        ..StreamSource::default()
    }
}

/// A stream with these `sources`. One that has none covers every subject instead.
fn named_stream(name: &str, counters: bool, sources: &[StreamSource]) -> StreamConfig {
    let subjects = if sources.is_empty() {
        vec![">".into()]
    } else {
        Vec::new()
    };
    StreamConfig {
        name: name.into(),
        subjects,
        sources: sources.to_vec(),
        ..settings(counters)
    }
}

/// A stream `S`, a stream that has it as its `source`, and the feed between them. `change` is for
/// the settings of the second stream.
fn pair(
    counters: bool,
    source: StreamSource,
    change: impl FnOnce(&mut StreamConfig),
) -> (Bench, Bench, feed::Kind) {
    let mut config = named_stream("DOWN", counters, std::slice::from_ref(&source));
    change(&mut config);
    (
        Bench::new(settings(counters)),
        Bench::of_incarnation(2, config),
        feed::Kind::Source(source),
    )
}

fn mirror_of(source: StreamSource) -> (Bench, feed::Kind) {
    let config = StreamConfig {
        name: "COPY".into(),
        mirror: Some(source.clone()),
        ..StreamConfig::default()
    };
    (Bench::of_incarnation(2, config), feed::Kind::Mirror(source))
}

#[test]
fn a_page_counts_once_however_often_it_comes_and_never_out_of_turn() {
    let (mut up, mut down, feed) = pair(false, source("S", ">", ""), |_| {});
    up.fill(3, |_| plain("p", ""));
    let first = down.pull(&feed, &up);
    up.fill(2, |_| plain("p", ""));
    let longer = down.pull(&feed, &up);
    let mut beyond = first.clone();
    beyond.previous = longer.page.as_ref().unwrap().cursor;
    assert_eq!(reason(down.run(Kind::Ingest(beyond))), Reason::Unavailable);

    for page in [&first, &first, &longer, &first] {
        down.must_run(Kind::Ingest(page.clone()));
    }
    assert_eq!(down.state().messages, 5);
    assert_eq!(down.info().sources[0].seq, 5);
}

#[test]
fn a_message_that_is_too_large_is_named_and_the_total_is_still_right() {
    for counters in [false, true] {
        let (mut up, mut down, feed) = pair(counters, source("S", ">", ""), |config| {
            config.max_msg_size = 100
        });
        let write = || {
            if counters {
                incr("c", 5)
            } else {
                plain("c", "")
            }
        };
        up.must_write(write());
        up.must_write(with(write(), "Note", &"n".repeat(200)));
        down.catch_up(&feed, &up).unwrap();
        assert_eq!(down.value("c").unwrap(), if counters { "10" } else { "" });
        up.must_write(write());
        down.catch_up(&feed, &up).unwrap();
        let status = &down.info().sources[0];
        assert_eq!(status.seq, 3);
        assert_eq!(status.skipped, 1);
        assert_eq!(status.last_skipped_seq, 2);
        assert!(
            status.last_skipped_reason.contains("max_msg_size is 100"),
            "{status:?}"
        );
        assert_eq!(down.state().messages, if counters { 3 } else { 2 });
    }
}

#[test]
fn a_full_stream_holds_its_source_up_and_loses_nothing() {
    let full = |config: &mut StreamConfig| {
        config.max_msgs = 2;
        config.discard = Discard::New.into();
    };
    let (mut up, mut down, feed) = pair(false, source("S", ">", ""), full);
    up.fill(3, |nth| plain("p", nth.to_string()));
    assert_eq!(reason(down.catch_up(&feed, &up)), Reason::StoreRefused);

    down.must_run(purge("", 0, 0));
    down.catch_up(&feed, &up).unwrap();
    let messages = down.scan(">", false);
    assert_eq!(messages.len(), 1);
    assert_eq!(messages[0].body, "2");
}

#[test]
fn a_mirror_is_an_exact_copy_with_ids_expectations_and_gaps() {
    let mut up = Bench::new(settings(false));
    let (mut copy, feed) = mirror_of(source("S", "kept.*", ""));
    for _ in 0..2 {
        up.must_write(with(plain("kept.id", "same id"), header::MSG_ID, "1"));
        up.wait(Duration::from_secs(121));
    }
    let large = plain("kept.expecting", vec![7; 50_000]);
    up.must_write(with(large, header::EXPECTED_STREAM, "S"));
    for gap in [1, 128, 129, 3000] {
        up.fill(gap + 3, |nth| {
            plain(if nth < gap { "other" } else { "kept.x" }, "v")
        });
        copy.catch_up(&feed, &up).unwrap();
    }
    assert!(copy.scan(">", false) == up.scan("kept.*", false));
    assert_eq!(copy.state().messages, 15);

    copy.must_run(purge("kept.*", 0, 0));
    assert!(copy.stored_bytes() < 300);

    let mut again = Bench::of_incarnation(9, settings(false));
    again.must_write(plain("kept.x", ""));
    assert!(refusal_text(copy.catch_up(&feed, &again)).contains("made again"));
}

#[test]
fn a_source_starts_at_its_position_but_follows_a_recreated_stream_from_the_beginning() {
    let mut up = Bench::new(settings(false));
    for _ in 0..5 {
        up.must_write(plain("p", ""));
        up.wait(Duration::from_secs(1));
    }
    let by_time = StreamSource {
        opt_start_time_unix_nanos: Some(up.now - 2_000_000_000),
        ..source("S", ">", "")
    };
    for start in [
        StreamSource {
            opt_start_seq: 4,
            ..source("S", ">", "")
        },
        by_time,
    ] {
        let (_, mut down, feed) = pair(false, start, |_| {});
        down.catch_up(&feed, &up).unwrap();
        let mut again = Bench {
            now: up.now,
            ..Bench::of_incarnation(9, settings(false))
        };
        again.must_write(plain("q", ""));
        down.catch_up(&feed, &again).unwrap();
        let messages = down.scan(">", false);
        let origins: Vec<_> = messages
            .iter()
            .map(|message| message.header(header::STREAM_SOURCE).unwrap())
            .collect();
        assert_eq!(origins, ["S 4 p", "S 5 p", "S 1 q"]);
    }
}

#[test]
fn a_wider_filter_brings_in_quiet_counters_and_counts_nothing_again() {
    let (mut up, mut down, feed) = pair(true, source("S", "c.a", "sum"), |_| {});
    up.fill(4, |nth| incr(["c.a", "c.quiet"][nth % 2], 10));
    down.catch_up(&feed, &up).unwrap();
    let stale = down.pull(&feed, &up);
    let wider = source("S", "c.*", "sum");
    let edit = down.edit_command(named_stream("DOWN", true, std::slice::from_ref(&wider)));
    down.must_run(edit);
    assert_eq!(reason(down.run(Kind::Ingest(stale))), Reason::Unavailable);

    down.catch_up(&feed::Kind::Source(wider), &up).unwrap();
    assert_eq!(down.value("sum").unwrap(), "40");
    assert_eq!(down.state().messages, 4);
}

#[test]
fn more_sources_than_fit_in_a_header_are_all_remembered() {
    let (mut up, mut down, feed) = pair(true, source("S", "user.*", "sum"), |config| {
        config.max_msgs_per_subject = 1
    });
    for round in 1..=2 {
        up.fill(900, |nth| incr(&format!("user.\"{nth}"), 1));
        down.catch_up(&feed, &up).unwrap();
        assert_eq!(down.value("sum").unwrap(), (round * 900).to_string());
    }
    let last = down.scan("sum", true).remove(0);
    let listed: serde_json::Value =
        serde_json::from_str(last.header(header::COUNTER_SOURCES).unwrap()).unwrap();
    let omitted = last.header(header::SOURCES_OMITTED).unwrap();
    let omitted: usize = omitted.parse().unwrap();
    assert_eq!(listed["S"].as_object().unwrap().len() + omitted, 900);
    assert_eq!(listed["S"]["user.\"0"], "2");
}

#[test]
fn a_recount_sets_each_source_beside_what_it_has_given_since_the_counter_began() {
    let (mut up, mut down, feed) = pair(true, source("S", ">", ""), |config| {
        config.subjects = vec![">".into()]
    });
    let mut add = |down: &mut Bench, amount| {
        up.must_write(incr("c", amount));
        down.catch_up(&feed, &up).unwrap();
        down.must_write(incr("c", 100));
        down.recount("c").sources
    };
    let given = |sum: &str| {
        [SourceRecount {
            source: "S".into(),
            sum: sum.into(),
            expected: sum.into(),
        }]
    };
    assert_eq!(add(&mut down, 5), given("5"));

    down.must_run(Kind::DeleteCounter("c".into()));
    assert_eq!(add(&mut down, 2), given("2").to_vec());
    assert_eq!(down.value("c").unwrap(), "102");
}

#[test]
fn a_diamond_is_warned_of_only_where_it_counts_twice() {
    for (right_takes, right_gives, warnings) in [
        ("es.*", "total", 1),
        ("es.miss", "total", 0),
        ("es.*", "other", 0),
    ] {
        let origin = Bench::new(StreamConfig {
            subjects: vec!["es.>".into()],
            ..settings(true)
        });
        let into_top = [
            source("LEFT", "n", "total"),
            source("RIGHT", "n", right_gives),
        ];
        let mut top = Bench::new(named_stream("TOP", true, &into_top));
        for (into_top, takes) in into_top.into_iter().zip(["es.hits", right_takes]) {
            let into_middle = [source("S", takes, "n")];
            let mut middle = Bench::new(named_stream(&into_top.name, true, &into_middle));
            let from_origin = feed::Kind::Source(into_middle[0].clone());
            middle.catch_up(&from_origin, &origin).unwrap();
            let from_middle = feed::Kind::Source(into_top);
            top.catch_up(&from_middle, &middle).unwrap();
        }
        let given = top.info().warnings;
        assert_eq!(given.len(), warnings, "{given:?}");
        for warning in given {
            let paths = r#""LEFT <- S" and "RIGHT <- S""#;
            assert!(warning.contains(paths), "{warning}");
        }
    }
}

#[test]
fn a_cycle_that_nobody_could_refuse_is_not_followed() {
    let following = |name: &str, upstream: &str| {
        let source = source(upstream, ">", "");
        let mut config = named_stream(name, true, std::slice::from_ref(&source));
        config.subjects = vec![">".into()];
        (Bench::new(config), feed::Kind::Source(source))
    };
    let (mut a, into_a) = following("A", "B");
    let (mut b, into_b) = following("B", "A");

    a.must_write(incr("c", 1));
    b.catch_up(&into_b, &a).unwrap();
    assert!(refusal_text(a.catch_up(&into_a, &b)).contains("cycle"));
    assert_eq!(a.value("c").unwrap(), "1");
    assert_eq!(b.value("c").unwrap(), "1");
}

#[test]
fn nonsense_from_another_cluster_is_skipped() {
    let (mut up, mut down, feed) = pair(true, source("S", "c.*", ""), |_| {});
    up.fill(6, |_| incr("c.x", 1));
    let mut ingest = down.pull(&feed, &up);
    let messages = &mut ingest.page.as_mut().unwrap().messages;
    messages[0].subject = "c.\0".into();
    messages[1].subject = "elsewhere".into();
    messages[2].body = r#"{"val":"1_0"}"#.into();
    messages[3].headers.push(Header::new("Split", "a\r\nb"));
    messages[4].body = format!(r#"{{"val":"{}"}}"#, "9".repeat(20_001)).into();
    down.must_run(Kind::Ingest(ingest));
    assert_eq!(down.info().sources[0].skipped, 5);
    assert_eq!(down.value("c.x").unwrap(), "6");
}

#[test]
fn invalid_sources_and_modes_are_refused_by_name() {
    let check = |cause: &str, config: StreamConfig| {
        let refusal = settings::normalize(config, 1).unwrap_err();
        assert!(refusal.message.contains(cause), "{refusal}");
    };
    let all = || source("S", ">", "");

    let check_sources = |cause, sources: &[_]| check(cause, named_stream("X", false, sources));
    let mut overlapping = source("S", "a.*", "");
    overlapping.subject_transforms.push(SubjectTransform {
        src: "*.b".into(),
        dest: String::new(),
    });
    let with_filter = changed(all(), |source| source.filter_subject = "a".into());
    let with_bad_link = changed(all(), |source| source.link = "a b".into());
    check_sources("listed twice", &[all(), source("S", "a", "")]);
    check_sources("overlap", &[overlapping]);
    check_sources("stream name", &[source("a/b", ">", "")]);
    check_sources("no wildcard 2", &[source("S", "a.*", "b.$2")]);
    check_sources("not both", &[with_filter]);
    check_sources("link name", &[with_bad_link]);

    let with_mirror = changed(settings(false), |config| config.mirror = Some(all()));
    check("cannot have subjects", with_mirror);
    let with_sites = changed(settings(true), |config| config.sites = vec!["eu".into()]);
    check("sites need", with_sites);

    let check_multi_site = |cause, change: &dyn Fn(&mut StreamConfig)| {
        let mut config = settings(true);
        config.counter_mode = CounterMode::MultiSite.into();
        check(cause, changed(config, change));
    };
    check_multi_site("link name", &|config| config.sites = vec![String::new()]);
    check_multi_site("allow_msg_counter", &|config| {
        config.allow_msg_counter = false
    });
    check_multi_site("max_age", &|config| config.max_age = 1);
    check_multi_site("txn_history", &|config| config.txn_history = -1);
    check_multi_site("cannot have sources", &|config| {
        config.sources = vec![all()]
    });
}

#[test]
fn a_start_position_outlasts_a_first_page_for_which_there_was_no_room() {
    let start = StreamSource {
        opt_start_seq: 3,
        ..source("S", ">", "")
    };
    let (mut up, mut down, feed) = pair(false, start, |config| {
        config.subjects = vec!["own".into()];
        config.max_bytes = 100;
        config.discard = Discard::New.into();
    });
    down.must_write(plain("own", vec![0; 60]));
    // With the header that it would get, the last could never fit.
    up.fill(4, |nth| plain("p", vec![0; if nth == 3 { 60 } else { 0 }]));
    assert_eq!(reason(down.catch_up(&feed, &up)), Reason::StoreRefused);

    down.must_run(purge("", 0, 0));
    down.catch_up(&feed, &up).unwrap();
    assert_eq!(
        down.scan(">", false)[0].header(header::STREAM_SOURCE),
        Some("S 3 p")
    );
    assert_eq!(down.state().messages, 1);
    assert_eq!(down.info().sources[0].last_skipped_seq, 4);
}

/// A new incarnation of `S`, with the rows that `original` has now.
fn restored(original: &Bench, incarnation: u64) -> Bench {
    let mut copy = Bench::of_incarnation(incarnation, settings(true));
    let mut from = Some(Bytes::new());
    for number in 1.. {
        let Some(key) = from else { break };
        let (rows, next) = digest::packed_page(&original.rows, &key).unwrap();
        let part = peer::Import {
            number,
            rows: rows.into(),
            is_last: next.is_none(),
        };
        copy.must_run(Kind::Import(part));
        from = next;
    }
    copy
}

/// The amounts of a counter's stored increments.
fn amounts(bench: &Bench, subject: &str) -> Vec<String> {
    bench
        .scan(subject, false)
        .iter()
        .map(|message| message.header(header::INCR).unwrap().to_owned())
        .collect()
}

#[test]
fn a_restored_source_changes_its_aggregate_only_by_what_the_backup_lacks_or_adds() {
    // How many increments the backup has, of which the aggregate has seen three, and what it adds
    // afterwards.
    for (in_backup, corrections) in [(3, &[][..]), (1, &["-200"]), (5, &["100", "100"])] {
        let (mut up, mut down, feed) = pair(true, source("S", ">", ""), |_| {});
        up.must_write(incr("quiet", 7));
        let mut backup = None;
        for count in 1..=5 {
            up.must_write(incr("c", 100));
            if count == 3 {
                down.catch_up(&feed, &up).unwrap();
            }
            if count == in_backup {
                backup = Some(restored(&up, 9));
            }
        }
        let mut up = backup.unwrap();
        down.catch_up(&feed, &up).unwrap();
        up.must_write(incr("c", 1));
        down.catch_up(&feed, &up).unwrap();
        assert_eq!(
            amounts(&down, "c"),
            [&["100"; 3], corrections, &["1"]].concat()
        );
        assert_eq!(amounts(&down, "quiet"), ["7"]);
        assert_eq!(down.value("c"), up.value("c"));
    }
}

#[test]
fn a_restored_source_that_takes_many_pages_adds_nothing_and_keeps_its_start() {
    let from_second = StreamSource {
        opt_start_seq: 2,
        ..source("S", ">", "")
    };
    let (mut up, mut down, feed) = pair(true, from_second, |_| {});
    up.must_write(incr("left.out", 1));
    up.fill(10_000, |nth| incr(&format!("c.{}", nth % 5000), 1));
    down.catch_up(&feed, &up).unwrap();
    down.catch_up(&feed, &restored(&up, 9)).unwrap();
    assert_eq!(down.state().messages, 10_000);
    assert_eq!(down.value("left.out"), None);
}
