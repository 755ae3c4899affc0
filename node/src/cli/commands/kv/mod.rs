//! `tally kv`: manages buckets, and changes and reads their keys.
//!
//! This file lists the subcommands, and runs the simple ones. `access` opens a bucket as the shared
//! flags say, `settings` describes a new one, and `writes` turns arguments into writes. `watch` and
//! `leases` have the commands that keep running, and `show` prints buckets and key entries.

mod access;
mod leases;
mod settings;
mod show;
mod watch;
mod writes;

use anyhow::ensure;
use serde_json::json;
use tallystream_client::{
    Client,
    kv::{Bucket, BucketRef, KeyRange, KeyWrite, codec::Encryption},
};

use self::{
    access::Access,
    settings::Settings,
    writes::{Batch, Change, Fence, Key, Removal, Target},
};
use crate::cli::{
    options::Freshness,
    output::{Output, counted},
};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    access: Access,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Create a bucket
    Add {
        bucket: String,
        #[command(flatten)]
        settings: Settings,
    },
    /// Set a key, and print its revision
    Put {
        #[command(flatten)]
        change: Change,
        #[command(flatten)]
        fence: Fence,
    },
    /// Set a key that has no value
    Create(Change),
    /// Set a key whose latest entry has a given revision
    Update {
        #[command(flatten)]
        change: Change,
        revision: u64,
    },
    /// Keep a key's value, and start its TTL anew
    Renew {
        #[command(flatten)]
        target: Target,
        #[command(flatten)]
        fence: Fence,
    },
    /// Write several keys, all or none
    Batch(Batch),
    /// Print a key's value
    Get(Read),
    /// Print the values of many keys, at one point in time
    Range {
        #[command(flatten)]
        range: Keys,
        #[command(flatten)]
        freshness: Freshness,
    },
    /// Delete a key, and keep its history
    Del(Removal),
    /// Delete a key and its history
    Purge(Removal),
    /// Delete many keys, in one step
    #[command(
        group = clap::ArgGroup::new("which")
            .args(["filter", "start", "end"])
            .required(true)
            .multiple(true)
    )]
    DelRange {
        #[command(flatten)]
        range: Keys,
        /// Also remove their history
        #[arg(long)]
        purge: bool,
    },
    /// List a key's entries, oldest first
    History(Read),
    /// Print the present entries, and then each new one
    Watch(watch::Args),
    /// Hold a lock, or be the leader, while a command runs
    #[command(visible_alias = "elect")]
    Lock(leases::Lock),
    /// Be a member of a set while a command runs
    Join(leases::Join),
    /// List the members of a set
    Members {
        bucket: String,
        set: String,
        /// Go on, and list them again after each change
        #[arg(long)]
        watch: bool,
    },
    /// List the buckets, or the keys of one
    Ls {
        bucket: Option<String>,
        /// A key, with or without wildcards
        #[arg(value_name = "KEY", default_value = ">")]
        filter: String,
        #[command(flatten)]
        freshness: Freshness,
    },
    /// Show a bucket's settings and size
    #[command(alias = "info")]
    Status {
        bucket: String,
        #[command(flatten)]
        freshness: Freshness,
    },
    /// List the mirrors of a bucket in this cluster, and how stale each is
    Mirrors {
        #[arg(value_name = "[LINK/]BUCKET")]
        bucket: String,
    },
    /// Print a new secret for --secret-file
    Secret,
    /// Delete a bucket and all that it holds
    #[command(alias = "destroy")]
    Rm { bucket: String },
}

// The arguments of `get` and `history`.
#[derive(clap::Args)]
struct Read {
    #[command(flatten)]
    key: Key,
    #[command(flatten)]
    freshness: Freshness,
}

// A range of keys in a bucket.
#[derive(clap::Args)]
struct Keys {
    bucket: String,
    /// A key, with or without wildcards
    #[arg(value_name = "KEY")]
    filter: Option<String>,
    /// From this key on, in byte order
    #[arg(long, value_name = "KEY")]
    start: Option<String>,
    /// Up to but not including this key
    #[arg(long, value_name = "KEY")]
    end: Option<String>,
}

impl Keys {
    fn bounds(&self) -> KeyRange {
        KeyRange {
            filter: self.filter.clone().unwrap_or_default(),
            start: self.start.clone().unwrap_or_default(),
            end: self.end.clone().unwrap_or_default(),
        }
    }
}

pub async fn run(args: Args, client: &Client, output: Output) -> anyhow::Result<()> {
    let runner = Runner {
        access: args.access,
        client,
        output,
    };
    runner.run(args.command).await
}

/// What all subcommands need to reach a bucket and to print.
struct Runner<'a> {
    access: Access,
    client: &'a Client,
    output: Output,
}

impl Runner<'_> {
    async fn run(&self, command: Command) -> anyhow::Result<()> {
        let output = self.output;
        match command {
            Command::Add { bucket, settings } => {
                let config = settings.into_config(self.access.locate(&bucket));
                let bucket = self.client.create_bucket(config).await?;
                show::status(&bucket.status().await?, output)
            }
            Command::Put { change, fence } => {
                let write = fence.guard(change.put()?);
                self.write(&change.target, write).await
            }
            Command::Create(change) => {
                let write = change.put()?.if_absent();
                self.write(&change.target, write).await
            }
            Command::Update { change, revision } => {
                let write = change.put()?.if_revision(revision);
                self.write(&change.target, write).await
            }
            Command::Renew { target, fence } => {
                let write = fence.guard(KeyWrite::renew(&target.key.key));
                self.write(&target, write).await
            }
            Command::Del(removal) => {
                let write = removal.write(KeyWrite::delete);
                self.write(&removal.target, write).await
            }
            Command::Purge(removal) => {
                let write = removal.write(KeyWrite::purge);
                self.write(&removal.target, write).await
            }
            Command::Batch(batch) => self.write_batch(&batch).await,
            Command::DelRange { range, purge } => self.delete_range(&range, purge).await,
            Command::Get(Read { key, freshness }) => {
                let bucket = self.open_to_read(&key.bucket, &freshness).await?;
                let entry = bucket.get(&key.key).await?;
                show::value(&key.bucket, &entry, output)
            }
            Command::Range { range, freshness } => {
                let bucket = self.open_to_read(&range.bucket, &freshness).await?;
                let entries = bucket.get_range(range.bounds()).await?;
                show::range(&range.bucket, &entries, output)
            }
            Command::History(Read { key, freshness }) => {
                let bucket = self.open_to_read(&key.bucket, &freshness).await?;
                let entries = bucket.history(&key.key).await?;
                show::history(&key.bucket, &key.key, &entries, output)
            }
            Command::Watch(args) => {
                let bucket = self.open(&args.bucket).await?;
                watch::run(&bucket, &args, output).await
            }
            Command::Lock(args) => {
                let bucket = self.open(&args.bucket).await?;
                leases::lock(&bucket, args, output).await
            }
            Command::Join(args) => {
                let bucket = self.open(&args.bucket).await?;
                leases::join(&bucket, args, output).await
            }
            Command::Members { bucket, set, watch } => {
                let bucket = self.open(&bucket).await?;
                leases::members(&bucket, &set, watch, output).await
            }
            Command::Ls { bucket: None, .. } => {
                show::buckets(&self.client.list_buckets().await?, output)
            }
            Command::Ls {
                bucket: Some(bucket),
                filter,
                freshness,
            } => {
                let bucket = self.open_to_read(&bucket, &freshness).await?;
                show::keys(&bucket.keys(&filter).await?, output)
            }
            Command::Status { bucket, freshness } => {
                let bucket = self.open_to_read(&bucket, &freshness).await?;
                show::status(&bucket.status().await?, output)
            }
            Command::Mirrors { bucket } => {
                show::mirrors(&self.client.list_mirrors(&bucket).await?, output)
            }
            Command::Secret => {
                let secret = Encryption::new_secret()?;
                output.show(json!({ "secret": secret }), &secret)
            }
            Command::Rm { bucket } => self.delete_bucket(&bucket).await,
        }
    }

    async fn open(&self, name: &str) -> anyhow::Result<Bucket> {
        self.access.open(self.client, name).await
    }

    async fn open_to_read(&self, name: &str, freshness: &Freshness) -> anyhow::Result<Bucket> {
        self.access.open(&freshness.client(self.client), name).await
    }

    /// Sends `write` with the TTL of `target`, and prints the new revision.
    async fn write(&self, target: &Target, write: KeyWrite) -> anyhow::Result<()> {
        let bucket = self.open(&target.key.bucket).await?;
        let ttl = target.ttl.unwrap_or_default();
        let revision = bucket.write(write.ttl(ttl)).await?;
        show::written(&target.key.bucket, &target.key.key, revision, self.output)
    }

    async fn write_batch(&self, batch: &Batch) -> anyhow::Result<()> {
        let writes = batch.writes()?;
        let bucket = self.open(&batch.bucket).await?;
        let revisions = bucket.write_atomic(writes.clone()).await?;
        show::batch(&batch.bucket, &writes, &revisions, self.output)
    }

    async fn delete_range(&self, range: &Keys, purge: bool) -> anyhow::Result<()> {
        let bucket = self.open(&range.bucket).await?;
        let deleted = if purge {
            bucket.purge_range(range.bounds()).await?
        } else {
            bucket.delete_range(range.bounds()).await?
        };
        self.output.show(
            json!({ "bucket": range.bucket, "deleted": deleted }),
            format!("Deleted {}", counted(deleted, "key")),
        )
    }

    /// Deletes the bucket `name`, unless the flags have led to one of another name.
    async fn delete_bucket(&self, name: &str) -> anyhow::Result<()> {
        let bucket = self.open(name).await?;
        let BucketRef {
            name: found,
            stream,
            ..
        } = bucket.location();
        ensure!(
            found == name,
            "stream {stream} holds the bucket {found}, not {name}"
        );

        bucket.destroy().await?;
        self.output.show(
            json!({ "bucket": name, "deleted": true }),
            format!("Deleted bucket {name}"),
        )
    }
}
