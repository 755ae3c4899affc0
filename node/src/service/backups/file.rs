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

/// The first line, up to the level.
const FORMAT_PREFIX: &str = "tallystream backup ";
/// A file whose first line is longer than this is no backup.
const FIRST_LINE_BYTES_MAX: usize = 32;
/// A longer frame counts as damage. A frame ends after 1 MiB of rows, and no row is near this
/// large.
const FRAME_BYTES_MAX: usize = 12 << 20;
/// The size of the length before a frame's message.
const LENGTH_BYTES: usize = 4;
/// The size of the checksum after a frame's message.
const CHECKSUM_BYTES: usize = 4;

/// Takes the first line of a file of `level` into its checksum, if that level does so.
fn cover_first_line(checksum: &mut crc32fast::Hasher, line: &[u8], level: Level) {
    if level > Level::ONE {
        checksum.update(line);
    }
}

/// Writes the frames of one file.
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

    /// Appends a frame to `out`. A start is preceded by the file's first line.
    pub fn encode(&mut self, kind: Kind, out: &mut Vec<u8>) {
        if let Kind::Start(_) = kind {
            let line = format!("{FORMAT_PREFIX}{}\n", self.level);
            cover_first_line(&mut self.checksum, line.as_bytes(), self.level);
            out.extend(line.bytes());
        }

        let start = out.len();
        let frame = BackupFrame { kind: Some(kind) }.encode_to_vec();
        out.put_u32_le(frame.len() as u32);
        out.extend(frame);
        self.checksum.update(&out[start..]);
        out.put_u32_le(self.checksum.clone().finalize());
    }
}

/// Reads the frames of one file, from chunks of any size.
#[derive(Default)]
pub struct Decoder {
    /// What has been pushed, and not decoded yet.
    input: BytesMut,
    /// The number of bytes in the file before `input`.
    offset: usize,
    checksum: crc32fast::Hasher,
    level: Level,
    frames: u64,
    has_ended: bool,
}

fn invalid(flaw: impl Into<String>) -> Error {
    Reason::InvalidBackup.because(flaw)
}

/// The level that `line` names, if it is the first line of a backup.
fn level_in(line: &[u8]) -> Option<Level> {
    let number = str::from_utf8(line).ok()?.strip_prefix(FORMAT_PREFIX)?;
    match number.parse().ok()? {
        0 => None,
        number => Some(Level::from_field(number)),
    }
}

impl Decoder {
    pub fn push(&mut self, chunk: &[u8]) {
        self.input.extend_from_slice(chunk);
    }

    /// The level that it takes to restore the file. It is known once there has been a frame.
    pub fn level(&self) -> Level {
        self.level
    }

    fn take(&mut self, bytes: usize) -> Bytes {
        self.offset += bytes;
        self.input.split_to(bytes).freeze()
    }

    /// The next frame, or `None` if that takes more input. The frames are a start, rows, and an
    /// end.
    pub fn next(&mut self) -> Result<Option<Kind>, Error> {
        let has_first_line = self.offset > 0 || self.read_first_line()?;
        if !has_first_line || self.input.is_empty() {
            return Ok(None);
        }
        let offset = self.offset;
        let damaged = || invalid(format!("the backup is damaged, at or after byte {offset}"));

        let length = match self.input.first_chunk() {
            Some(bytes) => u32::from_le_bytes(*bytes) as usize,
            None => 0,
        };
        if length > FRAME_BYTES_MAX || self.has_ended {
            return Err(damaged());
        }
        if self.input.len() < LENGTH_BYTES + length + CHECKSUM_BYTES {
            return Ok(None);
        }

        let framed = self.take(LENGTH_BYTES + length);
        self.checksum.update(&framed);
        let stored_checksum = self.take(CHECKSUM_BYTES).get_u32_le();
        if stored_checksum != self.checksum.clone().finalize() {
            return Err(damaged());
        }

        let kind = match strict::decode::<BackupFrame>(framed.slice(LENGTH_BYTES..)) {
            Ok(frame) => frame.kind.ok_or_else(damaged)?,
            Err(flaw) if flaw.is_unknown() => {
                return Err(invalid(format!("in the backup, {flaw}")));
            }
            Err(_) => return Err(damaged()),
        };
        let is_start = matches!(kind, Kind::Start(_));
        let is_first = self.frames == 0;
        if is_start != is_first {
            return Err(damaged());
        }

        self.frames += 1;
        self.has_ended = matches!(kind, Kind::End(_));
        Ok(Some(kind))
    }

    /// Takes the level from the first line. Returns false if that takes more input.
    fn read_first_line(&mut self) -> Result<bool, Error> {
        let foreign = || invalid("the file is not a Tallystream backup");
        let mut head = self.input.iter().take(FIRST_LINE_BYTES_MAX);
        let end = match head.position(|byte| *byte == b'\n') {
            Some(end) => end,
            None if self.input.len() < FIRST_LINE_BYTES_MAX => return Ok(false),
            None => return Err(foreign()),
        };

        let line = self.take(end + 1);
        self.level = level_in(&line[..end]).ok_or_else(foreign)?;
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
        if self.has_ended {
            return Ok(());
        }
        let bytes = self.offset + self.input.len();
        let flaw = format!("the backup is cut short or damaged: it stops at byte {bytes}");
        Err(invalid(flaw))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decode(file: &[u8], chunk_bytes: usize) -> Result<Vec<Kind>, Error> {
        let mut decoder = Decoder::default();
        let mut frames = Vec::new();
        for chunk in file.chunks(chunk_bytes) {
            decoder.push(chunk);
            while let Some(frame) = decoder.next()? {
                frames.push(frame);
            }
        }
        decoder.finish()?;
        Ok(frames)
    }

    #[test]
    fn any_flipped_bit_cut_or_lost_frame_is_found() {
        check_damage_is_found(Level::ONE);
        check_damage_is_found(Level::TWO);

        let too_new = decode(b"tallystream backup 3\n", 5).unwrap_err();
        assert!(too_new.message.contains("use a newer tally"));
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

        let without_a_frame = [&file[..ends[0]], &file[ends[1]..]].concat();
        assert!(decode(&without_a_frame, 5).is_err());
        let with_a_byte_more = [&file[..], b"x"].concat();
        assert!(decode(&with_a_byte_more, 5).is_err());
        // The first line cannot be edited to say the other level.
        file[FORMAT_PREFIX.len()] ^= b'1' ^ b'2';
        assert!(decode(&file, 5).is_err());
    }
}
