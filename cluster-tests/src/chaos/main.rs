//! The chaos test, which `scripts/chaos` runs in containers.
//!
//! It puts a cluster under load, injects faults, and checks that every answer that the clients got
//! is one that a correct cluster could have given.
//!
//! Each node has a container of its own, called a *machine*. The machine runs an [`agent`], which
//! starts the node and carries out [`orders`], such as to cut the power or to [`damage`] a file.
//! One more container directs the [`run`]. It drives the [`workload`] against the [`sites`],
//! applies the [`faults`], writes every call into the [`history`], and hands that to the [`check`].
//!
//! A seed chooses the faults and their victims, but not the timing, so a run cannot be replayed
//! exactly. A history that has been kept can be checked again.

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
        Command::Agent(args) => {
            agent::serve(args).await?;
            return Ok(ExitCode::SUCCESS);
        }
        Command::Run(args) => run::run(args).await?,
        Command::Check { history } => check::all(&history::read(&history)?),
    };

    for line in check::summarize(&violations) {
        println!("{line}");
    }
    Ok(if violations.is_empty() {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    })
}
