//! Reads the rows of an import, from CSV or JSON Lines as people and spreadsheets save them.
//!
//! The reader is lenient about form and strict about meaning. Any usual encoding, delimiter, line
//! ending or spelling of a date will do. But what could mean two things, or what a spreadsheet has
//! already damaged, is refused with its line. Whether a subject or a time is acceptable is for the
//! stream to say.
//!
//! [`normalize`] turns a file into plain UTF-8, which [`Rows`] then reads in bounded memory.
//! `table` and `json_lines` split the two formats into cells, and `cells` and `times` read those.

mod cells;
mod json_lines;
#[cfg(any(test, feature = "fuzz"))]
pub mod laws;
mod table;
#[cfg(test)]
mod tests;
mod times;

use std::io::{self, BufRead, Read, Seek, Write};

use anyhow::{Context, bail, ensure};
use tallystream_client::ImportRow;

use self::{json_lines::JsonLines, table::Table};
use super::encoding;

/// The most bytes in one row.
const ROW_BYTES_MAX: u64 = 128 << 10;

/// Copies a user's file to `output` as UTF-8 in which each line ends with a line feed alone.
pub fn normalize(input: impl Read, output: impl Write) -> io::Result<()> {
    let mut lines = LineFeeds { output, last: None };
    encoding::copy_as_utf8(input, &mut lines)?;
    if !matches!(lines.last, None | Some(b'\r' | b'\n')) {
        lines.write_all(b"\n")?;
    }
    lines.flush()
}

/// Writes a line feed in the place of each CRLF, and of each lone carriage return.
struct LineFeeds<W> {
    output: W,
    /// The last byte that it was given.
    last: Option<u8>,
}

impl<W: Write> Write for LineFeeds<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        for &byte in bytes {
            match (self.last.replace(byte), byte) {
                (Some(b'\r'), b'\n') => {}
                (_, b'\r') => self.output.write_all(b"\n")?,
                _ => self.output.write_all(&[byte])?,
            }
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.output.flush()
    }
}

/// Reads a file line by line.
struct Lines<R> {
    input: R,
    /// The number of the last line that was read, from 1.
    number: u64,
}

impl<R: BufRead> Lines<R> {
    /// The next line that has more than white space.
    fn next(&mut self) -> anyhow::Result<Option<String>> {
        loop {
            let mut line = Vec::new();
            let mut input = self.input.by_ref().take(ROW_BYTES_MAX);
            if input.read_until(b'\n', &mut line)? == 0 {
                return Ok(None);
            }
            self.number += 1;
            let is_whole = input.limit() > 0;
            let text = text_of(&line, is_whole).with_context(|| at_line(self.number))?;
            if !text.trim().is_empty() {
                return Ok(Some(text.to_owned()));
            }
        }
    }
}

fn at_line(number: u64) -> String {
    format!("line {number}")
}

/// The text in `bytes`, which are a row or a part of one. `is_whole` says whether the row has ended
/// within its bound.
fn text_of(bytes: &[u8], is_whole: bool) -> anyhow::Result<&str> {
    ensure!(
        is_whole,
        "the row has {ROW_BYTES_MAX} bytes or more; is a quote left open?"
    );
    match str::from_utf8(bytes) {
        Ok(text) if !text.contains('\0') => Ok(text),
        _ if bytes.starts_with(b"PK") => bail!("it is a workbook or a ZIP archive; save it as CSV"),
        _ if bytes.starts_with(b"\x1f\x8b") => bail!("it is compressed; pipe it through gunzip"),
        _ => bail!("it is not UTF-8 text; save the file as CSV in UTF-8"),
    }
}

/// The rows of a file that [`normalize`] has written.
pub enum Rows<R> {
    Table(Box<Table<R>>),
    JsonLines(JsonLines<R>),
}

impl<R: BufRead + Seek> Rows<R> {
    /// Finds out the file's format. A file with no text is JSON Lines, as an export of nothing is.
    pub fn open(mut input: R) -> anyhow::Result<Self> {
        input.rewind()?;
        let mut lines = Lines { input, number: 0 };
        let first_line = lines.next()?.unwrap_or_default();
        lines.input.rewind()?;
        lines.number = 0;

        let first_line = first_line.trim();
        ensure!(
            first_line != "[" && !first_line.starts_with("[{"),
            "it is a JSON array; give one object on each line, as `jq -c '.[]'` writes them"
        );
        if first_line.is_empty() || first_line.starts_with('{') {
            Ok(Self::JsonLines(JsonLines(lines)))
        } else {
            Ok(Self::Table(Box::new(Table::open(lines)?)))
        }
    }

    /// The next row, which knows its line.
    pub fn next(&mut self) -> anyhow::Result<Option<ImportRow>> {
        match self {
            Self::Table(table) => table.next(),
            Self::JsonLines(lines) => lines.next(),
        }
    }
}
