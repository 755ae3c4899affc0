//! Adding, replacing and removing nodes.

use std::collections::{BTreeMap, HashMap};

use tallystream_proto::{
    Level,
    peer::{AddMember, MemberRecord, RemoveMember, command::Kind},
    quoted,
    v1::{AddNodeRequest, AddNodeResponse, Error, Reason, RemoveNodeRequest, RemoveNodeResponse, Right},
};

use super::{Service, unfinished};
use crate::{
    cluster::{
        membership::address_of,
        metadata::members,
        node_service::{NoHello, hello},
    },
    raft::NodeId,
};

const ADDRESS_BYTES_MAX: usize = 300;

/// Whether `given` is an address that `member` is known by.
fn is_at(member: &MemberRecord, given: Option<&str>, listed: &BTreeMap<NodeId, String>) -> bool {
    given.is_some_and(|given| given == member.peer_address || given == address_of(member, listed))
}

impl Service {
    pub async fn add_node(
        &self,
        AddNodeRequest { id, peer_address }: AddNodeRequest,
    ) -> Result<AddNodeResponse, Error> {
        self.caller.check_everywhere(Right::Admin)?;
        if peer_address.len() > ADDRESS_BYTES_MAX || tallystream_client::endpoint(&peer_address, None).is_none() {
            let message = format!("the address {} is not of the form host:port", quoted(&peer_address));
            return Err(Reason::BadRequest.because(message));
        }
        self.admit(id, Some(peer_address)).await.map(|()| AddNodeResponse {})
    }

    /// Gives the place of `node` to the empty one that answers at its address, and has thus taken over from it.
    pub async fn rejoin(&self, node: NodeId) -> Result<(), Error> {
        self.admit(node, None).await
    }

    async fn admit(&self, node: NodeId, given: Option<String>) -> Result<(), Error> {
        let (router, catalog) = (&self.router, self.refresh().await?);
        let refuse = |message: String| Err(Reason::NodeChangeRefused.because(message));
        let address = |member| (members::id_of(member).node, address_of(member, &router.listed).to_owned());
        let addresses: HashMap<_, _> = catalog.members.all.iter().map(address).collect();
        if let Some((lonely, _)) = addresses.iter().find(|(_, address)| address.is_empty()) {
            return refuse(format!("node {lonely} has no peer port; restart it with --peers {lonely}=HOST:PORT"));
        }
        let missing = || Reason::NodeNotFound.because(format!("the cluster has no node {node}"));
        let address = given.as_ref().or(addresses.get(&node)).ok_or_else(missing)?;
        let called = router.listed.get(&node).unwrap_or(address);
        let leaver = catalog.members.all.iter().find(|it| it.is_leaving && members::id_of(it).node == node);
        let it = match hello(&router.groups.peers.connector, called).await {
            Ok(it) => it,
            // The removal of a node that is down can be abandoned too.
            Err(NoHello::Silent(_)) if leaver.is_some_and(|it| is_at(it, given.as_deref(), &router.listed)) => {
                let add = AddMember { member: leaver.cloned(), ..AddMember::default() };
                return self.change_members(Kind::AddMember(add)).await;
            }
            Err(NoHello::Silent(cause)) => {
                let message = format!("node {} cannot reach node {node} at {called}: {cause}", router.groups.me.node);
                return Err(Reason::Unavailable.because(message));
            }
            Err(mistake) => return refuse(mistake.to_string()),
        };
        let is_member = catalog.members.all.iter().any(|member| member.id == it.id);
        // A node that is still joining repeats its request, which must not abandon its own removal.
        if is_member && given.is_none() {
            return Ok(());
        }
        match it.id.unwrap_or_default().node {
            other if other != node => return refuse(format!("{called} is node {other}, and not node {node}")),
            _ if it.cluster_name != router.cluster_name => {
                return refuse(format!("node {node} has the --cluster-name {}", quoted(&it.cluster_name)));
            }
            _ if it.cluster_id != 0 && !is_member => {
                return refuse(format!(
                    "node {node} has a cluster of its own; start it from an empty directory, with a member in its --peers"
                ));
            }
            _ => {}
        }
        let member = Some(MemberRecord { id: it.id, peer_address: address.clone(), is_leaving: false });
        let add = AddMember {
            member,
            addresses,
            offline: router.offline_members(&catalog),
            is_repair: it.has_lost_data,
            supported_level: if router.groups.levels.pledged() > Level::ONE { it.format } else { 0 },
        };
        self.change_members(Kind::AddMember(add)).await
    }

    pub async fn remove_node(&self, request: RemoveNodeRequest) -> Result<RemoveNodeResponse, Error> {
        self.caller.check_everywhere(Right::Admin)?;
        let remove = RemoveMember { node: request.id, offline: self.router.offline_members(&*self.refresh().await?) };
        self.change_members(Kind::RemoveMember(remove)).await.map(|()| RemoveNodeResponse {})
    }

    /// Also waits for this node's catalog, so that it shows the change as under way.
    async fn change_members(&self, kind: Kind) -> Result<(), Error> {
        self.submit(&self.router.metadata, kind).await?;
        self.refresh().await.map(drop).map_err(unfinished)
    }
}
