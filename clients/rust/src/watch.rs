//! A live view of counters.

use std::collections::VecDeque;

use tallystream_proto::v1::{
    Counter, WatchCountersRequest, WatchCountersResponse,
    counter_service_client::CounterServiceClient,
};

use crate::{
    Client, CounterEntry, Result,
    resumable::{ResumableCall, opener},
};

/// See [`Counters::watch`](crate::Counters::watch). After a failure it goes on elsewhere, with no gap and no repeat.
pub struct CounterWatch {
    feed: ResumableCall<WatchCountersRequest, WatchCountersResponse>,
    ready: VecDeque<Counter>,
}

impl CounterWatch {
    /// Returns once the starting point is fixed, so that the watch sees every increment made after that.
    pub(crate) async fn start(client: &Client, request: WatchCountersRequest) -> Result<Self> {
        let feed = ResumableCall::new(
            &client.servers,
            request,
            opener!(CounterServiceClient::watch_counters),
        );
        let mut watch = Self {
            feed,
            ready: VecDeque::new(),
        };
        watch.receive().await.map(|()| watch)
    }

    /// Waits for the next value. After an error, another call tries again from the same place.
    pub async fn next(&mut self) -> Result<CounterEntry> {
        loop {
            match self.ready.pop_front() {
                Some(counter) => return counter.try_into(),
                None => self.receive().await?,
            }
        }
    }

    async fn receive(&mut self) -> Result<()> {
        let response = self.feed.receive().await?;
        self.feed.request.resume = response.position;
        self.ready.extend(response.counters);
        Ok(())
    }
}
