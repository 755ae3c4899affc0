//! The `tally` command.

#![allow(
    clippy::disallowed_methods,
    reason = "a command is no part of a node, and uses the real clock"
)]

mod commands;
mod input;
mod local_cluster;
mod output;
mod setting_flags;

use std::{path::PathBuf, process::ExitCode, time::Duration};

use clap::{CommandFactory, Parser, Subcommand};
use tallystream_client::{Client, Options};

use self::{
    commands::{
        backup, bench, certs, cluster, consumer, counter, demo, dev, kv, link, ping, publish,
        recover, serve, stream, token,
    },
    output::Output,
};

const DEFAULT_PORT: u16 = 7420;
const DEFAULT_LISTEN: &str = "127.0.0.1:7420";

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

#[derive(clap::Args)]
#[command(next_help_heading = "Client options")]
struct Global {
    /// The --listen addresses of one or more nodes [default: 127.0.0.1:7420]
    #[arg(
        long,
        short,
        global = true,
        env = "TALLY_SERVER",
        value_name = "ADDR,ADDR",
        value_delimiter = ','
    )]
    server: Vec<String>,
    /// Print one JSON value (a watch prints one per line)
    #[arg(long, global = true)]
    json: bool,
    /// How long to keep trying
    #[arg(long, global = true, env = "TALLY_TIMEOUT", default_value = "10s", value_parser = input::positive_duration)]
    timeout: Duration,
    /// Connect over TLS, to nodes for which this certificate vouches
    #[arg(long, global = true, env = "TALLY_TLS_CA", value_name = "FILE")]
    tls_ca: Option<PathBuf>,
    /// The token to send; other users of the machine can see a flag, so prefer the variable or
    /// --token-file
    #[arg(long, global = true, env = "TALLY_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// A file with the token to send, unless --token is given
    #[arg(long, global = true, env = "TALLY_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,
}

impl Global {
    fn servers(&self) -> Vec<String> {
        if self.server.is_empty() {
            vec![DEFAULT_LISTEN.to_owned()]
        } else {
            self.server.clone()
        }
    }

    fn client(&self) -> anyhow::Result<Client> {
        self.client_with(Options::default())
    }

    /// Its pings have to wait behind the data.
    fn bulk_client(&self) -> anyhow::Result<Client> {
        self.client_with(Options::default().ping_timeout(self.timeout))
    }

    fn client_with(&self, options: Options) -> anyhow::Result<Client> {
        let mut options = options.timeout(self.timeout);
        if let Some(path) = &self.tls_ca {
            options = options.tls_ca(input::read_text(path)?);
        }
        options = match (
            self.token.as_deref().filter(|token| !token.is_empty()),
            &self.token_file,
        ) {
            (Some(token), _) => options.token(token),
            (None, Some(path)) => options.token(input::read_token(path)?),
            (None, None) => options,
        };
        Ok(Client::with_options(self.servers(), &options)?)
    }

    /// For nodes that this command has started.
    fn client_of(&self, servers: &[String]) -> anyhow::Result<Client> {
        Ok(Client::with_options(
            servers,
            &Options::default().timeout(self.timeout),
        )?)
    }
}

/// The choice that every read has.
#[derive(clap::Args)]
struct Freshness {
    /// Let any replica answer from what it has, with or without a quorum
    #[arg(long)]
    stale: bool,
}

impl Freshness {
    fn of(&self, client: &Client) -> Client {
        if self.stale {
            client.stale()
        } else {
            client.clone()
        }
    }
}

#[derive(Subcommand)]
enum Command {
    /// Count on three local nodes, kill the leader, and check the total
    Demo,
    /// Run a local cluster until Ctrl-C
    Dev(dev::Args),
    /// Run one node
    Serve(serve::Args),
    /// Manage and read streams
    #[command(subcommand)]
    Stream(stream::Command),
    /// Publish a message
    Pub(publish::PublishArgs),
    /// Change and read counters
    #[command(subcommand)]
    Counter(counter::Command),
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
    let result = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .map_err(Into::into)
        .and_then(|runtime| {
            let result = runtime.block_on(run(cli, output));
            // A node that has failed may have threads that wait on its disk.
            runtime.shutdown_background();
            result
        });
    result.map_or_else(|error| output.fail(&error), |()| ExitCode::SUCCESS)
}

async fn run(Cli { global, command }: Cli, output: Output) -> anyhow::Result<()> {
    match command {
        Command::Demo => local_cluster::unless_interrupted(demo::run(&global, output)).await,
        Command::Dev(args) => dev::run(args, output).await,
        Command::Serve(args) => crate::server::run(args.resolve()?).await,
        Command::Stream(command) => stream::run(command, &global.client()?, output).await,
        Command::Pub(args) => publish::publish(args, &global.client()?, output).await,
        Command::Counter(command) => counter::run(command, &global.client()?, output).await,
        Command::Consumer(command) => consumer::run(command, &global.client()?, output).await,
        Command::Kv(args) => kv::run(args, &global.client()?, output).await,
        Command::Link(command) => link::run(command, &global.client()?, output).await,
        Command::Cluster(command) => cluster::run(command, &global.client()?, output).await,
        Command::Backup(args) => {
            local_cluster::unless_interrupted(backup::backup(args, &global.bulk_client()?, output))
                .await
        }
        Command::Restore(args) => backup::restore(args, &global.bulk_client()?, output).await,
        Command::Recover(args) => recover::run(args, &global.bulk_client()?, output).await,
        Command::Token(command) => token::run(command, &global.client()?, output).await,
        Command::Certs(args) => certs::run(&args, output),
        Command::Ping => ping::run(&global, output).await,
        Command::Bench(args) => {
            local_cluster::unless_interrupted(bench::run(args, &global, output)).await
        }
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "tally", &mut script);
            output::print(String::from_utf8_lossy(&script).trim_end())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_flags_of_all_commands_fit_together() {
        Cli::command().debug_assert();
    }
}
