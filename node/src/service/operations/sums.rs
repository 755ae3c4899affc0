//! Summing counters: asking the stream for one stretch after another, and sending the rows on.

use std::sync::Arc;

use futures_util::stream;
use tallystream_core::stream::{
    bounds::SUM_BYTES_MAX,
    calls::{GetPosition, Summed},
    names,
    sums::Summation,
};
use tallystream_proto::v1::*;
use tokio::runtime::Handle;

use super::counters::only_one;
use crate::{
    budget::{Account, Loan},
    cluster::{Question, routing::catalog::Stream},
    service::{Service, Target},
};

/// The memory for the rows of all sums that this node adds up.
pub const SUMS_BYTES_MAX: usize = 3 * SUM_BYTES_MAX;

/// One sum that is under way.
struct RunningSum {
    service: Service,
    stream: Arc<Stream>,
    summation: Summation,
    /// The state that the stream keeps for this sum.
    pin: Option<u64>,
    account: Arc<Account>,
    /// The memory that the summation holds.
    loan: Option<Loan>,
}

impl Service {
    /// Begins a sum. Its further stretches are read as the caller takes the responses.
    pub async fn sum_counters(
        &self,
        request: SumCountersRequest,
    ) -> Result<impl stream::Stream<Item = Result<SumCountersResponse, Error>> + use<>, Error> {
        self.require_level_two("a sum")?;
        let filter = names::filter_or_all(&request.filter)?;
        let name = if request.stream.is_empty() {
            self.stream_to_sum(filter).await?
        } else {
            request.stream.clone()
        };

        let summation = Summation::new(request)?;
        let first_query = summation.next_query().unwrap_or_default();
        let (stream, first) = self.ask(Target::Name(&name), false, first_query).await?;
        let mut sum = RunningSum {
            service: self.clone(),
            stream,
            summation,
            pin: None,
            account: self.shared.sum_memory.account(SUM_BYTES_MAX),
            loan: None,
        };
        sum.add(first)?;
        Ok(stream::try_unfold(sum, |mut sum| async move {
            Ok(sum.next_response().await?.map(|response| (response, sum)))
        }))
    }

    /// The name of the one stream that covers subjects under `filter`, or has counters there. An
    /// aggregate can have the subjects of its source, and then neither is the obvious choice.
    async fn stream_to_sum(&self, filter: &str) -> Result<String, Error> {
        let filters = vec![filter.to_owned()];
        let mut candidates = Vec::new();
        for name in self.counter_streams(&filters, "", false).await? {
            let catalog = self.catalog();
            let stream = catalog.by_name.get(&name);
            let covers = stream.is_some_and(|stream| stream.overlaps(filter));
            if covers || self.has_counters(&name, &filters).await? {
                candidates.push(name);
            }
        }
        only_one(filter, candidates)
    }

    async fn has_counters(&self, stream: &str, filters: &[String]) -> Result<bool, Error> {
        let mut request = ListCountersRequest {
            stream: stream.to_owned(),
            filters: filters.to_vec(),
            value_only: true,
            page_size: 1,
            ..ListCountersRequest::default()
        };
        loop {
            let page = self.list_counters(request.clone()).await?;
            if !page.counters.is_empty() || page.next_page_token.is_empty() {
                return Ok(!page.counters.is_empty());
            }
            request.page_token = page.next_page_token;
        }
    }
}

/// A sum that ends early lets go of its pin, which would otherwise cost each write for a minute.
impl Drop for RunningSum {
    fn drop(&mut self) {
        let Some(pin) = self.pin else { return };
        // There is no runtime while the node stops. The pin then ends by itself.
        let Ok(runtime) = Handle::try_current() else {
            return;
        };
        let service = self.service.clone();
        let stream = Arc::clone(&self.stream);
        let release = Question::new(GetPosition).pinned(Some(pin));
        runtime.spawn(async move { drop(service.read(&stream, &release).await) });
    }
}

impl RunningSum {
    fn add(&mut self, summed: Summed) -> Result<(), Error> {
        self.pin = summed.pin;
        self.summation.add(summed.stretch)?;

        self.loan = None;
        self.loan = self.account.lend(self.summation.bytes());
        if self.loan.is_none() {
            return Err(Reason::Overloaded.because("this node has too many large sums under way"));
        }
        Ok(())
    }

    async fn next_response(&mut self) -> Result<Option<SumCountersResponse>, Error> {
        loop {
            if let Some(mut response) = self.summation.next_response() {
                if let Some(total) = &mut response.total {
                    total.stream = self.stream.name().to_owned();
                }
                return Ok(Some(response));
            }
            let Some(query) = self.summation.next_query() else {
                return Ok(None);
            };
            // On the leader's own node, nothing else here would ever wait.
            tokio::task::yield_now().await;
            let question = Question::new(query).pinned(self.pin);
            let summed = self.service.read(&self.stream, &question).await?;
            self.add(summed)?;
        }
    }
}
