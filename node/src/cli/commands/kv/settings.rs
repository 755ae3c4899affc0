//! A new bucket's settings, as flags.

use tallystream_client::{
    Discard, Storage,
    kv::{BucketConfig, BucketRef},
};

use crate::cli::input;

#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
pub struct Settings {
    /// How many entries to keep of each key, up to 64
    #[arg(
        long,
        value_name = "N",
        default_value = "1",
        value_parser = clap::value_parser!(u32).range(1..)
    )]
    history: u32,
    /// Remove entries at this age, such as 1h [default: never]
    #[arg(long, value_name = "DURATION", value_parser = input::nanoseconds)]
    ttl: Option<i64>,
    /// The largest value to accept
    #[arg(long, value_name = "SIZE", value_parser = input::bytes_limit)]
    max_value_size: Option<i64>,
    /// The most bytes to keep, such as 1GiB
    #[arg(long, alias = "max-bucket-size", value_name = "SIZE", value_parser = input::bytes_limit)]
    max_bytes: Option<i64>,
    /// Which entries give way when it is full
    #[arg(long, default_value = "new", value_parser = ["old", "new"])]
    discard: String,
    /// 1, 3 or 5 [default: 3, or 1 on a single node]
    #[arg(long, value_name = "N", value_parser = input::node_count(), hide_possible_values = true)]
    replicas: Option<u16>,
    /// Memory is lost when most replicas restart at once
    #[arg(long, default_value = "file", value_parser = ["file", "memory"])]
    storage: String,
    /// A key that --ttl or a limit removes leaves a marker, for this long [default: none]
    #[arg(long, value_name = "DURATION", value_parser = input::nanoseconds)]
    marker_ttl: Option<i64>,
    /// Be a read-only copy of this bucket
    #[arg(long, value_name = "[LINK/]BUCKET")]
    mirror: Option<String>,
    /// A note for people
    #[arg(long, value_name = "TEXT")]
    description: Option<String>,
}

impl Settings {
    pub fn into_config(self, bucket: BucketRef) -> BucketConfig {
        let discard = match self.discard.as_str() {
            "old" => Discard::Old,
            _ => Discard::New,
        };
        let storage = match self.storage.as_str() {
            "memory" => Storage::Memory,
            _ => Storage::File,
        };

        BucketConfig {
            bucket: Some(bucket),
            description: self.description.unwrap_or_default(),
            history: self.history,
            ttl: self.ttl.unwrap_or(0),
            max_value_size: self.max_value_size.unwrap_or(0),
            max_bytes: self.max_bytes.unwrap_or(0),
            discard: discard.into(),
            num_replicas: self.replicas.unwrap_or(0).into(),
            storage: storage.into(),
            marker_ttl: self.marker_ttl.unwrap_or(0),
            mirror: self.mirror.unwrap_or_default(),
        }
    }
}
