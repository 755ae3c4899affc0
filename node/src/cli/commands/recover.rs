//! `tally recover`: restores streams from the data directories of a cluster that has lost its
//! quorum for good.

use std::{path::PathBuf, sync::Arc};

use anyhow::{Context, bail, ensure};
use serde_json::{Value, json};
use tallystream_client::{Bytes, Client, Reason};
use tallystream_proto::peer::StreamRecord;
use tokio::{
    sync::{mpsc, oneshot},
    task::spawn_blocking,
};
use tokio_stream::wrappers::ReceiverStream;

use crate::{
    cli::output::{Output, counted, table},
    service::backups::salvage::{SalvagedCluster, StreamCopy},
};

/// The most that is sent to the node at a time.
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

/// What has become of one stream.
#[derive(Clone, Copy, PartialEq)]
enum Outcome {
    /// The new cluster has a stream of that name, which was left alone.
    Exists,
    /// The stream was in memory, so only its settings are left.
    Empty,
    /// A dry run has found a copy.
    Found,
    Restored,
    Failed,
}

impl Outcome {
    fn name(self) -> &'static str {
        match self {
            Self::Exists => "exists",
            Self::Empty => "empty",
            Self::Found => "found",
            Self::Restored => "restored",
            Self::Failed => "failed",
        }
    }
}

/// One run of the command.
struct Recovery<'a> {
    salvage: Arc<SalvagedCluster>,
    /// A client of the new cluster. A dry run has none.
    client: Option<&'a Client>,
    /// Whether the whole cluster is recovered, and not just the streams that were named.
    is_whole_cluster: bool,
    /// The names of the streams that the new cluster has already.
    existing: Vec<String>,
}

pub async fn run(args: Args, client: &Client, output: Output) -> anyhow::Result<()> {
    let Args {
        dirs,
        stream: wanted,
        dry_run,
    } = args;
    let salvage = spawn_blocking(move || SalvagedCluster::read(&dirs)).await??;
    let salvaged_names: Vec<_> = salvage.streams.iter().map(name_of).collect();
    if let Some(unknown) = wanted.iter().find(|name| !salvaged_names.contains(name)) {
        bail!("the directories know of no stream {unknown:?}");
    }

    let mut recovery = Recovery {
        salvage: Arc::new(salvage),
        client: if dry_run { None } else { Some(client) },
        is_whole_cluster: wanted.is_empty(),
        existing: Vec::new(),
    };
    recovery.prepare().await?;

    let mut reports = Vec::new();
    let mut failures = 0;
    for record in &recovery.salvage.streams {
        let name = name_of(record);
        if !recovery.is_whole_cluster && !wanted.contains(&name) {
            continue;
        }

        let (outcome, mut report) = recovery.recover_stream(record).await?;
        if outcome == Outcome::Failed {
            failures += 1;
        }
        report["stream"] = name.into();
        report["result"] = outcome.name().into();
        reports.push(report);
    }

    let headings = ["Stream", "Result", "As of", "From", "Note"];
    let mut text = table(&headings, reports.iter().map(report_row));
    let token_count = recovery.salvage.token_count;
    if token_count > 0 && recovery.is_whole_cluster {
        text += &format!("\n\nTokens are not recovered: the cluster had {token_count}.");
    }
    output.show(reports, text)?;

    ensure!(
        failures == 0,
        "{} could not be recovered",
        counted(failures, "stream")
    );
    Ok(())
}

impl Recovery<'_> {
    /// Learns which streams the new cluster has. If the whole cluster is recovered, it also creates
    /// the links that are missing.
    async fn prepare(&mut self) -> anyhow::Result<()> {
        let Some(client) = self.client else {
            return Ok(());
        };

        for info in client.list_streams().await? {
            self.existing.extend(info.config.map(|config| config.name));
        }

        if self.is_whole_cluster {
            for link in &self.salvage.links {
                if let Err(error) = client.create_link(link.clone()).await
                    && error.reason() != Reason::LinkExists
                {
                    return Err(error.into());
                }
            }
        }
        Ok(())
    }

    /// Recovers one stream, and returns the outcome with its details in JSON.
    async fn recover_stream(&self, record: &StreamRecord) -> anyhow::Result<(Outcome, Value)> {
        let name = name_of(record);
        if self.existing.contains(&name) {
            if self.is_whole_cluster {
                return Ok((Outcome::Exists, json!({})));
            }
            let error = format!("it exists; first run `tally stream rm --force {name}`");
            return Ok((Outcome::Failed, json!({ "error": error })));
        }

        if let Some(config) = &record.config
            && config.is_in_memory()
        {
            if let Some(client) = self.client {
                client.create_stream(config.clone()).await?;
            }
            return Ok((Outcome::Empty, json!({ "warning": "it was in memory" })));
        }

        match self.restore_best_copy(record).await {
            Ok(description) if self.client.is_none() => Ok((Outcome::Found, description)),
            Ok(description) => Ok((Outcome::Restored, description)),
            Err(error) => Ok((Outcome::Failed, json!({ "error": format!("{error:#}") }))),
        }
    }

    /// Describes the best copy of a stream, and restores it unless this is a dry run. A thread
    /// turns the copy into a backup, which is sent while it is being made.
    async fn restore_best_copy(&self, record: &StreamRecord) -> anyhow::Result<Value> {
        let salvage = Arc::clone(&self.salvage);
        let record = record.clone();
        let (chunk_sender, chunks) = mpsc::channel(1);
        let (description_sender, description) = oneshot::channel();
        let reading = spawn_blocking(move || {
            let found = salvage
                .best_copy(&record)
                .context("no copy of it can be read")?;
            let _ = description_sender.send(describe(&found));

            let send = |chunk: &[u8]| {
                chunk_sender
                    .blocking_send(Bytes::copy_from_slice(chunk))
                    .is_ok()
            };
            found.write_backup(&record, |bytes| bytes.chunks(CHUNK_BYTES).all(send))
        });

        let description = description.await;
        let restored = if let Some(client) = self.client
            && description.is_ok()
        {
            let chunks = ReceiverStream::new(chunks);
            client.restore(chunks, None).await.map(drop)
        } else {
            // The thread stops once nobody takes its chunks.
            drop(chunks);
            Ok(())
        };

        // A failure to read would be the cause of the other two, so it goes first.
        reading.await??;
        restored?;
        Ok(description?)
    }
}

fn name_of(record: &StreamRecord) -> String {
    match &record.config {
        Some(config) => config.name.clone(),
        None => String::new(),
    }
}

/// Says where a copy was found, how recent it is, and what it may lack.
fn describe(found: &StreamCopy<'_>) -> Value {
    let warning = if found.remnant.may_lack_rows {
        Some("rows may be missing")
    } else if found.remnant.is_cut_short {
        Some("later writes are lost")
    } else {
        None
    };
    let as_of = (found.time.0 > 0).then(|| found.time.to_rfc3339());

    json!({
        "from": found.folder.display().to_string(),
        "log_index": found.remnant.last.index,
        "as_of": as_of,
        "warning": warning,
    })
}

fn report_row(report: &Value) -> [String; 5] {
    let field = |key: &str| report[key].as_str().unwrap_or_default().to_owned();
    let note = field("warning") + &field("error");
    [
        field("stream"),
        field("result"),
        field("as_of"),
        field("from"),
        note,
    ]
}
