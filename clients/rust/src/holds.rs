//! Holds, which are increments that are undone unless somebody settles them in time.
//!
//! Concurrent changes share a request. Each request has a producer, so a copy that arrives late
//! cannot succeed after its caller has been told of a refusal.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, SystemTime},
};

use num_bigint::BigInt;
use prost::Message as _;
use tallystream_proto::v1::{
    self, AddHold, ChangeHoldRequest, ChangeHoldsRequest, ExtendHold, FinalAmount, GetHoldRequest,
    HoldChange, HoldResult, HoldState, IncrementRequest, ListHoldsRequest, Reason, ReleaseHold,
    SettleHold, hold_change::Kind, hold_service_client::HoldServiceClient,
};

use crate::{
    AddOptions, Client, Error, LimitStatus, Result,
    batcher::Batcher,
    counters::{parse_number, requests_of},
    nanos::{nanos_of, time_of},
    servers::rpc,
};

/// The most requests that one handle has in flight, and the most changes in each.
const REQUESTS_MAX: usize = 3;
const REQUEST_CHANGES_MAX: usize = 512;
/// A larger change gets a request of its own, so that a shared one is never too large.
const SHARED_CHANGE_BYTES_MAX: usize = 4 << 10;

/// A hold, as it was at the time of the answer.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Hold {
    /// The stream that has the hold and its counters.
    pub stream: String,
    /// The id that its caller gave it.
    pub id: String,
    /// Whether it is open, or else how it has ended.
    pub state: HoldState,
    /// The deadline. A hold that has ended shows the one that it had.
    pub expires_at: SystemTime,
    /// Its counters, in the order in which they were given.
    pub counters: Vec<HeldCounter>,
    /// Whether the call repeated an earlier add or ending, and so has changed nothing.
    pub duplicate: bool,
}

/// One counter of a [`Hold`].
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct HeldCounter {
    /// The counter's subject.
    pub subject: String,
    /// The amount that is or was held. In a settled hold it is the final amount.
    pub amount: BigInt,
    /// The counter's value.
    pub val: BigInt,
    /// In the answer to the add, one for each limit and rate of the increment.
    pub limits: Vec<LimitStatus>,
}

/// One page from [`Holds::page`]. A page may be empty and still not be the last.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct HoldsPage {
    /// The open holds of this page, in the order of their deadlines.
    pub holds: Vec<Hold>,
    /// The token of the next page, if there is one.
    pub next: Option<String>,
}

impl Hold {
    fn from_wire(hold: v1::Hold) -> Result<Self> {
        let state = hold.state();
        let counter_from_wire = |counter: v1::HeldCounter| {
            Ok(HeldCounter {
                amount: parse_number(&counter.amount)?,
                val: parse_number(&counter.val)?,
                limits: LimitStatus::all_from_wire(counter.limits)?,
                subject: counter.subject,
            })
        };
        let counters = hold.counters.into_iter().map(counter_from_wire);
        Ok(Self {
            stream: hold.stream,
            id: hold.id,
            state,
            expires_at: time_of(hold.expires_at_unix_nanos),
            counters: counters.collect::<Result<_>>()?,
            duplicate: hold.duplicate,
        })
    }
}

/// A handle to the holds of one stream, from [`Client::holds`].
///
/// A hold ends exactly once. Repeating an add or an ending changes nothing, and returns the hold as
/// it is now. Any other ending fails with [`Reason::HoldEnded`], and [`Error::hold_state`] then
/// says how the hold has ended.
#[derive(Clone)]
pub struct Holds {
    client: Client,
    stream: String,
    batcher: Arc<Batcher<HoldChange, HoldResult>>,
}

impl Holds {
    pub(crate) fn new(client: Client, stream: String) -> Self {
        let send = {
            let client = client.clone();
            let stream = stream.clone();
            move |changes, _| change_together(client.clone(), stream.clone(), changes)
        };
        Self {
            client,
            stream,
            batcher: Arc::new(Batcher::start(REQUESTS_MAX, REQUEST_CHANGES_MAX, send)),
        }
    }

    /// Applies all of the increments or none, and undoes them after `ttl` unless the hold has ended
    /// by then. Each is a subject, an amount and its options, which cannot have ids.
    pub async fn add(
        &self,
        id: &str,
        increments: impl IntoIterator<Item = (impl AsRef<str>, impl Into<BigInt>, AddOptions)>,
        ttl: Duration,
    ) -> Result<Hold> {
        self.change(addition(id, requests_of(increments), ttl))
            .await
    }

    /// Makes the held amounts final.
    pub async fn settle(&self, id: &str) -> Result<Hold> {
        self.change(change_of(id, Kind::Settle(SettleHold::default())))
            .await
    }

    /// Settles with these final amounts, by subject. A counter that is left out keeps its held
    /// amount, and further counters of the stream may be named.
    ///
    /// What goes beyond a held amount has to pass that increment's bounds, limits and rates. If it
    /// does not, the hold stays open.
    pub async fn settle_with(
        &self,
        id: &str,
        amounts: impl IntoIterator<Item = (impl Into<String>, impl Into<BigInt>)>,
    ) -> Result<Hold> {
        self.change(settling(id, amounts, false)).await
    }

    /// Like [`Self::settle_with`], but no bound, limit or rate refuses it. This is for work that is
    /// already done.
    pub async fn overdraw(
        &self,
        id: &str,
        amounts: impl IntoIterator<Item = (impl Into<String>, impl Into<BigInt>)>,
    ) -> Result<Hold> {
        self.change(settling(id, amounts, true)).await
    }

    /// Undoes the hold's increments.
    pub async fn release(&self, id: &str) -> Result<Hold> {
        self.change(change_of(id, Kind::Release(ReleaseHold {})))
            .await
    }

    /// Makes an open hold expire after `ttl`, counted from now.
    pub async fn extend(&self, id: &str, ttl: Duration) -> Result<Hold> {
        let ttl_nanos = nanos_of(ttl);
        self.change(change_of(id, Kind::Extend(ExtendHold { ttl_nanos })))
            .await
    }

    async fn change(&self, change: HoldChange) -> Result<Hold> {
        if change.encoded_len() <= SHARED_CHANGE_BYTES_MAX {
            let deadline = self.client.servers.deadline();
            let answer = self.batcher.call(change.clone(), deadline).await;
            match answer.and_then(|result| Ok(result.into_result()?)) {
                Ok(hold) => return Hold::from_wire(hold),
                Err(error) if may_be_due_to_others(&error) => {}
                Err(error) => return Err(error),
            }
        }
        Box::pin(change_alone(&self.client, &self.stream, "", change)).await
    }

    /// Returns a hold, which may have ended. One that is not known, or no longer remembered, fails
    /// with [`Reason::HoldNotFound`].
    pub async fn get(&self, id: &str) -> Result<Hold> {
        let request = GetHoldRequest {
            stream: self.stream.clone(),
            id: id.to_owned(),
            stale: self.client.stale,
        };
        let servers = &self.client.servers;
        servers.require_level_two("a hold").await?;
        let response = rpc!(servers, Harmless, HoldServiceClient::get_hold, request).await?;
        Hold::from_wire(response.hold.ok_or_else(|| Error::malformed("hold"))?)
    }

    /// Returns the open holds, in the order of their ids. One that is added, extended or ended
    /// during the call may or may not be among them.
    pub async fn list(&self) -> Result<Vec<Hold>> {
        let mut by_id = BTreeMap::new();
        let mut token = None;
        loop {
            let page = self.page(0, token).await?;
            by_id.extend(page.holds.into_iter().map(|hold| (hold.id.clone(), hold)));
            token = page.next;
            if token.is_none() {
                return Ok(by_id.into_values().collect());
            }
        }
    }

    /// Returns one page of at most `size` open holds, where 0 asks for the most. `token` is `None`
    /// for the first page, and then the previous page's [`HoldsPage::next`].
    pub async fn page(&self, size: u32, token: Option<String>) -> Result<HoldsPage> {
        let request = ListHoldsRequest {
            stream: self.stream.clone(),
            page_size: size,
            page_token: token.unwrap_or_default(),
            stale: self.client.stale,
        };
        let servers = &self.client.servers;
        servers.require_level_two("a hold").await?;
        let page = rpc!(servers, Harmless, HoldServiceClient::list_holds, request).await?;
        let holds = page.holds.into_iter().map(Hold::from_wire);
        Ok(HoldsPage {
            holds: holds.collect::<Result<_>>()?,
            next: Some(page.next_page_token).filter(|token| !token.is_empty()),
        })
    }
}

/// Whether a change may have been refused only for the others in its request. Those may have filled
/// the request, or have added holds, which a full disk refuses.
fn may_be_due_to_others(error: &Error) -> bool {
    let is_lack_of_room = matches!(
        error.reason(),
        Reason::Overloaded | Reason::DiskFull | Reason::MemoryFull
    );
    is_lack_of_room && !error.is_outcome_unknown()
}

fn change_of(id: &str, kind: Kind) -> HoldChange {
    HoldChange {
        id: id.to_owned(),
        kind: Some(kind),
    }
}

pub(crate) fn addition(id: &str, increments: Vec<IncrementRequest>, ttl: Duration) -> HoldChange {
    let add = AddHold {
        increments,
        ttl_nanos: nanos_of(ttl),
    };
    change_of(id, Kind::Add(add))
}

fn settling(
    id: &str,
    amounts: impl IntoIterator<Item = (impl Into<String>, impl Into<BigInt>)>,
    overdraw: bool,
) -> HoldChange {
    let amounts = amounts.into_iter().map(|(subject, amount)| FinalAmount {
        subject: subject.into(),
        amount: amount.into().to_string(),
    });
    let settle = SettleHold {
        amounts: amounts.collect(),
        overdraw,
    };
    change_of(id, Kind::Settle(settle))
}

/// Sends one change in a request of its own. If `stream` is empty, it goes to the stream that
/// covers `subject`.
pub(crate) async fn change_alone(
    client: &Client,
    stream: &str,
    subject: &str,
    change: HoldChange,
) -> Result<Hold> {
    client.servers.require_level_two("a hold").await?;
    let call = |producer, deadline| {
        let request = ChangeHoldRequest {
            stream: stream.to_owned(),
            change: Some(change.clone()),
            producer,
        };
        rpc!(
            client.servers,
            Numbered,
            deadline,
            HoldServiceClient::change_hold,
            request
        )
    };
    let response = client.producers.numbered(stream, subject, call).await?;
    Hold::from_wire(response.hold.ok_or_else(|| Error::malformed("hold"))?)
}

async fn change_together(
    client: Client,
    stream: String,
    changes: Vec<HoldChange>,
) -> Result<Vec<HoldResult>> {
    client.servers.require_level_two("a hold").await?;
    let call = |producer, deadline| {
        let request = ChangeHoldsRequest {
            stream: stream.clone(),
            changes: changes.clone(),
            producer,
        };
        rpc!(
            client.servers,
            Numbered,
            deadline,
            HoldServiceClient::change_holds,
            request
        )
    };
    let response = client.producers.numbered(&stream, "", call).await?;
    if response.results.len() != changes.len() {
        return Err(Error::malformed("results"));
    }
    Ok(response.results)
}
