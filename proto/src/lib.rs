//! The wire contract of Tallystream: the code generated from the `.proto` files, and the
//! conventions that clients and nodes share.
//!
//! [`v1`] is the public API, whose fields keep their numbers and their meaning in every release.
//! [`peer`] is what nodes store and send to each other. This crate decides nothing about a stream;
//! the rules are in `tallystream-core`.
//!
//! The default feature `grpc` adds the generated clients and servers. Without it the crate has only
//! the messages, and does not depend on tonic or tokio.

mod error;
pub mod kv;
mod level;
mod metering;
#[cfg(feature = "grpc")]
mod status;
pub mod subject;

#[allow(clippy::large_enum_variant, reason = "generated code")]
mod tally {
    /// The public API.
    pub mod v1 {
        include!(concat!(env!("OUT_DIR"), "/tally.v1.rs"));
    }

    pub mod peer {
        /// What nodes say to each other. Not for clients.
        pub mod v1 {
            include!(concat!(env!("OUT_DIR"), "/tally.peer.v1.rs"));
        }
    }
}

pub use error::quoted;
pub use level::Level;
pub use tally::{peer::v1 as peer, v1};

/// The encoded descriptors of `tally.v1`, for reflection.
pub const PUBLIC_DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/public.bin"));

/// The request metadata that says how long a call may wait for a leader, in milliseconds.
pub const LEADER_WAIT_KEY: &str = "tally-leader-wait-ms";

/// The request metadata that holds `Bearer`, a space and a token.
pub const AUTHORIZATION_KEY: &str = "authorization";

/// The most writes, acknowledgements or keys in one batch.
pub const BATCH_WRITES_MAX: usize = 1024;
/// The longest subject.
pub const SUBJECT_BYTES_MAX: usize = 1024;
/// The largest message, counting its headers and body.
pub const MESSAGE_BYTES_MAX: usize = 1 << 20;
/// The largest encoded request that a node reads.
pub const REQUEST_BYTES_MAX: usize = 4 << 20;
/// The largest encoded response that a client reads. Only a cluster of level 1 sends any above
/// [`DEFAULT_RESPONSE_BYTES_MAX`]: a full batch of acks, each with a value of the greatest length.
pub const RESPONSE_BYTES_MAX: usize = 32 << 20;
/// The largest response that gRPC libraries read unless they are told otherwise. A node keeps its
/// answers below it.
pub const DEFAULT_RESPONSE_BYTES_MAX: usize = 4 << 20;

/// The headers that mean something to a stream.
pub mod header {
    /// The amount of an increment.
    pub const INCR: &str = "Nats-Incr";
    /// A message id. The stream ignores a repeat of it within the duplicate window.
    pub const MSG_ID: &str = "Nats-Msg-Id";
    /// A transaction id. Each counter remembers its last few.
    pub const TXN_ID: &str = "Tally-Txn-Id";
    /// The lowest value that the counter may have after the increment.
    pub const MIN: &str = "Tally-Min";
    /// The highest value that the counter may have after the increment.
    pub const MAX: &str = "Tally-Max";
    /// The time at which an increment counts in its stream's windows, in RFC 3339.
    pub const TIME: &str = "Tally-Time";
    /// The most that a window's total may reach, as `MAX/WINDOW` or `MAX/since:TIME`.
    pub const LIMIT: &str = "Tally-Limit";
    /// A token bucket from which the increment is taken, as `COUNT/PERIOD[:BURST]`.
    pub const RATE: &str = "Tally-Rate";
    /// The id of the hold that an increment belongs to. Only the server sets it.
    pub const HOLD: &str = "Tally-Hold";
    /// On a hold's correction: how the hold has ended. Only the server sets it.
    pub const HOLD_ENDED: &str = "Tally-Hold-Ended";
    /// Marks an increment that sets a value and counts in no window. Only the server sets it.
    pub const ADJUSTMENT: &str = "Tally-Adjustment";
    /// On a sourced increment: when and how much its first tier has counted. Only the server sets
    /// it, and only a stream that follows this one is shown it.
    pub const COUNTED: &str = "Tally-Counted";
    /// How long a key or a message lasts: whole seconds, or a duration such as `1m30s`.
    pub const TTL: &str = "Nats-TTL";
    /// Has the server store a key's value again. It must be `true`.
    pub const RENEW: &str = "Tally-Renew";
    /// On a renewed value: the revision at which it was put.
    pub const FENCE: &str = "Tally-Fence";
    /// The fence that the key's value must have.
    pub const EXPECTED_FENCE: &str = "Tally-Expected-Fence";
    /// Why the server has removed a key.
    pub const MARKER_REASON: &str = "Nats-Marker-Reason";
    /// Removes the earlier messages of the subject (`sub`), or of the stream (`all`).
    pub const ROLLUP: &str = "Nats-Rollup";
    /// Where a message that was taken from a source came from. Only the server sets it.
    pub const STREAM_SOURCE: &str = "Nats-Stream-Source";
    /// The shares of a counter in an aggregate.
    pub const COUNTER_SOURCES: &str = "Nats-Counter-Sources";
    /// How many sources `Nats-Counter-Sources` has no room for.
    pub const SOURCES_OMITTED: &str = "Tally-Sources-Omitted";
    /// Where the change came from, in a message that merging portions has caused.
    pub const MERGED_FROM: &str = "Tally-Merged-From";
    /// Makes a message the marker of a deleted key.
    pub const KV_OPERATION: &str = "KV-Operation";
    /// The size of the body that a headers-only consumer left out.
    pub const MSG_SIZE: &str = "Nats-Msg-Size";
    /// What the names of a dead letter's own headers begin with. Only the server sets them.
    pub const DEAD_LETTER_PREFIX: &str = "Tally-Dead-Letter-";
    /// On a dead letter: the stream that it came from.
    pub const DEAD_LETTER_STREAM: &str = "Tally-Dead-Letter-Stream";
    /// On a dead letter: the subject that it had there.
    pub const DEAD_LETTER_SUBJECT: &str = "Tally-Dead-Letter-Subject";
    /// On a dead letter: the sequence that it had there.
    pub const DEAD_LETTER_SEQUENCE: &str = "Tally-Dead-Letter-Sequence";
    /// On a dead letter: the consumer that gave it up.
    pub const DEAD_LETTER_CONSUMER: &str = "Tally-Dead-Letter-Consumer";
    /// On a dead letter: how often it was delivered.
    pub const DEAD_LETTER_DELIVERIES: &str = "Tally-Dead-Letter-Deliveries";
    /// On a dead letter: `max_deliver` or `terminated`.
    pub const DEAD_LETTER_CAUSE: &str = "Tally-Dead-Letter-Cause";
    /// On a dead letter: the reason that its reader gave for terminating it, if any.
    pub const DEAD_LETTER_REASON: &str = "Tally-Dead-Letter-Reason";
    /// On a republished message, or the answer to a direct get: the stream that holds it.
    pub const STREAM: &str = "Nats-Stream";
    /// Beside `Nats-Stream`: the subject that the message has there.
    pub const SUBJECT: &str = "Nats-Subject";
    /// Beside `Nats-Stream`: the sequence that the message has there.
    pub const SEQUENCE: &str = "Nats-Sequence";
    /// Beside `Nats-Stream`: when the message was stored.
    pub const TIME_STAMP: &str = "Nats-Time-Stamp";
    /// On a republished message: the sequence of the one before it on its subject, or 0.
    pub const LAST_SEQUENCE: &str = "Nats-Last-Sequence";
    /// What the names of all expectations begin with.
    pub const EXPECTED_PREFIX: &str = "Nats-Expected-";
    /// The name that the stream must have.
    pub const EXPECTED_STREAM: &str = "Nats-Expected-Stream";
    /// The last sequence that the stream must have.
    pub const EXPECTED_LAST_SEQ: &str = "Nats-Expected-Last-Sequence";
    /// The last sequence that the subject must have, or 0 if it must have no message.
    pub const EXPECTED_LAST_SUBJECT_SEQ: &str = "Nats-Expected-Last-Subject-Sequence";
    /// The subject or filter that `Nats-Expected-Last-Subject-Sequence` is about, if that is not
    /// the message's own.
    pub const EXPECTED_LAST_SUBJECT_SEQ_SUBJECT: &str =
        "Nats-Expected-Last-Subject-Sequence-Subject";
    /// The id that the stream's last message must have had.
    pub const EXPECTED_LAST_MSG_ID: &str = "Nats-Expected-Last-Msg-Id";
}

impl v1::Header {
    pub fn new(name: impl Into<String>, value: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            value: value.into(),
        }
    }
}

impl v1::Message {
    /// The first value of the header `name`.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers
            .iter()
            .find(|header| header.name == name)
            .map(|header| header.value.as_str())
    }
}

impl From<v1::IncrementRequest> for v1::Write {
    /// The write that an increment stands for. Its producer is not part of that.
    fn from(request: v1::IncrementRequest) -> Self {
        let mut headers = request.headers;
        let optional = [
            (header::MSG_ID, request.msg_id),
            (header::TXN_ID, request.txn_id),
            (header::MIN, request.min),
            (header::MAX, request.max),
            (header::TIME, request.time),
        ];
        for (name, value) in optional {
            if !value.is_empty() {
                headers.push(v1::Header::new(name, value));
            }
        }
        for limit in request.limits {
            headers.push(v1::Header::new(header::LIMIT, limit));
        }
        for rate in request.rates {
            headers.push(v1::Header::new(header::RATE, rate));
        }

        Self {
            subject: request.subject,
            incr: request.amount,
            headers,
            ..Self::default()
        }
    }
}

impl From<Result<v1::Ack, v1::Error>> for v1::WriteResult {
    fn from(result: Result<v1::Ack, v1::Error>) -> Self {
        let result = match result {
            Ok(ack) => v1::write_result::Result::Ack(ack),
            Err(error) => v1::write_result::Result::Error(error),
        };
        Self {
            result: Some(result),
        }
    }
}

impl v1::WriteResult {
    /// The ack or the error. A result of a kind that this build does not know leaves the outcome
    /// unknown.
    pub fn into_result(self) -> Result<v1::Ack, v1::Error> {
        match self.result {
            Some(v1::write_result::Result::Ack(ack)) => Ok(ack),
            Some(v1::write_result::Result::Error(error)) => Err(error),
            None => {
                let message = "the answer held neither an ack nor an error";
                Err(v1::Reason::OutcomeUnknown.because(message))
            }
        }
    }
}

impl v1::StreamConfig {
    /// Whether its counters are sums of portions: its `counter_mode` is `multi_site` or `per_node`.
    pub fn has_portions(&self) -> bool {
        matches!(
            self.counter_mode(),
            v1::CounterMode::MultiSite | v1::CounterMode::PerNode
        )
    }

    /// Whether its `counter_mode` is `per_node`.
    pub fn is_per_node(&self) -> bool {
        self.counter_mode() == v1::CounterMode::PerNode
    }

    /// Whether its `storage` is `memory`.
    pub fn is_in_memory(&self) -> bool {
        self.storage() == v1::Storage::Memory
    }

    /// Its sources, or the stream that it mirrors.
    pub fn upstreams(&self) -> impl Iterator<Item = &v1::StreamSource> {
        self.sources.iter().chain(&self.mirror)
    }

    /// Whether its consumers decide which messages it keeps: its `retention` is `interest` or
    /// `workqueue`.
    pub fn awaits_consumers(&self) -> bool {
        matches!(
            self.retention(),
            v1::Retention::Interest | v1::Retention::Workqueue
        )
    }

    /// The links that it uses.
    pub fn links(&self) -> impl Iterator<Item = &str> {
        self.upstreams()
            .map(|source| &source.link)
            .chain(&self.sites)
            .map(String::as_str)
            .filter(|link| !link.is_empty())
    }
}

impl v1::NatsDelivery {
    /// What a `max_waiting` of 0 stands for.
    pub const DEFAULT_MAX_WAITING: u64 = 512;

    /// The most pull requests that may wait at one node.
    pub fn waiting_pulls_max(&self) -> u64 {
        if self.max_waiting == 0 {
            Self::DEFAULT_MAX_WAITING
        } else {
            self.max_waiting
        }
    }
}

impl v1::StreamSource {
    /// Its name, after its link's and a slash if it has one. Neither can hold a slash.
    pub fn label(&self) -> String {
        if self.link.is_empty() {
            self.name.clone()
        } else {
            format!("{}/{}", self.link, self.name)
        }
    }
}

impl v1::Right {
    /// `read`, `write` or `admin`.
    pub fn name(self) -> String {
        self.as_str_name()
            .trim_start_matches("RIGHT_")
            .to_lowercase()
    }

    /// This right on the streams whose names fit `streams`.
    pub fn on(self, streams: impl Into<String>) -> v1::Grant {
        v1::Grant {
            right: self.into(),
            streams: streams.into(),
        }
    }
}

/// The value for [`AUTHORIZATION_KEY`], if `token` is text that it can hold.
#[cfg(feature = "grpc")]
pub fn bearer(token: &str) -> Option<tonic::metadata::AsciiMetadataValue> {
    let is_plain = !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic());
    if !is_plain {
        return None;
    }

    let mut value: tonic::metadata::AsciiMetadataValue = format!("Bearer {token}").parse().ok()?;
    value.set_sensitive(true);
    Some(value)
}
