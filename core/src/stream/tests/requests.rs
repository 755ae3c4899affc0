//! Short ways to write the settings, writes and commands that many tests need.

use super::*;

pub fn settings(counters: bool) -> StreamConfig {
    StreamConfig {
        name: "S".into(),
        subjects: vec![">".into()],
        allow_msg_counter: counters,
        ..Default::default()
    }
}

pub fn incr(subject: &str, amount: impl ToString) -> Write {
    Write {
        subject: subject.into(),
        incr: amount.to_string(),
        ..Write::default()
    }
}

pub fn plain(subject: &str, body: impl Into<Bytes>) -> Write {
    Write {
        subject: subject.into(),
        body: body.into(),
        ..Write::default()
    }
}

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

pub fn named(name: &str) -> ConsumerRef {
    ConsumerRef {
        name: name.into(),
        ..ConsumerRef::default()
    }
}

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

pub fn answer(name: &str, seqs: impl IntoIterator<Item = u64>, kind: AckKind) -> Kind {
    let ack = |stream_seq| Acknowledgement {
        stream_seq,
        kind: kind.into(),
        ..Acknowledgement::default()
    };
    let acks = seqs.into_iter().map(ack).collect();
    Kind::Acknowledge(AcknowledgeRequest {
        consumer: Some(named(name)),
        acks,
        reader: None,
    })
}
