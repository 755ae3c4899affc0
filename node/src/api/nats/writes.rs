//! Turns publishes into writes, and their results into JetStream's acks.

use std::sync::Arc;

use bytes::Bytes;
use serde_json::json;
use tallystream_proto::{
    header,
    v1::{Ack, Error, Header, Reason, Write},
};

use super::{
    port::Ticket,
    replies::{Inbox, error_to_json, is_absent},
    wire::{headers, parse::Publish},
};
use crate::service::{Bus, Responder, Service, rights::Caller};

pub fn write_of(publish: Publish<'_>) -> Result<Write, Error> {
    let mut write = Write {
        subject: publish.subject.to_owned(),
        body: Bytes::copy_from_slice(publish.body),
        ..Write::default()
    };
    let add_header = |name: &str, value: &str| {
        // An amount that is the first header has a field of its own, which spares two allocations.
        if name == header::INCR
            && !value.is_empty()
            && write.incr.is_empty()
            && write.headers.is_empty()
        {
            value.clone_into(&mut write.incr);
        } else {
            write.headers.push(Header::new(name, value));
        }
    };
    headers::decode(publish.headers, add_header)
        .map_err(|flaw| Reason::BadRequest.because(format!("invalid headers: {flaw}")))?;
    Ok(write)
}

pub fn refuse(bus: &Bus, stream: &str, reply: &Inbox, error: &Error) {
    match error.reason() {
        // Clients take an error to mean "not stored". Only a timeout leaves them in doubt, as they
        // should be.
        Reason::OutcomeUnknown => {}
        _ if is_absent(error) => reply.send_status(bus, "503", &[]),
        _ => {
            let mut answer = json!({ "error": error_to_json(error), "stream": stream, "seq": 0 });
            if !error.val.is_empty() {
                answer["val"] = json!(error.val);
            }
            reply.send(bus, answer.to_string().as_bytes());
        }
    }
}

/// A client that waits for the ack of a write, or of an atomic batch.
pub struct AckWaiter {
    pub reply: Inbox,
    /// For an atomic batch: its id, and the number of its messages.
    pub batch: Option<Box<(String, usize)>>,
    pub _ticket: Ticket,
}

/// Answers the writes to one stream.
pub struct AckResponder {
    bus: Arc<Bus>,
    stream: String,
    stream_json: String,
    /// The last ack. It is kept for its memory.
    body: String,
}

impl AckResponder {
    /// Writes `ack` by hand, since this is done for every write.
    fn encode(&mut self, ack: &Ack, batch: Option<&(String, usize)>) {
        let other_stream = (!ack.stream.is_empty()).then(|| json!(ack.stream).to_string());
        let stream = other_stream.as_deref().unwrap_or(&self.stream_json);
        let body = &mut self.body;
        body.clear();
        body.extend([
            r#"{"stream":"#,
            stream,
            r#","seq":"#,
            itoa::Buffer::new().format(ack.seq),
        ]);
        if ack.duplicate {
            body.push_str(r#","duplicate":true"#);
        }
        if ack.mismatch {
            body.push_str(r#","mismatch":true"#);
        }
        if !ack.val.is_empty() {
            body.extend([r#","val":""#, &ack.val, "\""]);
        }
        if let Some((id, count)) = batch {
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
