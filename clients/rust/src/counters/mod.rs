//! Counters, which are integers of any size, each under a subject.
//!
//! [`Counters`] has the calls, of which those for [`sums`] and for an [`import`] are in files of
//! their own. Increments go through the client's producers, which make each of them count once.
//! Numbers travel as decimal text: [`options`] writes that, and [`results`] turns it back into
//! [`BigInt`].

mod import;
mod options;
mod results;
mod sums;
mod watch;

use std::{collections::BTreeMap, time::Duration};

pub use import::{Import, ImportRow, Imported};
use num_bigint::BigInt;
pub use options::AddOptions;
pub(crate) use results::parse_number;
pub use results::{
    Added, CounterEntry, CountersPage, LimitStatus, Portion, Recount, Reset, SourceRecount,
    ValueSet, WindowTotal,
};
pub use sums::{Sum, SumOptions, SumRow, SumRows};
use tallystream_proto::v1::{counter_service_client::CounterServiceClient, *};
pub use watch::CounterWatch;

use crate::{Client, Error, Hold, Moment, Result, catch_up::CatchUp, holds, servers::rpc};

/// A handle to counters, from [`Client::counters`].
///
/// Reading a counter that does not exist fails with [`Reason::CounterNotFound`].
#[derive(Clone)]
pub struct Counters {
    client: Client,
    /// The stream to use. If this is empty, a counter's stream is found by its subject.
    stream: String,
}

/// The two increments that make a transfer.
fn transfer_of<'a>(
    from: &'a str,
    to: &'a str,
    amount: BigInt,
    options: AddOptions,
) -> Result<[(&'a str, BigInt, AddOptions); 2]> {
    if amount < BigInt::ZERO {
        return Err(Error::bad_request("a transfer's amount cannot be negative"));
    }
    let [debit, credit] = options.for_transfer();
    Ok([(from, -&amount, debit), (to, amount, credit)])
}

/// The requests for increments that are each a subject, an amount and its options.
pub(crate) fn requests_of(
    increments: impl IntoIterator<Item = (impl AsRef<str>, impl Into<BigInt>, AddOptions)>,
) -> Vec<IncrementRequest> {
    let increments = increments.into_iter();
    increments
        .map(|(subject, amount, options)| options.into_request(subject.as_ref(), &amount.into()))
        .collect()
}

impl Counters {
    pub(crate) fn new(client: Client) -> Self {
        Self {
            client,
            stream: String::new(),
        }
    }

    /// Returns a handle to the counters of one stream. Use it when a subject does not tell the
    /// stream, as with an aggregate that has the same subjects as its source.
    #[must_use]
    pub fn in_stream(&self, stream: impl Into<String>) -> Self {
        Self {
            client: self.client.clone(),
            stream: stream.into(),
        }
    }

    /// Adds `amount`, which may be negative, and returns the new value.
    pub async fn add(&self, subject: &str, amount: impl Into<BigInt>) -> Result<BigInt> {
        let options = AddOptions::default();
        let added = self.add_with(subject, amount, options).await?;
        Ok(added.val)
    }

    /// Like [`Self::add`], but takes options and returns the whole receipt.
    pub async fn add_with(
        &self,
        subject: &str,
        amount: impl Into<BigInt>,
        options: AddOptions,
    ) -> Result<Added> {
        let write = options.into_write(subject, &amount.into());
        let ack = self.client.producers.publish(&self.stream, write).await?;
        Added::try_from(ack)
    }

    /// Applies all of the increments or none. Each is a subject, an amount and its options.
    ///
    /// The counters have to be in one stream. The `msg_id` of the first increment is that of the
    /// whole batch.
    pub async fn add_atomic(
        &self,
        increments: impl IntoIterator<Item = (impl AsRef<str>, impl Into<BigInt>, AddOptions)>,
    ) -> Result<Vec<Added>> {
        let writes = increments
            .into_iter()
            .map(|(subject, amount, options)| options.into_write(subject.as_ref(), &amount.into()))
            .collect();
        let producers = &self.client.producers;
        let acks = producers.publish_atomic(&self.stream, writes).await?;
        acks.into_iter().map(Added::try_from).collect()
    }

    /// Returns what [`Self::add_with`] would, and changes nothing. It is a linearizable read.
    pub async fn dry_run(
        &self,
        subject: &str,
        amount: impl Into<BigInt>,
        options: AddOptions,
    ) -> Result<Added> {
        let mut answers = self.dry_run_atomic([(subject, amount, options)]).await?;
        answers.pop().ok_or_else(|| Error::malformed("ack"))
    }

    /// Returns what [`Self::add_atomic`] would, and changes nothing. It is a linearizable read.
    pub async fn dry_run_atomic(
        &self,
        increments: impl IntoIterator<Item = (impl AsRef<str>, impl Into<BigInt>, AddOptions)>,
    ) -> Result<Vec<Added>> {
        let request = DryRunRequest {
            stream: self.stream.clone(),
            increments: requests_of(increments),
            msg_id: String::new(),
        };
        let servers = &self.client.servers;
        servers.require_level_two("a dry run").await?;
        let response = rpc!(servers, Harmless, CounterServiceClient::dry_run, request).await?;
        response.acks.into_iter().map(Added::try_from).collect()
    }

    /// Like [`Holds::add`](crate::Holds::add), in the stream that covers the first subject.
    /// [`Hold::stream`] names it.
    pub async fn hold(
        &self,
        id: &str,
        increments: impl IntoIterator<Item = (impl AsRef<str>, impl Into<BigInt>, AddOptions)>,
        ttl: Duration,
    ) -> Result<Hold> {
        let increments = requests_of(increments);
        let Some(first) = increments.first() else {
            return Err(Error::bad_request("a hold needs an increment"));
        };
        let subject = first.subject.clone();
        let change = holds::addition(id, increments, ttl);
        holds::change_alone(&self.client, &self.stream, &subject, change).await
    }

    /// Moves `amount` between two counters of one stream in one step, and returns the receipts for
    /// `from` and `to`. The `min` of `options` applies to `from`. The `max`, the limits and the
    /// rates apply to `to`.
    pub async fn transfer(
        &self,
        from: &str,
        to: &str,
        amount: impl Into<BigInt>,
        options: AddOptions,
    ) -> Result<[Added; 2]> {
        let increments = transfer_of(from, to, amount.into(), options)?;
        let receipts = self.add_atomic(increments).await?;
        receipts.try_into().map_err(|_| Error::malformed("acks"))
    }

    /// Returns what [`Self::transfer`] would, and changes nothing. It is a linearizable read.
    pub async fn dry_run_transfer(
        &self,
        from: &str,
        to: &str,
        amount: impl Into<BigInt>,
        options: AddOptions,
    ) -> Result<[Added; 2]> {
        let increments = transfer_of(from, to, amount.into(), options)?;
        let receipts = self.dry_run_atomic(increments).await?;
        receipts.try_into().map_err(|_| Error::malformed("acks"))
    }

    /// Returns a counter's value.
    pub async fn load(&self, subject: &str) -> Result<BigInt> {
        let counter = self.get(subject, true).await?;
        parse_number(&counter.val)
    }

    /// Returns a counter's value together with its latest increment.
    pub async fn get_entry(&self, subject: &str) -> Result<CounterEntry> {
        self.get(subject, false).await?.try_into()
    }

    /// Returns a counter as it was at `time`, by the times at which its increments were stored. If
    /// those are no longer there, the reason is [`Reason::IncrementsGone`].
    pub async fn get_entry_at(
        &self,
        subject: &str,
        time: impl Into<Moment>,
    ) -> Result<CounterEntry> {
        let request = GetCounterAtRequest {
            stream: self.stream.clone(),
            subject: subject.to_owned(),
            time: time.into().0,
        };
        let servers = &self.client.servers;
        let feature = "a counter's earlier value";
        servers.require_level_two(feature).await?;
        let response = rpc!(
            servers,
            Harmless,
            CounterServiceClient::get_counter_at,
            request
        )
        .await?;
        let counter = response.counter;
        counter
            .ok_or_else(|| Error::malformed("counter"))?
            .try_into()
    }

    async fn get(&self, subject: &str, value_only: bool) -> Result<Counter> {
        let request = GetCounterRequest {
            stream: self.stream.clone(),
            subject: subject.to_owned(),
            value_only,
            stale: self.client.stale,
        };
        let response = rpc!(
            self.client.servers,
            Harmless,
            CounterServiceClient::get_counter,
            request
        )
        .await?;
        response.counter.ok_or_else(|| Error::malformed("counter"))
    }

    /// Returns the values of the counters that match any of `filters`, by subject. A filter may
    /// have wildcards, and an empty list matches all counters.
    ///
    /// The result shows each stream at one point in time, so it never has half of a transfer.
    pub async fn load_many(
        &self,
        filters: impl IntoIterator<Item = impl Into<String>>,
    ) -> Result<BTreeMap<String, BigInt>> {
        let request = ListCountersRequest {
            value_only: true,
            ..self.list_request(filters)
        };
        let counters = self.list_all(request).await?;

        let mut values = BTreeMap::new();
        for counter in counters {
            if values.contains_key(&counter.subject) {
                return Err(Error::bad_request(format!(
                    "{:?} is a counter in {} and in another stream; use in_stream",
                    counter.subject, counter.stream
                )));
            }
            values.insert(counter.subject, parse_number(&counter.val)?);
        }
        Ok(values)
    }

    /// Like [`Self::load_many`], but returns whole entries, ordered by stream and subject.
    pub async fn get_entries(
        &self,
        filters: impl IntoIterator<Item = impl Into<String>>,
    ) -> Result<Vec<CounterEntry>> {
        let counters = self.list_all(self.list_request(filters)).await?;
        counters.into_iter().map(CounterEntry::try_from).collect()
    }

    /// Returns one page of at most `size` entries, ordered by stream and subject. `token` is `None`
    /// for the first page, and then the previous page's [`CountersPage::next`].
    pub async fn entries_page(
        &self,
        filters: impl IntoIterator<Item = impl Into<String>>,
        size: u32,
        token: Option<String>,
    ) -> Result<CountersPage> {
        let request = ListCountersRequest {
            page_size: size,
            page_token: token.unwrap_or_default(),
            ..self.list_request(filters)
        };
        let page = self.list_page(request).await?;

        let entries = page
            .counters
            .into_iter()
            .map(CounterEntry::try_from)
            .collect::<Result<_>>()?;
        let next = if page.next_page_token.is_empty() {
            None
        } else {
            Some(page.next_page_token)
        };
        Ok(CountersPage { entries, next })
    }

    fn list_request(
        &self,
        filters: impl IntoIterator<Item = impl Into<String>>,
    ) -> ListCountersRequest {
        let filters = filters.into_iter().map(Into::into).collect();
        ListCountersRequest {
            stream: self.stream.clone(),
            filters,
            stale: self.client.stale,
            ..Default::default()
        }
    }

    async fn list_page(&self, request: ListCountersRequest) -> Result<ListCountersResponse> {
        rpc!(
            self.client.servers,
            Harmless,
            CounterServiceClient::list_counters,
            request
        )
        .await
    }

    /// Reads all pages of a consistent listing.
    async fn list_all(&self, mut request: ListCountersRequest) -> Result<Vec<Counter>> {
        let mut counters = BTreeMap::new();
        let mut catch_up = CatchUp::new(&self.client);
        request.consistent = true;
        loop {
            let page = self.list_page(request.clone()).await?;
            // A counter that has changed meanwhile comes again, and its later value wins.
            for counter in page.counters {
                let key = (counter.stream.clone(), counter.subject.clone());
                counters.insert(key, counter);
            }

            if page.next_page_token.is_empty() {
                return Ok(counters.into_values().collect());
            }
            catch_up.check(page.catching_up)?;
            request.page_token = page.next_page_token;
        }
    }

    /// Watches the counters that match `filter`, which have to be in one stream. The watch gives
    /// their current values, and then each new value.
    pub async fn watch(&self, filter: &str) -> Result<CounterWatch> {
        let request = WatchCountersRequest {
            stream: self.stream.clone(),
            filter: filter.to_owned(),
            resume: None,
        };
        CounterWatch::start(&self.client, request).await
    }

    /// Adds up a counter's stored increments, and compares the sum with its value.
    pub async fn recount(&self, subject: &str) -> Result<Recount> {
        let request = RecountCounterRequest {
            stream: self.stream.clone(),
            subject: subject.to_owned(),
        };
        let recount = rpc!(
            self.client.servers,
            Harmless,
            CounterServiceClient::recount_counter,
            request
        )
        .await?;
        Recount::from_wire(recount)
    }

    /// Gives a counter a value. The difference is stored as an increment that counts in no window.
    pub async fn set(&self, subject: &str, value: impl Into<BigInt>) -> Result<ValueSet> {
        self.set_on_condition(subject, value.into(), None).await
    }

    /// Like [`Self::set`], but fails with [`Reason::WrongValue`] unless the counter has the value
    /// `expected`. [`Error::val`] then has its value. That of a counter which does not exist is 0.
    pub async fn set_if(
        &self,
        subject: &str,
        value: impl Into<BigInt>,
        expected: impl Into<BigInt>,
    ) -> Result<ValueSet> {
        self.set_on_condition(subject, value.into(), Some(expected.into()))
            .await
    }

    async fn set_on_condition(
        &self,
        subject: &str,
        value: BigInt,
        expected: Option<BigInt>,
    ) -> Result<ValueSet> {
        let servers = &self.client.servers;
        servers.require_level_two("setting a counter").await?;
        let call = |producer, deadline| {
            let request = SetCounterRequest {
                stream: self.stream.clone(),
                subject: subject.to_owned(),
                value: value.to_string(),
                if_value: expected.as_ref().map(BigInt::to_string).unwrap_or_default(),
                producer,
            };
            rpc!(
                servers,
                Numbered,
                deadline,
                CounterServiceClient::set_counter,
                request
            )
        };
        let producers = &self.client.producers;
        let set = producers.numbered(&self.stream, subject, call).await?;

        let ack = set.ack.ok_or_else(|| Error::malformed("ack"))?;
        Ok(ValueSet {
            stream: ack.stream,
            seq: ack.seq,
            previous: parse_number(&set.previous)?,
        })
    }

    /// Sets a counter to zero. In one step, this subtracts its value and purges its earlier
    /// messages.
    pub async fn reset(&self, subject: &str) -> Result<Reset> {
        let call = |producer, deadline| {
            let request = ResetCounterRequest {
                stream: self.stream.clone(),
                subject: subject.to_owned(),
                producer,
            };
            rpc!(
                self.client.servers,
                Numbered,
                deadline,
                CounterServiceClient::reset_counter,
                request
            )
        };
        let producers = &self.client.producers;
        let reset = producers.numbered(&self.stream, subject, call).await?;

        let ack = reset.ack.ok_or_else(|| Error::malformed("ack"))?;
        Ok(Reset {
            stream: ack.stream,
            seq: ack.seq,
            previous: parse_number(&reset.previous)?,
        })
    }

    /// Removes a counter, and returns the number of messages that it had.
    pub async fn delete(&self, subject: &str) -> Result<u64> {
        let call = |producer, deadline| {
            let request = DeleteCounterRequest {
                stream: self.stream.clone(),
                subject: subject.to_owned(),
                producer,
            };
            rpc!(
                self.client.servers,
                Numbered,
                deadline,
                CounterServiceClient::delete_counter,
                request
            )
        };
        let producers = &self.client.producers;
        let response = producers.numbered(&self.stream, subject, call).await?;
        Ok(response.purged)
    }
}
