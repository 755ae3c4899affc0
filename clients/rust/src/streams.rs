//! Streams and their messages.

use std::time::SystemTime;

use tallystream_proto::v1::{
    get_message_request::By, message_service_client::MessageServiceClient,
    stream_service_client::StreamServiceClient, *,
};

use crate::{Client, Error, ReplicaDigest, Result, servers::rpc};

/// Which messages a purge removes. The default is all.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Purge {
    pub filter: String,
    pub below_seq: u64,
    pub keep: u64,
}

impl Purge {
    /// Only messages whose subject matches.
    #[must_use]
    pub fn filter(self, filter: impl Into<String>) -> Self {
        Self {
            filter: filter.into(),
            ..self
        }
    }

    /// Only messages below this sequence.
    #[must_use]
    pub fn below_seq(self, below_seq: u64) -> Self {
        Self { below_seq, ..self }
    }

    /// All but this many of the newest matching messages.
    #[must_use]
    pub fn keep(self, keep: u64) -> Self {
        Self { keep, ..self }
    }
}

fn info(info: Option<StreamInfo>) -> Result<StreamInfo> {
    info.ok_or_else(|| Error::malformed("stream"))
}

impl Client {
    /// Succeeds too if the stream exists with the same settings.
    pub async fn create_stream(&self, config: StreamConfig) -> Result<StreamInfo> {
        self.check_level_for(&config).await?;
        let request = CreateStreamRequest {
            config: Some(config),
        };
        info(
            rpc!(
                self.servers,
                Idempotent,
                StreamServiceClient::create_stream,
                request
            )
            .await?
            .info,
        )
    }

    pub async fn stream_info(&self, name: &str) -> Result<StreamInfo> {
        let request = GetStreamRequest {
            name: name.to_owned(),
            stale: self.stale,
        };
        info(
            rpc!(
                self.servers,
                Harmless,
                StreamServiceClient::get_stream,
                request
            )
            .await?
            .info,
        )
    }

    /// All streams, by name.
    pub async fn list_streams(&self) -> Result<Vec<StreamInfo>> {
        let (mut streams, mut request) = (Vec::new(), ListStreamsRequest::default());
        loop {
            let page = rpc!(
                self.servers,
                Harmless,
                StreamServiceClient::list_streams,
                request.clone()
            )
            .await?;
            streams.extend(page.streams);
            if page.next_page_token.is_empty() {
                return Ok(streams);
            }
            request.page_token = page.next_page_token;
        }
    }

    /// Replaces all settings of the stream that `config` names. A `strict_ids` of `None` keeps the present value.
    pub async fn update_stream(&self, config: StreamConfig) -> Result<StreamInfo> {
        self.check_level_for(&config).await?;
        let request = UpdateStreamRequest {
            config: Some(config),
        };
        info(
            rpc!(
                self.servers,
                Idempotent,
                StreamServiceClient::update_stream,
                request
            )
            .await?
            .info,
        )
    }

    /// Gives the number of messages removed.
    pub async fn purge_stream(&self, name: &str, purge: Purge) -> Result<u64> {
        let call = |producer, deadline| {
            let request = PurgeStreamRequest {
                name: name.to_owned(),
                filter: purge.filter.clone(),
                seq: purge.below_seq,
                keep: purge.keep,
                producer,
            };
            rpc!(
                self.servers,
                Numbered,
                deadline,
                StreamServiceClient::purge_stream,
                request
            )
        };
        Ok(self.producers.numbered(name, "", call).await?.purged)
    }

    /// An attempt of unknown outcome is not repeated: the name might by then be another stream's.
    pub async fn delete_stream(&self, name: &str) -> Result<()> {
        self.delete(DeleteStreamRequest {
            name: name.to_owned(),
            force: false,
        })
        .await
    }

    /// Deletes a stream even if its own replicas have no quorum.
    pub async fn force_delete_stream(&self, name: &str) -> Result<()> {
        self.delete(DeleteStreamRequest {
            name: name.to_owned(),
            force: true,
        })
        .await
    }

    async fn delete(&self, request: DeleteStreamRequest) -> Result<()> {
        // First leave any server that has died since the last call.
        self.node_info().await?;
        rpc!(
            self.servers,
            Never,
            StreamServiceClient::delete_stream,
            request
        )
        .await
        .map(drop)
    }

    /// Has the stream's leader hand over to the node `to`, or to any other. Gives the node that leads then.
    pub async fn step_down(&self, stream: &str, to: Option<u64>) -> Result<u64> {
        let request = StepDownRequest {
            stream: stream.to_owned(),
            to: to.unwrap_or(0),
        };
        Ok(rpc!(
            self.servers,
            Harmless,
            StreamServiceClient::step_down,
            request
        )
        .await?
        .leader)
    }

    /// The subjects that hold messages, in byte order. No filter means all.
    pub async fn list_subjects(
        &self,
        stream: &str,
        filters: impl IntoIterator<Item = impl Into<String>>,
        with_last_message: bool,
    ) -> Result<Vec<SubjectState>> {
        let filters = filters.into_iter().map(Into::into).collect();
        let mut request = ListSubjectsRequest {
            stream: stream.to_owned(),
            filters,
            with_last_message,
            stale: self.stale,
            ..Default::default()
        };
        let mut subjects = Vec::new();
        loop {
            let page = rpc!(
                self.servers,
                Harmless,
                StreamServiceClient::list_subjects,
                request.clone()
            )
            .await?;
            subjects.extend(page.subjects);
            if page.next_page_token.is_empty() {
                return Ok(subjects);
            }
            request.page_token = page.next_page_token;
        }
    }

    /// Hashes the replica of the first server that answers. It needs a moment in which the stream does not change.
    pub async fn digest_replica(&self, stream: &str) -> Result<ReplicaDigest> {
        let request = DigestReplicaRequest {
            stream: stream.to_owned(),
        };
        rpc!(
            self.servers,
            Harmless,
            StreamServiceClient::digest_replica,
            request
        )
        .await
    }

    /// Stores a message, once, in the stream that covers its subject.
    pub async fn publish(&self, write: Write) -> Result<Ack> {
        self.producers.publish("", write).await
    }

    /// Stores all of the messages, which have to be for one stream, or none. A `Nats-Msg-Id` on the first stands for all.
    pub async fn publish_atomic(
        &self,
        writes: impl IntoIterator<Item = Write>,
    ) -> Result<Vec<Ack>> {
        self.producers
            .publish_atomic("", writes.into_iter().collect())
            .await
    }

    pub async fn get_message(&self, stream: &str, seq: u64) -> Result<Message> {
        self.get(stream, By::Seq(seq)).await
    }

    /// The newest message whose subject matches `filter`.
    pub async fn get_last_message(&self, stream: &str, filter: &str) -> Result<Message> {
        self.get(stream, By::LastBySubject(filter.to_owned())).await
    }

    /// The first message that was stored at or after `time`.
    pub async fn get_message_at(&self, stream: &str, time: SystemTime) -> Result<Message> {
        let since_1970 = time
            .duration_since(SystemTime::UNIX_EPOCH)
            .unwrap_or_default();
        self.get(
            stream,
            By::StartTimeUnixNanos(since_1970.as_nanos().try_into().unwrap_or(u64::MAX)),
        )
        .await
    }

    async fn get(&self, stream: &str, by: By) -> Result<Message> {
        let request = GetMessageRequest {
            stream: stream.to_owned(),
            by: Some(by),
            stale: self.stale,
        };
        let response = rpc!(
            self.servers,
            Harmless,
            MessageServiceClient::get_message,
            request
        )
        .await?;
        response.message.ok_or_else(|| Error::malformed("message"))
    }

    /// Up to `limit` messages from `start_seq` on, whose subject matches `filter`. Fewer means that there are no more.
    pub async fn list_messages(
        &self,
        stream: &str,
        filter: &str,
        start_seq: u64,
        limit: usize,
    ) -> Result<Vec<Message>> {
        let (stream, filter) = (stream.to_owned(), filter.to_owned());
        let mut request = ListMessagesRequest {
            stream,
            filter,
            start_seq,
            stale: self.stale,
            ..Default::default()
        };
        let mut messages = Vec::new();
        while messages.len() < limit {
            request.page_size = (limit - messages.len()).try_into().unwrap_or(u32::MAX);
            let page = rpc!(
                self.servers,
                Harmless,
                MessageServiceClient::list_messages,
                request.clone()
            )
            .await?;
            messages.extend(page.messages);
            if page.next_seq == 0 {
                break;
            }
            request.start_seq = page.next_seq;
        }
        Ok(messages)
    }

    pub async fn delete_message(&self, stream: &str, seq: u64) -> Result<()> {
        let call = |producer, deadline| {
            let request = DeleteMessageRequest {
                stream: stream.to_owned(),
                seq,
                producer,
            };
            rpc!(
                self.servers,
                Numbered,
                deadline,
                MessageServiceClient::delete_message,
                request
            )
        };
        self.producers.numbered(stream, "", call).await.map(drop)
    }
}
