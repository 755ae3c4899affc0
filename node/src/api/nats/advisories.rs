//! JetStream's advisories and metrics. Each function returns a subject and a body.

use serde_json::{Value, json};
use tallystream_core::{machine::Timestamp, stream::notices::Termination};
use tallystream_proto::v1::{ConsumerEvent, ConsumerEventKind, ConsumerRef};

use crate::service::StreamAction;

/// The fields that every event has. No two events have the same `id`.
fn body_of(kind: &str, id: String, time: Timestamp, stream: &str) -> Value {
    json!({
        "type": format!("io.nats.jetstream.{kind}"),
        "id": id,
        "timestamp": time.to_rfc3339(),
        "stream": stream,
    })
}

fn about_consumer(topic: &str, consumer: &ConsumerRef, mut body: Value) -> (String, String) {
    body["consumer"] = consumer.name.as_str().into();
    let subject = format!("$JS.EVENT.{topic}.{}.{}", consumer.stream, consumer.name);
    (subject, body.to_string())
}

/// Returns `None` for an event of a kind that JetStream lacks.
pub fn of_event(consumer: &ConsumerRef, event: &ConsumerEvent) -> Option<(String, String)> {
    let (kind, topic) = match event.kind() {
        ConsumerEventKind::AckSample => ("metric.v1.consumer_ack", "METRIC.CONSUMER.ACK"),
        ConsumerEventKind::MaxDeliveries => (
            "advisory.v1.max_deliver",
            "ADVISORY.CONSUMER.MAX_DELIVERIES",
        ),
        ConsumerEventKind::Unspecified => return None,
    };

    let id = format!("{:x}-{}", consumer.id, event.number);
    let mut body = body_of(kind, id, Timestamp(event.time_unix_nanos), &consumer.stream);
    body["stream_seq"] = event.stream_seq.into();
    body["deliveries"] = event.deliveries.into();
    if event.kind() == ConsumerEventKind::AckSample {
        body["consumer_seq"] = event.consumer_seq.into();
        body["ack_time"] = event.elapsed.into();
    }
    Some(about_consumer(topic, consumer, body))
}

pub fn of_termination(termination: &Termination) -> (String, String) {
    let consumer = &termination.consumer;
    let id = format!("{:x}-t{}", consumer.id, termination.consumer_seq);
    let mut body = body_of(
        "advisory.v1.terminated",
        id,
        termination.time,
        &consumer.stream,
    );
    body["consumer_seq"] = termination.consumer_seq.0.into();
    body["stream_seq"] = termination.seq.0.into();
    body["deliveries"] = termination.deliveries.into();
    if !termination.reason.is_empty() {
        body["reason"] = termination.reason.as_str().into();
    }
    about_consumer("ADVISORY.CONSUMER.MSG_TERMINATED", consumer, body)
}

pub fn of_stream(stream: &str, action: StreamAction, time: Timestamp) -> (String, String) {
    let (topic, word) = match action {
        StreamAction::Created => ("CREATED", "create"),
        StreamAction::Updated => ("UPDATED", "modify"),
        StreamAction::Deleted => ("DELETED", "delete"),
    };
    let id = format!("{:x}-{word}-{stream}", time.0);
    let mut body = body_of("advisory.v1.stream_action", id, time, stream);
    body["action"] = word.into();
    let subject = format!("$JS.EVENT.ADVISORY.STREAM.{topic}.{stream}");
    (subject, body.to_string())
}
