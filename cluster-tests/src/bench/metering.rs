//! The rows for limits and holds. Each run measures two workloads, one after the other.

use std::time::Duration;

use anyhow::Context;

use crate::{
    Args,
    load::Operation,
    rates::{self, Workload},
    redis,
    report::{Figures, RATE},
    servers::System,
};

fn measure(args: &Args, system: System, operation: Operation) -> anyhow::Result<Figures> {
    let workload = Workload::on_counters(operation);
    let duration = Duration::from_secs(args.seconds);
    match system {
        System::Redis => redis::measure(args, &workload, duration),
        _ => rates::measure(args, system, &workload, duration),
    }
}

fn rate_in(figures: &Figures) -> anyhow::Result<f64> {
    let rate = figures.iter().find(|(name, _)| *name == RATE);
    Ok(rate.context("a run has no rate")?.1)
}

/// Measures increments with windows and limits, and compares them with plain ones.
pub fn limited(args: &Args, system: System) -> anyhow::Result<Figures> {
    let plain_rate = rate_in(&measure(args, system, Operation::Increment)?)?;
    let mut figures = measure(args, system, Operation::LimitedIncrement)?;
    let part = rate_in(&figures)? / plain_rate;
    figures.extend([("Plain, per second", plain_rate), ("× plain", part)]);
    Ok(figures)
}

/// Measures holds whose ids come in order, and holds whose ids are scattered.
pub fn holds(args: &Args) -> anyhow::Result<Figures> {
    let measure = |in_order| measure(args, System::RustClient, Operation::Hold { in_order });
    let mut figures = measure(true)?;
    figures.push(("With random ids, per second", rate_in(&measure(false)?)?));
    Ok(figures)
}
