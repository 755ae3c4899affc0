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
    outcome
        .results
        .into_iter()
        .map(|result| result.into_result().unwrap().mismatch)
        .collect()
}

#[test]
fn a_reused_id_is_a_mismatch_and_under_strict_ids_an_error() {
    let multi_site = StreamConfig {
        counter_mode: CounterMode::MultiSite.into(),
        ..settings(true)
    };
    let deletion = with(plain("a", ""), KV_OPERATION, "DEL");
    for (config, id, first, second, is_mismatch) in [
        (settings(true), MSG_ID, incr("a", 5), incr("a", 5), false),
        (
            settings(true),
            MSG_ID,
            incr("a", 5),
            with(incr("a", "+05"), "Trace", "2"),
            false,
        ),
        (settings(true), MSG_ID, incr("a", 5), incr("a", 7), true),
        (settings(true), MSG_ID, incr("a", 5), incr("a", -5), true),
        (settings(true), MSG_ID, incr("a", 5), incr("b", 5), true),
        (settings(true), TXN_ID, incr("a", 5), incr("a", "+5"), false),
        (settings(true), TXN_ID, incr("a", 5), incr("a", 7), true),
        (
            multi_site.clone(),
            TXN_ID,
            incr("a", 5),
            incr("a", "+5"),
            false,
        ),
        (multi_site, TXN_ID, incr("a", 5), incr("a", 7), true),
        (
            settings(false),
            MSG_ID,
            plain("a", "x"),
            plain("a", "x"),
            false,
        ),
        (
            settings(false),
            MSG_ID,
            plain("a", "x"),
            plain("a", "y"),
            true,
        ),
        (
            settings(false),
            MSG_ID,
            plain("a", "x"),
            plain("b", "x"),
            true,
        ),
        (settings(false), MSG_ID, plain("a", ""), deletion, true),
    ] {
        for is_strict in [false, true] {
            let mut bench = Bench::new(StreamConfig {
                strict_ids: Some(is_strict),
                ..config.clone()
            });
            let stored = bench.write(with(first.clone(), id, "m")).unwrap();
            let answer = bench
                .write(with(second.clone(), id, "m"))
                .map_err(|error| error.reason());
            let expected = match is_strict && is_mismatch {
                true => Err(Reason::IdReused),
                false => Ok(Ack {
                    duplicate: true,
                    mismatch: is_mismatch,
                    ..stored
                }),
            };
            assert_eq!(answer, expected, "{id} on {first:?} and then {second:?}");
            assert_eq!(bench.state().messages, 1);
        }
    }
}

#[test]
fn a_producer_that_asks_again_is_told_of_the_mismatch_again() {
    let mut bench = Bench::counters();
    let producer = Some(bench.producer());
    bench.write(with(incr("a", 5), MSG_ID, "m")).unwrap();
    for _ in 0..2 {
        assert!(
            bench
                .write_as(producer, with(incr("b", 7), MSG_ID, "m"))
                .unwrap()
                .mismatch
        );
    }
}

#[test]
fn a_batch_under_a_used_id_has_to_be_the_same_batch() {
    let batch = |amounts: &[i32]| {
        atomic(
            "m",
            amounts.iter().map(|amount| incr("a", amount)).collect(),
        )
    };
    let mut lenient = Bench::counters();
    let mut strict = Bench::new(strict(true));
    for bench in [&mut lenient, &mut strict] {
        bench.run(batch(&[1, 2, 3])).unwrap();
        assert_eq!(
            mismatches(bench.run(batch(&[1, 2, 3])).unwrap()),
            [false; 3]
        );
    }
    assert!(
        lenient
            .run(batch(&[1, 2, 3, 4]))
            .unwrap_err()
            .message
            .contains("a batch with fewer writes")
    );
    assert_eq!(reason(strict.run(batch(&[1, 2, 3, 4]))), Reason::IdReused);
    for (amounts, expected) in [
        (&[1, 9, 3][..], &[false, true, false][..]),
        (&[1, 2], &[false, true]),
    ] {
        assert_eq!(mismatches(lenient.run(batch(amounts)).unwrap()), expected);
        assert_eq!(reason(strict.run(batch(amounts))), Reason::IdReused);
    }
    assert_eq!(
        (lenient.value("a").unwrap(), strict.value("a").unwrap()),
        ("6".into(), "6".into())
    );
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
        assert!(
            error
                .message
                .starts_with("write 2 of the batch has the same id as write 1"),
            "{error}"
        );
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
    assert_eq!(
        reason(bench.run(atomic(
            "",
            vec![with(incr("c", 1), TXN_ID, "t"), incr("d", 1)]
        ))),
        Reason::IdRequired
    );
    let producer = Some(bench.producer());
    let through_nats = Command {
        producer,
        is_numbered_by_node: true,
        kind: Some(publish(vec![incr("c", 1)])),
        ..Command::default()
    };
    assert_eq!(
        reason(
            bench
                .run_all(vec![through_nats])
                .remove(0)
                .results
                .remove(0)
                .into_result()
        ),
        Reason::IdRequired
    );
    assert_eq!(bench.state().messages, 0);

    bench.write(with(incr("c", 1), MSG_ID, "m")).unwrap();
    bench.write(with(incr("c", 1), TXN_ID, "t")).unwrap();
    bench
        .run(atomic("batch", vec![incr("c", 1), incr("c", 1)]))
        .unwrap();
    let producer = Some(bench.producer());
    assert_eq!(bench.write_as(producer, incr("c", 1)).unwrap().val, "5");
    assert_eq!(
        reason(Bench::new(strict(false)).write(plain("p", "x"))),
        Reason::IdRequired
    );
}

#[test]
fn a_producers_sequence_answers_only_the_request_that_first_had_it() {
    let reset = |subject: &str| Kind::ResetCounter(subject.into());
    let single = |write| publish(vec![write]);
    for (first, second, is_same) in [
        (
            single(incr("a", 5)),
            single(with(incr("a", 5), "Trace", "2")),
            true,
        ),
        (
            single(incr("a", 5)),
            single(with(plain("a", ""), "Nats-Incr", "5")),
            true,
        ),
        (single(incr("a", 5)), single(incr("a", 6)), false),
        (single(incr("a", 5)), single(incr("b", 5)), false),
        (
            single(with(incr("a", 5), MSG_ID, "1")),
            single(with(incr("a", 5), MSG_ID, "2")),
            false,
        ),
        (single(incr("a", "x")), single(incr("a", 5)), false),
        (
            atomic("", vec![incr("a", 1)]),
            atomic("", vec![incr("a", 1)]),
            true,
        ),
        (
            atomic("", vec![incr("a", 1)]),
            atomic("", vec![incr("a", 2)]),
            false,
        ),
        (reset("a"), reset("a"), true),
        (reset("a"), reset("b"), false),
        (reset("a"), Kind::DeleteCounter("a".into()), false),
        (purge("a", 0, 0), purge("b", 0, 0), false),
    ] {
        let mut bench = Bench::counters();
        bench
            .run(publish(vec![incr("a", 100), incr("b", 100)]))
            .unwrap();
        let producer = Some(bench.producer());
        let answer = bench.run_as(producer, first.clone()).unwrap();
        let before = bench.subjects(&[]);
        let again = bench.run_as(producer, second.clone());
        if is_same {
            assert_eq!(again, Ok(answer));
        } else {
            let error = again
                .and_then(|mut outcome| outcome.results.remove(0).into_result())
                .unwrap_err();
            assert!(
                error
                    .message
                    .contains("the same sequence for another request"),
                "{first:?}, {second:?}: {error}"
            );
        }
        assert_eq!(bench.subjects(&[]), before);
    }
}
