//! `tally consumer`: manages consumers, and reads through them.
//!
//! This file manages them, `read` takes their messages and events, and `show` prints their settings
//! and positions. The flags for a consumer's settings come from `setting_flags`.

mod read;
mod show;

use std::time::SystemTime;

use anyhow::ensure;
use serde_json::json;
use tallystream_client::{
    Client, Error,
    consumer::{Consumer, ConsumerConfig},
};

use crate::{
    api::json::merge_consumer,
    cli::{input, options::Freshness, output::Output},
};

type Settings = crate::cli::setting_flags::SettingFlags<ConsumerConfig>;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Create a consumer
    Add {
        stream: String,
        /// May be left out with --ephemeral, or if --config has it
        #[arg(required_unless_present_any = ["ephemeral", "config"])]
        name: Option<String>,
        /// Remove it soon after its last reader has gone
        #[arg(long)]
        ephemeral: bool,
        #[command(flatten)]
        settings: Settings,
    },
    /// List a stream's consumers
    Ls {
        stream: String,
        #[command(flatten)]
        freshness: Freshness,
    },
    /// Show a consumer's settings and position
    Info {
        #[command(flatten)]
        consumer: ConsumerName,
        #[command(flatten)]
        freshness: Freshness,
    },
    /// Change the settings given, and keep the others
    Edit {
        #[command(flatten)]
        consumer: ConsumerName,
        #[command(flatten)]
        settings: Settings,
    },
    /// Stop a consumer's deliveries for a while
    Pause {
        #[command(flatten)]
        consumer: ConsumerName,
        /// A duration such as 2h, or the time at which the pause ends
        #[arg(value_parser = input::instant_ahead)]
        until: SystemTime,
    },
    /// End a consumer's pause
    Resume(ConsumerName),
    /// Pull the next messages, and acknowledge them
    Next(read::NextArgs),
    /// Print messages as they are pushed, and acknowledge them
    Sub(read::SubArgs),
    /// Print ack samples, and notices of messages that run out of deliveries
    Events(ConsumerName),
    /// Delete a consumer
    Rm(ConsumerName),
}

#[derive(clap::Args)]
pub struct ConsumerName {
    stream: String,
    name: String,
}

impl ConsumerName {
    async fn open(&self, client: &Client) -> Result<Consumer, Error> {
        client.consumer(&self.stream, &self.name).await
    }
}

pub async fn run(command: Command, client: &Client, output: Output) -> anyhow::Result<()> {
    match command {
        Command::Add {
            stream,
            name,
            ephemeral,
            settings,
        } => {
            let config = new_config(name, ephemeral, settings)?;
            let consumer = client.create_consumer(&stream, config).await?;
            show::info(consumer.cached_info(), output)
        }
        Command::Ls { stream, freshness } => {
            let consumers = freshness.client(client).list_consumers(&stream).await?;
            show::list(&consumers, output)
        }
        Command::Info {
            consumer,
            freshness,
        } => {
            let consumer = consumer.open(&freshness.client(client)).await?;
            show::info(consumer.cached_info(), output)
        }
        Command::Edit { consumer, settings } => {
            let consumer = edit(&consumer, settings, client).await?;
            show::info(consumer.cached_info(), output)
        }
        Command::Pause { consumer, until } => show::info(
            &consumer.open(client).await?.pause_until(until).await?,
            output,
        ),
        Command::Resume(consumer) => {
            show::info(&consumer.open(client).await?.resume().await?, output)
        }
        Command::Next(args) => read::next(args, client, output).await,
        Command::Sub(args) => read::sub(args, client, output).await,
        Command::Events(consumer) => read::events(&consumer.open(client).await?, output).await,
        Command::Rm(ConsumerName { stream, name }) => {
            client.delete_consumer(&stream, &name).await?;
            output.show(
                json!({ "stream": stream, "consumer": name, "deleted": true }),
                format!("Deleted consumer {name}"),
            )
        }
    }
}

fn new_config(
    name: Option<String>,
    ephemeral: bool,
    settings: Settings,
) -> anyhow::Result<ConsumerConfig> {
    let mut config = ConsumerConfig {
        ephemeral,
        ..ConsumerConfig::default()
    };
    merge_consumer(&mut config, &settings.given(name)?).map_err(Error::NotApplied)?;
    ensure!(
        ephemeral || !config.name.is_empty(),
        "the consumer needs a name, or --ephemeral"
    );
    Ok(config)
}

/// Reads a consumer's settings, and sends them back with the given ones on top.
async fn edit(
    target: &ConsumerName,
    settings: Settings,
    client: &Client,
) -> anyhow::Result<Consumer> {
    let given = settings.given(Some(target.name.clone()))?;
    // The name is always among them.
    ensure!(
        given.len() > 1,
        "no setting was given; `tally consumer edit --help` lists them"
    );

    let consumer = target.open(client).await?;
    let mut config = consumer.cached_info().config.clone().unwrap_or_default();
    // The server keeps it, unless a new `ack_wait` is to take its place.
    config.backoff = None;
    merge_consumer(&mut config, &given).map_err(Error::NotApplied)?;
    Ok(client.update_consumer(&target.stream, config).await?)
}
