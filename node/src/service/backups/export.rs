//! Writing a backup of a stream that is in use.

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
    service::{Service, Target},
};

/// A chunk fits the limit that gRPC libraries have by default.
const CHUNK_BYTES_MAX: usize = 1 << 20;

struct Reader {
    service: Service,
    stream: Arc<Stream>,
    config: Option<StreamConfig>,
    encoder: Encoder,
    /// `None` after the end.
    at: Option<Export>,
    read_at: Timestamp,
}

impl Reader {
    async fn next(&mut self) -> Result<Option<Vec<u8>>, Error> {
        let (Some(at), mut out) = (self.at.take(), Vec::new()) else {
            return Ok(None);
        };
        if at.is_read && at.index >= Some(at.whole_at) {
            if self.service.info(&self.stream, false).await?.config != self.config {
                return Err(
                    Reason::BackupInterrupted.because("the stream was edited during the backup")
                );
            }
            if self.service.rows_level(&self.stream).await? > self.encoder.level() {
                return Err(Reason::BackupInterrupted
                    .because("the stream went to a higher level during the backup"));
            }
            self.encoder.encode(
                Frame::End(BackupEnd {
                    taken_unix_nanos: self.read_at.0,
                }),
                &mut out,
            );
            return Ok(Some(out));
        }
        if !at.is_read {
            self.read_at = self.service.env().now();
        }
        let exported = self.service.read(&self.stream, &Question::new(at)).await?;
        for part in exported.parts {
            self.encoder.encode(Frame::Rows(part), &mut out);
        }
        self.at = Some(exported.next);
        Ok(Some(out))
    }
}

impl Service {
    pub async fn backup(
        &self,
        request: BackupRequest,
    ) -> Result<impl stream::Stream<Item = Result<BackupResponse, Error>> + use<>, Error> {
        let look = |stream: Arc<Stream>| async move {
            self.info(&stream, false).await.map(|info| (stream, info))
        };
        let (stream, info) = self
            .on_stream(Right::Admin, Target::Name(&request.stream), look)
            .await?;
        self.catch_up(&stream).await?;
        let estimated_bytes = info.state.map_or(0, |state| state.bytes);
        let mut encoder = Encoder::new(backup::level_of(
            info.config.as_ref(),
            self.rows_level(&stream).await?,
        ));
        let mut start = Vec::new();
        encoder.encode(
            Frame::Start(BackupStart {
                config: info.config.clone(),
            }),
            &mut start,
        );
        // It should outlast an election, however little its client cares to wait at the start.
        let service = Self {
            patience: STALL,
            ..self.clone()
        };
        let reader = Reader {
            service,
            stream,
            config: info.config,
            encoder,
            at: Some(Export::default()),
            read_at: Timestamp::ZERO,
        };
        let rest = stream::try_unfold(reader, |mut reader| async move {
            Ok(reader.next().await?.map(|bytes| (bytes, reader)))
        });
        let response = move |chunk: &[u8]| {
            Ok(BackupResponse {
                chunk: chunk.to_vec().into(),
                estimated_bytes,
            })
        };
        Ok(stream::iter([Ok(start)])
            .chain(rest)
            .flat_map(move |bytes: Result<Vec<u8>, Error>| {
                stream::iter(bytes.map_or_else(
                    |error| vec![Err(error)],
                    |bytes| bytes.chunks(CHUNK_BYTES_MAX).map(response).collect(),
                ))
            }))
    }

    /// The level that it takes to read the stream's rows.
    async fn rows_level(&self, stream: &Stream) -> Result<Level, Error> {
        Ok(self.position(stream).await?.rows_level)
    }

    /// In `per_node` mode, waits until the side, which may be new, has what the other nodes that
    /// are online last had.
    async fn catch_up(&self, stream: &Stream) -> Result<(), Error> {
        let (started, mut goals) = (Instant::now(), BTreeMap::new());
        while stream.is_per_node() {
            let is_online = |source: &SourceInfo| {
                source
                    .name
                    .parse()
                    .is_ok_and(|node| self.router.offline([node]).is_empty())
            };
            let sources = self.info(stream, false).await?.sources.into_iter();
            let mut behind = sources
                .filter(|source| source.kind() == SourceKind::Node && is_online(source))
                .filter(|it| {
                    it.last_contact_unix_nanos == 0
                        || it.seq < *goals.entry(it.name.clone()).or_insert(it.seq + it.lag)
                });
            let Some(source) = behind.next() else { break };
            if started.elapsed() > self.patience {
                return Err(Reason::Unavailable.because(format!(
                    "the side is still catching up with node {}",
                    source.name
                )));
            }
            sleep(RETRY_PAUSE).await;
        }
        Ok(())
    }
}
