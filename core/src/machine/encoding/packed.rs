//! The two pieces from which packed rows are built: LEB128 numbers, and byte strings behind their length.

use super::Damage;

pub trait Pack {
    fn number(&mut self, number: u64);
    fn bytes(&mut self, bytes: &[u8]);
}

impl Pack for Vec<u8> {
    fn number(&mut self, mut number: u64) {
        while number >= 0x80 {
            self.push(number as u8 | 0x80);
            number >>= 7;
        }
        self.push(number as u8);
    }

    fn bytes(&mut self, bytes: &[u8]) {
        self.number(bytes.len() as u64);
        self.extend_from_slice(bytes);
    }
}

/// Reads what [`Pack`] wrote. Anything else is damage.
#[derive(Clone, Copy)]
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn number(&mut self) -> Result<u64, Damage> {
        let mut number = 0;
        for (index, &byte) in self.0.iter().enumerate().take(10) {
            number |= u64::from(byte & 0x7f) << (7 * index);
            if byte < 0x80 {
                self.0 = &self.0[index + 1..];
                return Ok(number);
            }
        }
        Err(Damage::new("a row holds a broken number"))
    }

    pub fn take(&mut self, length: u64) -> Result<&'a [u8], Damage> {
        let split = usize::try_from(length).ok().and_then(|length| self.0.split_at_checked(length));
        let (taken, rest) = split.ok_or_else(|| Damage::new("a row ends too soon"))?;
        self.0 = rest;
        Ok(taken)
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Damage> {
        let (taken, rest) = self.0.split_first_chunk().ok_or_else(|| Damage::new("a row ends too soon"))?;
        self.0 = rest;
        Ok(*taken)
    }

    pub fn bytes(&mut self) -> Result<&'a [u8], Damage> {
        let length = self.number()?;
        self.take(length)
    }

    pub fn text(&mut self) -> Result<&'a str, Damage> {
        text(self.bytes()?)
    }

    /// Checks that nothing follows in `row`. A later release may have added something there.
    pub fn finish(self, row: &str) -> Result<(), Damage> {
        if self.is_empty() { Ok(()) } else { Err(Damage::unknown(format!("the end of {row}"))) }
    }
}

pub fn text(bytes: &[u8]) -> Result<&str, Damage> {
    str::from_utf8(bytes).map_err(|_| Damage::new("a row holds broken text"))
}
