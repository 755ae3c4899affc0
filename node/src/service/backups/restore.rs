//! Restoring a stream from a backup.
//!
//! It takes three steps. The metadata creates the stream and marks it as being restored, the
//! stream's group takes the rows part by part, and the metadata ends the restore. If the restore
//! has failed, that last step clears the stream away.

use std::sync::Arc;
use tallystream_core::machine::encoding::Field;

use futures_util::{StreamExt, stream};
use tallystream_core::stream::{backup, settings};
use tallystream_proto::{
    peer::{BackupStart, Create, EndRestore, Import, backup_frame::Kind as Frame},
    v1::*,
};
use tokio::time::{Instant, sleep, timeout};

use super::{RETRY_PAUSE, STALL, file::Decoder};
use crate::{
    service::{Service, harmless, unfinished},
    storage::GroupId,
};

/// The frames in a restore's requests.
struct Upload<R> {
    requests: R,
    decoder: Decoder,
}

impl<R: stream::Stream<Item = RestoreRequest> + Unpin> Upload<R> {
    /// Takes the next request, and gives its chunk to the decoder.
    async fn request(&mut self) -> Result<Option<RestoreRequest>, Error> {
        let Ok(request) = timeout(STALL, self.requests.next()).await else {
            let message = format!("no more of the backup has come for {STALL:?}");
            return Err(Reason::InvalidBackup.because(message));
        };
        if let Some(request) = &request {
            self.decoder.push(&request.chunk);
        }
        Ok(request)
    }

    /// The next frame, or `None` after a file that was whole.
    async fn frame(&mut self) -> Result<Option<Frame>, Error> {
        loop {
            if let Some(frame) = self.decoder.next()? {
                return Ok(Some(frame));
            }
            if self.request().await?.is_none() {
                self.decoder.finish()?;
                return Ok(None);
            }
        }
    }
}

impl Service {
    /// Makes a stream from the backup in `requests`. Rows cannot be checked as a client's writes
    /// are, so this takes the right to the whole cluster.
    pub async fn restore(
        &self,
        requests: impl stream::Stream<Item = RestoreRequest> + Send + Unpin + 'static,
    ) -> Result<RestoreResponse, Error> {
        self.caller.check_everywhere(Right::Admin)?;
        let service = self.with_patience(STALL);
        let upload = Upload {
            requests,
            decoder: Decoder::default(),
        };

        // The restore has a task of its own, because it has to clear up even if its caller leaves.
        let restoring = tokio::spawn(async move { service.restore_from(upload).await });
        restoring
            .await
            .unwrap_or_else(|_| Err(Reason::OutcomeUnknown.because("the node is stopping")))
    }

    async fn restore_from<R>(&self, mut upload: Upload<R>) -> Result<RestoreResponse, Error>
    where
        R: stream::Stream<Item = RestoreRequest> + Unpin,
    {
        let first_request = upload.request().await?;
        let asked_replicas = first_request.map_or(0, |first| first.num_replicas);
        let Some(Frame::Start(BackupStart {
            config: Some(mut config),
        })) = upload.frame().await?
        else {
            return Err(Reason::InvalidBackup.because("the backup has no settings"));
        };

        let catalog = self.refresh().await?;
        let needed_level = backup::level_of(Some(&config), upload.decoder.level());
        catalog.level().require(needed_level, "this backup")?;

        // Unless the caller asks for a number of replicas, the stream gets as many as it had, as
        // far as the cluster has nodes.
        let mut replicas_lowered_from = 0;
        if asked_replicas == 0 {
            let original_replicas = config.num_replicas;
            config.num_replicas = catalog.replicas_for(&config, original_replicas);
            if config.num_replicas < original_replicas {
                replicas_lowered_from = original_replicas;
            }
        } else {
            config.num_replicas = asked_replicas;
        }

        let name = config.name.clone();
        let create = Create {
            config: Some(settings::normalize(config, 1)?),
            offline: self.router.offline_members(&catalog).into_wire(),
            is_restore: true,
        };
        // If this fails and the stream is created after all, it is cleared away like that of any
        // restore that has died.
        let created = self.change_metadata(create).await.map_err(harmless)?;
        let stream_id = GroupId(created.record.id);

        // The restore is ended even if the import has failed.
        let imported = self.import(stream_id, &mut upload).await.map_err(harmless);
        let end = EndRestore {
            stream_id: stream_id.0,
            is_complete: imported.is_ok(),
        };
        let ended = until_answered(|| self.change_metadata(end)).await;
        let taken_unix_nanos = imported?;
        if ended.map_err(unfinished)?.record.is_none() {
            let message = "the restore took too long over one step, and was cleared away";
            return Err(Reason::Unavailable.because(message));
        }

        let info = self.info_after_change(&name).await?;
        Ok(RestoreResponse {
            info: Some(info),
            replicas_lowered_from,
            taken_unix_nanos,
        })
    }

    /// Gives the rows of `upload` to the stream's group, in numbered parts. Returns the time at
    /// which the backup was taken.
    async fn import<R>(&self, stream_id: GroupId, upload: &mut Upload<R>) -> Result<u64, Error>
    where
        R: stream::Stream<Item = RestoreRequest> + Unpin,
    {
        let route = match self.refresh().await?.by_id.get(&stream_id) {
            Some(stream) => Arc::clone(&stream.route),
            None => return Err(Reason::Unavailable.because("the restore was cleared away")),
        };

        let mut number = 1;
        let mut taken_at = 0;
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
