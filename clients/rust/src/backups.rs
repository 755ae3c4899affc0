//! The calls that back up and restore a stream. A backup is a file, which travels in chunks.

use futures_util::{Stream, StreamExt};
use tallystream_proto::v1::{
    BackupRequest, BackupResponse, RestoreRequest, backup_service_client::BackupServiceClient,
};
use tonic::Streaming;

use crate::{
    Bytes, Client, Reason, Restored, Result,
    servers::{interrupted, rpc},
};

/// A backup that is being read, from [`Client::backup`].
pub struct Backup {
    responses: Streaming<BackupResponse>,
    estimated_bytes: u64,
}

impl Backup {
    /// Returns the next chunk of the file, or `None` once the file is complete. After an error, the
    /// chunks so far are of no use.
    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        let interrupted = |status| interrupted(&status, Reason::BackupInterrupted);
        let Some(response) = self.responses.message().await.map_err(interrupted)? else {
            return Ok(None);
        };
        self.estimated_bytes = response.estimated_bytes;
        Ok(Some(response.chunk))
    }

    /// An estimate of the file's size. It is 0 until the first chunk has been read.
    pub fn estimated_bytes(&self) -> u64 {
        self.estimated_bytes
    }
}

impl Client {
    /// Begins a backup of `stream`. Writes go on meanwhile, and the file holds the stream as it was
    /// at one point in time.
    pub async fn backup(&self, stream: &str) -> Result<Backup> {
        let request = BackupRequest {
            stream: stream.to_owned(),
        };
        let responses = rpc!(self.servers, Harmless, BackupServiceClient::backup, request).await?;
        Ok(Backup {
            responses,
            estimated_bytes: 0,
        })
    }

    /// Creates a stream from the `chunks` of a backup, each of at most 1 MiB.
    ///
    /// If `replicas` is `None`, the stream gets as many replicas as it had, or as many as the
    /// cluster has room for. The call is tried once, and has no time limit.
    pub async fn restore(
        &self,
        chunks: impl Stream<Item = Bytes> + Send + 'static,
        replicas: Option<u32>,
    ) -> Result<Restored> {
        // The restore is tried only once, so a harmless call first finds a server that answers.
        self.node_info().await?;
        let server = self.servers.preferred();

        let num_replicas = replicas.unwrap_or(0);
        let requests = chunks.map(move |chunk| RestoreRequest {
            chunk,
            num_replicas,
        });
        let mut client = BackupServiceClient::new(self.servers.channel(server));
        match client.restore(self.servers.request(requests)).await {
            Ok(response) => Ok(response.into_inner()),
            Err(status) => Err(self.servers.cause(server, &status).into()),
        }
    }
}
