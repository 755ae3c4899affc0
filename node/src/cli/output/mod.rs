//! What commands print: text and tables for people, JSON for scripts, and errors that say what to
//! do.
//!
//! A command builds its result in both forms, and [`Output`] prints the one that was asked for.
//! Results go to standard output, and warnings and errors to standard error. The JSON that HTTP has
//! too is in `api::views`. `text` has the pieces from which text is built, `message` shows a
//! stream's messages, `limits` those of an increment, `csv` writes for spreadsheets, and `errors`
//! reports a failure.

pub mod csv;
mod errors;
pub mod limits;
pub mod message;
mod text;

use std::{
    fmt::Display,
    io::{self, Write},
};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;
use serde_json::json;

pub use self::{
    errors::report_failure,
    text::{
        bytes_text, counted, duration, labelled, notable_settings, preview, printable, short_time,
        table, table_or, time, unix_nanos, unix_time,
    },
};

/// Prints in the form that the command line has asked for.
#[derive(Clone, Copy)]
pub struct Output {
    /// Whether `--json` was given.
    pub json: bool,
}

/// Prints a line. Unlike `println!`, it does not panic when the reader has gone.
pub fn print(line: impl Display) -> anyhow::Result<()> {
    Ok(writeln!(io::stdout().lock(), "{line}")?)
}

/// A bar for `length` steps, laid out by `template`. It shows only on a terminal.
pub fn progress_bar(template: &str, length: u64) -> anyhow::Result<ProgressBar> {
    Ok(ProgressBar::new(length)
        .with_style(ProgressStyle::with_template(template)?)
        .with_finish(ProgressFinish::AndClear))
}

impl Output {
    /// Prints a result, as `json` or as `text`.
    pub fn show(self, json: impl Serialize, text: impl Display) -> anyhow::Result<()> {
        if self.json {
            print(serde_json::to_string(&json)?)
        } else {
            print(text)
        }
    }

    /// Tells a person how things are going. A script gets only the result.
    pub fn narrate(self, text: impl Display) -> anyhow::Result<()> {
        if self.json { Ok(()) } else { print(text) }
    }

    /// Says on standard error what the result does not show, to a script as well as to a person.
    pub fn warn(self, text: impl Display) {
        let report = if self.json {
            json!({ "warning": text.to_string() }).to_string()
        } else {
            format!("warning: {text}")
        };
        let _ = writeln!(io::stderr(), "{report}");
    }

    /// Warns if the ack of a write shows a mismatch.
    pub fn warn_of_mismatch(self, mismatch: bool) {
        if mismatch {
            self.warn(
                "the id was first used for another write, so this one was not stored; give it an \
                 id of its own",
            );
        }
    }
}
