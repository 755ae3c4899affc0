//! `tally hold`: adds, ends and shows holds.

use std::time::Duration;

use tallystream_client::{AddOptions, BigInt, Client, HeldCounter, Hold, HoldState};

use super::counter::terms::{INCREMENTS_HELP, Increment, Scope, Terms, parse_amount};
use crate::{
    api::views::holds as views,
    cli::{
        input,
        options::Freshness,
        output::{Output, limits, printable, short_time, table, table_or},
    },
};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Add to counters of one stream now, and undo that unless it is settled in time
    Add {
        /// An id of your choice; a repeat of it changes nothing
        #[arg(value_parser = parse_new_id)]
        id: String,
        #[arg(value_name = "SUBJECT=AMOUNT", required = true, value_parser = Increment::parse, help = INCREMENTS_HELP)]
        increments: Vec<Increment>,
        #[command(flatten)]
        ttl: Ttl,
        #[command(flatten)]
        scope: Scope,
        #[command(flatten)]
        terms: Terms,
    },
    /// Make a hold's amounts final
    Settle {
        #[command(flatten)]
        hold: HoldName,
        /// Final amounts, also for further counters [default: the held ones]
        #[arg(value_name = "SUBJECT=AMOUNT", value_parser = parse_amount)]
        amounts: Vec<(String, BigInt)>,
        /// Go past the hold's bounds and limits if need be, for work that is already done
        #[arg(long)]
        overdraw: bool,
    },
    /// Undo a hold
    Release(HoldName),
    /// Give an open hold a new deadline
    Extend {
        #[command(flatten)]
        hold: HoldName,
        #[command(flatten)]
        ttl: Ttl,
    },
    /// Show a hold, which may have ended
    Info {
        #[command(flatten)]
        hold: HoldName,
        #[command(flatten)]
        freshness: Freshness,
    },
    /// List the open holds of a stream
    Ls {
        stream: String,
        #[command(flatten)]
        freshness: Freshness,
    },
}

#[derive(clap::Args)]
pub struct HoldName {
    /// The stream of the hold's counters
    stream: String,
    /// The id with which the hold was added
    id: String,
}

#[derive(clap::Args)]
pub struct Ttl {
    /// How long from now the hold stays open, such as 15m
    #[arg(long, value_name = "DURATION", value_parser = input::duration)]
    ttl: Duration,
}

/// An id that looks like an increment is one, and the id has been forgotten. The hold would then
/// lack that increment.
fn parse_new_id(text: &str) -> Result<String, &'static str> {
    match Increment::parse(text) {
        Ok(_) => Err("the hold's id comes first, as in `tally hold add cart-7 stock.lamp=-2`"),
        Err(_) => Ok(text.to_owned()),
    }
}

pub async fn run(command: Command, client: &Client, output: Output) -> anyhow::Result<()> {
    let hold = match command {
        Command::Add {
            id,
            increments,
            ttl,
            scope,
            terms,
        } => {
            let shared = AddOptions::from(terms);
            let increments = increments
                .into_iter()
                .map(|increment| increment.with(&shared));
            scope
                .counters(client)
                .hold(&id, increments, ttl.ttl)
                .await?
        }
        Command::Settle {
            hold,
            amounts,
            overdraw,
        } => {
            let holds = client.holds(hold.stream);
            if overdraw {
                holds.overdraw(&hold.id, amounts).await?
            } else {
                holds.settle_with(&hold.id, amounts).await?
            }
        }
        Command::Release(hold) => client.holds(hold.stream).release(&hold.id).await?,
        Command::Extend { hold, ttl } => {
            client.holds(hold.stream).extend(&hold.id, ttl.ttl).await?
        }
        Command::Info { hold, freshness } => {
            let holds = freshness.client(client).holds(hold.stream);
            holds.get(&hold.id).await?
        }
        Command::Ls { stream, freshness } => {
            let open_holds = freshness.client(client).holds(stream).list().await?;
            return show_list(&open_holds, output);
        }
    };
    output.show(hold_json(&hold), hold_text(&hold))
}

fn hold_text(hold: &Hold) -> String {
    let mut heading = format!(
        "Hold {} in {} is {}",
        printable(&hold.id),
        hold.stream,
        hold.state.name()
    );
    if hold.state == HoldState::Open {
        heading += &format!(
            " until {}",
            humantime::format_rfc3339_seconds(hold.expires_at)
        );
    }
    if hold.duplicate {
        heading += " (a repeat: nothing was changed)";
    }

    let rows = hold.counters.iter().map(|counter| {
        [
            counter.subject.clone(),
            counter.amount.to_string(),
            counter.val.to_string(),
        ]
    });
    let text = format!(
        "{heading}\n\n{}",
        table(&["Subject", "Amount", "Value"], rows)
    );
    let by_counter = hold
        .counters
        .iter()
        .map(|counter| (counter.subject.as_str(), &counter.limits[..]));
    limits::add_to_text(text, by_counter)
}

fn show_list(holds: &[Hold], output: Output) -> anyhow::Result<()> {
    let rows = holds.iter().map(|hold| {
        let amounts = hold
            .counters
            .iter()
            .map(|counter| format!("{}={}", counter.subject, counter.amount));
        [
            hold.id.clone(),
            humantime::format_rfc3339_seconds(hold.expires_at).to_string(),
            Vec::from_iter(amounts).join(" "),
        ]
    });
    let text = table_or("No open holds", &["Id", "Expires", "Amounts"], rows);
    output.show(Vec::from_iter(holds.iter().map(hold_json)), text)
}

fn hold_json(hold: &Hold) -> views::Hold {
    views::Hold {
        stream: hold.stream.clone(),
        id: hold.id.clone(),
        state: hold.state.name(),
        expires_at: short_time(hold.expires_at),
        counters: hold.counters.iter().map(counter_json).collect(),
        duplicate: hold.duplicate,
    }
}

fn counter_json(counter: &HeldCounter) -> views::HeldCounter {
    views::HeldCounter {
        subject: counter.subject.clone(),
        amount: counter.amount.to_string(),
        val: counter.val.to_string(),
        limits: limits::to_json(&counter.limits),
    }
}
