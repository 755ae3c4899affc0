//! A hash of all of a stream's rows, by which replicas can be compared.

use bytes::Bytes;
use tallystream_proto::peer::Digest;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{
    Damage, Rows,
    bounds::PLAN_BYTES,
    draft::Draft,
    garbage,
    rows::{Direction, KEYS_END, Key, prefix_end},
};

const STRETCH_BYTES: usize = 128 << 10;

/// Visits the rows from `from` on until `draft` is full, and gives the key at which to go on then.
pub fn walk(draft: &Draft<'_>, from: &[u8], mut visit: impl FnMut(&[u8], &[u8])) -> Result<Option<Bytes>, Damage> {
    // Each replica deletes garbage in its own time, so neither that nor its markers count.
    let first = prefix_end(&garbage::TABLE);
    let markers = draft.range(&garbage::TABLE, &first, Direction::Forward).collect::<Result<Vec<_>, _>>()?;
    let mut from = Key::from_slice(from.clamp(&first, &KEYS_END));
    'rows: loop {
        for row in draft.range(&from, &KEYS_END, Direction::Forward) {
            let (key, value) = row?;
            let mut marked = markers.iter().filter_map(|(marker, _)| garbage::marked(marker));
            if let Some(prefix) = marked.find(|prefix| key.starts_with(prefix)) {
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

/// Adds a stretch of rows to `digest`. What it gives has no `from` once all rows are in.
pub fn advance(draft: &Draft<'_>, digest: &Digest) -> Result<Digest, Damage> {
    let mut hash = digest.digest;
    let from = walk(draft, &digest.from, |key, value| hash = xxh3_64_with_seed(value, xxh3_64_with_seed(key, hash)))?;
    Ok(Digest { from: from.unwrap_or_default(), digest: hash, at_index: None })
}

/// The digest of a stretch that is short enough to be taken between two entries.
pub fn of_stretch(rows: &dyn Rows, from: Bytes) -> Result<Digest, Damage> {
    let draft = Draft::new(rows);
    draft.spend(PLAN_BYTES - STRETCH_BYTES);
    advance(&draft, &Digest { from, ..Digest::default() })
}
