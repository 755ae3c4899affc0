//! The checker, which judges a history. It sees only the records, and never calls the cluster.
//!
//! There are two kinds of check. [`safety`] is what has to hold at any time, even in a run that was
//! cut short. [`convergence`] is what has to hold once the faults are over, and it needs the final
//! reads. Each kind of client has its checks in a file of its own.

mod counters;
mod guarded;
mod keys;
mod linear;
mod metering;
mod queue;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

use crate::history::{Call, Entry, Record, Reply};

/// A summary shows the details of this many violations of each kind.
const DETAILS_PER_KIND: usize = 3;

/// Something in a history that a correct cluster could not have done.
#[derive(Debug, PartialEq)]
pub struct Violation {
    /// A short name, such as "lost write". `scripts/check-chaos` looks for some of these.
    pub kind: &'static str,
    detail: String,
}

impl Violation {
    pub fn new(kind: &'static str, detail: String) -> Self {
        Self { kind, detail }
    }
}

/// Makes all checks of a complete history.
pub fn all(history: &[Record]) -> Vec<Violation> {
    let mut violations = safety(history);
    violations.extend(convergence(history));
    violations
}

/// Checks what has to hold at any time.
pub fn safety(history: &[Record]) -> Vec<Violation> {
    let mut violations = counters::safety(history);
    violations.extend(keys::safety(history));
    violations.extend(queue::safety(history));
    violations.extend(guarded::safety(history));
    violations.extend(metering::safety(history));
    violations
}

/// Checks what has to hold in the end.
pub fn convergence(history: &[Record]) -> Vec<Violation> {
    let mut violations = counters::convergence(history);
    violations.extend(check_digests(history));
    violations.extend(keys::convergence(history));
    violations.extend(queue::convergence(history));
    violations.extend(metering::convergence(history));
    violations
}

/// Formats the violations by kind, each with its count and its first few details.
pub fn summarize(violations: &[Violation]) -> Vec<String> {
    let details = violations
        .iter()
        .map(|violation| (violation.kind, &violation.detail));

    let mut lines = Vec::new();
    for (kind, details) in group_by_key(details) {
        lines.push(format!("VIOLATION: {kind} ({})", details.len()));
        for detail in details.iter().take(DETAILS_PER_KIND) {
            lines.push(format!("  {detail}"));
        }
    }
    lines
}

/// Gathers the values of each key, in the order in which they come.
fn group_by_key<K: Ord, V>(pairs: impl IntoIterator<Item = (K, V)>) -> BTreeMap<K, Vec<V>> {
    let mut groups = BTreeMap::<K, Vec<V>>::new();
    for (key, value) in pairs {
        groups.entry(key).or_default().push(value);
    }
    groups
}

/// The numbers of the sites that the history mentions.
fn sites(history: &[Record]) -> BTreeSet<usize> {
    history.iter().map(|record| record.site).collect()
}

/// The reply to one of the final reads at `site`, if the history has it.
fn last_reply<'a>(history: &'a [Record], site: usize, call: &Call) -> Option<&'a Reply> {
    history
        .iter()
        .rfind(|record| record.site == site && record.call == *call)
        .map(|record| &record.reply)
}

/// Checks that all replicas of each stream have reported a digest, and the same one.
fn check_digests(history: &[Record]) -> Vec<Violation> {
    let mut violations = Vec::new();
    for record in history {
        if !matches!(record.call, Call::Digests { .. }) {
            continue;
        }
        let agree = match &record.reply {
            Reply::Digests(digests) => digests.iter().all(|digest| *digest == digests[0]),
            _ => false,
        };
        if !agree {
            let detail = format!("{:?}: {:?}", record.call, record.reply);
            violations.push(Violation::new("replicas differ", detail));
        }
    }
    violations
}

/// Checks that each watch of `stream` at `site` has seen exactly `expected`, in that order.
fn check_watches(
    history: &[Record],
    site: usize,
    stream: &str,
    expected: &[Entry],
) -> Vec<Violation> {
    let mut seen_by_watcher = BTreeMap::<usize, Vec<&Entry>>::new();
    for record in history.iter().filter(|record| record.site == site) {
        if let Call::Watch {
            stream: watched,
            watcher,
        } = &record.call
            && watched == stream
        {
            // A watcher is checked even if it has got no entry at all.
            let seen = seen_by_watcher.entry(*watcher).or_default();
            if let Reply::Entry(entry) = &record.reply {
                seen.push(entry);
            }
        }
    }

    let mut violations = Vec::new();
    for (watcher, seen) in seen_by_watcher {
        // Going one past the end finds an entry too many.
        for index in 0..=expected.len() {
            let seen = seen.get(index).copied();
            let expected = expected.get(index);
            if seen != expected {
                let detail = format!(
                    "site {site}, watcher {watcher} of {stream}: \
                     {seen:?} in the place of {expected:?}"
                );
                violations.push(Violation::new("gap in a watch", detail));
                break;
            }
        }
    }
    violations
}
