//! Decodes the text in users' files, which is UTF-8, or UTF-16 as Windows saves it.

use std::io::{self, BufRead, BufReader, Read, Write};

/// Copies the text in `input` to `output` as UTF-8, without a byte-order mark.
///
/// That mark names the encoding. Without one, a zero among the first two bytes is the sign of
/// UTF-16. Anything else is copied as it is, so the caller still has to check it.
pub fn copy_as_utf8(mut input: impl Read, output: &mut impl Write) -> io::Result<()> {
    let mut start = Vec::new();
    input.by_ref().take(3).read_to_end(&mut start)?;

    let (is_little_endian, start) = match &start[..] {
        [0xff, 0xfe, rest @ ..] => (true, rest),
        [0xfe, 0xff, rest @ ..] => (false, rest),
        all @ [1..=255, 0, ..] => (true, all),
        all @ [0, 1..=255, ..] => (false, all),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => {
            return io::copy(&mut rest.chain(input), output).map(drop);
        }
    };
    copy_utf16(BufReader::new(start.chain(input)), is_little_endian, output)
}

fn copy_utf16(
    mut input: impl BufRead,
    is_little_endian: bool,
    output: &mut impl Write,
) -> io::Result<()> {
    let damaged = || io::Error::other("it is damaged UTF-16; save it as UTF-8");
    let mut next_unit = || {
        if input.fill_buf()?.is_empty() {
            return Ok(None);
        }
        let mut pair = [0; 2];
        input.read_exact(&mut pair).map_err(|_| damaged())?;
        if is_little_endian {
            pair.reverse();
        }
        io::Result::Ok(Some(u16::from_be_bytes(pair)))
    };

    let mut failure = None;
    let units = std::iter::from_fn(|| next_unit().map_err(|error| failure = Some(error)).ok()?);
    for character in char::decode_utf16(units) {
        let character = character.map_err(|_| damaged())?;
        output.write_all(character.encode_utf8(&mut [0; 4]).as_bytes())?;
    }
    failure.map_or(Ok(()), Err)
}
