//! Incrementing, reading, recounting, resetting and deleting counters.

use std::{collections::BTreeMap, ops::Bound, sync::Arc};

use tallystream_core::stream::{
    calls::{DeleteCounter, ResetCounter, StreamQuery, SubjectPage},
    counters::{
        number,
        number::{Number, add_to},
    },
    names,
};
use tallystream_proto::{
    header,
    peer::{Recount, Subjects},
    v1::*,
};

use super::paging::{PageEnd, Place};
use crate::{
    cluster::{Question, routing::catalog::Stream},
    service::{Service, Target},
};

/// The counter as one of its messages shows it.
pub(super) fn counter_in(stream: &Stream, message: Message) -> Counter {
    Counter {
        stream: stream.name().to_owned(),
        val: number::value_in(&message.body)
            .unwrap_or_default()
            .to_owned(),
        incr: message.header(header::INCR).unwrap_or_default().to_owned(),
        subject: message.subject,
        seq: message.seq,
        time_unix_nanos: message.time_unix_nanos,
        headers: message.headers,
        ..Counter::default()
    }
}

/// The counters among the subjects of `page`.
pub(super) fn counters_in(stream: &Stream, page: SubjectPage) -> Result<Vec<Counter>, Error> {
    if !page.has_counters {
        return Err(names::counters_disabled(stream.name()));
    }
    let counter = |state: SubjectState| match state.last_message {
        Some(message) => Counter {
            sources: state.sources,
            portions: state.portions,
            ..counter_in(stream, message)
        },
        None => Counter {
            stream: stream.name().to_owned(),
            subject: state.subject,
            val: state.val,
            seq: state.last_seq,
            ..Counter::default()
        },
    };
    Ok(page.subjects.into_iter().map(counter).collect())
}

/// With no amount, a plain stream would take it for a message.
fn increment_of(request: IncrementRequest) -> Result<Write, Error> {
    if request.amount.is_empty() {
        Err(Reason::IncrementMissing.because("the amount is empty"))
    } else {
        Ok(request.into())
    }
}

impl Service {
    pub async fn increment(&self, request: IncrementRequest) -> Result<IncrementResponse, Error> {
        let producer = request.producer;
        Ok(IncrementResponse {
            ack: Some(self.publish_one(increment_of(request)?, producer).await?),
        })
    }

    pub async fn increment_atomic(
        &self,
        request: IncrementAtomicRequest,
    ) -> Result<IncrementAtomicResponse, Error> {
        let IncrementAtomicRequest {
            increments,
            msg_id,
            producer,
        } = request;
        if increments
            .iter()
            .any(|increment| increment.producer.is_some())
        {
            return Err(Reason::BadRequest
                .because("an increment of a batch cannot have a producer; give the batch one"));
        }
        let writes = increments
            .into_iter()
            .map(increment_of)
            .collect::<Result<_, _>>()?;
        Ok(IncrementAtomicResponse {
            acks: self
                .publish_atomic(PublishAtomicRequest {
                    writes,
                    msg_id,
                    producer,
                })
                .await?
                .acks,
        })
    }

    pub async fn get_counter(
        &self,
        request: GetCounterRequest,
    ) -> Result<GetCounterResponse, Error> {
        names::check_subject(&request.subject)?;
        let subjects = Subjects {
            filters: vec![request.subject.clone()],
            with_last_message: !request.value_only,
            ..Subjects::default()
        };
        let (stream, answer) = self
            .ask_counter(&request.stream, &request.subject, request.stale, subjects)
            .await?;
        let missing = || names::counter_not_found(stream.name(), &request.subject);
        let counter = counters_in(&stream, answer)?.pop().ok_or_else(missing)?;
        Ok(GetCounterResponse {
            counter: Some(counter),
        })
    }

    /// With no `stream`, asks the one that covers `subject`, or else the one whose sources or
    /// rewrite lead to it.
    async fn ask_counter<Q: StreamQuery + Clone>(
        &self,
        stream: &str,
        subject: &str,
        stale: bool,
        query: Q,
    ) -> Result<(Arc<Stream>, Q::Reply), Error> {
        match self
            .ask(
                Target::name_or_subject(stream, subject),
                stale,
                query.clone(),
            )
            .await
        {
            Err(error) if error.reason() == Reason::NoStreamForSubject => {
                match self.only_counter_stream(subject).await {
                    Ok(name) => self.ask(Target::Name(&name), stale, query).await,
                    Err(other) => Err(if other.reason() == error.reason() {
                        error
                    } else {
                        other
                    }),
                }
            }
            answered => answered,
        }
    }

    /// A page token is a stream's name, a space, and a [`Place`] in that stream.
    pub async fn list_counters(
        &self,
        request: ListCountersRequest,
    ) -> Result<ListCountersResponse, Error> {
        let (from_stream, token) = request.page_token.split_once(' ').unwrap_or(("", ""));
        let names = match request.stream.as_str() {
            "" => {
                self.counter_streams(&request.filters, from_stream, request.stale)
                    .await?
            }
            name => vec![name.to_owned()],
        };
        let Some(name) = names.first() else {
            return Ok(ListCountersResponse::default());
        };
        let place = if name == from_stream {
            Place::of(token)
        } else {
            Place::default()
        };
        let subjects = Subjects {
            filters: request.filters,
            limit: request.page_size,
            with_last_message: !request.value_only,
            ..place.subjects()
        };
        let (stream, answer) = self
            .ask(Target::Name(name), request.stale, subjects)
            .await?;
        // Each node has sequences of its own in `per_node` mode.
        let next = place.next(
            PageEnd::of_subjects(&answer),
            request.consistent && !request.stale && !stream.is_per_node(),
        );
        let catching_up = next
            .as_deref()
            .map(Place::of)
            .is_some_and(Place::is_catching_up);
        let next_page_token = match (next, names.get(1)) {
            (Some(token), _) => format!("{name} {token}"),
            (None, Some(next)) => format!("{next} "),
            (None, None) => String::new(),
        };
        Ok(ListCountersResponse {
            counters: counters_in(&stream, answer)?,
            next_page_token,
            catching_up,
        })
    }

    /// The names, from `first` on, of the caller's streams that may have counters under `filters`.
    pub(super) async fn counter_streams(
        &self,
        filters: &[String],
        first: &str,
        stale: bool,
    ) -> Result<Vec<String>, Error> {
        let filters = names::filters_or_all(filters)?;
        let refreshed = if stale {
            Ok(self.router.catalog())
        } else {
            self.refresh().await
        };
        let catalog = refreshed.clone().unwrap_or_else(|_| self.router.catalog());
        let streams = catalog
            .by_name
            .range::<str, _>((Bound::Included(first), Bound::Unbounded))
            .map(|(_, stream)| stream);
        let streams = streams.filter(|stream| self.caller.may(Right::Read, stream.name()));
        let streams: Vec<_> = streams
            .filter(|stream| filters.iter().any(|filter| stream.may_count(filter)))
            .collect();
        // Only in `per_node` mode does a node that is cut off answer from what it knows.
        if streams.is_empty() || !streams.iter().all(|stream| stream.is_per_node()) {
            refreshed?;
        }
        Ok(streams
            .iter()
            .map(|stream| stream.name().to_owned())
            .collect())
    }

    /// Reads in stretches, up to the message that was the stream's last at the start, so that
    /// writes can go on.
    pub async fn recount_counter(
        &self,
        request: RecountCounterRequest,
    ) -> Result<RecountCounterResponse, Error> {
        let stretch = |from, to| Recount {
            subject: request.subject.clone(),
            from,
            to,
        };
        let (stream, mut answer) = self
            .ask_counter(
                &request.stream,
                &request.subject,
                false,
                stretch(0, u64::MAX),
            )
            .await?;
        let number = |text: &str| Number::of_any_length(text).unwrap_or(Number::ZERO);
        let (last_seq, first) = (answer.last_seq, answer.tally.clone());
        let mut recount = RecountCounterResponse {
            stream: stream.name().to_owned(),
            val: first.val,
            opening: first.opening,
            ..RecountCounterResponse::default()
        };
        let (mut sum, mut by_source) = (Number::ZERO, BTreeMap::new());
        loop {
            let tally = answer.tally;
            sum = sum + number(&tally.sum);
            tally
                .sources
                .iter()
                .for_each(|source| add_to(&mut by_source, &source.source, number(&source.sum)));
            recount.increments += tally.increments;
            recount.trimmed = recount.trimmed.max(tally.trimmed);
            let Some(from) = answer.next_seq else { break };
            answer = self
                .read(&stream, &Question::new(stretch(from.0, last_seq.0)))
                .await?;
        }
        recount.sum = sum.text();
        // A source that only later stretches know of had given nothing when the recount began.
        let is_listed = first
            .sources
            .iter()
            .all(|source| !source.expected.is_empty());
        for (source, sum) in by_source {
            let expected = first
                .sources
                .iter()
                .find(|known| known.source == source)
                .map(|known| known.expected.clone());
            let expected = expected.unwrap_or_else(|| if is_listed { "0" } else { "" }.to_owned());
            recount.sources.push(SourceRecount {
                source,
                sum: sum.text(),
                expected,
            });
        }
        let is_whole = recount.opening == "0"
            && recount
                .sources
                .iter()
                .all(|source| source.expected.is_empty() || source.expected == source.sum);
        recount.consistent = (number(&recount.opening) + sum).text() == recount.val
            && (recount.trimmed > 0 || is_whole);
        Ok(recount)
    }

    pub async fn reset_counter(
        &self,
        request: ResetCounterRequest,
    ) -> Result<ResetCounterResponse, Error> {
        let target = Target::name_or_subject(&request.stream, &request.subject);
        let reset = ResetCounter {
            subject: request.subject.clone(),
        };
        let (stream, reset) = self
            .change(Right::Write, target, request.producer, reset)
            .await?;
        let ack = Ack {
            stream: stream.name().to_owned(),
            seq: reset.seq.0,
            val: "0".to_owned(),
            ..Ack::default()
        };
        Ok(ResetCounterResponse {
            ack: Some(ack),
            previous: reset.previous_value,
        })
    }

    pub async fn delete_counter(
        &self,
        request: DeleteCounterRequest,
    ) -> Result<DeleteCounterResponse, Error> {
        let target = Target::name_or_subject(&request.stream, &request.subject);
        let delete = DeleteCounter {
            subject: request.subject.clone(),
        };
        let (_, removed) = self
            .change(Right::Write, target, request.producer, delete)
            .await?;
        Ok(DeleteCounterResponse {
            purged: removed.count,
        })
    }
}
