//! Judges a history.

mod counters;
mod guarded;
mod keys;
mod linear;
mod queue;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

use crate::history::{Call, Entry, Record, Reply};

const SHOWN_OF_A_KIND: usize = 3;

#[derive(Debug, PartialEq)]
pub struct Violation {
    pub kind: &'static str,
    detail: String,
}

impl Violation {
    pub fn new(kind: &'static str, detail: String) -> Self {
        Self { kind, detail }
    }
}

pub fn all(history: &[Record]) -> Vec<Violation> {
    [safety(history), convergence(history)]
        .into_iter()
        .flatten()
        .collect()
}

/// What must hold at any time.
pub fn safety(history: &[Record]) -> Vec<Violation> {
    [
        counters::safety(history),
        keys::safety(history),
        queue::safety(history),
        guarded::safety(history),
    ]
    .into_iter()
    .flatten()
    .collect()
}

/// What must hold in the end.
pub fn convergence(history: &[Record]) -> Vec<Violation> {
    let mut violations = [
        counters::convergence(history),
        keys::convergence(history),
        queue::convergence(history),
    ];
    for record in history
        .iter()
        .filter(|record| matches!(record.call, Call::Digests { .. }))
    {
        if !matches!(&record.reply, Reply::Digests(all) if all.iter().all(|digest| *digest == all[0]))
        {
            violations[0].push(Violation::new(
                "replicas differ",
                format!("{:?}: {:?}", record.call, record.reply),
            ));
        }
    }
    violations.into_iter().flatten().collect()
}

pub fn summarize(violations: &[Violation]) -> Vec<String> {
    let mut lines = Vec::new();
    for (kind, details) in grouped(
        violations
            .iter()
            .map(|violation| (violation.kind, &violation.detail)),
    ) {
        lines.push(format!("VIOLATION: {kind} ({})", details.len()));
        lines.extend(
            details
                .iter()
                .take(SHOWN_OF_A_KIND)
                .map(|detail| format!("  {detail}")),
        );
    }
    lines
}

fn grouped<K: Ord, V>(pairs: impl IntoIterator<Item = (K, V)>) -> BTreeMap<K, Vec<V>> {
    let mut groups = BTreeMap::<K, Vec<V>>::new();
    pairs
        .into_iter()
        .for_each(|(key, value)| groups.entry(key).or_default().push(value));
    groups
}

fn sites(history: &[Record]) -> BTreeSet<usize> {
    history.iter().map(|record| record.site).collect()
}

/// What a call that is made once, at the end, has found.
fn last_reply<'a>(history: &'a [Record], site: usize, call: &Call) -> Option<&'a Reply> {
    history
        .iter()
        .rfind(|record| record.site == site && record.call == *call)
        .map(|record| &record.reply)
}

/// Each watch of `stream` has to have seen exactly `expected`, in that order.
fn watches(history: &[Record], site: usize, stream: &str, expected: &[Entry]) -> Vec<Violation> {
    let events = history.iter().filter_map(|record| match &record.call {
        Call::Watch {
            stream: its,
            watcher,
        } if record.site == site && its == stream => Some((watcher, &record.reply)),
        _ => None,
    });
    let flaw = |(watcher, replies): (&usize, Vec<&Reply>)| {
        let mut seen = replies.into_iter().filter_map(|it| {
            if let Reply::Entry(entry) = it {
                Some(entry)
            } else {
                None
            }
        });
        let mut pairs = expected
            .iter()
            .map(Some)
            .chain([None])
            .map(|expected| (expected, seen.next()));
        let (expected, seen) = pairs.find(|(expected, seen)| expected != seen)?;
        let detail = format!(
            "site {site}, watcher {watcher} of {stream}: {seen:?} in the place of {expected:?}"
        );
        Some(Violation::new("gap in a watch", detail))
    };
    grouped(events).into_iter().filter_map(flaw).collect()
}
