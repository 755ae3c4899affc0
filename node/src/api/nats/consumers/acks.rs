//! Acknowledgements: the subject that a delivery carries for them, their bodies, and a lane to each
//! consumer.

use std::{sync::Arc, time::Duration};

use tallystream_proto::{
    BATCH_WRITES_MAX,
    v1::{AckKind, AcknowledgeRequest, Acknowledgement, ConsumerRef},
};
use tokio::time::{Instant, sleep};

use crate::api::nats::{Port, RETRY_PAUSE, port::Ticket, replies::Inbox};
use crate::service::{Lane, Lanes};

pub const PREFIX: &str = "$JS.ACK.";
const LINGER: Duration = Duration::from_secs(1);
/// Acks that have found no leader for this long are dropped, and their messages come again.
const RETRY_TIME_MAX: Duration = Duration::from_secs(10);

pub struct Queued {
    ack: Acknowledgement,
    reply: Inbox,
    _ticket: Ticket,
}

pub enum Verdict<'a> {
    Alone,
    /// With a pull request.
    AndNext(&'a [u8]),
}

/// The consumer that `STREAM.CONSUMER` names.
pub fn consumer_at(path: &str) -> ConsumerRef {
    let (stream, name) = path.split_once('.').unwrap_or((path, ""));
    ConsumerRef {
        stream: stream.to_owned(),
        name: name.to_owned(),
        id: 0,
    }
}

/// Reads `STREAM.CONSUMER.DELIVERIES.STREAM_SEQ.CONSUMER_SEQ.TIME.PENDING`, and gives the first two
/// as they are.
pub fn read_address(address: &str) -> Option<(&str, Acknowledgement)> {
    let mut tokens = address.rsplitn(6, '.');
    let mut number = || tokens.next()?.parse::<u64>().ok();
    let (_pending, time_unix_nanos, consumer_seq, stream_seq, _deliveries) =
        (number()?, number()?, number()?, number()?, number()?);
    Some((
        tokens.next()?,
        Acknowledgement {
            stream_seq,
            consumer_seq,
            time_unix_nanos,
            ..Acknowledgement::default()
        },
    ))
}

pub fn read_verdict<'a>(body: &'a [u8], ack: &mut Acknowledgement) -> Option<Verdict<'a>> {
    #[derive(serde::Deserialize)]
    struct Nak {
        delay: u64,
    }

    let word_bytes = body
        .iter()
        .take_while(|byte| matches!(byte, b'+' | b'-' | b'A'..=b'Z'))
        .count();
    let (word, rest) = (&body[..word_bytes], body[word_bytes..].trim_ascii());
    ack.set_kind(match word {
        b"" | b"+ACK" | b"+OK" if rest.is_empty() => AckKind::Ack,
        b"+NXT" => return Some(Verdict::AndNext(rest)),
        b"-NAK" => AckKind::Nak,
        b"+WPI" => AckKind::Progress,
        b"+TERM" => AckKind::Term,
        _ => return None,
    });
    if ack.kind() == AckKind::Nak {
        let in_words = || {
            humantime::parse_duration(str::from_utf8(rest).ok()?)
                .ok()?
                .as_nanos()
                .try_into()
                .ok()
        };
        ack.delay = serde_json::from_slice(rest)
            .ok()
            .map(|Nak { delay }| delay)
            .or_else(in_words)
            .unwrap_or(0);
    }
    Some(Verdict::Alone)
}

pub fn queue(
    port: &Arc<Port>,
    lanes: &Lanes<String, Queued>,
    consumer: &str,
    ack: Acknowledgement,
    reply: Inbox,
    ticket: Ticket,
) {
    let queued = Queued {
        ack,
        reply,
        _ticket: ticket,
    };
    lanes.push(consumer, queued, |lane| run(Arc::clone(port), lane));
}

async fn run(port: Arc<Port>, mut lane: Lane<String, Queued>) {
    let consumer = Some(consumer_at(&lane.name));
    while let Some(first) = lane.next(LINGER).await {
        let rest = std::iter::from_fn(|| lane.items.try_recv().ok());
        let batch: Vec<_> = [first]
            .into_iter()
            .chain(rest)
            .take(BATCH_WRITES_MAX)
            .collect();
        let acks = batch.iter().map(|queued| queued.ack).collect();
        let (request, started) = (
            AcknowledgeRequest {
                consumer: consumer.clone(),
                acks,
                reader: None,
            },
            Instant::now(),
        );
        loop {
            match port.service.acknowledge(request.clone()).await {
                Ok(_) => batch
                    .iter()
                    .for_each(|queued| port.reply(&queued.reply, b"")),
                Err(error) if !error.reason().is_transient() => {
                    batch
                        .iter()
                        .for_each(|queued| port.status(&queued.reply, "503", &[]));
                }
                Err(_) if started.elapsed() < RETRY_TIME_MAX => {
                    sleep(RETRY_PAUSE).await;
                    continue;
                }
                // Clients take any answer for a confirmation.
                Err(_) => {}
            }
            break;
        }
    }
}
