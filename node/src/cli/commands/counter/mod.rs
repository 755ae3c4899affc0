//! `tally counter`.

mod show;

use serde_json::json;
use tallystream_client::{Ack, AddOptions, BigInt, Client, Counters, Error, Header};
use tallystream_core::stream::counters::number::Number;

use self::show::{added_json, added_text, entry_json, parts_text, show_batch, show_recount};
use crate::cli::{
    input,
    options::Freshness,
    output::{Output, ack_json, counted, table},
};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Add to a counter, and print its new value
    Incr(Change),
    /// Subtract from a counter, and print its new value
    Decr(Change),
    /// Move an amount from one counter to another of the same stream, in one step
    Transfer {
        from: String,
        to: String,
        #[arg(value_parser = number)]
        amount: BigInt,
        #[command(flatten)]
        scope: Scope,
        #[command(flatten)]
        terms: Terms,
    },
    /// Add to several counters of one stream, to all or to none
    Batch {
        #[arg(value_name = "SUBJECT=AMOUNT", required = true, value_parser = increment)]
        increments: Vec<(String, BigInt)>,
        #[command(flatten)]
        scope: Scope,
        #[command(flatten)]
        terms: Terms,
    },
    /// Print a counter's value, and its sources or portions if it has any
    Get {
        #[command(flatten)]
        counter: One,
        #[command(flatten)]
        freshness: Freshness,
    },
    /// List counters
    Ls {
        /// Subjects, with or without wildcards [default: all]
        #[arg(value_name = "SUBJECT")]
        filters: Vec<String>,
        #[command(flatten)]
        scope: Scope,
        #[command(flatten)]
        freshness: Freshness,
    },
    /// Print the present values, and then each new one
    Watch {
        /// A subject, with or without wildcards
        #[arg(value_name = "SUBJECT", default_value = ">")]
        filter: String,
        #[command(flatten)]
        scope: Scope,
    },
    /// Add up the stored increments, and compare the sum with the value
    Recount(One),
    /// Bring a counter to zero, and purge its earlier messages
    Reset(One),
    /// Delete a counter
    Rm(One),
}

#[derive(clap::Args)]
pub struct Scope {
    /// The stream [default: the one that covers the subject]
    #[arg(long, value_name = "NAME")]
    stream: Option<String>,
}

impl Scope {
    fn of(&self, client: &Client) -> Counters {
        client
            .counters()
            .in_stream(self.stream.clone().unwrap_or_default())
    }
}

#[derive(clap::Args)]
pub struct One {
    subject: String,
    #[command(flatten)]
    scope: Scope,
}

#[derive(clap::Args)]
pub struct Change {
    #[command(flatten)]
    counter: One,
    /// A whole number of any size
    #[arg(default_value = "1", allow_negative_numbers = true)]
    amount: String,
    #[command(flatten)]
    terms: Terms,
}

#[derive(clap::Args)]
pub struct Terms {
    /// Refuse to leave a counter below this; in a transfer, the one that gives
    #[arg(long, value_name = "N", allow_negative_numbers = true, value_parser = number)]
    min: Option<BigInt>,
    /// Refuse to leave a counter above this; in a transfer, the one that takes
    #[arg(long, value_name = "N", allow_negative_numbers = true, value_parser = number)]
    max: Option<BigInt>,
    /// Count once per id, within the stream's duplicate window
    #[arg(long, value_name = "ID", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    msg_id: Option<String>,
    /// Count once per id, within the counter's last transactions
    #[arg(long, alias = "txn-id", value_name = "ID", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    txn: Option<String>,
    /// A header to store with the increment; may be repeated
    #[arg(short = 'H', long = "header", value_name = "Name:value", value_parser = input::header)]
    headers: Vec<Header>,
}

fn number(text: &str) -> Result<BigInt, String> {
    Number::increment(text)
        .map(BigInt::from)
        .map_err(|_| "expected a whole number".to_owned())
}

fn increment(text: &str) -> Result<(String, BigInt), String> {
    let (subject, amount) = text.rsplit_once('=').ok_or("expected SUBJECT=AMOUNT")?;
    Ok((subject.to_owned(), number(amount)?))
}

impl From<Terms> for AddOptions {
    fn from(terms: Terms) -> Self {
        let mut options = Self::default()
            .msg_id(terms.msg_id.unwrap_or_default())
            .txn_id(terms.txn.unwrap_or_default());
        (options.min, options.max, options.headers) = (terms.min, terms.max, terms.headers);
        options
    }
}

pub async fn run(command: Command, client: &Client, output: Output) -> anyhow::Result<()> {
    match command {
        Command::Incr(change) => add(change, 1, client, output).await,
        Command::Decr(change) => add(change, -1, client, output).await,
        Command::Transfer {
            from,
            to,
            amount,
            scope,
            terms,
        } => {
            let added = scope
                .of(client)
                .transfer(&from, &to, amount, terms.into())
                .await?;
            show_batch([&from, &to].into_iter().zip(&added), output)
        }
        Command::Batch {
            increments,
            scope,
            terms,
        } => {
            let (first, mut batch) = (AddOptions::from(terms), Vec::new());
            for (subject, amount) in &increments {
                batch.push((
                    subject,
                    amount.clone(),
                    if batch.is_empty() {
                        first.clone()
                    } else {
                        first.clone().msg_id("")
                    },
                ));
            }
            let added = scope.of(client).add_atomic(batch).await?;
            show_batch(
                increments.iter().map(|(subject, _)| subject).zip(&added),
                output,
            )
        }
        Command::Get { counter, freshness } => {
            let entry = counter
                .scope
                .of(&freshness.of(client))
                .get_entry(&counter.subject)
                .await?;
            output.show(
                entry_json(&entry),
                format!("{}{}", entry.val, parts_text(&entry)),
            )
        }
        Command::Ls {
            filters,
            scope,
            freshness,
        } => {
            let entries = scope.of(&freshness.of(client)).get_entries(filters).await?;
            let rows = entries.iter().map(|entry| {
                [
                    entry.subject.clone(),
                    entry.val.to_string(),
                    entry.stream.clone(),
                ]
            });
            let text = if entries.is_empty() {
                "No counters".to_owned()
            } else {
                table(&["Subject", "Value", "Stream"], rows)
            };
            output.show(entries.iter().map(entry_json).collect(), text)
        }
        Command::Watch { filter, scope } => {
            let mut watch = scope.of(client).watch(&filter).await?;
            loop {
                let entry = watch.next().await?;
                output.show(
                    entry_json(&entry),
                    format_args!("{} {} ({:+})", entry.subject, entry.val, entry.incr),
                )?;
            }
        }
        Command::Recount(One { subject, scope }) => {
            show_recount(&subject, &scope.of(client).recount(&subject).await?, output)
        }
        Command::Reset(One { subject, scope }) => {
            let reset = scope.of(client).reset(&subject).await?;
            let mut ack = ack_json(&Ack {
                stream: reset.stream,
                seq: reset.seq,
                val: "0".into(),
                ..Ack::default()
            });
            ack["previous"] = reset.previous.to_string().into();
            output.show(ack, format!("Reset {subject} from {} to 0", reset.previous))
        }
        Command::Rm(One { subject, scope }) => {
            let purged = scope.of(client).delete(&subject).await?;
            output.show(
                json!({ "subject": subject, "purged": purged }),
                format!("Deleted {subject} and its {}", counted(purged, "message")),
            )
        }
    }
}

async fn add(change: Change, sign: i8, client: &Client, output: Output) -> anyhow::Result<()> {
    let amount = BigInt::from(Number::increment(&change.amount).map_err(Error::NotApplied)?) * sign;
    let added = change
        .counter
        .scope
        .of(client)
        .add_with(&change.counter.subject, amount, change.terms.into())
        .await?;
    output.warn_of_mismatch(added.mismatch);
    output.show(added_json(&added), added_text(&added))
}
