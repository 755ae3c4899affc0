//! Writing, reading and watching keys.
//!
//! A key is stored as a subject that begins with its bucket's *prefix*. The prefix is known only
//! once the bucket's stream is found, so the operations here pass on a function that makes their
//! command or query from it.

use std::{sync::Arc, time::Duration};

use futures_util::{StreamExt, stream};
use tallystream_core::stream::{
    calls::{ReadKeyRange, StreamCommand, StreamQuery},
    kv::bucket,
};
use tallystream_proto::{
    SUBJECT_BYTES_MAX, header, kv,
    peer::{Atomic, Changes, DeleteKeys, Keys, Latest, Subjects},
    v1::*,
};

use super::paging::{PageEnd, Place};
use crate::{
    cluster::{Question, routing::catalog::Stream},
    service::Service,
    storage::GroupId,
};

/// Limits the query `subjects` to the keys of `range`, in the bucket with this `prefix`.
fn within(range: &Option<KeyRange>, prefix: &str, subjects: Subjects) -> Result<Subjects, Error> {
    let KeyRange { filter, start, end } = range.clone().unwrap_or_default();
    if start.len().max(end.len()) > SUBJECT_BYTES_MAX {
        let message = format!("an end of the range is longer than {SUBJECT_BYTES_MAX} bytes");
        return Err(Reason::InvalidKey.because(message));
    }

    // An empty end of the range is open, and stays empty.
    let to_subject = |key: String| {
        if key.is_empty() {
            key
        } else {
            format!("{prefix}.{key}")
        }
    };
    Ok(Subjects {
        filters: vec![kv::filter(prefix, &filter)?],
        start: to_subject(start),
        end: to_subject(end),
        ..subjects
    })
}

/// Checks that the bucket in `stream` takes writes, and that `producer` is one of that stream's.
fn check_writable(stream: &Stream, producer: Option<Producer>) -> Result<(), Error> {
    if producer.is_some_and(|producer| producer.stream_id != stream.id().0) {
        let message = "the producer belongs to another stream than the bucket's";
        return Err(Reason::ProducerExpired.because(message));
    }
    if let Some(config) = &stream.record.config {
        bucket::check_writable(config)?;
    }
    Ok(())
}

impl Service {
    /// Runs the query that `query_for` makes of the bucket's prefix.
    async fn ask_bucket<Q: StreamQuery>(
        &self,
        wanted: Option<BucketRef>,
        stale: bool,
        query_for: impl Fn(String) -> Result<Q, Error>,
    ) -> Result<Q::Reply, Error> {
        let query_for = &query_for;
        self.on_bucket(Right::Read, wanted, |stream, prefix| async move {
            let question = Question::new(query_for(prefix)?).stale(stale);
            self.read(&stream, &question).await
        })
        .await
    }

    /// Runs the command that `command_for` makes of the bucket's prefix.
    async fn change_bucket<C: StreamCommand>(
        &self,
        wanted: Option<BucketRef>,
        producer: Option<Producer>,
        command_for: impl Fn(&str) -> Result<C, Error>,
    ) -> Result<C::Reply, Error> {
        let command_for = &command_for;
        let work = |stream: Arc<Stream>, prefix: String| async move {
            check_writable(&stream, producer)?;
            let command = command_for(&prefix)?;
            self.submit_as(&stream.route, producer, String::new(), command)
                .await
        };
        self.on_bucket(Right::Write, wanted, work).await
    }

    /// Makes one change to a key, under the message id `msg_id` unless that is empty. The ack's
    /// sequence is the key's new revision.
    pub async fn write_key(
        &self,
        wanted: Option<BucketRef>,
        producer: Option<Producer>,
        write: KeyWrite,
        msg_id: &str,
    ) -> Result<Ack, Error> {
        let write = &write;
        let work = |stream: Arc<Stream>, prefix: String| async move {
            check_writable(&stream, producer)?;
            let mut write = write.clone().into_write(&prefix)?;
            if !msg_id.is_empty() {
                write.headers.push(Header::new(header::MSG_ID, msg_id));
            }
            self.publish_to(&stream, write, producer).await
        };
        self.on_bucket(Right::Write, wanted, work).await
    }

    pub async fn put_key(&self, request: PutKeyRequest) -> Result<PutKeyResponse, Error> {
        let write = KeyWrite::from(&request);
        let ack = self
            .write_key(request.bucket, request.producer, write, "")
            .await?;
        Ok(PutKeyResponse { revision: ack.seq })
    }

    pub async fn delete_key(&self, request: DeleteKeyRequest) -> Result<DeleteKeyResponse, Error> {
        let write = KeyWrite::from(&request);
        let ack = self
            .write_key(request.bucket, request.producer, write, "")
            .await?;
        Ok(DeleteKeyResponse { revision: ack.seq })
    }

    pub async fn renew_key(&self, request: RenewKeyRequest) -> Result<RenewKeyResponse, Error> {
        let write = KeyWrite::from(&request);
        let ack = self
            .write_key(request.bucket, request.producer, write, "")
            .await?;
        Ok(RenewKeyResponse { revision: ack.seq })
    }

    pub async fn write_keys_atomic(
        &self,
        request: WriteKeysAtomicRequest,
    ) -> Result<WriteKeysAtomicResponse, Error> {
        let acks = self.write_keys(request).await?;
        Ok(WriteKeysAtomicResponse {
            revisions: acks.iter().map(|ack| ack.seq).collect(),
        })
    }

    /// Makes all of the writes or none, and returns the ack of each.
    pub async fn write_keys(&self, request: WriteKeysAtomicRequest) -> Result<Vec<Ack>, Error> {
        let batch = |prefix: &str| {
            let writes = request
                .writes
                .iter()
                .map(|write| write.clone().into_write(prefix))
                .collect::<Result<_, _>>()?;
            Ok(Atomic {
                writes,
                msg_id: request.msg_id.clone(),
            })
        };

        let written = self
            .change_bucket(request.bucket, request.producer, batch)
            .await?;
        written
            .results
            .into_iter()
            .map(WriteResult::into_result)
            .collect()
    }

    pub async fn delete_key_range(
        &self,
        request: DeleteKeyRangeRequest,
    ) -> Result<DeleteKeyRangeResponse, Error> {
        let delete = |prefix: &str| {
            let subjects = Some(within(&request.range, prefix, Subjects::default())?);
            Ok(DeleteKeys {
                subjects,
                purge: request.purge,
            })
        };

        let removed = self
            .change_bucket(request.bucket, request.producer, delete)
            .await?;
        Ok(DeleteKeyRangeResponse {
            deleted: removed.count,
        })
    }

    pub async fn get_key_range(
        &self,
        request: GetKeyRangeRequest,
    ) -> Result<GetKeyRangeResponse, Error> {
        let place = Place::of(&request.page_token);
        let query_for = |prefix: String| {
            let from_place = Subjects {
                limit: request.page_size,
                ..place.subjects()
            };
            let subjects = Some(within(&request.range, &prefix, from_place)?);
            let keys = Keys { prefix, subjects };
            Ok(ReadKeyRange { keys })
        };
        let page = self
            .ask_bucket(request.bucket, request.stale, query_for)
            .await?;

        let is_consistent = request.consistent && !request.stale;
        let next_place = place.next(PageEnd::of_keys(&page), is_consistent);
        let next_page_token = next_place.unwrap_or_default();
        let catching_up = Place::of(&next_page_token).is_catching_up();
        Ok(GetKeyRangeResponse {
            entries: page.entries,
            next_page_token,
            catching_up,
        })
    }

    pub async fn get_key(&self, request: GetKeyRequest) -> Result<GetKeyResponse, Error> {
        let batch = BatchGetKeysRequest {
            bucket: request.bucket,
            keys: vec![request.key],
            stale: request.stale,
        };
        let mut entries = self.batch_get_keys(batch).await?.entries;

        let entry = entries.pop().unwrap_or_default().into_value()?;
        Ok(GetKeyResponse { entry: Some(entry) })
    }

    pub async fn batch_get_keys(
        &self,
        request: BatchGetKeysRequest,
    ) -> Result<BatchGetKeysResponse, Error> {
        let query_for = |prefix| {
            let keys = request.keys.clone();
            Ok(Latest { prefix, keys })
        };
        let latest = self
            .ask_bucket(request.bucket, request.stale, query_for)
            .await?;
        Ok(BatchGetKeysResponse {
            entries: latest.entries,
        })
    }

    pub async fn list_keys(&self, request: ListKeysRequest) -> Result<ListKeysResponse, Error> {
        let filters = if request.filters.is_empty() {
            vec![String::new()]
        } else {
            request.filters
        };
        let keys = |prefix: String| {
            let filters = filters
                .iter()
                .map(|filter| kv::filter(&prefix, filter))
                .collect::<Result<_, _>>()?;
            let subjects = Subjects {
                filters,
                after: request.page_token.clone(),
                limit: request.page_size,
                ..Subjects::default()
            };
            Ok(Keys {
                prefix,
                subjects: Some(subjects),
            })
        };

        let answer = self.ask_bucket(request.bucket, request.stale, keys).await?;
        Ok(ListKeysResponse {
            keys: answer.names,
            next_page_token: answer.next_after.unwrap_or_default(),
        })
    }

    /// Reads a key's history, which is the initial data of a watch on that key.
    pub async fn get_key_history(
        &self,
        request: GetKeyHistoryRequest,
    ) -> Result<GetKeyHistoryResponse, Error> {
        let start = KeyWatchPosition {
            revision: request.start_revision.saturating_sub(1),
            initial: true,
            ..KeyWatchPosition::default()
        };
        let query_for = |prefix: String| {
            Ok(Changes {
                filter: kv::subject_to_find(&prefix, &request.key)?,
                prefix,
                position: Some(start),
                ..Changes::default()
            })
        };
        let page = self
            .ask_bucket(request.bucket, request.stale, query_for)
            .await?
            .page;

        let next_revision = match page.position {
            Some(position) if position.initial => position.revision + 1,
            _ => 0,
        };
        Ok(GetKeyHistoryResponse {
            entries: page.entries,
            next_revision,
        })
    }

    /// Watches the keys under a filter. The first response comes at once, and has no entries.
    pub async fn watch_keys(
        &self,
        request: WatchKeysRequest,
    ) -> Result<impl stream::Stream<Item = Result<WatchKeysResponse, Error>> + use<>, Error> {
        let has_initial_entries = !request.updates_only && request.start_revision == 0;
        if request.include_history && !has_initial_entries {
            let message = "include_history excludes updates_only and start_revision";
            return Err(Reason::BadRequest.because(message));
        }
        if let Some(position) = request.resume {
            self.watched(GroupId(position.stream_id)).await?;
        }

        let look = |stream: Arc<Stream>, prefix: String| async move {
            let last_seq = self.position(&stream).await?.last_seq.0;
            Ok((stream, prefix, last_seq))
        };
        let (stream, prefix, last_seq) = self.on_bucket(Right::Read, request.bucket, look).await?;

        let revision = match request.start_revision {
            0 if request.updates_only => last_seq,
            start_revision => start_revision.saturating_sub(1),
        };
        let position = request.resume.unwrap_or(KeyWatchPosition {
            stream_id: stream.id().0,
            revision,
            initial: has_initial_entries,
            latest_upto: if request.include_history { 0 } else { last_seq },
            gone_upto: 0,
        });
        if position.stream_id != stream.id().0 {
            let message = "the position belongs to the watch of another bucket";
            return Err(Reason::BadRequest.because(message));
        }

        let first = WatchKeysResponse {
            end_of_initial_data: request.resume.is_none() && !has_initial_entries,
            position: Some(position),
            ..WatchKeysResponse::default()
        };
        let changes = Changes {
            filter: kv::filter(&prefix, &request.filter)?,
            prefix,
            position: Some(position),
            ignore_deletes: request.ignore_deletes,
            meta_only: request.meta_only,
        };
        let watch = KeyWatch {
            service: self.clone(),
            stream,
            changes,
        };
        let pages = stream::try_unfold(watch, |mut watch| async move {
            let page = watch.next().await?;
            Ok(Some((page, watch)))
        });
        Ok(stream::iter([Ok(first)]).chain(pages))
    }
}

/// One watch on the keys under a filter.
struct KeyWatch {
    service: Service,
    stream: Arc<Stream>,
    /// The query for the next page, which has the watch's position.
    changes: Changes,
}

impl KeyWatch {
    /// Waits for a page that moves the position on.
    async fn next(&mut self) -> Result<WatchKeysResponse, Error> {
        loop {
            let question = Question::new(self.changes.clone()).waiting(Duration::MAX);
            let page = self.service.read(&self.stream, &question).await?.page;
            if page.position != self.changes.position {
                self.changes.position = page.position;
                return Ok(page);
            }
        }
    }
}
