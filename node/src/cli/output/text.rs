//! Text and tables for people.

use std::time::{Duration, SystemTime};

use comfy_table::{Table, presets};
use tallystream_core::stream::settings::Configuration;

pub use crate::api::time::format as unix_time;

const PREVIEW_CHARS_MAX: usize = 60;

/// A user's text with its control characters spelt out, so that it cannot steer a terminal.
pub fn printable(text: &str) -> String {
    text.chars()
        .map(|c| {
            if c.is_control() {
                c.escape_default().to_string()
            } else {
                c.to_string()
            }
        })
        .collect()
}

/// With no headings, a list of labels and values.
pub fn table<const N: usize>(
    headings: &[&str],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING);
    if !headings.is_empty() {
        table.set_header(headings);
    }
    table.add_rows(rows.into_iter().map(|row| row.map(|cell| printable(&cell))));
    table
        .column_iter_mut()
        .for_each(|column| _ = column.set_padding((0, 2)));
    table.trim_fmt()
}

pub fn time(time: SystemTime) -> String {
    humantime::format_rfc3339_nanos(time).to_string()
}

pub fn bytes_text(bytes: &[u8]) -> String {
    str::from_utf8(bytes).map_or_else(|_| bytes.escape_ascii().to_string(), str::to_owned)
}

/// As much of `text` as a table shows.
pub fn preview(text: String) -> String {
    match text.char_indices().nth(PREVIEW_CHARS_MAX) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text,
    }
}

pub fn duration(nanos: u64) -> String {
    humantime::format_duration(Duration::from_nanos(nanos)).to_string()
}

/// The settings of `config` that limit or allow something, but for those that are `shown_apart`.
pub fn notable_settings<C: Configuration>(config: &C, shown_apart: &[&str]) -> String {
    let mut shown = Vec::new();
    for setting in C::settings()
        .iter()
        .filter(|setting| !shown_apart.contains(&setting.name))
    {
        if let Some(value) = setting.notable_value(config) {
            shown.push(format!("{} {value}", setting.name));
        }
    }
    shown.join(", ")
}

/// `count` and `noun`, in the plural unless there is one.
pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
