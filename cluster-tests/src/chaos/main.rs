//! The chaos test, which `scripts/chaos` runs in containers.
//!
//! Each machine runs an [`agent`], which runs a node and does to it what it is told. One more container runs the
//! [`workload`] and the [`faults`], writes down the [`history`], and hands that to the [`check`].

mod agent;
mod check;
mod damage;
mod faults;
mod history;
mod orders;
mod run;
mod sites;
mod workload;

use std::{path::PathBuf, process::ExitCode};

use clap::Parser;

#[derive(Parser)]
enum Command {
    /// Run a node, and take orders
    Agent(agent::Args),
    /// Apply the workload and the faults, and check what happened
    Run(run::Args),
    /// Check a history that a run has kept
    Check { history: PathBuf },
}

#[tokio::main]
async fn main() -> anyhow::Result<ExitCode> {
    let violations = match Command::parse() {
        Command::Agent(args) => return agent::serve(args).await.map(|()| ExitCode::SUCCESS),
        Command::Run(args) => run::run(args).await?,
        Command::Check { history } => check::all(&history::read(&history)?),
    };
    check::summarize(&violations)
        .iter()
        .for_each(|line| println!("{line}"));
    Ok(if violations.is_empty() {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    })
}
