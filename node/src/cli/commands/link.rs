//! `tally link`.

use std::path::PathBuf;

use serde_json::json;
use tallystream_client::{Client, Link};

use crate::cli::{
    input,
    output::{Output, table},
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
            let addresses: Vec<_> = to.iter().map(|address| address.trim().to_owned()).collect();
            let tls_ca = remote_ca
                .as_deref()
                .map(input::read_text)
                .transpose()?
                .unwrap_or_default();
            let token = remote_token_file
                .as_deref()
                .map(input::read_token)
                .transpose()?
                .unwrap_or_default();
            let link = Link {
                name: name.clone(),
                addresses: addresses.clone(),
                tls_ca,
                token,
            };
            if replace {
                client.replace_link(link).await?
            } else {
                client.create_link(link).await?
            }
            output.show(
                json!({ "name": name, "to": addresses }),
                format!("Link {name} leads to {}", addresses.join(", ")),
            )
        }
        Command::Ls => {
            let links = client.list_links().await?;
            let links = || {
                links
                    .iter()
                    .map(|info| (info.link.clone().unwrap_or_default(), info))
            };
            let rows = links().map(|(link, info)| {
                [
                    link.name,
                    link.addresses.join(", "),
                    info.streams.join(", "),
                ]
            });
            let described = links().map(|(link, info)| {
                json!({
                    "name": link.name,
                    "to": link.addresses,
                    "streams": info.streams,
                    "tls": !link.tls_ca.is_empty(),
                    "has_token": info.has_token,
                })
            });
            let text = if links().len() == 0 {
                "No links".to_owned()
            } else {
                table(&["Name", "To", "Used by"], rows)
            };
            output.show(described.collect(), text)
        }
        Command::Rm { name } => {
            client.delete_link(&name).await?;
            output.show(
                json!({ "name": name, "deleted": true }),
                format!("Deleted link {name}"),
            )
        }
    }
}
