//! The headers that tell a caller how much of its limits is left.
//!
//! `RateLimit-Policy` and `RateLimit` list every limit and rate, as the IETF's draft has it. Many
//! tools know only the three headers of its earlier versions, so those show the tightest one.

use axum::http::{HeaderMap, HeaderValue};
use tallystream_core::{machine::Timestamp, stream::quota_of};
use tallystream_proto::v1::{Error, LimitState};

use super::{call::Call, problem::Problem};

/// The largest integer that such a header can hold. A limit above it is only in the body.
const INTEGER_MAX: u64 = 999_999_999_999_999;
/// The most limits that are listed, tightest first. Only a batch can have more.
const LISTED_MAX: usize = 8;

/// One limit or rate, as the headers show it.
struct Quota {
    name: String,
    max: u64,
    remaining: u64,
    /// The seconds until it is reset, if it ever is.
    reset: Option<u64>,
}

impl Quota {
    fn of(state: &LimitState, now: Timestamp) -> Option<Self> {
        let integer = |text: &str| text.parse().ok().filter(|number| *number <= INTEGER_MAX);
        let reset = (state.reset_at_unix_nanos != 0).then(|| {
            let wait = Timestamp(state.reset_at_unix_nanos).since(now);
            wait.as_secs() + u64::from(wait.subsec_nanos() > 0)
        });
        // A duration can hold white space or a µ, which a name cannot.
        let is_plain = |letter: char| letter.is_ascii_graphic() && !matches!(letter, '"' | '\\');
        Some(Self {
            name: state.limit.replace(|letter| !is_plain(letter), "_"),
            max: integer(&quota_of(&state.limit)?.text())?,
            remaining: integer(&state.remaining)?,
            reset,
        })
    }

    fn policy_item(&self) -> String {
        format!("\"{}\";q={}", self.name, self.max)
    }

    fn state_item(&self) -> String {
        match self.reset {
            Some(seconds) => format!("\"{}\";r={};t={seconds}", self.name, self.remaining),
            None => format!("\"{}\";r={}", self.name, self.remaining),
        }
    }
}

impl<P, Q> Call<P, Q> {
    /// The headers for an answer that has `limits`.
    pub fn rate_limit_headers<'a>(
        &self,
        limits: impl IntoIterator<Item = &'a LimitState>,
    ) -> HeaderMap {
        headers_at(self.service.env().now(), limits)
    }

    /// The refusal of a request that may have limits.
    pub fn refusal(&self, error: Error) -> Problem {
        let limits = error.exceeded.iter().flat_map(|exceeded| &exceeded.limits);
        let headers = self.rate_limit_headers(limits);
        Problem::from(error).with_headers(headers)
    }
}

fn headers_at<'a>(now: Timestamp, limits: impl IntoIterator<Item = &'a LimitState>) -> HeaderMap {
    let mut all = Vec::from_iter(limits.into_iter().filter_map(|state| Quota::of(state, now)));
    // Of two with as much left, the one that is reset later holds the caller up for longer.
    all.sort_by_key(|quota| {
        (
            quota.remaining,
            std::cmp::Reverse(quota.reset.unwrap_or(u64::MAX)),
        )
    });

    // Several counters of a batch can have the same limit, and a name is listed once.
    let mut listed: Vec<Quota> = Vec::new();
    for quota in all {
        if listed.len() < LISTED_MAX && listed.iter().all(|other| other.name != quota.name) {
            listed.push(quota);
        }
    }

    let mut headers = HeaderMap::new();
    let Some(tightest) = listed.first() else {
        return headers;
    };
    let list_of = |item: fn(&Quota) -> String| Vec::from_iter(listed.iter().map(item)).join(", ");
    for (name, list) in [
        ("ratelimit-policy", list_of(Quota::policy_item)),
        ("ratelimit", list_of(Quota::state_item)),
    ] {
        if let Ok(value) = HeaderValue::try_from(list) {
            headers.insert(name, value);
        }
    }
    headers.insert("ratelimit-limit", tightest.max.into());
    headers.insert("ratelimit-remaining", tightest.remaining.into());
    if let Some(seconds) = tightest.reset {
        headers.insert("ratelimit-reset", seconds.into());
    }
    headers
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: u64 = 1_000_000_000;

    fn state(limit: &str, remaining: &str, reset_at_unix_nanos: u64) -> LimitState {
        LimitState {
            limit: limit.into(),
            remaining: remaining.into(),
            reset_at_unix_nanos,
            ..LimitState::default()
        }
    }

    #[test]
    fn the_tightest_limit_comes_first_and_each_name_once() {
        let limits = [
            state("100/minute", "63", 30 * SECOND + 1),
            state("5/1m\t30s:10", "4", 5 * SECOND),
            state("900/since:2026-01-17", "70", 0),
            state("100/minute", "99", 30 * SECOND + 1),
            state("1000000000000000/day", "1", 20 * SECOND),
        ];
        let headers = headers_at(Timestamp(10 * SECOND), &limits);

        assert_eq!(
            headers["ratelimit-policy"],
            r#""5/1m_30s:10";q=10, "100/minute";q=100, "900/since:2026-01-17";q=900"#
        );
        assert_eq!(
            headers["ratelimit"],
            r#""5/1m_30s:10";r=4;t=0, "100/minute";r=63;t=21, "900/since:2026-01-17";r=70"#
        );
        assert_eq!(headers["ratelimit-limit"], "10");
        assert_eq!(headers["ratelimit-remaining"], "4");
        assert_eq!(headers["ratelimit-reset"], "0");
    }

    #[test]
    fn a_limit_whose_total_is_unknown_gets_no_header() {
        assert!(headers_at(Timestamp(0), &[state("1/day", "", 0)]).is_empty());
    }
}
