//! `tally pub`: publishes one message.

use serde_json::json;
use tallystream_client::{Ack, Client, Header, Write};

use crate::{
    api::views::messages as views,
    cli::{input, output::Output},
};

#[derive(clap::Args)]
pub struct Args {
    subject: String,
    /// The body; `-` reads it from standard input
    #[arg(allow_negative_numbers = true)]
    body: Option<String>,
    /// A header; may be repeated
    #[arg(short = 'H', long = "header", value_name = "Name:value", value_parser = input::header)]
    headers: Vec<Header>,
}

pub async fn run(args: Args, client: &Client, output: Output) -> anyhow::Result<()> {
    let body = input::body(args.body.unwrap_or_default())?;
    let write = Write {
        subject: args.subject,
        headers: args.headers,
        body: body.into(),
        ..Write::default()
    };
    let ack = client.publish(write).await?;

    if ack.withheld {
        let text = format!("Sent to {}, which gives no receipts", ack.stream);
        return output.show(json!({ "stream": ack.stream }), text);
    }
    output.warn_of_mismatch(ack.mismatch);
    let text = ack_text(&ack);
    output.show(views::Ack::from(ack), text)
}

fn ack_text(ack: &Ack) -> String {
    let outcome = if ack.mismatch {
        "Not stored: another write with this id is"
    } else if ack.duplicate {
        "Already stored"
    } else {
        "Stored"
    };

    let mut text = format!("{outcome} in {} as message {}", ack.stream, ack.seq);
    if !ack.val.is_empty() {
        text += &format!(", with the value {}", ack.val);
    }
    text
}
