//! How the limits and rates of an increment are shown.

use serde_json::Value;
use tallystream_client::{BigInt, LimitStatus};
use tallystream_proto::v1::LimitState;

use super::text::{short_time, table, unix_nanos};
use crate::api;

/// Adds `limits` to the JSON of an answer, if there are any.
pub fn add_to_json(object: &mut Value, limits: &[LimitStatus]) {
    let text_of = |number: &Option<BigInt>| number.as_ref().map(BigInt::to_string);
    let to_wire = |status: &LimitStatus| LimitState {
        limit: status.limit.clone(),
        used: text_of(&status.used).unwrap_or_default(),
        remaining: text_of(&status.remaining).unwrap_or_default(),
        reset_at_unix_nanos: status.reset_at.map_or(0, unix_nanos),
    };
    if !limits.is_empty() {
        object["limits"] = api::limits::to_json(&Vec::from_iter(limits.iter().map(to_wire)));
    }
}

/// `text`, and below it a table of the limits of some counters, if they have any.
pub fn add_to_text<'a>(
    text: String,
    by_counter: impl IntoIterator<Item = (&'a str, &'a [LimitStatus])>,
) -> String {
    let text_of = |number: &Option<BigInt>| number.as_ref().map_or("?".into(), BigInt::to_string);
    let mut rows = Vec::new();
    for (subject, limits) in by_counter {
        for status in limits {
            rows.push([
                subject.to_owned(),
                status.limit.clone(),
                text_of(&status.used),
                text_of(&status.remaining),
                status.reset_at.map_or("never".into(), short_time),
            ]);
        }
    }
    if rows.is_empty() {
        return text;
    }
    let headings = ["Subject", "Limit", "Used", "Remaining", "Resets"];
    format!("{text}\n\n{}", table(&headings, rows))
}
