//! The bytes of the log. All fixed-width numbers are little-endian.
//!
//! A segment is a file of fixed length, filled from the start with batches, each at a multiple of
//! 8. A batch is a header and records:
//!
//! | Bytes | Header |
//! |---|---|
//! | 4 | `TLB1` |
//! | 4 | the length of the records |
//! | 8 | the offset up to which the segment was synced before this batch was written |
//! | 4 | zero |
//! | 4 | CRC-32 of the log's salt, the segment's number, the batch's offset and the bytes above |
//!
//! A record is its length (4), its CRC-32 (4) and an encoded [`Record`]. The salt is secret and the
//! header's checksum covers its place, so bytes inside a user's message cannot pass for a batch.

use bytes::Bytes;
use prost::Message;
use tallystream_core::machine::{Damage, encoding::strict};
use tallystream_proto::peer::{Entry, LogId, Nothing, Vote};

use crate::storage::{
    Disk, GroupId, StorageError,
    disk::{verified, with_checksum},
};

/// Every batch begins at a multiple of this.
pub const ALIGN: usize = 8;
/// The length of a batch's header.
pub const HEADER_BYTES: usize = 24;
/// The length and the checksum before each record take this much.
const RECORD_HEADER_BYTES: usize = 8;
/// The first bytes of every batch.
const MAGIC: [u8; 4] = *b"TLB1";
/// The name of the file that holds the [`Manifest`].
const MANIFEST: &str = "manifest";
/// A segment's file is named with its number and this.
pub const SEGMENT_SUFFIX: &str = ".log";

/// One item in the log: something that has happened to one group.
#[derive(Clone, PartialEq, Message)]
pub struct Record {
    #[prost(uint64, tag = "1")]
    group: u64,
    #[prost(oneof = "Event", tags = "2, 3, 4, 5, 6, 7")]
    pub event: Option<Event>,
}

/// What a record says.
#[derive(Clone, PartialEq, prost::Oneof)]
pub enum Event {
    #[prost(message, tag = "2")]
    Entry(Entry),
    #[prost(message, tag = "3")]
    Vote(Vote),
    /// The entries from this index on are void.
    #[prost(uint64, tag = "4")]
    Truncate(u64),
    /// A checkpoint covers the entries up to this one.
    #[prost(message, tag = "5")]
    Purge(LogId),
    /// The entries up to this one are committed.
    #[prost(message, tag = "6")]
    Commit(LogId),
    /// The group is gone from this node, and all its earlier records are void.
    #[prost(message, tag = "7")]
    Remove(Nothing),
}

impl Record {
    pub fn new(group: GroupId, event: Event) -> Self {
        Self {
            group: group.0,
            event: Some(event),
        }
    }

    pub fn group(&self) -> GroupId {
        GroupId(self.group)
    }

    /// The number of bytes that [`Self::frame`] adds.
    pub fn framed_len(&self) -> usize {
        RECORD_HEADER_BYTES + self.encoded_len()
    }

    /// Appends the record to `batch`, behind its length and its checksum.
    pub fn frame(&self, batch: &mut Vec<u8>) {
        let start = batch.len();
        batch.reserve(self.framed_len());
        batch.extend_from_slice(&[0; RECORD_HEADER_BYTES]);
        self.encode(batch).expect("a vector has room");

        let (header, body) = batch[start..].split_at_mut(RECORD_HEADER_BYTES);
        header[..4].copy_from_slice(&(body.len() as u32).to_le_bytes());
        header[4..].copy_from_slice(&crc32fast::hash(body).to_le_bytes());
    }

    /// The record with which `bytes` begin and its framed length, or `None` if it is not intact.
    ///
    /// An intact record of a later release is an error. It must not pass for a torn write, which
    /// would be cut off.
    pub fn unframe(bytes: &Bytes) -> Result<Option<(Self, usize)>, Damage> {
        let Some(body) = intact_body(bytes) else {
            return Ok(None);
        };
        match strict::decode::<Self>(bytes.slice_ref(body)) {
            Ok(record) if record.event.is_some() => {
                Ok(Some((record, RECORD_HEADER_BYTES + body.len())))
            }
            Ok(_) => Err(Damage::unknown("a record of the log without a kind")),
            Err(error) if error.is_unknown() => Err(error),
            Err(_) => Ok(None),
        }
    }
}

/// The body of the record with which `bytes` begin, if it passes its checksum.
fn intact_body(bytes: &[u8]) -> Option<&[u8]> {
    let (length, rest) = bytes.split_first_chunk()?;
    let (checksum, rest) = rest.split_first_chunk()?;
    let body = rest.get(..u32::from_le_bytes(*length) as usize)?;

    // An empty body is never written, and is what a run of zeros would pass for.
    if body.is_empty() || crc32fast::hash(body) != u32::from_le_bytes(*checksum) {
        return None;
    }
    Some(body)
}

/// A position in the log.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub segment: u64,
    pub offset: u64,
}

impl Place {
    pub fn new(segment: u64, offset: usize) -> Self {
        Self {
            segment,
            offset: offset as u64,
        }
    }
}

/// The header of a batch.
pub struct Header {
    pub records_bytes: usize,
    /// The offset up to which the segment was synced before this batch was written.
    pub synced: u64,
}

impl Header {
    pub fn encode(&self, salt: u64, place: Place) -> [u8; HEADER_BYTES] {
        let mut header = [0; HEADER_BYTES];
        header[..4].copy_from_slice(&MAGIC);
        header[4..8].copy_from_slice(&(self.records_bytes as u32).to_le_bytes());
        header[8..16].copy_from_slice(&self.synced.to_le_bytes());

        let mut checksum = crc32fast::Hasher::new();
        for number in [salt, place.segment, place.offset] {
            checksum.update(&number.to_le_bytes());
        }
        checksum.update(&header[..20]);
        header[20..].copy_from_slice(&checksum.finalize().to_le_bytes());
        header
    }

    /// The header with which `bytes` begin, if it is intact and belongs at `place`. With no salt,
    /// it is taken on trust.
    pub fn decode(bytes: &[u8], salt: Option<u64>, place: Place) -> Option<Self> {
        let (records_bytes, rest) = bytes.strip_prefix(&MAGIC)?.split_first_chunk()?;
        let header = Self {
            records_bytes: u32::from_le_bytes(*records_bytes) as usize,
            synced: u64::from_le_bytes(*rest.first_chunk()?),
        };

        if let Some(salt) = salt
            && !bytes.starts_with(&header.encode(salt, place))
        {
            return None;
        }
        Some(header)
    }
}

/// Says which segments must exist, so that a missing one is noticed. The file is this message and
/// its CRC-32.
#[derive(Clone, PartialEq, Message)]
pub struct Manifest {
    /// The incarnation of the node that the log belongs to.
    #[prost(fixed64, tag = "1")]
    pub owner: u64,
    /// The secret that goes into the checksum of every batch's header.
    #[prost(fixed64, tag = "2")]
    pub salt: u64,
    /// The oldest comes first.
    #[prost(message, repeated, tag = "3")]
    pub segments: Vec<Segment>,
}

/// What the manifest says about one segment.
#[derive(Clone, Copy, PartialEq, Message)]
pub struct Segment {
    #[prost(uint64, tag = "1")]
    pub number: u64,
    #[prost(uint64, tag = "2")]
    pub length: u64,
    /// Where its batches end. The last segment, which is still being filled, has 0.
    #[prost(uint64, tag = "3")]
    pub end: u64,
}

/// The name of a segment's file.
pub fn segment_name(number: u64) -> String {
    format!("{number:012}{SEGMENT_SUFFIX}")
}

impl Manifest {
    /// The length of the segment that is being filled, or 0 if there is none yet.
    pub fn last_segment_bytes(&self) -> u64 {
        self.segments.last().map_or(0, |last| last.length)
    }

    /// Whether the segment `number` is a part of the log.
    pub fn lists(&self, number: u64) -> bool {
        self.segments.iter().any(|segment| segment.number == number)
    }

    pub fn load(disk: &dyn Disk) -> Result<Self, StorageError> {
        let bytes = disk
            .read_whole(MANIFEST)
            .map_err(|error| read_error(MANIFEST, error))?;
        let contents = verified(&bytes)
            .ok_or_else(|| StorageError::damaged("wal/manifest fails its checksum"))?;
        Ok(strict::decode(contents)?)
    }

    pub fn save(&self, disk: &dyn Disk) -> Result<(), StorageError> {
        disk.replace(MANIFEST, &with_checksum(self.encode_to_vec()))
            .map_err(StorageError::io("write wal/manifest"))
    }
}

/// Describes a failure to read a file of the log that has to exist.
pub fn read_error(name: &str, error: std::io::Error) -> StorageError {
    StorageError::reading(format!("wal/{name}"))(error)
}
