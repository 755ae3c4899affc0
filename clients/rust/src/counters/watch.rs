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

/// The values of counters as they change, from [`Counters::watch`](crate::Counters::watch).
///
/// If its server fails, the watch goes on at another one, and neither misses nor repeats a value.
pub struct CounterWatch {
    call: ResumableCall<WatchCountersRequest, WatchCountersResponse>,
    /// Values that have arrived, and that the caller has not taken yet.
    ready: VecDeque<Counter>,
}

impl CounterWatch {
    /// Returns once the starting point is fixed, so that the watch sees every later increment.
    pub(crate) async fn start(client: &Client, request: WatchCountersRequest) -> Result<Self> {
        let call = ResumableCall::new(
            &client.servers,
            request,
            opener!(CounterServiceClient::watch_counters),
        );
        let mut watch = Self {
            call,
            ready: VecDeque::new(),
        };
        watch.receive().await?;
        Ok(watch)
    }

    /// Waits for the next value. After an error, calling it again goes on from the same place.
    pub async fn next(&mut self) -> Result<CounterEntry> {
        loop {
            match self.ready.pop_front() {
                Some(counter) => return counter.try_into(),
                None => self.receive().await?,
            }
        }
    }

    /// Waits for a response, queues its values, and notes the position from which to resume.
    async fn receive(&mut self) -> Result<()> {
        let response = self.call.receive().await?;
        self.call.request.resume = response.position;
        self.ready.extend(response.counters);
        Ok(())
    }
}
