//! The commands of a stream, and their replies.

use tallystream_proto::{
    peer::{
        Atomic, DeleteKeys, Edit, Fetch, Forward, HoldChanges, Import, Ingest, Nothing, Purge,
        PutConsumer, SetCounter, SettleDeadLetters, Writes, command::Kind,
    },
    v1::{
        AcknowledgeRequest, ConsumerRef, DeclareFollowersRequest, Delivery, Error, HoldResult,
        ImportCountersRequest, ImportCountersResponse, PauseConsumerRequest, StreamConfig, Write,
        WriteResult,
    },
};

use crate::{
    machine::{
        Timestamp,
        calls::{Command, Outcome, Reply},
    },
    stream::{ConsumerId, ProducerId, Seq},
};

/// What a write with its result costs in memory beside its encoded size.
const WRITE_OVERHEAD_BYTES: usize = 256;
/// The same for each of its headers.
const HEADER_OVERHEAD_BYTES: usize = 64;

/// A call that may change a stream.
pub trait StreamCommand: Sized {
    type Reply: Reply<Outcome>;

    fn into_kind(self) -> Kind;

    /// The command as it is sent, with no producer.
    fn into_command(self) -> Command {
        Command {
            kind: Some(self.into_kind()),
            ..Command::default()
        }
    }
}

crate::calls! {
    impl StreamCommand as Kind;

    // Messages.
    Writes => WriteResults: Kind::Publish;
    Atomic => WriteResults: Kind::Atomic;
    OpenProducer => ProducerOpened: |_| Kind::OpenProducer(Nothing {});
    Purge => Removed: Kind::Purge;
    DeleteMessage => (): |delete| Kind::DeleteMessage(delete.seq.0);

    // Counters. An increment is a write.
    SetCounter => CounterSet: Kind::SetCounter;
    ResetCounter => CounterReset: |reset| Kind::ResetCounter(reset.subject);
    DeleteCounter => Removed: |delete| Kind::DeleteCounter(delete.subject);
    DryRun => WriteResults: |dry_run| Kind::DryRun(dry_run.batch);
    HoldChanges => HoldResults: Kind::ChangeHolds;
    ImportCountersRequest => Imported: Kind::ImportCounters;
    ClosePeriod => PeriodClosed: |close| Kind::ClosePeriod(close.before);

    // Keys. Putting or deleting one key is a write.
    DeleteKeys => Removed: Kind::DeleteKeys;

    // Consumers.
    PutConsumer => ConsumerPut: Kind::PutConsumer;
    DeleteConsumer => (): |delete| Kind::DeleteConsumer(delete.consumer);
    Fetch => Fetched: Kind::Fetch;
    AcknowledgeRequest => (): Kind::Acknowledge;
    PauseConsumerRequest => ConsumerPut: Kind::PauseConsumer;
    SettleDeadLetters => (): Kind::SettleDeadLetters;
    Forward => WriteResults: Kind::Forward;

    // Followers.
    DeclareFollowersRequest => (): Kind::DeclareFollowers;
    ForgetFollower => (): |forget| Kind::ForgetFollower(forget.name);

    // The stream as a whole.
    Ingest => (): Kind::Ingest;
    Import => (): Kind::Import;
    Edit => Edited: Kind::Edit;
    MarkDeleted => (): |_| Kind::Seal(Nothing {});
}

/// Issues the id of a new producer.
#[derive(Clone)]
pub struct OpenProducer;

/// Removes one message.
#[derive(Clone)]
pub struct DeleteMessage {
    pub seq: Seq,
}

/// Sets a counter to zero, and purges its history.
#[derive(Clone)]
pub struct ResetCounter {
    pub subject: String,
}

/// Removes a counter, with all of its history.
#[derive(Clone)]
pub struct DeleteCounter {
    pub subject: String,
}

/// Decides a write, or several as an atomic batch, and stores nothing.
#[derive(Clone)]
pub struct DryRun {
    pub batch: Atomic,
}

/// Closes the period before a time, which is as the user wrote it.
#[derive(Clone)]
pub struct ClosePeriod {
    pub before: String,
}

/// Removes a consumer.
#[derive(Clone)]
pub struct DeleteConsumer {
    pub consumer: ConsumerRef,
}

/// Stops keeping messages for a follower.
#[derive(Clone)]
pub struct ForgetFollower {
    pub name: String,
}

/// Makes the stream refuse everything from now on, because it is being deleted.
#[derive(Clone)]
pub struct MarkDeleted;

crate::replies! {
    pub struct WriteResults in Outcome {
        /// One for each write, in their order.
        results: Vec<WriteResult> = results,
    }

    pub struct HoldResults in Outcome {
        /// One for each change, in their order. The holds lack the stream's name.
        results: Vec<HoldResult> = holds,
    }

    pub struct ProducerOpened in Outcome {
        id: ProducerId = number,
        /// The stream's settings, which tell the client what it may send under this producer.
        config: StreamConfig = config,
    }

    pub struct Removed in Outcome {
        /// The messages that were purged, or the keys that were deleted.
        count: u64 = number,
    }

    pub struct CounterReset in Outcome {
        /// The message that brought the value to zero. A counter with portions has none.
        seq: Seq = number,
        previous_value: String = val,
    }

    pub struct CounterSet in Outcome {
        /// One, with the ack.
        results: Vec<WriteResult> = results,
        previous_value: String = val,
    }

    pub struct Imported in Outcome {
        response: ImportCountersResponse = imported,
    }

    pub struct PeriodClosed in Outcome {
        before: Timestamp = number,
    }

    pub struct ConsumerPut in Outcome {
        id: ConsumerId = number,
        /// The consumer's name, which the stream chooses if the caller gave none.
        name: String = consumer,
    }

    pub struct Fetched in Outcome {
        deliveries: Vec<Delivery> = deliveries,
        /// Another fetch could deliver more at once.
        has_more: bool = has_more,
        /// The next delivery did not fit the fetch's budget of bytes.
        is_over_budget: bool = is_over_budget,
    }

    /// The metadata has to learn the settings in force even if the edit was refused. So here a
    /// refusal is a part of the reply.
    pub struct Edited in Outcome {
        config: Option<StreamConfig> = config,
        refusal: Option<Error> = refusal,
    }
}

/// The writes in `command`, if it is a batch of writes.
pub fn writes_of(command: &Command) -> &[Write] {
    match &command.kind {
        Some(Kind::Publish(batch)) => &batch.writes,
        Some(Kind::Atomic(batch) | Kind::DryRun(batch)) => &batch.writes,
        Some(Kind::Forward(forward)) => &forward.writes,
        _ => &[],
    }
}

/// How many messages `command` may store.
pub fn count_writes(command: &Command) -> usize {
    match &command.kind {
        Some(Kind::Ingest(Ingest {
            page: Some(page), ..
        })) => page.messages.len(),
        Some(Kind::ChangeHolds(batch)) => batch.changes.len(),
        Some(Kind::ImportCounters(import)) => import.rows.len(),
        _ => writes_of(command).len(),
    }
}

/// Roughly the memory that `request`, which holds `writes`, takes until it is answered.
pub fn memory_of(request: &impl prost::Message, writes: &[Write]) -> usize {
    let header_count: usize = writes.iter().map(|write| write.headers.len()).sum();
    request.encoded_len()
        + writes.len() * WRITE_OVERHEAD_BYTES
        + header_count * HEADER_OVERHEAD_BYTES
}
