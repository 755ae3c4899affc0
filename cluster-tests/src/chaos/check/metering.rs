//! The checks of limits and holds: no window lets more pass than its limit, and each hold ends
//! exactly once.

use std::collections::{BTreeMap, BTreeSet};

use super::{Violation, group_by_key, last_reply, sites};
use crate::history::{Call, QUOTA, Record, Reply, SETTLED};

pub fn safety(history: &[Record]) -> Vec<Violation> {
    let mut violations = check_limits(history);
    for (id, records) in ended_holds(history) {
        let states = BTreeSet::from_iter(records.iter().filter_map(|record| ending_in(record)));
        let is_ender = |record: &&&Record| {
            matches!(
                record.reply,
                Reply::HoldIs {
                    by_this_call: true,
                    ..
                }
            )
        };
        if states.len() > 1 || records.iter().filter(is_ender).count() > 1 {
            violations.push(Violation::new(
                "hold ended twice",
                format!("{id}: {records:?}"),
            ));
        }
    }
    violations
}

/// Checks that each increment within a limit has a total of its own in its window, up to the limit,
/// and that none was refused below it.
fn check_limits(history: &[Record]) -> Vec<Violation> {
    let mut totals = BTreeSet::new();
    let mut violations = Vec::new();
    for record in history {
        let Call::Use { subject, .. } = &record.call else {
            continue;
        };
        let kind = match record.reply {
            Reply::WithinLimit { window, used } => {
                let is_new = totals.insert((record.site, subject, window, used));
                if is_new && used <= QUOTA {
                    continue;
                }
                "limit crossed"
            }
            Reply::OverLimit(used) if used > QUOTA => "limit crossed",
            Reply::OverLimit(used) if used < QUOTA => "refused within a limit",
            _ => continue,
        };
        violations.push(Violation::new(kind, format!("{record:?}")));
    }
    violations
}

/// How the hold that `record` is about has ended, if its reply says that it has.
fn ending_in(record: &Record) -> Option<&str> {
    match &record.reply {
        Reply::HoldIs { state, .. } if state != "open" => Some(state),
        _ => None,
    }
}

/// The records which say that a hold has ended, by its id. No two sites have the same id.
fn ended_holds(history: &[Record]) -> BTreeMap<u64, Vec<&Record>> {
    group_by_key(history.iter().filter_map(|record| match record.call {
        Call::Hold { id } | Call::EndHold { id } => ending_in(record).map(|_| (id, record)),
        _ => None,
    }))
}

/// Checks that each hold has one stored correction, of the ending that its callers were told, and
/// that the stock is what the settled holds have left.
pub fn convergence(history: &[Record]) -> Vec<Violation> {
    let mut violations = Vec::new();
    for site in sites(history) {
        let corrections = last_reply(history, site, &Call::Corrections);
        let Some(Reply::Entries(corrections)) = corrections else {
            violations.push(Violation::new(
                "hold never ended",
                format!("site {site}: {corrections:?}"),
            ));
            continue;
        };
        let endings = corrections
            .iter()
            .map(|entry| (entry.subject.clone(), entry.value.as_str()));
        let endings = group_by_key(endings);
        for (id, states) in endings.iter().filter(|(_, states)| states.len() > 1) {
            violations.push(Violation::new(
                "hold ended twice",
                format!("{id}: {states:?}"),
            ));
        }

        for record in history.iter().filter(|record| record.site == site) {
            let (Call::Hold { id } | Call::EndHold { id }) = record.call else {
                continue;
            };
            let stored = endings.get(&id.to_string()).map(|states| states[0]);
            let kind = match (&record.call, &record.reply, stored) {
                (_, Reply::HoldIs { .. }, None) => "hold never ended",
                (_, _, Some(stored)) if ending_in(record).is_some_and(|told| told != stored) => {
                    "hold ended twice"
                }
                (Call::Hold { .. }, Reply::NotApplied(_), Some(_)) => "applied, though refused",
                _ => continue,
            };
            violations.push(Violation::new(
                kind,
                format!("{record:?}, stored as {stored:?}"),
            ));
        }

        let settled = endings.values().filter(|states| states[0] == "settled");
        let expected = SETTLED * settled.count() as i64;
        let stock = last_reply(history, site, &Call::Stock);
        if stock != Some(&Reply::Number(expected)) {
            let detail = format!("site {site}: the stock is {stock:?}, and not {expected}");
            violations.push(Violation::new("wrong total", detail));
        }
    }
    violations
}
