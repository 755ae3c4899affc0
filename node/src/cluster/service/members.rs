//! Adding, replacing and removing nodes.

use std::collections::HashMap;

use tallystream_proto::{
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
        let it = match hello(&router.groups.peers.connector, called).await {
            Ok(it) => it,
            Err(NoHello::Silent(cause)) => {
                let message = format!("node {} cannot reach node {node} at {called}: {cause}", router.groups.me.node);
                return Err(Reason::Unavailable.because(message));
            }
            Err(mistake) => return refuse(mistake.to_string()),
        };
        let is_member = catalog.members.all.iter().any(|member| member.id == it.id);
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
        let add =
            AddMember { member, addresses, offline: router.offline_members(&catalog), is_repair: it.has_lost_data };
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
