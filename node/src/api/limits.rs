//! The limits and rates of an increment in JSON, for the NATS port and the command line.

use serde_json::{Value, json};
use tallystream_core::machine::Timestamp;
use tallystream_proto::v1::{LimitExceeded, LimitState};

/// The `limits` of an ack or of a refusal. A field that a limit does not have is left out.
pub fn to_json(limits: &[LimitState]) -> Value {
    let one_to_json = |state: &LimitState| {
        let mut object = json!({ "limit": state.limit });
        if !state.used.is_empty() {
            object["used"] = json!(state.used);
            object["remaining"] = json!(state.remaining);
        }
        if state.reset_at_unix_nanos != 0 {
            object["reset_at"] = json!(Timestamp(state.reset_at_unix_nanos).to_short_rfc3339());
        }
        object
    };
    limits.iter().map(one_to_json).collect()
}

/// Appends the text of [`to_json`], and is several times quicker, for the ack of every write. No
/// limit that a stream has accepted needs an escape, except for the white space in a duration.
pub fn write_json(limits: &[LimitState], times: &mut TimeTexts, out: &mut String) {
    if limits
        .iter()
        .any(|state| state.limit.contains(char::is_control))
    {
        return out.push_str(&to_json(limits).to_string());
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
            *text = Timestamp(unix_nanos).to_short_rfc3339();
        }
        text
    }
}

/// Adds the details of a refusal as `LIMIT_EXCEEDED` to `object`.
pub fn add_exceeded(object: &mut Value, exceeded: &LimitExceeded) {
    object["subject"] = json!(exceeded.subject);
    object["limits"] = to_json(&exceeded.limits);
    if let Some(millis) = exceeded.retry_after_ms {
        object["retry_after_ms"] = json!(millis);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_quick_way_writes_the_same_json() {
        let state = |limit: &str, used: &str, reset_at_unix_nanos| LimitState {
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
            assert_eq!(text, to_json(&limits).to_string());
        }
    }
}
