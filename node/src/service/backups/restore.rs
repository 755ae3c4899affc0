//! Restoring a stream from a backup.
//!
//! It takes three steps. The metadata creates the stream and marks it as being restored, the
//! stream's group takes the rows part by part, and the metadata ends the restore. If the restore
//! has failed, that last step clears the stream away.

use std::sync::Arc;

use futures_util::{StreamExt, stream};
use tallystream_core::stream::{backup, settings};
use tallystream_proto::{
    peer::{BackupStart, Create, EndRestore, Import, backup_frame::Kind as Frame},
    v1::*,
};
use tokio::time::{Instant, sleep, timeout};

use super::{RETRY_PAUSE, STALL, file::Decoder};
use crate::service::{Service, harmless, unfinished};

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
