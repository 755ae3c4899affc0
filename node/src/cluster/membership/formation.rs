//! How an empty node gets into a cluster, in whatever order the nodes start.
//!
//! A wiped disk looks like a first start. So a cluster forms only when every listed node has said
//! that it is new; the one with the lowest id then records them all, each with the random
//! incarnation of its disk, and the others copy that record. A node that is not in the record, as
//! it is now, can only be taken in by a change of members: by itself if it stands where a member
//! stood, and otherwise by an operator.

use std::{collections::BTreeMap, time::Duration};

use anyhow::ensure;
use futures_util::future::join_all;
use parking_lot::Mutex;
use tallystream_proto::{
    Level,
    peer::{Identity, Members},
};
use tokio::{
    sync::SetOnce,
    time::{Instant, sleep, timeout},
};

use super::node_calls::{NoHello, hello, rejoin};
use crate::{
    cluster::metadata::members,
    environment::Environment,
    raft::{NodeId, RaftId, transport::Connector},
    storage::Directory,
};

const ROUND_PAUSE: Duration = Duration::from_millis(50);
const JOIN_PAUSE: Duration = Duration::from_millis(250);
/// How long a node that lists only itself listens for a cluster that has grown around its address.
const ALONE_WAIT: Duration = Duration::from_millis(1200);
/// How long a node waits in silence before it says for what, and how often it says so again.
const FIRST_REPORT: Duration = Duration::from_secs(2);
const REPORT_INTERVAL: Duration = Duration::from_secs(30);

/// How often, a round's pause apart, a node that has been given its place looks whether its sponsor
/// shows that.
const ADMISSION_LOOKS: usize = 10;
const NO_WAY_BACK: &str = "if most nodes have lost their data for good, see `tally recover --help`";

/// What the folders that a node has set aside say of its earlier lives.
pub struct Former {
    /// The latest that can be read.
    pub identity: Option<Identity>,
    pub has_lost_data: bool,
}

impl Former {
    pub fn of(dir: &dyn Directory) -> Self {
        let mut lives = dir.former_identities();
        lives.retain(|life| life.as_ref().is_none_or(|life| life.cluster_id != 0));
        Self {
            has_lost_data: !lives.is_empty(),
            identity: lives.into_iter().flatten().next_back(),
        }
    }

    /// Calls the members that it knew, and that `peers` does not list.
    async fn unlisted(
        &self,
        peers: &BTreeMap<NodeId, String>,
        connector: &Connector,
    ) -> Vec<(&String, Identity)> {
        let Some(former) = &self.identity else {
            return Vec::new();
        };
        let all = former.members.iter().flat_map(|members| &members.all);
        let addresses = all
            .filter(|it| !peers.contains_key(&members::id_of(it).node))
            .map(|it| &it.peer_address);
        let answers =
            join_all(addresses.map(|address| async move {
                Some((address, hello(connector, address).await.ok()?))
            }));
        answers
            .await
            .into_iter()
            .flatten()
            .filter(|(_, other)| other.cluster_id == former.cluster_id)
            .collect()
    }
}

/// Waits until the new node `me` is in a cluster, and gives it as a member. Meanwhile
/// `not_ready_reason` says why it is not.
pub async fn form(
    me: Identity,
    peers: &BTreeMap<NodeId, String>,
    former: &Former,
    connector: &Connector,
    is_sought: &SetOnce<()>,
    not_ready_reason: &Mutex<Option<String>>,
    env: &Environment,
) -> anyhow::Result<Identity> {
    let my_id = me.id.unwrap_or_default();
    let (mut report_at, mut has_seen_cluster) = (Instant::now() + FIRST_REPORT, false);
    if peers.len() == 1 && !peers[&my_id.node].is_empty() && !me.has_lost_data {
        let _ = timeout(ALONE_WAIT, is_sought.wait()).await;
    }
    loop {
        // A node that is alone has nobody to tell its address, and need not have one.
        let answers = match peers.len() {
            1 => vec![Ok(me.clone())],
            _ => join_all(peers.values().map(|address| hello(connector, address))).await,
        };
        let (mut heard, mut silent) = (Vec::new(), BTreeMap::new());
        for ((&node, address), answer) in peers.iter().zip(answers) {
            match answer {
                Ok(other) => {
                    heard.push(check_peer(&me, node, address, &other).map(|()| (address, other))?)
                }
                Err(NoHello::Silent(cause)) => drop(silent.insert(node, cause)),
                Err(mistake) => return Err(mistake.into()),
            }
        }
        let unlisted = former.unlisted(peers, connector).await;
        let formed = heard
            .iter()
            .chain(&unlisted)
            .filter(|(_, other)| other.cluster_id != 0);
        // Of those that know the most, any may be cut off from the quorum.
        let formed = formed.max_by_key(|(_, other)| {
            (
                other.members.as_ref().map(|it| it.version),
                env.random().u8(..),
            )
        });
        has_seen_cluster |= formed.is_some();
        let why = match formed {
            Some((address, formed)) => match join(&me, formed, address, peers, connector).await {
                Ok(member) => return Ok(member),
                Err(why) => why,
            },
            None if me.has_lost_data || heard.iter().any(|(_, other)| other.has_lost_data) => {
                format!(
                    "a node's data was damaged, and no member that has data answers; {NO_WAY_BACK}"
                )
            }
            None if is_sought.initialized() && silent.is_empty() => {
                "a cluster expects a member at its address, and so it forms no other; list a \
                 member in --peers"
                    .to_owned()
            }
            None if has_seen_cluster => "no member of the cluster answers".to_owned(),
            None => {
                let alike = heard
                    .iter()
                    .try_for_each(|(address, other)| check_list(&me, address, other));
                // The others may be about to form the cluster that this node is meant to join.
                if alike.is_err() && Instant::now() < report_at {
                    sleep(ROUND_PAUSE).await;
                    continue;
                }
                // A silent node may be a member of a cluster that has grown, in which the lists are
                // right to differ.
                let difference = alike
                    .as_ref()
                    .err()
                    .map(|error| format!("; if it is new, {error}"))
                    .unwrap_or_default();
                if silent.is_empty() {
                    alike?;
                    let count = peers.len();
                    ensure!(
                        matches!(count, 1 | 3 | 5),
                        "a new cluster has 1, 3 or 5 nodes, and --peers lists {count}"
                    );
                }
                let founders: Vec<_> = heard.iter().filter_map(|(_, other)| other.id).collect();
                if silent.is_empty() && founders.first() == Some(&my_id) {
                    let shared_level = heard
                        .iter()
                        .map(|(_, other)| Level::from_field(other.format))
                        .min();
                    return Ok(found(me, founders, shared_level.unwrap_or_default(), env));
                }
                let causes: Vec<_> = silent
                    .iter()
                    .map(|(node, cause)| format!("{}: {cause}", peers[node]))
                    .collect();
                let (nodes, causes) = (Vec::from_iter(silent.keys()), causes.join("; "));
                format!(
                    "the cluster forms once all of --peers are up, and it is waiting for the \
                     nodes {nodes:?} ({causes}){difference}"
                )
            }
        };
        if Instant::now() >= report_at {
            let own = &peers[&my_id.node];
            // Any other address may be one that only the peers can reach, or not be routed yet.
            let is_loopback = own
                .parse()
                .is_ok_and(|own: std::net::SocketAddr| own.ip().is_loopback());
            if let Some(cause) = silent.get(&my_id.node).filter(|_| is_loopback) {
                anyhow::bail!(
                    "--peers gives this node the address {own}, but it does not listen there \
                     ({cause}); see --peer-listen"
                );
            }
            tracing::warn!("node {} is in no cluster: {why}", my_id.node);
            report_at = Instant::now() + REPORT_INTERVAL;
        }
        *not_ready_reason.lock() = Some(why);
        sleep(if has_seen_cluster || me.has_lost_data {
            JOIN_PAUSE
        } else {
            ROUND_PAUSE
        })
        .await;
    }
}

/// Gives `me` as the first of `founders` of a new cluster, which begins at `level`.
fn found(
    me: Identity,
    founders: Vec<tallystream_proto::peer::RaftId>,
    level: Level,
    env: &Environment,
) -> Identity {
    let level = level.to_field();
    let members = Some(Members {
        level,
        ..members::founding(&founders)
    });
    Identity {
        cluster_id: env.random().u64(1..),
        founders,
        members,
        format: level,
        founding_level: level,
        ..me
    }
}

/// Gives `me` as a member of the cluster of `formed`, which is at `address`, or says why it is none
/// yet.
async fn join(
    me: &Identity,
    formed: &Identity,
    address: &str,
    peers: &BTreeMap<NodeId, String>,
    connector: &Connector,
) -> Result<Identity, String> {
    let my_id = RaftId::from(me.id.unwrap_or_default());
    let node = my_id.node;
    let as_member = |other: &Identity| {
        // The other's own format may be a pledge, which each member has to make for itself.
        let format = other.members.as_ref().map_or(0, |members| members.level);
        Identity {
            id: me.id,
            peers: me.peers.clone(),
            format,
            ..other.clone()
        }
    };
    match formed
        .members
        .iter()
        .flat_map(members::ids)
        .find(|id| id.node == node)
    {
        Some(id) if id == my_id => Ok(as_member(formed)),
        Some(_) => {
            rejoin(connector, address, node).await.map_err(|why| {
                format!(
                    "it has no data, and it cannot take the place of the lost one yet: {why}; \
                     {NO_WAY_BACK}"
                )
            })?;
            // The next round may have to wait for a silent node.
            for _ in 0..ADMISSION_LOOKS {
                let has_me = |it: &Identity| {
                    it.members
                        .iter()
                        .flat_map(members::ids)
                        .any(|id| id == my_id)
                };
                if let Some(sponsor) = hello(connector, address).await.ok().filter(has_me) {
                    tracing::info!(
                        "node {node} has taken its old place, and is being filled from the others"
                    );
                    return Ok(as_member(&sponsor));
                }
                sleep(ROUND_PAUSE).await;
            }
            Err("it is taking the place of its lost data directory".to_owned())
        }
        None => Err(format!(
            "the cluster has formed without it; add it with `tally cluster add {node} {}`",
            peers[&node]
        )),
    }
}

fn check_peer(me: &Identity, node: NodeId, address: &str, other: &Identity) -> anyhow::Result<()> {
    let (my_id, its_id) = (me.id.unwrap_or_default(), other.id.unwrap_or_default());
    ensure!(
        its_id.node == node,
        "--peers says that node {node} is at {address}, but node {} is there",
        its_id.node
    );
    ensure!(
        node != my_id.node || its_id == my_id,
        "another process at {address} is node {node} too; check --id and --peers"
    );
    ensure!(
        other.cluster_name == me.cluster_name,
        "node {node} at {address} has the --cluster-name {:?}, and this node has {:?}",
        other.cluster_name,
        me.cluster_name
    );
    Ok(())
}

fn check_list(me: &Identity, address: &str, other: &Identity) -> anyhow::Result<()> {
    ensure!(
        other.peers == me.peers,
        "--peers must list the same nodes everywhere: the node at {address} has {:?}, and this \
         node has {:?}",
        other.peers,
        me.peers
    );
    Ok(())
}
