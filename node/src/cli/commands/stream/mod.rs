//! `tally stream`.

mod show;

use std::time::{Duration, SystemTime};

use anyhow::ensure;
use serde_json::json;
use tallystream_client::{Client, Error, Purge, StreamConfig, StreamInfo};
use tallystream_core::stream::settings::has_chosen_window;

use self::show::{show_info, show_list};
use crate::{
    api::json::merge_config,
    cli::{
        input,
        options::Freshness,
        output::{Output, counted, message},
    },
};

type Settings = crate::cli::setting_flags::SettingFlags<StreamConfig>;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Create a stream
    Add {
        /// May be left out if --config has it
        #[arg(required_unless_present = "config")]
        name: Option<String>,
        #[command(flatten)]
        settings: Settings,
    },
    /// List the streams
    Ls,
    /// Show a stream's settings, state and replicas
    Info {
        name: String,
        #[command(flatten)]
        freshness: Freshness,
    },
    /// Change the settings given, and keep the others
    Edit {
        name: String,
        #[command(flatten)]
        settings: Settings,
    },
    /// Show one message
    Get {
        name: String,
        /// Its sequence [default: the last]
        seq: Option<u64>,
        /// The newest message whose subject matches
        #[arg(long, value_name = "SUBJECT", conflicts_with = "seq")]
        last_for: Option<String>,
        /// The first message at or after a time, or no older than an age such as 2h
        #[arg(long, value_name = "TIME", conflicts_with_all = ["seq", "last_for"], value_parser = input::instant)]
        since: Option<u64>,
        #[command(flatten)]
        freshness: Freshness,
    },
    /// List messages, oldest first
    View {
        name: String,
        /// Only messages whose subject matches
        #[arg(long, default_value = ">")]
        subject: String,
        /// Start at this sequence
        #[arg(long, value_name = "SEQ", default_value = "1")]
        from: u64,
        /// Show at most this many
        #[arg(long, value_name = "N", default_value = "100")]
        limit: usize,
        #[command(flatten)]
        freshness: Freshness,
    },
    /// Remove messages: all, unless an option narrows it
    Purge {
        name: String,
        /// Only messages whose subject matches
        #[arg(long, default_value = ">", value_parser = clap::builder::NonEmptyStringValueParser::new())]
        subject: String,
        /// Only messages below this sequence
        #[arg(long, conflicts_with = "keep", value_parser = clap::value_parser!(u64).range(1..))]
        seq: Option<u64>,
        /// Spare this many of the newest
        #[arg(long, value_name = "N")]
        keep: Option<u64>,
    },
    /// Remove one message
    Rmm { name: String, seq: u64 },
    /// Hash the replica on the first --server; replicas at the same log index have the same digest
    Digest { name: String },
    /// Delete a stream and all that it holds
    Rm {
        name: String,
        /// Even if its replicas have no quorum
        #[arg(long, short)]
        force: bool,
    },
}

pub async fn run(command: Command, client: &Client, output: Output) -> anyhow::Result<()> {
    match command {
        Command::Add { name, settings } => {
            let mut config = StreamConfig::default();
            merge_config(&mut config, &settings.given(name)?).map_err(Error::NotApplied)?;
            show_info(&client.create_stream(config).await?, output)
        }
        Command::Ls => show_list(&client.list_streams().await?, output),
        Command::Info { name, freshness } => {
            show_info(&freshness.of(client).stream_info(&name).await?, output)
        }
        Command::Edit { name, settings } => show_info(&edit(name, settings, client).await?, output),
        Command::Get {
            name,
            seq,
            last_for,
            since,
            freshness,
        } => {
            let client = freshness.of(client);
            let message = match (seq, since) {
                (Some(seq), _) => client.get_message(&name, seq).await?,
                (_, Some(time)) => {
                    client
                        .get_message_at(&name, SystemTime::UNIX_EPOCH + Duration::from_nanos(time))
                        .await?
                }
                _ => {
                    client
                        .get_last_message(&name, last_for.as_deref().unwrap_or(">"))
                        .await?
                }
            };
            output.show(message::to_json(&message), message::to_text(&message, ""))
        }
        Command::View {
            name,
            subject,
            from,
            limit,
            freshness,
        } => {
            let mut messages = freshness
                .of(client)
                .list_messages(&name, &subject, from, limit.saturating_add(1))
                .await?;
            let next = messages.split_off(limit.min(messages.len())).pop();
            // The JSON is a plain list, with no place to say this.
            if let Some(next) = next.as_ref().filter(|_| output.json) {
                output.warn(format!(
                    "there are more than {limit} messages; raise --limit, or go on with --from {}",
                    next.seq
                ));
            }
            let more = next
                .map(|next| format!("\n\nThere are more: --from {}", next.seq))
                .unwrap_or_default();
            let text = if messages.is_empty() {
                "No messages".to_owned()
            } else {
                message::to_table(&messages)
            };
            output.show(
                messages.iter().map(message::to_json).collect(),
                text + &more,
            )
        }
        Command::Purge {
            name,
            subject,
            seq,
            keep,
        } => {
            let purge = Purge::default()
                .filter(subject)
                .below_seq(seq.unwrap_or(0))
                .keep(keep.unwrap_or(0));
            let purged = client.purge_stream(&name, purge).await?;
            output.show(
                json!({ "stream": name, "purged": purged }),
                format!("Purged {} from {name}", counted(purged, "message")),
            )
        }
        Command::Rmm { name, seq } => {
            client.delete_message(&name, seq).await?;
            output.show(
                json!({ "stream": name, "seq": seq, "deleted": true }),
                format!("Removed message {seq} from {name}"),
            )
        }
        Command::Digest { name } => {
            let replica = client.digest_replica(&name).await?;
            let (node, index, digest) = (
                replica.node,
                replica.applied_index,
                format!("{:016x}", replica.digest),
            );
            output.show(
                json!({ "stream": name, "node": node, "applied_index": index, "digest": digest }),
                format!("{digest} at log index {index} on node {node}"),
            )
        }
        Command::Rm { name, force } => {
            if force {
                client.force_delete_stream(&name).await?
            } else {
                client.delete_stream(&name).await?
            }
            output.show(
                json!({ "stream": name, "deleted": true }),
                format!("Deleted stream {name}"),
            )
        }
    }
}

async fn edit(name: String, settings: Settings, client: &Client) -> anyhow::Result<StreamInfo> {
    let given = settings.given(Some(name.clone()))?;
    ensure!(
        given.len() > 1,
        "no setting was given; `tally stream edit --help` lists them"
    );
    let mut config = client.stream_info(&name).await?.config.unwrap_or_default();
    if given.contains_key("duplicate_window") {
        config.is_duplicate_window_chosen = true;
    } else if !has_chosen_window(&config) {
        // It is the default, which follows max_age. A chosen one is sent as it is, and refused if
        // it no longer fits.
        config.duplicate_window = 0;
    }
    merge_config(&mut config, &given).map_err(Error::NotApplied)?;
    Ok(client.update_stream(config).await?)
}
