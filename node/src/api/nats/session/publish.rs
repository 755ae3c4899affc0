//! Sorts a client's publishes by their subjects. An increment goes through [`Session::publish`],
//! [`Session::publish_message`] and [`Session::queue_write`].

use std::{sync::Arc, time::Duration};

use tallystream_proto::v1::Error;
use tokio::time::timeout;

use super::{OVERHEAD_BYTES, Session};
use crate::{
    api::nats::{
        batches::{self, Batches},
        consumers::{acks, pull_request},
        gets::{self, QueuedGet},
        jetstream::{self, Call},
        wire::parse::Publish,
        writes::{self, AckWaiter, BatchSummary},
    },
    service::{CONTROL_PREFIX, Post, Service, Submission},
};

/// How long a publish that nobody seems to want waits to learn of a new stream.
const REFRESH_WAIT: Duration = Duration::from_millis(500);

impl Session {
    pub(super) async fn publish(&mut self, publish: Publish<'_>) {
        let subject = publish.subject;
        if let Some(call) = subject.strip_prefix(jetstream::PREFIX) {
            self.call_api(call, publish).await;
        } else if let Some(address) = subject.strip_prefix(acks::PREFIX) {
            self.acknowledge(address, publish.reply, publish.body).await;
        } else if let Some(stream) = flow_control_stream(subject) {
            let is_allowed = self.handler.service.answer_flow_control(stream, subject);
            if !is_allowed {
                self.deny_publish(subject);
            }
        } else {
            self.publish_message(publish).await;
        }
    }

    /// Takes a request to JetStream's API. `call` is what its subject has after the API's prefix.
    async fn call_api(&mut self, call: &str, publish: Publish<'_>) {
        // Tools trace a client by subscribing to the API's subjects.
        self.port.bus.post(&Post {
            audience: self.caller().audience(),
            ..self.post_of(publish)
        });

        // A get that has to wait for unconfirmed writes is answered like any other request.
        if let Some((stream, subject)) = gets::recognize(publish, &self.catalog, self.caller())
            && !self.has_unconfirmed()
        {
            let get = QueuedGet {
                subject: subject.to_owned(),
                reply: self.inbox(publish.reply),
                _ticket: self.ticket(cost_of(publish), false).await,
            };
            gets::queue(&self.port, &self.queues.gets, stream, get);
        } else if let Some(consumer) = call.strip_prefix(pull_request::CALL) {
            self.pull(consumer, publish.reply, publish.body).await;
        } else {
            let call = Call::new(call, publish, self.inbox(publish.reply));
            let ticket = self.ticket(cost_of(publish) + call.weight(), false).await;
            let handler = Arc::clone(&self.handler);
            self.spawn_after_unconfirmed(Some(ticket), async move { call.answer(&handler).await });
        }
    }

    fn post_of<'a>(&self, publish: Publish<'a>) -> Post<'a> {
        Post {
            subject: publish.subject,
            reply: publish.reply,
            headers: publish.headers,
            body: publish.body,
            sender: self.client_id,
            ..Post::default()
        }
    }

    /// Takes a message for a stream or for plain subscriptions.
    async fn publish_message(&mut self, publish: Publish<'_>) {
        let post = self.post_of(publish);
        if !self.caller().may_post(&self.catalog, &post) {
            return self.deny_publish(publish.subject);
        }

        if self.catalog.covering(publish.subject).is_some() {
            return self.queue_write(publish, Some(&post)).await;
        }

        let is_heard = self.port.bus.post(&post);
        if is_heard {
            return;
        }

        // The subject may belong to a stream that this node has not heard of yet.
        self.refresh_catalog().await;
        self.queue_write(publish, None).await;
    }

    /// Brings the catalog up to date, at most once for each read from the socket.
    async fn refresh_catalog(&mut self) {
        if self.is_catalog_refreshed {
            return;
        }
        let _ = timeout(REFRESH_WAIT, self.port.service.refresh()).await;
        self.catalog = self.port.service.catalog();
        self.is_catalog_refreshed = true;
    }

    /// Puts a message into the lane of the stream that covers it, or tells the client why not.
    /// `unposted` is the message as a post, unless that has been on the bus already.
    async fn queue_write(&mut self, publish: Publish<'_>, unposted: Option<&Post<'_>>) {
        let inbox = self.inbox(publish.reply);
        let wants_no_answer = publish.reply.is_empty();
        let bus = &self.port.bus;

        let Some(stream) = self.catalog.covering(publish.subject) else {
            return self.port.send_no_responders(&inbox, publish.subject);
        };
        let subject = writes::stored_subject(publish.subject, stream);
        let stream = match self.handler.service.writable(stream) {
            Ok(stream) => stream,
            Err(_) if wants_no_answer => return self.deny_publish(publish.subject),
            Err(denial) => return writes::refuse(bus, stream.name(), &inbox, &denial),
        };
        if let Some(post) = unposted {
            stream.show_to_subscribers(post);
        }

        let ReadyWork {
            submission,
            bytes,
            batch,
        } = match prepare_submission(
            Publish {
                subject: &subject,
                ..publish
            },
            stream.name(),
            &mut self.batches,
            &self.handler.service,
        ) {
            Ok(Some(ready)) => ready,
            Ok(None) => return self.port.reply(&inbox, &[]),
            Err(error) => return writes::refuse(bus, stream.name(), &inbox, &error),
        };
        let waiter = AckWaiter {
            reply: inbox,
            batch,
            _ticket: self.ticket(bytes, wants_no_answer).await,
        };
        self.queues.writes.push(&stream, submission, bytes, waiter);
    }
}

/// A single write or a whole atomic batch, which can join a lane.
struct ReadyWork {
    submission: Submission,
    /// Roughly the memory that the submission holds.
    bytes: usize,
    batch: Option<Box<BatchSummary>>,
}

/// Turns a publish into a submission for a lane. Returns `None` if the publish is part of an
/// atomic batch that has not ended yet.
fn prepare_submission(
    publish: Publish<'_>,
    stream: &str,
    unfinished: &mut Batches,
    service: &Service,
) -> Result<Option<ReadyWork>, Error> {
    // Parsed, a header takes far more than its few bytes.
    let header_lines = memchr::memchr_iter(b'\n', publish.headers).count();
    let bytes = cost_of(publish) + header_lines * size_of::<[String; 3]>();

    let write = writes::write_of(publish)?;
    if !batches::is_in_batch(&write) {
        service.check_level_of(&write)?;
        return Ok(Some(ReadyWork {
            submission: Submission::Single(write),
            bytes,
            batch: None,
        }));
    }

    let Some(batch) = unfinished.add(stream, write)? else {
        return Ok(None);
    };
    for write in &batch.writes {
        service.check_level_of(write)?;
    }
    let summary = BatchSummary {
        id: batch.id,
        count: batch.writes.len(),
    };
    Ok(Some(ReadyWork {
        submission: Submission::Atomic(batch.writes),
        bytes: batch.bytes + bytes,
        batch: Some(Box::new(summary)),
    }))
}

/// The bytes that a publish counts for while it awaits its answer.
fn cost_of(publish: Publish<'_>) -> usize {
    let subject_bytes = publish.subject.len() + publish.reply.len();
    subject_bytes + publish.headers.len() + publish.body.len() + OVERHEAD_BYTES
}

/// The stream that `subject` names, if it is that of an answer to a push consumer's flow control.
fn flow_control_stream(subject: &str) -> Option<&str> {
    let (stream, _) = subject.strip_prefix(CONTROL_PREFIX)?.split_once('.')?;
    Some(stream)
}
