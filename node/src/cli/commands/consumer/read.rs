//! `tally consumer next`, `sub` and `events`. A message is acknowledged only after it has been
//! printed.

use std::{pin::pin, time::Duration};

use anyhow::ensure;
use futures_util::future::try_join_all;
use serde_json::json;
use tallystream_client::{
    Client, Error,
    consumer::{Consumer, ConsumerEventKind, Delivery},
};
use tallystream_core::stream::names::check_term_reason;

use super::ConsumerName;
use crate::{
    api::views::consumers as views,
    cli::output::{Output, counted, duration, message, unix_time},
    server::interruption,
};

/// How many deliveries `sub` asks for ahead. It is small, so that a reader whose output is slow
/// keeps few messages from other readers.
const WINDOW: u32 = 64;

#[derive(clap::Args)]
pub struct NextArgs {
    #[command(flatten)]
    consumer: ConsumerName,
    /// Take up to this many of the messages that are there
    #[arg(
        long,
        value_name = "N",
        default_value = "1",
        value_parser = clap::value_parser!(u32).range(1..=1000)
    )]
    count: u32,
    /// How long to wait for the first
    #[arg(
        long,
        value_name = "DURATION",
        default_value = "5s",
        value_parser = crate::cli::input::duration
    )]
    wait: Duration,
    /// Leave them unacknowledged
    #[arg(long, group = "answer")]
    no_ack: bool,
    /// Have them delivered again, at once or after a delay
    #[arg(long, group = "answer", value_name = "DELAY", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "0s", value_parser = crate::cli::input::duration)]
    nak: Option<Duration>,
    /// Give them up for good
    #[arg(long, group = "answer")]
    term: bool,
    /// With --term: why, for their dead letters
    #[arg(long, value_name = "TEXT", requires = "term", value_parser = term_reason)]
    reason: Option<String>,
}

#[derive(clap::Args)]
pub struct SubArgs {
    #[command(flatten)]
    consumer: ConsumerName,
    /// Stop after this many [default: at Ctrl-C]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// Leave them unacknowledged
    #[arg(long)]
    no_ack: bool,
}

/// A reason is checked before the fetch, so that a bad one uses up no delivery.
fn term_reason(text: &str) -> Result<String, String> {
    check_term_reason(text).map_err(|error| error.message)?;
    Ok(text.to_owned())
}

fn to_json(delivery: &Delivery) -> views::Delivery {
    views::Delivery {
        message: (&delivery.message).into(),
        consumer_seq: delivery.consumer_seq,
        deliveries: delivery.deliveries,
        pending: delivery.pending,
    }
}

fn to_text(delivery: &Delivery) -> String {
    let note = if delivery.deliveries > 1 {
        format!(" (delivered {} times)", delivery.deliveries)
    } else {
        String::new()
    };
    message::to_text(&delivery.message, &note)
}

/// Pulls messages, prints them, and then answers each as the flags say.
pub async fn next(args: NextArgs, client: &Client, output: Output) -> anyhow::Result<()> {
    let consumer = args.consumer.open(client).await?;
    let deliveries = fetch(&consumer, args.count, args.wait).await?;

    let texts: Vec<_> = deliveries.iter().map(to_text).collect();
    output.show(
        Vec::from_iter(deliveries.iter().map(to_json)),
        texts.join("\n\n"),
    )?;

    if !args.no_ack {
        try_join_all(deliveries.iter().map(|delivery| answer(delivery, &args))).await?;
    }
    Ok(())
}

/// Waits for the first delivery, and then takes those that are there, up to `count` in all.
async fn fetch(consumer: &Consumer, count: u32, wait: Duration) -> anyhow::Result<Vec<Delivery>> {
    let mut deliveries = consumer.fetch(count, wait).await?;
    let pause = Duration::from_nanos(consumer.cached_info().pause_remaining);
    ensure!(
        !deliveries.is_empty() || pause <= wait,
        "the consumer is paused; `tally consumer resume` ends that"
    );
    ensure!(
        !deliveries.is_empty(),
        "no message came within {}; `tally consumer info` shows what is undelivered and \
         unacknowledged",
        humantime::format_duration(wait)
    );

    while (deliveries.len() as u32) < count {
        let missing = count - deliveries.len() as u32;
        let more = consumer.fetch(missing, Duration::ZERO).await?;
        if more.is_empty() {
            break;
        }
        deliveries.extend(more);
    }
    Ok(deliveries)
}

async fn answer(delivery: &Delivery, args: &NextArgs) -> Result<(), Error> {
    match (args.nak, &args.reason) {
        (Some(delay), _) => delivery.nak(delay).await,
        (None, Some(reason)) => delivery.term_because(reason).await,
        (None, None) if args.term => delivery.term().await,
        (None, None) => delivery.double_ack().await,
    }
}

/// Prints messages as they are pushed, until there have been enough or Ctrl-C comes.
pub async fn sub(args: SubArgs, client: &Client, output: Output) -> anyhow::Result<()> {
    let mut interrupted = pin!(interruption()?);
    let count = args.count.unwrap_or(u64::MAX);
    let window = count.min(WINDOW.into()) as u32;
    let consumer = args.consumer.open(client).await?;
    let mut subscription = consumer.subscribe(window).await?;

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
    let has_cluster_failed = printed.as_ref().is_err_and(|error| error.is::<Error>());
    if !has_cluster_failed {
        subscription.close().await?;
    }
    printed
}

/// Prints a consumer's events as they come.
pub async fn events(consumer: &Consumer, output: Output) -> anyhow::Result<()> {
    let mut events = consumer.events().await?;
    loop {
        let event = events.next().await?;
        let seq = event.stream_seq;
        let times = counted(event.deliveries, "time");
        let (kind, ending) = match event.kind() {
            ConsumerEventKind::AckSample => {
                // The text shows whole microseconds.
                let elapsed = duration(event.elapsed / 1000 * 1000);
                ("ack_sample", format!("and acked after {elapsed}"))
            }
            ConsumerEventKind::MaxDeliveries => ("max_deliveries", "which is the most".to_owned()),
            ConsumerEventKind::Unspecified => continue,
        };

        let text = format!("Message {seq} was delivered {times}, {ending}");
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
