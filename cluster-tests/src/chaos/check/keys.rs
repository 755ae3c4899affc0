//! Keys: compare-and-set is linearizable, and what is stored in the end is what was acknowledged.

use std::collections::{HashMap, HashSet};

use todc_utils::Specification;

use super::{
    Violation, grouped, last_reply,
    linear::{Timed, is_linearizable},
    sites, watches,
};
use crate::history::{Call, Entry, KEYS, Record, Reply};

#[derive(Debug, Clone)]
enum Operation {
    Read(u64, String),
    Swap {
        expected: u64,
        revision: u64,
        value: String,
    },
    Conflict {
        expected: u64,
    },
}

struct Key;

impl Specification for Key {
    type State = (u64, String);
    type Operation = Operation;

    fn init() -> Self::State {
        Self::State::default()
    }

    fn apply(operation: &Operation, state: &Self::State) -> (bool, Self::State) {
        match operation {
            Operation::Read(revision, value) => {
                ((revision, value) == (&state.0, &state.1), state.clone())
            }
            Operation::Conflict { expected } => (*expected != state.0, state.clone()),
            Operation::Swap {
                expected,
                revision,
                value,
            } => (
                *expected == state.0 && revision > expected,
                (*revision, value.clone()),
            ),
        }
    }
}

pub fn safety(history: &[Record]) -> Vec<Violation> {
    // A swap of unknown outcome has taken effect if anybody has seen its value.
    let seen = history
        .iter()
        .flat_map(|record| match (&record.call, &record.reply) {
            (Call::Watch { stream, .. }, _) if stream != KEYS => &[],
            (_, Reply::Entry(entry)) => std::slice::from_ref(entry),
            (_, Reply::Entries(entries)) => entries,
            _ => &[],
        });
    let revisions: HashMap<_, _> = seen.map(|entry| (&entry.value, entry.seq)).collect();
    let operations = history.iter().filter_map(
        |Record {
             site,
             began,
             ended,
             call,
             reply,
         }| {
            let (key, ended, operation) = match (call, reply) {
                (Call::Get { key }, Reply::Entry(it)) => {
                    (key, *ended, Operation::Read(it.seq, it.value.clone()))
                }
                (
                    Call::Swap {
                        key,
                        expected,
                        value,
                    },
                    _,
                ) => {
                    let swap = |revision| Operation::Swap {
                        expected: *expected,
                        revision,
                        value: value.clone(),
                    };
                    match reply {
                        Reply::Number(revision) => (key, *ended, swap(*revision as u64)),
                        Reply::Unknown(_) => (key, u64::MAX, swap(*revisions.get(value)?)),
                        Reply::Conflict => (
                            key,
                            *ended,
                            Operation::Conflict {
                                expected: *expected,
                            },
                        ),
                        _ => return None,
                    }
                }
                _ => return None,
            };
            Some((
                (site, key),
                Timed {
                    began: *began,
                    ended,
                    operation,
                },
            ))
        },
    );
    let flaw = |((site, key), operations)| {
        let detail = format!("site {site}, key {key}");
        (!is_linearizable::<Key>(operations)).then(|| Violation::new("not linearizable", detail))
    };
    grouped(operations).into_iter().filter_map(flaw).collect()
}

pub fn convergence(history: &[Record]) -> Vec<Violation> {
    let mut violations = Vec::new();
    for site in sites(history) {
        let stored = match last_reply(history, site, &Call::StoredKeys) {
            Some(Reply::Entries(stored)) => stored,
            other => {
                return vec![Violation::new(
                    "lost write",
                    format!("site {site}: {other:?}"),
                )];
            }
        };
        let (mut unexplained, mut unknown): (HashSet<_>, _) =
            (stored.iter().collect(), HashSet::new());
        for record in history.iter().filter(|record| record.site == site) {
            let Call::Swap { key, value, .. } = &record.call else {
                continue;
            };
            if let Reply::Number(revision) = record.reply {
                let entry = Entry {
                    seq: revision as u64,
                    subject: key.clone(),
                    value: value.clone(),
                };
                if !unexplained.remove(&entry) {
                    violations.push(Violation::new(
                        "lost write",
                        format!("site {site}: {entry:?}"),
                    ));
                }
            } else if let Reply::Unknown(_) = record.reply {
                unknown.insert(value);
            }
        }
        let strays = stored
            .iter()
            .filter(|entry| unexplained.contains(entry) && !unknown.remove(&entry.value));
        violations.extend(
            strays.map(|it| {
                Violation::new("applied, though refused", format!("site {site}: {it:?}"))
            }),
        );
        violations.extend(watches(history, site, KEYS, stored));
    }
    violations
}
