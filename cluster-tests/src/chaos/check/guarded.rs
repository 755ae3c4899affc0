//! A quota is never overdrawn, transfers keep their sum, and a lock has one holder at a time.

use std::collections::BTreeMap;

use super::{Violation, grouped};
use crate::history::{ACCOUNTS, Call, OPENING_BALANCE, QUOTA, Record, Reply};

pub fn safety(history: &[Record]) -> Vec<Violation> {
    let sites = grouped(history.iter().map(|record| (record.site, record)));
    sites
        .values()
        .flat_map(|records| [bounds(records), fences(records)])
        .flatten()
        .collect()
}

fn bounds(records: &[&Record]) -> Vec<Violation> {
    let mut takers = BTreeMap::new();
    let flaw = |record: &&Record| {
        let kind = match (&record.call, &record.reply) {
            (Call::Take { subject, id }, Reply::Number(val)) => {
                let is_its_own = *takers.entry((subject.clone(), *val)).or_insert(*id) == *id;
                (!is_its_own || *val > QUOTA).then_some("quota overdrawn")
            }
            (Call::Take { .. }, Reply::OutOfBounds(val)) => {
                (*val != QUOTA).then_some("refused within bounds")
            }
            (Call::Transfer { amount }, Reply::OutOfBounds(val)) => {
                (!(0..*amount).contains(val)).then_some("refused within bounds")
            }
            (Call::Audit, Reply::Totals(all)) if all.values().any(|balance| *balance < 0) => {
                Some("account overdrawn")
            }
            (Call::Audit, Reply::Totals(all)) => {
                (all.values().sum::<i64>() != ACCOUNTS * OPENING_BALANCE).then_some("sum changed")
            }
            _ => None,
        };
        kind.map(|kind| Violation::new(kind, format!("{record:?}")))
    };
    records.iter().filter_map(flaw).collect()
}

fn fences(records: &[&Record]) -> Vec<Violation> {
    let granted = records
        .iter()
        .filter_map(|record| match (&record.call, &record.reply) {
            (Call::Lock, Reply::Number(fence)) => Some((*fence as u64, *record)),
            _ => None,
        });
    let (holders, mut violations, mut latest_start) = (grouped(granted), Vec::new(), 0);
    for (fence, grants) in &holders {
        // One with a lower fence has asked only after this one had its answer.
        if grants.len() > 1 || grants[0].ended < latest_start {
            violations.push(Violation::new(
                "fences out of order",
                format!("{fence}: {grants:?}"),
            ));
        }
        latest_start = latest_start.max(grants[0].began);
    }
    for record in records {
        if let (Call::Guarded { fence }, Reply::Number(revision)) = (&record.call, &record.reply)
            && holders
                .range(fence + 1..)
                .next()
                .is_some_and(|(next, _)| *next < *revision as u64)
        {
            violations.push(Violation::new("two holders", format!("{record:?}")));
        }
    }
    violations
}
