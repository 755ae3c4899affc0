//! The arguments of the commands that write keys, and the writes that they stand for.

use std::{collections::HashSet, time::Duration};

use anyhow::{Context, ensure};
use tallystream_client::kv::KeyWrite;

use crate::cli::input;

#[derive(clap::Args)]
pub struct Key {
    pub bucket: String,
    pub key: String,
}

// The key that a command writes, and the TTL that it gives that key.
#[derive(clap::Args)]
pub struct Target {
    #[command(flatten)]
    pub key: Key,
    /// Remove the key and its history after this long, unless it is written again
    #[arg(long, value_name = "DURATION", value_parser = input::positive_duration)]
    pub ttl: Option<Duration>,
}

#[derive(clap::Args)]
pub struct Fence {
    /// Only if its value has this fence
    #[arg(long, value_name = "REVISION")]
    fence: Option<u64>,
}

impl Fence {
    /// Makes `write` depend on the fence, if one was given.
    pub fn guard(&self, write: KeyWrite) -> KeyWrite {
        match self.fence {
            Some(fence) => write.if_fence(fence),
            None => write,
        }
    }
}

// A key and its new value.
#[derive(clap::Args)]
pub struct Change {
    #[command(flatten)]
    pub target: Target,
    /// `-` reads it from standard input
    #[arg(allow_negative_numbers = true)]
    value: String,
}

impl Change {
    pub fn put(&self) -> anyhow::Result<KeyWrite> {
        let value = input::body(self.value.clone())?;
        Ok(KeyWrite::put(&self.target.key.key, value))
    }
}

// The arguments of `del` and `purge`.
#[derive(clap::Args)]
pub struct Removal {
    #[command(flatten)]
    pub target: Target,
    /// Only if its latest entry has this revision
    #[arg(long, conflicts_with = "fence")]
    revision: Option<u64>,
    #[command(flatten)]
    fence: Fence,
}

impl Removal {
    /// The write that `remove` makes of the key, under the conditions that were given.
    pub fn write(&self, remove: fn(String) -> KeyWrite) -> KeyWrite {
        let write = self.fence.guard(remove(self.target.key.key.clone()));
        match self.revision {
            Some(revision) => write.if_revision(revision),
            None => write,
        }
    }
}

#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
pub struct Batch {
    pub bucket: String,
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
    pub fn writes(&self) -> anyhow::Result<Vec<KeyWrite>> {
        let mut writes = Vec::new();
        for [key, fence] in self.holding.as_chunks().0 {
            writes.push(KeyWrite::renew(key).if_fence(parse_revision(fence)?));
        }
        for [key, value] in self.put.as_chunks().0 {
            writes.push(KeyWrite::put(key, value.clone()));
        }
        for [key, value] in self.create.as_chunks().0 {
            writes.push(KeyWrite::put(key, value.clone()).if_absent());
        }
        for [key, value, revision] in self.update.as_chunks().0 {
            let revision = parse_revision(revision)?;
            writes.push(KeyWrite::put(key, value.clone()).if_revision(revision));
        }
        writes.extend(self.del.iter().map(KeyWrite::delete));

        // Flags of different names have no order, so neither would two writes to one key.
        let keys: HashSet<_> = writes.iter().map(|write| &write.key).collect();
        ensure!(keys.len() == writes.len(), "a key can be given only once");
        Ok(writes)
    }
}

fn parse_revision(text: &str) -> anyhow::Result<u64> {
    text.parse()
        .with_context(|| format!("{text:?} is no revision"))
}
