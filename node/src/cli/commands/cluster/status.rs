//! `tally cluster status`: the members and the streams, as one node sees them.

use tallystream_client::{Client, Member, MemberState, NodeInfo, StreamInfo};

use crate::{
    api::reports,
    cli::output::{Output, counted, table},
};

pub async fn run(client: &Client, output: Output) -> anyhow::Result<()> {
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
