//! How the messages of a stream are shown.

use serde_json::{Value, json};
use tallystream_client::Message;

use super::{
    json::{add_bytes, headers_json},
    text::{bytes_text, preview, printable, table, unix_time},
};

pub fn to_json(message: &Message) -> Value {
    let mut object = json!({ "seq": message.seq, "subject": message.subject, "time": unix_time(message.time_unix_nanos) });
    if !message.headers.is_empty() {
        object["headers"] = headers_json(&message.headers);
    }
    add_bytes(&mut object, "body", &message.body);
    object
}

fn header_lines(message: &Message) -> impl Iterator<Item = String> {
    message
        .headers
        .iter()
        .map(|header| format!("{}: {}", header.name, header.value))
}

/// `note` ends the first line.
pub fn to_text(message: &Message, note: &str) -> String {
    let title = format!(
        "Message {} on {} at {}{note}",
        message.seq,
        message.subject,
        unix_time(message.time_unix_nanos)
    );
    let body = bytes_text(&message.body);
    let lines = [title]
        .into_iter()
        .chain(header_lines(message))
        .chain([String::new()])
        .chain(body.lines().map(str::to_owned));
    lines
        .map(|line| printable(&line))
        .collect::<Vec<_>>()
        .join("\n")
}

pub fn to_table(messages: &[Message]) -> String {
    let rows = messages.iter().map(|message| {
        let headers = header_lines(message).collect::<Vec<_>>().join(", ");
        let time = unix_time(message.time_unix_nanos);
        [
            message.seq.to_string(),
            time,
            message.subject.clone(),
            preview(headers),
            preview(bytes_text(&message.body)),
        ]
    });
    table(&["Seq", "Time", "Subject", "Headers", "Body"], rows)
}
