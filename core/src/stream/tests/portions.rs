//! Counters with portions, on several cores that merge in any order.

use std::collections::BTreeSet;

use proptest::prelude::*;
use tallystream_proto::{
    header,
    peer::{Ingest, feed},
    v1::CounterMode,
};

use super::*;

const SIDES: usize = 3;

struct Sites([Bench; SIDES]);

fn site(side: usize) -> feed::Kind {
    feed::Kind::Site(side.to_string())
}

impl Sites {
    fn new(txn_history: i64) -> Self {
        let (counter_mode, sites) = (
            CounterMode::MultiSite.into(),
            (0..SIDES).map(|side| side.to_string()).collect(),
        );
        let config = StreamConfig {
            counter_mode,
            sites,
            txn_history,
            ..settings(true)
        };
        Self(std::array::from_fn(|side| {
            Bench::of_incarnation(side as u64 + 1, config.clone())
        }))
    }

    fn add(&mut self, side: usize, amount: i64, txn: &str) -> Ack {
        self.0[side]
            .write(with(incr("c", amount), header::TXN_ID, txn))
            .unwrap()
    }

    fn delete(&mut self, side: usize) -> bool {
        self.0[side].run(Kind::DeleteCounter("c".into())).is_ok()
    }

    fn pull(&mut self, to: usize, from: usize) -> bool {
        let [to, upstream] = self.0.get_disjoint_mut([to, from]).unwrap();
        to.catch_up(&site(from), upstream).unwrap()
    }

    /// Round a ring, until nothing moves.
    fn settle(&mut self) {
        for _ in 0..20 {
            if !(0..SIDES).fold(false, |has_moved, side| {
                self.pull(side, (side + 1) % SIDES) | has_moved
            }) {
                return;
            }
        }
        panic!("the merges do not end");
    }

    fn values(&self) -> [Option<i64>; SIDES] {
        self.0
            .each_ref()
            .map(|side| side.value("c").map(|val| val.parse().unwrap()))
    }

    fn portions(&self, side: usize) -> Vec<String> {
        let subjects = Subjects {
            with_last_message: true,
            ..Subjects::default()
        };
        let mut counters = self.0[side].ask(query::Kind::Subjects(subjects)).subjects;
        counters
            .pop()
            .unwrap_or_default()
            .portions
            .into_iter()
            .map(|portion| portion.val)
            .collect()
    }
}

#[test]
fn portions_of_42_28_and_10_become_85_and_then_87() {
    let mut sites = Sites::new(10);
    for (side, amount, portions, total) in [
        (0, 42, &["42"][..], 42),
        (1, 28, &["42", "28"], 70),
        (2, 10, &["42", "28", "10"], 80),
        (1, 5, &["42", "33", "10"], 85),
        (2, 2, &["42", "33", "12"], 87),
    ] {
        assert_eq!(sites.add(side, amount, "").val, total.to_string());
        sites.settle();
        assert_eq!(sites.values(), [Some(total); SIDES]);
        (0..SIDES).for_each(|side| assert_eq!(sites.portions(side), portions));
    }
}

#[test]
fn three_sites_agree_in_whatever_order_they_meet() {
    let meetings = [(0, 1), (1, 0), (0, 2), (2, 0), (1, 2), (2, 1)];
    for order in 0..6 * 6 * 6 {
        let mut sites = Sites::new(10);
        sites.add(0, 7, "");
        sites.settle();
        assert!(sites.delete(1));
        sites.add(2, 3, "");
        for (to, from) in [order % 6, order / 6 % 6, order / 36].map(|nth| meetings[nth]) {
            sites.pull(to, from);
        }
        sites.settle();
        for side in &sites.0 {
            let listed: Vec<_> = side
                .subjects(&[">"])
                .into_iter()
                .map(|(subject, _, val)| (subject, val))
                .collect();
            assert_eq!(
                (listed, side.value("c")),
                (vec![("c".into(), "3".into())], Some("3".into()))
            );
        }
    }
}

#[test]
fn a_transaction_that_two_sides_applied_stays_counted_once_after_both_have_forgotten_it() {
    let mut sites = Sites::new(2);
    sites.add(0, 100, "t");
    sites.add(1, 100, "t");
    sites.pull(2, 0);
    sites.pull(2, 1);
    for (side, txn) in [(0, "a"), (0, "b"), (1, "c"), (1, "d")] {
        sites.add(side, 1, txn);
    }
    sites.settle();
    assert_eq!(sites.values(), [Some(104); SIDES]);
    assert_eq!(
        sites.add(2, 100, "t"),
        Ack {
            seq: 1,
            val: "100".into(),
            duplicate: true,
            ..Ack::default()
        }
    );
}

#[test]
fn two_resets_at_once_do_not_overshoot_and_a_purge_is_refused() {
    let mut sites = Sites::new(10);
    sites.add(0, 9, "");
    sites.settle();
    assert_eq!(
        reason(sites.0[0].run(purge("", 0, 0))),
        Reason::WrongCounterMode
    );
    for side in &mut sites.0[..2] {
        assert_eq!(side.run(Kind::ResetCounter("c".into())).unwrap().val, "9");
    }
    sites.settle();
    assert_eq!(sites.values(), [None; SIDES]);
}

#[test]
fn malformed_portions_are_skipped() {
    let mut sites = Sites::new(10);
    sites.add(1, 5, "");
    let mut ingest = sites.0[0].pull(&site(1), &sites.0[1]);
    ingest.page.as_mut().unwrap().counters[0].portions[0].val = "five".into();
    sites.0[0].run(Kind::Ingest(ingest)).unwrap();
    assert_eq!(
        (sites.values()[0], sites.0[0].info().sources[1].skipped),
        (None, 1)
    );
}

#[derive(Debug, Clone)]
enum Step {
    /// An amount, or the transaction whose id and amount are this number.
    Add(usize, i64, bool),
    Delete(usize),
    /// Reads a page at one side for the one that is so many further on.
    Send(usize, usize),
    /// Hands over any page that was ever read, however old and however often.
    Deliver(prop::sample::Index),
}

/// What a side knows: increments, by their place in the list of all, and which of them are deleted.
#[derive(Clone, Default)]
struct Known {
    seen: BTreeSet<usize>,
    deleted: BTreeSet<usize>,
}

impl Known {
    fn learn(&mut self, other: &Self) {
        self.seen.extend(&other.seen);
        self.deleted.extend(&other.deleted);
    }

    /// A transaction counts once, unless any copy is deleted.
    fn value(&self, all: &[(i64, bool)]) -> Option<i64> {
        let copies = |nth: usize| {
            self.seen
                .iter()
                .copied()
                .filter(move |other| *other == nth || all[nth].1 && all[*other] == all[nth])
        };
        let counts = |nth: &usize| {
            copies(*nth).next() == Some(*nth)
                && !copies(*nth).any(|copy| self.deleted.contains(&copy))
        };
        self.seen
            .iter()
            .copied()
            .filter(counts)
            .map(|nth| all[nth].0)
            .reduce(|sum, amount| sum + amount)
    }
}

fn converges(steps: Vec<Step>) -> Result<(), TestCaseError> {
    let (mut sites, mut all) = (Sites::new(10), Vec::new());
    let (mut known, mut pages) = (
        <[Known; SIDES]>::default(),
        Vec::<(usize, Ingest, Known)>::new(),
    );
    for step in steps {
        match step {
            Step::Add(side, amount, is_txn) => {
                let is_repeat = is_txn
                    && known[side]
                        .seen
                        .iter()
                        .any(|nth| all[*nth] == (amount, true));
                let ack = sites.add(
                    side,
                    amount,
                    &if is_txn {
                        amount.to_string()
                    } else {
                        String::new()
                    },
                );
                prop_assert_eq!(ack.duplicate, is_repeat);
                known[side].seen.extend((!is_repeat).then_some(all.len()));
                all.push((amount, is_txn));
            }
            Step::Delete(side) if sites.delete(side) => {
                known[side].deleted = known[side].seen.clone()
            }
            Step::Send(from, further) => {
                let to = (from + further) % SIDES;
                pages.push((
                    to,
                    sites.0[to].pull(&site(from), &sites.0[from]),
                    known[from].clone(),
                ));
            }
            Step::Deliver(which) if !pages.is_empty() => {
                let (to, page, news) = which.get(&pages);
                sites.0[*to].run(Kind::Ingest(page.clone())).unwrap();
                known[*to].learn(news);
            }
            Step::Delete(_) | Step::Deliver(_) => {}
        }
        prop_assert_eq!(
            sites.values(),
            known.each_ref().map(|known| known.value(&all))
        );
    }
    sites.settle();
    let everything = known
        .iter()
        .fold(Known::default(), |mut everything, known| {
            (everything.learn(known), everything).1
        });
    prop_assert_eq!(sites.values(), [everything.value(&all); SIDES]);
    for (side, value) in sites
        .values()
        .into_iter()
        .enumerate()
        .filter_map(|(side, value)| Some((side, value?)))
    {
        prop_assert_eq!(sites.0[side].recount("c").sum, value.to_string());
        prop_assert_eq!(
            sites
                .portions(side)
                .iter()
                .map(|val| val.parse::<i64>().unwrap())
                .sum::<i64>(),
            value
        );
    }
    Ok(())
}

#[test]
fn portions_converge_to_the_model_under_any_order_repetition_and_delay() {
    // There are fewer transactions than a portion carries, so every retry is within the limit.
    let step = prop_oneof![
        3 => (0..SIDES, -50..50i64).prop_map(|(side, amount)| Step::Add(side, amount, false)),
        5 => (0..SIDES, 0..8u32).prop_map(|(side, txn)| Step::Add(side, 1000 << txn, true)),
        2 => (0..SIDES).prop_map(Step::Delete),
        4 => (0..SIDES, 1..SIDES).prop_map(|(from, further)| Step::Send(from, further)),
        6 => any::<prop::sample::Index>().prop_map(Step::Deliver),
    ];
    seeded_runner(300)
        .run(&prop::collection::vec(step, 1..70), converges)
        .unwrap();
}
