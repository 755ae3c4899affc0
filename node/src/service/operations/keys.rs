//! Writing, reading and watching keys.

use std::{sync::Arc, time::Duration};

use futures_util::stream;
use tallystream_core::stream::{
    calls::{ReadKeyRange, StreamCommand, StreamQuery, WriteResults},
    kv::bucket,
};
use tallystream_proto::{
    SUBJECT_BYTES_MAX, kv,
    peer::{Atomic, Changes, DeleteKeys, Keys, Latest, Subjects},
    v1::*,
};

use super::paging::{PageEnd, Place};
use crate::{
    cluster::{Question, routing::catalog::Stream},
    service::Service,
};

/// `range` as subjects under `prefix`, added to `subjects`.
fn within(range: &Option<KeyRange>, prefix: &str, subjects: Subjects) -> Result<Subjects, Error> {
    let KeyRange { filter, start, end } = range.clone().unwrap_or_default();
    if start.len().max(end.len()) > SUBJECT_BYTES_MAX {
        return Err(Reason::InvalidKey.because(format!(
            "an end of the range is longer than {SUBJECT_BYTES_MAX} bytes"
        )));
    }
    let [start, end] = [start, end].map(|key| {
        if key.is_empty() {
            key
        } else {
            format!("{prefix}.{key}")
        }
    });
    Ok(Subjects {
        filters: vec![kv::filter(prefix, &filter)?],
        start,
        end,
        ..subjects
    })
}

fn check_writable(stream: &Stream, producer: Option<Producer>) -> Result<(), Error> {
    if producer.is_some_and(|producer| producer.stream_id != stream.record.id) {
        return Err(Reason::ProducerExpired
            .because("the producer belongs to another stream than the bucket's"));
    }
    stream
        .record
        .config
        .iter()
        .try_for_each(bucket::check_writable)
}

fn revisions(written: WriteResults) -> Result<Vec<u64>, Error> {
    written
        .results
        .into_iter()
        .map(|result| Ok(result.into_result()?.seq))
        .collect()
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

    /// Gives the key's new revision.
    async fn write_key(
        &self,
        wanted: Option<BucketRef>,
        producer: Option<Producer>,
        write: KeyWrite,
    ) -> Result<u64, Error> {
        let write = &write;
        let work = |stream: Arc<Stream>, prefix: String| async move {
            check_writable(&stream, producer)?;
            let ack = self
                .publish_to(&stream, write.clone().into_write(&prefix)?, producer)
                .await?;
            Ok(ack.seq)
        };
        self.on_bucket(Right::Write, wanted, work).await
    }

    pub async fn put_key(&self, request: PutKeyRequest) -> Result<PutKeyResponse, Error> {
        let write = KeyWrite::from(&request);
        Ok(PutKeyResponse {
            revision: self
                .write_key(request.bucket, request.producer, write)
                .await?,
        })
    }

    pub async fn delete_key(&self, request: DeleteKeyRequest) -> Result<DeleteKeyResponse, Error> {
        let write = KeyWrite::from(&request);
        Ok(DeleteKeyResponse {
            revision: self
                .write_key(request.bucket, request.producer, write)
                .await?,
        })
    }

    pub async fn renew_key(&self, request: RenewKeyRequest) -> Result<RenewKeyResponse, Error> {
        let write = KeyWrite::from(&request);
        Ok(RenewKeyResponse {
            revision: self
                .write_key(request.bucket, request.producer, write)
                .await?,
        })
    }

    pub async fn write_keys_atomic(
        &self,
        request: WriteKeysAtomicRequest,
    ) -> Result<WriteKeysAtomicResponse, Error> {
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
        Ok(WriteKeysAtomicResponse {
            revisions: revisions(
                self.change_bucket(request.bucket, request.producer, batch)
                    .await?,
            )?,
        })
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
        Ok(DeleteKeyRangeResponse {
            deleted: self
                .change_bucket(request.bucket, request.producer, delete)
                .await?
                .count,
        })
    }

    pub async fn get_key_range(
        &self,
        request: GetKeyRangeRequest,
    ) -> Result<GetKeyRangeResponse, Error> {
        let place = Place::of(&request.page_token);
        let entries = |prefix: String| {
            let subjects = Some(within(
                &request.range,
                &prefix,
                Subjects {
                    limit: request.page_size,
                    ..place.subjects()
                },
            )?);
            Ok(ReadKeyRange {
                keys: Keys { prefix, subjects },
            })
        };
        let answer = self
            .ask_bucket(request.bucket, request.stale, entries)
            .await?;
        let next_page_token = place
            .next(
                PageEnd::of_keys(&answer),
                request.consistent && !request.stale,
            )
            .unwrap_or_default();
        let catching_up = Place::of(&next_page_token).is_catching_up();
        Ok(GetKeyRangeResponse {
            entries: answer.entries,
            next_page_token,
            catching_up,
        })
    }

    pub async fn get_key(
        &self,
        GetKeyRequest { bucket, key, stale }: GetKeyRequest,
    ) -> Result<GetKeyResponse, Error> {
        let mut entries = self
            .batch_get_keys(BatchGetKeysRequest {
                bucket,
                keys: vec![key],
                stale,
            })
            .await?
            .entries;
        Ok(GetKeyResponse {
            entry: Some(entries.pop().unwrap_or_default().into_value()?),
        })
    }

    pub async fn batch_get_keys(
        &self,
        request: BatchGetKeysRequest,
    ) -> Result<BatchGetKeysResponse, Error> {
        let latest = |prefix| {
            Ok(Latest {
                prefix,
                keys: request.keys.clone(),
            })
        };
        Ok(BatchGetKeysResponse {
            entries: self
                .ask_bucket(request.bucket, request.stale, latest)
                .await?
                .entries,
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

    /// A key's history is the initial entries of a watch on it.
    pub async fn get_key_history(
        &self,
        request: GetKeyHistoryRequest,
    ) -> Result<GetKeyHistoryResponse, Error> {
        let revision = request.start_revision.saturating_sub(1);
        let position = Some(KeyWatchPosition {
            revision,
            initial: true,
            ..KeyWatchPosition::default()
        });
        let changes = |prefix: String| {
            Ok(Changes {
                filter: kv::subject(&prefix, &request.key)?,
                prefix,
                position,
                ..Changes::default()
            })
        };
        let page = self
            .ask_bucket(request.bucket, request.stale, changes)
            .await?
            .page;
        let next = page
            .position
            .filter(|position| position.initial)
            .map(|position| position.revision + 1);
        Ok(GetKeyHistoryResponse {
            entries: page.entries,
            next_revision: next.unwrap_or(0),
        })
    }

    pub async fn watch_keys(
        &self,
        request: WatchKeysRequest,
    ) -> Result<impl futures_util::Stream<Item = Result<WatchKeysResponse, Error>> + use<>, Error>
    {
        let has_initial_entries = !request.updates_only && request.start_revision == 0;
        if request.include_history && !has_initial_entries {
            return Err(Reason::BadRequest
                .because("include_history excludes updates_only and start_revision"));
        }
        if let Some(position) = request.resume {
            self.watched(position.stream_id).await?;
        }
        let look = |stream: Arc<Stream>, prefix| async move {
            let last_seq = self.position(&stream).await?.last_seq.0;
            Ok((stream, prefix, last_seq))
        };
        let (stream, prefix, last_seq): (_, String, _) =
            self.on_bucket(Right::Read, request.bucket, look).await?;
        let start = KeyWatchPosition {
            stream_id: stream.record.id,
            revision: request
                .start_revision
                .checked_sub(1)
                .unwrap_or(if request.updates_only { last_seq } else { 0 }),
            initial: has_initial_entries,
            latest_upto: if request.include_history { 0 } else { last_seq },
            gone_upto: 0,
        };
        let position = Some(request.resume.unwrap_or(start));
        if position.is_some_and(|position| position.stream_id != stream.record.id) {
            return Err(
                Reason::BadRequest.because("the position belongs to the watch of another bucket")
            );
        }
        let end_of_initial_data = request.resume.is_none() && !has_initial_entries;
        let first = WatchKeysResponse {
            end_of_initial_data,
            position,
            ..WatchKeysResponse::default()
        };
        let (ignore_deletes, meta_only) = (request.ignore_deletes, request.meta_only);
        let changes = Changes {
            filter: kv::filter(&prefix, &request.filter)?,
            prefix,
            position,
            ignore_deletes,
            meta_only,
        };
        let pages = stream::try_unfold(
            (self.clone(), stream, changes),
            |(service, stream, mut changes)| async move {
                loop {
                    let page = service
                        .read(
                            &stream,
                            &Question::new(changes.clone()).waiting(Duration::MAX),
                        )
                        .await?
                        .page;
                    if std::mem::replace(&mut changes.position, page.position) != page.position {
                        return Ok(Some((page, (service, stream, changes))));
                    }
                }
            },
        );
        Ok(futures_util::StreamExt::chain(
            stream::iter([Ok(first)]),
            pages,
        ))
    }
}
