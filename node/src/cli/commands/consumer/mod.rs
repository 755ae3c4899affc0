//! `tally consumer`.

mod read;

use anyhow::ensure;
use serde_json::json;
use tallystream_client::{
    Client, Error,
    consumer::{ConsumerConfig, ConsumerInfo, SequencePair},
};

use crate::{
    api::{json::merge_consumer, reports},
    cli::{
        options::Freshness,
        output::{Output, notable_settings, table},
    },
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
        consumer: One,
        #[command(flatten)]
        freshness: Freshness,
    },
    /// Change the settings given, and keep the others
    Edit {
        #[command(flatten)]
        consumer: One,
        #[command(flatten)]
        settings: Settings,
    },
    /// Pull the next messages, and acknowledge them
    Next(read::NextArgs),
    /// Print messages as they are pushed, and acknowledge them
    Sub(read::SubArgs),
    /// Print ack samples, and notices of messages that run out of deliveries
    Events(One),
    /// Delete a consumer
    Rm(One),
}

#[derive(clap::Args)]
pub struct One {
    stream: String,
    name: String,
}

pub async fn run(command: Command, client: &Client, output: Output) -> anyhow::Result<()> {
    match command {
        Command::Add {
            stream,
            name,
            ephemeral,
            settings,
        } => {
            let mut config = ConsumerConfig {
                ephemeral,
                ..ConsumerConfig::default()
            };
            merge_consumer(&mut config, &settings.given(name)?).map_err(Error::NotApplied)?;
            ensure!(
                ephemeral || !config.name.is_empty(),
                "the consumer needs a name, or --ephemeral"
            );
            show_info(
                client.create_consumer(&stream, config).await?.cached_info(),
                output,
            )
        }
        Command::Ls { stream, freshness } => {
            show_list(&freshness.of(client).list_consumers(&stream).await?, output)
        }
        Command::Info {
            consumer: One { stream, name },
            freshness,
        } => show_info(
            freshness
                .of(client)
                .consumer(&stream, &name)
                .await?
                .cached_info(),
            output,
        ),
        Command::Edit {
            consumer: One { stream, name },
            settings,
        } => {
            let given = settings.given(Some(name.clone()))?;
            ensure!(
                given.len() > 1,
                "no setting was given; `tally consumer edit --help` lists them"
            );
            let mut config = client
                .consumer(&stream, &name)
                .await?
                .cached_info()
                .config
                .clone()
                .unwrap_or_default();
            merge_consumer(&mut config, &given).map_err(Error::NotApplied)?;
            show_info(
                client.update_consumer(&stream, config).await?.cached_info(),
                output,
            )
        }
        Command::Next(args) => read::next(args, client, output).await,
        Command::Sub(args) => read::sub(args, client, output).await,
        Command::Events(One { stream, name }) => {
            read::events(&client.consumer(&stream, &name).await?, output).await
        }
        Command::Rm(One { stream, name }) => {
            client.delete_consumer(&stream, &name).await?;
            output.show(
                json!({ "stream": stream, "consumer": name, "deleted": true }),
                format!("Deleted consumer {name}"),
            )
        }
    }
}

fn filters(config: &ConsumerConfig) -> String {
    if config.filter_subjects.is_empty() {
        ">".to_owned()
    } else {
        config.filter_subjects.join(", ")
    }
}

fn undelivered(info: &ConsumerInfo) -> String {
    format!(
        "{}{}",
        info.num_pending,
        if info.num_pending_is_partial {
            " or more"
        } else {
            ""
        }
    )
}

fn show_list(consumers: &[ConsumerInfo], output: Output) -> anyhow::Result<()> {
    let rows = consumers.iter().map(|info| {
        let config = info.config.clone().unwrap_or_default();
        let floor = info.ack_floor.unwrap_or_default().stream_seq;

        [
            config.name.clone(),
            filters(&config),
            undelivered(info),
            info.num_ack_pending.to_string(),
            floor.to_string(),
        ]
    });
    let headings = [
        "Name",
        "Subjects",
        "Undelivered",
        "Unacknowledged",
        "Ack floor",
    ];
    let text = if consumers.is_empty() {
        "No consumers".to_owned()
    } else {
        table(&headings, rows)
    };
    output.show(consumers.iter().map(reports::consumer).collect(), text)
}

fn show_info(info: &ConsumerInfo, output: Output) -> anyhow::Result<()> {
    let config = info.config.clone().unwrap_or_default();
    let position = |pair: Option<SequencePair>| {
        let SequencePair {
            stream_seq,
            consumer_seq,
        } = pair.unwrap_or_default();
        format!("message {stream_seq}, delivery {consumer_seq}")
    };
    let rows = [
        ("Consumer", format!("{} of {}", config.name, info.stream)),
        ("Subjects", filters(&config)),
        (
            "Settings",
            notable_settings(&config, &["name", "durable_name", "filter_subjects"]),
        ),
        ("Delivered", position(info.delivered)),
        ("Ack floor", position(info.ack_floor)),
        (
            "Unacknowledged",
            format!(
                "{}, of which {} redelivered",
                info.num_ack_pending, info.num_redelivered
            ),
        ),
        ("Undelivered", undelivered(info)),
    ];
    output.show(
        reports::consumer(info),
        table(&[], rows.map(|(label, value)| [label.to_owned(), value])),
    )
}
