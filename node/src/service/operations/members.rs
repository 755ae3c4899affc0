//! Adding, replacing and removing nodes.

use std::{
    collections::{BTreeMap, HashMap},
    time::Duration,
};
use tallystream_core::machine::encoding::Field;

use tallystream_proto::{
    peer::{AddMember, Identity, MemberRecord, RemoveMember},
    quoted,
    v1::{
        AddNodeRequest, AddNodeResponse, Error, Reason, RemoveNodeRequest, RemoveNodeResponse,
        Right,
    },
};

use crate::{
    cluster::{
        Catalog,
        membership::{
            Membership, address_of,
            node_calls::{NoHello, hello},
        },
        metadata::{calls::MetadataCommand, members},
    },
    raft::NodeId,
    service::{Service, unfinished},
};

/// The longest peer address that a node can be added with.
const ADDRESS_BYTES_MAX: usize = 300;
/// A node is removed as a dead one only when it has been offline for this long.
const DEAD_AFTER: Duration = Duration::from_secs(3);

/// Whether `given` is an address that `member` is known by.
fn is_at(member: &MemberRecord, given: Option<&str>, listed: &BTreeMap<NodeId, String>) -> bool {
    given.is_some_and(|given| given == member.peer_address || given == address_of(member, listed))
}

/// Checks that `other`, which has answered at `address`, is the node `node` of this cluster, and
/// has no data.
fn check_is_new(
    node: NodeId,
    address: &str,
    other: &Identity,
    cluster_name: &str,
) -> Result<(), Error> {
    let other_node = NodeId(other.id.unwrap_or_default().node);
    let flaw = if other_node != node {
        format!("{address} is node {other_node}, and not node {node}")
    } else if other.cluster_name != cluster_name {
        format!(
            "node {node} has the --cluster-name {}",
            quoted(&other.cluster_name)
        )
    } else if other.cluster_id != 0 {
        format!(
            "node {node} has a cluster of its own; start it from an empty directory, with a \
             member in its --peers"
        )
    } else {
        return Ok(());
    };
    Err(Reason::NodeChangeRefused.because(flaw))
}

/// The address at which this node calls each member. It fails if a member has none.
fn addresses_of(
    catalog: &Catalog,
    listed: &BTreeMap<NodeId, String>,
) -> Result<HashMap<NodeId, String>, Error> {
    let mut addresses = HashMap::new();
    for member in &catalog.members.all {
        let node = members::id_of(member).node;
        addresses.insert(node, address_of(member, listed).to_owned());
    }

    if let Some((node, _)) = addresses.iter().find(|(_, address)| address.is_empty()) {
        let message =
            format!("node {node} has no peer port; restart it with --peers {node}=HOST:PORT");
        return Err(Reason::NodeChangeRefused.because(message));
    }
    Ok(addresses)
}

impl Service {
    pub async fn add_node(
        &self,
        AddNodeRequest { id, peer_address }: AddNodeRequest,
    ) -> Result<AddNodeResponse, Error> {
        self.caller.check_everywhere(Right::Admin)?;
        if peer_address.len() > ADDRESS_BYTES_MAX
            || tallystream_client::endpoint(&peer_address, None).is_none()
        {
            let message = format!(
                "the address {} is not of the form host:port",
                quoted(&peer_address)
            );
            return Err(Reason::BadRequest.because(message));
        }

        self.admit(NodeId(id), Some(peer_address)).await?;
        Ok(AddNodeResponse {})
    }

    /// Gives the place of `node` to the empty one that answers at its address, and has thus taken
    /// over from it.
    pub async fn rejoin(&self, node: NodeId) -> Result<(), Error> {
        self.admit(node, None).await
    }

    /// Makes a member of the node that answers as `node`, at the address `given` or else at the one
    /// that the cluster knows. If that node is a member already, its removal is abandoned.
    async fn admit(&self, node: NodeId, given: Option<String>) -> Result<(), Error> {
        let catalog = self.refresh().await?;
        let Membership {
            router,
            listed,
            identity,
            ..
        } = self.membership();
        let addresses = addresses_of(&catalog, listed)?;
        let Some(address) = given.as_ref().or(addresses.get(&node)) else {
            return Err(Reason::NodeNotFound.because(format!("the cluster has no node {node}")));
        };

        // An address in this node's `--peers` goes before any other.
        let called = listed.get(&node).unwrap_or(address);
        let connector = &router.groups.peers.connector;
        let is_node = |member: &MemberRecord| members::id_of(member).node == node;
        let other = match hello(connector, called).await {
            Ok(other) => other,
            Err(NoHello::Silent(cause)) => {
                // The removal of a node that is down can be abandoned too.
                let leaver = catalog
                    .members
                    .all
                    .iter()
                    .find(|member| member.is_leaving && is_node(member));
                if let Some(leaver) = leaver
                    && is_at(leaver, given.as_deref(), listed)
                {
                    return self.keep(leaver).await;
                }

                let me = router.groups.me.node;
                let source = if called == address {
                    ""
                } else {
                    ", which its --peers give"
                };
                let message =
                    format!("node {me} cannot reach node {node} at {called}{source}: {cause}");
                return Err(Reason::Unavailable.because(message));
            }
            Err(mistake) => return Err(Reason::NodeChangeRefused.because(mistake.to_string())),
        };

        let existing = catalog
            .members
            .all
            .iter()
            .find(|member| member.id == other.id && is_node(member));
        if let Some(member) = existing {
            // A node that is still joining repeats its request, which must not abandon its own
            // removal.
            let Some(given) = &given else { return Ok(()) };
            let answers_at_given = given == called
                || hello(connector, given)
                    .await
                    .is_ok_and(|there| there.id == other.id);
            if !answers_at_given {
                let message =
                    format!("node {node} is a member at {called}, and does not answer at {given}");
                return Err(Reason::NodeChangeRefused.because(message));
            }
            return self.keep(member).await;
        }

        check_is_new(node, called, &other, &identity.get().cluster_name)?;
        let member = MemberRecord {
            id: other.id,
            peer_address: address.clone(),
            is_leaving: false,
        };
        // Until a node is in a cluster, its format is the highest level that it supports.
        let supported_level = if self.may_send_level_two() {
            other.format
        } else {
            0
        };
        let add = AddMember {
            member: Some(member),
            addresses: addresses
                .into_iter()
                .map(|(node, address)| (node.0, address))
                .collect(),
            offline: router.offline_members(&catalog).into_wire(),
            is_repair: other.has_lost_data,
            supported_level,
        };
        self.change_members(add).await
    }

    /// Abandons the removal of `member`, if it is leaving.
    async fn keep(&self, member: &MemberRecord) -> Result<(), Error> {
        let member = Some(MemberRecord {
            is_leaving: true,
            ..member.clone()
        });
        self.change_members(AddMember {
            member,
            ..AddMember::default()
        })
        .await
    }

    pub async fn remove_node(
        &self,
        request: RemoveNodeRequest,
    ) -> Result<RemoveNodeResponse, Error> {
        self.caller.check_everywhere(Right::Admin)?;

        // The removal of a dead node skips checks, so a node that is only restarting must not pass
        // for one.
        if let Some(peer) = self.router.groups.peers.get(NodeId(request.id)) {
            peer.wait_online_unless_gone_for(DEAD_AFTER).await;
        }

        let catalog = self.refresh().await?;
        let remove = RemoveMember {
            node: request.id,
            offline: self.router.offline_members(&catalog).into_wire(),
        };
        self.change_members(remove).await?;
        Ok(RemoveNodeResponse {})
    }

    /// Makes a change to the members, and waits until this node's catalog shows it as under way.
    async fn change_members(&self, command: impl MetadataCommand<Reply = ()>) -> Result<(), Error> {
        self.change_metadata(command).await?;
        self.refresh().await.map_err(unfinished)?;
        Ok(())
    }
}
