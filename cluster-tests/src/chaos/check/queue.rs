//! The work queue: every job is delivered, and none again once its ack has been confirmed.

use std::collections::{HashMap, HashSet};

use super::{Violation, last_reply, sites};
use crate::history::{Call, Record, Reply};

/// Each job that was delivered, with the fetch that got it.
fn deliveries(history: &[Record]) -> impl Iterator<Item = (u64, &Record)> {
    history.iter().flat_map(|fetch| {
        let jobs = if let Reply::Jobs(jobs) = &fetch.reply {
            &jobs[..]
        } else {
            &[]
        };
        jobs.iter().map(move |job| (*job, fetch))
    })
}

pub fn safety(history: &[Record]) -> Vec<Violation> {
    // The earliest stays.
    let confirmed = history
        .iter()
        .rev()
        .filter_map(|record| match (&record.call, &record.reply) {
            (Call::Ack { job }, Reply::Done) => Some((*job, record.ended)),
            _ => None,
        });
    let confirmed: HashMap<_, _> = confirmed.collect();
    let late = deliveries(history)
        .filter(|(job, fetch)| confirmed.get(job).is_some_and(|at| *at < fetch.began));
    late.map(|(job, fetch)| {
        Violation::new(
            "delivered after its ack",
            format!("job {job} at {}", fetch.ended),
        )
    })
    .collect()
}

pub fn convergence(history: &[Record]) -> Vec<Violation> {
    let tried = history
        .iter()
        .filter_map(|record| match (&record.call, &record.reply) {
            (Call::Ack { job }, Reply::Done | Reply::Unknown(_)) => Some(*job),
            _ => None,
        });
    let (tried, mut violations): (HashSet<_>, _) = (tried.collect(), Vec::new());
    for record in history {
        if let (Call::Enqueue { job }, Reply::Done) = (&record.call, &record.reply)
            && !tried.contains(job)
        {
            violations.push(Violation::new(
                "lost job",
                format!("site {}: job {job}", record.site),
            ));
        }
    }
    for site in sites(history) {
        let backlog = last_reply(history, site, &Call::Backlog);
        if backlog != Some(&Reply::Number(0)) {
            violations.push(Violation::new(
                "stuck queue",
                format!("site {site}: {backlog:?}"),
            ));
        }
    }
    violations
}
