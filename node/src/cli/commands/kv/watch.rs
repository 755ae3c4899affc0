//! `tally kv watch`: prints the present key entries of a bucket, and then each new one.

use serde_json::json;
use tallystream_client::{
    Reason,
    kv::{Bucket, WatchEvent, WatchOptions},
};

use super::show;
use crate::cli::output::Output;

#[derive(clap::Args)]
pub struct Args {
    pub bucket: String,
    /// A key, with or without wildcards
    #[arg(value_name = "KEY", default_value = ">")]
    filter: String,
    /// Begin with all stored entries, not only each key's latest
    #[arg(long, alias = "history", group = "start")]
    include_history: bool,
    /// Print only what is written from now on
    #[arg(long, alias = "updates", group = "start")]
    updates_only: bool,
    /// Print every entry from this revision on
    #[arg(
        long,
        group = "start",
        value_name = "REVISION",
        value_parser = clap::value_parser!(u64).range(1..)
    )]
    from: Option<u64>,
    /// Print only puts
    #[arg(long)]
    ignore_deletes: bool,
    /// Print no values
    #[arg(long)]
    meta_only: bool,
    /// Stop at the end of the initial data
    #[arg(long)]
    once: bool,
}

pub async fn run(bucket: &Bucket, args: &Args, output: Output) -> anyhow::Result<()> {
    let options = WatchOptions::default()
        .include_history(args.include_history)
        .updates_only(args.updates_only)
        .start_revision(args.from.unwrap_or(0))
        .ignore_deletes(args.ignore_deletes)
        .meta_only(args.meta_only);
    let mut watch = bucket.watch(&args.filter, options).await?;

    loop {
        match watch.next().await {
            Ok(WatchEvent::Entry(entry)) => show::update(&args.bucket, &entry, output)?,
            Ok(WatchEvent::EndOfInitialData) if args.once => return Ok(()),
            Ok(WatchEvent::EndOfInitialData) => {
                let json = json!({ "end_of_initial_data": true });
                output.show(json, "-- end of initial data")?;
            }
            // The watch goes on after this error.
            Err(error) if error.reason() == Reason::RevisionGone => {
                let json = json!({ "revision_gone": error.to_string() });
                output.show(json, format_args!("-- {error}"))?;
            }
            Err(error) => return Err(error.into()),
        }
    }
}
