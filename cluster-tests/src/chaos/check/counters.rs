//! The checks of counters.
//!
//! Each increment counts exactly once, and the counters of `COUNT` and `QUIET` are linearizable.
//! Aggregates and `multi_site` counters may lag, but are never ahead of what was sent. In the end,
//! every counter has its exact total.

use std::collections::{BTreeMap, BTreeSet};

use todc_utils::Specification;

use super::{
    Violation, check_watches, group_by_key, last_reply,
    linear::{Timed, is_linearizable},
    sites,
};
use crate::history::{COUNT, Call, Entry, QUIET, Record, Reply, SITES, TOTAL};

/// The streams whose counters have to be linearizable.
const LINEARIZABLE: [&str; 2] = [COUNT, QUIET];

/// All attempts at one increment, which share a message id.
struct Increment<'a> {
    site: usize,
    stream: &'a str,
    subject: &'a str,
    amount: i64,
    /// There is at least one attempt, and they are in the order in which they were made.
    attempts: Vec<&'a Record>,
}

/// The answer to a successful attempt.
struct Receipt {
    received_at: u64,
    seq: u64,
    val: i64,
}

impl Increment<'_> {
    /// When the first attempt began.
    fn began(&self) -> u64 {
        self.attempts[0].began
    }

    fn receipts(&self) -> impl Iterator<Item = Receipt> {
        self.attempts
            .iter()
            .filter_map(|attempt| match attempt.reply {
                Reply::Added { seq, val, .. } => Some(Receipt {
                    received_at: attempt.ended,
                    seq,
                    val,
                }),
                _ => None,
            })
    }

    fn first_receipt(&self) -> Option<Receipt> {
        self.receipts().next()
    }

    /// Whether this increment is counted, sooner or later, in `stream` at `site`.
    fn counts_in(&self, site: usize, stream: &str) -> bool {
        match stream {
            TOTAL => self.stream == COUNT,
            SITES => self.stream == SITES,
            _ => self.stream == stream && self.site == site,
        }
    }

    /// Checks that the replies to the attempts agree with each other.
    fn check_attempts(&self) -> Option<Violation> {
        let replies: Vec<_> = self.attempts.iter().map(|attempt| &attempt.reply).collect();
        let first_not_refused = replies
            .iter()
            .find(|reply| !matches!(reply, Reply::NotApplied(_)));
        let distinct_receipts: BTreeSet<_> = self
            .receipts()
            .map(|receipt| (receipt.seq, receipt.val))
            .collect();

        let kind = match first_not_refused {
            // It can only be a duplicate of an attempt that was reported as not applied.
            Some(Reply::Added {
                duplicate: true, ..
            }) => "applied, though refused",
            _ if distinct_receipts.len() > 1 => "counted twice",
            _ => return None,
        };
        let call = &self.attempts[0].call;
        let detail = format!("site {}, {call:?}: {replies:?}", self.site);
        Some(Violation::new(kind, detail))
    }
}

/// Gathers the attempts of each increment. The increments are in the order of their ids.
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
    group_by_key(attempts)
        .into_iter()
        .map(|((_, site, stream, subject, amount), attempts)| Increment {
            site,
            stream,
            subject,
            amount,
            attempts,
        })
        .collect()
}

/// A successful read of a counter.
struct Read<'a> {
    site: usize,
    stream: &'a str,
    subject: &'a str,
    began: u64,
    ended: u64,
    value: i64,
}

fn reads(history: &[Record]) -> Vec<Read<'_>> {
    let mut reads = Vec::new();
    for record in history {
        if let Call::Load { stream, subject } = &record.call
            && let Reply::Number(value) = record.reply
        {
            reads.push(Read {
                site: record.site,
                stream,
                subject,
                began: record.began,
                ended: record.ended,
                value,
            });
        }
    }
    reads
}

/// The model of a counter, for the check of linearizability.
struct Counter;

/// An increment, or a read, which is taken as an increment of 0.
#[derive(Debug, Clone)]
struct Operation {
    amount: i64,
    /// The counter's value afterwards, if the caller has learnt it.
    value_after: Option<i64>,
}

impl Specification for Counter {
    type State = i64;
    type Operation = Operation;

    fn init() -> i64 {
        0
    }

    /// Returns whether `operation` is possible when the counter has `value`, and the next value.
    fn apply(operation: &Operation, value: &i64) -> (bool, i64) {
        let next_value = value + operation.amount;
        let is_possible = operation.value_after.is_none_or(|seen| seen == next_value);
        (is_possible, next_value)
    }
}

/// Checks what has to hold of counters at any time.
pub fn safety(history: &[Record]) -> Vec<Violation> {
    let increments = increments(history);
    let reads = reads(history);

    let mut violations: Vec<_> = increments
        .iter()
        .filter_map(Increment::check_attempts)
        .collect();
    violations.extend(check_sequences(&increments));
    violations.extend(check_lagging_reads(&increments, &reads));
    violations.extend(check_linearizability(&increments, &reads));
    violations
}

/// Checks that no stream has given one sequence to two increments, which would mean that it has
/// lost the first. This shows a lost write even if the cluster never recovers.
fn check_sequences(increments: &[Increment<'_>]) -> Vec<Violation> {
    let calls = increments.iter().filter_map(|increment| {
        let seq = increment.first_receipt()?.seq;
        let call = &increment.attempts[0].call;
        Some(((increment.site, increment.stream, seq), call))
    });

    let mut violations = Vec::new();
    for ((site, stream, seq), calls) in group_by_key(calls) {
        if calls.len() > 1 {
            let detail = format!("site {site}, sequence {seq} of {stream}: {calls:?}");
            violations.push(Violation::new("lost write", detail));
        }
    }
    violations
}

/// Checks the reads of counters that may lag. All amounts are positive, so such a read lies between
/// two sums.
///
/// It includes at least the increments that the same stream at the same site had acknowledged
/// before the read began. It includes at most those that had been begun anywhere when it ended.
fn check_lagging_reads(increments: &[Increment<'_>], reads: &[Read<'_>]) -> Vec<Violation> {
    let by_subject = group_by_key(
        increments
            .iter()
            .map(|increment| (increment.subject, increment)),
    );

    let mut violations = Vec::new();
    for read in reads {
        if LINEARIZABLE.contains(&read.stream) {
            continue;
        }

        let mut lowest = 0;
        let mut highest = 0;
        for increment in by_subject.get(read.subject).into_iter().flatten() {
            if !increment.counts_in(read.site, read.stream) {
                continue;
            }
            if increment.began() <= read.ended {
                highest += increment.amount;
            }
            let is_local = increment.stream == read.stream && increment.site == read.site;
            let is_before_read = |receipt: Receipt| receipt.received_at < read.began;
            if is_local && increment.receipts().any(is_before_read) {
                lowest += increment.amount;
            }
        }

        if !(lowest..=highest).contains(&read.value) {
            let detail = format!(
                "site {}, {} {}: {} at {}, not from {lowest} to {highest}",
                read.site, read.stream, read.subject, read.value, read.ended
            );
            violations.push(Violation::new("impossible value", detail));
        }
    }
    violations
}

/// Checks each counter of the [`LINEARIZABLE`] streams.
fn check_linearizability(increments: &[Increment<'_>], reads: &[Read<'_>]) -> Vec<Violation> {
    let mut operations = Vec::new();
    for increment in increments {
        if LINEARIZABLE.contains(&increment.stream) {
            // An increment that has no receipt may take effect at any later time.
            let receipt = increment.first_receipt();
            let timed = Timed {
                began: increment.began(),
                ended: receipt
                    .as_ref()
                    .map_or(u64::MAX, |receipt| receipt.received_at),
                operation: Operation {
                    amount: increment.amount,
                    value_after: receipt.map(|receipt| receipt.val),
                },
            };
            operations.push(((increment.site, increment.subject), timed));
        }
    }
    for read in reads {
        if LINEARIZABLE.contains(&read.stream) {
            let timed = Timed {
                began: read.began,
                ended: read.ended,
                operation: Operation {
                    amount: 0,
                    value_after: Some(read.value),
                },
            };
            operations.push(((read.site, read.subject), timed));
        }
    }

    let mut violations = Vec::new();
    for ((site, subject), operations) in group_by_key(operations) {
        if !is_linearizable::<Counter>(operations) {
            let detail = format!("site {site}, counter {subject}");
            violations.push(Violation::new("not linearizable", detail));
        }
    }
    violations
}

/// Checks the final totals, and that each watch of `COUNT` has seen every value.
pub fn convergence(history: &[Record]) -> Vec<Violation> {
    let increments = increments(history);
    let mut violations = Vec::new();
    for site in sites(history) {
        for stream in [COUNT, QUIET, TOTAL, SITES] {
            if let Some(mismatch) = find_wrong_total(history, &increments, site, stream) {
                let detail = format!("site {site}, {stream}: {mismatch}");
                violations.push(Violation::new("wrong total", detail));
            }
        }

        let expected = acknowledged_values(&increments, site);
        violations.extend(check_watches(history, site, COUNT, &expected));
    }
    violations
}

/// Describes the first counter of `stream` at `site` whose final value is not the sum of its
/// increments. Every increment was repeated until it succeeded, so all of them count.
fn find_wrong_total(
    history: &[Record],
    increments: &[Increment<'_>],
    site: usize,
    stream: &str,
) -> Option<String> {
    let call = Call::Totals {
        stream: stream.into(),
    };
    let found = match last_reply(history, site, &call) {
        Some(Reply::Totals(found)) => found,
        other => return Some(format!("{other:?}")),
    };

    let mut expected = BTreeMap::<String, i64>::new();
    for increment in increments {
        if increment.counts_in(site, stream) {
            *expected.entry(increment.subject.to_owned()).or_default() += increment.amount;
        }
    }

    for subject in expected.keys().chain(found.keys()) {
        let found = found.get(subject);
        let expected = expected.get(subject);
        if found != expected {
            return Some(format!("{subject} is {found:?}, and not {expected:?}"));
        }
    }
    None
}

/// The values that the receipts show for `COUNT` at `site`, in the order of their sequences.
fn acknowledged_values(increments: &[Increment<'_>], site: usize) -> Vec<Entry> {
    let mut entries = Vec::new();
    for increment in increments {
        if increment.counts_in(site, COUNT)
            && let Some(receipt) = increment.first_receipt()
        {
            entries.push(Entry {
                seq: receipt.seq,
                subject: increment.subject.into(),
                value: receipt.val.to_string(),
            });
        }
    }
    entries.sort();
    entries
}
