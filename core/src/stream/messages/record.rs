//! One message as it lies in a block.
//!
//! A record is the subject, the time, the number of headers, each header's name and value, the body's length, and
//! the body. A body over [`INLINE_BODY_BYTES_MAX`] is left out, and lies in rows of its own.

use bytes::Bytes;
use tallystream_proto::v1::{Header, Message};

use super::{
    Damage, Seq, Timestamp,
    codec::{Pack, Reader},
};

pub const INLINE_BODY_BYTES_MAX: usize = 8 << 10;

/// What JetStream counts for a message beside its subject, headers and body.
const MESSAGE_OVERHEAD_BYTES: usize = 30;
const HEADERS_OVERHEAD_BYTES: usize = 4;
/// `NATS/1.0\r\n` before the headers and `\r\n` after them.
const HEADERS_FRAME_BYTES: usize = 12;
/// `: ` and `\r\n`.
const HEADER_FRAME_BYTES: usize = 4;

/// A message about to be stored.
pub struct NewMessage<'a> {
    pub subject: &'a str,
    pub headers: &'a [(&'a str, &'a str)],
    pub body: &'a [u8],
    /// The sequence and the time that it has in the stream which this one mirrors.
    pub mirrored: Option<(Seq, Timestamp)>,
}

/// The size of `headers` as NATS encodes them.
pub fn headers_bytes(headers: &[(&str, &str)]) -> usize {
    match headers.iter().map(|(name, value)| name.len() + value.len() + HEADER_FRAME_BYTES).sum() {
        0 => 0,
        bytes => bytes + HEADERS_FRAME_BYTES,
    }
}

impl NewMessage<'_> {
    /// The first value of the header `wanted`.
    pub fn header(&self, wanted: &str) -> Option<&str> {
        self.headers.iter().find(|(name, _)| *name == wanted).map(|(_, value)| *value)
    }

    /// What `max_msg_size` counts.
    pub fn payload_bytes(&self) -> usize {
        headers_bytes(self.headers) + self.body.len()
    }

    /// What `max_bytes` counts.
    pub fn stored_bytes(&self) -> u64 {
        let headers_overhead = if self.headers.is_empty() { 0 } else { HEADERS_OVERHEAD_BYTES };
        (MESSAGE_OVERHEAD_BYTES + self.subject.len() + headers_overhead + self.payload_bytes()) as u64
    }

    pub fn pack(&self, time: Timestamp, record: &mut Vec<u8>) {
        record.bytes(self.subject.as_bytes());
        record.number(time);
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

/// A stored record, decoded only as far as it is asked.
pub struct Record<'a> {
    pub subject: &'a str,
    pub time: Timestamp,
    rest: Reader<'a>,
}

impl<'a> Record<'a> {
    pub fn parse(record: &'a [u8]) -> Result<Self, Damage> {
        let mut rest = Reader(record);
        Ok(Self { subject: rest.text()?, time: rest.number()?, rest })
    }

    /// The first value of the header `wanted`.
    pub fn header(&self, wanted: &str) -> Result<Option<&'a str>, Damage> {
        let mut rest = self.rest;
        for _ in 0..rest.number()? {
            if let (true, value) = (rest.bytes()? == wanted.as_bytes(), rest.text()?) {
                return Ok(Some(value));
            }
        }
        Ok(None)
    }

    pub fn body_bytes(mut self) -> Result<u64, Damage> {
        for _ in 0..self.rest.number()?.saturating_mul(2) {
            self.rest.bytes()?;
        }
        self.rest.number()
    }

    /// The message and the length of its body, which is missing from the message if it is not inline.
    pub fn decode(mut self, seq: Seq) -> Result<(Message, u64), Damage> {
        let headers = (0..self.rest.number()?)
            .map(|_| Ok(Header::new(self.rest.text()?, self.rest.text()?)))
            .collect::<Result<_, Damage>>()?;
        let body_bytes = self.rest.number()?;
        let body = Bytes::copy_from_slice(self.rest.0);
        Ok((Message { seq, subject: self.subject.to_owned(), headers, body, time_unix_nanos: self.time }, body_bytes))
    }
}
