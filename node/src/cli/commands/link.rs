//! `tally link`: manages the names by which this cluster knows other clusters.

use std::path::PathBuf;

use serde_json::json;
use tallystream_client::{Client, Link};

use crate::cli::{
    input,
    output::{Output, table_or},
};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Name another cluster, so that streams here can follow streams there
    Add {
        name: String,
        /// The --listen addresses of its nodes
        #[arg(long, required = true, value_name = "ADDR,ADDR", value_delimiter = ',')]
        to: Vec<String>,
        /// Call them over TLS; this certificate has to vouch for them
        #[arg(long, value_name = "FILE")]
        remote_ca: Option<PathBuf>,
        /// A file with a token of theirs that may read the streams to follow
        #[arg(long, value_name = "FILE")]
        remote_token_file: Option<PathBuf>,
        /// If the link exists, give it these settings
        #[arg(long)]
        replace: bool,
    },
    /// List the links, and the streams that use each
    Ls,
    /// Delete a link that no stream uses
    Rm { name: String },
}

pub async fn run(command: Command, client: &Client, output: Output) -> anyhow::Result<()> {
    match command {
        Command::Add {
            name,
            to,
            remote_ca,
            remote_token_file,
            replace,
        } => {
            let addresses = to.iter().map(|address| address.trim().to_owned()).collect();
            let mut link = Link {
                name,
                addresses,
                ..Link::default()
            };
            if let Some(path) = remote_ca {
                link.tls_ca = input::read_text(&path)?;
            }
            if let Some(path) = remote_token_file {
                link.token = input::read_token(&path)?;
            }
            add(link, replace, client, output).await
        }
        Command::Ls => list(client, output).await,
        Command::Rm { name } => {
            client.delete_link(&name).await?;
            output.show(
                json!({ "name": name, "deleted": true }),
                format!("Deleted link {name}"),
            )
        }
    }
}

async fn add(link: Link, replace: bool, client: &Client, output: Output) -> anyhow::Result<()> {
    let json = json!({ "name": link.name, "to": link.addresses });
    let text = format!("Link {} leads to {}", link.name, link.addresses.join(", "));

    if replace {
        client.replace_link(link).await?;
    } else {
        client.create_link(link).await?;
    }
    output.show(json, text)
}

async fn list(client: &Client, output: Output) -> anyhow::Result<()> {
    let mut objects = Vec::new();
    let mut rows = Vec::new();
    for info in client.list_links().await? {
        let link = info.link.unwrap_or_default();
        objects.push(json!({
            "name": link.name,
            "to": link.addresses,
            "streams": info.streams,
            "tls": !link.tls_ca.is_empty(),
            "has_token": info.has_token,
        }));
        rows.push([
            link.name,
            link.addresses.join(", "),
            info.streams.join(", "),
        ]);
    }

    let text = table_or("No links", &["Name", "To", "Used by"], rows.into_iter());
    output.show(objects, text)
}
