//! Follows counters by reading their stream. A watch holds no queue: one that is slow just reads
//! further back.

use std::{sync::Arc, time::Duration};

use futures_util::stream;
use tallystream_core::stream::{Seq, names};
use tallystream_proto::{
    peer::{Info, Scan, Subjects},
    quoted,
    v1::*,
};

use super::counters::{counter_in, counters_in};
use crate::{
    cluster::{Question, routing::catalog::Stream},
    service::{Service, Target},
};

struct Watch {
    service: Service,
    stream: Arc<Stream>,
    filter: String,
    position: CounterWatchPosition,
    /// The first response comes at once, even if it is empty, to show that the watch is served.
    has_responded: bool,
}

impl Service {
    pub async fn watch_counters(
        &self,
        request: WatchCountersRequest,
    ) -> Result<impl futures_util::Stream<Item = Result<WatchCountersResponse, Error>> + use<>, Error>
    {
        let filter = names::filter_or_all(&request.filter)?.to_owned();
        let stream = match &request.resume {
            Some(position) => self.watched(position.stream_id).await?,
            None => {
                let name = if request.stream.is_empty() {
                    self.only_counter_stream(&filter).await?
                } else {
                    request.stream
                };
                self.ask(Target::Name(&name), false, Info::default())
                    .await?
                    .0
            }
        };
        let (stream_id, node) = (stream.record.id, stream.route.side().unwrap_or(0));
        let position = match request.resume.filter(|position| position.node == node) {
            Some(position) => position,
            None => {
                let seq = self.position(&stream).await?.last_seq.0;
                CounterWatchPosition {
                    stream_id,
                    seq,
                    initial: true,
                    subject: String::new(),
                    node,
                }
            }
        };
        let watch = Watch {
            service: self.clone(),
            stream,
            filter,
            position,
            has_responded: false,
        };
        Ok(stream::try_unfold(watch, |mut watch| async move {
            let counters = if watch.position.initial {
                watch.present_values().await?
            } else {
                watch.new_values().await?
            };
            watch.has_responded = true;
            Ok(Some((
                WatchCountersResponse {
                    counters,
                    position: Some(watch.position.clone()),
                },
                watch,
            )))
        }))
    }

    /// The stream of a watch that is resumed. Another of the same name will not do.
    pub(super) async fn watched(&self, stream_id: u64) -> Result<Arc<Stream>, Error> {
        let known = self
            .router
            .catalog()
            .by_id
            .get(&stream_id)
            .filter(|stream| stream.is_per_node())
            .cloned();
        let stream = if known.is_some() {
            known
        } else {
            self.refresh().await?.by_id.get(&stream_id).cloned()
        };
        let stream = stream
            .ok_or_else(|| Reason::StreamNotFound.because("the watched stream has been deleted"))?;
        self.caller
            .check(Right::Read, stream.name())
            .map(|()| stream)
    }

    /// The one stream with counters under `filter`. One that covers them goes before those that
    /// only source them.
    pub(super) async fn only_counter_stream(&self, filter: &str) -> Result<String, Error> {
        let mut names = self
            .counter_streams(&[filter.to_owned()], "", false)
            .await?;
        let catalog = self.router.catalog();
        let covers = |name: &String| {
            catalog
                .by_name
                .get(name)
                .is_some_and(|stream| stream.overlaps(filter))
        };
        if names.iter().any(covers) {
            names.retain(covers);
        }
        if let [a, b, ..] = names.as_slice() {
            let message = format!(
                "{} reaches into the streams {a} and {b}; name the one that is meant",
                quoted(filter)
            );
            return Err(Reason::BadRequest.because(message));
        }
        names.pop().ok_or_else(|| {
            Reason::NoStreamForSubject
                .because(format!("no counter stream covers {}", quoted(filter)))
        })
    }
}

impl Watch {
    async fn present_values(&mut self) -> Result<Vec<Counter>, Error> {
        let after = self.position.subject.clone();
        let subjects = Subjects {
            filters: vec![self.filter.clone()],
            after,
            with_last_message: true,
            ..Subjects::default()
        };
        let mut answer = self
            .service
            .read(&self.stream, &Question::new(subjects))
            .await?;
        self.position.initial = answer.next_after.is_some();
        self.position.subject = answer.next_after.take().unwrap_or_default();
        let mut counters = counters_in(&self.stream, answer)?;
        // What has changed since the watch began comes among the new values, and must not come
        // twice.
        counters.retain(|counter| counter.seq <= self.position.seq);
        Ok(counters)
    }

    async fn new_values(&mut self) -> Result<Vec<Counter>, Error> {
        loop {
            let seq = self.position.seq;
            let scan = Scan {
                filter: self.filter.clone(),
                from: seq.saturating_add(1),
                to: u64::MAX,
                ..Scan::default()
            };
            let wait = if self.has_responded {
                Duration::MAX
            } else {
                Duration::ZERO
            };
            let answer = self
                .service
                .read(&self.stream, &Question::new(scan).waiting(wait))
                .await?;
            if !answer.has_counters {
                return Err(names::counters_disabled(self.stream.name()));
            }
            self.position.seq = answer
                .next_seq
                .map_or(answer.last_seq, Seq::previous)
                .0
                .max(seq);
            if !answer.messages.is_empty() || !self.has_responded {
                return Ok(answer
                    .messages
                    .into_iter()
                    .map(|message| counter_in(&self.stream, message))
                    .collect());
            }
        }
    }
}
