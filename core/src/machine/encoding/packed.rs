//! The two pieces from which packed rows are built: varints, and byte strings behind their length.

use prost::encoding::{decode_varint, encode_varint};

use crate::machine::Damage;

/// Appends pieces to a row.
pub trait Pack {
    fn number(&mut self, number: u64);
    fn bytes(&mut self, bytes: &[u8]);
}

impl Pack for Vec<u8> {
    #[inline]
    fn number(&mut self, number: u64) {
        encode_varint(number, self);
    }

    #[inline]
    fn bytes(&mut self, bytes: &[u8]) {
        self.number(bytes.len() as u64);
        self.extend_from_slice(bytes);
    }
}

/// Reads what [`Pack`] wrote, and reports anything else as damage. It holds the unread bytes.
#[derive(Clone, Copy)]
pub struct RowReader<'a>(pub &'a [u8]);

fn ends_too_soon() -> Damage {
    Damage::new("a row ends too soon")
}

impl<'a> RowReader<'a> {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub fn number(&mut self) -> Result<u64, Damage> {
        decode_varint(&mut self.0).map_err(|_| Damage::new("a row holds a broken number"))
    }

    /// Reads exactly `length` bytes.
    #[inline]
    pub fn take(&mut self, length: u64) -> Result<&'a [u8], Damage> {
        let length = usize::try_from(length).unwrap_or(usize::MAX);
        self.0.split_off(..length).ok_or_else(ends_too_soon)
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Damage> {
        let (taken, rest) = self.0.split_first_chunk().ok_or_else(ends_too_soon)?;
        self.0 = rest;
        Ok(*taken)
    }

    /// Reads a length, and then that many bytes.
    #[inline]
    pub fn bytes(&mut self) -> Result<&'a [u8], Damage> {
        let length = self.number()?;
        self.take(length)
    }

    pub fn text(&mut self) -> Result<&'a str, Damage> {
        text(self.bytes()?)
    }

    /// Checks that nothing is left of the row `what`. A later release may have added to its end.
    pub fn finish(self, what: &str) -> Result<(), Damage> {
        if !self.is_empty() {
            return Err(Damage::unknown(format!("the end of {what}")));
        }
        Ok(())
    }
}

/// Stored bytes that have to be UTF-8.
pub fn text(bytes: &[u8]) -> Result<&str, Damage> {
    str::from_utf8(bytes).map_err(|_| Damage::new("a row holds broken text"))
}
