//! Text and tables for people.

use std::time::{Duration, SystemTime};

use comfy_table::{Table, presets};
use tallystream_core::{machine::nanos_of, stream::settings::Configuration};

pub use crate::api::time::format as unix_time;

/// How many characters of a body or a value a table shows.
const PREVIEW_CHARS_MAX: usize = 60;

/// Spells out the control characters in a user's text, so that it cannot steer a terminal.
pub fn printable(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_control() {
            escaped.extend(character.escape_default());
        } else {
            escaped.push(character);
        }
    }
    escaped
}

/// Lays out `rows` in columns without borders, under the `headings` if there are any. Each cell is
/// made [`printable`].
pub fn table(
    headings: &[&str],
    rows: impl IntoIterator<Item = impl IntoIterator<Item = String>>,
) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING);
    if !headings.is_empty() {
        table.set_header(headings);
    }

    for row in rows {
        table.add_row(row.into_iter().map(|cell| printable(&cell)));
    }
    for column in table.column_iter_mut() {
        column.set_padding((0, 2));
    }
    table.trim_fmt()
}

/// A [`table`], or the text `if_empty` if there are no rows.
pub fn table_or<const N: usize>(
    if_empty: &str,
    headings: &[&str],
    rows: impl ExactSizeIterator<Item = [String; N]>,
) -> String {
    if rows.len() == 0 {
        if_empty.to_owned()
    } else {
        table(headings, rows)
    }
}

/// A [`table`] without headings, in which each row is a label and a value.
pub fn labelled(rows: impl IntoIterator<Item = (impl Into<String>, String)>) -> String {
    let rows = rows.into_iter().map(|(label, value)| [label.into(), value]);
    table(&[], rows)
}

/// Formats a time as in RFC 3339, with nanoseconds.
pub fn time(time: SystemTime) -> String {
    humantime::format_rfc3339_nanos(time).to_string()
}

/// Like [`time`], with only as many decimals as it takes.
pub fn short_time(time: SystemTime) -> String {
    crate::api::time::format_short(unix_nanos(time))
}

/// The nanoseconds since 1970 that the client has made `time` from.
pub fn unix_nanos(time: SystemTime) -> u64 {
    nanos_of(
        time.duration_since(SystemTime::UNIX_EPOCH)
            .unwrap_or_default(),
    )
}

/// Formats a duration, as in `1h 30m`.
pub fn duration(nanos: u64) -> String {
    humantime::format_duration(Duration::from_nanos(nanos)).to_string()
}

/// Returns `bytes` as they are if they are UTF-8, and otherwise with escapes such as `\xff`.
pub fn bytes_text(bytes: &[u8]) -> String {
    match str::from_utf8(bytes) {
        Ok(text) => text.to_owned(),
        Err(_) => bytes.escape_ascii().to_string(),
    }
}

/// Cuts `text` down to as much as a table shows.
pub fn preview(text: String) -> String {
    match text.char_indices().nth(PREVIEW_CHARS_MAX) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text,
    }
}

/// Lists the settings of `config` that limit or allow something, except those that are
/// `shown_apart`.
pub fn notable_settings<C: Configuration>(config: &C, shown_apart: &[&str]) -> String {
    let mut shown = Vec::new();
    for setting in C::settings() {
        if !shown_apart.contains(&setting.name)
            && let Some(value) = setting.notable_value(config)
        {
            shown.push(format!("{} {value}", setting.name));
        }
    }
    shown.join(", ")
}

/// Puts `count` before `noun`, which is in the plural unless the count is one.
pub fn counted(count: u64, noun: &str) -> String {
    let ending = if count == 1 { "" } else { "s" };
    format!("{count} {noun}{ending}")
}
