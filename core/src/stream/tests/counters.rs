//! What the conformance cases leave out of counters: recounts, refused resets, time, seals and
//! repeated edits.

use tallystream_proto::{header, peer::Tally};

use super::*;

#[test]
fn a_recount_says_how_much_history_is_gone() {
    let mut bench = Bench::new(StreamConfig {
        max_msgs_per_subject: 3,
        ..settings(true)
    });
    let tally = |increments, sum: &str, opening: &str, val: &str, trimmed| Tally {
        increments,
        sum: sum.into(),
        opening: opening.into(),
        sources: Vec::new(),
        val: val.into(),
        trimmed,
    };
    bench.must_run(publish(vec![
        incr("c", 7),
        incr("other", 100),
        incr("c", -2),
        incr("c", 30),
    ]));
    assert_eq!(bench.recount("c"), tally(3, "35", "0", "35", 0));

    bench.must_write(incr("c", 1));
    assert_eq!(bench.recount("c"), tally(3, "29", "7", "36", 1));

    bench.must_run(Kind::ResetCounter("c".into()));
    assert_eq!(bench.recount("c"), tally(1, "-36", "36", "0", 4));

    bench.must_run(Kind::DeleteCounter("c".into()));
    bench.must_write(incr("c", 6));
    assert_eq!(bench.recount("c"), tally(1, "6", "0", "6", 0));
}

#[test]
fn a_reset_that_may_not_purge_does_not_subtract_either() {
    let mut bench = Bench::new(StreamConfig {
        deny_purge: true,
        ..settings(true)
    });
    bench.must_write(incr("c", 7));
    assert_eq!(
        reason(bench.run(Kind::ResetCounter("c".into()))),
        Reason::PurgeRefused
    );
    assert_eq!(
        reason(bench.run(Kind::DeleteCounter("c".into()))),
        Reason::PurgeRefused
    );
    assert_eq!(bench.value("c").unwrap(), "7");
}

#[test]
fn time_does_not_follow_a_clock_that_goes_back() {
    let mut bench = Bench::counters();
    bench.must_write(incr("c", 1));
    bench.now -= 1_000_000_000;
    bench.must_write(incr("c", 1));
    let messages = bench.scan("c", false);
    assert_eq!(messages[0].time_unix_nanos, messages[1].time_unix_nanos);
}

#[test]
fn a_refusal_changes_no_row() {
    let mut bench = Bench::counters();
    assert_eq!(
        reason(bench.write(with(incr("c", "x"), header::MSG_ID, "id"))),
        Reason::IncrementInvalid
    );
    assert!(bench.entries.is_empty());
}

#[test]
fn a_stream_that_is_being_deleted_refuses_everything() {
    let mut bench = Bench::counters();
    bench.must_run(Kind::Seal(Nothing {}));
    assert_eq!(reason(bench.write(incr("c", 1))), Reason::StreamNotFound);
    assert_eq!(reason(bench.run(purge("", 0, 0))), Reason::StreamNotFound);

    let answer = bench.ask(query::Kind::Info(Default::default()));
    assert_eq!(answer.refusal.unwrap().reason(), Reason::StreamNotFound);
}

#[test]
fn an_edit_that_was_refused_stays_refused_when_it_is_repeated() {
    let mut bench = Bench::new(settings(false));
    bench.must_write(plain("p", "x"));
    let edit = bench.edit_command(settings(true));
    assert_eq!(reason(bench.run(edit.clone())), Reason::InvalidStreamConfig);

    bench.must_run(purge("", 0, 0));
    assert!(!bench.must_run(edit).config.unwrap().allow_msg_counter);
}
