//! `tally stream`: manages streams, and reads and removes their messages.
//!
//! This file has the flags and the calls, and `show` prints streams. The flags for a stream's
//! settings come from `setting_flags`.

mod show;

use std::time::{Duration, SystemTime};

use anyhow::ensure;
use serde_json::json;
use tallystream_client::{Client, Error, Message, Purge, StreamConfig, StreamInfo};
use tallystream_core::stream::settings::has_chosen_window;

use crate::{
    api::{json::merge_config, views::messages as views},
    cli::{
        input,
        options::Freshness,
        output::{Output, counted, message, short_time},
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
        /// Also list the sequences that have no message
        #[arg(long)]
        deleted_details: bool,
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
        #[arg(
            long,
            value_name = "TIME",
            conflicts_with_all = ["seq", "last_for"],
            value_parser = input::instant
        )]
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
        #[arg(
            long,
            default_value = ">",
            value_parser = clap::builder::NonEmptyStringValueParser::new()
        )]
        subject: String,
        /// Only messages below this sequence
        #[arg(long, conflicts_with = "keep", value_parser = clap::value_parser!(u64).range(1..))]
        seq: Option<u64>,
        /// Spare this many of the newest
        #[arg(long, value_name = "N")]
        keep: Option<u64>,
    },
    /// Close a period for good, so that its totals no longer change
    Close {
        name: String,
        /// The time in the past at which the period ends. A date such as 2026-02-01 means midnight
        /// in the stream's time zone
        #[arg(long, value_name = "TIME")]
        before: String,
    },
    /// Send a stream's dead letters back to where they came from, and remove them
    Redrive {
        name: String,
        /// Only the letters whose subject in this stream matches
        #[arg(
            long,
            default_value = ">",
            value_parser = clap::builder::NonEmptyStringValueParser::new()
        )]
        subject: String,
    },
    /// Stop keeping messages for a follower whose cluster is gone
    ForgetFollower {
        name: String,
        /// As `info` shows it
        follower: String,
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
            show::info(&client.create_stream(config).await?, output)
        }
        Command::Ls => show::list(&client.list_streams().await?, output),
        Command::Info {
            name,
            deleted_details,
            freshness,
        } => {
            let client = freshness.client(client);
            let info = if deleted_details {
                client.stream_info_with_deleted(&name).await?
            } else {
                client.stream_info(&name).await?
            };
            show::info(&info, output)
        }
        Command::Edit { name, settings } => {
            let info = edit(name, settings, client).await?;
            show::info(&info, output)
        }
        Command::Get {
            name,
            seq,
            last_for,
            since,
            freshness,
        } => {
            let client = freshness.client(client);
            let message = get(&name, seq, since, last_for.as_deref(), &client).await?;
            output.show(
                views::Message::from(&message),
                message::to_text(&message, ""),
            )
        }
        Command::View {
            name,
            subject,
            from,
            limit,
            freshness,
        } => {
            let client = freshness.client(client);
            view(&name, &subject, from, limit, &client, output).await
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
        Command::Close { name, before } => {
            let before = short_time(client.close_period(&name, before).await?);
            output.show(
                json!({ "stream": name, "closed_before": before }),
                format!("Closed {name} before {before}"),
            )
        }
        Command::Redrive { name, subject } => {
            let sent = client.redrive(&name, &subject).await?;
            output.show(
                json!({ "stream": name, "sent": sent }),
                format!("Sent {} back from {name}", counted(sent, "dead letter")),
            )
        }
        Command::ForgetFollower { name, follower } => {
            client.forget_follower(&name, &follower).await?;
            output.show(
                json!({ "stream": name, "follower": follower, "forgotten": true }),
                format!("{name} keeps no more messages for {follower}"),
            )
        }
        Command::Rmm { name, seq } => {
            client.delete_message(&name, seq).await?;
            output.show(
                json!({ "stream": name, "seq": seq, "deleted": true }),
                format!("Removed message {seq} from {name}"),
            )
        }
        Command::Digest { name } => digest(&name, client, output).await,
        Command::Rm { name, force } => {
            if force {
                client.force_delete_stream(&name).await?;
            } else {
                client.delete_stream(&name).await?;
            }
            output.show(
                json!({ "stream": name, "deleted": true }),
                format!("Deleted stream {name}"),
            )
        }
    }
}

/// Reads a stream's settings, and sends them back with the given ones on top.
async fn edit(name: String, settings: Settings, client: &Client) -> anyhow::Result<StreamInfo> {
    let given = settings.given(Some(name.clone()))?;
    // The name is always among them.
    ensure!(
        given.len() > 1,
        "no setting was given; `tally stream edit --help` lists them"
    );

    let mut config = client.stream_info(&name).await?.config.unwrap_or_default();
    if given.contains_key("duplicate_window") {
        config.is_duplicate_window_chosen = true;
    } else if !has_chosen_window(&config) {
        // The window is the default one, which follows `max_age`. A chosen one is sent as it is,
        // and refused if it no longer fits.
        config.duplicate_window = 0;
    }

    merge_config(&mut config, &given).map_err(Error::NotApplied)?;
    Ok(client.update_stream(config).await?)
}

/// Gets the message at `seq`, or the first since a time, or else the last whose subject matches.
async fn get(
    stream: &str,
    seq: Option<u64>,
    since_unix_nanos: Option<u64>,
    last_for: Option<&str>,
    client: &Client,
) -> Result<Message, Error> {
    if let Some(seq) = seq {
        client.get_message(stream, seq).await
    } else if let Some(nanos) = since_unix_nanos {
        let time = SystemTime::UNIX_EPOCH + Duration::from_nanos(nanos);
        client.get_message_at(stream, time).await
    } else {
        let filter = last_for.unwrap_or(">");
        client.get_last_message(stream, filter).await
    }
}

/// Lists up to `limit` messages, and says where to go on if there are more.
async fn view(
    stream: &str,
    filter: &str,
    from: u64,
    limit: usize,
    client: &Client,
    output: Output,
) -> anyhow::Result<()> {
    // One message beyond the limit shows whether there are more.
    let mut messages = client
        .list_messages(stream, filter, from, limit.saturating_add(1))
        .await?;
    let beyond_limit = messages.split_off(limit.min(messages.len()));

    let mut text = message::to_table(&messages);
    if let Some(next) = beyond_limit.last() {
        text += &format!("\n\nThere are more: --from {}", next.seq);
        // The JSON is a plain list, with no place to say this.
        if output.json {
            output.warn(format!(
                "there are more than {limit} messages; raise --limit, or go on with --from {}",
                next.seq
            ));
        }
    }
    output.show(
        Vec::from_iter(messages.iter().map(views::Message::from)),
        text,
    )
}

async fn digest(stream: &str, client: &Client, output: Output) -> anyhow::Result<()> {
    let replica = client.digest_replica(stream).await?;
    let node = replica.node;
    let index = replica.applied_index;
    let digest = format!("{:016x}", replica.digest);
    output.show(
        json!({ "stream": stream, "node": node, "applied_index": index, "digest": digest }),
        format!("{digest} at log index {index} on node {node}"),
    )
}
