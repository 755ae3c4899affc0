//! The calls that manage streams, and that store, read and remove their messages.

use std::time::SystemTime;

use tallystream_proto::v1::{
    get_message_request::By, message_service_client::MessageServiceClient,
    stream_service_client::StreamServiceClient, *,
};

use crate::{
    Client, Error, Moment, ReplicaDigest, Result,
    nanos::{nanos_of, time_of},
    servers::rpc,
};

/// Selects the messages that [`Client::purge_stream`] removes. The default selects all.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Purge {
    /// Only messages whose subject matches this are removed. Empty matches all.
    pub filter: String,
    /// Only messages below this sequence are removed. 0 sets no bound.
    pub below_seq: u64,
    /// This many of the newest matching messages are kept. It cannot be combined with `below_seq`.
    pub keep: u64,
}

impl Purge {
    /// Removes only messages whose subject matches `filter`.
    #[must_use]
    pub fn filter(self, filter: impl Into<String>) -> Self {
        Self {
            filter: filter.into(),
            ..self
        }
    }

    /// Removes only messages below this sequence.
    #[must_use]
    pub fn below_seq(self, below_seq: u64) -> Self {
        Self { below_seq, ..self }
    }

    /// Keeps this many of the newest matching messages.
    #[must_use]
    pub fn keep(self, keep: u64) -> Self {
        Self { keep, ..self }
    }
}

/// Fails if a response lacks the description of its stream.
fn require_info(info: Option<StreamInfo>) -> Result<StreamInfo> {
    info.ok_or_else(|| Error::malformed("stream"))
}

impl Client {
    /// Creates a stream. This also succeeds if the stream exists with the same settings.
    pub async fn create_stream(&self, config: StreamConfig) -> Result<StreamInfo> {
        self.check_level_for(&config).await?;
        let request = CreateStreamRequest {
            config: Some(config),
        };
        let response = rpc!(
            self.servers,
            Idempotent,
            StreamServiceClient::create_stream,
            request
        )
        .await?;
        require_info(response.info)
    }

    /// Returns a stream's settings, state and replicas.
    pub async fn stream_info(&self, name: &str) -> Result<StreamInfo> {
        self.get_stream(name, false).await
    }

    /// Like [`Self::stream_info`], and also fills in [`StreamInfo::deleted`].
    pub async fn stream_info_with_deleted(&self, name: &str) -> Result<StreamInfo> {
        self.servers.require_level_two("deleted_details").await?;
        self.get_stream(name, true).await
    }

    async fn get_stream(&self, name: &str, deleted_details: bool) -> Result<StreamInfo> {
        let request = GetStreamRequest {
            name: name.to_owned(),
            stale: self.stale,
            deleted_details,
        };
        let response = rpc!(
            self.servers,
            Harmless,
            StreamServiceClient::get_stream,
            request
        )
        .await?;
        require_info(response.info)
    }

    /// Returns all streams, ordered by name.
    pub async fn list_streams(&self) -> Result<Vec<StreamInfo>> {
        let mut streams = Vec::new();
        let mut request = ListStreamsRequest::default();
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

    /// Replaces all settings of the stream that `config` names. If `strict_ids` is `None`, it keeps
    /// its current value.
    pub async fn update_stream(&self, config: StreamConfig) -> Result<StreamInfo> {
        self.check_level_for(&config).await?;
        let request = UpdateStreamRequest {
            config: Some(config),
        };
        let response = rpc!(
            self.servers,
            Idempotent,
            StreamServiceClient::update_stream,
            request
        )
        .await?;
        require_info(response.info)
    }

    /// Removes the messages that `purge` selects, and returns their number.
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

    /// Closes the period before a time in the past, and returns that time. From then on no total
    /// that ends by then changes, and an increment with an earlier time fails with
    /// [`Reason::PeriodClosed`]. A period cannot be opened again.
    pub async fn close_period(
        &self,
        stream: &str,
        before: impl Into<Moment>,
    ) -> Result<SystemTime> {
        let request = ClosePeriodRequest {
            name: stream.to_owned(),
            before: before.into().0,
        };
        self.servers.require_level_two("closing a period").await?;
        let response = rpc!(
            self.servers,
            Idempotent,
            StreamServiceClient::close_period,
            request
        )
        .await?;
        Ok(time_of(response.closed_before_unix_nanos))
    }

    /// Sends the dead letters in `stream` back to where they came from, and removes them. `filter`
    /// selects them by their subjects in `stream`, and an empty one selects all.
    ///
    /// Each letter goes back exactly once, also if this fails halfway and is called again. It
    /// returns how many have gone back, not counting those of an attempt whose answer was lost.
    pub async fn redrive(&self, stream: &str, filter: &str) -> Result<u64> {
        self.servers
            .require_level_two("sending dead letters back")
            .await?;
        let mut request = RedriveRequest {
            name: stream.to_owned(),
            filter: filter.to_owned(),
            page_token: String::new(),
        };
        let mut sent = 0;
        loop {
            let page = match rpc!(
                self.servers,
                Idempotent,
                StreamServiceClient::redrive,
                request.clone()
            )
            .await
            {
                Ok(page) => page,
                Err(Error::NotApplied(mut error)) if sent > 0 => {
                    error.message += &format!("; {sent} others have gone back");
                    return Err(Error::NotApplied(error));
                }
                Err(error) => return Err(error),
            };
            sent += page.sent;
            if page.next_page_token.is_empty() {
                return Ok(sent);
            }
            request.page_token = page.next_page_token;
        }
    }

    /// Has `stream` stop keeping messages for a follower whose cluster is gone. `follower` is its
    /// name in [`StreamInfo::followers`].
    pub async fn forget_follower(&self, stream: &str, follower: &str) -> Result<()> {
        self.servers
            .require_level_two("forgetting a follower")
            .await?;
        let request = ForgetFollowerRequest {
            stream: stream.to_owned(),
            follower: follower.to_owned(),
        };
        rpc!(
            self.servers,
            Idempotent,
            StreamServiceClient::forget_follower,
            request
        )
        .await?;
        Ok(())
    }

    /// Deletes a stream and all that it holds.
    ///
    /// An attempt whose outcome is unknown is not repeated, because the name might by then belong
    /// to another stream.
    pub async fn delete_stream(&self, name: &str) -> Result<()> {
        self.send_delete_stream(DeleteStreamRequest {
            name: name.to_owned(),
            force: false,
        })
        .await
    }

    /// Deletes a stream even if its own replicas have no quorum.
    pub async fn force_delete_stream(&self, name: &str) -> Result<()> {
        self.send_delete_stream(DeleteStreamRequest {
            name: name.to_owned(),
            force: true,
        })
        .await
    }

    async fn send_delete_stream(&self, request: DeleteStreamRequest) -> Result<()> {
        // The delete cannot be repeated, so a harmless call first moves the client off any server
        // that has died since its last call.
        self.node_info().await?;
        rpc!(
            self.servers,
            Never,
            StreamServiceClient::delete_stream,
            request
        )
        .await?;
        Ok(())
    }

    /// Asks the stream's leader to hand over to the node `to`, or to any other replica if that is
    /// `None`. Returns the id of the node that leads afterwards.
    pub async fn step_down(&self, stream: &str, to: Option<u64>) -> Result<u64> {
        let request = StepDownRequest {
            stream: stream.to_owned(),
            to: to.unwrap_or(0),
        };
        let response = rpc!(
            self.servers,
            Harmless,
            StreamServiceClient::step_down,
            request
        )
        .await?;
        Ok(response.leader)
    }

    /// Returns the subjects that hold messages and match any of `filters`, in byte order. An empty
    /// list matches all. If `with_last_message` is set, each comes with its newest message.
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

    /// Hashes the stream's replica on the first server that answers. This fails if the stream
    /// changes meanwhile.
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

    /// Stores all of the messages or none. They have to be for one stream. A `Nats-Msg-Id` on the
    /// first message is the id of the whole batch.
    pub async fn publish_atomic(
        &self,
        writes: impl IntoIterator<Item = Write>,
    ) -> Result<Vec<Ack>> {
        self.producers
            .publish_atomic("", writes.into_iter().collect())
            .await
    }

    /// Returns the message with the sequence `seq`.
    pub async fn get_message(&self, stream: &str, seq: u64) -> Result<Message> {
        self.get_message_by(stream, By::Seq(seq)).await
    }

    /// Returns the newest message whose subject matches `filter`.
    pub async fn get_last_message(&self, stream: &str, filter: &str) -> Result<Message> {
        self.get_message_by(stream, By::LastBySubject(filter.to_owned()))
            .await
    }

    /// Returns the first message that was stored at or after `time`.
    pub async fn get_message_at(&self, stream: &str, time: SystemTime) -> Result<Message> {
        let since_1970 = time
            .duration_since(SystemTime::UNIX_EPOCH)
            .unwrap_or_default();
        let unix_nanos = nanos_of(since_1970);
        self.get_message_by(stream, By::StartTimeUnixNanos(unix_nanos))
            .await
    }

    async fn get_message_by(&self, stream: &str, by: By) -> Result<Message> {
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

    /// Returns up to `limit` messages whose subject matches `filter`, from `start_seq` on. If it
    /// returns fewer, there are no more.
    pub async fn list_messages(
        &self,
        stream: &str,
        filter: &str,
        start_seq: u64,
        limit: usize,
    ) -> Result<Vec<Message>> {
        let mut request = ListMessagesRequest {
            stream: stream.to_owned(),
            filter: filter.to_owned(),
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

    /// Removes the message with the sequence `seq`. The newest message of a counter cannot be
    /// removed.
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
        self.producers.numbered(stream, "", call).await?;
        Ok(())
    }
}
