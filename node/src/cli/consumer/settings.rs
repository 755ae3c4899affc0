//! A consumer's settings, as flags and as a file.

use std::path::PathBuf;

use serde_json::{Map, Value, json};

use crate::{api::time, cli::input};

#[derive(Clone)]
enum Start {
    Policy(&'static str),
    Seq(u64),
    Time(u64),
}

fn start(text: &str) -> Result<Start, String> {
    Ok(match text {
        "all" => Start::Policy("all"),
        "last" => Start::Policy("last"),
        "new" => Start::Policy("new"),
        "subject" | "last-per-subject" | "last_per_subject" => Start::Policy("last_per_subject"),
        _ => text.parse().map(Start::Seq).or_else(|_| input::instant(text).map(Start::Time)).map_err(
            |_| "expected all, last, new, subject, a sequence, a time such as 2030-01-31T12:00:00Z or an age such as 2h",
        )?,
    })
}

#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
pub struct Settings {
    /// Only these subjects, with or without wildcards; may be repeated [default: all]
    #[arg(long, value_delimiter = ',', value_name = "SUBJECT,SUBJECT")]
    filter: Option<Vec<String>>,
    /// Where to start: all, last, new, subject (the last of each), a sequence, a time, or an age [default: all]
    #[arg(long, value_name = "START", value_parser = start)]
    deliver: Option<Start>,
    /// Which deliveries need an acknowledgement [default: explicit]
    #[arg(long, value_parser = ["explicit", "all", "none"])]
    ack: Option<String>,
    /// Deliver again after this long without one [default: 30s]
    #[arg(long, alias = "wait", value_name = "DURATION", value_parser = input::nanoseconds)]
    ack_wait: Option<i64>,
    /// Deliver a message at most this often; -1 for no limit
    #[arg(long, value_name = "N")]
    max_deliver: Option<i64>,
    /// Deliver nothing new while this many are unacknowledged [default: 1000]
    #[arg(long, alias = "max-pending", value_name = "N")]
    max_ack_pending: Option<i64>,
    /// `original` delivers stored messages as far apart as they came [default: instant]
    #[arg(long, value_parser = ["instant", "original"])]
    replay: Option<String>,
    /// Report this share of acks to `consumer events`
    #[arg(long, value_name = "PERCENT")]
    sample: Option<String>,
    /// Deliver no bodies
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true", value_name = "BOOL")]
    headers_only: Option<bool>,
    /// Remove the consumer after this long without a reader [default: never, or 5s if it is ephemeral]
    #[arg(long, value_name = "DURATION", value_parser = input::nanoseconds)]
    inactive_threshold: Option<i64>,
    /// A note for people
    #[arg(long, value_name = "TEXT")]
    description: Option<String>,
    /// Settings in JetStream's JSON; flags win over them
    #[arg(long, value_name = "FILE.json")]
    config: Option<PathBuf>,
}

impl Settings {
    /// The settings that the file and the flags give.
    pub fn given(self, name: Option<String>) -> anyhow::Result<Map<String, Value>> {
        let flags = [
            ("name", json!(name)),
            ("filter_subjects", json!(self.filter)),
            ("ack_policy", json!(self.ack)),
            ("ack_wait", json!(self.ack_wait)),
            ("max_deliver", json!(self.max_deliver)),
            ("max_ack_pending", json!(self.max_ack_pending)),
            ("replay_policy", json!(self.replay)),
            ("sample_freq", json!(self.sample)),
            ("headers_only", json!(self.headers_only)),
            ("inactive_threshold", json!(self.inactive_threshold)),
            ("description", json!(self.description)),
        ];
        let mut given = input::settings(self.config.as_deref(), flags)?;
        let (policy, seq, time) = match self.deliver {
            None => return Ok(given),
            Some(Start::Policy(policy)) => (policy, None, None),
            Some(Start::Seq(seq)) => ("by_start_sequence", Some(seq), None),
            Some(Start::Time(at)) => ("by_start_time", None, Some(time::format(at))),
        };
        let start = [("deliver_policy", json!(policy)), ("opt_start_seq", json!(seq)), ("opt_start_time", json!(time))];
        given.extend(start.map(|(name, value)| (name.to_owned(), value)));
        Ok(given)
    }
}
