//! `tally token`: makes, lists and revokes the tokens that callers present.

use std::io::Write;

use serde_json::{Value, json};
use tallystream_client::{Client, Grant, Right, TokenInfo};

use crate::cli::output::{Output, table_or, unix_time};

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

pub async fn run(command: Command, client: &Client, output: Output) -> anyhow::Result<()> {
    match command {
        Command::Add {
            name,
            read,
            write,
            admin,
        } => {
            let mut grants = Vec::new();
            grants.extend(read.into_iter().map(|streams| Right::Read.on(streams)));
            grants.extend(write.into_iter().map(|streams| Right::Write.on(streams)));
            grants.extend(admin.into_iter().map(|streams| Right::Admin.on(streams)));
            add(&name, grants, client, output).await
        }
        Command::Ls => list(client, output).await,
        Command::Rm { name } => revoke(&name, client, output).await,
    }
}

async fn add(
    name: &str,
    grants: Vec<Grant>,
    client: &Client,
    output: Output,
) -> anyhow::Result<()> {
    let token = client.create_token(name, grants).await?;
    if !token.enforced {
        writeln!(
            std::io::stderr(),
            "warning: this node asks for no tokens; start it with --admin-token-file"
        )?;
    }

    let mut json = token_json(&token.info.unwrap_or_default());
    json["secret"] = token.secret.as_str().into();
    output.show(json, token.secret)
}

async fn list(client: &Client, output: Output) -> anyhow::Result<()> {
    let tokens = client.list_tokens().await?;
    let rows = tokens.iter().map(token_row);
    let text = table_or("No tokens", &["Name", "Rights"], rows);
    output.show(Vec::from_iter(tokens.iter().map(token_json)), text)
}

async fn revoke(name: &str, client: &Client, output: Output) -> anyhow::Result<()> {
    let unconfirmed = client.revoke_token(name).await?;

    let json = json!({ "name": name, "revoked": true, "unconfirmed_nodes": unconfirmed });
    let mut text = format!("Revoked token {name}");
    if !unconfirmed.is_empty() {
        text += &format!(
            ". The nodes {unconfirmed:?} did not answer, and take it until they are back in touch"
        );
    }
    output.show(json, text)
}

fn token_json(info: &TokenInfo) -> Value {
    let grants: Vec<_> = info
        .grants
        .iter()
        .map(|grant| json!({ "right": grant.right().name(), "streams": grant.streams }))
        .collect();
    json!({ "name": info.name, "grants": grants, "created": unix_time(info.created_unix_nanos) })
}

fn token_row(info: &TokenInfo) -> [String; 2] {
    let grants: Vec<_> = info
        .grants
        .iter()
        .map(|grant| format!("{} {}", grant.right().name(), grant.streams))
        .collect();
    [info.name.clone(), grants.join(", ")]
}
