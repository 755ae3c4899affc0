//! Grammars and bounds, a row for each edge.

use tallystream_proto::header;

use super::*;
use crate::stream::{bounds::*, names, number::Number};

#[test]
fn increments() {
    for (text, value) in [
        ("5", "5"),
        ("+5", "5"),
        ("-0", "0"),
        ("-007", "-7"),
        ("-9223372036854775809", "-9223372036854775809"),
    ] {
        assert_eq!(Number::parse_amount(text).unwrap().text(), value);
    }
    for text in [
        "",
        "+",
        "--1",
        "1_0",
        "1000000000000000000000_0",
        " 1",
        "1 ",
        "1.0",
        "١",
    ] {
        assert_eq!(
            reason(Number::parse_amount(text)),
            Reason::IncrementInvalid,
            "{text:?}"
        );
    }
}

#[test]
fn numbers_survive_packing() {
    let edge = i128::from(u64::MAX / 3);
    for size in [
        0,
        1,
        edge - 1,
        edge,
        i128::from(i64::MAX),
        1 << 63,
        i128::MAX,
    ] {
        for text in [size.to_string(), (-size).to_string()] {
            let mut row = Vec::new();
            Number::stored(&text).unwrap().pack(&mut row);
            let mut reader = crate::machine::encoding::RowReader(&row);
            assert_eq!(Number::unpack(&mut reader).unwrap().text(), text);
            assert!(reader.is_empty());
        }
    }
}

#[test]
fn subjects_and_filters() {
    for (text, is_subject, is_filter) in [
        ("a.b", true, true),
        ("é.a*.>b", true, true),
        ("a.*", false, true),
        (">", false, true),
        (">.a", false, false),
        ("", false, false),
        ("a..b", false, false),
        ("a.", false, false),
        ("a b", false, false),
        ("a\u{a0}b", false, false),
        ("a\0", false, false),
    ] {
        assert_eq!(names::check_subject(text).is_ok(), is_subject, "{text:?}");
        assert_eq!(names::check_filter(text).is_ok(), is_filter, "{text:?}");
    }
}

#[test]
fn each_bound_holds_just_under_and_refuses_just_over() {
    type Make = fn(usize) -> Write;
    let rows: [(bool, usize, Reason, Make); 6] = [
        (false, SUBJECT_BYTES_MAX, Reason::BadRequest, |bytes| {
            plain(&"s".repeat(bytes), "")
        }),
        (false, MESSAGE_BYTES_MAX, Reason::MessageTooLarge, |bytes| {
            plain("s", vec![0; bytes])
        }),
        (false, HEADERS_BYTES_MAX, Reason::MessageTooLarge, |bytes| {
            with(plain("s", ""), "H", &"v".repeat(bytes - 17))
        }),
        (false, ID_BYTES_MAX, Reason::BadRequest, |bytes| {
            with(plain("s", ""), header::MSG_ID, &"i".repeat(bytes))
        }),
        (true, ID_BYTES_MAX, Reason::BadRequest, |bytes| {
            with(incr("s", 1), header::TXN_ID, &"i".repeat(bytes))
        }),
        (true, DIGITS_MAX, Reason::IncrementInvalid, |digits| {
            incr("s", "9".repeat(digits))
        }),
    ];
    for (counters, bound, refusal, make) in rows {
        let mut bench = Bench::new(settings(counters));
        assert_eq!(reason(bench.write(make(bound + 1))), refusal);
        assert_eq!(bench.must_write(make(bound)).seq, 1);
    }
}

#[test]
fn a_value_cannot_outgrow_the_bound_on_digits() {
    let mut bench = Bench::counters();
    bench.must_write(incr("c", "9".repeat(DIGITS_MAX)));
    assert_eq!(reason(bench.write(incr("c", 1))), Reason::IncrementInvalid);

    bench.must_run(Kind::ResetCounter("c".into()));
    assert_eq!(bench.value("c").unwrap(), "0");
}

#[test]
fn headers_that_could_not_be_honoured_or_passed_on_are_refused() {
    for (name, value, refusal) in [
        ("A B", "x", Reason::BadRequest),
        ("", "x", Reason::BadRequest),
        ("A", "x\r\nB: y", Reason::BadRequest),
        (header::EXPECTED_LAST_SEQ, "none", Reason::BadRequest),
        ("Nats-Expected-Something", "1", Reason::BadRequest),
        (header::TXN_ID, "t", Reason::CountersDisabled),
    ] {
        assert_eq!(
            reason(Bench::new(settings(false)).write(with(plain("s", ""), name, value))),
            refusal,
            "{name}"
        );
    }
}

#[test]
fn invalid_settings_are_refused_by_name() {
    let check = |named: &str, change: fn(&mut StreamConfig)| {
        let error = settings::normalize(changed(settings(false), change), 1).unwrap_err();
        assert_eq!(error.reason(), Reason::InvalidStreamConfig, "{error}");
        assert!(error.message.contains(named), "{error}");
    };

    check("stream name", |config| config.name = "a.b".into());
    check("longer", |config| {
        config.name = "n".repeat(NAME_BYTES_MAX + 1)
    });
    check("overlap", |config| {
        config.subjects = vec!["a.*".into(), "*.b".into()]
    });
    check("num_replicas", |config| config.num_replicas = 2);
    check("max_msgs", |config| config.max_msgs = -2);
    check("max_age", |config| config.max_age = -1);
    check("retention", |config| config.retention = 99);
    check("discard_new_per_subject", |config| {
        config.discard_new_per_subject = true
    });
    check("larger", |config| {
        config.description = "d".repeat(CONFIG_BYTES_MAX)
    });
}
