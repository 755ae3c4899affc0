//! Bounded increments and atomic batches.

use proptest::prelude::*;
use tallystream_proto::v1::{BucketConfig, CounterMode};

use super::{keys::bucket, *};

fn values(outcome: Result<Outcome, Error>) -> Vec<(String, bool)> {
    outcome
        .unwrap()
        .results
        .into_iter()
        .map(|it| it.into_result().unwrap())
        .map(|it| (it.val, it.duplicate))
        .collect()
}

fn transfer(amount: i64) -> Vec<Write> {
    vec![
        incr("to", amount),
        with(incr("from", -amount), "Tally-Min", "0"),
    ]
}

#[test]
fn the_new_value_has_to_lie_within_the_bounds() {
    let huge = "9".repeat(30);
    for (amount, name, bound, expected) in [
        ("-5", "Tally-Min", "0", Ok("0")),
        ("-6", "Tally-Min", "0", Err(Reason::OutOfBounds)),
        ("-6", "Tally-Min", "-1", Ok("-1")),
        ("5", "Tally-Max", "+10", Ok("10")),
        ("6", "Tally-Max", "10", Err(Reason::OutOfBounds)),
        ("-1", "Tally-Max", "3", Err(Reason::OutOfBounds)),
        ("1", "Tally-Max", &huge, Ok("6")),
        (&huge, "Tally-Max", &huge, Err(Reason::OutOfBounds)),
        ("1", "Tally-Max", "", Err(Reason::IncrementInvalid)),
        ("1", "Tally-Min", "1.5", Err(Reason::IncrementInvalid)),
    ] {
        let mut bench = Bench::counters();
        bench.write(incr("c", 5)).unwrap();
        let result = bench.write(with(
            with(incr("c", amount), name, bound),
            "Nats-Msg-Id",
            "id",
        ));
        assert_eq!(
            result.as_ref().map(|ack| &*ack.val).map_err(Error::reason),
            expected,
            "{amount} {name} {bound}"
        );
        if let Err(refusal) = result {
            assert_eq!(
                refusal.val,
                if refusal.reason() == Reason::OutOfBounds {
                    "5"
                } else {
                    ""
                }
            );
            assert_eq!(
                bench
                    .write(with(incr("c", 1), "Nats-Msg-Id", "id"))
                    .unwrap()
                    .val,
                "6"
            );
        }
    }
}

#[test]
fn modes_that_cannot_keep_a_bound_or_a_batch_refuse_them() {
    for mode in [CounterMode::MultiSite, CounterMode::PerNode] {
        let mut bench = Bench::new(StreamConfig {
            counter_mode: mode.into(),
            ..settings(true)
        });
        assert_eq!(
            reason(bench.write(with(incr("c", 1), "Tally-Max", "9"))),
            Reason::WrongCounterMode
        );
        assert_eq!(
            reason(bench.run(atomic("", vec![incr("c", 1)]))),
            Reason::WrongCounterMode
        );
    }
    assert_eq!(
        reason(Bench::new(settings(false)).write(with(plain("c", ""), "Tally-Min", "0"))),
        Reason::CountersDisabled
    );
}

#[test]
fn a_batch_counts_once_by_its_id_and_by_its_producer() {
    let mut bench = Bench::counters();
    bench.write(incr("from", 10)).unwrap();
    assert_eq!(
        values(bench.run(atomic("t", transfer(7)))),
        [("7".into(), false), ("3".into(), false)]
    );
    assert_eq!(
        values(bench.run(atomic("t", transfer(7)))),
        [("7".into(), true), ("3".into(), true)]
    );
    assert_eq!(
        reason(bench.run(atomic("t", [transfer(0), transfer(1)].concat()))),
        Reason::BadRequest
    );

    let producer = Some(bench.producer());
    let refusal = bench
        .run_as(producer, atomic("u", transfer(4)))
        .unwrap_err();
    assert!(
        refusal.val == "3" && refusal.message.starts_with("write 2 of the batch"),
        "{refusal}"
    );
    bench.write(incr("from", 1)).unwrap();
    assert_eq!(
        bench.run_as(producer, atomic("u", transfer(4))),
        Err(refusal)
    );
    let next = producer.map(|producer| Producer {
        sequence: 1,
        ..producer
    });
    assert_eq!(
        bench.run_as(next, atomic("u", transfer(4))),
        bench.run_as(next, atomic("u", transfer(4)))
    );
    assert_eq!(
        [bench.value("from").unwrap(), bench.value("to").unwrap()],
        ["0", "11"]
    );
}

#[test]
fn a_batch_has_bounds_of_its_own() {
    let mut bench = Bench::counters();
    assert_eq!(
        values(bench.run(atomic(
            "t",
            (0..1024).map(|n| incr(&format!("c{n}"), 1)).collect()
        )))
        .len(),
        1024
    );
    bench.write(incr("long", "9".repeat(19_000))).unwrap();
    for writes in [
        vec![incr("c", 1); 1025],
        vec![incr("c", "9".repeat(19_000)); 60],
        vec![incr("long", 1); 400],
    ] {
        assert_eq!(
            reason(bench.run(atomic("", writes))),
            Reason::MessageTooLarge
        );
    }
    assert_eq!(
        (
            reason(bench.run(atomic("", Vec::new()))),
            bench.state().last_seq
        ),
        (Reason::BadRequest, 1025)
    );
}

/// Batches among single writes in one plan, against single writes alone, which leave out the
/// refused batches.
#[test]
fn a_batch_is_its_writes_or_nothing() {
    let write = (0..4_u8, 0..6_u8, 0..30_u64).prop_map(|(key, kind, revision)| {
        let (key, ttl) = (format!("k{key}"), Duration::from_secs(9));
        let write = match kind {
            0 => KeyWrite::delete(key),
            1 => KeyWrite::purge(key),
            2 => KeyWrite::put(key, "new").if_absent(),
            3 => KeyWrite::put(key, "swapped").if_revision(revision),
            4 => KeyWrite::put(key, "brief").ttl(ttl),
            _ => KeyWrite::put(key, vec![7; 400 * revision as usize]),
        };
        write.into_write("a").unwrap()
    });
    let batches = prop::collection::vec(prop::collection::vec(write, 1..4), 1..25);
    let check = |batches: Vec<Vec<Write>>| {
        let [mut tried, mut model] = [(); 2].map(|()| {
            bucket(BucketConfig {
                history: 3,
                ..BucketConfig::default()
            })
        });
        let command = |writes: &Vec<Write>| Command {
            kind: Some(if writes.len() == 1 {
                publish(writes.clone())
            } else {
                atomic("", writes.clone())
            }),
            ..Command::default()
        };
        for (outcome, writes) in tried
            .run_all(batches.iter().map(command).collect())
            .into_iter()
            .zip(batches)
        {
            if outcome.refusal.is_none() {
                prop_assert_eq!(outcome.results, model.run(publish(writes)).unwrap().results);
            }
        }
        for pause in [0, 9, 60] {
            [&mut tried, &mut model]
                .into_iter()
                .for_each(|bench| bench.wait(Duration::from_secs(pause)));
            prop_assert_eq!(
                (tried.scan("", false), tried.state()),
                (model.scan("", false), model.state())
            );
        }
        Ok(())
    };
    seeded_runner(60).run(&batches, check).unwrap();
}
