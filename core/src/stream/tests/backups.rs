//! Taking in the rows of a backup, be they a stream's or not.

use tallystream_proto::peer::Import;

use super::*;
use crate::stream::tables;

fn import(number: u64, rows: impl Into<Bytes>, is_last: bool) -> Kind {
    Kind::Import(Import {
        number,
        rows: rows.into(),
        is_last,
    })
}

/// One packed row, as a part of a backup has it.
fn row(key: &[u8], value: &[u8]) -> Vec<u8> {
    let mut packed = Vec::new();
    rows::pack_change(&mut packed, (key, Some(value)));
    packed
}

#[test]
fn parts_count_once_and_nothing_runs_before_the_last() {
    let config = StreamConfig {
        max_age: 1_000_000_000,
        ..settings(true)
    };
    let mut original = Bench::new(config.clone());
    let mut copy = Bench::new(config);
    original.must_write(incr("a", 5));
    let (rows, next) = digest::packed_page(&original.rows, b"").unwrap();
    assert_eq!(next, None);

    for _ in 0..2 {
        copy.must_run(import(1, rows.clone(), false));
    }
    assert_eq!(reason(copy.run(import(3, "", true))), Reason::BadRequest);
    assert_eq!(
        reason(copy.run(publish(vec![incr("a", 1)]))),
        Reason::Unavailable
    );

    copy.must_run(import(2, "", true));
    copy.must_write(incr("a", 1));
    copy.must_run(import(2, "", true));
    assert_eq!(copy.value("a").as_deref(), Some("6"));

    copy.wait(Duration::from_secs(2));
    assert_eq!(copy.value("a"), None, "its timers run");
}

#[test]
fn rows_that_would_stop_a_node_are_refused() {
    let mut original = Bench::new(StreamConfig {
        max_age: 1,
        ..settings(true)
    });
    original.must_write(incr("a", 5));
    let lone_head = row(&tables::head(), &original.rows.by_key[&tables::head()]);
    for rows in [
        vec![0xff; 20],
        row(b"", b""),
        row(&[0xff], b""),
        row(&[0, 0xff], b""),
        row(&tables::ids(0), &[0xff]),
        row(&tables::head(), &[0xff]),
        lone_head,
    ] {
        let mut copy = Bench::new(StreamConfig {
            max_age: 1,
            ..settings(true)
        });
        copy.now += 1000;
        assert_eq!(
            reason(copy.run(import(1, rows, true))),
            Reason::InvalidBackup
        );
        assert!(copy.rows.by_key.is_empty());
    }
}

#[test]
fn a_stream_with_a_first_seq_takes_a_backup_until_it_has_had_a_message() {
    let config = configured(json!({ "first_seq": 10, "compression": "s2" }));
    let mut original = Bench::new(config.clone());
    original.must_write(plain("a", ""));
    let (rows, _) = digest::packed_page(&original.rows, b"").unwrap();

    // A new leader makes a plan at once, which stores this stream's head.
    let mut copy = Bench::new(config);
    copy.step(&mut []);
    copy.must_run(import(1, rows.clone(), true));
    assert_eq!(copy.must_write(plain("a", "")).seq, 11);
    assert!(refusal_text(original.run(import(1, rows, true))).contains("out of turn"));
}
