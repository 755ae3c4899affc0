//! Counters: each increment counts once, in one order; aggregates and sites never run ahead, and end at the total.

use std::collections::{BTreeMap, BTreeSet};

use todc_utils::Specification;

use super::{
    Violation, grouped, last_reply,
    linear::{Timed, is_linearizable},
    sites, watches,
};
use crate::history::{COUNT, Call, Entry, QUIET, Record, Reply, SITES, TOTAL};

/// All attempts at one increment.
struct Increment<'a> {
    site: usize,
    stream: &'a str,
    subject: &'a str,
    amount: i64,
    attempts: Vec<&'a Record>,
}

impl Increment<'_> {
    /// The time, sequence and value of each success.
    fn answers(&self) -> impl Iterator<Item = (u64, u64, i64)> {
        self.attempts.iter().filter_map(|it| match it.reply {
            Reply::Added { seq, val, .. } => Some((it.ended, seq, val)),
            _ => None,
        })
    }

    fn feeds(&self, site: usize, stream: &str) -> bool {
        match stream {
            TOTAL => self.stream == COUNT,
            SITES => self.stream == SITES,
            _ => self.stream == stream && self.site == site,
        }
    }

    fn flaw(&self) -> Option<Violation> {
        let replies: Vec<_> = self.attempts.iter().map(|attempt| &attempt.reply).collect();
        let first_with_effect = replies
            .iter()
            .find(|reply| !matches!(reply, Reply::NotApplied(_)));
        let kind = match first_with_effect {
            Some(Reply::Added {
                duplicate: true, ..
            }) => "applied, though refused",
            _ if self
                .answers()
                .map(|(_, seq, val)| (seq, val))
                .collect::<BTreeSet<_>>()
                .len()
                > 1 =>
            {
                "counted twice"
            }
            _ => return None,
        };
        Some(Violation::new(
            kind,
            format!(
                "site {}, {:?}: {replies:?}",
                self.site, self.attempts[0].call
            ),
        ))
    }
}

fn increments(history: &[Record]) -> Vec<Increment<'_>> {
    let attempts = history.iter().filter_map(|record| match &record.call {
        Call::Add {
            stream,
            subject,
            id,
            amount,
        } => Some(((id, record.site, stream, subject, *amount), record)),
        _ => None,
    });
    let groups = grouped(attempts).into_iter();
    groups
        .map(|((_, site, stream, subject, amount), attempts)| Increment {
            site,
            stream,
            subject,
            amount,
            attempts,
        })
        .collect()
}

struct Counter;

impl Specification for Counter {
    type State = i64;
    /// What is added, which for a read is 0, and the value after that if it is known.
    type Operation = (i64, Option<i64>);

    fn init() -> i64 {
        0
    }

    fn apply((amount, after): &Self::Operation, value: &i64) -> (bool, i64) {
        (
            after.is_none_or(|after| after == value + amount),
            value + amount,
        )
    }
}

/// A stream that gives one sequence to two increments has lost the first. This shows even if the cluster never heals.
fn overwritten(increments: &[Increment<'_>]) -> Vec<Violation> {
    let placed = increments
        .iter()
        .filter_map(|it| Some(((it.site, it.stream, it.answers().next()?.1), it)));
    let shared = grouped(placed)
        .into_iter()
        .filter(|(_, owners)| owners.len() > 1);
    let lost = |((site, stream, seq), owners): (_, Vec<&Increment<'_>>)| {
        let calls: Vec<_> = owners.iter().map(|it| &it.attempts[0].call).collect();
        Violation::new(
            "lost write",
            format!("site {site}, sequence {seq} of {stream}: {calls:?}"),
        )
    };
    shared.map(lost).collect()
}

pub fn safety(history: &[Record]) -> Vec<Violation> {
    let increments = increments(history);
    let mut violations: Vec<_> = increments.iter().filter_map(Increment::flaw).collect();
    violations.extend(overwritten(&increments));
    let mut operations = Vec::new();
    for it in increments
        .iter()
        .filter(|it| [COUNT, QUIET].contains(&it.stream))
    {
        let (ended, after) = it
            .answers()
            .next()
            .map_or((u64::MAX, None), |(ended, _, val)| (ended, Some(val)));
        let timed = Timed {
            began: it.attempts[0].began,
            ended,
            operation: (it.amount, after),
        };
        operations.push(((it.site, it.subject), timed));
    }
    let by_subject = grouped(
        increments
            .iter()
            .map(|increment| (increment.subject, increment)),
    );
    for Record {
        site,
        began,
        ended,
        call,
        reply,
    } in history
    {
        let (Call::Load { stream, subject }, Reply::Number(value)) = (call, reply) else {
            continue;
        };
        if [COUNT, QUIET].contains(&stream.as_str()) {
            operations.push((
                (*site, subject),
                Timed {
                    began: *began,
                    ended: *ended,
                    operation: (0, Some(*value)),
                },
            ));
            continue;
        }
        let feeding = || {
            by_subject
                .get(subject.as_str())
                .into_iter()
                .flatten()
                .filter(|it| it.feeds(*site, stream))
        };
        let most: i64 = feeding()
            .filter(|it| it.attempts[0].began <= *ended)
            .map(|it| it.amount)
            .sum();
        let is_own = |it: &Increment<'_>| it.stream == stream && it.site == *site;
        let least: i64 = feeding()
            .filter(|it| is_own(it) && it.answers().any(|(at, ..)| at < *began))
            .map(|it| it.amount)
            .sum();
        if !(least..=most).contains(value) {
            let detail = format!(
                "site {site}, {stream} {subject}: {value} at {ended}, not from {least} to {most}"
            );
            violations.push(Violation::new("impossible value", detail));
        }
    }
    for ((site, subject), operations) in grouped(operations) {
        if !is_linearizable::<Counter>(operations) {
            violations.push(Violation::new(
                "not linearizable",
                format!("site {site}, counter {subject}"),
            ));
        }
    }
    violations
}

pub fn convergence(history: &[Record]) -> Vec<Violation> {
    let (increments, mut violations) = (increments(history), Vec::new());
    for site in sites(history) {
        for stream in [COUNT, QUIET, TOTAL, SITES] {
            let mut expected = BTreeMap::<String, i64>::new();
            for increment in increments
                .iter()
                .filter(|increment| increment.feeds(site, stream))
            {
                *expected.entry(increment.subject.to_owned()).or_default() += increment.amount;
            }
            let detail = match last_reply(
                history,
                site,
                &Call::Totals {
                    stream: stream.into(),
                },
            ) {
                Some(Reply::Totals(found)) => {
                    let differs = |subject: &&String| found.get(*subject) != expected.get(*subject);
                    let wrong = expected.keys().chain(found.keys()).find(differs);
                    wrong.map(|it| {
                        format!(
                            "{it} is {:?}, and not {:?}",
                            found.get(it),
                            expected.get(it)
                        )
                    })
                }
                other => Some(format!("{other:?}")),
            };
            violations.extend(
                detail.map(|it| {
                    Violation::new("wrong total", format!("site {site}, {stream}: {it}"))
                }),
            );
        }
        let entry = |it: &Increment<'_>| {
            it.answers().next().map(|(_, seq, val)| Entry {
                seq,
                subject: it.subject.into(),
                value: val.to_string(),
            })
        };
        let mut entries: Vec<_> = increments
            .iter()
            .filter(|it| it.feeds(site, COUNT))
            .filter_map(entry)
            .collect();
        entries.sort();
        violations.extend(watches(history, site, COUNT, &entries));
    }
    violations
}
