//! The format of a row of message ids.
//!
//! A row is a run of records. Each is the id, the time, the sequence and the counter's value. From
//! level 2 on, a record begins with a zero byte, which no id's length can be, and with the 8 bytes
//! of the write's fingerprint.

use crate::{
    machine::{
        Damage, Timestamp,
        encoding::{Pack, RowReader},
    },
    stream::Seq,
};

/// The first byte of a record that has a fingerprint.
const FINGERPRINT_MARKER: u8 = 0;

/// A message id, with the answer that it got.
pub struct IdRecord<'a> {
    pub id: &'a [u8],
    pub time: Timestamp,
    pub seq: Seq,
    pub value: &'a [u8],
    /// A record without one matches any write.
    pub fingerprint: Option<u64>,
}

impl<'a> IdRecord<'a> {
    pub fn pack(&self, row: &mut Vec<u8>) {
        if let Some(fingerprint) = self.fingerprint {
            row.push(FINGERPRINT_MARKER);
            row.extend_from_slice(&fingerprint.to_le_bytes());
        }
        row.bytes(self.id);
        row.number(self.time.0);
        row.number(self.seq.0);
        row.bytes(self.value);
    }

    fn read(reader: &mut RowReader<'a>) -> Result<Self, Damage> {
        let mut fingerprint = None;
        if let Some(rest) = reader.0.strip_prefix(&[FINGERPRINT_MARKER]) {
            *reader = RowReader(rest);
            fingerprint = Some(u64::from_le_bytes(reader.array()?));
        }
        Ok(Self {
            id: reader.bytes()?,
            time: Timestamp(reader.number()?),
            seq: Seq(reader.number()?),
            value: reader.bytes()?,
            fingerprint,
        })
    }
}

/// The records in `row`, the oldest first.
pub fn records(row: &[u8]) -> impl Iterator<Item = Result<IdRecord<'_>, Damage>> {
    let mut reader = RowReader(row);
    std::iter::from_fn(move || (!reader.is_empty()).then(|| IdRecord::read(&mut reader)))
}
