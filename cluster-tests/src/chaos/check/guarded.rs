//! The checks of guarded writes: a quota is never overdrawn, transfers keep the sum of the
//! accounts, and a lock has one holder at a time.

use std::collections::BTreeMap;

use super::{Violation, group_by_key};
use crate::history::{ACCOUNTS, Call, OPENING_BALANCE, QUOTA, Record, Reply};

/// Checks each site by itself, since sites share neither accounts nor locks.
pub fn safety(history: &[Record]) -> Vec<Violation> {
    let by_site = group_by_key(history.iter().map(|record| (record.site, record)));
    let mut violations = Vec::new();
    for records in by_site.values() {
        violations.extend(check_bounds(records));
        violations.extend(check_fences(records));
    }
    violations
}

/// Checks the quotas and the accounts. No bound is crossed, and no write is refused within bounds.
fn check_bounds(records: &[&Record]) -> Vec<Violation> {
    // For each value of each quota, this has the id of the first take that got it.
    let mut takers = BTreeMap::new();
    let mut violations = Vec::new();
    for record in records {
        let kind = match (&record.call, &record.reply) {
            (Call::Take { subject, id }, Reply::Number(val)) => {
                let first_taker = *takers.entry((subject, val)).or_insert(id);
                if first_taker == id && *val <= QUOTA {
                    continue;
                }
                "quota overdrawn"
            }
            (Call::Take { .. }, Reply::OutOfBounds(val)) if *val != QUOTA => {
                "refused within bounds"
            }
            (Call::Transfer { amount }, Reply::OutOfBounds(balance))
                if !(0..*amount).contains(balance) =>
            {
                "refused within bounds"
            }
            (Call::Audit, Reply::Totals(balances)) => {
                if balances.values().any(|balance| *balance < 0) {
                    "account overdrawn"
                } else if balances.values().sum::<i64>() != ACCOUNTS * OPENING_BALANCE {
                    "sum changed"
                } else {
                    continue;
                }
            }
            _ => continue,
        };
        violations.push(Violation::new(kind, format!("{record:?}")));
    }
    violations
}

/// Checks that fences are unique and rise with time, and that no holder has written after the next
/// one took the lock.
fn check_fences(records: &[&Record]) -> Vec<Violation> {
    let grants = records
        .iter()
        .filter_map(|record| match (&record.call, &record.reply) {
            (Call::Lock, Reply::Number(fence)) => Some((*fence as u64, *record)),
            _ => None,
        });
    let grants_by_fence = group_by_key(grants);
    let mut violations = Vec::new();

    // The latest time at which the holder of a lower fence began to ask for the lock. No higher
    // fence can have been granted before that.
    let mut latest_start = 0;
    for (fence, grants) in &grants_by_fence {
        if grants.len() > 1 || grants[0].ended < latest_start {
            let detail = format!("{fence}: {grants:?}");
            violations.push(Violation::new("fences out of order", detail));
        }
        latest_start = latest_start.max(grants[0].began);
    }

    // Fences are revisions of the same bucket as the guarded writes, so the two can be compared.
    for record in records {
        if let (Call::Guarded { fence }, Reply::Number(revision)) = (&record.call, &record.reply)
            && let Some((next_fence, _)) = grants_by_fence.range(fence + 1..).next()
            && *next_fence < *revision as u64
        {
            violations.push(Violation::new("two holders", format!("{record:?}")));
        }
    }
    violations
}
