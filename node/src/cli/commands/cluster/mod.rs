//! `tally cluster`.

use std::time::Duration;

use anyhow::ensure;
use serde_json::json;
use tallystream_client::{Client, Level, Member, MemberState, NodeInfo, StreamInfo, Upgraded};

use crate::{
    api::reports,
    cli::output::{Output, counted, table},
};

const POLL_INTERVAL: Duration = Duration::from_millis(200);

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

#[derive(clap::Args)]
pub struct Patience {
    /// Return once the change is recorded, and let the replicas move in the background
    #[arg(long)]
    no_wait: bool,
}

impl Patience {
    /// Waits until the change of the node `id` is done and the cluster is at rest, and says whether
    /// it did wait.
    async fn wait(
        &self,
        change: Change,
        id: u64,
        client: &Client,
        output: Output,
    ) -> anyhow::Result<bool> {
        if self.no_wait {
            return Ok(false);
        }
        output.narrate(
            "Moving replicas. That goes on if you stop waiting; `tally cluster status` shows it.",
        )?;
        let mut has_warned = false;
        loop {
            let node = client.node_info().await?;
            let absent = node
                .members
                .iter()
                .find(|member| !member.online && member.state() != MemberState::Leaving);
            // A node that is gone is gone, even if the cluster still waits to give an absent one
            // its share.
            let may_stay_unsettled = matches!(change, Change::Remove) && absent.is_some();
            if change.is_done(id, &node) && (!node.rebalancing || may_stay_unsettled) {
                return Ok(true);
            }
            if let Some(absent) = absent.filter(|absent| absent.id != id && !has_warned) {
                output.narrate(format!(
                    "Node {} is offline. If this does not end, bring it back or remove it.",
                    absent.id
                ))?;
                has_warned = true;
            }
            // The node that has answered may only be late to hear of the change. One of level 1
            // cannot be asked.
            if change.is_undone(id, &node)
                && let Ok(current) = client.current_node_info().await
                && Level::from_field(current.supported_level) > Level::ONE
            {
                ensure!(
                    !change.is_undone(id, &current),
                    "the change of node {id} has been abandoned by a later one"
                );
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }
}

#[derive(Clone, Copy)]
enum Change {
    Add,
    Remove,
}

fn state_of(id: u64, node: &NodeInfo) -> Option<MemberState> {
    node.members
        .iter()
        .find(|member| member.id == id)
        .map(Member::state)
}

impl Change {
    fn is_done(self, id: u64, node: &NodeInfo) -> bool {
        match self {
            Self::Add => state_of(id, node).is_some(),
            Self::Remove => state_of(id, node).is_none(),
        }
    }

    fn is_undone(self, id: u64, node: &NodeInfo) -> bool {
        match self {
            Self::Add => state_of(id, node).is_none_or(|state| state == MemberState::Leaving),
            Self::Remove => state_of(id, node).is_some_and(|state| state != MemberState::Leaving),
        }
    }
}

pub async fn run(command: Command, client: &Client, output: Output) -> anyhow::Result<()> {
    match command {
        Command::Status => status(client, output).await,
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

/// Begins the removal. If the node is dead, it warns of another that has to stay, and of streams
/// that lose a replica.
async fn remove(id: u64, client: &Client, output: Output) -> anyhow::Result<()> {
    let mut leavers = client.node_info().await?.members;
    leavers.retain(|member| member.id != id && member.state() == MemberState::Leaving);
    client.remove_node(id).await?;
    // The removal has begun, and must not be reported as failed for the sake of a warning.
    let Ok(node) = client.current_node_info().await else {
        return Ok(());
    };
    for kept in leavers
        .iter()
        .filter(|leaver| Change::Remove.is_undone(leaver.id, &node))
    {
        output.warn(format!(
            "node {} stays after all, since too few nodes would be left without it",
            kept.id
        ));
    }
    let staying = node
        .members
        .iter()
        .filter(|member| member.state() != MemberState::Leaving)
        .count();
    let configs = client
        .list_streams()
        .await
        .unwrap_or_default()
        .into_iter()
        .filter_map(|info| info.config);
    let short = configs
        .filter(|config| !config.is_per_node() && config.num_replicas as usize > staying)
        .count();
    if short > 0 {
        output.warn(format!(
            "{} will be short of a replica until you add a node",
            counted(short as u64, "stream")
        ));
    }
    Ok(())
}

async fn status(client: &Client, output: Output) -> anyhow::Result<()> {
    let node = client.node_info().await?;
    // With no quorum the nodes are still worth showing, and at once.
    let streams = match node.reaches_quorum() {
        true => client
            .list_streams()
            .await
            .map_err(|error| error.to_string()),
        false => Err("the cluster has no quorum".to_owned()),
    };
    let known = streams.as_deref().unwrap_or_default();
    let rows = node.members.iter().map(|member| {
        let (leads, replicas) = (
            reports::leads(known, member.id).to_string(),
            member.replicas.to_string(),
        );
        let release = reports::release_of(member, &node);
        let version = release.map_or("?", |(version, _)| version).to_owned();
        let level = release.map_or("?".to_owned(), |(_, level)| level.to_string());
        [
            member.id.to_string(),
            member.peer_address.clone(),
            condition(member, &node),
            version,
            level,
            replicas,
            leads,
        ]
    });
    let mut parts = vec![
        format!(
            "Cluster {} at level {}, as node {} sees it",
            node.cluster_name,
            node.cluster_level(),
            node.id
        ),
        table(
            &[
                "Node",
                "Peer address",
                "State",
                "Version",
                "Level",
                "Replicas",
                "Leads",
            ],
            rows,
        ),
    ];
    match &streams {
        Ok(streams) if streams.is_empty() => {}
        Ok(streams) => parts.push(table(
            &["Stream", "Leader", "Followers"],
            streams.iter().map(stream_row),
        )),
        Err(why) => parts.push(format!("The streams are unknown: {why}")),
    }
    let supported = node
        .members
        .iter()
        .map(|member| reports::release_of(member, &node).map(|(_, level)| level));
    if let Some(level) = supported
        .min()
        .flatten()
        .filter(|level| *level > node.cluster_level() && node.level > 0)
    {
        parts.push(format!(
            "Every node supports level {level}. `tally cluster upgrade` switches it on."
        ));
    }
    if node.rebalancing {
        parts.push(match node.moving_streams {
            0 => "Rebalancing: a change of nodes is not finished".to_owned(),
            moving => format!(
                "Rebalancing: {} on the move",
                counted(moving.into(), "stream")
            ),
        });
    }
    output.show(
        reports::cluster(&node, streams.as_deref().ok()),
        parts.join("\n\n"),
    )
}

fn condition(member: &Member, node: &NodeInfo) -> String {
    let notes = [
        (member.online, "online"),
        (!member.online, "offline"),
        (member.state() == MemberState::Joining, "joining"),
        (member.state() == MemberState::Leaving, "leaving"),
        (member.is_learner, "no vote"),
        (
            member.online && member.id == node.metadata_leader,
            "leads the metadata",
        ),
    ];
    notes
        .into_iter()
        .filter_map(|(holds, note)| holds.then_some(note))
        .collect::<Vec<_>>()
        .join(", ")
}

fn stream_row(info: &StreamInfo) -> [String; 3] {
    let config = info.config.clone().unwrap_or_default();
    if let Some(error) = &info.error {
        return [config.name, "none".to_owned(), error.message.clone()];
    }
    if config.is_per_node() {
        return [config.name, "each node".to_owned(), String::new()];
    }
    let followers = info
        .replicas
        .iter()
        .filter(|replica| replica.node != info.leader)
        .map(|replica| {
            let lag = if replica.online {
                format!("lag {}", replica.lag)
            } else {
                "offline".to_owned()
            };
            format!(
                "node {} ({}{lag})",
                replica.node,
                if replica.joining { "joining, " } else { "" }
            )
        });
    [
        config.name,
        format!("node {}", info.leader),
        followers.collect::<Vec<_>>().join(", "),
    ]
}
