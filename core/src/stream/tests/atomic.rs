//! Bounded increments and atomic batches.

use proptest::prelude::*;
use tallystream_proto::v1::{BucketConfig, CounterMode};

use super::{keys::bucket, *};

/// The value in each ack of a batch, and whether the ack is for a duplicate.
fn values(outcome: Result<Outcome, Error>) -> Vec<(String, bool)> {
    let acks = acks(outcome).into_iter();
    acks.map(|ack| (ack.val, ack.duplicate)).collect()
}

/// Moves an amount from the counter `from`, which may not fall below zero, to the counter `to`.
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
        bench.must_write(incr("c", 5));
        let bounded = with(incr("c", amount), name, bound);
        let result = bench.write(with(bounded, "Nats-Msg-Id", "id"));
        let value = result.as_ref().map(|ack| &*ack.val).map_err(Error::reason);
        assert_eq!(value, expected, "{amount} {name} {bound}");

        if let Err(refusal) = result {
            let tells_value = refusal.reason() == Reason::OutOfBounds;
            assert_eq!(refusal.val, if tells_value { "5" } else { "" });

            // The refusal has not used up the id.
            let ack = bench.must_write(with(incr("c", 1), "Nats-Msg-Id", "id"));
            assert_eq!(ack.val, "6");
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
    bench.must_write(incr("from", 10));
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
    let overdraft = atomic("u", transfer(4));
    let refusal = bench.run_as(producer, overdraft).unwrap_err();
    assert_eq!(refusal.val, "3", "{refusal}");
    assert!(
        refusal.message.starts_with("write 2 of the batch"),
        "{refusal}"
    );

    bench.must_write(incr("from", 1));
    assert_eq!(
        bench.run_as(producer, atomic("u", transfer(4))),
        Err(refusal)
    );

    let next = producer.map(|producer| Producer {
        sequence: 1,
        ..producer
    });
    let first = bench.run_as(next, atomic("u", transfer(4)));
    assert_eq!(bench.run_as(next, atomic("u", transfer(4))), first);
    assert_eq!(bench.value("from").unwrap(), "0");
    assert_eq!(bench.value("to").unwrap(), "11");
}

#[test]
fn a_batch_has_bounds_of_its_own() {
    let mut bench = Bench::counters();
    let largest = (0..1024).map(|nth| incr(&format!("c{nth}"), 1)).collect();
    assert_eq!(values(bench.run(atomic("t", largest))).len(), 1024);

    bench.must_write(incr("long", "9".repeat(19_000)));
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
        reason(bench.run(atomic("", Vec::new()))),
        Reason::BadRequest
    );
    assert_eq!(bench.state().last_seq, 1025);
}

/// Any write to one of four keys.
fn key_write() -> impl Strategy<Value = Write> {
    (0..4_u8, 0..6_u8, 0..30_u64).prop_map(|(key, kind, revision)| {
        let key = format!("k{key}");
        let write = match kind {
            0 => KeyWrite::delete(key),
            1 => KeyWrite::purge(key),
            2 => KeyWrite::put(key, "new").if_absent(),
            3 => KeyWrite::put(key, "swapped").if_revision(revision),
            4 => KeyWrite::put(key, "brief").ttl(Duration::from_secs(9)),
            _ => KeyWrite::put(key, vec![7; 400 * revision as usize]),
        };
        write.into_write("a").unwrap()
    })
}

/// Runs `batches` in one plan, those of several writes as atomic ones. Another bucket gets the
/// batches that were not refused as ordinary writes, and has to end up the same.
fn compare_with_ordinary_writes(batches: Vec<Vec<Write>>) -> Result<(), TestCaseError> {
    let config = BucketConfig {
        history: 3,
        ..BucketConfig::default()
    };
    let mut tried = bucket(config.clone());
    let mut model = bucket(config);

    let commands = batches.iter().map(|writes| match writes.len() {
        1 => command(publish(writes.clone())),
        _ => command(atomic("", writes.clone())),
    });
    let outcomes = tried.run_all(commands.collect());
    for (outcome, writes) in outcomes.into_iter().zip(batches) {
        if outcome.refusal.is_none() {
            prop_assert_eq!(outcome.results, model.must_run(publish(writes)).results);
        }
    }

    for pause in [0, 9, 60].map(Duration::from_secs) {
        tried.wait(pause);
        model.wait(pause);
        prop_assert_eq!(tried.scan("", false), model.scan("", false));
        prop_assert_eq!(tried.state(), model.state());
    }
    Ok(())
}
#[test]
fn a_batch_is_its_writes_or_nothing() {
    let batch = prop::collection::vec(key_write(), 1..4);
    let batches = prop::collection::vec(batch, 1..25);
    seeded_runner(60)
        .run(&batches, compare_with_ordinary_writes)
        .unwrap();
}
