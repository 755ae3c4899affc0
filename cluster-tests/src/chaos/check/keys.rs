//! The checks of keys: compare-and-set is linearizable, and what is stored in the end is what was
//! acknowledged.

use std::collections::{HashMap, HashSet};

use todc_utils::Specification;

use super::{
    Violation, check_watches, group_by_key, last_reply,
    linear::{Timed, is_linearizable},
    sites,
};
use crate::history::{Call, Entry, KEYS, Record, Reply};

/// A revision of a key. The default stands for a key that does not exist.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
struct Version {
    revision: u64,
    value: String,
}

/// A call on one key, with its result.
#[derive(Debug, Clone)]
enum Operation {
    Read(Version),
    /// A swap that has taken effect.
    Swap {
        expected: u64,
        written: Version,
    },
    /// A swap that was refused, because the key was not at the revision `expected`.
    Conflict {
        expected: u64,
    },
}

/// The model of a key, for the check of linearizability.
struct Key;

impl Specification for Key {
    type State = Version;
    type Operation = Operation;

    fn init() -> Version {
        Version::default()
    }

    /// Returns whether `operation` is possible when the key is at `current`, and the next version.
    fn apply(operation: &Operation, current: &Version) -> (bool, Version) {
        match operation {
            Operation::Read(seen) => (seen == current, current.clone()),
            Operation::Conflict { expected } => (*expected != current.revision, current.clone()),
            Operation::Swap { expected, written } => {
                let is_possible = *expected == current.revision && written.revision > *expected;
                (is_possible, written.clone())
            }
        }
    }
}

/// Checks that the reads and swaps of each key are linearizable.
pub fn safety(history: &[Record]) -> Vec<Violation> {
    let revisions = revisions_by_value(history);
    let operations = history.iter().filter_map(|record| {
        let (key, timed) = operation_of(record, &revisions)?;
        Some(((record.site, key), timed))
    });

    let mut violations = Vec::new();
    for ((site, key), operations) in group_by_key(operations) {
        if !is_linearizable::<Key>(operations) {
            let detail = format!("site {site}, key {key}");
            violations.push(Violation::new("not linearizable", detail));
        }
    }
    violations
}

/// The revision of each value that any read or watch of keys has seen.
fn revisions_by_value(history: &[Record]) -> HashMap<&str, u64> {
    let mut revisions = HashMap::new();
    for record in history {
        let entries = match (&record.call, &record.reply) {
            (Call::Watch { stream, .. }, _) if stream != KEYS => continue,
            (_, Reply::Entry(entry)) => std::slice::from_ref(entry),
            (_, Reply::Entries(entries)) => entries,
            _ => continue,
        };
        for entry in entries {
            revisions.insert(entry.value.as_str(), entry.seq);
        }
    }
    revisions
}

/// The key and the operation that `record` stands for, or `None` if it says nothing about a key.
fn operation_of<'a>(
    record: &'a Record,
    revisions: &HashMap<&str, u64>,
) -> Option<(&'a str, Timed<Operation>)> {
    let (key, operation) = match (&record.call, &record.reply) {
        (Call::Get { key }, Reply::Entry(entry)) => {
            let seen = Version {
                revision: entry.seq,
                value: entry.value.clone(),
            };
            (key, Operation::Read(seen))
        }
        (Call::Swap { key, expected, .. }, Reply::Conflict) => {
            let expected = *expected;
            (key, Operation::Conflict { expected })
        }
        (
            Call::Swap {
                key,
                expected,
                value,
            },
            reply,
        ) => {
            let revision = match reply {
                Reply::Number(revision) => *revision as u64,
                // A swap of unknown outcome has taken effect if anybody has seen its value.
                Reply::Unknown(_) => *revisions.get(value.as_str())?,
                _ => return None,
            };
            let swap = Operation::Swap {
                expected: *expected,
                written: Version {
                    revision,
                    value: value.clone(),
                },
            };
            (key, swap)
        }
        _ => return None,
    };

    // A call of unknown outcome may take effect after its caller has given up.
    let ended = match record.reply {
        Reply::Unknown(_) => u64::MAX,
        _ => record.ended,
    };
    let timed = Timed {
        began: record.began,
        ended,
        operation,
    };
    Some((key, timed))
}

/// Checks the revisions that are stored in the end, and that each watch has seen all of them.
pub fn convergence(history: &[Record]) -> Vec<Violation> {
    let mut violations = Vec::new();
    for site in sites(history) {
        let stored = match last_reply(history, site, &Call::StoredKeys) {
            Some(Reply::Entries(stored)) => stored,
            other => {
                let detail = format!("site {site}: {other:?}");
                return vec![Violation::new("lost write", detail)];
            }
        };
        violations.extend(check_stored(history, site, stored));
        violations.extend(check_watches(history, site, KEYS, stored));
    }
    violations
}

/// Checks that every acknowledged swap at `site` is in `stored`, and that anything else in it comes
/// from a swap of unknown outcome.
fn check_stored(history: &[Record], site: usize, stored: &[Entry]) -> Vec<Violation> {
    let mut violations = Vec::new();
    let mut unacknowledged: HashSet<_> = stored.iter().collect();
    let mut values_of_unknown_outcome = HashSet::new();

    for record in history.iter().filter(|record| record.site == site) {
        let Call::Swap { key, value, .. } = &record.call else {
            continue;
        };
        match record.reply {
            Reply::Number(revision) => {
                let entry = Entry {
                    seq: revision as u64,
                    subject: key.clone(),
                    value: value.clone(),
                };
                if !unacknowledged.remove(&entry) {
                    let detail = format!("site {site}: {entry:?}");
                    violations.push(Violation::new("lost write", detail));
                }
            }
            Reply::Unknown(_) => {
                values_of_unknown_outcome.insert(value);
            }
            _ => {}
        }
    }

    // Each swap of unknown outcome accounts for one stored entry at most.
    for entry in stored {
        if unacknowledged.contains(entry) && !values_of_unknown_outcome.remove(&entry.value) {
            let detail = format!("site {site}: {entry:?}");
            violations.push(Violation::new("applied, though refused", detail));
        }
    }
    violations
}
