//! `tally counter`: changes and reads counters.
//!
//! This file has the flags and the calls, and `show` prints the answers.

mod show;

use anyhow::ensure;
use serde_json::json;
use tallystream_client::{Ack, AddOptions, BigInt, Client, Counters, Error, Header};
use tallystream_core::stream::counters::number::Number;

use crate::cli::{
    input,
    options::Freshness,
    output::{Output, ack_json, counted},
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
        #[arg(value_parser = parse_number)]
        amount: BigInt,
        #[command(flatten)]
        scope: Scope,
        #[command(flatten)]
        terms: Terms,
    },
    /// Add to several counters of one stream, to all or to none
    Batch {
        #[arg(value_name = "SUBJECT=AMOUNT", required = true, value_parser = parse_increment)]
        increments: Vec<(String, BigInt)>,
        #[command(flatten)]
        scope: Scope,
        #[command(flatten)]
        terms: Terms,
    },
    /// Print a counter's value, and its sources or portions if it has any
    Get {
        #[command(flatten)]
        counter: CounterName,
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
    Recount(CounterName),
    /// Bring a counter to zero, and purge its earlier messages
    Reset(CounterName),
    /// Delete a counter
    Rm(CounterName),
}

// The stream in which a command looks for its counters.
#[derive(clap::Args)]
pub struct Scope {
    /// The stream [default: the one that covers the subject]
    #[arg(long, value_name = "NAME")]
    stream: Option<String>,
}

impl Scope {
    fn counters(&self, client: &Client) -> Counters {
        client
            .counters()
            .in_stream(self.stream.clone().unwrap_or_default())
    }
}

#[derive(clap::Args)]
pub struct CounterName {
    subject: String,
    #[command(flatten)]
    scope: Scope,
}

// The arguments of `incr` and `decr`.
#[derive(clap::Args)]
pub struct Change {
    #[command(flatten)]
    counter: CounterName,
    /// A whole number of any size
    #[arg(default_value = "1", allow_negative_numbers = true)]
    amount: String,
    #[command(flatten)]
    terms: Terms,
}

// The bounds, ids and headers that go with an increment.
#[derive(clap::Args)]
pub struct Terms {
    /// Refuse to leave a counter below this; in a transfer, the one that gives
    #[arg(long, value_name = "N", allow_negative_numbers = true, value_parser = parse_number)]
    min: Option<BigInt>,
    /// Refuse to leave a counter above this; in a transfer, the one that takes
    #[arg(long, value_name = "N", allow_negative_numbers = true, value_parser = parse_number)]
    max: Option<BigInt>,
    /// Count once per id, within the stream's duplicate window
    #[arg(long, value_name = "ID", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    msg_id: Option<String>,
    /// Count once per id, within the counter's last transactions
    #[arg(
        long,
        alias = "txn-id",
        value_name = "ID",
        value_parser = clap::builder::NonEmptyStringValueParser::new()
    )]
    txn: Option<String>,
    /// A header to store with the increment; may be repeated
    #[arg(short = 'H', long = "header", value_name = "Name:value", value_parser = input::header)]
    headers: Vec<Header>,
}

fn parse_number(text: &str) -> Result<BigInt, String> {
    Number::parse_amount(text)
        .map(BigInt::from)
        .map_err(|_| "expected a whole number".to_owned())
}

fn parse_increment(text: &str) -> Result<(String, BigInt), String> {
    let (subject, amount) = text.rsplit_once('=').ok_or("expected SUBJECT=AMOUNT")?;
    Ok((subject.to_owned(), parse_number(amount)?))
}

impl From<Terms> for AddOptions {
    fn from(terms: Terms) -> Self {
        let mut options = Self::default()
            .msg_id(terms.msg_id.unwrap_or_default())
            .txn_id(terms.txn.unwrap_or_default());
        options.min = terms.min;
        options.max = terms.max;
        options.headers = terms.headers;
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
            let counters = scope.counters(client);
            let answers = counters.transfer(&from, &to, amount, terms.into()).await?;
            show::batch([&from, &to], &answers, output)
        }
        Command::Batch {
            increments,
            scope,
            terms,
        } => add_batch(&increments, terms.into(), &scope.counters(client), output).await,
        Command::Get { counter, freshness } => {
            let counters = counter.scope.counters(&freshness.client(client));
            let entry = counters.get_entry(&counter.subject).await?;
            show::entry(&entry, output)
        }
        Command::Ls {
            filters,
            scope,
            freshness,
        } => {
            let counters = scope.counters(&freshness.client(client));
            let entries = counters.get_entries(filters).await?;
            show::list(&entries, output)
        }
        Command::Watch { filter, scope } => {
            let mut watch = scope.counters(client).watch(&filter).await?;
            loop {
                show::update(&watch.next().await?, output)?;
            }
        }
        Command::Recount(CounterName { subject, scope }) => {
            recount(&subject, &scope.counters(client), output).await
        }
        Command::Reset(CounterName { subject, scope }) => {
            reset(&subject, &scope.counters(client), output).await
        }
        Command::Rm(CounterName { subject, scope }) => {
            let purged = scope.counters(client).delete(&subject).await?;
            output.show(
                json!({ "subject": subject, "purged": purged }),
                format!("Deleted {subject} and its {}", counted(purged, "message")),
            )
        }
    }
}

/// Adds the amount of `change` if `sign` is 1, and subtracts it if `sign` is -1.
async fn add(change: Change, sign: i8, client: &Client, output: Output) -> anyhow::Result<()> {
    let Change {
        counter,
        amount,
        terms,
    } = change;
    let amount = Number::parse_amount(&amount).map_err(Error::NotApplied)?;
    let amount = BigInt::from(amount) * sign;

    let counters = counter.scope.counters(client);
    let added = counters
        .add_with(&counter.subject, amount, terms.into())
        .await?;
    show::added(&added, output)
}

/// Adds all `increments` or none. Each has the same `options`, but only the first has the message
/// id.
async fn add_batch(
    increments: &[(String, BigInt)],
    mut options: AddOptions,
    counters: &Counters,
    output: Output,
) -> anyhow::Result<()> {
    let mut batch = Vec::new();
    for (subject, amount) in increments {
        batch.push((subject, amount.clone(), options.clone()));
        options = options.msg_id("");
    }

    let answers = counters.add_atomic(batch).await?;
    let subjects = increments.iter().map(|(subject, _)| subject);
    show::batch(subjects, &answers, output)
}

/// Shows a recount, and fails if that does not agree with the counter's value.
async fn recount(subject: &str, counters: &Counters, output: Output) -> anyhow::Result<()> {
    let recount = counters.recount(subject).await?;
    show::recount(subject, &recount, output)?;
    ensure!(
        recount.consistent,
        "the stored increments do not account for the value; were messages between them deleted?"
    );
    Ok(())
}

async fn reset(subject: &str, counters: &Counters, output: Output) -> anyhow::Result<()> {
    let reset = counters.reset(subject).await?;

    let ack = Ack {
        stream: reset.stream,
        seq: reset.seq,
        val: "0".into(),
        ..Ack::default()
    };
    let mut json = ack_json(&ack);
    json["previous"] = reset.previous.to_string().into();
    output.show(
        json,
        format!("Reset {subject} from {} to 0", reset.previous),
    )
}
