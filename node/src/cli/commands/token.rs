//! `tally token`.

use std::io::Write;

use serde_json::{Value, json};
use tallystream_client::{Client, Grant, Right, TokenInfo};

use crate::cli::output::{Output, table, unix_time};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make a token and print its secret, which cannot be shown again
    #[command(group = clap::ArgGroup::new("grants").required(true).multiple(true))]
    Add {
        name: String,
        /// Streams that it may read, such as HITS or 'KV_*'
        #[arg(
            long,
            group = "grants",
            value_name = "PATTERN,PATTERN",
            value_delimiter = ','
        )]
        read: Vec<String>,
        /// Streams that it may read and write
        #[arg(
            long,
            group = "grants",
            value_name = "PATTERN,PATTERN",
            value_delimiter = ','
        )]
        write: Vec<String>,
        /// Streams that it may also create, edit, purge and delete; with '*', it may manage the
        /// cluster too
        #[arg(
            long,
            group = "grants",
            value_name = "PATTERN,PATTERN",
            value_delimiter = ','
        )]
        admin: Vec<String>,
    },
    /// List the tokens and their rights
    Ls,
    /// Revoke a token, also for calls that are under way
    #[command(alias = "revoke")]
    Rm { name: String },
}

fn to_json(info: &TokenInfo) -> Value {
    let grants = info
        .grants
        .iter()
        .map(|grant| json!({ "right": grant.right().name(), "streams": grant.streams }));
    json!({ "name": info.name, "grants": grants.collect::<Vec<_>>(), "created": unix_time(info.created_unix_nanos) })
}

pub async fn run(command: Command, client: &Client, output: Output) -> anyhow::Result<()> {
    match command {
        Command::Add {
            name,
            read,
            write,
            admin,
        } => {
            let rights = [
                (Right::Read, read),
                (Right::Write, write),
                (Right::Admin, admin),
            ];
            let grants = rights
                .into_iter()
                .flat_map(|(right, all)| all.into_iter().map(move |streams| right.on(streams)));
            let token = client.create_token(&name, grants).await?;
            if !token.enforced {
                writeln!(
                    std::io::stderr(),
                    "warning: this node asks for no tokens; start it with --admin-token-file"
                )?;
            }
            let mut shown = to_json(&token.info.unwrap_or_default());
            shown["secret"] = token.secret.as_str().into();
            output.show(shown, token.secret)
        }
        Command::Ls => {
            let tokens = client.list_tokens().await?;
            let words = |grant: &Grant| format!("{} {}", grant.right().name(), grant.streams);
            let rows = tokens.iter().map(|info| {
                [
                    info.name.clone(),
                    Vec::from_iter(info.grants.iter().map(words)).join(", "),
                ]
            });
            let text = if tokens.is_empty() {
                "No tokens".to_owned()
            } else {
                table(&["Name", "Rights"], rows)
            };
            output.show(tokens.iter().map(to_json).collect(), text)
        }
        Command::Rm { name } => {
            let unconfirmed = client.revoke_token(&name).await?;
            let mut text = format!("Revoked token {name}");
            if !unconfirmed.is_empty() {
                text += &format!(
                    ". The nodes {unconfirmed:?} did not answer, and take it until they are back \
                     in touch"
                );
            }
            output.show(
                json!({ "name": name, "revoked": true, "unconfirmed_nodes": unconfirmed }),
                text,
            )
        }
    }
}
