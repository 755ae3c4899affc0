//! One pull request: what it asks for, what it is still owed, and the statuses that end it.

use std::time::Duration;

use tallystream_proto::v1::NatsDelivery;
use tokio::time::Instant;

use crate::api::nats::{
    jetstream::request,
    port::{Port, Ticket},
    replies::{Inbox, NO_RESPONDERS},
};

/// What a pull request's subject has between the API's prefix and `STREAM.CONSUMER`.
pub const CALL: &str = "CONSUMER.MSG.NEXT.";
/// The shortest time between heartbeats that a request may ask for.
const HEARTBEAT_MIN: Duration = Duration::from_millis(10);
/// A longer wait is as good as an endless one, and an `Instant` can hold this one.
const WAIT_MAX: Duration = Duration::from_secs(365 * 24 * 3600);

/// The status for a request that finds no consumer.
pub const NO_CONSUMER: &str = NO_RESPONDERS;
/// The status for a request whose consumer goes while it waits.
pub const CONSUMER_DELETED: &str = "409 Consumer Deleted";

/// The body of a pull request. Times are in nanoseconds, and 0 means that a field is not set.
#[derive(Default, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Request {
    batch: u64,
    expires: u64,
    no_wait: bool,
    max_bytes: u64,
    idle_heartbeat: u64,
}

impl Request {
    /// The body is empty, a number of messages, or JSON.
    fn parse(body: &[u8]) -> Result<Self, String> {
        if let Ok(text) = str::from_utf8(body)
            && let Ok(batch) = text.trim().parse()
        {
            return Ok(Self {
                batch,
                ..Self::default()
            });
        }
        request::parse(body).map_err(|error| error.message)
    }
}

/// A pull request that has not ended yet.
pub struct Pull {
    pub reply: Inbox,
    request: Request,
    pub messages_left: u64,
    /// This is `None` if the request does not count bytes.
    pub bytes_left: Option<u64>,
    pub expires_at: Option<Instant>,
    pub heartbeat_at: Option<Instant>,
    /// The ticket is kept until a fetch has found the consumer. From then on, the consumer's limit
    /// bounds the requests that wait.
    pub ticket: Option<Ticket>,
}

impl Pull {
    /// Reads a request from its body. An error says what is wrong with it.
    pub fn parse(reply: Inbox, body: &[u8]) -> Result<Self, String> {
        let request = Request::parse(body)?;
        if request.expires > 0 && request.idle_heartbeat > request.expires / 2 {
            return Err("heartbeat value too large".to_owned());
        }
        if (1..HEARTBEAT_MIN.as_nanos() as u64).contains(&request.idle_heartbeat) {
            return Err(format!("idle_heartbeat must be at least {HEARTBEAT_MIN:?}"));
        }

        let bytes_left = match request.max_bytes {
            0 => None,
            max_bytes => Some(max_bytes),
        };
        Ok(Self {
            reply,
            messages_left: request.batch.max(1),
            bytes_left,
            expires_at: deadline_in(request.expires),
            heartbeat_at: deadline_in(request.idle_heartbeat),
            request,
            ticket: None,
        })
    }

    /// The status with which a consumer refuses this request, if it does. The consumer has
    /// `limits`, and `waiting` requests already.
    pub fn refusal(&self, limits: &NatsDelivery, waiting: usize) -> Option<String> {
        let request = &self.request;
        let exceeds = |asked: u64, limit: u64| limit > 0 && asked > limit;

        if !limits.deliver_subject.is_empty() {
            Some("409 Consumer is push based".to_owned())
        } else if exceeds(request.batch, limits.max_batch) {
            Some(format!(
                "409 Exceeded MaxRequestBatch of {}",
                limits.max_batch
            ))
        } else if exceeds(request.expires, limits.max_expires) {
            let limit = Duration::from_nanos(limits.max_expires);
            Some(format!("409 Exceeded MaxRequestExpires of {limit:?}"))
        } else if exceeds(request.max_bytes, limits.max_bytes) {
            Some(format!(
                "409 Exceeded MaxRequestMaxBytes of {}",
                limits.max_bytes
            ))
        } else if waiting as u64 >= limits.waiting_pulls_max() {
            Some("409 Exceeded MaxWaiting".to_owned())
        } else {
            None
        }
    }

    /// Whether the request wants only what is there at once.
    pub fn never_waits(&self) -> bool {
        self.request.no_wait && self.expires_at.is_none()
    }

    /// Whether the request has had a message, and does not want to wait for further ones.
    pub fn is_done_waiting(&self) -> bool {
        self.request.no_wait && self.messages_left < self.request.batch
    }

    /// Takes note of a delivery of `bytes`.
    pub fn count_delivery(&mut self, bytes: u64) {
        self.messages_left -= 1;
        self.bytes_left = self.bytes_left.map(|left| left.saturating_sub(bytes));
        self.restart_heartbeat();
    }

    pub fn restart_heartbeat(&mut self) {
        self.heartbeat_at = deadline_in(self.request.idle_heartbeat);
    }

    /// Sends the status that ends the request, with the counts of what it did not get.
    pub fn end(&self, port: &Port, status: &str) {
        // A client asks again at once for what it did not get. With the counts, it would never stop
        // asking a consumer that does not exist.
        if matches!(status, NO_CONSUMER | CONSUMER_DELETED) {
            return port.send_status(&self.reply, status, &[]);
        }

        let messages = self.messages_left.to_string();
        let bytes = self.bytes_left.unwrap_or(0).to_string();
        let headers = [
            ("Nats-Pending-Messages", messages.as_str()),
            ("Nats-Pending-Bytes", bytes.as_str()),
        ];
        port.send_status(&self.reply, status, &headers);
    }
}

/// The instant `nanos` from now, or `None` for 0.
fn deadline_in(nanos: u64) -> Option<Instant> {
    if nanos == 0 {
        return None;
    }
    Some(Instant::now() + Duration::from_nanos(nanos).min(WAIT_MAX))
}
