//! Short hashes of requests, which tell a retry from another request under the same id or producer's sequence.
//!
//! They are stored, so what goes into them must never change. They guard against mistakes and not against attackers,
//! who could simply choose a fresh id. If two requests collide, the second is taken for a retry and is not stored.

use tallystream_proto::{header, peer::command::Kind, v1::Write};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::number::Number;

/// The beginnings of the headers that a stream may act on. Others, such as a trace id, may differ in a retry.
const MEANINGFUL_PREFIXES: [&str; 3] = ["Nats-", "Tally-", "KV-"];

/// Hashes a list of byte strings. Each is the seed of the next, so moving a byte between two changes the hash.
#[derive(Default)]
struct Hasher(u64);

impl Hasher {
    fn add(&mut self, bytes: impl AsRef<[u8]>) {
        self.0 = xxh3_64_with_seed(bytes.as_ref(), self.0);
    }

    fn add_write(&mut self, write: &Write) {
        self.add(&write.subject);
        if !write.incr.is_empty() {
            // The field is short for a first header.
            self.add(header::INCR);
            self.add(&write.incr);
        }
        for header in &write.headers {
            if MEANINGFUL_PREFIXES.iter().any(|prefix| header.name.starts_with(prefix)) {
                self.add(&header.name);
                self.add(&header.value);
            }
        }
        if !write.body.is_empty() {
            self.add(&write.body);
        }
        if write.if_absent {
            self.add("if_absent");
        }
    }
}

/// What an increment's id stands for. `5`, `+5` and `05` are the same amount.
pub fn of_increment(subject: &str, amount: &Number) -> u64 {
    let mut hasher = Hasher::default();
    hasher.add(subject);
    hasher.add(amount.text());
    hasher.0
}

/// What the id of any other message stands for. `operation` tells the removal of a key from an empty value.
pub fn of_message(subject: &str, body: &[u8], operation: Option<&str>) -> u64 {
    let mut hasher = Hasher::default();
    hasher.add(subject);
    hasher.add(body);
    hasher.add(operation.unwrap_or_default());
    hasher.0
}

/// What a producer's sequence stands for in a batch of writes. It is short, because every write pays for it.
pub fn of_write(write: &Write) -> u32 {
    let mut hasher = Hasher::default();
    hasher.add_write(write);
    hasher.0 as u32
}

/// What a producer's sequence stands for in any other command.
pub fn of_command(kind: &Kind) -> u32 {
    let mut hasher = Hasher::default();
    if let Kind::Atomic(batch) = kind {
        hasher.add(&batch.msg_id);
        batch.writes.iter().for_each(|write| hasher.add_write(write));
    } else {
        let mut encoded = Vec::new();
        kind.encode(&mut encoded);
        hasher.add(encoded);
    }
    hasher.0 as u32
}
