//! `tally cluster add` and `remove`: they begin a change of the members, and wait for its end.

use std::time::Duration;

use anyhow::ensure;
use tallystream_client::{Client, Level, Member, MemberState, NodeInfo};

use crate::cli::output::{Output, counted};

const POLL_INTERVAL: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
pub struct Patience {
    /// Return once the change is recorded, and let the replicas move in the background
    #[arg(long)]
    no_wait: bool,
}

impl Patience {
    /// Waits until the change of the node `id` is done and the cluster is at rest, and says whether
    /// it did wait.
    pub async fn wait(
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
pub enum Change {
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

/// Begins the removal. If the node is dead, it warns of another that has to stay, and of streams
/// that lose a replica.
pub async fn remove(id: u64, client: &Client, output: Output) -> anyhow::Result<()> {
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
