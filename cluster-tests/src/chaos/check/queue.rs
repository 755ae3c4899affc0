//! The checks of the work queue: every job is delivered, and none is delivered again once its ack
//! has been confirmed.

use std::collections::{HashMap, HashSet};

use super::{Violation, last_reply, sites};
use crate::history::{Call, Record, Reply};

/// Checks that no fetch has got a job whose ack was confirmed before the fetch began.
pub fn safety(history: &[Record]) -> Vec<Violation> {
    // When each job's ack was first confirmed.
    let mut confirmed_at = HashMap::new();
    for record in history {
        if let (Call::Ack { job }, Reply::Done) = (&record.call, &record.reply) {
            confirmed_at.entry(*job).or_insert(record.ended);
        }
    }

    let mut violations = Vec::new();
    for fetch in history {
        let Reply::Jobs(jobs) = &fetch.reply else {
            continue;
        };
        for job in jobs {
            if confirmed_at
                .get(job)
                .is_some_and(|time| *time < fetch.began)
            {
                let detail = format!("job {job} at {}", fetch.ended);
                violations.push(Violation::new("delivered after its ack", detail));
            }
        }
    }
    violations
}

/// Checks that the queue ends empty, and that no job has left it without a worker's ack.
pub fn convergence(history: &[Record]) -> Vec<Violation> {
    let mut possibly_acked = HashSet::new();
    for record in history {
        if let (Call::Ack { job }, Reply::Done | Reply::Unknown(_)) = (&record.call, &record.reply)
        {
            possibly_acked.insert(*job);
        }
    }

    let mut violations = Vec::new();
    for record in history {
        if let (Call::Enqueue { job }, Reply::Done) = (&record.call, &record.reply)
            && !possibly_acked.contains(job)
        {
            let detail = format!("site {}: job {job}", record.site);
            violations.push(Violation::new("lost job", detail));
        }
    }

    for site in sites(history) {
        let backlog = last_reply(history, site, &Call::Backlog);
        if backlog != Some(&Reply::Number(0)) {
            let detail = format!("site {site}: {backlog:?}");
            violations.push(Violation::new("stuck queue", detail));
        }
    }
    violations
}
