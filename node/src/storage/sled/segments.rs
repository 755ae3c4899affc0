//! Reads the framing of sled's main file, `db`, as sled 0.34 writes it.
//!
//! The file is a series of segments of one size. Each has a header and then messages, and each of
//! those has a checksum. These segments have nothing to do with those of the write-ahead log.

use std::{fs::File, io, os::unix::fs::FileExt};

/// The size of a segment. sled moves a page of its own tree that is larger than a quarter of this
/// to a separate file, a *blob*. Such a page has up to 17 values, so this size keeps ordinary
/// blocks out of blobs, each of which would cost an fsync.
pub const SEGMENT_BYTES: usize = 4 << 20;
/// The length of a segment's header, which begins with its checksum and its position in sled's log.
const HEADER_BYTES: usize = 20;

/// What was found in a segment when it was last read.
#[derive(Clone, Copy)]
pub struct SeenSegment {
    /// Its number in sled's log. This rises when sled reuses the place in the file.
    pub number: u64,
    /// The length of the header and of the intact messages that follow it.
    pub intact_bytes: usize,
    /// Whether a later segment has been begun, so that this one grows no more.
    pub is_finished: bool,
}

/// Takes one of sled's variable-length integers from the front of `bytes`.
fn take_varint(bytes: &mut &[u8]) -> Option<u64> {
    let mut next_byte = || bytes.split_off_first().copied().map(u64::from);
    let first = next_byte()?;
    match first {
        ..=240 => Some(first),
        241..=248 => Some(240 + 256 * (first - 241) + next_byte()?),
        249 => Some(2288 + 256 * next_byte()? + next_byte()?),
        // Three to eight bytes follow, the lowest first.
        _ => {
            let mut number = 0;
            for place in 0..first - 247 {
                number += next_byte()? << (8 * place);
            }
            Some(number)
        }
    }
}

/// The length of the message with which `bytes` begin, if it is intact and of this segment.
fn message_bytes(bytes: &[u8], segment_number: u64) -> Option<usize> {
    let (checksum, message) = bytes.split_first_chunk()?;
    let (&kind, mut rest) = message.split_first()?;
    if kind == 0 {
        return None;
    }

    let length = take_varint(&mut rest)?;
    let written_in_segment = take_varint(&mut rest)?;
    let _page = take_varint(&mut rest)?;
    let header = &message[..message.len() - rest.len()];
    let body = rest.get(..usize::try_from(length).ok()?)?;
    if written_in_segment != segment_number {
        return None;
    }

    let mut hasher = crc32fast::Hasher::new();
    hasher.update(body);
    hasher.update(header);
    // sled stores the checksum with its bits inverted.
    let expected = !hasher.finalize();
    if u32::from_le_bytes(*checksum) != expected {
        return None;
    }
    Some(checksum.len() + header.len() + body.len())
}

/// The number in a segment's header, if the header is intact.
fn segment_number(header: &[u8]) -> Option<u64> {
    let (checksum, rest) = header.split_first_chunk()?;
    if u32::from_le_bytes(*checksum) != !crc32fast::hash(rest) {
        return None;
    }

    // sled stores the position with all bits but the highest inverted.
    let position = u64::from_le_bytes(*rest.first_chunk()?) ^ (u64::MAX >> 1);
    Some(position / SEGMENT_BYTES as u64)
}

/// Reads as much of a range as the file has.
fn read_up_to(file: &File, offset: u64, length: usize) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; length];
    let mut filled = 0;
    loop {
        let count = file.read_at(&mut bytes[filled..], offset + filled as u64)?;
        if count == 0 {
            break;
        }
        filled += count;
    }
    bytes.truncate(filled);
    Ok(bytes)
}

/// Finds how much of the segment at `place` is intact. Returns `None` if not even its header is.
///
/// Given an `earlier` result for the same segment, it reads only what has been added since.
pub fn scan_segment(
    file: &File,
    place: u64,
    earlier: Option<SeenSegment>,
) -> io::Result<Option<SeenSegment>> {
    let start = place * SEGMENT_BYTES as u64;
    let header = read_up_to(file, start, HEADER_BYTES)?;
    let Some(number) = segment_number(&header) else {
        return Ok(None);
    };

    let mut seen = match earlier {
        Some(earlier) if earlier.number == number => earlier,
        _ => SeenSegment {
            number,
            intact_bytes: HEADER_BYTES,
            is_finished: false,
        },
    };
    if !seen.is_finished {
        let offset = start + seen.intact_bytes as u64;
        let bytes = read_up_to(file, offset, SEGMENT_BYTES - seen.intact_bytes)?;
        let mut rest = &bytes[..];
        while let Some(length) = message_bytes(rest, number) {
            rest = &rest[length..];
            seen.intact_bytes += length;
        }
    }
    Ok(Some(seen))
}
