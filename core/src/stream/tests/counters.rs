//! What the conformance cases leave out.

use tallystream_proto::{
    header,
    peer::{Recount, Tally},
};

use super::*;

fn recount(bench: &Bench) -> Tally {
    bench
        .ask(query::Kind::Recount(Recount {
            subject: "c".into(),
            from: 0,
            to: u64::MAX,
        }))
        .tally
        .unwrap()
}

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
    bench
        .run(publish(vec![
            incr("c", 7),
            incr("other", 100),
            incr("c", -2),
            incr("c", 30),
        ]))
        .unwrap();
    assert_eq!(recount(&bench), tally(3, "35", "0", "35", 0));
    bench.write(incr("c", 1)).unwrap();
    assert_eq!(recount(&bench), tally(3, "29", "7", "36", 1));
    bench.run(Kind::ResetCounter("c".into())).unwrap();
    assert_eq!(recount(&bench), tally(1, "-36", "36", "0", 4));
    bench.run(Kind::DeleteCounter("c".into())).unwrap();
    bench.write(incr("c", 6)).unwrap();
    assert_eq!(recount(&bench), tally(1, "6", "0", "6", 0));
}

#[test]
fn a_reset_that_may_not_purge_does_not_subtract_either() {
    let mut bench = Bench::new(StreamConfig {
        deny_purge: true,
        ..settings(true)
    });
    bench.write(incr("c", 7)).unwrap();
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
    bench.write(incr("c", 1)).unwrap();
    bench.now -= 1_000_000_000;
    bench.write(incr("c", 1)).unwrap();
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
fn a_sealed_stream_refuses_everything() {
    let mut bench = Bench::counters();
    bench.run(Kind::Seal(Nothing {})).unwrap();
    assert_eq!(reason(bench.write(incr("c", 1))), Reason::StreamNotFound);
    assert_eq!(reason(bench.run(purge("", 0, 0))), Reason::StreamNotFound);
    assert_eq!(
        bench
            .ask(query::Kind::Info(Default::default()))
            .refusal
            .unwrap()
            .reason(),
        Reason::StreamNotFound
    );
}

#[test]
fn an_edit_that_was_refused_stays_refused_when_it_is_repeated() {
    let mut bench = Bench::new(settings(false));
    bench.write(plain("p", "x")).unwrap();
    let edit = bench.edit_command(settings(true));
    assert_eq!(reason(bench.run(edit.clone())), Reason::InvalidStreamConfig);
    bench.run(purge("", 0, 0)).unwrap();
    assert!(!bench.run(edit).unwrap().config.unwrap().allow_msg_counter);
}
