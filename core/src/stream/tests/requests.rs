//! Short ways to write the settings, writes and commands that many tests need.

use tallystream_proto::v1;

use super::*;

pub const SECOND: Duration = Duration::from_secs(1);

/// The settings of a stream `S` that covers every subject.
pub fn settings(counters: bool) -> StreamConfig {
    StreamConfig {
        name: "S".into(),
        subjects: vec![">".into()],
        allow_msg_counter: counters,
        ..Default::default()
    }
}

/// The settings of a stream `S` of plain messages, with the changes that `json` names.
pub fn configured(json: serde_json::Value) -> StreamConfig {
    let mut config = settings(false);
    settings::json::merge_stream(&mut config, json.as_object().unwrap()).unwrap();
    config
}

/// The settings of a counter stream with these windows, each as `EVERY` or `EVERY:KEEP`.
pub fn with_windows(windows: &[&str]) -> StreamConfig {
    let windows = windows.iter().map(|window| {
        let (every, keep) = window.split_once(':').unwrap_or((window, ""));
        Window::every(every).keep(keep)
    });
    StreamConfig {
        windows: Some(windows.into()),
        ..settings(true)
    }
}

/// The time that `text` gives in RFC 3339.
pub fn time(text: &str) -> Timestamp {
    Timestamp::from_exact_rfc3339(text).unwrap()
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

pub fn hold_change(id: &str, kind: hold_change::Kind) -> HoldChange {
    HoldChange {
        id: id.into(),
        kind: Some(kind),
    }
}

pub fn add_hold(id: &str, increments: Vec<Write>, ttl: Duration) -> HoldChange {
    let increments = increments.into_iter().map(|write| v1::IncrementRequest {
        subject: write.subject,
        amount: write.incr,
        headers: write.headers,
        ..Default::default()
    });
    let add = v1::AddHold {
        increments: increments.collect(),
        ttl_nanos: ttl.as_nanos() as u64,
    };
    hold_change(id, hold_change::Kind::Add(add))
}

pub fn settle(id: &str, amounts: &[(&str, i64)], overdraw: bool) -> HoldChange {
    let amounts = amounts.iter().map(|(subject, amount)| v1::FinalAmount {
        subject: subject.to_string(),
        amount: amount.to_string(),
    });
    let settle = v1::SettleHold {
        amounts: amounts.collect(),
        overdraw,
    };
    hold_change(id, hold_change::Kind::Settle(settle))
}

pub fn release(id: &str) -> HoldChange {
    hold_change(id, hold_change::Kind::Release(v1::ReleaseHold {}))
}

pub fn extend(id: &str, ttl: Duration) -> HoldChange {
    let ttl_nanos = ttl.as_nanos() as u64;
    hold_change(id, hold_change::Kind::Extend(v1::ExtendHold { ttl_nanos }))
}

pub fn change_holds(changes: Vec<HoldChange>) -> Kind {
    Kind::ChangeHolds(peer::HoldChanges { changes })
}

pub fn dry_run(writes: Vec<Write>) -> Kind {
    Kind::DryRun(peer::Atomic {
        writes,
        msg_id: String::new(),
    })
}

/// The consumer with this name.
pub fn named(name: &str) -> ConsumerRef {
    ConsumerRef {
        name: name.into(),
        ..ConsumerRef::default()
    }
}

/// The default settings of a consumer `W`.
pub fn worker() -> ConsumerConfig {
    ConsumerConfig {
        name: "W".into(),
        ..ConsumerConfig::default()
    }
}

/// The settings of the consumer `W`, with the changes that `json` names.
pub fn worker_with(json: serde_json::Value) -> ConsumerConfig {
    let mut config = worker();
    settings::json::merge_consumer(&mut config, json.as_object().unwrap()).unwrap();
    config
}

/// Changes a consumer that exists.
pub fn update(config: ConsumerConfig) -> Kind {
    Kind::PutConsumer(peer::PutConsumer {
        config: Some(config),
        may_create: false,
        may_update: true,
    })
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
        ..AcknowledgeRequest::default()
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

/// An increment with a time of its own.
pub fn incr_at(subject: &str, amount: impl ToString, time: &str) -> Write {
    with(incr(subject, amount), "Tally-Time", time)
}

pub fn set(subject: &str, value: impl ToString, if_value: &str) -> Kind {
    Kind::SetCounter(peer::SetCounter {
        subject: subject.into(),
        value: value.to_string(),
        if_value: if_value.into(),
    })
}

/// A sum of totals, or with empty times, of values.
pub fn span(filter: &str, from: &str, to: &str) -> SumCountersRequest {
    SumCountersRequest {
        filter: filter.into(),
        from_time: from.into(),
        to_time: to.into(),
        ..Default::default()
    }
}

/// Adds up the stretches that `ask` reads, and joins the responses into one.
pub fn sum_by(
    request: SumCountersRequest,
    mut ask: impl FnMut(query::Kind) -> Answer,
) -> Result<SumCountersResponse, Error> {
    let mut summation = Summation::new(request)?;
    let mut whole = SumCountersResponse::default();
    while let Some(query) = summation.next_query() {
        let answer = ask(query::Kind::Sum(query));
        if let Some(refusal) = answer.refusal {
            return Err(refusal);
        }
        summation.add(answer.sum.unwrap())?;
        while let Some(response) = summation.next_response() {
            whole.rows.extend(response.rows);
            whole.total = response.total;
        }
    }
    Ok(whole)
}
