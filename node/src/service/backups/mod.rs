//! Writing a backup of a stream, and restoring one.

pub mod file;
pub mod salvage;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures_util::{StreamExt, stream};
use tallystream_core::{
    machine::Timestamp,
    stream::{backup, settings},
};
use tallystream_proto::{
    Level,
    peer::{
        BackupEnd, BackupStart, Create, EndRestore, Export, Import, backup_frame::Kind as Frame,
    },
    v1::*,
};
use tokio::time::{Instant, sleep, timeout};

use self::file::{Decoder, Encoder};
use super::{Service, Target, harmless, unfinished};
use crate::cluster::{Question, routing::catalog::Stream};

/// A chunk fits the limit that gRPC libraries have by default.
const CHUNK_BYTES_MAX: usize = 1 << 20;
/// A restore ends when its client sends nothing for this long, or one of its steps finds no leader.
const STALL: Duration = Duration::from_secs(15);
const RETRY_PAUSE: Duration = Duration::from_millis(50);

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

/// The frames in a restore's requests.
struct Upload<R> {
    requests: R,
    decoder: Decoder,
}

impl<R: stream::Stream<Item = RestoreRequest> + Unpin> Upload<R> {
    async fn request(&mut self) -> Result<Option<RestoreRequest>, Error> {
        let silent = |_| {
            Reason::InvalidBackup.because(format!("no more of the backup has come for {STALL:?}"))
        };
        let request = timeout(STALL, self.requests.next()).await.map_err(silent)?;
        Ok(request.inspect(|request| self.decoder.push(&request.chunk)))
    }

    /// Gives `None` after a file that was whole.
    async fn frame(&mut self) -> Result<Option<Frame>, Error> {
        loop {
            if let Some(frame) = self.decoder.next()? {
                return Ok(Some(frame));
            }
            if self.request().await?.is_none() {
                return self.decoder.finish().map(|()| None);
            }
        }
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

    /// Rows cannot be checked as a client's writes are, so this takes the right to the whole
    /// cluster.
    pub async fn restore(
        &self,
        requests: impl stream::Stream<Item = RestoreRequest> + Send + Unpin + 'static,
    ) -> Result<RestoreResponse, Error> {
        self.caller.check_everywhere(Right::Admin)?;
        let (service, upload) = (
            Self {
                patience: STALL,
                ..self.clone()
            },
            Upload {
                requests,
                decoder: Decoder::default(),
            },
        );
        // It has to clear up even if its caller goes away.
        let restoring = tokio::spawn(async move { service.restore_from(upload).await });
        restoring
            .await
            .unwrap_or_else(|_| Err(Reason::OutcomeUnknown.because("the node is stopping")))
    }

    async fn restore_from<R>(&self, mut upload: Upload<R>) -> Result<RestoreResponse, Error>
    where
        R: stream::Stream<Item = RestoreRequest> + Unpin,
    {
        let asked = upload
            .request()
            .await?
            .map_or(0, |first| first.num_replicas);
        let Some(Frame::Start(BackupStart {
            config: Some(mut config),
        })) = upload.frame().await?
        else {
            return Err(Reason::InvalidBackup.because("the backup has no settings"));
        };
        let (catalog, had) = (self.refresh().await?, config.num_replicas);
        catalog.level().require(
            backup::level_of(Some(&config), upload.decoder.level()),
            "this backup",
        )?;
        config.num_replicas = if asked == 0 {
            catalog.replicas_for(&config, had)
        } else {
            asked
        };
        let replicas_lowered_from = if asked == 0 && config.num_replicas < had {
            had
        } else {
            0
        };
        let (name, config) = (config.name.clone(), Some(settings::normalize(config, 1)?));
        let create = Create {
            config,
            offline: self.router.offline_members(&catalog),
            is_restore: true,
        };
        // If it was created after all, it is cleared away as any restore that has died.
        let created = self.change_metadata(create).await.map_err(harmless)?;
        let stream_id = created.record.id;

        let imported = self.import(stream_id, &mut upload).await.map_err(harmless);
        let end = EndRestore {
            stream_id,
            is_complete: imported.is_ok(),
        };
        let ended = until_answered(|| self.change_metadata(end)).await;
        let taken_unix_nanos = imported?;
        if ended.map_err(unfinished)?.record.is_none() {
            return Err(Reason::Unavailable
                .because("the restore took too long over one step, and was cleared away"));
        }
        Ok(RestoreResponse {
            info: Some(self.info_after_change(&name).await?),
            replicas_lowered_from,
            taken_unix_nanos,
        })
    }

    /// Gives the time at which the backup was taken.
    async fn import<R>(&self, stream_id: u64, upload: &mut Upload<R>) -> Result<u64, Error>
    where
        R: stream::Stream<Item = RestoreRequest> + Unpin,
    {
        let gone = || Reason::Unavailable.because("the restore was cleared away");
        let route = Arc::clone(
            &self
                .refresh()
                .await?
                .by_id
                .get(&stream_id)
                .ok_or_else(gone)?
                .route,
        );
        let (mut number, mut taken_at) = (1, 0);
        while let Some(frame) = upload.frame().await? {
            match frame {
                Frame::Rows(rows) => {
                    let part = Import {
                        number,
                        rows,
                        is_last: false,
                    };
                    until_answered(|| self.submit(&route, part.clone())).await?;
                    number += 1;
                }
                Frame::End(end) => taken_at = end.taken_unix_nanos,
                Frame::Start(_) => {}
            }
        }
        let last = Import {
            number,
            is_last: true,
            ..Import::default()
        };
        until_answered(|| self.submit(&route, last.clone())).await?;
        Ok(taken_at)
    }
}

/// Makes a call that can be repeated, until it is answered or the restore has stalled.
async fn until_answered<T, F: Future<Output = Result<T, Error>>>(
    call: impl Fn() -> F,
) -> Result<T, Error> {
    let started = Instant::now();
    loop {
        match call().await {
            Err(error) if error.reason().is_transient() && started.elapsed() < STALL => {
                sleep(RETRY_PAUSE).await
            }
            answered => return answered,
        }
    }
}
