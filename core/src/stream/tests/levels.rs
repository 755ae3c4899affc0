//! What a stream stores at each level, and what it does with the rows of a later one.

use tallystream_proto::header::{MSG_ID, TXN_ID};

use super::*;
use crate::{
    machine::encoding::{StoredRow, strict::field},
    stream::{
        head::{Head, Job},
        tables,
    },
};

const MINUTE: i64 = 60_000_000_000;

fn rows_level(bench: &Bench) -> Level {
    let answer = bench.try_answer(&Query::default());
    Level::from_field(answer.unwrap().unwrap().level)
}

#[test]
fn ids_from_level_1_match_anything_and_lie_beside_later_ones() {
    let mut bench = Bench {
        level: Level::ONE,
        ..Bench::counters()
    };
    let producer = Some(bench.producer());
    let write = |amount, id, value| with(incr("c", amount), id, value);
    bench.write(write(1, MSG_ID, "old")).unwrap();
    bench.write(write(1, TXN_ID, "old")).unwrap();
    let numbered = bench.write_as(producer, incr("c", 1));
    bench.run(atomic("batch", vec![incr("c", 1); 2])).unwrap();
    assert_eq!(rows_level(&bench), Level::ONE);

    bench.level = Level::TWO;
    bench.write(incr("c", 1)).unwrap();
    assert_eq!(
        rows_level(&bench),
        Level::ONE,
        "nothing new has been stored yet"
    );
    for id in [MSG_ID, TXN_ID] {
        bench.write(write(1, id, "new")).unwrap();
        let answers = ["old", "new"].map(|value| bench.write(write(9, id, value)).unwrap());
        assert_eq!(
            answers.map(|ack| (ack.duplicate, ack.mismatch)),
            [(true, false), (true, true)]
        );
    }
    assert_eq!(bench.write_as(producer, incr("c", 9)), numbered);
    let shorter = bench
        .run(atomic("batch", vec![incr("c", 9)]))
        .unwrap()
        .results
        .remove(0)
        .into_result();
    assert!(!shorter.unwrap().mismatch);
    assert_eq!(rows_level(&bench), Level::TWO);

    // A new leader may not have heard of the upgrade yet, but the rows prove it.
    bench.level = Level::ONE;
    bench.write(write(1, MSG_ID, "later")).unwrap();
    assert!(bench.write(write(9, MSG_ID, "later")).unwrap().mismatch);
}

#[test]
fn rows_of_a_later_release_are_refused_by_name_and_left_as_they_are() {
    type Change = fn(&mut Bench);
    fn extend(bench: &mut Bench, key: Key, more: &[u8]) {
        let row = [&bench.rows.by_key[&key][..], more].concat();
        bench.rows.by_key.insert(key, row.into());
    }
    fn set_head(bench: &mut Bench, head: Head) {
        bench
            .rows
            .by_key
            .insert(tables::head(), head.to_row().into());
    }
    let cases: [(Change, &str); 8] = [
        (
            |bench| extend(bench, tables::head(), &field(99, b"x")),
            "field 99 of Head",
        ),
        (
            |bench| extend(bench, tables::config(), &field(99, b"x")),
            "field 99 of StreamConfig",
        ),
        (
            |bench| extend(bench, tables::head(), &field(15, &field(77, b""))),
            "field 15.77 of Head",
        ),
        (
            |bench| extend(bench, tables::txn("c", b"t"), &[1]),
            "the end of a transaction's row",
        ),
        (
            |bench| {
                set_head(
                    bench,
                    Head {
                        level: Level::from_field(3),
                        ..Head::default()
                    },
                )
            },
            "level 3 of a stream's rows",
        ),
        (
            |bench| {
                set_head(
                    bench,
                    Head {
                        job: Some(Job::default()),
                        ..Head::default()
                    },
                )
            },
            "the kind of a stream's",
        ),
        (
            |bench| drop(bench.rows.by_key.insert([60, 1][..].into(), Bytes::new())),
            "table 60 of a stream",
        ),
        (
            |bench| {
                drop(
                    bench
                        .rows
                        .by_key
                        .insert([9, 0, 61][..].into(), Bytes::new()),
                )
            },
            "table 61 of a stream's messages",
        ),
    ];
    for (change, named) in cases {
        let mut bench = Bench::counters();
        let write = with(incr("c", 1), TXN_ID, "t");
        bench.write(write.clone()).unwrap();
        let edit = bench.edit_command(settings(true));
        bench.run(edit).unwrap();
        change(&mut bench);

        let tasks = &mut [Task::new(
            Command {
                kind: Some(publish(vec![write])),
                ..Command::default()
            }
            .into(),
        )];
        let base = Base {
            rows: &bench.rows,
            index: &bench.index,
        };
        let clock = Clock {
            now: Timestamp(bench.now),
            leading_since: Timestamp::ZERO,
        };
        let planned = bench
            .rules
            .check_tables(base.rows)
            .and_then(|()| bench.rules.plan(base, clock, bench.level, tasks));
        let flaw = planned.unwrap_err();
        assert!(
            flaw.is_unknown() && flaw.to_string().starts_with(named),
            "{flaw}"
        );
    }
}

#[test]
fn a_command_or_query_that_is_not_a_streams_is_refused_by_name() {
    let mut bench = Bench::counters();
    let error = bench.run(Kind::RemoveToken("secret".into())).unwrap_err();
    assert_eq!(
        (error.reason(), error.message.as_str()),
        (Reason::Unsupported, "a stream has no command RemoveToken")
    );
    let empty = bench.run_all(vec![Command::default()]).remove(0);
    assert_eq!(empty.refusal.unwrap().reason(), Reason::Unsupported);
    assert_eq!(
        bench
            .ask(query::Kind::Export(Default::default()))
            .refusal
            .unwrap()
            .reason(),
        Reason::Unsupported
    );
}

#[test]
fn an_update_keeps_strict_ids_unless_it_names_it() {
    let with_strict = |strict_ids| StreamConfig {
        strict_ids,
        ..settings(true)
    };
    for (old, given, expected) in [
        (Some(true), None, Some(true)),
        (Some(true), Some(false), None),
        (None, Some(true), Some(true)),
        (None, None, None),
    ] {
        assert_eq!(
            settings::inherit(with_strict(given), &with_strict(old)).strict_ids,
            expected
        );
    }
}

#[test]
fn a_window_is_chosen_if_a_client_has_set_it_and_not_if_it_has_only_sent_it_back() {
    let given = |duplicate_window, max_age| StreamConfig {
        duplicate_window,
        max_age,
        ..settings(true)
    };
    let apply = |given: StreamConfig, old: Option<&StreamConfig>| {
        let is_duplicate_window_chosen = settings::needs_window_mark(&given, old, Level::TWO);
        settings::normalize(
            StreamConfig {
                is_duplicate_window_chosen,
                ..given
            },
            1,
        )
        .unwrap()
    };
    let default = apply(given(0, 0), None);
    let short = apply(given(MINUTE, 0), None);
    for (config, is_chosen) in [
        (&default, false),
        (&short, true),
        (&apply(given(2 * MINUTE, 0), None), true),
        (&apply(given(0, MINUTE), None), false),
        (&apply(default.clone(), Some(&default)), false),
        (&apply(given(MINUTE, MINUTE), Some(&short)), true),
        (&apply(given(0, MINUTE), Some(&short)), false),
    ] {
        assert_eq!(settings::has_chosen_window(config), is_chosen, "{config:?}");
    }
    assert!(!settings::needs_window_mark(
        &given(2 * MINUTE, 0),
        None,
        Level::ONE
    ));
}
