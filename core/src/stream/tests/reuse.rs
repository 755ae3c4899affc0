//! Ids and sequences that are used again for something else, and `strict_ids`.

use tallystream_proto::{
    header::{KV_OPERATION, MSG_ID, TXN_ID},
    v1::CounterMode,
};

use super::*;

fn strict(counters: bool) -> StreamConfig {
    StreamConfig {
        strict_ids: Some(true),
        ..settings(counters)
    }
}

fn mismatches(outcome: Outcome) -> Vec<bool> {
    acks(Ok(outcome)).iter().map(|ack| ack.mismatch).collect()
}

/// Sends two writes that have the same value in the header `id`, with and without `strict_ids`.
#[track_caller]
fn check_reuse(config: &StreamConfig, id: &str, writes: [Write; 2], is_mismatch: bool) {
    let [first, second] = writes;
    for is_strict in [false, true] {
        let mut bench = Bench::new(StreamConfig {
            strict_ids: Some(is_strict),
            ..config.clone()
        });
        let stored = bench.must_write(with(first.clone(), id, "m"));
        let answer = bench.write(with(second.clone(), id, "m"));

        if is_strict && is_mismatch {
            assert_eq!(reason(answer), Reason::IdReused);
        } else {
            let duplicate = Ack {
                duplicate: true,
                mismatch: is_mismatch,
                ..stored
            };
            assert_eq!(answer, Ok(duplicate));
        }
        assert_eq!(bench.state().messages, 1);
    }
}

#[test]
fn a_reused_id_is_a_mismatch_and_under_strict_ids_an_error() {
    let counters = settings(true);
    let traced = with(incr("a", "+05"), "Trace", "2");
    check_reuse(&counters, MSG_ID, [incr("a", 5), incr("a", 5)], false);
    check_reuse(&counters, MSG_ID, [incr("a", 5), traced], false);
    check_reuse(&counters, MSG_ID, [incr("a", 5), incr("a", 7)], true);
    check_reuse(&counters, MSG_ID, [incr("a", 5), incr("a", -5)], true);
    check_reuse(&counters, MSG_ID, [incr("a", 5), incr("b", 5)], true);
    check_reuse(&counters, TXN_ID, [incr("a", 5), incr("a", "+5")], false);
    check_reuse(&counters, TXN_ID, [incr("a", 5), incr("a", 7)], true);

    let multi_site = StreamConfig {
        counter_mode: CounterMode::MultiSite.into(),
        ..settings(true)
    };
    check_reuse(&multi_site, TXN_ID, [incr("a", 5), incr("a", "+5")], false);
    check_reuse(&multi_site, TXN_ID, [incr("a", 5), incr("a", 7)], true);

    let messages = settings(false);
    let deletion = with(plain("a", ""), KV_OPERATION, "DEL");
    check_reuse(&messages, MSG_ID, [plain("a", "x"), plain("a", "x")], false);
    check_reuse(&messages, MSG_ID, [plain("a", "x"), plain("a", "y")], true);
    check_reuse(&messages, MSG_ID, [plain("a", "x"), plain("b", "x")], true);
    check_reuse(&messages, MSG_ID, [plain("a", ""), deletion], true);
}

#[test]
fn a_producer_that_asks_again_is_told_of_the_mismatch_again() {
    let mut bench = Bench::counters();
    let producer = Some(bench.producer());
    bench.must_write(with(incr("a", 5), MSG_ID, "m"));
    for _ in 0..2 {
        let answer = bench.write_as(producer, with(incr("b", 7), MSG_ID, "m"));
        assert!(answer.unwrap().mismatch);
    }
}

#[test]
fn a_batch_under_a_used_id_has_to_be_the_same_batch() {
    let batch = |amounts: &[i32]| {
        let writes = amounts.iter().map(|amount| incr("a", amount));
        atomic("m", writes.collect())
    };
    let mut lenient = Bench::counters();
    let mut strict = Bench::new(strict(true));
    for bench in [&mut lenient, &mut strict] {
        bench.must_run(batch(&[1, 2, 3]));
        assert_eq!(mismatches(bench.must_run(batch(&[1, 2, 3]))), [false; 3]);
    }

    let longer = lenient.run(batch(&[1, 2, 3, 4]));
    assert!(refusal_text(longer).contains("a batch with fewer writes"));
    assert_eq!(reason(strict.run(batch(&[1, 2, 3, 4]))), Reason::IdReused);

    for (amounts, expected) in [
        (&[1, 9, 3][..], &[false, true, false][..]),
        (&[1, 2], &[false, true]),
    ] {
        assert_eq!(mismatches(lenient.must_run(batch(amounts))), expected);
        assert_eq!(reason(strict.run(batch(amounts))), Reason::IdReused);
    }
    assert_eq!(lenient.value("a").unwrap(), "6");
    assert_eq!(strict.value("a").unwrap(), "6");
}

#[test]
fn an_id_that_one_batch_uses_twice_is_named_as_such() {
    for (config, id) in [
        (settings(true), TXN_ID),
        (settings(true), MSG_ID),
        (strict(true), TXN_ID),
    ] {
        let mut bench = Bench::new(config);
        let writes = vec![
            with(incr("e", 1), id, "fresh"),
            with(incr("e", 2), id, "fresh"),
        ];
        let error = bench.run(atomic("", writes)).unwrap_err();
        let expected = "write 2 of the batch has the same id as write 1";
        assert!(error.message.starts_with(expected), "{error}");
        assert_eq!(bench.value("e"), None);
    }
}

#[test]
fn strict_ids_needs_an_id_or_the_callers_own_producer() {
    let mut bench = Bench::new(strict(true));
    assert_eq!(reason(bench.write(incr("c", 1))), Reason::IdRequired);
    assert_eq!(
        reason(bench.write(with(incr("c", 1), MSG_ID, ""))),
        Reason::IdRequired
    );

    let one_without_id = vec![with(incr("c", 1), TXN_ID, "t"), incr("d", 1)];
    let result = bench.run(atomic("", one_without_id));
    assert_eq!(reason(result), Reason::IdRequired);

    let producer = Some(bench.producer());
    let through_nats = Command {
        producer,
        is_numbered_by_node: true,
        kind: Some(publish(vec![incr("c", 1)])),
        ..Command::default()
    };
    let result = write_results(bench.run_one(through_nats)).remove(0);
    assert_eq!(reason(result), Reason::IdRequired);
    assert_eq!(bench.state().messages, 0);

    bench.must_write(with(incr("c", 1), MSG_ID, "m"));
    bench.must_write(with(incr("c", 1), TXN_ID, "t"));
    bench.must_run(atomic("batch", vec![incr("c", 1), incr("c", 1)]));
    let producer = Some(bench.producer());
    assert_eq!(bench.write_as(producer, incr("c", 1)).unwrap().val, "5");
    assert_eq!(
        reason(Bench::new(strict(false)).write(plain("p", "x"))),
        Reason::IdRequired
    );
}

/// Sends two commands under one sequence of a producer. The second must change nothing, and gets
/// the first one's answer only if it `is_same`.
#[track_caller]
fn check_one_sequence(first: Kind, second: Kind, is_same: bool) {
    let mut bench = Bench::counters();
    bench.must_run(publish(vec![incr("a", 100), incr("b", 100)]));
    let producer = Some(bench.producer());
    let answer = bench.run_as(producer, first).unwrap();
    let before = bench.subjects(&[]);

    let again = bench.run_as(producer, second);
    if is_same {
        assert_eq!(again, Ok(answer));
    } else {
        let flaw = refusal_text(again.and_then(|outcome| write_results(outcome).remove(0)));
        assert!(
            flaw.contains("the same sequence for another request"),
            "{flaw}"
        );
    }
    assert_eq!(bench.subjects(&[]), before);
}

#[test]
fn a_producers_sequence_answers_only_the_request_that_first_had_it() {
    let single = |write| publish(vec![write]);
    let five = || single(incr("a", 5));
    let with_id = |id| single(with(incr("a", 5), MSG_ID, id));
    check_one_sequence(five(), single(with(incr("a", 5), "Trace", "2")), true);
    check_one_sequence(five(), single(with(plain("a", ""), "Nats-Incr", "5")), true);
    check_one_sequence(five(), single(incr("a", 6)), false);
    check_one_sequence(five(), single(incr("b", 5)), false);
    check_one_sequence(with_id("1"), with_id("2"), false);
    check_one_sequence(single(incr("a", "x")), five(), false);

    let batch = |amount: i64| atomic("", vec![incr("a", amount)]);
    check_one_sequence(batch(1), batch(1), true);
    check_one_sequence(batch(1), batch(2), false);

    let reset = |subject: &str| Kind::ResetCounter(subject.into());
    check_one_sequence(reset("a"), reset("a"), true);
    check_one_sequence(reset("a"), reset("b"), false);
    check_one_sequence(reset("a"), Kind::DeleteCounter("a".into()), false);
    check_one_sequence(purge("a", 0, 0), purge("b", 0, 0), false);
}
