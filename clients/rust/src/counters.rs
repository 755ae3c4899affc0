//! Counters, which are integers of any size, each under a subject.
//!
//! [`Counters`] has the calls. Numbers travel as decimal text, and are turned into [`BigInt`] here.
//! Increments go through the client's producers, which make each of them count once.

use std::{
    collections::BTreeMap,
    time::{Duration, SystemTime},
};

use num_bigint::BigInt;
use tallystream_proto::v1::{self, counter_service_client::CounterServiceClient, *};

use crate::{Client, CounterWatch, Error, Result, catch_up::CatchUp, servers::rpc};

/// The receipt for an increment.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Added {
    /// The stream that holds the counter.
    pub stream: String,
    /// The sequence of the message that stores the increment.
    pub seq: u64,
    /// The counter's value just after this increment.
    pub val: BigInt,
    /// Whether the increment's id was seen before. If so, nothing was added, and `seq` and `val`
    /// are those of the first time.
    pub duplicate: bool,
    /// Whether the id of a `duplicate` was first used for another subject or amount. If so, this
    /// increment was not a retry, and yet it has not been counted.
    pub mismatch: bool,
}

/// The options of an increment: ids that make it count once across calls and processes, bounds for
/// the new value, and headers to store with it.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct AddOptions {
    /// The message id, or empty for none. See [`Self::msg_id()`].
    pub msg_id: String,
    /// The transaction id, or empty for none. See [`Self::txn_id()`].
    pub txn_id: String,
    /// The lowest value that the counter may have after the increment.
    pub min: Option<BigInt>,
    /// The highest value that the counter may have after the increment.
    pub max: Option<BigInt>,
    /// The headers to store with the increment.
    pub headers: Vec<Header>,
}

impl AddOptions {
    /// Refuses the increment if it would leave the counter below `min`. [`Error::val`] then has the
    /// counter's value.
    #[must_use]
    pub fn min(self, min: impl Into<BigInt>) -> Self {
        Self {
            min: Some(min.into()),
            ..self
        }
    }

    /// Refuses the increment if it would leave the counter above `max`. [`Error::val`] then has the
    /// counter's value.
    #[must_use]
    pub fn max(self, max: impl Into<BigInt>) -> Self {
        Self {
            max: Some(max.into()),
            ..self
        }
    }

    /// Sets a message id. Increments with the same id count once within the stream's
    /// `duplicate_window`.
    #[must_use]
    pub fn msg_id(self, id: impl Into<String>) -> Self {
        Self {
            msg_id: id.into(),
            ..self
        }
    }

    /// Sets a transaction id. Increments with the same id count once, as long as the id is among
    /// the counter's last `txn_history` transactions, however old those are.
    #[must_use]
    pub fn txn_id(self, id: impl Into<String>) -> Self {
        Self {
            txn_id: id.into(),
            ..self
        }
    }

    /// Adds a header to store with the increment.
    #[must_use]
    pub fn header(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.headers.push(Header::new(name, value));
        self
    }

    /// Builds the write that adds `amount` to `subject` with these options.
    fn into_write(self, subject: &str, amount: &BigInt) -> Write {
        let request = IncrementRequest {
            subject: subject.to_owned(),
            amount: format_signed(amount),
            msg_id: self.msg_id,
            txn_id: self.txn_id,
            min: self.min.map(|min| min.to_string()).unwrap_or_default(),
            max: self.max.map(|max| max.to_string()).unwrap_or_default(),
            headers: self.headers,
            producer: None,
        };
        request.into()
    }
}

impl TryFrom<Ack> for Added {
    type Error = Error;

    fn try_from(ack: Ack) -> Result<Self> {
        Ok(Self {
            val: parse_number(&ack.val)?,
            stream: ack.stream,
            seq: ack.seq,
            duplicate: ack.duplicate,
            mismatch: ack.mismatch,
        })
    }
}

/// A counter, with the increment that gave it its value.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct CounterEntry {
    /// The stream that holds the counter.
    pub stream: String,
    /// The counter's subject.
    pub subject: String,
    /// The counter's value.
    pub val: BigInt,
    /// The sequence of the message that holds the value.
    pub seq: u64,
    /// The amount that this message added.
    pub incr: BigInt,
    /// When this message was stored.
    pub time: SystemTime,
    /// The headers of this message.
    pub headers: Vec<Header>,
    /// In an aggregate, the last value seen of each counter that feeds this one, by source and then
    /// by subject. A watch leaves this empty.
    pub sources: BTreeMap<String, BTreeMap<String, BigInt>>,
    /// In the modes `multi_site` and `per_node`, the portions whose sum is `val`. A watch leaves
    /// this empty.
    pub portions: Vec<Portion>,
}

/// What one contributor has added to a counter. A contributor is a site in `multi_site` mode, and a
/// node in `per_node` mode.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Portion {
    /// The name of the contributor's cluster. In `per_node` mode, a slash and the node's id follow.
    pub label: String,
    /// The contributor's id. It differs between incarnations that have the same label.
    pub side: u64,
    /// The contributor's part of the counter's value.
    pub val: BigInt,
}

/// One source's part in a recount.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct SourceRecount {
    /// The source's name, as `STREAM` or `LINK/STREAM`.
    pub source: String,
    /// The sum of the stored increments that came from this source.
    pub sum: BigInt,
    /// By how much the source's values have moved since the counter began, if that is known.
    pub expected: Option<BigInt>,
}

/// One page from [`Counters::entries_page`]. A page may be empty and still not be the last.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct CountersPage {
    /// The counters of this page, ordered by stream and subject.
    pub entries: Vec<CounterEntry>,
    /// The token of the next page, if there is one.
    pub next: Option<String>,
}

/// What the stored increments of a counter add up to, from [`Counters::recount`].
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Recount {
    /// The stream that holds the counter.
    pub stream: String,
    /// The counter's value when the recount began.
    pub val: BigInt,
    /// How many increments are stored.
    pub increments: u64,
    /// The sum of the stored increments.
    pub sum: BigInt,
    /// How many increments are no longer stored. Unless this is 0, `sum` covers only a part of the
    /// counter's history.
    pub trimmed: u64,
    /// The value before the oldest stored increment.
    pub opening: BigInt,
    /// Whether `opening + sum` equals `val`. If nothing was trimmed, `opening` must also be 0, and
    /// each source's sum must be as expected.
    pub consistent: bool,
    /// In an aggregate, the part of each source.
    pub sources: Vec<SourceRecount>,
}

/// The receipt for [`Counters::reset`].
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Reset {
    /// The stream that holds the counter.
    pub stream: String,
    /// The sequence of the message that holds the value zero. It is 0 in the modes `multi_site` and
    /// `per_node`, where a reset is a delete.
    pub seq: u64,
    /// The value that was taken away.
    pub previous: BigInt,
}

impl Portion {
    fn from_wire(portion: v1::Portion) -> Result<Self> {
        Ok(Self {
            val: parse_number(&portion.val)?,
            label: portion.label,
            side: portion.side,
        })
    }
}

impl SourceRecount {
    fn from_wire(recount: v1::SourceRecount) -> Result<Self> {
        let expected = if recount.expected.is_empty() {
            None
        } else {
            Some(parse_number(&recount.expected)?)
        };
        Ok(Self {
            sum: parse_number(&recount.sum)?,
            source: recount.source,
            expected,
        })
    }
}

impl Recount {
    fn from_wire(recount: v1::RecountCounterResponse) -> Result<Self> {
        let sources = recount.sources.into_iter().map(SourceRecount::from_wire);
        Ok(Self {
            sources: sources.collect::<Result<_>>()?,
            val: parse_number(&recount.val)?,
            sum: parse_number(&recount.sum)?,
            opening: parse_number(&recount.opening)?,
            stream: recount.stream,
            increments: recount.increments,
            trimmed: recount.trimmed,
            consistent: recount.consistent,
        })
    }
}

/// Parses a decimal number that a server has sent. One that fits in an `i64` takes a shortcut.
fn parse_number(text: &str) -> Result<BigInt> {
    match text.parse::<i64>() {
        Ok(small) => Ok(BigInt::from(small)),
        Err(_) => text.parse().map_err(|_| Error::malformed("number")),
    }
}

/// Formats a number in decimal, always with a sign. One that fits in an `i64` takes a shortcut.
fn format_signed(number: &BigInt) -> String {
    match i64::try_from(number) {
        Ok(small) => format!("{small:+}"),
        Err(_) => format!("{number:+}"),
    }
}

impl TryFrom<Counter> for CounterEntry {
    type Error = Error;

    fn try_from(counter: Counter) -> Result<Self> {
        let mut sources = BTreeMap::<_, BTreeMap<_, _>>::new();
        for value in counter.sources {
            let by_subject = sources.entry(value.source).or_default();
            by_subject.insert(value.subject, parse_number(&value.val)?);
        }

        let portions = counter.portions.into_iter().map(Portion::from_wire);
        Ok(Self {
            sources,
            portions: portions.collect::<Result<_>>()?,
            val: parse_number(&counter.val)?,
            incr: parse_number(&counter.incr)?,
            time: SystemTime::UNIX_EPOCH + Duration::from_nanos(counter.time_unix_nanos),
            stream: counter.stream,
            subject: counter.subject,
            seq: counter.seq,
            headers: counter.headers,
        })
    }
}

/// A handle to counters, from [`Client::counters`].
///
/// Reading a counter that does not exist fails with [`Reason::CounterNotFound`].
#[derive(Clone)]
pub struct Counters {
    client: Client,
    /// The stream to use. If this is empty, a counter's stream is found by its subject.
    stream: String,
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

    /// Moves `amount` between two counters of one stream in one step, and returns the receipts for
    /// `from` and `to`. The `min` of `options` applies to `from`, and the `max` to `to`.
    pub async fn transfer(
        &self,
        from: &str,
        to: &str,
        amount: impl Into<BigInt>,
        options: AddOptions,
    ) -> Result<[Added; 2]> {
        let amount = amount.into();
        if amount < BigInt::ZERO {
            return Err(Error::bad_request("a transfer's amount cannot be negative"));
        }

        let debit = AddOptions {
            max: None,
            ..options.clone()
        };
        let credit = AddOptions {
            min: None,
            msg_id: String::new(),
            ..options
        };
        let increments = [(from, -&amount, debit), (to, amount, credit)];
        let receipts = self.add_atomic(increments).await?;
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
