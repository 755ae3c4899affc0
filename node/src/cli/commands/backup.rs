//! `tally backup` and `tally restore`: they copy a stream to a file, and create one from such a
//! file.

use std::{
    fs::File,
    io::{self, Read, Write},
    path::{Path, PathBuf},
};

use anyhow::{Context, ensure};
use serde_json::json;
use tallystream_client::{Bytes, Client};
use tempfile::NamedTempFile;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;

use crate::{
    api::views::streams as views,
    cli::{
        input,
        output::{Output, counted, progress_bar, unix_time},
    },
    service::backups::file::Decoder,
};

/// How much of a file is sent to the node at a time.
const CHUNK_BYTES: u64 = 256 << 10;
const BAR_TEMPLATE: &str = "{wide_bar} {bytes}/{total_bytes} {bytes_per_sec}";

#[derive(clap::Args)]
pub struct BackupArgs {
    /// The stream; that of a bucket is KV_BUCKET
    name: String,
    file: PathBuf,
    /// If the file exists, replace it once the new one is whole
    #[arg(long, short)]
    force: bool,
}

#[derive(clap::Args)]
pub struct RestoreArgs {
    file: PathBuf,
    /// 1, 3 or 5 [default: as many as it had, or as fit]
    #[arg(long, value_name = "N", value_parser = input::node_count(), hide_possible_values = true)]
    replicas: Option<u16>,
}

/// Writes a backup under a temporary name, and renames it once it is whole.
pub async fn backup(args: BackupArgs, client: &Client, output: Output) -> anyhow::Result<()> {
    let BackupArgs { name, file, force } = args;
    ensure!(
        force || !file.exists(),
        "{} exists; --force replaces it",
        file.display()
    );
    ensure!(
        !file.exists() || file.is_file(),
        "{} is not a plain file",
        file.display()
    );

    let unwritable = || format!("cannot write {}", file.display());
    let mut partial = tempfile::Builder::new()
        .prefix(".tally-backup-")
        .tempfile_in(folder_of(&file))
        .with_context(unwritable)?;

    let mut backup = client.backup(&name).await?;
    let mut decoder = Decoder::default();
    let bar = progress_bar(BAR_TEMPLATE, 0)?;
    while let Some(chunk) = backup.next().await? {
        // The chunk is decoded only to check it.
        decoder.push(&chunk);
        while decoder.next()?.is_some() {}
        partial.write_all(&chunk).with_context(unwritable)?;

        let chunk_bytes = chunk.len() as u64;
        bar.set_length(backup.estimated_bytes().max(bar.position() + chunk_bytes));
        bar.inc(chunk_bytes);
    }
    decoder.finish()?;
    persist(partial, &file).with_context(unwritable)?;
    bar.finish_and_clear();

    let bytes = bar.position();
    let file = file.display().to_string();
    output.show(
        json!({ "stream": name, "file": file, "bytes": bytes }),
        format!("Wrote {name} to {file}, {bytes} bytes"),
    )
}

fn folder_of(file: &Path) -> &Path {
    match file.parent() {
        Some(folder) if !folder.as_os_str().is_empty() => folder,
        _ => Path::new("."),
    }
}

/// Renames `partial` to `file`, and syncs both its contents and its new name.
fn persist(partial: NamedTempFile, file: &Path) -> io::Result<()> {
    partial.as_file().sync_all()?;
    partial.persist(file)?;
    File::open(folder_of(file))?.sync_all()
}

/// Sends a backup to the cluster, which creates its stream.
pub async fn restore(args: RestoreArgs, client: &Client, output: Output) -> anyhow::Result<()> {
    let unreadable = || format!("cannot read {}", args.file.display());
    let file = File::open(&args.file).with_context(unreadable)?;
    let bar = progress_bar(BAR_TEMPLATE, file.metadata()?.len())?;
    let reader = bar.wrap_read(file);

    let (sender, chunks) = mpsc::channel(1);
    let reading = tokio::task::spawn_blocking(move || send_chunks(reader, &sender));
    let replicas = args.replicas.map(Into::into);
    let restored = client.restore(ReceiverStream::new(chunks), replicas).await;
    bar.finish_and_clear();

    // To the node, a file that cannot be read looks cut short, so the reader's error goes first.
    if reading.is_finished() {
        reading.await?.with_context(unreadable)?;
    }
    let restored = restored?;

    let info = restored.info.unwrap_or_default();
    let config = info.config.clone().unwrap_or_default();
    let state = info.state.unwrap_or_default();
    let taken = unix_time(restored.taken_unix_nanos);

    let mut text = format!(
        "Restored {} as of {taken}: {}, {}",
        config.name,
        counted(state.messages, "message"),
        counted(state.consumer_count, "consumer")
    );
    let mut json = json!(views::Stream::from(&info));
    json["taken"] = taken.into();
    if restored.replicas_lowered_from > 0 {
        json["replicas_lowered_from"] = restored.replicas_lowered_from.into();
        text += &format!(
            "\nLowered its replicas from {} to {}, to fit this cluster",
            restored.replicas_lowered_from, config.num_replicas
        );
    }
    output.show(json, text)
}

/// Sends what `reader` holds, until it ends or the receiver has gone. This blocks.
fn send_chunks(mut reader: impl Read, sender: &mpsc::Sender<Bytes>) -> io::Result<()> {
    loop {
        let mut chunk = Vec::new();
        reader.by_ref().take(CHUNK_BYTES).read_to_end(&mut chunk)?;
        if chunk.is_empty() || sender.blocking_send(Bytes::from(chunk)).is_err() {
            return Ok(());
        }
    }
}
