//! Writes, and the producers that make them count once.
//!
//! A write is a message for a subject. An increment and the change of a key are writes too. There
//! are three ways to send them:
//!
//! - [`Service::publish_one`] takes a single write, and waits for its ack.
//! - [`Service::publish`] takes a batch, in which each write succeeds or fails by itself. The
//!   writes may go to several streams.
//! - [`Service::publish_atomic`] takes writes that one stream stores together or not at all.
//!
//! A write without a producer goes to the stream that covers its subject. A write with a producer
//! goes to the stream that issued the producer, since only that stream can recognize a retry.

use std::sync::Arc;

use futures_util::future::join_all;
use tallystream_core::{
    machine::calls::Reply,
    stream::{
        bounds::RESULTS_BYTES_MAX,
        calls::{OpenProducer, WriteResults},
    },
};
use tallystream_proto::{
    BATCH_WRITES_MAX,
    peer::{Atomic, Command, Outcome, Writes, command::Kind},
    v1::*,
};

use crate::{
    cluster::routing::catalog::Stream,
    raft::NodeId,
    service::{Service, Target, harmless},
    storage::GroupId,
};

/// What has become of a batch of writes.
pub struct Published {
    /// One result for each write, in the order of the writes.
    pub results: Vec<WriteResult>,
    /// The other node that took a producer's writes, or 0.
    pub forwarded_to: NodeId,
}

/// The writes of a batch that go to one stream.
struct StreamWrites {
    stream: Arc<Stream>,
    writes: Vec<Write>,
    /// The index of each write in the batch. It is empty for a producer's batch, which is not
    /// split.
    places: Vec<usize>,
}

/// The writes of a batch that went to one stream, with that stream's answer.
struct AnsweredWrites {
    stream: Arc<Stream>,
    command: Arc<Command>,
    /// As in [`StreamWrites`].
    places: Vec<usize>,
    /// The number of writes in `command`.
    count: usize,
    /// The outcome of `command`, and the node that led the stream.
    answer: Result<(Outcome, NodeId), Error>,
}

/// The command that stores each of `writes` by itself.
pub(in crate::service) fn command_of(writes: Vec<Write>, producer: Option<Producer>) -> Command {
    Command {
        producer,
        kind: Some(Kind::Publish(Writes { writes })),
        ..Command::default()
    }
}

/// Whether `error` says that a write reached a stream that is gone, or that has given up the
/// write's subject. An outdated catalog leads to that.
pub(in crate::service) fn is_misrouted(error: &Error) -> bool {
    matches!(
        error.reason(),
        Reason::StreamNotFound | Reason::NoStreamForSubject
    )
}

/// The same `error` as the result of each of `count` writes.
fn all_failed(count: usize, error: Error) -> Vec<WriteResult> {
    vec![Err(error).into(); count]
}

/// The ack with the name of its stream, which the stream's group leaves out.
fn with_stream_name(ack: Ack, stream: &Stream) -> Ack {
    Ack {
        stream: stream.name().to_owned(),
        ..ack
    }
}

/// The acks of an atomic batch that `stream` has accepted.
pub(super) fn acks_of(reply: WriteResults, stream: &Stream) -> Result<Vec<Ack>, Error> {
    let acks = reply.results.into_iter().map(WriteResult::into_result);
    acks.map(|ack| Ok(with_stream_name(ack?, stream))).collect()
}

/// Adds `write`, which has the index `place` in its batch, to the part that goes to `stream`.
fn add_to_part(parts: &mut Vec<StreamWrites>, stream: Arc<Stream>, place: usize, write: Write) {
    let stream_id = stream.id();
    let has_same_stream = |part: &&mut StreamWrites| part.stream.id() == stream_id;
    match parts.iter_mut().find(has_same_stream) {
        Some(part) => {
            part.writes.push(write);
            part.places.push(place);
        }
        None => parts.push(StreamWrites {
            stream,
            writes: vec![write],
            places: vec![place],
        }),
    }
}

/// One result for each of the `count` writes of a command. If the command failed as a whole, each
/// write gets its error.
pub(in crate::service) fn results_of(
    count: usize,
    reply: Result<WriteResults, Error>,
) -> Vec<WriteResult> {
    match reply {
        Ok(WriteResults { results }) if results.len() == count => results,
        Ok(_) => {
            let message = "the leader's answer does not fit the writes";
            all_failed(count, Reason::OutcomeUnknown.because(message))
        }
        Err(error) => all_failed(count, error),
    }
}

impl Service {
    /// Refuses a write with a header that the stream's leader may not know, and would then store
    /// without acting on it.
    pub fn check_level_of(&self, write: &Write) -> Result<(), Error> {
        write.check_level(self.router.groups.levels.pledged())
    }

    /// Takes out of a batch the writes that need a higher level, and returns the place and the
    /// refusal of each. An empty write, which every stream refuses, stays in that place. So the
    /// others keep the sequences that their producer gave them.
    fn take_out_too_new(&self, writes: &mut [Write]) -> Vec<(usize, Error)> {
        let mut refusals = Vec::new();
        for (place, write) in writes.iter_mut().enumerate() {
            if let Err(refusal) = self.check_level_of(write) {
                *write = Write::default();
                refusals.push((place, refusal));
            }
        }
        refusals
    }

    /// Stores one write, and returns its ack.
    pub async fn publish_one(
        &self,
        write: Write,
        producer: Option<Producer>,
    ) -> Result<Ack, Error> {
        let write = &write;
        let target = Target::Subject(&write.subject).unless_producer(producer);
        let work = |stream: Arc<Stream>| async move {
            self.publish_to(&stream, write.clone(), producer).await
        };
        self.on_stream(Right::Write, target, work).await
    }

    /// Takes one write to `stream`, to which the caller has been found to have the right.
    ///
    /// A command has only one producer, so a producer's write gets a command of its own. Any other
    /// write shares a command with those of other callers.
    pub(super) async fn publish_to(
        &self,
        stream: &Stream,
        write: Write,
        producer: Option<Producer>,
    ) -> Result<Ack, Error> {
        self.check_level_of(&write)?;
        let ack = if producer.is_some() {
            let batch = Writes {
                writes: vec![write],
            };
            let route = stream.route_for(producer);
            let reply = self.submit_as(&route, producer, String::new(), batch).await;
            results_of(1, reply).swap_remove(0).into_result()?
        } else {
            self.caller.check_not_revoked()?;
            let merged_writes = &self.shared.merged_writes;
            merged_writes
                .publish(&self.router, &stream.route, self.patience, write)
                .await?
        };
        Ok(with_stream_name(ack, stream))
    }

    /// Hands `writes` to their streams, behind those of earlier calls, and returns a future for the
    /// results.
    ///
    /// So there are two things to await. After the first, the writes have their place in the order,
    /// and the caller can send its next batch without waiting for the results of this one.
    pub async fn publish(
        &self,
        mut writes: Vec<Write>,
        producer: Option<Producer>,
    ) -> impl Future<Output = Published> + use<> {
        let batch_size = writes.len();
        let service = self.clone();
        let too_new = self.take_out_too_new(&mut writes);
        let (parts, results) = match self.split_by_stream(writes, producer).await {
            Ok(split) => split,
            Err(error) => (Vec::new(), all_failed(batch_size, error)),
        };

        // The results of all parts go back in one response, so they share its room.
        let bytes_per_result = if self.may_send_level_two() {
            RESULTS_BYTES_MAX / batch_size.max(1)
        } else {
            0
        };

        let mut in_flight = Vec::new();
        for part in parts {
            let StreamWrites {
                stream,
                writes,
                places,
            } = part;
            self.router.locate(&stream.route, self.patience).await;

            let count = writes.len();
            let command = Arc::new(Command {
                results_bytes_max: (count * bytes_per_result) as u64,
                ..command_of(writes, producer)
            });
            let route = stream.route_for(producer);
            let submitted = self
                .router
                .submit(&route, Arc::clone(&command), self.patience);
            in_flight.push(async move {
                let answer = submitted.await;
                AnsweredWrites {
                    stream,
                    command,
                    places,
                    count,
                    answer,
                }
            });
        }

        async move {
            let answered = join_all(in_flight).await;
            let mut published = service.merge_answers(answered, results).await;
            for (place, refusal) in too_new {
                published.results[place] = Err(refusal).into();
            }
            published
        }
    }

    /// Splits a batch into a part for each stream.
    ///
    /// It also returns the results so far: an error for each write that can go to no stream, and a
    /// blank for each of the others. A producer's batch stays whole, and has no results yet.
    async fn split_by_stream(
        &self,
        writes: Vec<Write>,
        producer: Option<Producer>,
    ) -> Result<(Vec<StreamWrites>, Vec<WriteResult>), Error> {
        if writes.len() > BATCH_WRITES_MAX {
            let message = format!("a batch holds at most {BATCH_WRITES_MAX} writes");
            return Err(Reason::BadRequest.because(message));
        }
        let Some(producer) = producer else {
            return Ok(self.split_by_subject(writes).await);
        };

        let target = Target::Producer(GroupId(producer.stream_id));
        let whole_batch = StreamWrites {
            stream: self.find_stream(Right::Write, target).await?,
            writes,
            places: Vec::new(),
        };
        Ok((vec![whole_batch], Vec::new()))
    }

    /// As [`Self::split_by_stream`], for a batch that has no producer.
    async fn split_by_subject(&self, writes: Vec<Write>) -> (Vec<StreamWrites>, Vec<WriteResult>) {
        let mut catalog = self.router.catalog();
        let mut has_refreshed = false;
        let mut refresh_error = None;
        let mut parts = Vec::new();
        let mut results = vec![WriteResult::default(); writes.len()];

        for (place, write) in writes.into_iter().enumerate() {
            let target = Target::Subject(&write.subject);
            if let Err(error) = target.check() {
                results[place] = Err(error).into();
                continue;
            }

            // The stream may be too new for the catalog. One refresh serves the whole batch.
            let mut found = target.find(&catalog);
            if found.is_none() && !has_refreshed {
                has_refreshed = true;
                match self.refresh().await {
                    Ok(fresh) => catalog = fresh,
                    Err(error) => refresh_error = Some(error),
                }
                found = target.find(&catalog);
            }
            let Some(stream) = found else {
                let error = refresh_error.clone().unwrap_or_else(|| target.missing());
                results[place] = Err(error).into();
                continue;
            };

            match self.caller.check(Right::Write, stream.name()) {
                Ok(()) => add_to_part(&mut parts, stream, place, write),
                Err(error) => results[place] = Err(error).into(),
            }
        }
        (parts, results)
    }

    /// Fills the blanks in the `results` of a batch from the answers of its streams.
    async fn merge_answers(
        &self,
        answered: Vec<AnsweredWrites>,
        mut results: Vec<WriteResult>,
    ) -> Published {
        let me = self.router.groups.me.node;
        let mut forwarded_to = NodeId::ZERO;
        for part in answered {
            let has_producer = part.command.producer.is_some();
            forwarded_to = match &part.answer {
                Ok((_, leader)) if has_producer && *leader != me => *leader,
                _ => NodeId::ZERO,
            };

            let reply = part
                .answer
                .map(|(mut outcome, _)| WriteResults::take_from(&mut outcome));
            let mut part_results = results_of(part.count, reply);
            self.complete_results(&part.stream, &part.command, &mut part_results)
                .await;

            if part.places.is_empty() {
                results = part_results;
            } else {
                for (place, result) in part.places.into_iter().zip(part_results) {
                    results[place] = result;
                }
            }
        }
        Published {
            results,
            forwarded_to,
        }
    }

    /// Makes the `results` that `stream` gave for `command` ready for the caller.
    ///
    /// Without a producer, each ack gets the stream's name, and a write that an outdated catalog
    /// sent to the wrong stream is sent again. A producer's write can go to no other stream, so
    /// only its error is made clearer.
    async fn complete_results(
        &self,
        stream: &Stream,
        command: &Command,
        results: &mut [WriteResult],
    ) {
        use write_result::Result::{Ack, Error};

        let Some(Kind::Publish(batch)) = &command.kind else {
            return;
        };
        for (write, result) in batch.writes.iter().zip(results) {
            match (&mut result.result, command.producer) {
                (Some(Ack(ack)), None) => stream.name().clone_into(&mut ack.stream),
                (Some(Error(error)), None) if is_misrouted(error) => {
                    *result = self.publish_one(write.clone(), None).await.into();
                }
                // With the stream gone, nobody can say whether an earlier copy was stored.
                (Some(Error(error)), Some(producer))
                    if error.reason() == Reason::StreamNotFound =>
                {
                    *error = Target::Producer(GroupId(producer.stream_id)).missing();
                }
                (Some(Error(error)), Some(_)) => self.name_covering_stream(error, stream, write),
                _ => {}
            }
        }
    }

    /// If `refusal` says that `stream` does not cover the write, adds the name of the stream that
    /// does, provided that the caller may read that stream.
    fn name_covering_stream(&self, refusal: &mut Error, stream: &Stream, write: &Write) {
        if refusal.reason() == Reason::NoStreamForSubject
            && let Some(other) = self.catalog().covering(&write.subject)
            && other.id() != stream.id()
            && self.caller.may(Right::Read, other.name())
        {
            refusal.message += &format!("; stream {} does", other.name());
        }
    }

    /// Stores all of the writes or none. They go to the producer's stream, or else to the one that
    /// covers the subject of the first write.
    pub async fn publish_atomic(
        &self,
        request: PublishAtomicRequest,
    ) -> Result<PublishAtomicResponse, Error> {
        let PublishAtomicRequest {
            writes,
            msg_id,
            producer,
        } = request;
        let Some(first) = writes.first() else {
            return Err(Reason::BadRequest.because("an atomic batch needs a write"));
        };
        let subject = first.subject.clone();
        for write in &writes {
            self.check_level_of(write)?;
        }

        let target = Target::Subject(&subject);
        let batch = Atomic { writes, msg_id };
        let (stream, reply) = self.change(Right::Write, target, producer, batch).await?;

        let acks = acks_of(reply, &stream)?;
        Ok(PublishAtomicResponse { acks })
    }

    /// Has a stream issue a producer, under which a client can then number its writes.
    pub async fn open_producer(
        &self,
        request: OpenProducerRequest,
    ) -> Result<OpenProducerResponse, Error> {
        let target = Target::name_or_subject(&request.stream, &request.subject);

        let work = |stream: Arc<Stream>| async move {
            // A leader without a quorum says so here, instead of logging an entry that cannot
            // commit.
            self.position(&stream).await?;
            let opened = self
                .submit_as(&stream.route, None, target.routed_by(), OpenProducer)
                .await
                .map_err(harmless)?;
            let StreamConfig { name, subjects, .. } = opened.config;
            Ok(OpenProducerResponse {
                stream_id: stream.id().0,
                id: opened.id.0,
                stream: name,
                subjects,
                node: stream.route.contributor().unwrap_or_default().0,
            })
        };
        self.on_stream(Right::Write, target, work).await
    }
}
