//! Runs random operations on the core and on the model, and checks that the two agree.

use super::*;

/// What the core has answered, in the form in which the model predicts it.
fn verdicts(outcome: Outcome) -> Vec<Verdict> {
    if let Some(refusal) = outcome.refusal {
        return vec![Verdict::Refused(refusal.reason())];
    }
    if !outcome.deliveries.is_empty() {
        let deliveries = outcome.deliveries.into_iter().map(|item| {
            let seq = item.message.unwrap().seq;
            [seq, item.consumer_seq, item.deliveries, item.pending]
        });
        return vec![Verdict::Deliveries(deliveries.collect())];
    }
    // The model does not know the id of a new consumer.
    if !outcome.consumer.is_empty() {
        return vec![Verdict::Number(0)];
    }
    if outcome.results.is_empty() {
        return vec![Verdict::Number(outcome.number)];
    }

    let results = write_results(outcome).into_iter();
    let verdicts = results.map(|result| Verdict::of_write(result.map_err(|error| error.reason())));
    verdicts.collect()
}

/// The seconds that pass, the operations that then arrive together, and two filters to read by.
type Round = (u64, Vec<Op>, usize, usize);

fn check((holds, limits, rounds): (Holds, Limits, Vec<Round>)) -> Result<(), TestCaseError> {
    let config = limits.config(holds);
    let mut bench = Bench::new(config.clone());
    let mut model = Model {
        config,
        ..Model::default()
    };
    let mut watched = KeyWatchPosition::default();

    for (seconds, ops, filter, other_filter) in rounds {
        let since = bench.now;
        bench.wait(Duration::from_secs(seconds));
        model.now = bench.now;
        model.expire();
        model.review_consumers();

        compare_outcomes(&mut bench, &mut model, holds, &ops)?;
        prop_assert_eq!(bench.state(), model.state());
        model.compare_consumers(&bench)?;
        if holds == Holds::Keys {
            model.compare_keys(&bench, &mut watched)?;
        }
        compare_first_since(&bench, &model, since)?;
        compare_reads(&bench, &model, [FILTERS[filter], FILTERS[other_filter]])?;
    }

    fn compare_outcomes(
        bench: &mut Bench,
        model: &mut Model,
        holds: Holds,
        ops: &[Op],
    ) -> Result<(), TestCaseError> {
        let mut commands = Vec::new();
        let mut expected = Vec::new();
        for op in ops {
            let (kind, verdicts) = model.run(op, holds, bench);
            model.review_consumers();
            commands.push(command(kind));
            expected.push(verdicts);
        }

        let outcomes = bench.run_all(commands).into_iter();
        prop_assert_eq!(Vec::from_iter(outcomes.map(verdicts)), expected);
        Ok(())
    }

    /// Compares the first message that was stored at or after `time`.
    fn compare_first_since(bench: &Bench, model: &Model, time: u64) -> Result<(), TestCaseError> {
        let scan = Scan {
            from_time: time,
            to: u64::MAX,
            limit: 1,
            ..Scan::default()
        };
        let found = bench.ask(query::Kind::Scan(scan)).messages;
        let mut stored = model.messages.iter();
        let expected = stored.find(|message| message.time_unix_nanos >= time);
        prop_assert_eq!(found.first(), expected);
        Ok(())
    }

    /// Compares the subjects under both filters, a forward scan by one, and a backward scan by the
    /// other.
    fn compare_reads(
        bench: &Bench,
        model: &Model,
        filters: [&str; 2],
    ) -> Result<(), TestCaseError> {
        prop_assert_eq!(bench.subjects(&filters), model.subjects(&filters));

        let matching = |filter| {
            let stored = model.messages.iter();
            stored.filter(move |message| matches(filter, &message.subject))
        };
        let [forward, backward] = filters;
        let found = bench.scan(forward, false);
        prop_assert!(found.iter().eq(matching(forward)), "forward by {forward}");
        let found = bench.scan(backward, true);
        prop_assert!(
            found.iter().eq(matching(backward).rev()),
            "backward by {backward}"
        );
        Ok(())
    }

    /// Removes the messages one by one, and checks that no row of theirs is left behind.
    fn check_nothing_is_left(bench: &mut Bench, model: &Model) -> Result<(), TestCaseError> {
        for filter in ["*", "*.*"] {
            bench.must_run(purge(filter, 0, 0));
        }
        bench.wait(crate::stream::bounds::WATCH_GRACE);
        // A consumer lets go of its deliveries of removed messages when it is next read.
        for name in model.consumers.keys() {
            bench.must_run(fetch(name, 0));
        }

        let epochs_table = crate::stream::tables::Epoch::new(0).prefix()[0];
        let keys = bench.rows.by_key.keys();
        let left = Vec::from_iter(keys.filter(|key| key[0] == epochs_table));
        prop_assert!(left.is_empty(), "{left:?}");
        Ok(())
    }
    check_nothing_is_left(&mut bench, &model)
}

#[test]
fn the_core_agrees_with_the_model() {
    let ops = prop::collection::vec(op(), 1..9);
    let round = (0..3u64, ops, 0..6usize, 0..6usize);
    let strategy = (holds(), limits(), prop::collection::vec(round, 1..25));
    seeded_runner(64).run(&strategy, check).unwrap();
}
