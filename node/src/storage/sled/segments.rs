//! Reads the framing of sled's main file, `db`, as sled 0.34 writes it.
//!
//! The file is a series of segments of one size. Each has a header and then messages, and each of
//! those has a checksum. These segments have nothing to do with those of the write-ahead log.

use std::{fs::File, io, os::unix::fs::FileExt};

/// sled moves a page larger than a quarter of this to a file of its own. A page has up to 17 rows,
/// so this keeps ordinary blocks out of such files, each of which would cost an fsync.
pub const SEGMENT_BYTES: usize = 4 << 20;
const HEADER_BYTES: usize = 20;

#[derive(Clone, Copy)]
pub struct Seen {
    pub number: u64,
    pub intact_bytes: usize,
    /// A later segment has been begun.
    pub is_finished: bool,
}

fn number(bytes: &mut &[u8]) -> Option<u64> {
    let first = u64::from(*bytes.split_off_first()?);
    let mut next = || bytes.split_off_first().copied().map(u64::from);
    Some(match first {
        ..=240 => first,
        241..=248 => 240 + 256 * (first - 241) + next()?,
        249 => 2288 + 256 * next()? + next()?,
        _ => (0..first - 247)
            .map(|place| Some(next()? << (8 * place)))
            .sum::<Option<_>>()?,
    })
}

/// The length of the message with which `bytes` begin, if it is intact and of this segment.
fn message_bytes(bytes: &[u8], segment: u64) -> Option<usize> {
    let (checksum, described) = bytes.split_first_chunk()?;
    let mut rest = described.split_first().filter(|(kind, _)| **kind != 0)?.1;
    let (length, its_segment, _page) = (number(&mut rest)?, number(&mut rest)?, number(&mut rest)?);
    let body = rest
        .get(..usize::try_from(length).ok()?)
        .filter(|_| its_segment == segment)?;
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(body);
    hasher.update(&described[..described.len() - rest.len()]);
    (!hasher.finalize() == u32::from_le_bytes(*checksum))
        .then_some(bytes.len() - rest.len() + body.len())
}

/// As much of a range as the file has.
fn read(file: &File, offset: u64, length: usize) -> io::Result<Vec<u8>> {
    let (mut bytes, mut filled) = (vec![0; length], 0);
    while let count @ 1.. = FileExt::read_at(file, &mut bytes[filled..], offset + filled as u64)? {
        filled += count;
    }
    bytes.truncate(filled);
    Ok(bytes)
}

/// Looks at the segment at `place`. With `known`, it reads only what has been added since.
pub fn look(file: &File, place: u64, known: Option<Seen>) -> io::Result<Option<Seen>> {
    let start = place * SEGMENT_BYTES as u64;
    let header = read(file, start, HEADER_BYTES)?;
    let intact = header
        .split_first_chunk()
        .filter(|(sum, rest)| u32::from_le_bytes(**sum) == !crc32fast::hash(rest));
    let Some(position) = intact.and_then(|(_, rest)| rest.first_chunk()) else {
        return Ok(None);
    };
    let number = (u64::from_le_bytes(*position) ^ u64::MAX >> 1) / SEGMENT_BYTES as u64;
    let new = Seen {
        number,
        intact_bytes: HEADER_BYTES,
        is_finished: false,
    };
    let mut seen = known.filter(|known| known.number == number).unwrap_or(new);
    if !seen.is_finished {
        let bytes = read(
            file,
            start + seen.intact_bytes as u64,
            SEGMENT_BYTES - seen.intact_bytes,
        )?;
        let mut rest = &bytes[..];
        while let Some(length) = message_bytes(rest, number) {
            (rest, seen.intact_bytes) = (&rest[length..], seen.intact_bytes + length);
        }
    }
    Ok(Some(seen))
}
