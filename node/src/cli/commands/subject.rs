//! `tally subject`: makes any text one token of a subject, and shows it again. It needs no cluster.

use anyhow::Context;
use serde_json::json;
use tallystream_client::{escape, unescape};
use tallystream_proto::quoted;

use crate::cli::output::{Output, printable};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print the token for a text, such as an e-mail address, an IP address or a URL
    Escape {
        #[arg(allow_hyphen_values = true)]
        text: String,
    },
    /// Print the text that a token was made of
    Unescape {
        #[arg(allow_hyphen_values = true)]
        token: String,
    },
}

pub fn run(command: Command, output: Output) -> anyhow::Result<()> {
    match command {
        Command::Escape { text } => {
            let token = escape(&text);
            output.show(json!({ "text": text, "token": token }), &token)
        }
        Command::Unescape { token } => {
            let text = unescape(&token).with_context(|| {
                let token = quoted(&token);
                format!("{token} is not one token as `tally subject escape` makes them")
            })?;
            output.show(json!({ "text": text, "token": token }), printable(&text))
        }
    }
}
