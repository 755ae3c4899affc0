//! The `tally` command: it reads the command line, runs one subcommand, and gives the exit status.
//!
//! | Module | Job |
//! |---|---|
//! | `commands` | One module for each subcommand, with its flags and what it does |
//! | `options` | The flags that many commands share, and the client that they describe |
//! | `input` | Parsers for values, and readers for files |
//! | `spool` | The copy of a file that an import checks, and then counts |
//! | `setting_flags` | The settings of a stream or a consumer, as flags and as a file |
//! | `output` | Text for people, JSON for scripts, and errors with a hint |
//! | `local_cluster` | A cluster of child processes, for `demo`, `dev` and `bench` |
//! | `interrupt` | Ending a command at Ctrl-C |
//!
//! A command reaches a cluster through the Rust client, as any other program does, and leaves the
//! retries to that client and the rules of streams to the cluster. Scripts can rely on `--json`,
//! and on an exit status that tells a failure from an unknown outcome.
//!
//! Clap makes the `--help` text from the doc comments of the items that derive its traits. So what
//! only a reader of the code needs to know about such an item is in a plain comment.

#![allow(
    clippy::disallowed_methods,
    reason = "a command is no part of a node, and uses the real clock"
)]

mod commands;
mod input;
mod interrupt;
mod local_cluster;
mod options;
mod output;
mod setting_flags;
mod spool;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

#[cfg(any(test, feature = "fuzz"))]
pub(crate) use self::input::rows::laws as import_laws;
use self::{
    commands::{
        backup, bench, certs, cluster, consumer, counter, demo, dev, hold, kv, link, ping, publish,
        recover, serve, stream, subject, token,
    },
    interrupt::unless_interrupted,
    options::Global,
    output::Output,
};

/// A Raft-replicated database for counts that must be exact.
#[derive(Parser)]
#[command(
    name = "tally",
    version,
    after_help = "Exit status: 0 done, 1 failed, 2 wrong usage, 3 outcome unknown."
)]
struct Cli {
    #[command(flatten)]
    global: Global,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Count on three local nodes, kill the leader, and check the total, a limit and a hold
    Demo,
    /// Run a local cluster until Ctrl-C
    Dev(dev::Args),
    /// Run one node
    Serve(serve::Args),
    /// Manage and read streams
    #[command(subcommand)]
    Stream(stream::Command),
    /// Publish a message
    Pub(publish::Args),
    /// Change and read counters
    #[command(subcommand)]
    Counter(counter::Command),
    /// Make any text one token of a subject, and show it again
    #[command(subcommand)]
    Subject(subject::Command),
    /// Hold amounts on counters until they are settled, released or expired
    #[command(subcommand)]
    Hold(hold::Command),
    /// Manage and read consumers
    #[command(subcommand)]
    Consumer(consumer::Command),
    /// Manage key-value buckets, and change and read their keys
    Kv(kv::Args),
    /// Manage links to other clusters
    #[command(subcommand)]
    Link(link::Command),
    /// Look at the cluster, add and remove nodes, and move leaders
    #[command(subcommand)]
    Cluster(cluster::Command),
    /// Write a stream to one file, while writes go on
    Backup(backup::BackupArgs),
    /// Create a stream from a backup
    Restore(backup::RestoreArgs),
    /// Restore streams from the data directories of a cluster that has lost most of its disks
    ///
    /// Stop the old nodes, move their data directories away, and start them empty: they form a new
    /// cluster. Then give this command all of the old directories. It restores the latest copy
    /// of each stream to --server.
    Recover(recover::Args),
    /// Manage tokens
    #[command(subcommand)]
    Token(token::Command),
    /// Make the certificates and the admin token for a cluster
    Certs(certs::Args),
    /// Succeed if each --server is ready to serve; it needs no token
    Ping,
    /// Measure a workload, on three local nodes or on --server
    Bench(bench::Args),
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
}

/// Runs the command that the process was started with.
pub fn main() -> ExitCode {
    let cli = Cli::parse();
    let output = Output {
        json: cli.global.json,
    };

    match run_in_new_runtime(cli, output) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => output::report_failure(&error, output.json),
    }
}

fn run_in_new_runtime(cli: Cli, output: Output) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let result = runtime.block_on(run(cli, output));

    // A node that has failed may have threads that wait on its disk, so they are not waited for.
    runtime.shutdown_background();
    result
}

async fn run(Cli { global, command }: Cli, output: Output) -> anyhow::Result<()> {
    match command {
        Command::Demo => unless_interrupted(demo::run(&global, output)).await,
        Command::Dev(args) => dev::run(args, output).await,
        Command::Serve(args) => crate::server::run(args.resolve()?).await,
        Command::Stream(command) => stream::run(command, &global.client()?, output).await,
        Command::Pub(args) => publish::run(args, &global.client()?, output).await,
        Command::Counter(command) => counter::run(command, &global, output).await,
        Command::Subject(command) => subject::run(command, output),
        Command::Hold(command) => hold::run(command, &global.client()?, output).await,
        Command::Consumer(command) => consumer::run(command, &global.client()?, output).await,
        Command::Kv(args) => kv::run(args, &global.client()?, output).await,
        Command::Link(command) => link::run(command, &global.client()?, output).await,
        Command::Cluster(command) => cluster::run(command, &global.client()?, output).await,
        Command::Backup(args) => {
            unless_interrupted(backup::backup(args, &global.bulk_client()?, output)).await
        }
        Command::Restore(args) => backup::restore(args, &global.bulk_client()?, output).await,
        Command::Recover(args) => recover::run(args, &global.bulk_client()?, output).await,
        Command::Token(command) => token::run(command, &global.client()?, output).await,
        Command::Certs(args) => certs::run(&args, output),
        Command::Ping => ping::run(&global, output).await,
        Command::Bench(args) => unless_interrupted(bench::run(args, &global, output)).await,
        Command::Completions { shell } => print_completions(shell),
    }
}

fn print_completions(shell: clap_complete::Shell) -> anyhow::Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "tally", &mut script);
    output::print(String::from_utf8_lossy(&script).trim_end())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_flags_of_all_commands_fit_together() {
        Cli::command().debug_assert();
    }
}
