//! `tally cluster`.

mod members;
mod status;

use serde_json::json;
use tallystream_client::{Client, Upgraded};

use self::members::{Change, Patience, remove};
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
        Command::Upgrade => {
            let Upgraded {
                level,
                previous_level,
            } = client.upgrade_cluster().await?;
            let text = match level == previous_level {
                true => format!(
                    "The cluster has level {level}, which is the highest that its nodes support"
                ),
                false => {
                    format!("The cluster has gone from level {previous_level} to level {level}")
                }
            };
            output.show(
                json!({ "level": level, "previous_level": previous_level }),
                text,
            )
        }
        Command::Add {
            id,
            peer_address,
            patience,
        } => {
            client.add_node(id, &peer_address).await?;
            let done = patience.wait(Change::Add, id, client, output).await?;
            let text = format!(
                "Node {id} {}",
                if done { "has joined" } else { "is joining" }
            );
            output.show(json!({ "node": id, "done": done }), text)
        }
        Command::Remove { id, patience } => {
            remove(id, client, output).await?;
            let done = patience.wait(Change::Remove, id, client, output).await?;
            let text = format!(
                "Node {id} {}",
                if done {
                    "has been removed"
                } else {
                    "is leaving"
                }
            );
            output.show(json!({ "node": id, "done": done }), text)
        }
        Command::StepDown { stream, to } => {
            let leader = client.step_down(&stream, to).await?;
            output.show(
                json!({ "stream": stream, "leader": leader }),
                format!("Node {leader} leads stream {stream}"),
            )
        }
    }
}
