//! Counters.

use std::collections::BTreeMap;

use serde::Serialize;
use tallystream_core::stream::number::Number;
use tallystream_proto::v1;
use utoipa::ToSchema;

use super::unless_empty;
use crate::api::time;

/// A counter, with the increment that gave it its value.
#[derive(Serialize, ToSchema)]
pub struct Counter {
    pub subject: String,
    pub val: String,
    pub stream: String,
    /// The sequence of the message that holds the value.
    pub seq: u64,
    /// The amount that this message added.
    pub incr: String,
    /// When this message was stored.
    pub time: String,
    /// The sum of the counter's open holds, which `val` includes.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub held: Option<String>,
    /// The total in the present window of each kind.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub windows: Vec<WindowTotal>,
    /// In an aggregate: the last value of each counter that feeds this one, by source and subject.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub sources: BTreeMap<String, BTreeMap<String, String>>,
    /// In the modes `multi_site` and `per_node`: the portions whose sum is `val`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub portions: Vec<Portion>,
}

/// A counter's total in one window.
#[derive(Serialize, ToSchema)]
pub struct WindowTotal {
    pub every: String,
    pub start: String,
    pub end: String,
    pub val: String,
}

/// What one site or node has added to a counter.
#[derive(Serialize, ToSchema)]
pub struct Portion {
    pub side: String,
    pub incarnation: String,
    pub val: String,
}

impl Portion {
    /// The portion of the contributor that has this `label` and `id`.
    pub fn new(label: String, id: u64, val: String) -> Self {
        Self {
            side: label,
            incarnation: format!("{id:016x}"),
            val,
        }
    }
}

impl From<v1::Counter> for Counter {
    fn from(counter: v1::Counter) -> Self {
        let mut sources = BTreeMap::<_, BTreeMap<_, _>>::new();
        for share in counter.sources {
            let by_subject = sources.entry(share.source).or_default();
            by_subject.insert(share.subject, share.val);
        }
        let window = |total: v1::WindowTotal| WindowTotal {
            every: total.every,
            start: time::format_short(total.start_unix_nanos),
            end: time::format_short(total.end_unix_nanos),
            val: total.val,
        };
        let portion = |portion: v1::Portion| Portion::new(portion.label, portion.side, portion.val);

        Self {
            subject: counter.subject,
            val: counter.val,
            stream: counter.stream,
            seq: counter.seq,
            incr: shortest_form(counter.incr),
            time: time::format(counter.time_unix_nanos),
            held: unless_empty(&counter.held),
            windows: counter.windows.into_iter().map(window).collect(),
            sources,
            portions: counter.portions.into_iter().map(portion).collect(),
        }
    }
}

/// An amount is stored as it was sent, such as `+05`.
fn shortest_form(amount: String) -> String {
    Number::of_any_length(&amount).map_or(amount, |number| number.text())
}
