//! Sums over many counters, which the server computes at one point in time.

use std::{ops::Range, time::SystemTime};

use num_bigint::BigInt;
use tallystream_proto::{
    RESPONSE_BYTES_MAX,
    v1::{
        self, SumCountersRequest, SumCountersResponse, counter_service_client::CounterServiceClient,
    },
};
use tonic::{Request, Response, Status, Streaming, transport::Channel};

use super::{Counters, parse_number};
use crate::{
    Error, Moment, Reason, Result,
    nanos::time_of,
    servers::{Repeat, interrupted, rpc},
};

/// What a sum adds up, and into which rows. The default is one total of the counters' values.
#[derive(Debug, Clone, Default)]
pub struct SumOptions(SumCountersRequest);

impl SumOptions {
    /// Sums the counters' totals in the windows from `time` on, and not their values.
    #[must_use]
    pub fn from(mut self, time: impl Into<Moment>) -> Self {
        self.0.from_time = time.into().0;
        self
    }

    /// Ends the span before `time`. The default is the end of the present window.
    #[must_use]
    pub fn to(mut self, time: impl Into<Moment>) -> Self {
        self.0.to_time = time.into().0;
        self
    }

    /// Asks for a row for each window of this kind, such as `day`, that has a total.
    #[must_use]
    pub fn by(mut self, window: impl Into<String>) -> Self {
        self.0.by = window.into();
        self
    }

    /// Asks for a row for each group of counters that have the same tokens at these `positions`,
    /// which count from 1.
    #[must_use]
    pub fn group_by(mut self, positions: impl IntoIterator<Item = u32>) -> Self {
        self.0.group_by_tokens = positions.into_iter().collect();
        self
    }

    /// Asks for a row for each counter.
    #[must_use]
    pub fn group_by_subject(mut self) -> Self {
        self.0.group_by_subject = true;
        self
    }

    /// Keeps only so many rows, the largest first. The total still covers all.
    #[must_use]
    pub fn top(mut self, rows: u32) -> Self {
        self.0.top = rows;
        self
    }
}

/// The result of [`Counters::sum`].
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Sum {
    /// The stream that holds the counters.
    pub stream: String,
    /// The sum over all counters that match.
    pub total: BigInt,
    /// In an aggregate, what the counters have changed by at times that are not known. It is not a
    /// part of `total`, and is 0 in a sum of values.
    pub unplaced: BigInt,
    /// The span, if totals were summed and not values.
    pub span: Option<Range<SystemTime>>,
    /// The rows, in the order of their groups and then of their starts, or else the largest first.
    pub rows: Vec<SumRow>,
}

/// The sum of one group of counters, or of one window of it.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct SumRow {
    /// The subject, or the tokens joined by dots. It is empty if the sum is not grouped.
    pub group: String,
    /// When the window begins, if the sum is by window.
    pub start: Option<SystemTime>,
    /// The sum.
    pub val: BigInt,
}

impl SumRow {
    fn from_wire(row: v1::SumRow) -> Result<Self> {
        Ok(Self {
            val: parse_number(&row.val)?,
            start: row.start_unix_nanos.map(time_of),
            group: row.group,
        })
    }
}

impl Sum {
    fn from_wire(whole: SumCountersResponse) -> Result<Self> {
        let total = whole.total.ok_or_else(|| Error::malformed("total"))?;
        let ends = total.from_unix_nanos.zip(total.to_unix_nanos);
        let rows = whole.rows.into_iter().map(SumRow::from_wire);
        Ok(Self {
            total: parse_number(&total.val)?,
            unplaced: parse_number(&total.unplaced)?,
            span: ends.map(|(from, to)| time_of(from)..time_of(to)),
            rows: rows.collect::<Result<_>>()?,
            stream: total.stream,
        })
    }
}

/// The rows of a sum as they arrive, from [`Counters::sum_rows`].
pub struct SumRows {
    responses: Streaming<SumCountersResponse>,
    ready: std::vec::IntoIter<v1::SumRow>,
    is_complete: bool,
}

impl SumRows {
    /// Returns the next row, or `None` after the last. After an error, the rows so far are not all,
    /// and the sum has to be begun again.
    pub async fn next(&mut self) -> Result<Option<SumRow>> {
        loop {
            if let Some(row) = self.ready.next() {
                return SumRow::from_wire(row).map(Some);
            }
            if self.is_complete {
                return Ok(None);
            }
            let response = self.responses.message().await;
            let response = response.map_err(|status| interrupted(&status, Reason::Unavailable))?;
            let response = response.ok_or_else(|| Error::malformed("total"))?;
            self.is_complete = response.total.is_some();
            self.ready = response.rows.into_iter();
        }
    }
}

/// Makes one attempt at a sum, and joins its responses into one.
async fn read_whole(
    channel: Channel,
    request: Request<SumCountersRequest>,
) -> Result<Response<SumCountersResponse>, Status> {
    let client = CounterServiceClient::new(channel);
    let mut client = client.max_decoding_message_size(RESPONSE_BYTES_MAX);
    let mut responses = client.sum_counters(request).await?.into_inner();

    let mut whole = SumCountersResponse::default();
    while let Some(response) = responses.message().await? {
        whole.rows.extend(response.rows);
        whole.total = response.total;
    }
    Ok(Response::new(whole))
}

impl Counters {
    /// Sums the counters that match `filter`, which have to be in one stream.
    ///
    /// The sum shows that stream at one point in time, while writes go on. It is exact or it is
    /// refused: if the stream's windows do not make up the span, the error names one that they do.
    ///
    /// ```no_run
    /// # use tallystream_client::{Counters, Result, SumOptions};
    /// # async fn example(counters: Counters) -> Result<()> {
    /// let november = SumOptions::default().from("2026-11-01").to("2026-12-01");
    /// for row in counters.sum("usage.*.api", november.group_by([2])).await?.rows {
    ///     println!("{} made {} calls", row.group, row.val);
    /// }
    /// # Ok(())
    /// # }
    /// ```
    pub async fn sum(&self, filter: &str, options: SumOptions) -> Result<Sum> {
        let request = self.sum_request(filter, options).await?;
        let servers = &self.client.servers;
        let whole = servers.call(Repeat::Harmless, servers.deadline(), request, read_whole);
        Sum::from_wire(whole.await?)
    }

    /// Like [`Self::sum`], but gives the rows one by one, for a sum that has too many to hold. It
    /// has no time limit once it has begun, and does not begin again if its server fails.
    ///
    /// The answer to a ping has to wait behind the rows, so give the client a longer
    /// [`ping_timeout`](crate::Options::ping_timeout).
    pub async fn sum_rows(&self, filter: &str, options: SumOptions) -> Result<SumRows> {
        let request = self.sum_request(filter, options).await?;
        let responses = rpc!(
            self.client.servers,
            Harmless,
            CounterServiceClient::sum_counters,
            request
        )
        .await?;
        Ok(SumRows {
            responses,
            ready: Vec::new().into_iter(),
            is_complete: false,
        })
    }

    async fn sum_request(&self, filter: &str, options: SumOptions) -> Result<SumCountersRequest> {
        self.client.servers.require_level_two("a sum").await?;
        Ok(SumCountersRequest {
            stream: self.stream.clone(),
            filter: filter.to_owned(),
            ..options.0
        })
    }
}
