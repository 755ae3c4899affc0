//! Watching counters: first their present values, and then each new value.
//!
//! A watch just reads its stream again and again. It holds no queue, so one that is slow only reads
//! further back.

use std::{sync::Arc, time::Duration};

use futures_util::stream;
use tallystream_core::stream::{Seq, names};
use tallystream_proto::{
    peer::{Info, Scan, Subjects},
    v1::*,
};

use super::counters::{counter_in, counters_in};
use crate::{
    cluster::{Question, routing::catalog::Stream},
    service::{Service, Target},
    storage::GroupId,
};

/// One watch on the counters under a filter.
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
    ) -> Result<impl stream::Stream<Item = Result<WatchCountersResponse, Error>> + use<>, Error>
    {
        let filter = names::filter_or_all(&request.filter)?.to_owned();
        let stream = match &request.resume {
            Some(position) => self.watched(GroupId(position.stream_id)).await?,
            None => self.stream_to_watch(request.stream, &filter).await?,
        };

        // In `per_node` mode each node has sequences of its own, so a watch that comes from another
        // node starts over.
        let node = stream.route.contributor().unwrap_or_default();
        let position = match request.resume {
            Some(position) if position.node == node.0 => position,
            _ => CounterWatchPosition {
                stream_id: stream.id().0,
                seq: self.position(&stream).await?.last_seq.0,
                initial: true,
                subject: String::new(),
                node: node.0,
            },
        };

        let watch = Watch {
            service: self.clone(),
            stream,
            filter,
            position,
            has_responded: false,
        };
        Ok(stream::try_unfold(watch, |mut watch| async move {
            let response = watch.next().await?;
            Ok(Some((response, watch)))
        }))
    }

    /// The stream of a new watch. If `name` is empty, it is the one with counters under `filter`.
    async fn stream_to_watch(&self, mut name: String, filter: &str) -> Result<Arc<Stream>, Error> {
        if name.is_empty() {
            name = self.only_counter_stream(filter).await?;
        }
        let (stream, _) = self
            .ask(Target::Name(&name), false, Info::default())
            .await?;
        Ok(stream)
    }

    /// The stream of a watch that is resumed. Another of the same name will not do.
    pub(super) async fn watched(&self, stream_id: GroupId) -> Result<Arc<Stream>, Error> {
        let local = self.router.catalog().by_id.get(&stream_id).cloned();
        let stream = match local {
            // A `per_node` stream is served without a quorum, which a refresh would need.
            Some(stream) if stream.is_per_node() => Some(stream),
            _ => self.refresh().await?.by_id.get(&stream_id).cloned(),
        };
        let Some(stream) = stream else {
            return Err(Reason::StreamNotFound.because("the watched stream has been deleted"));
        };

        self.caller.check(Right::Read, stream.name())?;
        Ok(stream)
    }
}

impl Watch {
    async fn next(&mut self) -> Result<WatchCountersResponse, Error> {
        let counters = if self.position.initial {
            self.present_values().await?
        } else {
            self.new_values().await?
        };
        self.has_responded = true;
        Ok(WatchCountersResponse {
            counters,
            position: Some(self.position.clone()),
        })
    }

    /// The next page of the values that the counters had when the watch began.
    async fn present_values(&mut self) -> Result<Vec<Counter>, Error> {
        let question = Question::new(Subjects {
            filters: vec![self.filter.clone()],
            after: self.position.subject.clone(),
            with_last_message: true,
            ..Subjects::default()
        });
        let mut page = self.service.read(&self.stream, &question).await?;
        self.position.initial = page.next_after.is_some();
        self.position.subject = page.next_after.take().unwrap_or_default();

        // What has changed since the watch began comes among the new values, and must not come
        // twice.
        let mut counters = counters_in(&self.stream, page)?;
        counters.retain(|counter| counter.seq <= self.position.seq);
        Ok(counters)
    }

    /// The values after the watch's position. Except in the first response, it waits for some.
    async fn new_values(&mut self) -> Result<Vec<Counter>, Error> {
        loop {
            let scan = Scan {
                filter: self.filter.clone(),
                from: self.position.seq.saturating_add(1),
                to: u64::MAX,
                ..Scan::default()
            };
            let wait = if self.has_responded {
                Duration::MAX
            } else {
                Duration::ZERO
            };
            let question = Question::new(scan).waiting(wait);
            let page = self.service.read(&self.stream, &question).await?;
            if !page.has_counters {
                return Err(names::counters_disabled(self.stream.name()));
            }

            let scanned_to = page.next_seq.map_or(page.last_seq, Seq::previous);
            self.position.seq = self.position.seq.max(scanned_to.0);

            if !page.messages.is_empty() || !self.has_responded {
                let messages = page.messages.into_iter();
                return Ok(messages
                    .map(|message| counter_in(&self.stream, message))
                    .collect());
            }
        }
    }
}
