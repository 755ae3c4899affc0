//! What the calls on counters return, and how that is made from the server's responses.

use std::{collections::BTreeMap, time::SystemTime};

use num_bigint::BigInt;
use tallystream_proto::v1::{self, Ack, Counter, Header};

use crate::{Error, Result, nanos::time_of};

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
    /// One for each limit and rate of the increment, in the order given.
    pub limits: Vec<LimitStatus>,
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
            limits: LimitStatus::all_from_wire(ack.limits)?,
        })
    }
}

/// One limit or rate of an increment. In a receipt it includes that increment, and in a refusal it
/// does not.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct LimitStatus {
    /// The limit or the rate as it was given.
    pub limit: String,
    /// The total that the limit is about, or the tokens that are missing from the rate's bucket.
    /// This and `remaining` are `None` if the stream does not have that total, which only a repeat
    /// or an amount that is not positive gets past.
    pub used: Option<BigInt>,
    /// The largest amount that would pass now.
    pub remaining: Option<BigInt>,
    /// When the limit's window ends, or when the bucket is full again. A limit since a time has
    /// none.
    pub reset_at: Option<SystemTime>,
}

impl LimitStatus {
    pub(crate) fn all_from_wire(states: Vec<v1::LimitState>) -> Result<Vec<Self>> {
        let from_wire = |state: v1::LimitState| {
            let reset_at = state.reset_at_unix_nanos;
            Ok(Self {
                used: parse_if_given(&state.used)?,
                remaining: parse_if_given(&state.remaining)?,
                reset_at: (reset_at != 0).then(|| time_of(reset_at)),
                limit: state.limit,
            })
        };
        states.into_iter().map(from_wire).collect()
    }
}

/// A counter's total in one window.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct WindowTotal {
    /// The kind of window, such as `minute`.
    pub every: String,
    /// When the window begins.
    pub start: SystemTime,
    /// When the next one begins.
    pub end: SystemTime,
    /// What the counter has counted in it.
    pub val: BigInt,
}

impl WindowTotal {
    fn from_wire(total: v1::WindowTotal) -> Result<Self> {
        Ok(Self {
            start: time_of(total.start_unix_nanos),
            end: time_of(total.end_unix_nanos),
            val: parse_number(&total.val)?,
            every: total.every,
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
    /// The sum of the counter's open holds, if it has any. `val` includes them. A watch leaves this
    /// out.
    pub held: Option<BigInt>,
    /// The counter's total in the present window of each kind. A watch leaves this empty.
    pub windows: Vec<WindowTotal>,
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
        let windows = counter.windows.into_iter().map(WindowTotal::from_wire);
        Ok(Self {
            sources,
            held: parse_if_given(&counter.held)?,
            windows: windows.collect::<Result<_>>()?,
            portions: portions.collect::<Result<_>>()?,
            val: parse_number(&counter.val)?,
            incr: parse_number(&counter.incr)?,
            time: time_of(counter.time_unix_nanos),
            stream: counter.stream,
            subject: counter.subject,
            seq: counter.seq,
            headers: counter.headers,
        })
    }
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

impl Portion {
    fn from_wire(portion: v1::Portion) -> Result<Self> {
        Ok(Self {
            val: parse_number(&portion.val)?,
            label: portion.label,
            side: portion.side,
        })
    }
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

impl SourceRecount {
    fn from_wire(recount: v1::SourceRecount) -> Result<Self> {
        let expected = parse_if_given(&recount.expected)?;
        Ok(Self {
            sum: parse_number(&recount.sum)?,
            source: recount.source,
            expected,
        })
    }
}

/// One page from [`entries_page`](super::Counters::entries_page). A page may be empty and still not
/// be the last.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct CountersPage {
    /// The counters of this page, ordered by stream and subject.
    pub entries: Vec<CounterEntry>,
    /// The token of the next page, if there is one.
    pub next: Option<String>,
}

/// What the stored increments of a counter add up to, from [`recount`](super::Counters::recount).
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

impl Recount {
    pub(super) fn from_wire(recount: v1::RecountCounterResponse) -> Result<Self> {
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

/// The receipt for [`reset`](super::Counters::reset).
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

/// The receipt for [`set`](super::Counters::set).
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ValueSet {
    /// The stream that holds the counter.
    pub stream: String,
    /// The sequence of the message that holds the new value.
    pub seq: u64,
    /// The value that the counter had.
    pub previous: BigInt,
}

/// Like [`parse_number`], for a field that is empty if there is no number.
fn parse_if_given(text: &str) -> Result<Option<BigInt>> {
    (!text.is_empty()).then(|| parse_number(text)).transpose()
}

/// Parses a decimal number that a server has sent. One that fits in an `i64` takes a shortcut.
pub(crate) fn parse_number(text: &str) -> Result<BigInt> {
    match text.parse::<i64>() {
        Ok(small) => Ok(BigInt::from(small)),
        Err(_) => text.parse().map_err(|_| Error::malformed("number")),
    }
}
