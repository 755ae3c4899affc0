//! The limits and rates of an increment.

use serde::Serialize;
use serde_json::json;
use tallystream_proto::v1;
use utoipa::ToSchema;

use super::{unless_empty, unless_zero};
use crate::api::time;

/// One limit or rate of an increment. In an ack it includes that increment, and in a refusal it
/// does not.
#[derive(Serialize, ToSchema)]
pub struct LimitState {
    /// The limit or the rate as it was given.
    pub limit: String,
    /// This and `remaining` are absent if the stream does not have the limit's total.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub used: Option<String>,
    /// The largest amount that would pass now.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub remaining: Option<String>,
    /// When the window ends, or when the rate's bucket is full again.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub reset_at: Option<String>,
}

impl LimitState {
    pub fn all(states: &[v1::LimitState]) -> Vec<Self> {
        let one = |state: &v1::LimitState| Self {
            limit: state.limit.clone(),
            used: unless_empty(&state.used),
            remaining: unless_empty(&state.remaining),
            reset_at: unless_zero(state.reset_at_unix_nanos).map(time::format_short),
        };
        states.iter().map(one).collect()
    }
}

/// Appends `limits` as JSON, several times quicker than serde, for every ack on the NATS port. No
/// limit that a stream has accepted needs an escape, except for the white space in a duration.
pub fn write_json(limits: &[v1::LimitState], times: &mut TimeTexts, out: &mut String) {
    if limits
        .iter()
        .any(|state| state.limit.contains(char::is_control))
    {
        return out.push_str(&json!(LimitState::all(limits)).to_string());
    }
    out.push('[');
    for (place, state) in limits.iter().enumerate() {
        out.extend([
            if place == 0 { "" } else { "," },
            r#"{"limit":""#,
            &state.limit,
        ]);
        if !state.used.is_empty() {
            out.extend([
                r#"","used":""#,
                &state.used,
                r#"","remaining":""#,
                &state.remaining,
            ]);
        }
        if state.reset_at_unix_nanos != 0 {
            out.extend([
                r#"","reset_at":""#,
                times.text(place, state.reset_at_unix_nanos),
            ]);
        }
        out.push_str(r#""}"#);
    }
    out.push(']');
}

/// The last `reset_at` in each place of an ack's limits, with its text. Most acks have the same.
#[derive(Default)]
pub struct TimeTexts(Vec<(u64, String)>);

impl TimeTexts {
    fn text(&mut self, place: usize, unix_nanos: u64) -> &str {
        if self.0.len() <= place {
            self.0.resize_with(place + 1, Default::default);
        }
        let (last, text) = &mut self.0[place];
        if *last != unix_nanos {
            *last = unix_nanos;
            *text = time::format_short(unix_nanos);
        }
        text
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_quick_way_writes_the_same_json() {
        let state = |limit: &str, used: &str, reset_at_unix_nanos| v1::LimitState {
            limit: limit.into(),
            used: used.into(),
            remaining: used.into(),
            reset_at_unix_nanos,
        };
        let mut times = TimeTexts::default();
        for limits in [
            vec![state("1/day", "", 0), state("2/day", "1", 1_500_000_000)],
            vec![state("1/since:2020-01-01", "7", 0), state("2/day", "1", 9)],
            vec![state("5/1m\t30s", "1", 9)],
        ] {
            let mut text = String::new();
            write_json(&limits, &mut times, &mut text);
            assert_eq!(text, json!(LimitState::all(&limits)).to_string());
        }
    }
}
