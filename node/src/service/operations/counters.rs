//! Incrementing, reading, recounting, setting, importing, resetting and deleting counters.
//!
//! A counter is a subject in a counter stream, and an increment is a write to that subject with an
//! amount. So [`Service::increment`] only turns its request into a write, and passes it to
//! [`Service::publish_one`]. No adding happens on that way. The core, on the stream's leader, works
//! out the new value and stores it as the body of the increment's message, and the ack brings the
//! value back. To read a counter is therefore to read the last message of its subject.

use std::{collections::BTreeMap, ops::Bound, sync::Arc};

use tallystream_core::stream::{
    calls::{DeleteCounter, DryRun, ResetCounter, StreamQuery, SubjectPage, WriteResults},
    names,
    number::{self, Number, add_to},
};
use tallystream_proto::{
    header,
    peer::{Atomic, CounterAt, Recount, SetCounter, Subjects},
    quoted,
    v1::*,
};

use super::{
    paging::{PageEnd, Place},
    publish,
};
use crate::{
    cluster::{Question, routing::catalog::Stream},
    service::{Service, Target, harmless},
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

/// The subjects of `page` as counters. It fails if `stream` is not a counter stream.
pub(super) fn counters_in(stream: &Stream, page: SubjectPage) -> Result<Vec<Counter>, Error> {
    if !page.has_counters {
        return Err(names::counters_disabled(stream.name()));
    }
    let subjects = page.subjects.into_iter();
    Ok(subjects.map(|state| counter_of(stream, state)).collect())
}

/// One subject as a counter. If its last message was not asked for, the details are left out.
fn counter_of(stream: &Stream, state: SubjectState) -> Counter {
    match state.last_message {
        Some(message) => Counter {
            sources: state.sources,
            portions: state.portions,
            held: state.held,
            windows: state.windows,
            ..counter_in(stream, message)
        },
        None => Counter {
            stream: stream.name().to_owned(),
            subject: state.subject,
            val: state.val,
            seq: state.last_seq,
            ..Counter::default()
        },
    }
}

/// The write that makes an increment. An empty amount is refused here, because a stream without
/// counters would store such a write as a plain message.
fn increment_of(request: IncrementRequest) -> Result<Write, Error> {
    if request.amount.is_empty() {
        return Err(Reason::IncrementMissing.because("the amount is empty"));
    }
    // The amount goes into `Write::incr`, and the ids and bounds become headers. The client needs
    // the same conversion, so that is in `proto/src/lib.rs`.
    Ok(Write::from(request))
}

/// The writes that make the increments of a batch.
fn increments_of(requests: Vec<IncrementRequest>) -> Result<Vec<Write>, Error> {
    if requests.iter().any(|request| request.producer.is_some()) {
        let message = "an increment of a batch cannot have a producer; give the batch one";
        return Err(Reason::BadRequest.because(message));
    }
    requests.into_iter().map(increment_of).collect()
}

/// The name of the one stream that may have counters under `filter`, if there is just one.
pub(super) fn only_one(filter: &str, mut candidates: Vec<String>) -> Result<String, Error> {
    if let [first, second, ..] = candidates.as_slice() {
        let message = format!(
            "{} reaches into the streams {first} and {second}; name the one that is meant",
            quoted(filter)
        );
        return Err(Reason::BadRequest.because(message));
    }
    candidates.pop().ok_or_else(|| {
        let message = format!("no counter stream covers {}", quoted(filter));
        Reason::NoStreamForSubject.because(message)
    })
}

impl Service {
    /// Adds an amount to a counter. The ack has the counter's new value.
    pub async fn increment(&self, request: IncrementRequest) -> Result<IncrementResponse, Error> {
        let producer = request.producer;
        let write = increment_of(request)?;
        let ack = self.publish_one(write, producer).await?;
        Ok(IncrementResponse { ack: Some(ack) })
    }

    /// Makes several increments in one stream, all of them or none.
    pub async fn increment_atomic(
        &self,
        request: IncrementAtomicRequest,
    ) -> Result<IncrementAtomicResponse, Error> {
        let IncrementAtomicRequest {
            increments,
            msg_id,
            producer,
        } = request;
        let batch = PublishAtomicRequest {
            writes: increments_of(increments)?,
            msg_id,
            producer,
        };
        let acks = self.publish_atomic(batch).await?.acks;
        Ok(IncrementAtomicResponse { acks })
    }

    /// Gives the answer that the increments would get, and changes nothing.
    ///
    /// The leader decides them in the order of its commands, since only it has the stream's time
    /// and knows what is in flight. It makes no log entry for that.
    pub async fn dry_run(&self, request: DryRunRequest) -> Result<DryRunResponse, Error> {
        self.require_level_two("a dry run")?;
        if request
            .increments
            .iter()
            .any(|increment| increment.producer.is_some())
        {
            return Err(Reason::BadRequest.because("a dry run cannot have a producer"));
        }
        let writes = increments_of(request.increments)?;
        let Some(first) = writes.first() else {
            return Err(Reason::BadRequest.because("a dry run needs an increment"));
        };
        let subject = first.subject.clone();

        let target = Target::name_or_subject(&request.stream, &subject);
        let msg_id = request.msg_id;
        let batch = Atomic { writes, msg_id };
        let (stream, reply) = self
            .change(Right::Read, target, None, DryRun { batch })
            .await
            .map_err(harmless)?;
        let acks = publish::acks_of(reply, &stream)?;
        Ok(DryRunResponse { acks })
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
        let (stream, page) = self
            .ask_counter(&request.stream, &request.subject, request.stale, subjects)
            .await?;

        let Some(counter) = counters_in(&stream, page)?.pop() else {
            return Err(names::counter_not_found(stream.name(), &request.subject));
        };
        Ok(GetCounterResponse {
            counter: Some(counter),
        })
    }

    /// Returns a counter as it was at an earlier time.
    pub async fn get_counter_at(
        &self,
        request: GetCounterAtRequest,
    ) -> Result<GetCounterResponse, Error> {
        self.require_level_two("a counter's earlier value")?;
        let query = CounterAt {
            subject: request.subject.clone(),
            time: request.time,
        };
        let (stream, mut found) = self
            .ask_counter(&request.stream, &request.subject, false, query)
            .await?;
        let counter = found
            .messages
            .pop()
            .map(|message| counter_in(&stream, message));
        Ok(GetCounterResponse { counter })
    }

    /// Runs a query on the stream that has the counter `subject`.
    ///
    /// If `stream` is empty, that is the stream which covers the subject. If none does, it is the
    /// one whose sources or rewrite lead to the subject.
    async fn ask_counter<Q: StreamQuery + Clone>(
        &self,
        stream: &str,
        subject: &str,
        stale: bool,
        query: Q,
    ) -> Result<(Arc<Stream>, Q::Reply), Error> {
        let target = Target::name_or_subject(stream, subject);
        let not_covered = match self.ask(target, stale, query.clone()).await {
            Err(error) if error.reason() == Reason::NoStreamForSubject => error,
            answered => return answered,
        };

        match self.only_counter_stream(subject).await {
            Ok(name) => self.ask(Target::Name(&name), stale, query).await,
            Err(error) if error.reason() == Reason::NoStreamForSubject => Err(not_covered),
            Err(error) => Err(error),
        }
    }

    /// Lists the counters of one stream, or of all streams in the order of their names.
    ///
    /// Each page comes from a single stream. A page token is that stream's name, a space, and a
    /// [`Place`] in the stream.
    pub async fn list_counters(
        &self,
        request: ListCountersRequest,
    ) -> Result<ListCountersResponse, Error> {
        let (from_stream, token) = request.page_token.split_once(' ').unwrap_or(("", ""));
        let stream_names = if request.stream.is_empty() {
            self.counter_streams(&request.filters, from_stream, request.stale)
                .await?
        } else {
            vec![request.stream.clone()]
        };
        let Some(name) = stream_names.first() else {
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
        let (stream, page) = self
            .ask(Target::Name(name), request.stale, subjects)
            .await?;

        // A consistent listing goes by sequences, and in `per_node` mode each node has its own.
        let is_consistent = request.consistent && !request.stale && !stream.is_per_node();
        let next_place = place.next(PageEnd::of_subjects(&page), is_consistent);
        let catching_up = next_place
            .as_deref()
            .is_some_and(|token| Place::of(token).is_catching_up());
        let next_page_token = match (next_place, stream_names.get(1)) {
            (Some(token), _) => format!("{name} {token}"),
            (None, Some(next_stream)) => format!("{next_stream} "),
            (None, None) => String::new(),
        };
        Ok(ListCountersResponse {
            counters: counters_in(&stream, page)?,
            next_page_token,
            catching_up,
        })
    }

    /// The names, from `first` on, of the streams that the caller may read and that may have
    /// counters under `filters`.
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

        let streams: Vec<_> = catalog
            .by_name
            .range::<str, _>((Bound::Included(first), Bound::Unbounded))
            .map(|(_, stream)| stream)
            .filter(|stream| self.caller.may(Right::Read, stream.name()))
            .filter(|stream| filters.iter().any(|filter| stream.may_count(filter)))
            .collect();

        // Only in `per_node` mode does a node that is cut off answer from what it knows.
        let are_all_per_node =
            !streams.is_empty() && streams.iter().all(|stream| stream.is_per_node());
        if !are_all_per_node {
            refreshed?;
        }
        let stream_names = streams.iter().map(|stream| stream.name().to_owned());
        Ok(stream_names.collect())
    }

    /// The name of the one stream with counters under `filter`. A stream that covers them is
    /// preferred to those that only get them from a source.
    pub(super) async fn only_counter_stream(&self, filter: &str) -> Result<String, Error> {
        let mut candidates = self
            .counter_streams(&[filter.to_owned()], "", false)
            .await?;

        let catalog = self.router.catalog();
        let covers = |name: &String| {
            let stream = catalog.by_name.get(name);
            stream.is_some_and(|stream| stream.overlaps(filter))
        };
        if candidates.iter().any(covers) {
            candidates.retain(covers);
        }
        only_one(filter, candidates)
    }

    /// Adds up a counter's stored increments, and compares the sum with its value.
    ///
    /// It reads in stretches, so that writes can go on meanwhile, and stops at the message that was
    /// the stream's last at the start.
    pub async fn recount_counter(
        &self,
        request: RecountCounterRequest,
    ) -> Result<RecountCounterResponse, Error> {
        let stretch = |from, to| Recount {
            subject: request.subject.clone(),
            from,
            to,
        };
        let everything = stretch(0, u64::MAX);
        let (stream, mut answer) = self
            .ask_counter(&request.stream, &request.subject, false, everything)
            .await?;

        // The first stretch also says what the sums should come to.
        let last_seq = answer.last_seq;
        let first = answer.tally.clone();
        let mut recount = RecountCounterResponse {
            stream: stream.name().to_owned(),
            val: first.val,
            opening: first.opening,
            ..RecountCounterResponse::default()
        };

        let mut sum = Number::ZERO;
        let mut sums_by_source = BTreeMap::new();
        loop {
            let tally = answer.tally;
            sum += number_or_zero(&tally.sum);
            for source in &tally.sources {
                add_to(
                    &mut sums_by_source,
                    &source.source,
                    number_or_zero(&source.sum),
                );
            }
            recount.increments += tally.increments;
            recount.trimmed = recount.trimmed.max(tally.trimmed);

            let Some(from) = answer.next_seq else { break };
            let question = Question::new(stretch(from.0, last_seq.0));
            answer = self.read(&stream, &question).await?;
        }

        recount.sum = sum.text();
        recount.sources = source_recounts(sums_by_source, &first.sources);
        recount.consistent = is_consistent(&recount, sum);
        Ok(recount)
    }

    /// Gives a counter a value, and returns the one that it had.
    pub async fn set_counter(
        &self,
        request: SetCounterRequest,
    ) -> Result<SetCounterResponse, Error> {
        self.require_level_two("setting a counter")?;
        let target = Target::name_or_subject(&request.stream, &request.subject);
        let command = SetCounter {
            subject: request.subject.clone(),
            value: request.value,
            if_value: request.if_value,
        };
        let (stream, set) = self
            .change(Right::Write, target, request.producer, command)
            .await?;
        let results = set.results;
        Ok(SetCounterResponse {
            ack: publish::acks_of(WriteResults { results }, &stream)?.pop(),
            previous: set.previous_value,
        })
    }

    /// Counts the next rows of an import.
    pub async fn import_counters(
        &self,
        mut request: ImportCountersRequest,
    ) -> Result<ImportCountersResponse, Error> {
        self.require_level_two("an import")?;
        let name = std::mem::take(&mut request.stream);
        let producer = request.producer.take();
        if request.dry_run && producer.is_some() {
            return Err(Reason::BadRequest.because("a dry run cannot have a producer"));
        }
        let is_dry_run = request.dry_run;
        let (_, imported) = self
            .change(Right::Write, Target::Name(&name), producer, request)
            .await
            .map_err(|error| if is_dry_run { harmless(error) } else { error })?;
        Ok(imported.response)
    }

    /// Sets a counter to zero, and returns the value that it had.
    pub async fn reset_counter(
        &self,
        request: ResetCounterRequest,
    ) -> Result<ResetCounterResponse, Error> {
        let target = Target::name_or_subject(&request.stream, &request.subject);
        let command = ResetCounter {
            subject: request.subject.clone(),
        };
        let (stream, reset) = self
            .change(Right::Write, target, request.producer, command)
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

fn number_or_zero(text: &str) -> Number {
    Number::of_any_length(text).unwrap_or(Number::ZERO)
}

/// Puts the sum of each source beside what the first stretch of the recount expected of it.
fn source_recounts(
    sums: BTreeMap<String, Number>,
    at_start: &[SourceRecount],
) -> Vec<SourceRecount> {
    // A source that only later stretches know of had given nothing when the recount began.
    let has_expectations = at_start.iter().all(|source| !source.expected.is_empty());
    let expected_of_unlisted = if has_expectations { "0" } else { "" };

    let mut recounts = Vec::new();
    for (source, sum) in sums {
        let expected = match at_start.iter().find(|listed| listed.source == source) {
            Some(listed) => listed.expected.clone(),
            None => expected_of_unlisted.to_owned(),
        };
        recounts.push(SourceRecount {
            source,
            sum: sum.text(),
            expected,
        });
    }
    recounts
}

/// Whether the opening value and the `sum` of the increments come to the counter's value. Unless
/// messages were trimmed, the counter must also open at zero, and each source have its expected
/// sum.
fn is_consistent(recount: &RecountCounterResponse, sum: Number) -> bool {
    let adds_up = (number_or_zero(&recount.opening) + sum).text() == recount.val;
    let sources_agree = recount
        .sources
        .iter()
        .all(|source| source.expected.is_empty() || source.expected == source.sum);
    let is_whole = recount.opening == "0" && sources_agree;
    adds_up && (recount.trimmed > 0 || is_whole)
}
