//! `tally backup` and `tally restore`.

use std::{
    fs::File,
    io::{Read, Write},
    path::{Path, PathBuf},
};

use anyhow::{Context, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::json;
use tallystream_client::{Bytes, Client};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;

use crate::{
    api::reports,
    cli::{
        input,
        output::{Output, counted, unix_time},
    },
    service::backups::file::Decoder,
};

const CHUNK_BYTES: u64 = 256 << 10;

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

/// It shows only on a terminal.
fn progress_bar(bytes: u64) -> anyhow::Result<ProgressBar> {
    let style = ProgressStyle::with_template("{wide_bar} {bytes}/{total_bytes} {bytes_per_sec}")?;
    Ok(ProgressBar::new(bytes)
        .with_style(style)
        .with_finish(ProgressFinish::AndClear))
}

pub async fn backup(
    BackupArgs { name, file, force }: BackupArgs,
    client: &Client,
    output: Output,
) -> anyhow::Result<()> {
    let unwritable = || format!("cannot write {}", file.display());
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
    let folder = file
        .parent()
        .filter(|folder| !folder.as_os_str().is_empty())
        .unwrap_or(Path::new("."));
    let mut partial = tempfile::Builder::new()
        .prefix(".tally-backup-")
        .tempfile_in(folder)
        .with_context(unwritable)?;
    let (mut backup, mut decoder, bar) = (
        client.backup(&name).await?,
        Decoder::default(),
        progress_bar(0)?,
    );
    while let Some(chunk) = backup.next().await? {
        decoder.push(&chunk);
        while decoder.next()?.is_some() {}
        partial.write_all(&chunk).with_context(unwritable)?;
        bar.set_length(
            backup
                .estimated_bytes()
                .max(bar.position() + chunk.len() as u64),
        );
        bar.inc(chunk.len() as u64);
    }
    decoder.finish()?;
    let keep = || {
        partial.as_file().sync_all()?;
        partial.persist(&file)?;
        File::open(folder)?.sync_all()
    };
    keep().with_context(unwritable)?;
    bar.finish_and_clear();
    let (bytes, file) = (bar.position(), file.display().to_string());
    output.show(
        json!({ "stream": name, "file": file, "bytes": bytes }),
        format!("Wrote {name} to {file}, {bytes} bytes"),
    )
}

pub async fn restore(
    RestoreArgs { file, replicas }: RestoreArgs,
    client: &Client,
    output: Output,
) -> anyhow::Result<()> {
    let unreadable = || format!("cannot read {}", file.display());
    let source = File::open(&file).with_context(unreadable)?;
    let (bar, (sender, chunks)) = (progress_bar(source.metadata()?.len())?, mpsc::channel(1));
    let mut source = bar.wrap_read(source);
    let reading = tokio::task::spawn_blocking(move || {
        loop {
            let mut chunk = Vec::new();
            if (&mut source).take(CHUNK_BYTES).read_to_end(&mut chunk)? == 0
                || sender.blocking_send(Bytes::from(chunk)).is_err()
            {
                return std::io::Result::Ok(());
            }
        }
    });
    let restored = client
        .restore(ReceiverStream::new(chunks), replicas.map(Into::into))
        .await;
    bar.finish_and_clear();
    // To the node, a file that cannot be read looks cut short.
    if reading.is_finished() {
        reading.await?.with_context(unreadable)?;
    }
    let restored = restored?;
    let (info, taken) = (
        restored.info.unwrap_or_default(),
        unix_time(restored.taken_unix_nanos),
    );
    let (config, state) = (
        info.config.clone().unwrap_or_default(),
        info.state.unwrap_or_default(),
    );
    let (messages, consumers) = (
        counted(state.messages, "message"),
        counted(state.consumer_count, "consumer"),
    );
    let (mut text, mut shown) = (
        format!(
            "Restored {} as of {taken}: {messages}, {consumers}",
            config.name
        ),
        reports::stream(&info),
    );
    shown["taken"] = taken.into();
    if restored.replicas_lowered_from > 0 {
        shown["replicas_lowered_from"] = restored.replicas_lowered_from.into();
        text += &format!(
            "\nLowered its replicas from {} to {}, to fit this cluster",
            restored.replicas_lowered_from, config.num_replicas
        );
    }
    output.show(shown, text)
}
