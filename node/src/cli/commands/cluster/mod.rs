//! `tally cluster`: shows the cluster, raises its level, changes its members, and moves leaders.
//!
//! `status` has the overview, and `members` adds and removes nodes. The cluster carries out a
//! change by itself, so a command only begins it and then watches.

mod members;
mod status;

use serde_json::json;
use tallystream_client::Client;

use self::members::Patience;
use crate::cli::output::Output;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show the nodes with their versions, and each stream's leader and lag
    Status,
    /// Switch on the features of the release that every node now runs; no node can go back
    /// afterwards
    Upgrade,
    /// Take in a node that runs with an empty data directory, or abandon the removal of one that is
    /// leaving
    Add {
        #[arg(value_parser = clap::value_parser!(u64).range(1..))]
        id: u64,
        /// Where the other nodes reach its peer port
        #[arg(value_name = "ADDR")]
        peer_address: String,
        #[command(flatten)]
        patience: Patience,
    },
    /// Move a node's replicas to the others, be it alive or dead, and take it out
    #[command(alias = "rm")]
    Remove {
        id: u64,
        #[command(flatten)]
        patience: Patience,
    },
    /// Have a stream's leader hand over to another replica
    StepDown {
        stream: String,
        /// The node that should lead [default: any other]
        #[arg(long, value_name = "ID", value_parser = clap::value_parser!(u64).range(1..))]
        to: Option<u64>,
    },
}

pub async fn run(command: Command, client: &Client, output: Output) -> anyhow::Result<()> {
    match command {
        Command::Status => status::run(client, output).await,
        Command::Upgrade => upgrade(client, output).await,
        Command::Add {
            id,
            peer_address,
            patience,
        } => members::add(id, &peer_address, &patience, client, output).await,
        Command::Remove { id, patience } => members::remove(id, &patience, client, output).await,
        Command::StepDown { stream, to } => {
            let leader = client.step_down(&stream, to).await?;
            output.show(
                json!({ "stream": stream, "leader": leader }),
                format!("Node {leader} leads stream {stream}"),
            )
        }
    }
}

async fn upgrade(client: &Client, output: Output) -> anyhow::Result<()> {
    let upgraded = client.upgrade_cluster().await?;
    let level = upgraded.level;
    let previous_level = upgraded.previous_level;

    let json = json!({ "level": level, "previous_level": previous_level });
    let text = if level == previous_level {
        format!("The cluster has level {level}, which is the highest that its nodes support")
    } else {
        format!("The cluster has gone from level {previous_level} to level {level}")
    };
    output.show(json, text)
}
