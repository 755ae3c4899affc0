//! Checks a client's acks and pull requests, and puts them into the lanes of their consumers.
//!
//! In this file, `consumer` is always `STREAM.CONSUMER`.

use std::sync::Arc;

use tallystream_proto::v1::Error;

use super::{OVERHEAD_BYTES, Session};
use crate::api::nats::{
    consumers::{
        acks::{self, QueuedAck, Verdict},
        pull,
        pull_request::Pull,
    },
    jetstream::CALL_BYTES,
    replies::{NO_RESPONDERS, is_absent},
};

impl Session {
    /// Takes an ack. `address` is what its subject has after the prefix of acks.
    pub(super) async fn acknowledge(&mut self, address: &str, reply: &str, body: &[u8]) {
        let subject = || [acks::PREFIX, address].concat();
        let Some((consumer, mut ack)) = acks::parse_address(address) else {
            return self.port.send_no_responders(&self.inbox(reply), &subject());
        };
        if let Err(error) = self.check_reader(consumer).await {
            // Clients take any answer for a confirmation, so the reply subject gets none.
            if error.reason().is_denial() {
                self.deny_publish(&subject());
            }
            return;
        }

        let mut term_reason = String::new();
        let (confirm_to, next_request) = match acks::parse_verdict(body, &mut ack) {
            Some(Verdict::Alone) => (reply, None),
            Some(Verdict::Term(reason)) => {
                term_reason = acks::term_reason(reason);
                (reply, None)
            }
            Some(Verdict::AndNext(request)) => ("", Some(request)),
            None => return self.refuse(reply, "400 Bad Request - unknown kind of ack"),
        };

        let bytes = consumer.len() + reply.len() + term_reason.len() + OVERHEAD_BYTES;
        let ticket = self.ticket(bytes, confirm_to.is_empty()).await;
        let queued = QueuedAck {
            ack,
            term_reason,
            reply: self.inbox(confirm_to),
            _ticket: ticket,
        };
        acks::queue(&self.port, &self.queues.acks, consumer, queued);

        if let Some(request) = next_request {
            self.pull(consumer, reply, request).await;
        }
    }

    /// Takes a pull request, whose body is `request`.
    pub(super) async fn pull(&mut self, consumer: &str, reply: &str, request: &[u8]) {
        if let Err(error) = self.check_reader(consumer).await {
            return self.refuse(reply, &refusal_status(&error));
        }
        let mut pull = match Pull::parse(self.inbox(reply), request) {
            Ok(pull) => pull,
            Err(flaw) => return self.refuse(reply, &format!("400 Bad Request - {flaw}")),
        };
        if reply.is_empty() {
            return;
        }

        let bytes = consumer.len() + reply.len() + CALL_BYTES;
        pull.ticket = Some(self.ticket(bytes, false).await);
        if !self.has_unconfirmed() {
            return pull::queue(&self.port, &self.queues.pulls, consumer, pull);
        }

        let port = Arc::clone(&self.port);
        let queues = Arc::clone(&self.queues);
        let consumer = consumer.to_owned();
        self.spawn_after_unconfirmed(None, async move {
            pull::queue(&port, &queues.pulls, &consumer, pull);
        });
    }

    /// Checks that the client may read the consumer's stream.
    async fn check_reader(&self, consumer: &str) -> Result<(), Error> {
        let stream = consumer.split('.').next().unwrap_or_default();
        self.handler.service.check_reader(stream).await
    }

    fn refuse(&self, reply: &str, status: &str) {
        self.port.send_status(&self.inbox(reply), status, &[]);
    }
}

/// The status for a pull request whose client cannot read the stream.
fn refusal_status(error: &Error) -> String {
    if is_absent(error) {
        NO_RESPONDERS.to_owned()
    } else if error.reason().is_denial() {
        format!("403 {error}")
    } else {
        format!("409 {error}")
    }
}
