//! `tally pub`, and how messages are shown.

use serde_json::{Value, json};
use tallystream_client::{Client, Header, Message, Write};

use crate::cli::{
    input,
    output::{
        Output, ack_json, add_bytes, bytes_text, headers_json, preview, printable, table, unix_time,
    },
};

#[derive(clap::Args)]
pub struct PublishArgs {
    subject: String,
    /// The body; `-` reads it from standard input
    #[arg(allow_negative_numbers = true)]
    body: Option<String>,
    /// A header; may be repeated
    #[arg(short = 'H', long = "header", value_name = "Name:value", value_parser = input::header)]
    headers: Vec<Header>,
}

pub async fn publish(args: PublishArgs, client: &Client, output: Output) -> anyhow::Result<()> {
    let body = input::body(args.body.unwrap_or_default())?;
    let ack = client
        .publish(Write {
            subject: args.subject,
            headers: args.headers,
            body: body.into(),
            ..Write::default()
        })
        .await?;
    if ack.withheld {
        return output.show(
            json!({ "stream": ack.stream }),
            format!("Sent to {}, which gives no receipts", ack.stream),
        );
    }
    output.warn_of_mismatch(ack.mismatch);
    let what = match (ack.duplicate, ack.mismatch) {
        (_, true) => "Not stored: another write with this id is",
        (true, _) => "Already stored",
        _ => "Stored",
    };
    let value = if ack.val.is_empty() {
        String::new()
    } else {
        format!(", with the value {}", ack.val)
    };
    output.show(
        ack_json(&ack),
        format!("{what} in {} as message {}{value}", ack.stream, ack.seq),
    )
}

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
