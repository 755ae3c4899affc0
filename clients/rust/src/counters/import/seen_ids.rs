//! The ids of the rows that a dry run has seen.
//!
//! A stream tries each batch of a dry run by itself, and so would not notice an id that an earlier
//! batch has used.

use std::collections::{HashMap, hash_map::Entry};

use tallystream_proto::v1::ImportRow;
use xxhash_rust::xxh3::xxh3_128;

use super::destination::checksum_with;

/// The most ids that are remembered for one stream. They take up to 130 MiB.
const IDS_MAX: usize = 3_500_000;

/// The first row that had an id.
#[derive(Clone, Copy)]
struct FirstUse {
    line: u64,
    /// The hash of its subject and its amount or value.
    content: u64,
}

/// A later row with the same id.
pub struct Repeat {
    pub first_line: u64,
    /// Whether it has another subject, amount or value.
    pub is_mismatch: bool,
}

#[derive(Default)]
pub struct SeenIds(HashMap<u128, FirstUse>);

impl SeenIds {
    /// Notes the id of `row`, and says if an earlier row had that.
    pub fn note(&mut self, line: u64, row: &ImportRow) -> Option<Repeat> {
        if row.id.is_empty() {
            return None;
        }
        let untimed = ImportRow {
            time: String::new(),
            ..row.clone()
        };
        let content = checksum_with(&untimed, 0);

        let has_room = self.0.len() < IDS_MAX;
        match self.0.entry(xxh3_128(row.id.as_bytes())) {
            Entry::Occupied(first) => Some(Repeat {
                first_line: first.get().line,
                is_mismatch: first.get().content != content,
            }),
            Entry::Vacant(place) => {
                if has_room {
                    place.insert(FirstUse { line, content });
                }
                None
            }
        }
    }
}
