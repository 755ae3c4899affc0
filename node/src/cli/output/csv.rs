//! Writes CSV in which users' text stays text when a spreadsheet opens it.
//!
//! A spreadsheet runs `=1+1` as a formula, and turns `007` into a number and `mar1` into a date.
//! Quotes do not stop that, but an apostrophe before the text does. [`guard`] puts one there, and
//! an import takes it off again with [`unguard`].

use std::{
    borrow::Cow,
    io::{self, Write},
};

use csv::{QuoteStyle, WriterBuilder};

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];

/// The number of the month whose English name is `word`, or begins with its three or more letters.
pub fn month_named(word: &str) -> Option<i8> {
    let word = word.to_lowercase();
    let mut months = (1..).zip(MONTHS);
    let (number, _) = months.find(|(_, name)| word.len() >= 3 && name.starts_with(&word))?;
    Some(number)
}

/// Whether a spreadsheet might take `text` for something else.
fn needs_guard(text: &str) -> bool {
    let rest = text.trim_start_matches(char::is_alphabetic);
    let word = &text[..text.len() - rest.len()];
    if word.is_empty() {
        !text.is_empty()
    } else if rest.is_empty() {
        word.eq_ignore_ascii_case("true") || word.eq_ignore_ascii_case("false")
    } else {
        !rest.contains(char::is_alphabetic) && month_named(word).is_some()
    }
}

/// The cell for a user's text.
pub fn guard(text: &str) -> Cow<'_, str> {
    if needs_guard(text) {
        format!("'{text}").into()
    } else {
        text.into()
    }
}

/// The text that [`guard`] has made `cell` of. Any other cell stays as it is.
pub fn unguard(cell: &str) -> &str {
    match cell.strip_prefix('\'') {
        Some(text) if needs_guard(text) => text,
        _ => cell,
    }
}

/// Writes one line.
pub fn write_row(output: &mut impl Write, cells: &[impl AsRef<str>]) -> io::Result<()> {
    let cells = cells.iter().map(AsRef::as_ref);
    // A spreadsheet may split at these too, and then sees a cell that has no guard.
    let style = if cells.clone().any(|cell| cell.contains([';', '\t'])) {
        QuoteStyle::NonNumeric
    } else {
        QuoteStyle::Necessary
    };

    let mut line = WriterBuilder::new()
        .quote_style(style)
        .buffer_capacity(256)
        .from_writer(Vec::new());
    line.write_record(cells)?;
    output.write_all(&line.into_inner().map_err(|error| error.into_error())?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_that_a_spreadsheet_would_change_is_guarded_and_comes_back() {
        for (text, line) in [
            ("usage.acme", "usage.acme,-5"),
            ("marketing.1", "marketing.1,-5"),
            ("may", "may,-5"),
            ("=1+1", "'=1+1,-5"),
            ("+1", "'+1,-5"),
            ("-a", "'-a,-5"),
            ("@SUM(A1)", "'@SUM(A1),-5"),
            ("007", "'007,-5"),
            ("1.10", "'1.10,-5"),
            ("SEPT2", "'SEPT2,-5"),
            ("True", "'True,-5"),
            ("'a", "''a,-5"),
            ("'=a", "''=a,-5"),
            ("a,=b", "\"a,=b\",-5"),
            ("a;=b", "\"a;=b\",-5"),
            ("a\t=b", "\"a\t=b\",-5"),
        ] {
            let mut written = Vec::new();
            write_row(&mut written, &[&*guard(text), "-5"]).unwrap();
            assert_eq!(String::from_utf8(written).unwrap(), format!("{line}\n"));
            assert_eq!(unguard(&guard(text)), text);
        }
        assert_eq!(unguard("'tis"), "'tis");
    }
}
