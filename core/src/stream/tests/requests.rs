//! Short ways to write the settings, writes and commands that many tests need.

use super::*;

/// The settings of a stream `S` that covers every subject.
pub fn settings(counters: bool) -> StreamConfig {
    StreamConfig {
        name: "S".into(),
        subjects: vec![">".into()],
        allow_msg_counter: counters,
        ..Default::default()
    }
}

/// An increment.
pub fn incr(subject: &str, amount: impl ToString) -> Write {
    Write {
        subject: subject.into(),
        incr: amount.to_string(),
        ..Write::default()
    }
}

/// A write that is no increment.
pub fn plain(subject: &str, body: impl Into<Bytes>) -> Write {
    Write {
        subject: subject.into(),
        body: body.into(),
        ..Write::default()
    }
}

/// `write` with one more header.
pub fn with(mut write: Write, name: &str, value: &str) -> Write {
    write.headers.push(Header::new(name, value));
    write
}

pub fn purge(filter: &str, seq: u64, keep: u64) -> Kind {
    Kind::Purge(peer::Purge {
        filter: filter.into(),
        seq,
        keep,
    })
}

pub fn publish(writes: Vec<Write>) -> Kind {
    Kind::Publish(Writes { writes })
}

pub fn atomic(msg_id: &str, writes: Vec<Write>) -> Kind {
    Kind::Atomic(peer::Atomic {
        writes,
        msg_id: msg_id.into(),
    })
}

/// The consumer with this name.
pub fn named(name: &str) -> ConsumerRef {
    ConsumerRef {
        name: name.into(),
        ..ConsumerRef::default()
    }
}

/// Creates a consumer.
pub fn create(config: ConsumerConfig) -> Kind {
    Kind::PutConsumer(peer::PutConsumer {
        config: Some(config),
        may_create: true,
        may_update: false,
    })
}

pub fn fetch(name: &str, batch: u32) -> Kind {
    Kind::Fetch(peer::Fetch {
        consumer: Some(named(name)),
        batch,
        ..Default::default()
    })
}

/// Acknowledges the messages `seqs` of a consumer.
pub fn answer(name: &str, seqs: impl IntoIterator<Item = u64>, kind: AckKind) -> Kind {
    let ack = |stream_seq| Acknowledgement {
        stream_seq,
        kind: kind.into(),
        ..Acknowledgement::default()
    };
    acknowledge(named(name), seqs.into_iter().map(ack).collect())
}

pub fn acknowledge(consumer: ConsumerRef, acks: Vec<Acknowledgement>) -> Kind {
    Kind::Acknowledge(AcknowledgeRequest {
        consumer: Some(consumer),
        acks,
        reader: None,
    })
}

/// A command that has no producer.
pub fn command(kind: Kind) -> Command {
    Command {
        kind: Some(kind),
        ..Command::default()
    }
}

pub fn command_as(producer: Option<Producer>, kind: Kind) -> Command {
    Command {
        producer,
        ..command(kind)
    }
}

/// A command that has no producer, ready to be planned.
pub fn task(kind: Kind) -> Task {
    Task::new(command(kind).into())
}

/// A linearizable query that does not wait.
pub fn query_of(kind: query::Kind) -> Query {
    Query {
        kind: Some(kind),
        ..Query::default()
    }
}
