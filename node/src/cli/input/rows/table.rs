//! Splits CSV into cells. It finds the header, which also shows the delimiter.

use std::io::{BufRead, Take};

use anyhow::{Context, bail, ensure};
use tallystream_client::ImportRow;
use tallystream_proto::quoted;

use super::{
    Lines, ROW_BYTES_MAX, at_line,
    cells::{Cells, check_undamaged, is_digits},
    text_of,
};
use crate::cli::output::csv::unguard;

const DELIMITERS: [u8; 3] = [b',', b';', b'\t'];
/// The names of the columns, in the order of the fields of [`Cells`].
const COLUMNS: [&str; 5] = ["subject", "amount", "value", "id", "time"];
/// The most lines of text that may stand above the header.
const TITLE_LINES_MAX: usize = 100;

pub struct Table<R> {
    reader: csv::Reader<Take<R>>,
    record: csv::ByteRecord,
    header: Header,
    header_line: u64,
}

struct Header {
    delimiter: u8,
    /// The headings in lower case. A spreadsheet may leave some empty.
    names: Vec<String>,
}

fn reader_for(delimiter: u8) -> csv::ReaderBuilder {
    let mut builder = csv::ReaderBuilder::new();
    builder
        .delimiter(delimiter)
        .has_headers(false)
        .flexible(true);
    builder
}

/// The cells of one line.
fn split(line: &str, delimiter: u8) -> Vec<String> {
    let mut reader = reader_for(delimiter).from_reader(line.as_bytes());
    let record = reader.records().flatten().next().unwrap_or_default();
    record.iter().map(|cell| bare(cell).to_owned()).collect()
}

impl Header {
    /// Reads `line`, if it has the headings that every import needs.
    fn read(line: &str) -> Option<Self> {
        DELIMITERS.into_iter().find_map(|delimiter| {
            let names = split(&line.to_lowercase(), delimiter);
            let has = |wanted| names.iter().any(|name| name == wanted);
            let is_header = has("subject") && (has("amount") || has("value"));
            is_header.then_some(Self { delimiter, names })
        })
    }

    fn check(&self) -> anyhow::Result<()> {
        for (place, name) in self.names.iter().enumerate() {
            if name.is_empty() {
                continue;
            }
            ensure!(
                COLUMNS.contains(&name.as_str()),
                "the column {} is unknown; an import has the columns {}",
                quoted(name),
                COLUMNS.join(", ")
            );
            ensure!(
                !self.names[..place].contains(name),
                "there are two columns {name}"
            );
        }
        Ok(())
    }

    /// Reads a row that has more than empty cells.
    fn row(&self, cells: &[&str]) -> anyhow::Result<ImportRow> {
        let mut by_column = [""; COLUMNS.len()];
        for (place, &cell) in cells.iter().enumerate() {
            let name = self.names.get(place).map_or("", String::as_str);
            ensure!(
                !cell.contains('\n'),
                "a cell goes on in the next line; is a quote left open?"
            );
            ensure!(
                !cell.starts_with('"'),
                "the cell {} begins with a quote; put no space between a delimiter and a quote",
                quoted(cell)
            );
            if matches!(name, "amount" | "value") && cells.len() != self.names.len() {
                self.check_not_split(cell, cells.get(place + 1).unwrap_or(&""))?;
            }
            match COLUMNS.iter().position(|column| *column == name) {
                Some(column) => by_column[column] = cell,
                None if cell.is_empty() => {}
                None => bail!("the cell {} has no heading above it", quoted(cell)),
            }
        }

        let [subject, amount, value, id, time] = by_column;
        check_undamaged("subject", subject)?;
        check_undamaged("id", id)?;
        let cells = Cells {
            subject: unguard(subject),
            amount,
            value,
            id,
            time,
        };
        cells.into_row()
    }

    /// Whether `cells` are a row, or have a subject of several tokens and some digits beside it.
    fn resembles_row(&self, cells: &[&str]) -> bool {
        let named = || self.names.iter().zip(cells);
        let has_subject = named()
            .any(|(name, cell)| name == "subject" && cell.contains('.') && !cell.contains(' '));
        let has_number = named().any(|(name, cell)| {
            matches!(&**name, "amount" | "value") && cell.contains(|c: char| c.is_ascii_digit())
        });
        (has_subject && has_number) || self.row(cells).is_ok()
    }

    /// In a row that does not fit the header, refuses what looks like `1,000` without quotes.
    fn check_not_split(&self, number: &str, next_cell: &str) -> anyhow::Result<()> {
        let is_thousands = next_cell.len() == 3 && is_digits(next_cell);
        ensure!(
            self.delimiter != b',' || !is_thousands,
            "{} is ambiguous, since it could be one number or two cells; write numbers without \
             separators",
            quoted(&format!("{number},{next_cell}"))
        );
        Ok(())
    }
}

impl<R: BufRead> Table<R> {
    /// Reads up to the header, and passes over any title above it.
    pub(super) fn open(mut lines: Lines<R>) -> anyhow::Result<Self> {
        let mut title: Vec<(u64, String)> = Vec::new();
        let header = loop {
            let Some(line) = lines.next()?.filter(|_| title.len() <= TITLE_LINES_MAX) else {
                let first_line = title.first().map_or("", |(_, line)| line.trim());
                bail!(
                    "no header names the columns subject, and amount or value, with commas, \
                     semicolons or tabs between them; the file begins with {}",
                    quoted(first_line)
                );
            };
            match Header::read(&line) {
                Some(header) => break header,
                None => title.push((lines.number, line)),
            }
        };
        let header_line = lines.number;
        header.check().with_context(|| at_line(header_line))?;

        // Sorting a file moves its header down, and the rows above it must not be lost.
        for (number, line) in title {
            let cells = split(&line, header.delimiter);
            let cells = Vec::from_iter(cells.iter().map(String::as_str));
            ensure!(
                !header.resembles_row(&cells),
                "line {number}: it looks like a row, but stands above the header in line \
                 {header_line}"
            );
        }

        let input = lines.input.take(ROW_BYTES_MAX);
        Ok(Self {
            reader: reader_for(header.delimiter).from_reader(input),
            record: csv::ByteRecord::new(),
            header,
            header_line,
        })
    }

    pub fn next(&mut self) -> anyhow::Result<Option<ImportRow>> {
        loop {
            let line_before = self.reader.position().line();
            self.reader.get_mut().set_limit(ROW_BYTES_MAX);
            let has_row = self.reader.read_byte_record(&mut self.record)?;
            let is_whole = self.reader.get_ref().limit() > 0;
            ensure!(
                has_row || is_whole,
                "line {}: {ROW_BYTES_MAX} empty lines or more follow",
                self.header_line + line_before
            );
            if !has_row {
                return Ok(None);
            }

            // The reader is now past the row's line feeds, and past any empty lines before it. A
            // quote that is left open has taken the file's last line feed into its cell.
            let bytes = self.record.as_slice();
            let inner_feeds = bytes.iter().filter(|&&byte| byte == b'\n').count() as u64;
            let has_own_feed = is_whole && !bytes.ends_with(b"\n");
            let feeds = inner_feeds + u64::from(has_own_feed);
            let line = self.header_line + self.reader.position().line() - feeds;

            let cells = self.record.iter();
            let cells = cells.map(|cell| text_of(cell, is_whole).map(bare));
            let cells: Vec<_> = cells
                .collect::<Result<_, _>>()
                .with_context(|| at_line(line))?;
            if cells.iter().any(|cell| !cell.is_empty()) {
                let row = self.header.row(&cells).with_context(|| at_line(line))?;
                return Ok(Some(row.line(line)));
            }
        }
    }
}

/// Takes off the white space around a cell, except a line feed, which shows an open quote. It also
/// takes off quotes that follow a space, which the CSV reader does not know as such.
fn bare(cell: &str) -> &str {
    let trimmed = cell.trim_matches(|c: char| c.is_whitespace() && c != '\n');
    let inner = trimmed
        .strip_prefix('"')
        .and_then(|rest| rest.strip_suffix('"'));
    match inner {
        Some(inner) if !cell.starts_with('"') && !inner.contains('"') => inner,
        _ => trimmed,
    }
}
