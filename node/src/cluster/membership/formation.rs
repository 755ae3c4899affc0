//! How an empty node gets into a cluster, in whatever order the nodes start.
//!
//! A wiped disk looks like a first start, so a cluster forms only when every listed node has said
//! that it is new. The node with the lowest id then records them all, each with the random
//! incarnation of its disk, and the others copy that record.
//!
//! A node that is not in the record with its present incarnation needs a change of members. It asks
//! for that by itself if it has the id of a member. Otherwise an operator has to add it.

use std::{collections::BTreeMap, net::SocketAddr, time::Duration};

use anyhow::{bail, ensure};
use futures_util::future::join_all;
use parking_lot::Mutex;
use tallystream_proto::{
    Level,
    peer::{self, Identity, Members},
};
use tokio::{
    sync::SetOnce,
    time::{Instant, sleep, timeout},
};

use super::{
    identity::Former,
    node_calls::{NoHello, hello, rejoin},
};
use crate::{
    cluster::metadata::members,
    environment::Environment,
    raft::{NodeId, RaftId, transport::Connector},
};

/// The pause between two rounds of calls, while a new cluster may be forming.
const ROUND_PAUSE: Duration = Duration::from_millis(50);

/// The pause between two rounds of calls, once it is clear that there has been a cluster.
const JOIN_PAUSE: Duration = Duration::from_millis(250);

/// How long a node that lists only itself listens for a cluster that has grown around its address.
const ALONE_WAIT: Duration = Duration::from_millis(1200);

/// How long a node waits before it logs what it is waiting for.
const FIRST_REPORT: Duration = Duration::from_secs(2);

/// How often it logs that again.
const REPORT_INTERVAL: Duration = Duration::from_secs(30);

/// How many times a node that has been given its old place asks whether the members show that.
const ADMISSION_CHECKS: usize = 10;

/// The advice for a node that cannot get back into its cluster.
const RECOVERY_HINT: &str =
    "if most nodes have lost their data for good, see `tally recover --help`";

/// Waits until the new node `me` is in a cluster, and gives its identity as a member. Meanwhile
/// `not_ready_reason` says what it is waiting for.
///
/// `is_expected` is set when a cluster calls this node's address, and so expects a member there. An
/// error is a mistake in the settings, which waiting cannot mend.
pub async fn form(
    me: Identity,
    peers: &BTreeMap<NodeId, String>,
    former: &Former,
    connector: &Connector,
    is_expected: &SetOnce<()>,
    not_ready_reason: &Mutex<Option<String>>,
    env: &Environment,
) -> anyhow::Result<Identity> {
    let mut formation = Formation {
        my_id: me.id.unwrap_or_default(),
        me,
        peers,
        former,
        connector,
        is_expected,
        env,
        report_at: Instant::now() + FIRST_REPORT,
        has_seen_cluster: false,
    };
    formation.listen_if_alone().await;

    loop {
        let round = formation.call_peers().await?;
        match formation.advance(&round).await? {
            Progress::Member(identity) => return Ok(*identity),
            Progress::Undecided => sleep(ROUND_PAUSE).await,
            Progress::Waiting(reason) => {
                formation.report_if_due(&round, &reason)?;
                *not_ready_reason.lock() = Some(reason);
                sleep(formation.pause()).await;
            }
        }
    }
}

/// A node on its way into a cluster.
struct Formation<'a> {
    me: Identity,
    my_id: peer::RaftId,
    /// The nodes in `--peers`, including this one.
    peers: &'a BTreeMap<NodeId, String>,
    former: &'a Former,
    connector: &'a Connector,
    is_expected: &'a SetOnce<()>,
    env: &'a Environment,
    /// When the node next logs what it is waiting for.
    report_at: Instant,
    /// Whether a member of a cluster has ever answered. After that, this node founds no other.
    has_seen_cluster: bool,
}

/// A node that has answered, and what it said of itself.
struct Heard<'a> {
    address: &'a str,
    identity: Identity,
}

/// The result of calling each node in `--peers` once.
#[derive(Default)]
struct Round<'a> {
    /// The nodes that have answered, in the order of their ids.
    heard: Vec<Heard<'a>>,
    /// The other nodes, each with the reason why the call failed.
    silent: BTreeMap<NodeId, String>,
}

/// Where a round has left the node.
enum Progress {
    /// It is in a cluster, with this identity.
    Member(Box<Identity>),
    /// It is in no cluster yet, for this reason.
    Waiting(String),
    /// It is too early to tell whether the settings are wrong.
    Undecided,
}

impl<'a> Formation<'a> {
    /// Gives a cluster that expects a member at this address the time to call, before a node that
    /// lists only itself founds its own.
    async fn listen_if_alone(&self) {
        let is_alone = self.peers.len() == 1;
        if is_alone && !self.my_address().is_empty() && !self.me.has_lost_data {
            let _ = timeout(ALONE_WAIT, self.is_expected.wait()).await;
        }
    }

    fn my_address(&self) -> &str {
        &self.peers[&NodeId(self.my_id.node)]
    }

    /// Calls each node in `--peers`. Fails if an answer shows that the settings are wrong.
    async fn call_peers(&self) -> anyhow::Result<Round<'a>> {
        let answers = if self.peers.len() == 1 {
            // A node that is alone has nobody to tell its address, and need not have one.
            vec![Ok(self.me.clone())]
        } else {
            let addresses = self.peers.values();
            join_all(addresses.map(|address| hello(self.connector, address))).await
        };

        let mut round = Round::default();
        for ((&node, address), answer) in self.peers.iter().zip(answers) {
            match answer {
                Ok(identity) => {
                    check_peer(&self.me, node, address, &identity)?;
                    round.heard.push(Heard { address, identity });
                }
                Err(NoHello::Silent(cause)) => {
                    round.silent.insert(node, cause);
                }
                Err(mistake) => return Err(mistake.into()),
            }
        }
        Ok(round)
    }

    /// Calls the members that this node knew before it lost its data, and that `--peers` does not
    /// list. Gives those that are still in that cluster.
    async fn call_unlisted(&self) -> Vec<Heard<'a>> {
        let Some(former) = &self.former.identity else {
            return Vec::new();
        };

        let mut addresses = Vec::new();
        for member in former.members.iter().flat_map(|members| &members.all) {
            if !self.peers.contains_key(&members::id_of(member).node) {
                addresses.push(member.peer_address.as_str());
            }
        }
        let calls = addresses
            .iter()
            .map(|address| hello(self.connector, address));
        let answers = join_all(calls).await;

        let mut heard = Vec::new();
        for (address, answer) in addresses.into_iter().zip(answers) {
            if let Ok(identity) = answer
                && identity.cluster_id == former.cluster_id
            {
                heard.push(Heard { address, identity });
            }
        }
        heard
    }

    /// Joins the cluster if there is one, and otherwise founds it if that is safe.
    async fn advance(&mut self, round: &Round<'a>) -> anyhow::Result<Progress> {
        let unlisted = self.call_unlisted().await;
        if let Some(sponsor) = self.choose_sponsor(&round.heard, &unlisted) {
            self.has_seen_cluster = true;
            return Ok(match self.join(sponsor).await {
                Ok(member) => Progress::Member(Box::new(member)),
                Err(reason) => Progress::Waiting(reason),
            });
        }

        match self.reason_not_to_found(round) {
            Some(reason) => Ok(Progress::Waiting(reason)),
            None => self.try_to_found(round),
        }
    }

    /// Chooses the member through which to join: one that has the latest version of the members.
    /// Any of those may be cut off from the quorum, so the choice among them is random.
    fn choose_sponsor<'h>(
        &self,
        listed: &'h [Heard<'a>],
        unlisted: &'h [Heard<'a>],
    ) -> Option<&'h Heard<'a>> {
        listed
            .iter()
            .chain(unlisted)
            .filter(|heard| heard.identity.cluster_id != 0)
            .max_by_key(|heard| {
                let members = heard.identity.members.as_ref();
                let version = members.map(|members| members.version);
                (version, self.env.random().u8(..))
            })
    }

    /// Looks for signs of a cluster none of whose members has answered. A second cluster must not
    /// form in its place.
    fn reason_not_to_found(&self, round: &Round<'_>) -> Option<String> {
        let has_lost_data = |heard: &Heard<'_>| heard.identity.has_lost_data;
        if self.me.has_lost_data || round.heard.iter().any(has_lost_data) {
            return Some(format!(
                "a node's data was damaged, and no member that has data answers; {RECOVERY_HINT}"
            ));
        }
        if self.is_expected.initialized() && round.silent.is_empty() {
            let reason = "a cluster expects a member at its address, and so it forms no other; \
                          list a member in --peers";
            return Some(reason.to_owned());
        }
        if self.has_seen_cluster {
            return Some("no member of the cluster answers".to_owned());
        }
        None
    }

    /// Founds the cluster if all nodes have answered, they list the same peers, and this one has
    /// the lowest id.
    fn try_to_found(&self, round: &Round<'_>) -> anyhow::Result<Progress> {
        let same_lists = check_same_lists(&self.me, &round.heard);
        // The others may be about to form the cluster that this node is meant to join.
        if same_lists.is_err() && Instant::now() < self.report_at {
            return Ok(Progress::Undecided);
        }

        if !round.silent.is_empty() {
            // A silent node may be a member of a cluster that has grown, in which the lists are
            // right to differ.
            let mut reason = self.waiting_for_peers(round);
            if let Err(difference) = same_lists {
                reason.push_str(&format!("; if it is new, {difference}"));
            }
            return Ok(Progress::Waiting(reason));
        }

        same_lists?;
        let count = self.peers.len();
        ensure!(
            matches!(count, 1 | 3 | 5),
            "a new cluster has 1, 3 or 5 nodes, and --peers lists {count}"
        );

        let identities = round.heard.iter().map(|heard| &heard.identity);
        let founders: Vec<_> = identities.clone().filter_map(|other| other.id).collect();
        if founders.first() != Some(&self.my_id) {
            return Ok(Progress::Waiting(self.waiting_for_peers(round)));
        }

        let supported_levels = identities.map(|other| Level::from_field(other.format));
        let level = supported_levels.min().unwrap_or_default();
        Ok(Progress::Member(Box::new(self.found(founders, level))))
    }

    /// Says which nodes a new cluster is waiting for.
    fn waiting_for_peers(&self, round: &Round<'_>) -> String {
        let nodes = Vec::from_iter(round.silent.keys());
        let mut causes = Vec::new();
        for (node, cause) in &round.silent {
            causes.push(format!("{}: {cause}", self.peers[node]));
        }
        let causes = causes.join("; ");
        format!(
            "the cluster forms once all of --peers are up, and it is waiting for the nodes \
             {nodes:?} ({causes})"
        )
    }

    /// This node's identity as the first of the `founders` of a new cluster, which begins at
    /// `level`.
    fn found(&self, founders: Vec<peer::RaftId>, level: Level) -> Identity {
        let level = level.to_field();
        let members = Members {
            level,
            ..members::founding(&founders)
        };
        Identity {
            cluster_id: self.env.random().u64(1..),
            founders,
            members: Some(members),
            format: level,
            founding_level: level,
            ..self.me.clone()
        }
    }

    /// Gives this node's identity as a member of the cluster of `sponsor`, or says why it is none
    /// yet.
    async fn join(&self, sponsor: &Heard<'_>) -> Result<Identity, String> {
        let node = self.my_id.node;
        let recorded = member_ids(&sponsor.identity).find(|id| id.node == NodeId(node));
        match recorded {
            Some(id) if id == RaftId::from(self.my_id) => Ok(self.as_member(&sponsor.identity)),
            Some(_) => self.take_old_place(sponsor.address).await,
            None => Err(format!(
                "the cluster has formed without it; add it with `tally cluster add {node} {}`",
                self.my_address()
            )),
        }
    }

    /// Asks the member at `address` to put this node in the place of its earlier incarnation, and
    /// waits briefly until that is done.
    async fn take_old_place(&self, address: &str) -> Result<Identity, String> {
        let my_id = RaftId::from(self.my_id);
        let node = my_id.node;
        if let Err(refusal) = rejoin(self.connector, address, node).await {
            return Err(format!(
                "it has no data, and it cannot take the place of the lost one yet: {refusal}; \
                 {RECOVERY_HINT}"
            ));
        }

        // The sponsor is asked directly, since the next round may have to wait for a silent node.
        for _ in 0..ADMISSION_CHECKS {
            if let Ok(sponsor) = hello(self.connector, address).await
                && member_ids(&sponsor).any(|id| id == my_id)
            {
                tracing::info!(
                    "node {node} has taken its old place, and is being filled from the others"
                );
                return Ok(self.as_member(&sponsor));
            }
            sleep(ROUND_PAUSE).await;
        }
        Err("it is taking the place of its lost data directory".to_owned())
    }

    /// This node's identity, with what `sponsor` knows of the cluster.
    fn as_member(&self, sponsor: &Identity) -> Identity {
        // The sponsor's own format may be a pledge, which each member has to make for itself.
        let format = sponsor.members.as_ref().map_or(0, |members| members.level);
        Identity {
            id: self.me.id,
            peers: self.me.peers.clone(),
            format,
            ..sponsor.clone()
        }
    }

    /// Logs `reason` if it is time to. Fails instead if the node cannot be reached at its own
    /// address, and that is on loopback.
    fn report_if_due(&mut self, round: &Round<'_>, reason: &str) -> anyhow::Result<()> {
        if Instant::now() < self.report_at {
            return Ok(());
        }

        let node = self.my_id.node;
        let address = self.my_address();
        // Any other address may be one that only the peers can reach, or not be routed yet.
        let is_loopback = address
            .parse::<SocketAddr>()
            .is_ok_and(|address| address.ip().is_loopback());
        if is_loopback && let Some(cause) = round.silent.get(&NodeId(node)) {
            bail!(
                "--peers gives this node the address {address}, but it does not listen there \
                 ({cause}); see --peer-listen"
            );
        }

        tracing::warn!("node {node} is in no cluster: {reason}");
        self.report_at = Instant::now() + REPORT_INTERVAL;
        Ok(())
    }

    /// The pause before the next round.
    fn pause(&self) -> Duration {
        if self.has_seen_cluster || self.me.has_lost_data {
            JOIN_PAUSE
        } else {
            ROUND_PAUSE
        }
    }
}

/// The members that `identity` knows of.
fn member_ids(identity: &Identity) -> impl Iterator<Item = RaftId> {
    identity.members.iter().flat_map(members::ids)
}

/// Checks that `other`, which has answered at `address`, is the `node` that `--peers` puts there,
/// and has the same cluster name.
fn check_peer(me: &Identity, node: NodeId, address: &str, other: &Identity) -> anyhow::Result<()> {
    let my_id = me.id.unwrap_or_default();
    let other_id = other.id.unwrap_or_default();
    ensure!(
        NodeId(other_id.node) == node,
        "--peers says that node {node} is at {address}, but node {} is there",
        other_id.node
    );
    ensure!(
        node != NodeId(my_id.node) || other_id == my_id,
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

/// Checks that the `others` list the same nodes in `--peers` as this one.
fn check_same_lists(me: &Identity, others: &[Heard<'_>]) -> anyhow::Result<()> {
    for Heard { address, identity } in others {
        ensure!(
            identity.peers == me.peers,
            "--peers must list the same nodes everywhere: the node at {address} has {:?}, and \
             this node has {:?}",
            identity.peers,
            me.peers
        );
    }
    Ok(())
}
