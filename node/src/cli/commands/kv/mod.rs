//! `tally kv`.

mod access;
mod leases;
mod settings;
mod show;
mod watch;

use std::io::{
    IsTerminal, Write, {self},
};

use anyhow::{Context, ensure};
use serde_json::json;
use tallystream_client::{
    Client,
    kv::{BucketRef, KeyRange, KeyWrite, codec::Encryption},
};

use self::{access::Access, settings::Settings};
use crate::cli::{
    input,
    options::Freshness,
    output::{Output, bytes_text, counted, printable},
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
    #[command(group = clap::ArgGroup::new("which").args(["filter", "start", "end"]).required(true).multiple(true))]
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

#[derive(clap::Args)]
struct Key {
    bucket: String,
    key: String,
}

#[derive(clap::Args)]
struct Target {
    #[command(flatten)]
    key: Key,
    /// Remove the key and its history after this long, unless it is written again
    #[arg(long, value_name = "DURATION", value_parser = input::positive_duration)]
    ttl: Option<std::time::Duration>,
}

#[derive(clap::Args)]
struct Fence {
    /// Only if its value has this fence
    #[arg(long, value_name = "REVISION")]
    fence: Option<u64>,
}

impl Fence {
    fn guard(&self, write: KeyWrite) -> KeyWrite {
        self.fence.into_iter().fold(write, KeyWrite::if_fence)
    }
}

#[derive(clap::Args)]
struct Change {
    #[command(flatten)]
    target: Target,
    /// `-` reads it from standard input
    #[arg(allow_negative_numbers = true)]
    value: String,
}

impl Change {
    fn put(&self) -> anyhow::Result<KeyWrite> {
        Ok(KeyWrite::put(
            &self.target.key.key,
            input::body(self.value.clone())?,
        ))
    }
}

#[derive(clap::Args)]
struct Removal {
    #[command(flatten)]
    target: Target,
    /// Only if its latest entry has this revision
    #[arg(long, conflicts_with = "fence")]
    revision: Option<u64>,
    #[command(flatten)]
    fence: Fence,
}

impl Removal {
    fn of(&self, write: fn(String) -> KeyWrite) -> KeyWrite {
        self.revision.into_iter().fold(
            self.fence.guard(write(self.target.key.key.clone())),
            KeyWrite::if_revision,
        )
    }
}

#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
struct Batch {
    bucket: String,
    /// As `kv put`; each of these may be repeated
    #[arg(long, num_args = 2, value_names = ["KEY", "VALUE"])]
    put: Vec<String>,
    /// As `kv create`
    #[arg(long, num_args = 2, value_names = ["KEY", "VALUE"])]
    create: Vec<String>,
    /// As `kv update`
    #[arg(long, num_args = 3, value_names = ["KEY", "VALUE", "REVISION"])]
    update: Vec<String>,
    /// As `kv del`
    #[arg(long, value_name = "KEY")]
    del: Vec<String>,
    /// Renew a lock of this bucket, and write nothing unless it still has this fence
    #[arg(long, num_args = 2, value_names = ["KEY", "FENCE"])]
    holding: Vec<String>,
}

impl Batch {
    fn writes(&self) -> anyhow::Result<Vec<KeyWrite>> {
        let revision = |text: &String| {
            text.parse()
                .with_context(|| format!("{text:?} is no revision"))
        };
        let put = |words: &[String]| KeyWrite::put(&words[0], words[1].clone());
        let mut writes = Vec::new();
        for words in self.holding.chunks(2) {
            writes.push(KeyWrite::renew(&words[0]).if_fence(revision(&words[1])?));
        }
        writes.extend(
            self.put
                .chunks(2)
                .map(put)
                .chain(self.create.chunks(2).map(|words| put(words).if_absent())),
        );
        for words in self.update.chunks(3) {
            writes.push(put(words).if_revision(revision(&words[2])?));
        }
        writes.extend(self.del.iter().map(KeyWrite::delete));
        // Flags of different names have no order.
        let keys = std::collections::HashSet::<_>::from_iter(writes.iter().map(|write| &write.key));
        ensure!(keys.len() == writes.len(), "a key can be given only once");
        Ok(writes)
    }
}

#[derive(clap::Args)]
struct Read {
    #[command(flatten)]
    key: Key,
    #[command(flatten)]
    freshness: Freshness,
}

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
        let [filter, start, end] =
            [&self.filter, &self.start, &self.end].map(|it| it.clone().unwrap_or_default());
        KeyRange { filter, start, end }
    }
}

pub async fn run(
    Args { access, command }: Args,
    client: &Client,
    output: Output,
) -> anyhow::Result<()> {
    let open = async |name: &str| access.open(client, name).await;
    let read =
        async |name: &str, freshness: &Freshness| access.open(&freshness.of(client), name).await;
    let write = async |Target {
                           key: Key { bucket, key },
                           ttl,
                       }: &Target,
                       write: KeyWrite| {
        let revision = open(bucket)
            .await?
            .write(write.ttl(ttl.unwrap_or_default()))
            .await?;
        output.show(
            show::written_json(bucket, key, revision),
            format!("Revision {revision}"),
        )
    };
    match command {
        Command::Add { bucket, settings } => show::status(
            &client
                .create_bucket(settings.of(access.locate(&bucket)))
                .await?
                .status()
                .await?,
            output,
        ),
        Command::Put { change, fence } => write(&change.target, fence.guard(change.put()?)).await,
        Command::Create(change) => write(&change.target, change.put()?.if_absent()).await,
        Command::Update { change, revision } => {
            write(&change.target, change.put()?.if_revision(revision)).await
        }
        Command::Renew { target, fence } => {
            write(&target, fence.guard(KeyWrite::renew(&target.key.key))).await
        }
        Command::Del(removal) => write(&removal.target, removal.of(KeyWrite::delete)).await,
        Command::Purge(removal) => write(&removal.target, removal.of(KeyWrite::purge)).await,
        Command::Batch(batch) => {
            let writes = batch.writes()?;
            let revisions = open(&batch.bucket)
                .await?
                .write_atomic(writes.clone())
                .await?;
            show::batch(&batch.bucket, &writes, &revisions, output)
        }
        Command::DelRange { range, purge } => {
            let (bucket, keys) = (open(&range.bucket).await?, range.bounds());
            let deleted = if purge {
                bucket.purge_range(keys).await
            } else {
                bucket.delete_range(keys).await
            }?;
            output.show(
                json!({ "bucket": range.bucket, "deleted": deleted }),
                format!("Deleted {}", counted(deleted, "key")),
            )
        }
        Command::Range { range, freshness } => show::range(
            &range.bucket,
            &read(&range.bucket, &freshness)
                .await?
                .get_range(range.bounds())
                .await?,
            output,
        ),
        Command::Lock(args) => leases::lock(&open(&args.bucket).await?, args, output).await,
        Command::Join(args) => leases::join(&open(&args.bucket).await?, args, output).await,
        Command::Members { bucket, set, watch } => {
            leases::members(&open(&bucket).await?, &set, watch, output).await
        }
        Command::Mirrors { bucket } => show::mirrors(&client.list_mirrors(&bucket).await?, output),
        Command::Secret => {
            let secret = Encryption::new_secret()?;
            output.show(json!({ "secret": secret }), &secret)
        }
        Command::Get(Read { key, freshness }) => {
            let entry = read(&key.bucket, &freshness).await?.get(&key.key).await?;
            // A file or a pipe gets the very bytes. A terminal gets nothing that could steer it.
            if !output.json && !io::stdout().is_terminal() {
                return Ok(io::stdout()
                    .write_all(&entry.value)
                    .and_then(|()| io::stdout().flush())?);
            }
            let lines: Vec<_> = bytes_text(&entry.value).lines().map(printable).collect();
            output.show(show::entry_json(&key.bucket, &entry), lines.join("\n"))
        }
        Command::History(Read { key, freshness }) => show::history(
            &key.bucket,
            &key.key,
            &read(&key.bucket, &freshness)
                .await?
                .history(&key.key)
                .await?,
            output,
        ),
        Command::Watch(args) => watch::run(&open(&args.bucket).await?, &args, output).await,
        Command::Ls { bucket: None, .. } => show::buckets(&client.list_buckets().await?, output),
        Command::Ls {
            bucket: Some(bucket),
            filter,
            freshness,
        } => {
            let keys = read(&bucket, &freshness).await?.keys(&filter).await?;
            let lines: Vec<_> = keys.iter().map(|key| printable(key)).collect();
            output.show(
                json!(keys),
                if keys.is_empty() {
                    "No keys".to_owned()
                } else {
                    lines.join("\n")
                },
            )
        }
        Command::Status { bucket, freshness } => {
            show::status(&read(&bucket, &freshness).await?.status().await?, output)
        }
        Command::Rm { bucket } => {
            let opened = open(&bucket).await?;
            let BucketRef { name, stream, .. } = opened.location();
            ensure!(
                *name == bucket,
                "stream {stream} holds the bucket {name}, not {bucket}"
            );
            opened.destroy().await?;
            output.show(
                json!({ "bucket": bucket, "deleted": true }),
                format!("Deleted bucket {bucket}"),
            )
        }
    }
}
