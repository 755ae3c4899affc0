//! Writing a backup of a stream that is in use.
//!
//! The rows are read part by part while writes go on. The log's entries are followed meanwhile, and
//! the backup is whole once they reach the index at which the last rows were read.

use std::{collections::BTreeMap, sync::Arc};

use futures_util::{StreamExt, stream};
use tallystream_core::{machine::Timestamp, stream::backup};
use tallystream_proto::{
    Level,
    peer::{BackupEnd, BackupStart, Export, backup_frame::Kind as Frame},
    v1::*,
};
use tokio::time::{Instant, sleep};

use super::{RETRY_PAUSE, STALL, file::Encoder};
use crate::{
    cluster::{Question, routing::catalog::Stream},
    raft::NodeId,
    service::{Service, Target},
};

/// The most bytes in one response. It fits the limit that gRPC libraries have by default.
const CHUNK_BYTES_MAX: usize = 1 << 20;

/// Reads a stream, and encodes the frames of its backup that follow the start.
struct Exporter {
    service: Service,
    stream: Arc<Stream>,
    /// The settings with which the backup began.
    config: Option<StreamConfig>,
    encoder: Encoder,
    /// The query for the next part, or `None` after the end.
    position: Option<Export>,
    /// When the last rows were read, which is the time of the backup.
    read_at: Timestamp,
}

impl Exporter {
    /// The next bytes of the file, or `None` after its end.
    async fn next(&mut self) -> Result<Option<Vec<u8>>, Error> {
        let Some(position) = self.position.take() else {
            return Ok(None);
        };
        let mut bytes = Vec::new();

        let is_whole = position.is_read && position.index >= Some(position.whole_at);
        if is_whole {
            self.check_start_still_holds().await?;
            let end = BackupEnd {
                taken_unix_nanos: self.read_at.0,
            };
            self.encoder.encode(Frame::End(end), &mut bytes);
            return Ok(Some(bytes));
        }

        if !position.is_read {
            self.read_at = self.service.env().now();
        }
        let question = Question::new(position);
        let exported = self.service.read(&self.stream, &question).await?;
        for part in exported.parts {
            self.encoder.encode(Frame::Rows(part), &mut bytes);
        }
        self.position = Some(exported.next);
        Ok(Some(bytes))
    }

    /// Checks that the settings and the level at the start of the file are still the stream's.
    async fn check_start_still_holds(&self) -> Result<(), Error> {
        if self.service.info(&self.stream, false).await?.config != self.config {
            let message = "the stream was edited during the backup";
            return Err(Reason::BackupInterrupted.because(message));
        }
        if self.service.rows_level(&self.stream).await? > self.encoder.level() {
            let message = "the stream went to a higher level during the backup";
            return Err(Reason::BackupInterrupted.because(message));
        }
        Ok(())
    }
}

/// Cuts `bytes` into responses, or passes their error on.
fn responses_of(
    bytes: Result<Vec<u8>, Error>,
    estimated_bytes: u64,
) -> Vec<Result<BackupResponse, Error>> {
    let bytes = match bytes {
        Ok(bytes) => bytes,
        Err(error) => return vec![Err(error)],
    };

    let mut responses = Vec::new();
    for chunk in bytes.chunks(CHUNK_BYTES_MAX) {
        let chunk = chunk.to_vec().into();
        responses.push(Ok(BackupResponse {
            chunk,
            estimated_bytes,
        }));
    }
    responses
}

impl Service {
    /// A backup of a stream, as the chunks of its file.
    pub async fn backup(
        &self,
        request: BackupRequest,
    ) -> Result<impl stream::Stream<Item = Result<BackupResponse, Error>> + use<>, Error> {
        let target = Target::Name(&request.stream);
        let look = |stream: Arc<Stream>| async move {
            let info = self.info(&stream, false).await?;
            Ok((stream, info))
        };
        let (stream, info) = self.on_stream(Right::Admin, target, look).await?;
        let estimated_bytes = info.state.map_or(0, |state| state.bytes);
        if stream.is_per_node() {
            self.catch_up(&stream).await?;
        }

        let rows_level = self.rows_level(&stream).await?;
        let mut encoder = Encoder::new(backup::level_of(info.config.as_ref(), rows_level));
        let mut start = Vec::new();
        let config = info.config.clone();
        encoder.encode(Frame::Start(BackupStart { config }), &mut start);

        let exporter = Exporter {
            // A backup should outlast an election, however little its client waits at the start.
            service: self.with_patience(STALL),
            stream,
            config: info.config,
            encoder,
            position: Some(Export::default()),
            read_at: Timestamp::ZERO,
        };
        let rest = stream::try_unfold(exporter, |mut exporter| async move {
            let bytes = exporter.next().await?;
            Ok(bytes.map(|bytes| (bytes, exporter)))
        });
        let file = stream::iter([Ok(start)]).chain(rest);
        Ok(file.flat_map(move |bytes| stream::iter(responses_of(bytes, estimated_bytes))))
    }

    /// The level that it takes to read the stream's rows.
    async fn rows_level(&self, stream: &Stream) -> Result<Level, Error> {
        Ok(self.position(stream).await?.rows_level)
    }

    /// Waits until this node's copy of a `per_node` stream, which may be new, has what the other
    /// nodes that are online last had.
    async fn catch_up(&self, stream: &Stream) -> Result<(), Error> {
        let started = Instant::now();
        // Each node's goal is fixed when it is first seen, so that its further writes do not count.
        let mut goals = BTreeMap::new();
        let mut is_behind = |source: &SourceInfo| {
            if source.last_contact_unix_nanos == 0 {
                return true;
            }
            let goal = goals
                .entry(source.name.clone())
                .or_insert(source.seq + source.lag);
            source.seq < *goal
        };

        loop {
            let sources = self.info(stream, false).await?.sources;
            let awaited = sources
                .into_iter()
                .find(|source| self.is_online_node(source) && is_behind(source));
            let Some(source) = awaited else {
                return Ok(());
            };
            if started.elapsed() > self.patience {
                let message = format!(
                    "the contributor is still catching up with node {}",
                    source.name
                );
                return Err(Reason::Unavailable.because(message));
            }
            sleep(RETRY_PAUSE).await;
        }
    }

    /// Whether `source` is another node of this cluster, and is online.
    fn is_online_node(&self, source: &SourceInfo) -> bool {
        let is_online = |number| self.router.offline([NodeId(number)]).is_empty();
        source.kind() == SourceKind::Node && source.name.parse().is_ok_and(is_online)
    }
}
