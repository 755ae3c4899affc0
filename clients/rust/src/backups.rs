//! Backups of streams, as chunks of a file.

use futures_util::{Stream, StreamExt};
use tallystream_proto::v1::{
    BackupRequest, BackupResponse, RestoreRequest, backup_service_client::BackupServiceClient,
};
use tonic::Streaming;

use crate::{Bytes, Client, Error, Reason, Restored, Result, servers::rpc};

/// A backup that is being read.
pub struct Backup {
    responses: Streaming<BackupResponse>,
    estimated_bytes: u64,
}

impl Backup {
    /// The next chunk of the file, or `None` once it is whole. After an error, the chunks so far are of no use.
    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        let response = self.responses.message().await.map_err(|status| {
            let broken = || {
                Reason::BackupInterrupted
                    .because(format!("the connection broke: {}", status.message()))
            };
            Error::NotApplied(
                tallystream_proto::v1::Error::from_status(&status).unwrap_or_else(broken),
            )
        })?;
        self.estimated_bytes = response
            .as_ref()
            .map_or(self.estimated_bytes, |response| response.estimated_bytes);
        Ok(response.map(|response| response.chunk))
    }

    /// A guess at the size of the file, from the first chunk on.
    pub fn estimated_bytes(&self) -> u64 {
        self.estimated_bytes
    }
}

impl Client {
    /// Begins a backup of `stream`. Writes go on, and the file holds the stream as it was at one moment.
    pub async fn backup(&self, stream: &str) -> Result<Backup> {
        let request = BackupRequest {
            stream: stream.to_owned(),
        };
        Ok(Backup {
            responses: rpc!(self.servers, Harmless, BackupServiceClient::backup, request).await?,
            estimated_bytes: 0,
        })
    }

    /// Creates a stream from the `chunks` of a backup, each of at most 1 MiB. Without `replicas`, it gets as many as it
    /// had, or as fit. This is tried once, and has no time limit.
    pub async fn restore(
        &self,
        chunks: impl Stream<Item = Bytes> + Send + 'static,
        replicas: Option<u32>,
    ) -> Result<Restored> {
        // First find a server that is there.
        self.node_info().await?;
        let (server, num_replicas) = (self.servers.preferred(), replicas.unwrap_or(0));
        let requests = self
            .servers
            .request(chunks.map(move |chunk| RestoreRequest {
                chunk,
                num_replicas,
            }));
        let restored = BackupServiceClient::new(self.servers.channel(server))
            .restore(requests)
            .await;
        Ok(restored
            .map_err(|status| self.servers.cause(server, &status))?
            .into_inner())
    }
}
