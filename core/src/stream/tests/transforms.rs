//! Rewrites of subjects.

use std::collections::BTreeSet;

use tallystream_proto::{subject, v1::SubjectTransform};

use super::*;
use crate::stream::settings::transform;

fn of(src: &str, dest: &str) -> SubjectTransform {
    SubjectTransform {
        src: src.into(),
        dest: dest.into(),
    }
}

#[test]
fn wildcards_move_tokens_and_a_transform_that_cannot_work_is_refused() {
    let of = |src: &str, dest: &str| SubjectTransform {
        src: src.into(),
        dest: dest.into(),
    };
    for (src, dest, subject, rewritten) in [
        (
            "in.*.*",
            "out.{{wildcard(2)}}.$1",
            "in.a.b",
            Some("out.b.a"),
        ),
        ("*.>", "$KV.$1.>", "a.b.c", Some("$KV.a.b.c")),
        ("in.*", "all", "in.a", Some("all")),
        ("in.*", "all", "in.a.b", None),
    ] {
        assert_eq!(transform::check(&of(src, dest)), Ok(()));
        assert_eq!(
            transform::apply(&of(src, dest), subject, 0).as_deref(),
            rewritten
        );
    }
    for (src, dest) in [
        ("a.*", "b.*"),
        ("a.*", "$2"),
        ("a.*", "$0"),
        ("a.>", "b"),
        ("a", "b.>"),
        ("a.*", "{{shuffle(1)}}"),
        ("a", ""),
    ] {
        assert!(transform::check(&of(src, dest)).is_err(), "{src} {dest}");
    }
}

/// Each result is what nats-server 2.15.1 has stored the subject as.
#[test]
fn the_functions_give_the_results_of_nats_server() {
    for (src, dest, subject, expected) in [
        (
            "a.*",
            "part.{{partition(3,1)}}.{{wildcard(1)}}",
            "a.alice",
            "part.2.alice",
        ),
        (
            "a.*",
            "part.{{partition(3,1)}}.{{wildcard(1)}}",
            "a.bob",
            "part.2.bob",
        ),
        (
            "a.*",
            "part.{{partition(3,1)}}.{{wildcard(1)}}",
            "a.carol",
            "part.2.carol",
        ),
        (
            "a.*",
            "part.{{partition(3,1)}}.{{wildcard(1)}}",
            "a.17",
            "part.1.17",
        ),
        ("a.*.*", "p.{{partition(1000,2,1)}}", "a.eu.42", "p.517"),
        ("a.>", "p.{{partition(1000)}}.>", "a.eu.42", "p.484.eu.42"),
        ("a.*", "p.{{partition(0,1)}}", "a.x", "p.0"),
        ("a.*", "p.{{Partition(2147483647,1)}}", "a.é", "p.513665217"),
        ("a.*", "p.{{split(1,-)}}", "a.-x--y-", "p.x.y"),
        ("a.*", "p.{{split(1,-)}}", "a.xy", "p.xy"),
        ("a.*", "p.{{splitFromLeft(1,2)}}", "a.12345", "p.12.345"),
        ("a.*", "p.{{splitFromLeft(1,2)}}", "a.12", "p.12"),
        ("a.*", "p.{{SplitFromRight(1,2)}}", "a.12345", "p.123.45"),
        ("a.*", "p.{{slicefromleft(1,2)}}", "a.12345", "p.12.34.5"),
        ("a.*", "p.{{slicefromleft(1,2)}}", "a.1234", "p.12.34"),
        ("a.*", "p.{{sliceFromRight(1,2)}}", "a.12345", "p.1.23.45"),
        ("a.*", "p.{{left(1,2)}}", "a.12345", "p.12"),
        ("a.*", "p.{{right(1,2)}}", "a.12345", "p.45"),
        ("a.*", "p.{{right(1,0)}}", "a.12345", "p.12345"),
    ] {
        let rewrite = of(src, dest);
        assert_eq!(transform::check(&rewrite), Ok(()));
        assert_eq!(
            transform::apply(&rewrite, subject, 0).unwrap(),
            expected,
            "{dest}"
        );
        assert!(
            subject::matches(&transform::results(&rewrite), expected),
            "{dest}"
        );
    }
}

#[test]
fn a_cut_never_splits_a_character() {
    let rewrite = of("*", "{{sliceFromLeft(1,1)}}");
    assert_eq!(transform::apply(&rewrite, "é😀", 0).unwrap(), "é.😀");
}

#[test]
fn a_function_may_have_spaces_and_a_result_that_is_no_subject_is_refused() {
    let rewrite = json!({ "src": "*", "dest": "p.{{ split(1, -) }}" });
    let mut bench = Bench::new(configured(json!({ "subject_transform": rewrite })));
    bench.must_write(plain("a-b", ""));
    assert_eq!(bench.scan(">", false)[0].subject, "p.a.b");
    for subject in ["--", "a-*"] {
        assert!(refusal_text(bench.write(plain(subject, ""))).contains("invalid subject"));
    }
}

#[test]
fn random_spreads_messages_and_is_refused_for_counters() {
    let rewrite = json!({ "src": "a", "dest": "a.{{random(3)}}" });
    let config = configured(json!({ "subject_transform": rewrite }));
    let mut bench = Bench::new(config.clone());
    bench.fill(100, |_| plain("a", ""));
    let subjects = bench
        .scan(">", false)
        .into_iter()
        .map(|message| message.subject);
    assert_eq!(
        BTreeSet::from_iter(subjects),
        ["a.0", "a.1", "a.2"].map(String::from).into()
    );

    let counting = changed(config, |config| config.allow_msg_counter = true);
    assert!(refusal_text(settings::normalize(counting, 1)).contains("random"));
}
