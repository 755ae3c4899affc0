//! Writes, and the producers that make them count once.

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
    peer::{Atomic, Command, Writes, command::Kind},
    v1::*,
};

use crate::{
    cluster::routing::catalog::Stream,
    raft::NodeId,
    service::{Service, Target, harmless},
};

pub struct Published {
    /// One for each write.
    pub results: Vec<WriteResult>,
    /// The other node that took a producer's writes, or 0.
    pub forwarded_to: NodeId,
}

/// The writes of a batch that go to one stream.
struct StreamWrites {
    stream: Arc<Stream>,
    writes: Vec<Write>,
    /// Where each stands in the batch. Empty if the share is the whole batch.
    places: Vec<usize>,
}

pub(in crate::service) fn command_of(writes: Vec<Write>, producer: Option<Producer>) -> Command {
    Command {
        producer,
        kind: Some(Kind::Publish(Writes { writes })),
        ..Command::default()
    }
}

fn all_failed(count: usize, error: Error) -> Vec<WriteResult> {
    vec![Err(error).into(); count]
}

pub(in crate::service) fn results_of(
    count: usize,
    reply: Result<WriteResults, Error>,
) -> Vec<WriteResult> {
    match reply {
        Ok(WriteResults { results }) if results.len() == count => results,
        Ok(_) => all_failed(
            count,
            Reason::OutcomeUnknown.because("the leader's answer does not fit the writes"),
        ),
        Err(error) => all_failed(count, error),
    }
}

impl Service {
    /// Hands `writes` to their streams, behind those of earlier calls, and gives a future for the
    /// results.
    pub async fn publish(
        &self,
        writes: Vec<Write>,
        producer: Option<Producer>,
    ) -> impl Future<Output = Published> + use<> {
        let (count, service) = (writes.len(), self.clone());
        let (shares, mut results) = match self.share_out(writes, producer).await {
            Ok(shared) => shared,
            Err(error) => (Vec::new(), all_failed(count, error)),
        };
        let mut flights = Vec::new();
        // The results of all shares go back in one response.
        let bytes_per_result = if self.may_send_level_two() {
            RESULTS_BYTES_MAX / count.max(1)
        } else {
            0
        };
        for StreamWrites {
            stream,
            writes,
            places,
        } in shares
        {
            self.router.locate(&stream.route, self.patience).await;
            let count = writes.len();
            let results_bytes_max = (count * bytes_per_result) as u64;
            let command = Arc::new(Command {
                results_bytes_max,
                ..command_of(writes, producer)
            });
            let flight = self.router.submit(
                &stream.route_for(producer),
                Arc::clone(&command),
                self.patience,
            );
            flights.push(async move { (stream, command, places, count, flight.await) });
        }
        async move {
            let mut forwarded_to = 0;
            for (stream, command, places, count, answer) in join_all(flights).await {
                let leader = answer.as_ref().ok().map(|(_, leader)| *leader);
                forwarded_to = leader
                    .filter(|node| producer.is_some() && *node != service.router.groups.me.node)
                    .unwrap_or(0);
                let mut share = results_of(
                    count,
                    answer.map(|(mut outcome, _)| WriteResults::take_from(&mut outcome)),
                );
                service.complete(&stream, &command, &mut share).await;
                if places.is_empty() {
                    results = share;
                } else {
                    places
                        .into_iter()
                        .zip(share)
                        .for_each(|(place, result)| results[place] = result);
                }
            }
            Published {
                results,
                forwarded_to,
            }
        }
    }

    /// Sorts writes by stream. The results are those of the writes that have none.
    async fn share_out(
        &self,
        writes: Vec<Write>,
        producer: Option<Producer>,
    ) -> Result<(Vec<StreamWrites>, Vec<WriteResult>), Error> {
        if writes.len() > BATCH_WRITES_MAX {
            return Err(Reason::BadRequest
                .because(format!("a batch holds at most {BATCH_WRITES_MAX} writes")));
        }
        if let Some(producer) = producer {
            let stream = self
                .on_stream(
                    Right::Write,
                    Target::Producer(producer.stream_id),
                    |stream| async { Ok(stream) },
                )
                .await?;
            return Ok((
                vec![StreamWrites {
                    stream,
                    writes,
                    places: Vec::new(),
                }],
                Vec::new(),
            ));
        }
        let mut catalog = self.router.catalog();
        let mut refreshed = None;
        let (mut shares, mut results) = (
            Vec::<StreamWrites>::new(),
            vec![WriteResult::default(); writes.len()],
        );
        for (place, write) in writes.into_iter().enumerate() {
            let target = Target::Subject(&write.subject);
            if let Err(error) = target.check() {
                results[place] = Err(error).into();
                continue;
            }
            let mut found = target.find(&catalog);
            if found.is_none() && refreshed.is_none() {
                refreshed = Some(self.refresh().await.map(|fresh| catalog = fresh));
                found = target.find(&catalog);
            }
            let Some(stream) = found else {
                results[place] = Err(refreshed
                    .clone()
                    .and_then(Result::err)
                    .unwrap_or_else(|| target.missing()))
                .into();
                continue;
            };
            if let Err(error) = self.caller.check(Right::Write, stream.name()) {
                results[place] = Err(error).into();
                continue;
            }
            let index = shares
                .iter()
                .position(|share| share.stream.record.id == stream.record.id)
                .unwrap_or_else(|| {
                    shares.push(StreamWrites {
                        stream,
                        writes: Vec::new(),
                        places: Vec::new(),
                    });
                    shares.len() - 1
                });
            shares[index].writes.push(write);
            shares[index].places.push(place);
        }
        Ok((shares, results))
    }

    /// Names the stream in the acks, and deals with the writes that an outdated catalog sent to the
    /// wrong one.
    async fn complete(&self, stream: &Stream, command: &Command, results: &mut [WriteResult]) {
        let Some(Kind::Publish(batch)) = &command.kind else {
            return;
        };
        for (write, result) in batch.writes.iter().zip(results) {
            match (&mut result.result, command.producer) {
                (Some(write_result::Result::Ack(ack)), None) => {
                    stream.name().clone_into(&mut ack.stream)
                }
                (Some(write_result::Result::Error(error)), None)
                    if matches!(
                        error.reason(),
                        Reason::StreamNotFound | Reason::NoStreamForSubject
                    ) =>
                {
                    *result = self.publish_one(write.clone(), None).await.into();
                }
                // Whether an earlier copy of the write was stored, nobody can say any more.
                (Some(write_result::Result::Error(error)), Some(producer))
                    if error.reason() == Reason::StreamNotFound =>
                {
                    *error = Target::Producer(producer.stream_id).missing();
                }
                (Some(write_result::Result::Error(error)), Some(_)) => {
                    self.name_covering_stream(error, stream, write)
                }
                _ => {}
            }
        }
    }

    /// If `refusal` says that `stream` does not cover the write, adds the stream that does, if the
    /// caller may know it.
    fn name_covering_stream(&self, refusal: &mut Error, stream: &Stream, write: &Write) {
        if refusal.reason() == Reason::NoStreamForSubject
            && let Some(other) = self.catalog().covering(&write.subject)
            && other.record.id != stream.record.id
            && self.caller.may(Right::Read, other.name())
        {
            refusal.message += &format!("; stream {} does", other.name());
        }
    }

    pub async fn publish_one(
        &self,
        write: Write,
        producer: Option<Producer>,
    ) -> Result<Ack, Error> {
        let write = &write;
        let work = |stream: Arc<Stream>| async move {
            self.publish_to(&stream, write.clone(), producer).await
        };
        self.on_stream(
            Right::Write,
            producer.map_or(Target::Subject(&write.subject), |producer| {
                Target::Producer(producer.stream_id)
            }),
            work,
        )
        .await
    }

    /// Takes one write to `stream`. Without a producer, it shares a command with those of other
    /// callers.
    pub(super) async fn publish_to(
        &self,
        stream: &Stream,
        write: Write,
        producer: Option<Producer>,
    ) -> Result<Ack, Error> {
        let ack = if producer.is_some() {
            let batch = Writes {
                writes: vec![write],
            };
            let written = self
                .submit_as(&stream.route_for(producer), producer, String::new(), batch)
                .await;
            results_of(1, written).swap_remove(0).into_result()?
        } else {
            self.caller.check_current()?;
            self.shared
                .merged_writes
                .publish(&self.router, &stream.route, self.patience, write)
                .await?
        };
        Ok(Ack {
            stream: stream.name().to_owned(),
            ..ack
        })
    }

    pub async fn publish_atomic(
        &self,
        request: PublishAtomicRequest,
    ) -> Result<PublishAtomicResponse, Error> {
        let PublishAtomicRequest {
            writes,
            msg_id,
            producer,
        } = request;
        let first = writes
            .first()
            .ok_or_else(|| Reason::BadRequest.because("an atomic batch needs a write"))?;
        let (subject, batch) = (first.subject.clone(), Atomic { writes, msg_id });
        let (stream, outcome) = self
            .change(Right::Write, Target::Subject(&subject), producer, batch)
            .await?;
        let named = |result: WriteResult| {
            Ok(Ack {
                stream: stream.name().to_owned(),
                ..result.into_result()?
            })
        };
        Ok(PublishAtomicResponse {
            acks: outcome
                .results
                .into_iter()
                .map(named)
                .collect::<Result<_, Error>>()?,
        })
    }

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
                stream_id: stream.record.id,
                id: opened.id.0,
                stream: name,
                subjects,
                node: stream.route.side().unwrap_or(0),
            })
        };
        self.on_stream(Right::Write, target, work).await
    }
}
