//! `tally pub`: publishes one message.

use serde_json::json;
use tallystream_client::{Client, Header, Write};

use crate::cli::{
    input,
    output::{Output, ack_json},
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
