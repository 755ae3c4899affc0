//! Reads all rows of a group, a stretch at a time: to hash them, so that replicas can be compared,
//! or to copy them into a backup.

use bytes::Bytes;
use tallystream_proto::peer::Digest;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{
    Damage, Direction, Draft, Key, Rows, garbage,
    rows::{self, KEYS_END, Row, prefix_end},
};

/// How much [`of_stretch`] hashes.
const STRETCH_BYTES: usize = 128 << 10;

/// Visits the rows from `from` on until `draft` is full. Returns the key at which to go on.
///
/// Each replica deletes garbage in its own time, so garbage and its markers are left out.
fn walk(
    draft: &Draft<'_>,
    from: &[u8],
    mut visit: impl FnMut(&[u8], &[u8]),
) -> Result<Option<Bytes>, Damage> {
    let first_key = prefix_end(&garbage::TABLE);
    let markers = draft.range(&garbage::TABLE, &first_key, Direction::Forward);
    let markers: Vec<Row> = markers.collect::<Result<_, _>>()?;
    let marked = markers.iter().filter_map(|(key, _)| garbage::marked(key));
    let discarded: Vec<&[u8]> = marked.collect();

    let mut from = Key::from_slice(from.clamp(&first_key, &KEYS_END));
    'rows: loop {
        for row in draft.range(&from, &KEYS_END, Direction::Forward) {
            let (key, value) = row?;
            if let Some(prefix) = discarded.iter().find(|prefix| key.starts_with(prefix)) {
                from = prefix_end(prefix);
                continue 'rows;
            }
            if draft.is_full() {
                return Ok(Some(Bytes::copy_from_slice(&key)));
            }
            visit(&key, &value);
            draft.spend(key.len() + value.len());
        }
        return Ok(None);
    }
}

/// Packs a stretch of rows from `from` on. Also returns the key at which to go on, if any is left.
pub fn packed_page(rows: &dyn Rows, from: &[u8]) -> Result<(Vec<u8>, Option<Bytes>), Damage> {
    let mut packed = Vec::new();
    let next = walk(&Draft::new(rows), from, |key, value| {
        rows::pack_change(&mut packed, (key, Some(value)));
    })?;
    Ok((packed, next))
}

/// Adds the next stretch of rows to `digest`. The result has an empty `from` once all rows are in.
pub fn advance(draft: &Draft<'_>, digest: &Digest) -> Result<Digest, Damage> {
    let mut hash = digest.digest;
    let next = walk(draft, &digest.from, |key, value| {
        hash = xxh3_64_with_seed(key, hash);
        hash = xxh3_64_with_seed(value, hash);
    })?;
    Ok(Digest {
        from: next.unwrap_or_default(),
        digest: hash,
        at_index: None,
    })
}

/// Hashes a stretch that is short enough to be read between two log entries.
pub fn of_stretch(rows: &dyn Rows, from: Bytes) -> Result<Digest, Damage> {
    let draft = Draft::with_budget(rows, STRETCH_BYTES);
    let start = Digest {
        from,
        ..Digest::default()
    };
    advance(&draft, &start)
}
