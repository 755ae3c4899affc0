//! `tally consumer next`, `sub` and `events`. A message is acknowledged only after it has been
//! printed.

use std::{pin::pin, time::Duration};

use anyhow::ensure;
use futures_util::future::try_join_all;
use serde_json::{Value, json};
use tallystream_client::{
    Client,
    consumer::{Consumer, ConsumerEventKind, Delivery},
};

use super::One;
use crate::{
    cli::output::{Output, counted, duration, message, unix_time},
    server::interruption,
};

/// Small, so that a reader whose output is slow keeps few messages from other workers.
const WINDOW: u32 = 64;

#[derive(clap::Args)]
pub struct NextArgs {
    #[command(flatten)]
    consumer: One,
    /// Take up to this many of the messages that are there
    #[arg(long, value_name = "N", default_value = "1", value_parser = clap::value_parser!(u32).range(1..=1000))]
    count: u32,
    /// How long to wait for the first
    #[arg(long, value_name = "DURATION", default_value = "5s", value_parser = humantime::parse_duration)]
    wait: Duration,
    /// Leave them unacknowledged
    #[arg(long, group = "answer")]
    no_ack: bool,
    /// Have them delivered again, at once or after a delay
    #[arg(long, group = "answer", value_name = "DELAY", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "0s", value_parser = humantime::parse_duration)]
    nak: Option<Duration>,
    /// Give them up for good
    #[arg(long, group = "answer")]
    term: bool,
}

#[derive(clap::Args)]
pub struct SubArgs {
    #[command(flatten)]
    consumer: One,
    /// Stop after this many [default: at Ctrl-C]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// Leave them unacknowledged
    #[arg(long)]
    no_ack: bool,
}

fn to_json(delivery: &Delivery) -> Value {
    let mut object = message::to_json(&delivery.message);
    object["consumer_seq"] = delivery.consumer_seq.into();
    object["deliveries"] = delivery.deliveries.into();
    object["pending"] = delivery.pending.into();
    object
}

fn to_text(delivery: &Delivery) -> String {
    let note = if delivery.deliveries > 1 {
        format!(" (delivered {} times)", delivery.deliveries)
    } else {
        String::new()
    };
    message::to_text(&delivery.message, &note)
}

pub async fn next(args: NextArgs, client: &Client, output: Output) -> anyhow::Result<()> {
    let consumer = client
        .consumer(&args.consumer.stream, &args.consumer.name)
        .await?;
    let mut deliveries = consumer.fetch(args.count, args.wait).await?;
    ensure!(
        !deliveries.is_empty(),
        "no message came within {}; `tally consumer info` shows what is undelivered and \
         unacknowledged",
        humantime::format_duration(args.wait)
    );
    while let Some(rest) = args
        .count
        .checked_sub(deliveries.len() as u32)
        .filter(|rest| *rest > 0)
        && let more @ [_, ..] = &*consumer.fetch(rest, Duration::ZERO).await?
    {
        deliveries.extend_from_slice(more);
    }
    let text = deliveries
        .iter()
        .map(to_text)
        .collect::<Vec<_>>()
        .join("\n\n");
    output.show(deliveries.iter().map(to_json).collect(), text)?;
    let answer = async |delivery: &Delivery| match args.nak {
        Some(delay) => delivery.nak(delay).await,
        None if args.term => delivery.term().await,
        None => delivery.double_ack().await,
    };
    try_join_all(deliveries.iter().filter(|_| !args.no_ack).map(answer)).await?;
    Ok(())
}

pub async fn sub(args: SubArgs, client: &Client, output: Output) -> anyhow::Result<()> {
    let (mut interrupted, count) = (pin!(interruption()?), args.count.unwrap_or(u64::MAX));
    let consumer = client
        .consumer(&args.consumer.stream, &args.consumer.name)
        .await?;
    let mut subscription = consumer.subscribe(count.min(WINDOW.into()) as u32).await?;
    let print = async {
        for _ in 0..count {
            let delivery = subscription.next().await?;
            output.show(to_json(&delivery), to_text(&delivery) + "\n")?;
            if !args.no_ack {
                delivery.ack().await;
            }
        }
        anyhow::Ok(())
    };
    let printed = tokio::select! {
        printed = print => printed,
        () = &mut interrupted => Ok(()),
    };
    // After a failure of the cluster, closing would only wait as long again.
    if printed
        .as_ref()
        .is_err_and(|error| error.is::<tallystream_client::Error>())
    {
        return printed;
    }
    subscription.close().await?;
    printed
}

pub async fn events(consumer: &Consumer, output: Output) -> anyhow::Result<()> {
    let mut events = consumer.events().await?;
    loop {
        let event = events.next().await?;
        let (seq, times) = (event.stream_seq, counted(event.deliveries, "time"));
        let (kind, text) = match event.kind() {
            ConsumerEventKind::AckSample => (
                "ack_sample",
                format!(
                    "Message {seq} was delivered {times}, and acked after {}",
                    duration(event.elapsed / 1000 * 1000)
                ),
            ),
            ConsumerEventKind::MaxDeliveries => (
                "max_deliveries",
                format!("Message {seq} was delivered {times}, which is the most"),
            ),
            ConsumerEventKind::Unspecified => continue,
        };
        let object = json!({
            "kind": kind,
            "number": event.number,
            "time": unix_time(event.time_unix_nanos),
            "stream_seq": seq,
            "consumer_seq": event.consumer_seq,
            "deliveries": event.deliveries,
            "elapsed": event.elapsed,
        });
        output.show(object, text)?;
    }
}
