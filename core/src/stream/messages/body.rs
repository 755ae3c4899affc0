//! A body that is too large for a block is cut into *parts*, each of which is a row.
//!
//! A part's row is either the part as it is, or from level 2 on the part compressed with LZ4. The
//! body's size gives the length of each part, so a row that is shorter than that is compressed.

use super::record::INLINE_BODY_BYTES_MAX;
use crate::{
    machine::{Damage, Draft},
    stream::{Seq, tables::Epoch},
};

/// The size of each part but the last.
const PART_BYTES: usize = 32 << 10;

/// The numbers of the parts that a body of this size has.
fn parts(body_bytes: u64) -> impl Iterator<Item = u8> {
    let is_inline = body_bytes <= INLINE_BODY_BYTES_MAX as u64;
    let count = if is_inline {
        0
    } else {
        body_bytes.div_ceil(PART_BYTES as u64)
    };
    (0..count).map(|part| part as u8)
}

/// Stores the parts of the body of message `seq`, if it has any.
pub fn put(draft: &mut Draft<'_>, epoch: &Epoch, seq: Seq, body: &[u8], may_compress: bool) {
    for (part, plain) in parts(body.len() as u64).zip(body.chunks(PART_BYTES)) {
        let compressed = may_compress.then(|| lz4_flex::compress(plain));
        let row = match compressed {
            Some(compressed) if compressed.len() < plain.len() => compressed,
            _ => plain.to_vec(),
        };
        draft.put(epoch.body(seq, part), row);
    }
}

/// Puts a body of `body_bytes` together from its parts.
pub fn read(
    draft: &Draft<'_>,
    epoch: &Epoch,
    seq: Seq,
    body_bytes: u64,
) -> Result<Vec<u8>, Damage> {
    let mut body = Vec::new();
    for part in parts(body_bytes) {
        let row = draft.require(&epoch.body(seq, part), "a part of a body")?;
        let length = PART_BYTES.min((body_bytes as usize).saturating_sub(body.len()));
        if row.len() == length {
            body.extend_from_slice(&row);
            continue;
        }
        match lz4_flex::decompress(&row, length) {
            Ok(plain) if plain.len() == length => body.extend(plain),
            _ => {
                return Err(Damage::new(format!(
                    "the body of message {seq} cannot be decoded"
                )));
            }
        }
    }
    Ok(body)
}

/// Deletes the parts that a body of up to `body_bytes` can have.
pub fn delete(draft: &mut Draft<'_>, epoch: &Epoch, seq: Seq, body_bytes: u64) {
    for part in parts(body_bytes) {
        draft.delete(epoch.body(seq, part));
    }
}
