//! openraft's types, and their conversions to and from our own encodings.

use std::{collections::BTreeSet, fmt};

use openraft::{
    EmptyNode, EntryPayload,
    raft::AppendEntriesRequest,
    type_config::alias::{LeaderIdOf, LogIdOf, SnapshotMetaOf, StoredMembershipOf, VoteOf},
};
pub use tallystream_core::machine::NodeId;
use tallystream_proto::peer::{self, entry::Payload};

/// One life of one node. A node that has lost its disk has forgotten its votes, and so is not the
/// voter that it was.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RaftId {
    pub node: NodeId,
    /// It is new whenever the node starts over with an empty disk.
    pub incarnation: u64,
    /// Tells apart the replicas of one group that the node has had. It is 0 where the node itself
    /// is meant.
    pub generation: u64,
}

impl RaftId {
    /// The life of the node that has this replica.
    pub fn host(self) -> Self {
        Self {
            generation: 0,
            ..self
        }
    }
}

impl fmt::Display for RaftId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{:016x}", self.node, self.incarnation)
    }
}

/// The payload of an entry: the rows that a plan has changed. It is boxed, since each group has
/// queues with thousands of slots that can hold one.
#[derive(Debug, Clone)]
pub struct Proposal(pub Box<peer::Proposal>);

impl fmt::Display for Proposal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} bytes of rows", self.0.rows.len())
    }
}

openraft::declare_raft_types!(
    /// An entry's response says whether it took effect.
    pub Types:
        D = Proposal,
        R = bool,
        NodeId = RaftId,
        Node = EmptyNode,
);

// openraft's generic types, with ours filled in.
pub type Entry = openraft::type_config::alias::EntryOf<Types>;
pub type LeaderId = LeaderIdOf<Types>;
pub type LogId = LogIdOf<Types>;
pub type Vote = VoteOf<Types>;
pub type Membership = openraft::Membership<RaftId, EmptyNode>;
pub type SnapshotMeta = SnapshotMetaOf<Types>;

/// A type with an encoding of ours. A field that is missing decodes as its default.
pub trait Wire: Sized {
    type Encoded;

    fn encoded(self) -> Self::Encoded;
    fn decoded(encoded: Self::Encoded) -> Self;
}

impl<T: Wire> Wire for Option<T> {
    type Encoded = Option<T::Encoded>;

    fn encoded(self) -> Self::Encoded {
        self.map(T::encoded)
    }

    fn decoded(encoded: Self::Encoded) -> Self {
        encoded.map(T::decoded)
    }
}

/// Decodes a field that is always sent.
pub fn required<T: Wire<Encoded: Default>>(encoded: Option<T::Encoded>) -> T {
    T::decoded(encoded.unwrap_or_default())
}

impl From<peer::RaftId> for RaftId {
    fn from(id: peer::RaftId) -> Self {
        Self {
            node: NodeId(id.node),
            incarnation: id.incarnation,
            generation: id.stay,
        }
    }
}

impl Wire for RaftId {
    type Encoded = peer::RaftId;

    fn encoded(self) -> peer::RaftId {
        peer::RaftId {
            node: self.node.0,
            incarnation: self.incarnation,
            stay: self.generation,
        }
    }

    fn decoded(id: peer::RaftId) -> Self {
        id.into()
    }
}

impl Wire for LogId {
    type Encoded = peer::LogId;

    fn encoded(self) -> peer::LogId {
        peer::LogId {
            term: self.leader_id.term,
            leader: Some(self.leader_id.node_id.encoded()),
            index: self.index,
        }
    }

    fn decoded(id: peer::LogId) -> Self {
        let leader = LeaderId {
            term: id.term,
            node_id: required(id.leader),
        };
        Self::new(leader, id.index)
    }
}

impl Wire for Vote {
    type Encoded = peer::Vote;

    fn encoded(self) -> peer::Vote {
        let leader = Some(self.leader_id.node_id.encoded());
        peer::Vote {
            term: self.leader_id.term,
            leader,
            committed: self.committed,
        }
    }

    fn decoded(vote: peer::Vote) -> Self {
        Self {
            leader_id: LeaderId {
                term: vote.term,
                node_id: required(vote.leader),
            },
            committed: vote.committed,
        }
    }
}

impl Wire for Membership {
    type Encoded = peer::Membership;

    fn encoded(self) -> peer::Membership {
        let voters = |ids: &BTreeSet<RaftId>| peer::Voters {
            ids: ids.iter().map(|id| id.encoded()).collect(),
        };
        peer::Membership {
            configs: self.get_joint_config().iter().map(voters).collect(),
            nodes: self.nodes().map(|(id, _)| id.encoded()).collect(),
        }
    }

    fn decoded(membership: peer::Membership) -> Self {
        let voters = |voters: peer::Voters| voters.ids.into_iter().map(RaftId::decoded).collect();
        let nodes = membership.nodes.into_iter().map(RaftId::decoded);
        let configs = membership.configs.into_iter().map(voters).collect();
        Self::new_with_defaults(configs, nodes)
    }
}

impl Wire for Entry {
    type Encoded = peer::Entry;

    fn encoded(self) -> peer::Entry {
        let payload = match self.payload {
            EntryPayload::Blank => None,
            EntryPayload::Normal(Proposal(proposal)) => Some(Payload::Proposal(*proposal)),
            EntryPayload::Membership(membership) => Some(Payload::Membership(membership.encoded())),
        };
        peer::Entry {
            id: Some(self.log_id.encoded()),
            payload,
        }
    }

    fn decoded(entry: peer::Entry) -> Self {
        let payload = match entry.payload {
            None => EntryPayload::Blank,
            Some(Payload::Proposal(proposal)) => EntryPayload::Normal(Proposal(proposal.into())),
            Some(Payload::Membership(membership)) => {
                EntryPayload::Membership(Wire::decoded(membership))
            }
        };
        Self {
            log_id: required(entry.id),
            payload,
        }
    }
}

impl Wire for AppendEntriesRequest<Types> {
    type Encoded = peer::Append;

    fn encoded(self) -> peer::Append {
        peer::Append {
            vote: Some(self.vote.encoded()),
            previous: self.prev_log_id.encoded(),
            entries: self.entries.into_iter().map(Wire::encoded).collect(),
            committed: self.leader_commit.encoded(),
        }
    }

    fn decoded(append: peer::Append) -> Self {
        Self {
            vote: required(append.vote),
            prev_log_id: Wire::decoded(append.previous),
            entries: append.entries.into_iter().map(Wire::decoded).collect(),
            leader_commit: Wire::decoded(append.committed),
        }
    }
}

/// What openraft needs to know of a position.
pub fn snapshot_meta(position: &peer::Position) -> SnapshotMeta {
    let membership: Option<Membership> = Wire::decoded(position.membership.clone());
    let changed_at = Wire::decoded(position.membership_at);
    SnapshotMeta {
        last_log_id: Wire::decoded(position.applied),
        last_membership: StoredMembershipOf::<Types>::new(
            changed_at,
            membership.unwrap_or_default(),
        ),
    }
}
