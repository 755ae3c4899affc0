//! A record is one message as it lies in a block.
//!
//! It is the subject, the time, the number of headers, each header's name and value, the body's
//! length, and the body. A body over [`INLINE_BODY_BYTES_MAX`] is left out, and has rows of its
//! own.

use bytes::Bytes;
use smallvec::SmallVec;
use tallystream_proto::v1::{Header, Message};

use crate::{
    machine::{
        Damage, Timestamp,
        encoding::{Pack, RowReader},
    },
    stream::Seq,
};

pub const INLINE_BODY_BYTES_MAX: usize = 8 << 10;

// Limits count a message's size as JetStream does, so that the same settings keep the same
// messages.
/// What is counted for a message beside its subject, headers and body.
const MESSAGE_OVERHEAD_BYTES: usize = 30;
/// What is added to that for a message that has headers.
const HEADERS_OVERHEAD_BYTES: usize = 4;
/// `NATS/1.0\r\n` before the headers, and `\r\n` after them.
const HEADERS_FRAME_BYTES: usize = 12;
/// `: ` and `\r\n` in each header.
const HEADER_FRAME_BYTES: usize = 4;

/// Headers that are being put together, each a name and a value.
pub type HeaderList<'a> = SmallVec<[(&'a str, &'a str); 6]>;

/// A message that is about to be stored.
pub struct NewMessage<'a> {
    pub subject: &'a str,
    pub headers: &'a [(&'a str, &'a str)],
    pub body: &'a [u8],
    /// In a mirror: the sequence and the time that the message has in the mirrored stream.
    pub mirrored: Option<(Seq, Timestamp)>,
}

/// The size of `headers` as NATS encodes them.
pub fn headers_bytes(headers: &[(&str, &str)]) -> usize {
    if headers.is_empty() {
        return 0;
    }
    let mut bytes = HEADERS_FRAME_BYTES;
    for (name, value) in headers {
        bytes += name.len() + value.len() + HEADER_FRAME_BYTES;
    }
    bytes
}

impl<'a> NewMessage<'a> {
    /// A message that gets the stream's next sequence and its present time.
    pub fn new(subject: &'a str, headers: &'a [(&'a str, &'a str)], body: &'a [u8]) -> Self {
        Self {
            subject,
            headers,
            body,
            mirrored: None,
        }
    }

    /// The first value of the header `wanted`.
    pub fn header(&self, wanted: &str) -> Option<&str> {
        let (_, value) = self.headers.iter().find(|(name, _)| *name == wanted)?;
        Some(value)
    }

    /// The size that `max_msg_size` limits.
    pub fn payload_bytes(&self) -> usize {
        headers_bytes(self.headers) + self.body.len()
    }

    /// The size that counts toward `max_bytes`.
    pub fn stored_bytes(&self) -> u64 {
        let mut bytes = MESSAGE_OVERHEAD_BYTES + self.subject.len() + self.payload_bytes();
        if !self.headers.is_empty() {
            bytes += HEADERS_OVERHEAD_BYTES;
        }
        bytes as u64
    }

    /// Appends the message's record to `record`.
    pub fn pack(&self, time: Timestamp, record: &mut Vec<u8>) {
        record.bytes(self.subject.as_bytes());
        record.number(time.0);
        record.number(self.headers.len() as u64);
        for (name, value) in self.headers {
            record.bytes(name.as_bytes());
            record.bytes(value.as_bytes());
        }
        record.number(self.body.len() as u64);
        if self.body.len() <= INLINE_BODY_BYTES_MAX {
            record.extend_from_slice(self.body);
        }
    }
}

/// A stored record. Its headers and body are decoded only if they are asked for.
pub struct Record<'a> {
    pub subject: &'a str,
    pub time: Timestamp,
    rest: RowReader<'a>,
}

impl<'a> Record<'a> {
    pub fn parse(record: &'a [u8]) -> Result<Self, Damage> {
        let mut rest = RowReader(record);
        let subject = rest.text()?;
        let time = Timestamp(rest.number()?);
        Ok(Self {
            subject,
            time,
            rest,
        })
    }

    /// The first value of the header `wanted`.
    pub fn header(&self, wanted: &str) -> Result<Option<&'a str>, Damage> {
        let mut rest = self.rest;
        for _ in 0..rest.number()? {
            let name = rest.bytes()?;
            let value = rest.text()?;
            if name == wanted.as_bytes() {
                return Ok(Some(value));
            }
        }
        Ok(None)
    }

    pub fn body_bytes(mut self) -> Result<u64, Damage> {
        for _ in 0..self.rest.number()? {
            let _name = self.rest.bytes()?;
            let _value = self.rest.bytes()?;
        }
        self.rest.number()
    }

    /// The message, and the length of its body. A body that is not inline is missing from it.
    pub fn decode(mut self, seq: Seq) -> Result<(Message, u64), Damage> {
        let mut headers = Vec::new();
        for _ in 0..self.rest.number()? {
            let name = self.rest.text()?;
            let value = self.rest.text()?;
            headers.push(Header::new(name, value));
        }
        let body_bytes = self.rest.number()?;
        let message = Message {
            seq: seq.0,
            subject: self.subject.to_owned(),
            headers,
            body: Bytes::copy_from_slice(self.rest.0),
            time_unix_nanos: self.time.0,
        };
        Ok((message, body_bytes))
    }
}
