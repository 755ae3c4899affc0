//! The commands of the metadata group, and their replies.

use tallystream_core::machine::calls::{Command, Outcome, Reply};
use tallystream_proto::{
    peer::{
        AddMember, Create, Edit, EndRestore, LoseReplica, Move, RaiseLevel, RemoveMember,
        StreamRecord, TokenRecord, command::Kind,
    },
    v1::CreateLinkRequest,
};

use crate::{raft::NodeId, storage::GroupId};

/// A call that may change the metadata.
pub trait MetadataCommand: Sized {
    type Reply: Reply<Outcome>;

    /// The command as a variant of the wire format.
    fn into_kind(self) -> Kind;

    /// The command as it is sent.
    fn into_command(self) -> Command {
        Command {
            kind: Some(self.into_kind()),
            ..Command::default()
        }
    }
}

tallystream_core::calls! {
    impl MetadataCommand as Kind;

    // Streams.
    Create => Recorded: Kind::Create;
    BeginEdit => Recorded: |begin| Kind::BeginEdit(begin.0);
    SettleEdit => MaybeRecorded: |settle| Kind::SettleEdit(settle.0);
    EndRestore => MaybeRecorded: Kind::EndRestore;
    RemoveStream => (): |remove| Kind::Remove(remove.stream_id.0);

    // Where their replicas live.
    BeginMove => (): |begin| Kind::BeginMove(begin.0);
    SettleMove => (): |settle| Kind::SettleMove(settle.0);
    LoseReplica => (): Kind::LoseReplica;
    MarkEven => (): |mark| Kind::MarkEven(mark.members_version);

    // Links and tokens.
    CreateLinkRequest => (): Kind::PutLink;
    RemoveLink => (): |remove| Kind::RemoveLink(remove.name);
    TokenRecord => (): Kind::PutToken;
    RemoveToken => (): |remove| Kind::RemoveToken(remove.name);

    // Members.
    AddMember => (): Kind::AddMember;
    RemoveMember => (): Kind::RemoveMember;
    DropMember => (): |drop| Kind::DropMember(drop.node.0);
    RaiseLevel => (): Kind::RaiseLevel;
}

/// The first step of an edit: reserves the stream's new subjects.
pub struct BeginEdit(pub Edit);

/// The last step of an edit: records the settings that the stream's group has in force.
pub struct SettleEdit(pub Edit);

/// Removes a stream's record, after which the nodes delete its replicas.
pub struct RemoveStream {
    pub stream_id: GroupId,
}

/// The first step of a move: records where the stream should live.
pub struct BeginMove(pub Move);

/// The last step of a move: lets go of the replicas that the stream has left.
pub struct SettleMove(pub Move);

/// Records that the streams are spread evenly over the members, unless those have changed again.
pub struct MarkEven {
    pub members_version: u64,
}

/// Removes a link, unless a stream uses it.
pub struct RemoveLink {
    pub name: String,
}

/// Removes a token, which revokes it.
pub struct RemoveToken {
    pub name: String,
}

/// Ends the removal of a member that has no replica left.
pub struct DropMember {
    pub node: NodeId,
}

tallystream_core::replies! {
    pub struct Recorded in Outcome {
        /// The stream's record after the command.
        record: StreamRecord = record,
    }

    pub struct MaybeRecorded in Outcome {
        /// The stream's record after the command, or `None` if that has left no record to give.
        record: Option<StreamRecord> = record,
    }
}
