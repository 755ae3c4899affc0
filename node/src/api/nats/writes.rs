//! Turns publishes into writes, and their results into JetStream's acks.

use std::{borrow::Cow, sync::Arc};

use bytes::Bytes;
use serde_json::json;
use tallystream_proto::{
    header,
    subject::escape,
    v1::{Ack, Error, Header, Reason, StreamConfig, Write},
};

use super::{
    port::Ticket,
    replies::{Inbox, NO_RESPONDERS, error_to_json, is_absent},
    wire::{headers, parse::Publish},
};
use crate::{
    api::views::{errors::ErrorDetails, limits},
    cluster::Stream,
    service::{Bus, Responder, Service, rights::Caller},
};

/// The subject under which `stream` is asked to store a message that was published to `subject`.
///
/// nats-server stores a message even if its subject has `*` or `>` as a token. No stored subject
/// can have those here, so a stream of plain messages gets them escaped. Any other stream refuses
/// them, since a counter or a key of that name is surely a mistake.
pub fn stored_subject<'a>(subject: &'a str, stream: &Stream) -> Cow<'a, str> {
    let is_plain = |config: &StreamConfig| !config.allow_msg_counter && config.bucket.is_empty();
    if memchr::memchr2(b'*', b'>', subject.as_bytes()).is_none()
        || !stream.record.config.as_ref().is_some_and(is_plain)
    {
        return subject.into();
    }
    let tokens = subject.split('.').map(|token| match token {
        "*" | ">" => escape(token),
        _ => token.to_owned(),
    });
    Vec::from_iter(tokens).join(".").into()
}

/// The write that a publish asks for. This fails if its headers are malformed.
pub fn write_of(publish: Publish<'_>) -> Result<Write, Error> {
    let mut write = Write {
        subject: publish.subject.to_owned(),
        body: Bytes::copy_from_slice(publish.body),
        ..Write::default()
    };

    let add_header = |name: &str, value: &str| {
        // An amount that is the first header has a field of its own, which spares two allocations.
        let is_first = write.incr.is_empty() && write.headers.is_empty();
        if is_first && name == header::INCR && !value.is_empty() {
            value.clone_into(&mut write.incr);
        } else {
            write.headers.push(Header::new(name, value));
        }
    };
    headers::decode(publish.headers, add_header)
        .map_err(|flaw| Reason::BadRequest.because(format!("invalid headers: {flaw}")))?;
    Ok(write)
}

/// Tells a client that its write has failed.
pub fn refuse(bus: &Bus, stream: &str, reply: &Inbox, error: &Error) {
    match error.reason() {
        // Clients take an error to mean "not stored". With no answer they time out, and so are in
        // doubt, as they should be.
        Reason::OutcomeUnknown => {}
        _ if is_absent(error) => reply.send_status(bus, NO_RESPONDERS, &[]),
        _ => {
            let mut answer = json!({ "error": error_to_json(error), "stream": stream, "seq": 0 });
            // These are beside `error`, since some clients refuse any further field inside it.
            if matches!(error.reason(), Reason::LimitExceeded | Reason::TotalNotKept) {
                answer["reason"] = json!(error.reason().name());
            }
            ErrorDetails::from(error).add_to(&mut answer);
            reply.send(bus, answer.to_string().as_bytes());
        }
    }
}

/// What the ack of an atomic batch says about the batch.
pub struct BatchSummary {
    pub id: String,
    /// The number of its messages.
    pub count: usize,
}

/// A client that waits for the ack of a write, or of an atomic batch.
pub struct AckWaiter {
    pub reply: Inbox,
    pub batch: Option<Box<BatchSummary>>,
    pub _ticket: Ticket,
}

/// Answers the writes to one stream.
pub struct AckResponder {
    bus: Arc<Bus>,
    stream: String,
    /// The stream's name as a JSON string.
    stream_json: String,
    /// The last ack. It is kept for its memory.
    body: String,
    reset_times: limits::TimeTexts,
}

impl AckResponder {
    /// Writes `ack` into `body`. The JSON is put together by hand, since this is done for every
    /// write.
    fn encode(&mut self, ack: &Ack, batch: Option<&BatchSummary>) {
        let other_stream_json;
        let stream_json = if ack.stream.is_empty() {
            &self.stream_json
        } else {
            other_stream_json = json!(ack.stream).to_string();
            &other_stream_json
        };
        let mut digits = itoa::Buffer::new();
        let seq = digits.format(ack.seq);

        let body = &mut self.body;
        body.clear();
        body.extend([r#"{"stream":"#, stream_json, r#","seq":"#, seq]);
        if ack.duplicate {
            body.push_str(r#","duplicate":true"#);
        }
        if ack.mismatch {
            body.push_str(r#","mismatch":true"#);
        }
        if !ack.val.is_empty() {
            body.extend([r#","val":""#, &ack.val, "\""]);
        }
        if !ack.limits.is_empty() {
            body.push_str(r#","limits":"#);
            limits::write_json(&ack.limits, &mut self.reset_times, body);
        }
        if let Some(BatchSummary { id, count }) = batch {
            body.push_str(&format!(r#","batch":{},"count":{count}"#, json!(id)));
        }
        body.push('}');
    }
}

impl Responder for AckResponder {
    type Waiter = AckWaiter;

    fn new(service: &Service, stream: &str) -> Self {
        Self {
            bus: Arc::clone(service.bus()),
            stream: stream.to_owned(),
            stream_json: json!(stream).to_string(),
            body: String::new(),
            reset_times: limits::TimeTexts::default(),
        }
    }

    fn caller(waiter: &AckWaiter) -> &Caller {
        &waiter.reply.caller
    }

    fn respond(&mut self, waiter: AckWaiter, result: Result<Ack, Error>) {
        match result {
            Ok(ack) if ack.withheld || waiter.reply.subject.is_empty() => {}
            Ok(ack) => {
                self.encode(&ack, waiter.batch.as_deref());
                waiter.reply.send(&self.bus, self.body.as_bytes());
            }
            Err(error) => refuse(&self.bus, &self.stream, &waiter.reply, &error),
        }
    }
}
