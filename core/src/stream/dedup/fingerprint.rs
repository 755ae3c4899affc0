//! Short hashes of requests. They tell a retry from another request that has the same id, or the
//! same sequence of a producer.
//!
//! They are stored, so what goes into them must never change. They guard against mistakes and not
//! against attackers, who could simply choose a fresh id. If two requests collide, the second is
//! taken for a retry and is not stored.

use tallystream_proto::{header, peer::command::Kind, v1::Write};
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// The beginnings of the headers that a stream may act on. Other headers, such as a trace id, may
/// differ in a retry.
const MEANINGFUL_PREFIXES: [&str; 3] = ["Nats-", "Tally-", "KV-"];

fn is_meaningful(header_name: &str) -> bool {
    MEANINGFUL_PREFIXES
        .iter()
        .any(|prefix| header_name.starts_with(prefix))
}

/// Hashes a list of byte strings. The hash so far is the seed for the next string, so moving a byte
/// from one string to its neighbour changes the result.
#[derive(Default)]
struct Hasher(u64);

impl Hasher {
    fn add(&mut self, bytes: impl AsRef<[u8]>) {
        self.0 = xxh3_64_with_seed(bytes.as_ref(), self.0);
    }

    fn add_write(&mut self, write: &Write) {
        self.add(&write.subject);
        if !write.incr.is_empty() {
            // The field means the same as a first header of this name, so it must hash the same.
            self.add(header::INCR);
            self.add(&write.incr);
        }
        for header in &write.headers {
            if is_meaningful(&header.name) {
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

/// What the id of an increment stands for. `amount` must be in its shortest form, so that `5`, `+5`
/// and `05` hash the same.
pub fn of_increment(subject: &str, amount: &str) -> u64 {
    let mut hasher = Hasher::default();
    hasher.add(subject);
    hasher.add(amount);
    hasher.0
}

/// What the id of a row stands for that gives a counter a `value`, in its shortest form.
pub fn of_value(subject: &str, value: &str) -> u64 {
    of_increment(subject, &format!("={value}"))
}

/// What the id of any other message stands for. `operation` tells a key's deletion from an empty
/// value.
pub fn of_message(subject: &str, body: &[u8], operation: Option<&str>) -> u64 {
    let mut hasher = Hasher::default();
    hasher.add(subject);
    hasher.add(body);
    hasher.add(operation.unwrap_or_default());
    hasher.0
}

/// What a producer's sequence stands for in a batch of writes. It has only 32 bits, because every
/// write pays for it.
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
        for write in &batch.writes {
            hasher.add_write(write);
        }
    } else {
        let mut encoded = Vec::new();
        kind.encode(&mut encoded);
        hasher.add(encoded);
    }
    hasher.0 as u32
}
