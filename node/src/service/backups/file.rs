//! The format of a backup: a line such as `tallystream backup 1`, and then frames. The number is
//! the [`Level`] that it takes to restore the stream. From 2 on, the checksums cover that line too.
//!
//! A frame is the length of a `BackupFrame` (4 bytes, little-endian), that message, and the CRC-32
//! of all lengths and messages so far. So a frame that is lost, repeated or out of place is found
//! like a changed one.

use bytes::{Buf, BufMut, Bytes, BytesMut};
use prost::Message;
use tallystream_core::machine::encoding::strict;
use tallystream_proto::{
    Level,
    peer::{BackupFrame, backup_frame::Kind},
    v1::{Error, Reason},
};

const FORMAT_PREFIX: &str = "tallystream backup ";
const FIRST_LINE_BYTES_MAX: usize = 32;
/// A frame ends after 1 MiB of rows, and no row is near this large.
const FRAME_BYTES_MAX: usize = 12 << 20;

/// Takes the first line of a file of `level` into its checksum, if that level does so.
fn cover_first_line(checksum: &mut crc32fast::Hasher, line: &[u8], level: Level) {
    if level > Level::ONE {
        checksum.update(line);
    }
}

pub struct Encoder {
    level: Level,
    checksum: crc32fast::Hasher,
}

impl Encoder {
    pub fn new(level: Level) -> Self {
        Self {
            level,
            checksum: crc32fast::Hasher::new(),
        }
    }

    pub fn level(&self) -> Level {
        self.level
    }

    pub fn encode(&mut self, kind: Kind, out: &mut Vec<u8>) {
        if let Kind::Start(_) = kind {
            let line = format!("{FORMAT_PREFIX}{}\n", self.level);
            cover_first_line(&mut self.checksum, line.as_bytes(), self.level);
            out.extend(line.bytes());
        }
        let (start, frame) = (out.len(), BackupFrame { kind: Some(kind) }.encode_to_vec());
        out.put_u32_le(frame.len() as u32);
        out.extend(frame);
        self.checksum.update(&out[start..]);
        out.put_u32_le(self.checksum.clone().finalize());
    }
}

#[derive(Default)]
pub struct Decoder {
    input: BytesMut,
    /// The bytes before `input`.
    offset: usize,
    checksum: crc32fast::Hasher,
    level: Level,
    frames: u64,
    has_ended: bool,
}

fn invalid(flaw: impl Into<String>) -> Error {
    Reason::InvalidBackup.because(flaw)
}

impl Decoder {
    pub fn push(&mut self, chunk: &[u8]) {
        self.input.extend_from_slice(chunk);
    }

    /// What the file needs. It is known once there has been a frame.
    pub fn level(&self) -> Level {
        self.level
    }

    fn take(&mut self, bytes: usize) -> Bytes {
        self.offset += bytes;
        self.input.split_to(bytes).freeze()
    }

    /// Gives `None` when it needs more. The frames are a start, rows, and an end.
    pub fn next(&mut self) -> Result<Option<Kind>, Error> {
        if self.offset == 0 && !self.read_first_line()? || self.input.is_empty() {
            return Ok(None);
        }
        let offset = self.offset;
        let damaged = || invalid(format!("the backup is damaged, at or after byte {offset}"));
        let length = self
            .input
            .first_chunk()
            .map_or(0, |length| u32::from_le_bytes(*length) as usize);
        if length > FRAME_BYTES_MAX || self.has_ended {
            return Err(damaged());
        }
        if self.input.len() < length + 8 {
            return Ok(None);
        }
        let framed = self.take(length + 4);
        self.checksum.update(&framed);
        if self.take(4).get_u32_le() != self.checksum.clone().finalize() {
            return Err(damaged());
        }
        let kind = match strict::decode::<BackupFrame>(framed.slice(4..)) {
            Err(flaw) if flaw.is_unknown() => {
                return Err(invalid(format!("in the backup, {flaw}")));
            }
            frame => frame.ok().and_then(|frame| frame.kind),
        };
        let kind = kind
            .filter(|kind| matches!(kind, Kind::Start(_)) == (self.frames == 0))
            .ok_or_else(damaged)?;
        (self.frames, self.has_ended) = (self.frames + 1, matches!(kind, Kind::End(_)));
        Ok(Some(kind))
    }

    fn read_first_line(&mut self) -> Result<bool, Error> {
        let foreign = || invalid("the file is not a Tallystream backup");
        let Some(end) = self
            .input
            .iter()
            .take(FIRST_LINE_BYTES_MAX)
            .position(|byte| *byte == b'\n')
        else {
            return if self.input.len() < FIRST_LINE_BYTES_MAX {
                Ok(false)
            } else {
                Err(foreign())
            };
        };
        let line = self.take(end + 1);
        let format = str::from_utf8(&line[..end])
            .ok()
            .and_then(|line| line.strip_prefix(FORMAT_PREFIX)?.parse().ok());
        self.level = Level::from_field(format.filter(|format| *format > 0).ok_or_else(foreign)?);
        if self.level > Level::LATEST {
            return Err(invalid(format!(
                "the backup has format {}, and this build reads up to {}; use a newer tally",
                self.level,
                Level::LATEST
            )));
        }
        cover_first_line(&mut self.checksum, &line, self.level);
        Ok(true)
    }

    /// Checks, when there is no more input and no more frame, that the file was whole.
    pub fn finish(&self) -> Result<(), Error> {
        let bytes = self.offset + self.input.len();
        if self.has_ended {
            Ok(())
        } else {
            Err(invalid(format!(
                "the backup is cut short or damaged: it stops at byte {bytes}"
            )))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decode(file: &[u8], chunk_bytes: usize) -> Result<Vec<Kind>, Error> {
        let (mut decoder, mut frames) = (Decoder::default(), Vec::new());
        for chunk in file.chunks(chunk_bytes) {
            decoder.push(chunk);
            while let Some(frame) = decoder.next()? {
                frames.push(frame);
            }
        }
        decoder.finish().map(|()| frames)
    }

    #[test]
    fn any_flipped_bit_cut_or_lost_frame_is_found() {
        [Level::ONE, Level::TWO]
            .into_iter()
            .for_each(check_damage_is_found);
        assert!(
            decode(b"tallystream backup 3\n", 5)
                .unwrap_err()
                .message
                .contains("use a newer tally")
        );
    }

    fn check_damage_is_found(level: Level) {
        let rows = |text: &'static str| Kind::Rows(text.into());
        let frames = [
            Kind::Start(Default::default()),
            rows("one"),
            rows("two"),
            Kind::End(Default::default()),
        ];
        let mut encoder = Encoder::new(level);
        let mut file = Vec::new();
        let mut ends = Vec::new();
        for frame in frames.clone() {
            encoder.encode(frame, &mut file);
            ends.push(file.len());
        }
        for chunk_bytes in [1, 7, 1000] {
            assert_eq!(decode(&file, chunk_bytes).unwrap(), frames);
        }
        for place in 0..file.len() {
            assert!(decode(&file[..place], 5).is_err(), "cut at {place}");
            for bit in 0..8 {
                let mut flipped = file.clone();
                flipped[place] ^= 1 << bit;
                assert!(decode(&flipped, 5).is_err(), "bit {bit} of byte {place}");
            }
        }
        assert!(decode(&[&file[..ends[0]], &file[ends[1]..]].concat(), 5).is_err());
        assert!(decode(&[&file[..], b"x"].concat(), 5).is_err());
        // The first line cannot be edited to say the other level.
        file[FORMAT_PREFIX.len()] ^= b'1' ^ b'2';
        assert!(decode(&file, 5).is_err());
    }
}
