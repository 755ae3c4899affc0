//! How the limits and rates of an increment are shown.

use tallystream_client::{BigInt, LimitStatus};

use super::text::{short_time, table};
use crate::api::views::limits::LimitState;

pub fn to_json(limits: &[LimitStatus]) -> Vec<LimitState> {
    let one = |status: &LimitStatus| LimitState {
        limit: status.limit.clone(),
        used: status.used.as_ref().map(BigInt::to_string),
        remaining: status.remaining.as_ref().map(BigInt::to_string),
        reset_at: status.reset_at.map(short_time),
    };
    limits.iter().map(one).collect()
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
