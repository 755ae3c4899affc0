//! What commands print: text and tables for people, JSON for scripts, and errors that say what to
//! do.

use std::{
    fmt::Display,
    io::{
        Write, {self},
    },
    process::ExitCode,
    time::{Duration, SystemTime},
};

use base64::{Engine, prelude::BASE64_STANDARD};
use comfy_table::{Table, presets};
use serde_json::{Map, Value, json};
use tallystream_client::{Ack, Header, Reason};
use tallystream_core::stream::settings::Configuration;

pub use crate::api::time::format as unix_time;

const OUTCOME_UNKNOWN_STATUS: u8 = 3;
const PREVIEW_CHARS_MAX: usize = 60;

#[derive(Clone, Copy)]
pub struct Output {
    pub json: bool,
}

/// Unlike `println!`, it does not panic when the reader has gone.
pub fn print(line: impl Display) -> anyhow::Result<()> {
    Ok(writeln!(io::stdout().lock(), "{line}")?)
}

impl Output {
    pub fn show(self, json: Value, text: impl Display) -> anyhow::Result<()> {
        if self.json { print(json) } else { print(text) }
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

    pub fn fail(self, error: &anyhow::Error) -> ExitCode {
        // As in `tally counter ls | head`: the reader has all that it wants.
        if error
            .downcast_ref::<io::Error>()
            .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
        {
            return ExitCode::SUCCESS;
        }
        let refusal = error.downcast_ref::<tallystream_client::Error>();
        let is_unknown = refusal.is_some_and(tallystream_client::Error::is_outcome_unknown);
        let (message, hint) = (format!("{error:#}"), refusal.and_then(hint));
        let report = if self.json {
            let mut fields = json!({ "message": message });
            if let Some(refusal) = refusal {
                fields["reason"] = refusal.reason().name().into();
                fields["outcome"] = if is_unknown { "unknown" } else { "not_applied" }.into();
            }
            for (name, value) in [
                (
                    "err_code",
                    json!(refusal.and_then(|error| error.err_code())),
                ),
                (
                    "val",
                    json!(
                        refusal
                            .and_then(|error| error.val())
                            .map(|val| val.to_string())
                    ),
                ),
                ("hint", json!(hint)),
            ] {
                if !value.is_null() {
                    fields[name] = value;
                }
            }
            json!({ "error": fields }).to_string()
        } else {
            format!(
                "error: {message}{}",
                hint.map(|hint| format!("\n{hint}")).unwrap_or_default()
            )
        };
        let _ = writeln!(io::stderr(), "{report}");
        if is_unknown {
            OUTCOME_UNKNOWN_STATUS.into()
        } else {
            ExitCode::FAILURE
        }
    }
}

fn hint(error: &tallystream_client::Error) -> Option<&'static str> {
    Some(match error.reason() {
        _ if error.is_outcome_unknown() => {
            "It may have taken effect. Check before you repeat it, unless it had an id."
        }
        Reason::Unavailable => {
            "Nothing was changed. Check --server, --tls-ca and `tally cluster status`, or start a \
             node with `tally serve`."
        }
        Reason::Overloaded => "Nothing was changed. Try again later.",
        Reason::UpgradeRequired => {
            "Nothing was changed. `tally cluster status` shows the levels, and `tally cluster \
             upgrade` raises the cluster's."
        }
        Reason::Unsupported => "`tally cluster status` shows the release of each node.",
        Reason::IdRequired => "Give it an id, with --msg-id or `-H Nats-Msg-Id:ID`.",
        Reason::IdReused => {
            "Nothing was changed. A retry has to repeat the first write, and any other needs a new \
             id."
        }
        Reason::InvalidStreamConfig
            if error
                .cause()
                .message
                .contains("duplicate_window cannot exceed") =>
        {
            "Nothing was changed. Give a shorter --dupe-window too, or a longer --max-age."
        }
        Reason::NoStreamForSubject if error.cause().message.starts_with("stream ") => {
            "Leave out --stream to use the stream that covers it; `tally stream ls` lists their \
             subjects."
        }
        Reason::NoStreamForSubject => {
            "Make one with `tally stream add NAME --subjects 'PATTERN' [--counter]`."
        }
        Reason::StreamNotFound | Reason::SubjectsOverlap => {
            "`tally stream ls` lists the streams, and `tally kv ls` the buckets."
        }
        Reason::StreamNameInUse if error.cause().message.contains(" restore") => {
            "Nothing was changed."
        }
        Reason::StreamNameInUse => "Change it with `tally stream edit`, or choose another name.",
        Reason::CounterNotFound => {
            "A counter exists from its first increment; `tally counter ls` lists them."
        }
        Reason::MessageNotFound => "`tally stream view NAME` lists the messages.",
        Reason::CountersDisabled => "Counters need a stream that was made with `--counter`.",
        Reason::IncrementMissing | Reason::IncrementWithBody => {
            "Use `tally counter incr SUBJECT [AMOUNT]`."
        }
        Reason::StoreRefused => {
            "Raise its limits with `tally stream edit`, or make room with `tally stream purge`."
        }
        Reason::ConsumerNotFound | Reason::TooManyConsumers => {
            "`tally consumer ls STREAM` lists the consumers."
        }
        Reason::ConsumerExists => "Change it with `tally consumer edit`, or choose another name.",
        Reason::KeyNotFound => "`tally kv ls BUCKET` lists the keys.",
        Reason::WrongLastSequence => {
            "Nothing was changed. Read the present value, and decide again."
        }
        Reason::LinkNotFound => {
            "Make one with `tally link add NAME --to ADDR,ADDR`; `tally link ls` lists them."
        }
        Reason::NodeNotFound | Reason::NodeChangeRefused => {
            "Nothing was changed. `tally cluster status` shows the nodes."
        }
        Reason::Unauthenticated => "Give a token in TALLY_TOKEN, or with --token-file.",
        Reason::PermissionDenied | Reason::TokenNotFound | Reason::TokenExists => {
            "`tally token ls` shows an admin the tokens."
        }
        Reason::Undecodable => "Check --secret-file, --encrypt-keys and --base64-keys.",
        Reason::InvalidBackup => "Nothing was restored.",
        Reason::BackupInterrupted => "No file was written. Try again.",
        Reason::LinkExists => "Give it the new addresses with --replace, or choose another name.",
        _ => return None,
    })
}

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

/// Adds `bytes` to `object`: as text under `name`, or in Base64 under `NAME_base64` if they are not
/// UTF-8.
pub fn add_bytes(object: &mut Value, name: &str, bytes: &[u8]) {
    match str::from_utf8(bytes) {
        Ok(text) => object[name] = text.into(),
        Err(_) => object[format!("{name}_base64")] = BASE64_STANDARD.encode(bytes).into(),
    }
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

/// Each name with its value, or with a list if it is repeated.
pub fn headers_json(headers: &[Header]) -> Value {
    let mut object = Map::new();
    for Header { name, value } in headers {
        match object.get_mut(name) {
            None => drop(object.insert(name.clone(), json!(value))),
            Some(Value::Array(values)) => values.push(json!(value)),
            Some(first) => *first = json!([first, value]),
        }
    }
    object.into()
}

/// The answer to a write.
pub fn ack_json(ack: &Ack) -> Value {
    let mut object = json!({ "stream": ack.stream, "seq": ack.seq });
    if !ack.val.is_empty() {
        object["val"] = json!(ack.val);
    }
    if ack.duplicate {
        object["duplicate"] = true.into();
    }
    if ack.mismatch {
        object["mismatch"] = true.into();
    }
    object
}

/// `count` and `noun`, in the plural unless there is one.
pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
