//! `tally cluster status`: the members and the streams, as one node sees them.

use tallystream_client::{Client, Level, Member, MemberState, NodeInfo, StreamInfo};

use crate::{
    api::reports,
    cli::output::{Output, counted, table},
};

pub async fn run(client: &Client, output: Output) -> anyhow::Result<()> {
    let node = client.node_info().await?;
    // With no quorum the nodes are still worth showing, and at once.
    let streams = if node.reaches_quorum() {
        let listed = client.list_streams().await;
        listed.map_err(|error| error.to_string())
    } else {
        Err("the cluster has no quorum".to_owned())
    };

    let title = format!(
        "Cluster {} at level {}, as node {} sees it",
        node.cluster_name,
        node.cluster_level(),
        node.id
    );
    let members = member_table(&node, streams.as_deref().unwrap_or_default());
    let mut paragraphs = vec![title, members];
    match &streams {
        Ok(streams) if streams.is_empty() => {}
        Ok(streams) => {
            let rows = streams.iter().map(stream_row);
            paragraphs.push(table(&["Stream", "Leader", "Followers"], rows));
        }
        Err(why) => paragraphs.push(format!("The streams are unknown: {why}")),
    }

    if let Some(level) = level_that_all_support(&node)
        && level > node.cluster_level()
        && node.level > 0
    {
        paragraphs.push(format!(
            "Every node supports level {level}. `tally cluster upgrade` switches it on."
        ));
    }
    if node.rebalancing {
        paragraphs.push(rebalancing_note(&node));
    }

    let json = reports::cluster(&node, streams.as_deref().ok());
    output.show(json, paragraphs.join("\n\n"))
}

/// The highest level that every member supports, unless the release of one is unknown.
fn level_that_all_support(node: &NodeInfo) -> Option<Level> {
    let mut levels = Vec::new();
    for member in &node.members {
        let (_, level) = reports::release_of(member, node)?;
        levels.push(level);
    }
    levels.into_iter().min()
}

fn rebalancing_note(node: &NodeInfo) -> String {
    if node.moving_streams == 0 {
        return "Rebalancing: a change of nodes is not finished".to_owned();
    }
    let streams = counted(node.moving_streams.into(), "stream");
    format!("Rebalancing: {streams} on the move")
}

fn member_table(node: &NodeInfo, streams: &[StreamInfo]) -> String {
    let headings = [
        "Node",
        "Peer address",
        "State",
        "Version",
        "Level",
        "Replicas",
        "Leads",
    ];
    let rows = node
        .members
        .iter()
        .map(|member| member_row(member, node, streams));
    table(&headings, rows)
}

fn member_row(member: &Member, node: &NodeInfo, streams: &[StreamInfo]) -> [String; 7] {
    let (version, level) = match reports::release_of(member, node) {
        Some((version, level)) => (version.to_owned(), level.to_string()),
        None => ("?".to_owned(), "?".to_owned()),
    };
    [
        member.id.to_string(),
        member.peer_address.clone(),
        member_state(member, node),
        version,
        level,
        member.replicas.to_string(),
        reports::leads(streams, member.id).to_string(),
    ]
}

fn member_state(member: &Member, node: &NodeInfo) -> String {
    let mut notes = vec![if member.online { "online" } else { "offline" }];
    if member.state() == MemberState::Joining {
        notes.push("joining");
    }
    if member.state() == MemberState::Leaving {
        notes.push("leaving");
    }
    if member.is_learner {
        notes.push("no vote");
    }
    if member.online && member.id == node.metadata_leader {
        notes.push("leads the metadata");
    }
    notes.join(", ")
}

/// A stream's name, its leader and its followers.
fn stream_row(info: &StreamInfo) -> [String; 3] {
    let config = info.config.clone().unwrap_or_default();
    if let Some(error) = &info.error {
        return [config.name, "none".to_owned(), error.message.clone()];
    }
    if config.is_per_node() {
        return [config.name, "each node".to_owned(), String::new()];
    }

    let mut followers = Vec::new();
    for replica in &info.replicas {
        if replica.node == info.leader {
            continue;
        }
        let joining = if replica.joining { "joining, " } else { "" };
        let lag = if replica.online {
            format!("lag {}", replica.lag)
        } else {
            "offline".to_owned()
        };
        followers.push(format!("node {} ({joining}{lag})", replica.node));
    }

    let leader = format!("node {}", info.leader);
    [config.name, leader, followers.join(", ")]
}
