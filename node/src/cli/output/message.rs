//! How the messages of a stream are shown.

use tallystream_client::Message;

use super::text::{bytes_text, preview, printable, table_or, unix_time};

/// Shows a whole message: a title that ends with `note`, the headers, a blank line and the body.
pub fn to_text(message: &Message, note: &str) -> String {
    let time = unix_time(message.time_unix_nanos);
    let title = format!(
        "Message {} on {} at {time}{note}",
        message.seq, message.subject
    );

    let mut lines = vec![title];
    lines.extend(header_lines(message));
    lines.push(String::new());
    lines.extend(bytes_text(&message.body).lines().map(str::to_owned));

    let lines: Vec<_> = lines.iter().map(|line| printable(line)).collect();
    lines.join("\n")
}

/// Shows each message on one line, with the beginnings of its headers and its body.
pub fn to_table(messages: &[Message]) -> String {
    let headings = ["Seq", "Time", "Subject", "Headers", "Body"];
    table_or("No messages", &headings, messages.iter().map(to_row))
}

fn to_row(message: &Message) -> [String; 5] {
    [
        message.seq.to_string(),
        unix_time(message.time_unix_nanos),
        message.subject.clone(),
        preview(header_lines(message).join(", ")),
        preview(bytes_text(&message.body)),
    ]
}

fn header_lines(message: &Message) -> Vec<String> {
    let headers = message.headers.iter();
    headers
        .map(|header| format!("{}: {}", header.name, header.value))
        .collect()
}
