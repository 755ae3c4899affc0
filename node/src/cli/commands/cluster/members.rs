//! `tally cluster add` and `remove`: they begin a change of the members, and wait for its end.

use std::time::Duration;

use anyhow::ensure;
use serde_json::json;
use tallystream_client::{Client, Level, Member, MemberState, NodeInfo};

use crate::cli::output::{Output, counted};

/// The pause between two looks at a change that is under way.
const POLL_INTERVAL: Duration = Duration::from_millis(200);

// Whether a command waits for the end of the change that it has begun.
#[derive(clap::Args)]
pub struct Patience {
    /// Return once the change is recorded, and let the replicas move in the background
    #[arg(long)]
    no_wait: bool,
}

/// A change of the members, with the id of the node that it is about.
#[derive(Clone, Copy)]
enum Change {
    Add(u64),
    Remove(u64),
}

impl Change {
    fn node_id(self) -> u64 {
        match self {
            Self::Add(id) | Self::Remove(id) => id,
        }
    }

    /// Whether the members in `view` show the change.
    fn is_done(self, view: &NodeInfo) -> bool {
        match self {
            Self::Add(id) => state_of(id, view).is_some(),
            Self::Remove(id) => state_of(id, view).is_none(),
        }
    }

    /// Whether the members in `view` show the change as neither done nor under way.
    fn is_undone(self, view: &NodeInfo) -> bool {
        let state = state_of(self.node_id(), view);
        let is_staying = state.is_some_and(|state| state != MemberState::Leaving);
        match self {
            Self::Add(_) => !is_staying,
            Self::Remove(_) => is_staying,
        }
    }
}

pub async fn add(
    id: u64,
    peer_address: &str,
    patience: &Patience,
    client: &Client,
    output: Output,
) -> anyhow::Result<()> {
    client.add_node(id, peer_address).await?;
    if patience.no_wait {
        return show(id, false, "is joining", output);
    }

    wait_for(Change::Add(id), client, output).await?;
    show(id, true, "has joined", output)
}

pub async fn remove(
    id: u64,
    patience: &Patience,
    client: &Client,
    output: Output,
) -> anyhow::Result<()> {
    let mut other_leavers = client.node_info().await?.members;
    other_leavers.retain(|member| member.id != id && is_leaving(member));

    client.remove_node(id).await?;
    warn_of_consequences(&other_leavers, client, output).await;
    if patience.no_wait {
        return show(id, false, "is leaving", output);
    }

    wait_for(Change::Remove(id), client, output).await?;
    show(id, true, "has been removed", output)
}

fn show(id: u64, is_done: bool, progress: &str, output: Output) -> anyhow::Result<()> {
    let json = json!({ "node": id, "done": is_done });
    output.show(json, format!("Node {id} {progress}"))
}

/// Warns of what the removal of a dead node can bring: that one of the `other_leavers` has to stay,
/// and that streams lose a replica.
///
/// It ignores errors. The removal has begun, and must not be reported as failed for the sake of a
/// warning.
async fn warn_of_consequences(other_leavers: &[Member], client: &Client, output: Output) {
    let Ok(view) = client.current_node_info().await else {
        return;
    };

    for leaver in other_leavers {
        if Change::Remove(leaver.id).is_undone(&view) {
            output.warn(format!(
                "node {} stays after all, since too few nodes would be left without it",
                leaver.id
            ));
        }
    }

    let staying = view.members.iter().filter(|member| !is_leaving(member));
    let nodes_left = staying.count();
    let streams = client.list_streams().await.unwrap_or_default();
    let short_streams = streams
        .into_iter()
        .filter_map(|info| info.config)
        .filter(|config| !config.is_per_node() && config.num_replicas as usize > nodes_left)
        .count();
    if short_streams > 0 {
        output.warn(format!(
            "{} will be short of a replica until you add a node",
            counted(short_streams as u64, "stream")
        ));
    }
}

/// Waits until `change` is done and the cluster is at rest.
async fn wait_for(change: Change, client: &Client, output: Output) -> anyhow::Result<()> {
    output.narrate(
        "Moving replicas. That goes on if you stop waiting; `tally cluster status` shows it.",
    )?;

    let mut has_warned = false;
    loop {
        let view = client.node_info().await?;
        let absent = view
            .members
            .iter()
            .find(|member| !member.online && !is_leaving(member));

        // A removed node is gone, even if the cluster still waits to give an absent one its
        // replicas.
        let may_stay_unsettled = matches!(change, Change::Remove(_)) && absent.is_some();
        if change.is_done(&view) && (!view.rebalancing || may_stay_unsettled) {
            return Ok(());
        }

        if let Some(absent) = absent
            && absent.id != change.node_id()
            && !has_warned
        {
            output.narrate(format!(
                "Node {} is offline. If this does not end, bring it back or remove it.",
                absent.id
            ))?;
            has_warned = true;
        }

        if change.is_undone(&view) {
            check_not_abandoned(change, client).await?;
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

/// Fails if `change` is undone in the current metadata too. A node whose view lacks the change may
/// only be late to hear of it.
async fn check_not_abandoned(change: Change, client: &Client) -> anyhow::Result<()> {
    // A node of level 1 cannot be asked for the current metadata.
    if let Ok(current) = client.current_node_info().await
        && Level::from_field(current.supported_level) > Level::ONE
    {
        ensure!(
            !change.is_undone(&current),
            "the change of node {} has been abandoned by a later one",
            change.node_id()
        );
    }
    Ok(())
}

fn state_of(id: u64, view: &NodeInfo) -> Option<MemberState> {
    let member = view.members.iter().find(|member| member.id == id);
    member.map(Member::state)
}

fn is_leaving(member: &Member) -> bool {
    member.state() == MemberState::Leaving
}
