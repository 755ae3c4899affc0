//! One subscription of a client, which turns the bus's posts into `MSG` and `HMSG` operations.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use super::outbox::Outbox;
use crate::service::{Post, Sink};

/// What a client has said of itself in `CONNECT`.
#[derive(Clone, Copy, serde::Deserialize)]
#[serde(default)]
pub struct Options {
    /// The client wants `+OK` for each operation.
    pub verbose: bool,
    /// From 1 on, the client understands an `INFO` after the first.
    pub protocol: u64,
    /// The client wants the messages that it has published itself.
    echo: bool,
    /// The client understands headers.
    headers: bool,
    /// The client wants to be told when nobody listens to a request.
    no_responders: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            verbose: true,
            protocol: 0,
            echo: true,
            headers: false,
            no_responders: false,
        }
    }
}

/// Puts the posts for one subscription into its client's outbox.
pub struct Subscriber {
    outbox: Arc<Outbox>,
    client_id: u64,
    options: Options,
    /// The id that the client has given the subscription.
    sid: String,
    /// The number of posts so far.
    taken: AtomicU64,
    /// The number of posts after which the subscription ends.
    limit: AtomicU64,
}

impl Subscriber {
    pub fn new(outbox: Arc<Outbox>, client_id: u64, options: Options, sid: &str) -> Self {
        Self {
            outbox,
            client_id,
            options,
            sid: sid.to_owned(),
            taken: AtomicU64::new(0),
            limit: AtomicU64::new(u64::MAX),
        }
    }

    /// Ends the subscription once it has had `limit` messages in all.
    pub fn end_after(&self, limit: u64) {
        self.limit.store(limit, Relaxed);
    }

    pub fn has_ended(&self) -> bool {
        self.taken.load(Relaxed) >= self.limit.load(Relaxed)
    }

    /// Sends `post` as `HMSG` if it has headers and the client understands them, or else as `MSG`.
    fn send(&self, post: &Post<'_>) {
        let headers = if self.options.headers {
            post.headers
        } else {
            &[]
        };
        let subject = if post.shown_subject.is_empty() {
            post.subject
        } else {
            post.shown_subject
        };

        let mut header_digits = itoa::Buffer::new();
        let (verb, header_size) = if headers.is_empty() {
            ("MSG", "")
        } else {
            ("HMSG", header_digits.format(headers.len()))
        };
        let mut total_digits = itoa::Buffer::new();
        let total_size = total_digits.format(headers.len() + post.body.len());

        self.outbox.append(|out| {
            for word in [verb, subject, &self.sid, post.reply, header_size] {
                if !word.is_empty() {
                    out.extend_from_slice(word.as_bytes());
                    out.push(b' ');
                }
            }
            for part in [total_size.as_bytes(), b"\r\n", headers, post.body, b"\r\n"] {
                out.extend_from_slice(part);
            }
        });
    }
}

impl Sink for Subscriber {
    fn accept(&self, post: &Post<'_>) -> bool {
        let is_no_responders = post.headers.starts_with(b"NATS/1.0 503");
        if is_no_responders && !self.options.no_responders {
            return true;
        }

        let taken_before = self.taken.fetch_add(1, Relaxed);
        if taken_before >= self.limit.load(Relaxed) {
            return false;
        }
        self.send(post);
        !self.has_ended()
    }

    fn ignores(&self, post: &Post<'_>) -> bool {
        !self.options.echo && post.sender == self.client_id
    }

    fn backlog(&self) -> usize {
        self.outbox.pending_bytes()
    }
}
