//! `tally cluster`.

use std::time::Duration;

use serde_json::json;
use tallystream_client::{Client, Member, MemberState, NodeInfo, StreamInfo};

use super::output::{Output, counted, table};
use crate::api::json::reports;

const POLL_INTERVAL: Duration = Duration::from_millis(200);

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show the nodes, and each stream's leader and lag
    Status,
    /// Take in a node that runs with an empty data directory, and give it its share of the replicas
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

#[derive(clap::Args)]
pub struct Patience {
    /// Return once the change is recorded, and let the replicas move in the background
    #[arg(long)]
    no_wait: bool,
}

impl Patience {
    /// Waits until the cluster `has_changed` and is at rest, and says whether it did wait.
    async fn wait(
        &self,
        client: &Client,
        output: Output,
        has_changed: impl Fn(&NodeInfo) -> bool,
    ) -> anyhow::Result<bool> {
        if !self.no_wait {
            output.narrate("Moving replicas. That goes on if you stop waiting; `tally cluster status` shows it.")?;
            while !client.node_info().await.map(|node| has_changed(&node) && !node.rebalancing)? {
                tokio::time::sleep(POLL_INTERVAL).await;
            }
        }
        Ok(!self.no_wait)
    }
}

pub async fn run(command: Command, client: &Client, output: Output) -> anyhow::Result<()> {
    match command {
        Command::Status => status(client, output).await,
        Command::Add { id, peer_address, patience } => {
            client.add_node(id, &peer_address).await?;
            let done = patience.wait(client, output, |node| node.members.iter().any(|it| it.id == id)).await?;
            let text = format!("Node {id} {}", if done { "has joined" } else { "is joining" });
            output.show(json!({ "node": id, "done": done }), text)
        }
        Command::Remove { id, patience } => {
            client.remove_node(id).await?;
            let done = patience.wait(client, output, |node| node.members.iter().all(|it| it.id != id)).await?;
            let text = format!("Node {id} {}", if done { "has been removed" } else { "is leaving" });
            output.show(json!({ "node": id, "done": done }), text)
        }
        Command::StepDown { stream, to } => {
            let leader = client.step_down(&stream, to).await?;
            output.show(json!({ "stream": stream, "leader": leader }), format!("Node {leader} leads stream {stream}"))
        }
    }
}

async fn status(client: &Client, output: Output) -> anyhow::Result<()> {
    let node = client.node_info().await?;
    // With no quorum the nodes are still worth showing, and at once.
    let has_quorum = 2 * node.members.iter().filter(|member| member.online).count() > node.members.len();
    let streams = match has_quorum {
        true => client.list_streams().await.map_err(|error| error.to_string()),
        false => Err("the cluster has no quorum".to_owned()),
    };
    let known = streams.as_deref().unwrap_or_default();
    let rows = node.members.iter().map(|member| {
        let (leads, replicas) = (reports::leads(known, member.id).to_string(), member.replicas.to_string());
        [member.id.to_string(), member.peer_address.clone(), condition(member, &node), replicas, leads]
    });
    let mut parts = vec![
        format!("Cluster {}, as node {} sees it", node.cluster_name, node.id),
        table(&["Node", "Peer address", "State", "Replicas", "Leads"], rows),
    ];
    match &streams {
        Ok(streams) if streams.is_empty() => {}
        Ok(streams) => parts.push(table(&["Stream", "Leader", "Followers"], streams.iter().map(stream_row))),
        Err(why) => parts.push(format!("The streams are unknown: {why}")),
    }
    if node.rebalancing {
        parts.push(format!("Rebalancing: {} on the move", counted(node.moving_streams.into(), "stream")));
    }
    output.show(reports::cluster(&node, streams.as_deref().ok()), parts.join("\n\n"))
}

fn condition(member: &Member, node: &NodeInfo) -> String {
    let notes = [
        (member.online, "online"),
        (!member.online, "offline"),
        (member.state() == MemberState::Joining, "joining"),
        (member.state() == MemberState::Leaving, "leaving"),
        (member.online && member.id == node.metadata_leader, "leads the metadata"),
    ];
    notes.into_iter().filter_map(|(holds, note)| holds.then_some(note)).collect::<Vec<_>>().join(", ")
}

fn stream_row(info: &StreamInfo) -> [String; 3] {
    let config = info.config.clone().unwrap_or_default();
    if let Some(error) = &info.error {
        return [config.name, "none".to_owned(), error.message.clone()];
    }
    if config.is_per_node() {
        return [config.name, "each node".to_owned(), String::new()];
    }
    let followers = info.replicas.iter().filter(|replica| replica.node != info.leader).map(|replica| {
        let lag = if replica.online { format!("lag {}", replica.lag) } else { "offline".to_owned() };
        format!("node {} ({}{lag})", replica.node, if replica.joining { "joining, " } else { "" })
    });
    [config.name, format!("node {}", info.leader), followers.collect::<Vec<_>>().join(", ")]
}
