//! Runs random operations on the core and on the model, and checks that they agree after each.

use std::{cell::RefCell, fmt::Debug};

use proptest::prelude::*;
use tallystream_proto::v1::WindowTotal;

use super::{
    Exceeded, Model, Refusal, Request,
    calendar::{DAY, HOUR, MINUTE, SCENES, SECOND},
    ops::{self, COUNTERS, Kinds, Op},
};
use crate::stream::tests::*;

/// The nanoseconds in a millisecond.
const MILLISECOND: u64 = SECOND / 1000;

/// The core and the model.
struct Pair {
    bench: Bench,
    model: Model,
    /// The kinds of answers that there have been.
    answers: Vec<String>,
}

fn config_of(model: &Model, kinds: &Kinds) -> StreamConfig {
    let windows = kinds
        .iter()
        .map(|(every, keep)| Window::every(*every).keep(format!("{keep}ns")));
    StreamConfig {
        windows: Some(windows.into()),
        time_zone: Some(SCENES[model.scene].0.into()),
        max_age: model.max_age.unwrap_or(0) as i64,
        ..settings(true)
    }
}

impl Pair {
    /// Begins `lead` before the scene's change of the clocks.
    fn new(scene: usize, lead: u64, max_age: Option<u64>, kinds: &Kinds) -> Self {
        let mut model = Model {
            scene,
            now: time(SCENES[scene].1).0 - lead,
            max_age,
            ..Model::default()
        };
        model.set_kinds(kinds, false);
        let mut bench = Bench::new(config_of(&model, kinds));
        bench.now = model.now;
        let mut pair = Self {
            bench,
            model,
            answers: Vec::new(),
        };
        pair.jump(0);
        pair
    }

    /// Moves the leader's clock. A write then fixes the stream's time, which never goes back.
    fn jump(&mut self, nanos: i64) {
        self.bench.now = self.bench.now.saturating_add_signed(nanos);
        self.bench.must_write(incr("clock", 0));
        self.model.now = self.model.now.max(self.bench.now);
    }

    #[track_caller]
    fn agree<T: PartialEq + Debug>(
        &mut self,
        what: &str,
        actual: Result<T, Error>,
        expected: Result<T, Refusal>,
    ) {
        let answer = actual
            .as_ref()
            .map_or_else(|error| error.reason().name(), |_| "done");
        self.answers.push(format!("{what} {answer}"));
        match (actual, expected) {
            (Ok(actual), Ok(expected)) => assert_eq!(actual, expected),
            (Err(error), Err(Refusal::Because(reason))) => {
                assert_eq!(error.reason(), reason, "{error}")
            }
            (Err(error), Err(Refusal::Exceeded(decided))) => check_exceeded(error, &decided),
            (actual, expected) => panic!("{actual:?} is not {expected:?}"),
        }
    }

    fn requests(&self, increments: &[ops::Increment]) -> (Vec<Request>, Vec<Write>) {
        let requests = Vec::from_iter(
            increments
                .iter()
                .map(|increment| self.model.request(increment)),
        );
        let writes = requests.iter().map(Request::write).collect();
        (requests, writes)
    }

    fn count(&mut self, increments: &[ops::Increment], is_dry_run: bool) {
        let (requests, writes) = self.requests(increments);
        let entries_before = self.bench.entries.len();
        let (expected, command) = if is_dry_run {
            (self.model.clone().count_all(&requests), dry_run(writes))
        } else if writes.len() == 1 {
            (self.model.count_all(&requests), publish(writes))
        } else {
            (self.model.count_all(&requests), atomic("", writes))
        };
        let results = self.bench.run(command).map(write_results);
        let actual = results.and_then(|results| {
            let acks = results.into_iter();
            acks.map(|ack| ack.map(|ack| (ack.val, ack.limits)))
                .collect()
        });

        if is_dry_run || actual.is_err() {
            assert_eq!(
                self.bench.entries.len(),
                entries_before,
                "it has changed rows"
            );
        }
        self.agree("count", actual, expected);
    }

    fn change_hold(&mut self, what: &str, change: HoldChange, expected: Result<Hold, Refusal>) {
        let id = change.id.clone();
        let actual = self.bench.change_hold(change);
        if let Err(error) = &actual
            && error.reason() == Reason::HoldEnded
        {
            assert_eq!(error.hold_state(), self.model.holds[id.as_str()].state);
        }
        self.agree(what, actual, expected);
    }

    fn run(&mut self, op: &Op) {
        let model = &mut self.model;
        match *op {
            Op::Count {
                ref increments,
                is_dry_run,
            } => self.count(increments, is_dry_run),
            Op::Hold {
                id,
                ref increments,
                ttl,
            } => {
                let (requests, writes) = self.requests(increments);
                let expected = self.model.add_hold(id, &requests, ttl);
                self.change_hold(
                    "add",
                    add_hold(id, writes, Duration::from_nanos(ttl)),
                    expected,
                );
            }
            Op::Settle {
                id,
                ref amounts,
                overdraw,
            } => {
                let expected = model.settle(id, amounts, overdraw);
                self.change_hold("settle", settle(id, amounts, overdraw), expected);
            }
            Op::Release { id } => {
                let expected = model.release(id);
                self.change_hold("release", release(id), expected);
            }
            Op::Extend { id, ttl } => {
                let expected = model.extend(id, ttl);
                self.change_hold("extend", extend(id, Duration::from_nanos(ttl)), expected);
            }
            Op::Jump(nanos) => self.jump(nanos),
            Op::Reset(counter) => {
                let expected = model.check_removable(counter, model.values.contains_key(counter));
                if expected.is_ok() {
                    model.values.insert(counter, (0, model.now));
                }
                let actual = self.bench.run(Kind::ResetCounter(counter.into()));
                self.agree("reset", actual.map(drop), expected.map_err(Refusal::from));
            }
            Op::Delete(counter) => self.delete(counter),
            Op::Purge(filter) => {
                model.purge(filter);
                self.bench.must_run(purge(filter, 0, 0));
            }
            Op::Edit(ref kinds) => {
                model.set_kinds(kinds, true);
                self.bench.edit(config_of(model, kinds)).unwrap();
            }
        }
        // An edit leaves the totals that it has dropped to the timers.
        self.bench.step(&mut []);
        self.model.expire();
    }

    fn delete(&mut self, counter: &'static str) {
        let model = &mut self.model;
        let actual = self
            .bench
            .run(Kind::DeleteCounter(counter.into()))
            .map(drop);
        // A bucket that is full may be stored for a second longer, which only this can show.
        let may_linger = model.buckets.keys().any(|(of, _)| *of == counter) && actual.is_ok();
        let exists = model.values.contains_key(counter) || model.has_meter(counter) || may_linger;
        let expected = model.check_removable(counter, exists);
        if expected.is_ok() {
            model.purge(counter);
        }
        self.agree("delete", actual, expected.map_err(Refusal::from));
    }

    fn compare_counter(&self, counter: &str) {
        let model = &self.model;
        let actual = self.bench.counter(counter);
        assert_eq!(
            actual.is_some(),
            model.values.contains_key(counter),
            "{counter}"
        );
        let Some(mut actual) = actual else { return };
        assert_eq!(actual.val, model.value(counter).to_string());

        let held = model
            .held(counter)
            .map(|(amount, _)| amount)
            .reduce(|a, b| a + b);
        assert_eq!(
            actual.held,
            held.map(|sum| sum.to_string()).unwrap_or_default()
        );

        let totals = model.kinds.keys().filter_map(|every| {
            let window = model.whole_window(every, model.now)?;
            Some(WindowTotal {
                every: every.to_string(),
                start_unix_nanos: window.start,
                end_unix_nanos: window.end,
                val: model.total(counter, &window).to_string(),
            })
        });
        actual.windows.sort_by(|a, b| a.every.cmp(&b.every));
        assert_eq!(actual.windows, Vec::from_iter(totals));

        let recount = self.bench.recount(counter);
        let number = |text: &str| text.parse::<i64>().unwrap();
        assert_eq!(
            number(&recount.opening) + number(&recount.sum),
            model.value(counter)
        );
    }

    fn compare(&self) {
        for counter in COUNTERS {
            self.compare_counter(counter);
        }
        let mut open = Vec::new();
        for (id, hold) in &self.model.holds {
            assert_eq!(self.bench.hold(id).unwrap(), self.model.describe(id, false));
            if hold.state == HoldState::Open {
                open.push(id.to_string());
            }
        }
        assert_eq!(self.bench.open_holds(), open);
    }

    /// Lets everything expire, and checks that no row is left.
    fn finish(&mut self) {
        self.model.max_age = Some(HOUR);
        self.bench
            .edit(config_of(&self.model, &Kinds::new()))
            .unwrap();
        // Holds expire first. Their corrections, and the memory of them, then take another while.
        for _ in 0..2 {
            self.bench.wait(Duration::from_nanos(1000 * DAY));
        }
        assert_eq!(self.bench.tables_in_use(), [0_u8; 0]);
    }
}

/// Checks the details of a refusal, and that its wait is just long enough for the whole call.
fn check_exceeded(error: Error, expected: &Exceeded) {
    assert_eq!(error.reason(), Reason::LimitExceeded, "{error}");
    let exceeded = error.exceeded.unwrap();
    assert_eq!(exceeded.subject, expected.request.counter);
    assert_eq!(exceeded.limits, expected.states);

    // The waits of increments that share a counter have a test of their own.
    if matches!(&expected.call[..], [first, second] if first.counter == second.counter) {
        return;
    }
    let model = &expected.before;
    let passes_after = |wait: u64| {
        let mut well_formed = expected
            .call
            .iter()
            .filter(|request| model.check_form(request).is_ok());
        well_formed.all(|request| model.passes_at(request, model.now + wait))
    };
    match exceeded.retry_after_ms.map(|millis| millis * MILLISECOND) {
        // The model's calendar does not reach as far as an overdrawn bucket may.
        Some(wait) if wait > 32 * DAY => assert!(!passes_after(32 * DAY)),
        Some(wait) => assert!(
            passes_after(wait) && !passes_after(wait - MILLISECOND),
            "{wait}"
        ),
        None => assert!(!passes_after(32 * DAY)),
    }
}

#[test]
fn the_core_and_the_model_agree_on_windows_limits_and_holds() {
    let lead = (0..20u64).prop_map(|steps| steps * 10 * MINUTE);
    let max_age = prop::option::weighted(0.4, Just(20 * MINUTE));
    let ops = prop::collection::vec(ops::op(), 1..120);
    let answers = RefCell::new(BTreeMap::<String, u32>::new());

    let cases = (0..SCENES.len(), lead, max_age, ops::kinds(), ops);
    let result = seeded_runner(400).run(&cases, |(scene, lead, max_age, kinds, ops)| {
        let mut pair = Pair::new(scene, lead, max_age, &kinds);
        for op in &ops {
            pair.run(op);
            pair.compare();
        }
        pair.finish();
        for answer in pair.answers {
            *answers.borrow_mut().entry(answer).or_default() += 1;
        }
        Ok(())
    });
    result.unwrap();

    // Agreeing would mean little if the operations never came to these.
    let answers = answers.into_inner();
    for answer in [
        "count LIMIT_EXCEEDED",
        "count TOTAL_NOT_KEPT",
        "add ID_REUSED",
        "settle done",
        "settle LIMIT_EXCEEDED",
        "settle OUT_OF_BOUNDS",
        "release HOLD_ENDED",
        "reset COUNTER_HELD",
    ] {
        assert!(
            answers.contains_key(answer),
            "no {answer} among {answers:?}"
        );
    }
}
