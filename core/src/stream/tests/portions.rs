//! Counters with portions, on several cores that merge in any order.

use std::collections::BTreeSet;

use proptest::prelude::*;
use tallystream_proto::{
    header,
    peer::{Ingest, feed},
    v1::CounterMode,
};

use super::*;

const SITES: usize = 3;

/// One stream on each of several sites, which has the counter `c`.
struct Sites([Bench; SITES]);

fn feed_from(site: usize) -> feed::Kind {
    feed::Kind::Site(site.to_string())
}

impl Sites {
    fn new(txn_history: i64) -> Self {
        let config = StreamConfig {
            counter_mode: CounterMode::MultiSite.into(),
            sites: (0..SITES).map(|site| site.to_string()).collect(),
            txn_history,
            ..settings(true)
        };
        Self(std::array::from_fn(|site| {
            Bench::of_incarnation(site as u64 + 1, config.clone())
        }))
    }

    fn add(&mut self, site: usize, amount: i64, txn: &str) -> Ack {
        let write = with(incr("c", amount), header::TXN_ID, txn);
        self.0[site].must_write(write)
    }

    /// Deletes the counter, and says whether it existed.
    fn delete(&mut self, site: usize) -> bool {
        self.0[site].run(Kind::DeleteCounter("c".into())).is_ok()
    }

    /// Lets one site take in all that another has, and says whether that was anything.
    fn pull(&mut self, to: usize, from: usize) -> bool {
        let [to, upstream] = self.0.get_disjoint_mut([to, from]).unwrap();
        to.catch_up(&feed_from(from), upstream).unwrap()
    }

    /// Lets each site pull from the next, round a ring, until nothing moves.
    fn settle(&mut self) {
        for _ in 0..20 {
            let mut has_moved = false;
            for site in 0..SITES {
                has_moved |= self.pull(site, (site + 1) % SITES);
            }
            if !has_moved {
                return;
            }
        }
        panic!("the merges do not end");
    }

    fn values(&self) -> [Option<i64>; SITES] {
        let value_at = |bench: &Bench| bench.value("c").map(|value| value.parse().unwrap());
        self.0.each_ref().map(value_at)
    }

    fn portions(&self, site: usize) -> Vec<String> {
        let subjects = Subjects {
            with_last_message: true,
            ..Subjects::default()
        };
        let mut counters = self.0[site].ask(query::Kind::Subjects(subjects)).subjects;
        let portions = counters.pop().unwrap_or_default().portions;
        portions.into_iter().map(|portion| portion.val).collect()
    }
}

#[test]
fn portions_of_42_28_and_10_become_85_and_then_87() {
    let mut sites = Sites::new(10);
    for (site, amount, portions, total) in [
        (0, 42, &["42"][..], 42),
        (1, 28, &["42", "28"], 70),
        (2, 10, &["42", "28", "10"], 80),
        (1, 5, &["42", "33", "10"], 85),
        (2, 2, &["42", "33", "12"], 87),
    ] {
        assert_eq!(sites.add(site, amount, "").val, total.to_string());
        sites.settle();
        assert_eq!(sites.values(), [Some(total); SITES]);
        for site in 0..SITES {
            assert_eq!(sites.portions(site), portions);
        }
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
        for bench in &sites.0 {
            let counters = bench.subjects(&[">"]).into_iter();
            let listed = Vec::from_iter(counters.map(|(subject, _, value)| (subject, value)));
            assert_eq!(listed, [("c".into(), "3".into())]);
            assert_eq!(bench.value("c").unwrap(), "3");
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
    for (site, txn) in [(0, "a"), (0, "b"), (1, "c"), (1, "d")] {
        sites.add(site, 1, txn);
    }
    sites.settle();
    assert_eq!(sites.values(), [Some(104); SITES]);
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

    for bench in &mut sites.0[..2] {
        assert_eq!(bench.must_run(Kind::ResetCounter("c".into())).val, "9");
    }
    sites.settle();
    assert_eq!(sites.values(), [None; SITES]);
}

#[test]
fn malformed_portions_are_skipped() {
    let mut sites = Sites::new(10);
    sites.add(1, 5, "");
    let mut ingest = sites.0[0].pull(&feed_from(1), &sites.0[1]);
    ingest.page.as_mut().unwrap().counters[0].portions[0].val = "five".into();
    sites.0[0].must_run(Kind::Ingest(ingest));
    assert_eq!(sites.values()[0], None);
    assert_eq!(sites.0[0].info().sources[1].skipped, 1);
}

/// An increment. If it is a transaction, its amount is also its id.
#[derive(Debug, Clone, Copy, PartialEq)]
struct Addition {
    amount: i64,
    is_txn: bool,
}

#[derive(Debug, Clone)]
enum Step {
    /// Adds at one site.
    Add(usize, Addition),
    Delete(usize),
    /// Reads a page at one site, for the site that is so many further on.
    Send(usize, usize),
    /// Hands over any page that was ever read, however old and however often.
    Deliver(prop::sample::Index),
}

/// What a site knows: increments, by their place in the list of all, and which of them are deleted.
#[derive(Clone, Default)]
struct Knowledge {
    seen: BTreeSet<usize>,
    deleted: BTreeSet<usize>,
}

impl Knowledge {
    fn learn(&mut self, other: &Self) {
        self.seen.extend(&other.seen);
        self.deleted.extend(&other.deleted);
    }

    /// A transaction counts once, unless any copy is deleted.
    fn value(&self, all: &[Addition]) -> Option<i64> {
        let mut value = None;
        for &place in &self.seen {
            let copies = self.copies_of(place, all);
            let is_deleted = copies.iter().any(|copy| self.deleted.contains(copy));
            if copies[0] == place && !is_deleted {
                *value.get_or_insert(0) += all[place].amount;
            }
        }
        value
    }

    /// The places of the known copies of the increment at `place`, which is itself among them.
    fn copies_of(&self, place: usize, all: &[Addition]) -> Vec<usize> {
        let is_copy =
            |&other: &usize| other == place || (all[place].is_txn && all[other] == all[place]);
        self.seen.iter().copied().filter(is_copy).collect()
    }
}

/// Checks that each site has the value which its knowledge gives it: after each step, and after
/// they have all caught up.
fn converges(steps: Vec<Step>) -> Result<(), TestCaseError> {
    let mut sites = Sites::new(10);
    let mut all = Vec::new();
    let mut knowledge = <[Knowledge; SITES]>::default();
    let mut pages: Vec<(usize, Ingest, Knowledge)> = Vec::new();

    for step in steps {
        match step {
            Step::Add(site, addition) => {
                let seen = &mut knowledge[site].seen;
                let is_repeat = addition.is_txn && seen.iter().any(|&nth| all[nth] == addition);
                let mut txn_id = String::new();
                if addition.is_txn {
                    txn_id = addition.amount.to_string();
                }

                let ack = sites.add(site, addition.amount, &txn_id);
                prop_assert_eq!(ack.duplicate, is_repeat);
                if !is_repeat {
                    seen.insert(all.len());
                }
                all.push(addition);
            }
            Step::Delete(site) => {
                if sites.delete(site) {
                    knowledge[site].deleted = knowledge[site].seen.clone();
                }
            }
            Step::Send(from, further) => {
                let to = (from + further) % SITES;
                let page = sites.0[to].pull(&feed_from(from), &sites.0[from]);
                pages.push((to, page, knowledge[from].clone()));
            }
            Step::Deliver(_) if pages.is_empty() => {}
            Step::Deliver(which) => {
                let (to, page, news) = which.get(&pages);
                sites.0[*to].must_run(Kind::Ingest(page.clone()));
                knowledge[*to].learn(news);
            }
        }
        let expected = knowledge.each_ref().map(|site| site.value(&all));
        prop_assert_eq!(sites.values(), expected);
    }

    sites.settle();
    let mut everything = Knowledge::default();
    for site in &knowledge {
        everything.learn(site);
    }
    prop_assert_eq!(sites.values(), [everything.value(&all); SITES]);
    check_sums(&sites)
}

/// Checks that at each site the stored increments add up to the value, and so do the portions.
fn check_sums(sites: &Sites) -> Result<(), TestCaseError> {
    for (site, value) in sites.values().into_iter().enumerate() {
        let Some(value) = value else { continue };
        prop_assert_eq!(sites.0[site].recount("c").sum, value.to_string());

        let portions = sites.portions(site);
        let amounts = portions.iter().map(|text| text.parse::<i64>().unwrap());
        prop_assert_eq!(amounts.sum::<i64>(), value);
    }
    Ok(())
}

#[test]
fn portions_converge_to_the_model_under_any_order_repetition_and_delay() {
    // There are fewer transactions than a portion carries, so every retry is within the limit.
    let plain = (-50..50i64).prop_map(|amount| Addition {
        amount,
        is_txn: false,
    });
    let txn = (0..8u32).prop_map(|number| Addition {
        amount: 1000 << number,
        is_txn: true,
    });
    let step = prop_oneof![
        3 => (0..SITES, plain).prop_map(|(site, addition)| Step::Add(site, addition)),
        5 => (0..SITES, txn).prop_map(|(site, addition)| Step::Add(site, addition)),
        2 => (0..SITES).prop_map(Step::Delete),
        4 => (0..SITES, 1..SITES).prop_map(|(from, further)| Step::Send(from, further)),
        6 => any::<prop::sample::Index>().prop_map(Step::Deliver),
    ];
    seeded_runner(300)
        .run(&prop::collection::vec(step, 1..70), converges)
        .unwrap();
}
