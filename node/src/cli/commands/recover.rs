//! `tally recover`: restores streams from the data directories of a cluster that has lost its
//! quorum for good.

use std::{path::PathBuf, sync::Arc};

use anyhow::{Context, bail, ensure};
use serde_json::{Value, json};
use tallystream_client::{Bytes, Client, Reason, StreamConfig};
use tallystream_proto::peer::StreamRecord;
use tokio::{sync::mpsc, task::spawn_blocking};
use tokio_stream::wrappers::ReceiverStream;

use crate::{
    cli::output::{Output, counted, table},
    service::backups::salvage::{Found, SalvagedCluster},
};

const CHUNK_BYTES: usize = 256 << 10;

#[derive(clap::Args)]
pub struct Args {
    /// Data directories of stopped nodes, with all that they have set aside; they are only read
    #[arg(required = true, value_name = "DIR")]
    dirs: Vec<PathBuf>,
    /// Only this stream; may be repeated [default: all that --server does not have]
    #[arg(long, value_name = "NAME")]
    stream: Vec<String>,
    /// Only show what is left
    #[arg(long)]
    dry_run: bool,
}

fn name_of(record: &StreamRecord) -> String {
    record
        .config
        .as_ref()
        .map(|config| config.name.clone())
        .unwrap_or_default()
}

fn describe(found: &Found<'_>) -> Value {
    let warning = match &found.remnant {
        remnant if remnant.may_lack_rows => Some("rows may be missing"),
        remnant => remnant.is_cut_short.then_some("later writes are lost"),
    };
    let (from, as_of) = (
        found.folder.display().to_string(),
        (found.time.0 > 0).then(|| found.time.to_rfc3339()),
    );
    json!({ "from": from, "log_index": found.remnant.last.index, "as_of": as_of, "warning": warning })
}

/// Describes the best copy, and restores it unless there is no `client`.
async fn recover(
    wreck: &Arc<SalvagedCluster>,
    record: &StreamRecord,
    client: Option<&Client>,
) -> anyhow::Result<Value> {
    let (wreck, record, (sender, chunks)) = (Arc::clone(wreck), record.clone(), mpsc::channel(1));
    let (described, description) = tokio::sync::oneshot::channel();
    let reading = spawn_blocking(move || {
        let found = wreck
            .best_copy(&record)
            .context("no copy of it can be read")?;
        let _ = described.send(describe(&found));
        let send = |chunk: &[u8]| sender.blocking_send(Bytes::copy_from_slice(chunk)).is_ok();
        found.write_backup(&record, |bytes| bytes.chunks(CHUNK_BYTES).all(send))
    });
    let (description, chunks) = (description.await, ReceiverStream::new(chunks));
    let restored = match client.filter(|_| description.is_ok()) {
        Some(client) => client.restore(chunks, None).await.map(drop),
        None => {
            drop(chunks);
            Ok(())
        }
    };
    reading.await??;
    Ok(restored.map(|()| description)??)
}

pub async fn run(
    Args {
        dirs,
        stream: wanted,
        dry_run,
    }: Args,
    client: &Client,
    output: Output,
) -> anyhow::Result<()> {
    let wreck = Arc::new(spawn_blocking(move || SalvagedCluster::read(&dirs)).await??);
    if let Some(unknown) = wanted
        .iter()
        .find(|name| wreck.streams.iter().all(|record| name_of(record) != **name))
    {
        bail!("the directories know of no stream {unknown:?}");
    }
    let (client, mut present) = ((!dry_run).then_some(client), Vec::new());
    if let Some(client) = client {
        present.extend(
            client
                .list_streams()
                .await?
                .into_iter()
                .filter_map(|info| Some(info.config?.name)),
        );
        for link in wreck.links.iter().filter(|_| wanted.is_empty()) {
            let created = client.create_link(link.clone()).await;
            created.or_else(|error| {
                (error.reason() == Reason::LinkExists)
                    .then_some(())
                    .ok_or(error)
            })?;
        }
    }
    let (mut reports, mut rows, mut failures) = (Vec::new(), Vec::new(), 0);
    for record in wreck
        .streams
        .iter()
        .filter(|record| wanted.is_empty() || wanted.contains(&name_of(record)))
    {
        let name = name_of(record);
        let (result, mut report) = match present.contains(&name) {
            true if wanted.is_empty() => ("exists", json!({})),
            true => (
                "failed",
                json!({ "error": format!("it exists; first run `tally stream rm --force {name}`") }),
            ),
            false
                if record
                    .config
                    .as_ref()
                    .is_some_and(StreamConfig::is_in_memory) =>
            {
                if let Some((client, config)) = client.zip(record.config.clone()) {
                    client.create_stream(config).await?;
                }
                ("empty", json!({ "warning": "it was in memory" }))
            }
            false => match recover(&wreck, record, client).await {
                Ok(report) => (if dry_run { "found" } else { "restored" }, report),
                Err(error) => ("failed", json!({ "error": format!("{error:#}") })),
            },
        };
        failures += u64::from(result == "failed");
        let text = |key: &str| report[key].as_str().unwrap_or_default().to_owned();
        rows.push([
            name.clone(),
            result.to_owned(),
            text("as_of"),
            text("from"),
            text("warning") + &text("error"),
        ]);
        (report["stream"], report["result"]) = (name.into(), result.into());
        reports.push(report);
    }
    let mut text = table(&["Stream", "Result", "As of", "From", "Note"], rows);
    if wreck.token_count > 0 && wanted.is_empty() {
        text += &format!(
            "\n\nTokens are not recovered: the cluster had {}.",
            wreck.token_count
        );
    }
    output.show(reports.into(), text)?;
    ensure!(
        failures == 0,
        "{} could not be recovered",
        counted(failures, "stream")
    );
    Ok(())
}
