//! Readers' acknowledgements: their subjects, their bodies, and a lane to each consumer.

use std::{sync::Arc, time::Duration};

use tallystream_core::stream::bounds::TERM_REASON_BYTES_MAX;
use tallystream_proto::{
    BATCH_WRITES_MAX,
    v1::{AckKind, AckPolicy, AcknowledgeRequest, Acknowledgement, ConsumerRef, Error},
};
use tokio::time::{Instant, sleep};

use super::consumer_at;
use crate::{
    api::nats::{
        port::{Port, RETRY_PAUSE, Ticket},
        replies::{Inbox, NO_RESPONDERS},
    },
    service::{Lane, Lanes},
};

/// The start of every ack's subject.
pub const PREFIX: &str = "$JS.ACK.";
/// An idle lane keeps its task for this long.
const LINGER: Duration = Duration::from_secs(1);
/// Acks that have found no leader for this long are dropped, and their messages come again.
const RETRY_TIME_MAX: Duration = Duration::from_secs(10);

/// An ack that waits in its consumer's lane.
pub struct QueuedAck {
    pub ack: Acknowledgement,
    /// What a term gives as its reason, or empty.
    pub term_reason: String,
    pub reply: Inbox,
    pub _ticket: Ticket,
}

/// What the body of an ack asks for.
pub enum Verdict<'a> {
    /// Only the ack.
    Alone,
    /// A term, for this reason.
    Term(&'a [u8]),
    /// The ack, and then the pull request that has this body.
    AndNext(&'a [u8]),
}

/// Parses `STREAM.CONSUMER.DELIVERIES.STREAM_SEQ.CONSUMER_SEQ.TIME.PENDING`. Returns
/// `STREAM.CONSUMER`, and an ack for that delivery.
pub fn parse_address(address: &str) -> Option<(&str, Acknowledgement)> {
    let mut tokens = address.rsplitn(6, '.');
    let mut next_number = || tokens.next()?.parse::<u64>().ok();
    let _pending = next_number()?;
    let time_unix_nanos = next_number()?;
    let consumer_seq = next_number()?;
    let stream_seq = next_number()?;
    let _deliveries = next_number()?;
    let consumer = tokens.next()?;

    let ack = Acknowledgement {
        stream_seq,
        consumer_seq,
        time_unix_nanos,
        ..Acknowledgement::default()
    };
    Some((consumer, ack))
}

/// Sets the kind and the delay of `ack` from `body`. Returns `None` if the kind is unknown.
pub fn parse_verdict<'a>(body: &'a [u8], ack: &mut Acknowledgement) -> Option<Verdict<'a>> {
    let word_bytes = body
        .iter()
        .take_while(|byte| matches!(byte, b'+' | b'-' | b'A'..=b'Z'))
        .count();
    let (word, rest) = body.split_at(word_bytes);
    let rest = rest.trim_ascii();

    let kind = match word {
        b"" | b"+ACK" | b"+OK" if rest.is_empty() => AckKind::Ack,
        b"+NXT" => return Some(Verdict::AndNext(rest)),
        b"-NAK" => AckKind::Nak,
        b"+WPI" => AckKind::Progress,
        b"+TERM" => {
            ack.set_kind(AckKind::Term);
            return Some(Verdict::Term(rest));
        }
        _ => return None,
    };
    ack.set_kind(kind);
    if kind == AckKind::Nak {
        ack.delay = parse_nak_delay(rest).unwrap_or(0);
    }
    Some(Verdict::Alone)
}

/// A term's reason as the stream takes it: one line of bounded length. An ack has no way to be
/// refused, and the term matters more than its reason. So a long one is cut, and then ends in
/// `...`.
pub fn term_reason(given: &[u8]) -> String {
    const CUT_MARK: &str = "...";
    let mut reason = String::from_utf8_lossy(given).replace(char::is_control, " ");
    if reason.len() > TERM_REASON_BYTES_MAX {
        reason.truncate(reason.floor_char_boundary(TERM_REASON_BYTES_MAX - CUT_MARK.len()));
        reason += CUT_MARK;
    }
    reason
}

/// The delay of a nak in nanoseconds. A client gives it as JSON, or as a duration such as `5s`.
fn parse_nak_delay(text: &[u8]) -> Option<u64> {
    #[derive(serde::Deserialize)]
    struct Nak {
        delay: u64,
    }

    if let Ok(Nak { delay }) = serde_json::from_slice(text) {
        return Some(delay);
    }
    let text = str::from_utf8(text).ok()?;
    let delay = tallystream_core::machine::parse_duration(text)?;
    delay.as_nanos().try_into().ok()
}

/// Puts `ack` into the lane of `consumer`, which is `STREAM.CONSUMER`.
pub fn queue(port: &Arc<Port>, lanes: &Lanes<String, QueuedAck>, consumer: &str, ack: QueuedAck) {
    lanes.push(consumer, ack, |lane| run_lane(Arc::clone(port), lane));
}

async fn run_lane(port: Arc<Port>, mut lane: Lane<String, QueuedAck>) {
    let consumer = consumer_at(&lane.name);
    let mut is_known_to_take_acks = false;
    while let Some(first) = lane.next(LINGER).await {
        let mut batch = vec![first];
        while batch.len() < BATCH_WRITES_MAX
            && let Ok(queued) = lane.items.try_recv()
        {
            batch.push(queued);
        }

        let sent = send_with_retries(&port, &consumer, &batch).await;
        let wants_confirmation = batch.iter().any(|queued| !queued.reply.subject.is_empty());
        let mut is_in_vain = false;
        if sent.is_ok() && wants_confirmation && !is_known_to_take_acks {
            is_in_vain = takes_no_acks(&port, &consumer).await;
            is_known_to_take_acks = !is_in_vain;
        }

        match sent {
            Ok(()) if !is_in_vain => {
                for queued in &batch {
                    port.reply(&queued.reply, b"");
                }
            }
            // Clients take any answer for a confirmation.
            Err(error) if error.reason().is_transient() => {}
            _ => {
                for queued in &batch {
                    port.send_status(&queued.reply, NO_RESPONDERS, &[]);
                }
            }
        }
    }
}

/// Whether the consumer has the ack policy `none`. On nats-server nothing listens for its acks.
async fn takes_no_acks(port: &Port, consumer: &ConsumerRef) -> bool {
    let info = port.service.consumer_outline(consumer.clone()).await;
    let config = info.ok().and_then(|info| info.config);
    config.is_some_and(|config| config.ack_policy() == AckPolicy::None)
}

/// Sends `batch` as one request, and repeats that for a while if its errors are transient.
async fn send_with_retries(
    port: &Port,
    consumer: &ConsumerRef,
    batch: &[QueuedAck],
) -> Result<(), Error> {
    let mut request = AcknowledgeRequest {
        consumer: Some(consumer.clone()),
        acks: batch.iter().map(|queued| queued.ack).collect(),
        ..AcknowledgeRequest::default()
    };
    // A cluster of level 1 takes the terms without their reasons.
    if port.service.may_send_level_two() {
        for queued in batch.iter().filter(|queued| !queued.term_reason.is_empty()) {
            let reason = queued.term_reason.clone();
            request.term_reasons.insert(queued.ack.stream_seq, reason);
        }
    }

    let started = Instant::now();
    loop {
        match port.service.acknowledge(request.clone()).await {
            Ok(_) => return Ok(()),
            Err(error) if error.reason().is_transient() && started.elapsed() < RETRY_TIME_MAX => {
                sleep(RETRY_PAUSE).await;
            }
            Err(error) => return Err(error),
        }
    }
}
