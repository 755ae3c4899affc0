//! How the commands reach a bucket: where it is, and the codecs on the way.

use std::path::PathBuf;

use anyhow::Context;
use tallystream_client::{
    Client,
    kv::{
        Bucket, BucketRef,
        codec::{Base64Keys, Encryption},
    },
};

use crate::cli::input;

#[derive(clap::Args)]
#[command(next_help_heading = "Bucket options")]
pub struct Access {
    /// The bucket's stream [default: KV_BUCKET]
    #[arg(long, global = true, value_name = "NAME")]
    stream: Option<String>,
    /// What its keys' subjects begin with [default: $KV.BUCKET, or what its stream covers]
    #[arg(long, global = true, value_name = "SUBJECT")]
    prefix: Option<String>,
    /// Read from a mirror of the bucket in this cluster, if there is one
    #[arg(long, global = true, conflicts_with_all = ["stream", "prefix"])]
    from_mirror: bool,
    /// Encrypt values with the secret in this file; `tally kv secret` makes one
    #[arg(long, global = true, env = "TALLY_SECRET_FILE", value_name = "FILE")]
    secret_file: Option<PathBuf>,
    /// Encrypt keys too
    #[arg(long, global = true, requires = "secret_file")]
    encrypt_keys: bool,
    /// Store keys in Base64, so that they can hold any text
    #[arg(long, global = true, conflicts_with = "encrypt_keys")]
    base64_keys: bool,
}

impl Access {
    /// Says where the bucket `name` is. What no flag gives is left empty, which means the default.
    pub fn locate(&self, name: &str) -> BucketRef {
        BucketRef {
            name: name.to_owned(),
            stream: self.stream.clone().unwrap_or_default(),
            prefix: self.prefix.clone().unwrap_or_default(),
        }
    }

    /// Opens the bucket `name` or its mirror, with the codecs that the flags ask for.
    pub async fn open(&self, client: &Client, name: &str) -> anyhow::Result<Bucket> {
        let mut bucket = if self.from_mirror {
            client.mirror(name).await?
        } else {
            client.bucket(self.locate(name)).await?
        };

        if let Some(path) = &self.secret_file {
            let secret = input::read_text(path)?;
            let mut encryption = Encryption::new(&secret)
                .with_context(|| format!("cannot use {}", path.display()))?;
            if self.encrypt_keys {
                encryption = encryption.with_keys();
            }
            bucket = bucket.with_codec(encryption);
        }
        if self.base64_keys {
            bucket = bucket.with_codec(Base64Keys);
        }
        Ok(bucket)
    }
}
