//! Counters: integers of any size, each under a subject.

use std::{
    collections::BTreeMap,
    time::{Duration, SystemTime},
};

use num_bigint::BigInt;
use tallystream_proto::v1::{counter_service_client::CounterServiceClient, *};

use crate::{Client, CounterWatch, Error, Result, catch_up::CatchUp, servers::rpc};

/// The receipt for an increment.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Added {
    pub stream: String,
    pub seq: u64,
    /// The value just after this increment.
    pub val: BigInt,
    /// Its id was seen before. Nothing was added, and `seq` and `val` are those of the first time.
    pub duplicate: bool,
    /// With `duplicate`: the id was first used for another subject or amount. So this increment was no retry, and yet
    /// it has not been counted.
    pub mismatch: bool,
}

/// Ids that make an increment count once across calls and processes, its bounds, and headers to store with it.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct AddOptions {
    pub msg_id: String,
    pub txn_id: String,
    pub min: Option<BigInt>,
    pub max: Option<BigInt>,
    pub headers: Vec<Header>,
}

impl AddOptions {
    /// Refuses the increment if it would leave the counter below `min`. [`Error::val`] then has the present value.
    #[must_use]
    pub fn min(self, min: impl Into<BigInt>) -> Self {
        Self {
            min: Some(min.into()),
            ..self
        }
    }

    /// As [`Self::min`], for a value above `max`.
    #[must_use]
    pub fn max(self, max: impl Into<BigInt>) -> Self {
        Self {
            max: Some(max.into()),
            ..self
        }
    }

    /// Counts once within the stream's `duplicate_window`.
    #[must_use]
    pub fn msg_id(self, id: impl Into<String>) -> Self {
        Self {
            msg_id: id.into(),
            ..self
        }
    }

    /// Counts once within the counter's last `txn_history` transactions, however old.
    #[must_use]
    pub fn txn_id(self, id: impl Into<String>) -> Self {
        Self {
            txn_id: id.into(),
            ..self
        }
    }

    #[must_use]
    pub fn header(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.headers.push(Header::new(name, value));
        self
    }

    fn into_write(self, subject: &str, amount: &BigInt) -> Write {
        let (
            Self {
                msg_id,
                txn_id,
                min,
                max,
                headers,
            },
            subject,
        ) = (self, subject.to_owned());
        let [min, max] =
            [min, max].map(|bound| bound.map(|bound| bound.to_string()).unwrap_or_default());
        IncrementRequest {
            subject,
            amount: text(amount),
            msg_id,
            txn_id,
            min,
            max,
            headers,
            producer: None,
        }
        .into()
    }
}

impl TryFrom<Ack> for Added {
    type Error = Error;

    fn try_from(ack: Ack) -> Result<Self> {
        let Ack {
            stream,
            seq,
            val,
            duplicate,
            mismatch,
            ..
        } = ack;
        Ok(Self {
            val: number(&val)?,
            stream,
            seq,
            duplicate,
            mismatch,
        })
    }
}

/// A counter, with the increment that gave it its value.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct CounterEntry {
    pub stream: String,
    pub subject: String,
    pub val: BigInt,
    pub seq: u64,
    pub incr: BigInt,
    pub time: SystemTime,
    pub headers: Vec<Header>,
    /// In an aggregate: the last value seen of each counter that feeds it, by source and subject. A watch leaves this
    /// and the portions out.
    pub sources: BTreeMap<String, BTreeMap<String, BigInt>>,
    /// In the modes `multi_site` and `per_node`: the parts that `val` is the sum of.
    pub portions: Vec<Portion>,
}

/// What one side adds to a counter.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Portion {
    /// The cluster's name, and in `per_node` mode a slash and the node's id.
    pub label: String,
    /// Tells apart the incarnations of a side.
    pub side: u64,
    pub val: BigInt,
}

/// One source's part in a recount.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct SourceRecount {
    pub source: String,
    /// Of the stored increments that came from it.
    pub sum: BigInt,
    /// By how much its values have moved since the counter began, if that is known.
    pub expected: Option<BigInt>,
}

/// Some of the entries that a filter covers. It may be empty and still not be the last.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct CountersPage {
    pub entries: Vec<CounterEntry>,
    /// The token of the next page, if there is one.
    pub next: Option<String>,
}

/// What the stored increments of a counter add up to.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Recount {
    pub stream: String,
    pub val: BigInt,
    /// How many increments are stored, and their sum.
    pub increments: u64,
    pub sum: BigInt,
    /// How many are no longer stored. Unless this is 0, `sum` is not the whole story.
    pub trimmed: u64,
    /// The value before the oldest stored increment.
    pub opening: BigInt,
    /// Whether `opening + sum` is `val`; and unless history was trimmed, `opening` is 0 and each source's sum as expected.
    pub consistent: bool,
    pub sources: Vec<SourceRecount>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Reset {
    pub stream: String,
    /// The message that holds zero; 0 in the modes in which a reset is a delete.
    pub seq: u64,
    /// The value that was taken away.
    pub previous: BigInt,
}

fn number(text: &str) -> Result<BigInt> {
    text.parse::<i64>()
        .map(BigInt::from)
        .or_else(|_| text.parse())
        .map_err(|_| Error::malformed("number"))
}

fn text(number: &BigInt) -> String {
    i64::try_from(number).map_or_else(|_| format!("{number:+}"), |small| format!("{small:+}"))
}

impl TryFrom<Counter> for CounterEntry {
    type Error = Error;

    fn try_from(counter: Counter) -> Result<Self> {
        let mut sources = BTreeMap::<_, BTreeMap<_, _>>::new();
        for SourceValue {
            source,
            subject,
            val,
        } in counter.sources
        {
            sources
                .entry(source)
                .or_default()
                .insert(subject, number(&val)?);
        }
        let portion = |it: tallystream_proto::v1::Portion| {
            Ok(Portion {
                val: number(&it.val)?,
                label: it.label,
                side: it.side,
            })
        };
        Ok(Self {
            sources,
            portions: counter
                .portions
                .into_iter()
                .map(portion)
                .collect::<Result<_>>()?,
            val: number(&counter.val)?,
            incr: number(&counter.incr)?,
            time: SystemTime::UNIX_EPOCH + Duration::from_nanos(counter.time_unix_nanos),
            stream: counter.stream,
            subject: counter.subject,
            seq: counter.seq,
            headers: counter.headers,
        })
    }
}

/// See [`Client::counters`]. A counter that does not exist is the error [`Reason::CounterNotFound`].
#[derive(Clone)]
pub struct Counters {
    client: Client,
    stream: String,
}

impl Counters {
    pub(crate) fn new(client: Client) -> Self {
        Self {
            client,
            stream: String::new(),
        }
    }

    /// The counters of one stream, such as an aggregate that has the same subjects as its source.
    #[must_use]
    pub fn in_stream(&self, stream: impl Into<String>) -> Self {
        Self {
            client: self.client.clone(),
            stream: stream.into(),
        }
    }

    /// Adds `amount`, which may be negative, and gives the new value.
    pub async fn add(&self, subject: &str, amount: impl Into<BigInt>) -> Result<BigInt> {
        Ok(self
            .add_with(subject, amount, AddOptions::default())
            .await?
            .val)
    }

    pub async fn add_with(
        &self,
        subject: &str,
        amount: impl Into<BigInt>,
        options: AddOptions,
    ) -> Result<Added> {
        self.client
            .producers
            .publish(&self.stream, options.into_write(subject, &amount.into()))
            .await?
            .try_into()
    }

    /// Makes all of the increments, which have to be in one stream, or none. The first one's `msg_id` stands for all.
    pub async fn add_atomic(
        &self,
        increments: impl IntoIterator<Item = (impl AsRef<str>, impl Into<BigInt>, AddOptions)>,
    ) -> Result<Vec<Added>> {
        let writes = increments
            .into_iter()
            .map(|(subject, amount, options)| options.into_write(subject.as_ref(), &amount.into()));
        let writes = writes.collect();
        self.client
            .producers
            .publish_atomic(&self.stream, writes)
            .await?
            .into_iter()
            .map(Added::try_from)
            .collect()
    }

    /// Moves `amount` between two counters in one step. The `min` of `options` is for `from`, and the `max` for `to`.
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
        let giving = AddOptions {
            max: None,
            ..options.clone()
        };
        let taking = AddOptions {
            min: None,
            msg_id: String::new(),
            ..options
        };
        let both = self
            .add_atomic([(from, -&amount, giving), (to, amount, taking)])
            .await?;
        both.try_into().map_err(|_| Error::malformed("acks"))
    }

    pub async fn load(&self, subject: &str) -> Result<BigInt> {
        number(&self.get(subject, true).await?.val)
    }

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

    /// The values of the counters that `filters` cover, by subject. Wildcards are allowed, and no filter means all.
    ///
    /// It shows each stream at one point in time, so no transfer is seen by half.
    pub async fn load_many(
        &self,
        filters: impl IntoIterator<Item = impl Into<String>>,
    ) -> Result<BTreeMap<String, BigInt>> {
        let counters = self
            .list_all(ListCountersRequest {
                value_only: true,
                ..self.listing(filters)
            })
            .await?;
        let mut values = BTreeMap::new();
        for Counter {
            subject,
            val,
            stream,
            ..
        } in counters
        {
            if values.contains_key(&subject) {
                return Err(Error::bad_request(format!(
                    "{subject:?} is a counter in {stream} and in another stream; use in_stream"
                )));
            }
            values.insert(subject, number(&val)?);
        }
        Ok(values)
    }

    /// As [`Self::load_many`], with whole entries, ordered by stream and subject.
    pub async fn get_entries(
        &self,
        filters: impl IntoIterator<Item = impl Into<String>>,
    ) -> Result<Vec<CounterEntry>> {
        self.list_all(self.listing(filters))
            .await?
            .into_iter()
            .map(CounterEntry::try_from)
            .collect()
    }

    /// As [`Self::get_entries`], at most `size` at a time. `token` is the previous page's [`CountersPage::next`].
    pub async fn entries_page(
        &self,
        filters: impl IntoIterator<Item = impl Into<String>>,
        size: u32,
        token: Option<String>,
    ) -> Result<CountersPage> {
        let request = ListCountersRequest {
            page_size: size,
            page_token: token.unwrap_or_default(),
            ..self.listing(filters)
        };
        let page = self.list(request).await?;
        let entries = page
            .counters
            .into_iter()
            .map(CounterEntry::try_from)
            .collect::<Result<_>>()?;
        Ok(CountersPage {
            entries,
            next: Some(page.next_page_token).filter(|token| !token.is_empty()),
        })
    }

    fn listing(&self, filters: impl IntoIterator<Item = impl Into<String>>) -> ListCountersRequest {
        let filters = filters.into_iter().map(Into::into).collect();
        ListCountersRequest {
            stream: self.stream.clone(),
            filters,
            stale: self.client.stale,
            ..Default::default()
        }
    }

    async fn list(&self, request: ListCountersRequest) -> Result<ListCountersResponse> {
        rpc!(
            self.client.servers,
            Harmless,
            CounterServiceClient::list_counters,
            request
        )
        .await
    }

    async fn list_all(&self, mut request: ListCountersRequest) -> Result<Vec<Counter>> {
        let (mut counters, mut catch_up) = (BTreeMap::new(), CatchUp::new(&self.client));
        request.consistent = true;
        loop {
            let page = self.list(request.clone()).await?;
            counters.extend(
                page.counters
                    .into_iter()
                    .map(|it| ((it.stream.clone(), it.subject.clone()), it)),
            );
            if page.next_page_token.is_empty() {
                return Ok(counters.into_values().collect());
            }
            catch_up.note(page.catching_up)?;
            request.page_token = page.next_page_token;
        }
    }

    /// Follows the counters under `filter`, which have to be in one stream: their present values, then each new one.
    pub async fn watch(&self, filter: &str) -> Result<CounterWatch> {
        let request = WatchCountersRequest {
            stream: self.stream.clone(),
            filter: filter.to_owned(),
            resume: None,
        };
        CounterWatch::start(&self.client, request).await
    }

    /// Adds up the stored increments, and compares the sum with the value.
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
        let source = |it: tallystream_proto::v1::SourceRecount| {
            let expected = (!it.expected.is_empty())
                .then(|| number(&it.expected))
                .transpose()?;
            Ok(SourceRecount {
                sum: number(&it.sum)?,
                source: it.source,
                expected,
            })
        };
        Ok(Recount {
            sources: recount
                .sources
                .into_iter()
                .map(source)
                .collect::<Result<_>>()?,
            val: number(&recount.val)?,
            sum: number(&recount.sum)?,
            opening: number(&recount.opening)?,
            stream: recount.stream,
            increments: recount.increments,
            trimmed: recount.trimmed,
            consistent: recount.consistent,
        })
    }

    /// In one step, subtracts the value and purges the counter's earlier messages.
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
        let reset = self
            .client
            .producers
            .numbered(&self.stream, subject, call)
            .await?;
        let ack = reset.ack.ok_or_else(|| Error::malformed("ack"))?;
        Ok(Reset {
            stream: ack.stream,
            seq: ack.seq,
            previous: number(&reset.previous)?,
        })
    }

    /// Removes the counter, and gives the number of messages that it had.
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
        Ok(self
            .client
            .producers
            .numbered(&self.stream, subject, call)
            .await?
            .purged)
    }
}
