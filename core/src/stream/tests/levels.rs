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

/// The level that it takes to read the bench's rows.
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
    bench.must_write(write(1, MSG_ID, "old"));
    bench.must_write(write(1, TXN_ID, "old"));
    let numbered = bench.write_as(producer, incr("c", 1));
    bench.must_run(atomic("batch", vec![incr("c", 1); 2]));
    assert_eq!(rows_level(&bench), Level::ONE);

    bench.level = Level::TWO;
    bench.must_write(incr("c", 1));
    assert_eq!(
        rows_level(&bench),
        Level::ONE,
        "nothing new has been stored yet"
    );

    for id in [MSG_ID, TXN_ID] {
        bench.must_write(write(1, id, "new"));
        let answers = ["old", "new"].map(|value| bench.must_write(write(9, id, value)));
        assert_eq!(
            answers.map(|ack| (ack.duplicate, ack.mismatch)),
            [(true, false), (true, true)]
        );
    }
    assert_eq!(bench.write_as(producer, incr("c", 9)), numbered);

    let shorter = acks(bench.run(atomic("batch", vec![incr("c", 9)])));
    assert!(!shorter[0].mismatch);
    assert_eq!(rows_level(&bench), Level::TWO);

    // A new leader may not have heard of the upgrade yet, but the rows prove it.
    bench.level = Level::ONE;
    bench.must_write(write(1, MSG_ID, "later"));
    assert!(bench.must_write(write(9, MSG_ID, "later")).mismatch);
}

/// Appends `more` to a row, as a later release might.
fn extend(bench: &mut Bench, key: Key, more: &[u8]) {
    let row = [&bench.rows.by_key[&key][..], more].concat();
    bench.set_row(&key, row);
}

fn set_head(bench: &mut Bench, change: impl FnOnce(&mut Head)) {
    bench.set_row(&tables::head(), changed(Head::default(), change).to_row());
}

/// Checks that after `change` a leader stops at something unknown, and that it has this name.
#[track_caller]
fn check_refused_as(named: &str, change: impl FnOnce(&mut Bench)) {
    let mut bench = Bench::counters();
    let write = with(incr("c", 1), TXN_ID, "t");
    bench.must_write(write.clone());
    let edit = bench.edit_command(settings(true));
    bench.must_run(edit);
    change(&mut bench);

    let tasks = &mut [task(publish(vec![write]))];
    let checked = bench.rules.check_tables(&bench.rows);
    let flaw = checked.and_then(|()| bench.plan(tasks)).unwrap_err();
    assert!(flaw.is_unknown(), "{flaw}");
    assert!(flaw.to_string().starts_with(named), "{flaw}");
}

#[test]
fn rows_of_a_later_release_are_refused_by_name_and_left_as_they_are() {
    check_refused_as("field 99 of Head", |bench| {
        extend(bench, tables::head(), &field(99, b"x"));
    });
    check_refused_as("field 99 of StreamConfig", |bench| {
        extend(bench, tables::config(), &field(99, b"x"));
    });
    check_refused_as("field 15.77 of Head", |bench| {
        extend(bench, tables::head(), &field(15, &field(77, b"")));
    });
    check_refused_as("the end of a transaction's row", |bench| {
        extend(bench, tables::txn("c", b"t"), &[1]);
    });
    check_refused_as("level 3 of a stream's rows", |bench| {
        set_head(bench, |head| head.level = Level::from_field(3));
    });
    check_refused_as("the kind of a stream's", |bench| {
        set_head(bench, |head| head.job = Some(Job::default()));
    });
    check_refused_as("table 60 of a stream", |bench| {
        bench.set_row(&[60, 1], "");
    });
    check_refused_as("table 61 of a stream's messages", |bench| {
        bench.set_row(&[9, 0, 61], "");
    });
}

#[test]
fn a_command_or_query_that_is_not_a_streams_is_refused_by_name() {
    let mut bench = Bench::counters();
    let error = bench.run(Kind::RemoveToken("secret".into())).unwrap_err();
    assert_eq!(error.reason(), Reason::Unsupported);
    assert_eq!(
        error.message.as_str(),
        "a stream has no command RemoveToken"
    );

    let empty = bench.run_one(Command::default());
    assert_eq!(empty.refusal.unwrap().reason(), Reason::Unsupported);

    let export = bench.ask(query::Kind::Export(Default::default()));
    assert_eq!(export.refusal.unwrap().reason(), Reason::Unsupported);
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
    let apply = |mut given: StreamConfig, old: Option<&StreamConfig>| {
        given.is_duplicate_window_chosen = settings::needs_window_mark(&given, old, Level::TWO);
        settings::normalize(given, 1).unwrap()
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

    let like_default = given(2 * MINUTE, 0);
    assert!(!settings::needs_window_mark(
        &like_default,
        None,
        Level::ONE
    ));
}
