//! Publishes to streams. All connections of a node share one lane to each stream, so their writes share batches.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use bytes::Bytes;
use serde_json::json;
use tallystream_proto::{
    REQUEST_BYTES_MAX, header,
    v1::{Ack, Error, Header, PublishAtomicRequest, Reason, Write},
};
use tokio::time::Instant;

use super::Front;
use super::batches::Batch;
use crate::service::batching::lanes::Lane;
use super::replies::Inbox;
use super::replies::error_to_json;
use super::replies::is_absent;
use super::session::Ticket;
use super::wire::headers;
use super::wire::parse::Publish;
use crate::service::Sequencer;

/// An idle lane keeps its producer for this long.
const LINGER: Duration = Duration::from_secs(300);
/// A write that has waited this long for its turn is refused, since its client may have given up on it.
const QUEUE_WAIT: Duration = Duration::from_secs(5);
const BATCH_WRITES_MAX: usize = 512;

pub enum Work {
    Single(Write),
    Atomic(Batch),
}

pub struct Queued {
    work: Work,
    bytes: usize,
    since: Instant,
    reply: Inbox,
    ticket: Ticket,
}

pub fn write_of(publish: Publish<'_>) -> Result<Write, Error> {
    let mut write =
        Write { subject: publish.subject.to_owned(), body: Bytes::copy_from_slice(publish.body), ..Write::default() };
    headers::decode(publish.headers, |name, value| {
        if name == header::INCR && !value.is_empty() && write.incr.is_empty() && write.headers.is_empty() {
            value.clone_into(&mut write.incr);
        } else {
            write.headers.push(Header::new(name, value));
        }
    })
    .map_err(|flaw| Reason::BadRequest.because(format!("invalid headers: {flaw}")))?;
    Ok(write)
}

pub fn queue(front: &Arc<Front>, stream: &str, work: Work, bytes: usize, reply: Inbox, ticket: Ticket) {
    let queued = Queued { work, bytes, since: Instant::now(), reply, ticket };
    front.writes.push(stream, queued, |lane| run(Arc::clone(front), lane));
}

pub fn refuse(front: &Front, stream: &str, reply: &Inbox, error: &Error) {
    match error.reason() {
        // Clients take an error to mean "not stored". Only a timeout leaves them in doubt, as they should be.
        Reason::OutcomeUnknown => {}
        _ if is_absent(error) => front.status(reply, "503", &[]),
        _ => {
            let mut answer = json!({ "error": error_to_json(error), "stream": stream, "seq": 0 });
            if !error.val.is_empty() {
                answer["val"] = json!(error.val);
            }
            front.reply(reply, answer.to_string().as_bytes());
        }
    }
}

/// `stream` is JSON already.
fn encode(ack: &Ack, stream: &str, out: &mut String) {
    let other = (!ack.stream.is_empty()).then(|| json!(ack.stream).to_string());
    out.clear();
    out.extend([
        r#"{"stream":"#,
        other.as_deref().unwrap_or(stream),
        r#","seq":"#,
        itoa::Buffer::new().format(ack.seq),
    ]);
    if ack.duplicate {
        out.push_str(r#","duplicate":true"#);
    }
    if ack.mismatch {
        out.push_str(r#","mismatch":true"#);
    }
    if !ack.val.is_empty() {
        out.extend([r#","val":""#, &ack.val, "\""]);
    }
    out.push('}');
}

fn is_atomic(queued: &Queued) -> bool {
    matches!(queued.work, Work::Atomic(_))
}

/// Refuses `queued` if it has waited too long.
fn is_in_time(front: &Front, stream: &str, queued: &Queued, now: Instant) -> bool {
    let is_late = now.duration_since(queued.since) > QUEUE_WAIT;
    if is_late {
        refuse(
            front,
            stream,
            &queued.reply,
            &Reason::Unavailable.because("the stream did not get to the write in time"),
        );
    }
    !is_late
}

/// Takes single writes from the front of `waiting`, and gives them and who waits for them.
fn gather(front: &Front, stream: &str, waiting: &mut Vec<Queued>) -> (Vec<Write>, Vec<(Inbox, Ticket)>) {
    let (now, mut bytes) = (Instant::now(), 0);
    let fits = |queued: &&Queued| {
        bytes += queued.bytes;
        bytes - queued.bytes < REQUEST_BYTES_MAX && !is_atomic(queued)
    };
    let count = waiting.iter().take_while(fits).count();
    let (mut writes, mut waiters) = (Vec::with_capacity(count), Vec::with_capacity(count));
    for queued in waiting.drain(..count).filter(|queued| is_in_time(front, stream, queued, now)) {
        if let Work::Single(write) = queued.work {
            writes.push(write);
            waiters.push((queued.reply, queued.ticket));
        }
    }
    (writes, waiters)
}

/// The answer is the last message's, with the batch's id and size.
async fn commit(front: &Front, stream: &str, Queued { work, reply, ticket: _ticket, .. }: Queued) {
    let Work::Atomic(Batch { id, writes, .. }) = work else { return };
    let (count, request) = (writes.len(), PublishAtomicRequest { writes, ..PublishAtomicRequest::default() });
    match front.service.serving(reply.caller.clone()).publish_atomic(request).await.map(|mut answer| answer.acks.pop())
    {
        Ok(Some(ack)) if !ack.withheld => {
            let mut body = String::new();
            encode(&ack, "", &mut body);
            body.pop();
            front.reply(&reply, format!(r#"{body},"batch":{},"count":{count}}}"#, json!(id)).as_bytes());
        }
        Ok(_) => {}
        Err(error) => refuse(front, stream, &reply, &error),
    }
}

async fn run(front: Arc<Front>, mut lane: Lane<Queued>) {
    let mut sequencer = Sequencer::new(front.service.clone(), lane.name.clone());
    let (stream_json, mut body) = (json!(lane.name).to_string(), String::new());
    let (mut waiting, mut flights) = (Vec::new(), VecDeque::new());
    loop {
        if flights.is_empty() && waiting.is_empty() {
            let Some(first) = lane.next(LINGER).await else { return };
            waiting.push(first);
        }
        sequencer.turn(waiting.len() + lane.items.len()).await;
        waiting.extend(std::iter::from_fn(|| lane.items.try_recv().ok()).take(BATCH_WRITES_MAX - waiting.len()));
        if waiting.first().is_some_and(is_atomic) {
            // It keeps its place by going alone.
            if flights.is_empty() {
                let queued = waiting.remove(0);
                if is_in_time(&front, &lane.name, &queued, Instant::now()) {
                    commit(&front, &lane.name, queued).await;
                }
                continue;
            }
        } else if sequencer.takes(waiting.len()) {
            let (writes, waiters) = gather(&front, &lane.name, &mut waiting);
            if !writes.is_empty() {
                sequencer.begin(writes);
                flights.push_back(waiters);
            }
            continue;
        }
        tokio::select! {
            biased;
            () = sequencer.landing() => {}
            Some(queued) = lane.items.recv(), if flights.len() == 1 && waiting.len() < BATCH_WRITES_MAX => {
                waiting.push(queued);
                continue;
            }
        }
        let waiters = flights.pop_front().unwrap_or_default();
        let results = sequencer.finish(|place| waiters[place].0.caller.clone()).await;
        for (result, (reply, _ticket)) in results.into_iter().zip(waiters) {
            match result {
                Ok(ack) if ack.withheld || reply.subject.is_empty() => {}
                Ok(ack) => {
                    encode(&ack, &stream_json, &mut body);
                    front.reply(&reply, body.as_bytes());
                }
                Err(error) => refuse(&front, &lane.name, &reply, &error),
            }
        }
    }
}
