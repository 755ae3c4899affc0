//! `tally counter`: changes and reads counters.
//!
//! This file has the commands and the calls, `terms` has the flags of an increment, and `show`
//! prints the answers. `sum` and `import` have the commands for many counters at once.

mod import;
mod show;
mod sum;
pub mod terms;

use anyhow::ensure;
use serde_json::json;
use tallystream_client::{AddOptions, BigInt, Client, Counters, Error};
use tallystream_core::stream::number::Number;

use self::terms::{INCREMENTS_HELP, Increment, Scope, Terms, parse_number};
use crate::cli::{
    options::{Freshness, Global},
    output::{Output, counted},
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
        flags: IncrementFlags,
    },
    /// Add to several counters of one stream, to all or to none
    Batch {
        #[arg(value_name = "SUBJECT=AMOUNT", required = true, value_parser = Increment::parse, help = INCREMENTS_HELP)]
        increments: Vec<Increment>,
        #[command(flatten)]
        scope: Scope,
        #[command(flatten)]
        flags: IncrementFlags,
    },
    /// Print a counter's value, and its holds, sources or portions if it has any
    Get {
        #[command(flatten)]
        counter: CounterName,
        /// Also print its totals in the present windows
        #[arg(long)]
        windows: bool,
        /// Print the value that it had at this time, such as 2026-01-31T12:00:00Z or 2026-01-31
        #[arg(long, value_name = "TIME", conflicts_with_all = ["windows", "stale"])]
        at: Option<String>,
        #[command(flatten)]
        freshness: Freshness,
    },
    /// Sum the values of counters, or their totals over a span of time
    Sum(sum::SumArgs),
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
    /// Give a counter a value, and leave its windows' totals alone
    Set {
        #[command(flatten)]
        counter: CounterName,
        #[arg(allow_negative_numbers = true, value_parser = parse_number)]
        value: BigInt,
        /// Only if it has this value; that of a counter which does not exist is 0
        #[arg(long, value_name = "OLD", allow_negative_numbers = true, value_parser = parse_number)]
        if_value: Option<BigInt>,
    },
    /// Check a file, and count each of its rows once, however often this is run
    Import(import::Args),
    /// Print the values of counters as JSON Lines or CSV, as they were at one point in time
    Export(sum::ExportArgs),
    /// Bring a counter to zero, and purge its earlier messages
    Reset(CounterName),
    /// Delete a counter
    Rm(CounterName),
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
    flags: IncrementFlags,
}

// The flags of a command that makes increments.
#[derive(clap::Args)]
pub struct IncrementFlags {
    #[command(flatten)]
    terms: Terms,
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
    /// Print the answer that this would get, and change nothing
    #[arg(long)]
    dry_run: bool,
}

impl From<IncrementFlags> for AddOptions {
    fn from(flags: IncrementFlags) -> Self {
        Self::from(flags.terms)
            .msg_id(flags.msg_id.unwrap_or_default())
            .txn_id(flags.txn.unwrap_or_default())
    }
}

pub async fn run(command: Command, global: &Global, output: Output) -> anyhow::Result<()> {
    let client = &match command {
        Command::Import(_) | Command::Export(_) => global.bulk_client()?,
        _ => global.client()?,
    };
    match command {
        Command::Incr(change) => add(change, 1, client, output).await,
        Command::Decr(change) => add(change, -1, client, output).await,
        Command::Transfer {
            from,
            to,
            amount,
            scope,
            flags,
        } => transfer([from, to], amount, flags, &scope.counters(client), output).await,
        Command::Batch {
            increments,
            scope,
            flags,
        } => add_batch(increments, flags, &scope.counters(client), output).await,
        Command::Get {
            counter,
            windows,
            at,
            freshness,
        } => {
            let counters = counter.scope.counters(&freshness.client(client));
            let entry = match at {
                Some(time) => counters.get_entry_at(&counter.subject, time).await?,
                None => counters.get_entry(&counter.subject).await?,
            };
            show::entry(&entry, windows, output)
        }
        Command::Sum(args) => sum::sum(args, client, output).await,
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
        Command::Set {
            counter: CounterName { subject, scope },
            value,
            if_value,
        } => set(&subject, value, if_value, &scope.counters(client), output).await,
        Command::Import(args) => import::run(args, client, output).await,
        Command::Export(args) => sum::export(args, client).await,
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
        flags,
    } = change;
    let amount = Number::parse_amount(&amount).map_err(Error::NotApplied)?;
    let amount = BigInt::from(amount) * sign;

    let counters = counter.scope.counters(client);
    let subject = &counter.subject;
    let is_dry_run = flags.dry_run;
    let added = if is_dry_run {
        counters.dry_run(subject, amount, flags.into()).await?
    } else {
        counters.add_with(subject, amount, flags.into()).await?
    };
    show::added(subject, &added, is_dry_run, output)
}

async fn transfer(
    subjects: [String; 2],
    amount: BigInt,
    flags: IncrementFlags,
    counters: &Counters,
    output: Output,
) -> anyhow::Result<()> {
    let [from, to] = &subjects;
    let is_dry_run = flags.dry_run;
    let answers = if is_dry_run {
        counters
            .dry_run_transfer(from, to, amount, flags.into())
            .await?
    } else {
        counters.transfer(from, to, amount, flags.into()).await?
    };
    show::batch(&subjects, &answers, is_dry_run, output)
}

/// Adds all `increments` or none. Each has the `flags`, but only the first has the message id.
async fn add_batch(
    increments: Vec<Increment>,
    flags: IncrementFlags,
    counters: &Counters,
    output: Output,
) -> anyhow::Result<()> {
    let is_dry_run = flags.dry_run;
    let mut options = AddOptions::from(flags);
    let mut batch = Vec::new();
    for increment in increments {
        batch.push(increment.with(&options));
        options = options.msg_id("");
    }

    let subjects = Vec::from_iter(batch.iter().map(|(subject, ..)| subject.clone()));
    let answers = if is_dry_run {
        counters.dry_run_atomic(batch).await?
    } else {
        counters.add_atomic(batch).await?
    };
    show::batch(&subjects, &answers, is_dry_run, output)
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

async fn set(
    subject: &str,
    value: BigInt,
    if_value: Option<BigInt>,
    counters: &Counters,
    output: Output,
) -> anyhow::Result<()> {
    let set = match if_value {
        Some(expected) => counters.set_if(subject, value.clone(), expected).await?,
        None => counters.set(subject, value.clone()).await?,
    };
    output.show(
        show::replaced_json(&set.stream, set.seq, &value, &set.previous),
        format!("Set {subject} from {} to {value}", set.previous),
    )
}

async fn reset(subject: &str, counters: &Counters, output: Output) -> anyhow::Result<()> {
    let reset = counters.reset(subject).await?;
    output.show(
        show::replaced_json(&reset.stream, reset.seq, &BigInt::ZERO, &reset.previous),
        format!("Reset {subject} from {} to 0", reset.previous),
    )
}
