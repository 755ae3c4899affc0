//! Searches and ranks a stream's counters.
//!
//! A stream keeps its counters in the order of their subjects alone. So any other order, and any
//! search for text, has to read them all. This goes by the ordinary listing, which works in every
//! mode of counting. It keeps only the best counters so far, and says if it has run out of time.
//!
//! The busiest counters are found in two steps. The listing picks those that have changed most
//! recently. They are read again a moment later, and ranked by how far they have moved.

use std::{collections::BTreeMap, ops::ControlFlow, sync::Arc, time::Duration};

use axum::{
    extract::{Query, State},
    http::HeaderMap,
};
use serde_json::{Value, json};
use tallystream_client::BigInt;
use tallystream_core::stream::{bounds::FILTERS_MAX, names};
use tallystream_proto::{
    subject,
    v1::{Counter, Error, ListCountersRequest},
};
use tokio::time::{Instant, sleep};

use super::{PAGE_ITEMS, READ_TIME_MAX, Reply, Selection, page_json};
use crate::{
    api::http::access::service_for,
    service::{Node, Service},
};

/// For how long the recently changed counters are observed.
const OBSERVATION_TIME: Duration = Duration::from_secs(1);
const SHOWN: usize = PAGE_ITEMS as usize;

#[derive(Clone, Copy, Default, PartialEq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Order {
    #[default]
    Name,
    Largest,
    Smallest,
    Busiest,
}

/// What the user has typed: a filter if it has a wildcard, and otherwise a part of a subject.
struct Search {
    filters: Vec<String>,
    /// The text in lower case, as it is and as an escaped token would hold it.
    spellings: Vec<String>,
}

impl Search {
    fn new(text: &str) -> Self {
        let mut search = Self {
            filters: Vec::new(),
            spellings: Vec::new(),
        };
        if !subject::is_literal(text) && names::check_filter(text).is_ok() {
            search.filters.push(text.to_owned());
        } else if !text.is_empty() {
            search.spellings = vec![text.to_lowercase(), subject::escape(text).to_lowercase()];
        }
        search
    }

    fn finds(&self, subject: &str) -> bool {
        self.spellings.is_empty() || {
            let subject = subject.to_lowercase();
            self.spellings.iter().any(|text| subject.contains(text))
        }
    }
}

/// One request's way through a stream's counters.
struct Scan {
    service: Service,
    stream: String,
    search: Search,
    /// How many counters have been read.
    read: u64,
    /// Whether the time ran out before the last.
    is_cut_short: bool,
}

/// A counter that is shown, with its change in a second if that was measured.
type Pick = (String, Option<f64>);

fn value_of(counter: &Counter) -> BigInt {
    counter.val.parse().unwrap_or_default()
}

impl Scan {
    /// Gives `visit` each counter that the search finds, from the page of `token` on, until it has
    /// had enough. Returns the token of the page in which that happened, or in which time ran out.
    async fn for_each(
        &mut self,
        token: &str,
        value_only: bool,
        mut visit: impl FnMut(Counter) -> ControlFlow<()>,
    ) -> Result<Option<String>, Error> {
        let deadline = Instant::now() + READ_TIME_MAX;
        let mut request = ListCountersRequest {
            stream: self.stream.clone(),
            filters: self.search.filters.clone(),
            page_token: token.to_owned(),
            value_only,
            ..ListCountersRequest::default()
        };
        loop {
            let page = self.service.list_counters(request.clone()).await?;
            self.read += page.counters.len() as u64;
            for counter in page.counters {
                if self.search.finds(&counter.subject) && visit(counter).is_break() {
                    return Ok(Some(request.page_token));
                }
            }
            if page.next_page_token.is_empty() {
                return Ok(None);
            }
            request.page_token = page.next_page_token;
            if Instant::now() >= deadline {
                self.is_cut_short = true;
                return Ok(Some(request.page_token));
            }
            // On the leader's own node, nothing else here would ever wait.
            tokio::task::yield_now().await;
        }
    }

    /// One page in the order of subjects, and the name of the next. That is the last subject shown,
    /// a space, and the token of the listing's page.
    async fn by_name(&mut self, page: &str) -> Result<(Vec<Pick>, String), Error> {
        let (after, token) = page.split_once(' ').unwrap_or_default();
        let mut picks = Vec::new();
        let pick = |counter: Counter| {
            if picks.len() == SHOWN {
                return ControlFlow::Break(());
            }
            if *counter.subject > *after {
                picks.push((counter.subject, None));
            }
            ControlFlow::Continue(())
        };
        let next_token = self.for_each(token, true, pick).await?;

        let last = picks.last().map_or(after, |(subject, _)| subject);
        let next = next_token.map(|token| format!("{last} {token}"));
        Ok((picks, next.unwrap_or_default()))
    }

    /// The `count` counters with the lowest ranks, in that order. `rank` gives a counter's, and
    /// what to keep of it.
    async fn lowest<R: Ord, T>(
        &mut self,
        count: usize,
        value_only: bool,
        rank: impl Fn(&Counter) -> (R, T),
    ) -> Result<Vec<(String, T)>, Error> {
        let mut best = BTreeMap::new();
        let compete = |counter: Counter| {
            let (rank, kept) = rank(&counter);
            best.insert((rank, counter.subject), kept);
            if best.len() > count {
                best.pop_last();
            }
            ControlFlow::Continue(())
        };
        self.for_each("", value_only, compete).await?;
        let best = best.into_iter();
        Ok(best.map(|((_, subject), kept)| (subject, kept)).collect())
    }

    /// The smallest counters if `sign` is 1, and the largest if it is -1.
    async fn by_value(&mut self, sign: i8) -> Result<Vec<Pick>, Error> {
        let rank = |counter: &Counter| (value_of(counter) * sign, None);
        self.lowest(SHOWN, true, rank).await
    }

    /// The counters that move the most. Of those that move alike, the last to change comes first.
    async fn busiest(&mut self) -> Result<Vec<Pick>, Error> {
        let env = self.service.env().clone();
        let by_idle_time = |counter: &Counter| {
            let idle_nanos = i128::from(env.now().0) - i128::from(counter.time_unix_nanos);
            (idle_nanos, (value_of(counter), Instant::now()))
        };
        let recent = self.lowest(FILTERS_MAX, false, by_idle_time).await?;
        sleep(OBSERVATION_TIME).await;

        let subjects = recent.iter().map(|(subject, _)| subject.clone());
        let present = self.read_named(subjects.collect(), true).await?;
        let mut rates = Vec::new();
        for (subject, (earlier, read_at)) in recent {
            if let Some(counter) = present.get(&subject) {
                let change = (value_of(counter) - earlier).to_string();
                let change: f64 = change.parse().unwrap_or_default();
                rates.push((subject, change / read_at.elapsed().as_secs_f64()));
            }
        }
        rates.sort_by(|(_, a), (_, b)| b.abs().total_cmp(&a.abs()));
        let rates = rates.into_iter().take(SHOWN);
        Ok(rates.map(|(subject, rate)| (subject, Some(rate))).collect())
    }

    /// The counters with these subjects, as far as they still exist.
    async fn read_named(
        &self,
        subjects: Vec<String>,
        value_only: bool,
    ) -> Result<BTreeMap<String, Counter>, Error> {
        let mut counters = BTreeMap::new();
        // An empty list of filters would match all.
        let mut has_more = !subjects.is_empty();
        let mut request = ListCountersRequest {
            stream: self.stream.clone(),
            filters: subjects,
            value_only,
            ..ListCountersRequest::default()
        };
        while has_more {
            let page = self.service.list_counters(request.clone()).await?;
            for counter in page.counters {
                counters.insert(counter.subject.clone(), counter);
            }
            has_more = !page.next_page_token.is_empty();
            request.page_token = page.next_page_token;
        }
        Ok(counters)
    }
}

/// The counters of a stream that a search finds, in some order. Only that by name has pages.
pub async fn counters(
    State(node): State<Arc<Node>>,
    headers: HeaderMap,
    Query(selection): Query<Selection>,
) -> Reply {
    let mut scan = Scan {
        service: service_for(&node, &headers).await?,
        stream: selection.stream,
        search: Search::new(&selection.filter),
        read: 0,
        is_cut_short: false,
    };
    let (picks, next) = match selection.order {
        Order::Name => scan.by_name(&selection.page).await?,
        Order::Largest => (scan.by_value(-1).await?, String::new()),
        Order::Smallest => (scan.by_value(1).await?, String::new()),
        Order::Busiest => (scan.busiest().await?, String::new()),
    };

    let subjects = picks.iter().map(|(subject, _)| subject.clone());
    let counters = scan.read_named(subjects.collect(), false).await?;
    let items = picks
        .iter()
        .filter_map(|(subject, rate)| Some(counter_json(counters.get(subject)?, *rate)));
    let mut page = page_json(items.collect(), &next);
    if scan.is_cut_short {
        page["cut_short_after"] = scan.read.into();
    }
    Ok(page)
}

/// A counter, with the shares and portions that its value is made of.
fn counter_json(counter: &Counter, per_second: Option<f64>) -> Value {
    let mut parts = Vec::new();
    if !counter.held.is_empty() {
        parts.push(json!({ "name": "held", "val": counter.held }));
    }
    for share in &counter.sources {
        let name = format!("{} {}", share.source, share.subject);
        parts.push(json!({ "name": name, "val": share.val }));
    }
    for portion in &counter.portions {
        parts.push(json!({ "name": portion.label, "val": portion.val }));
    }

    let tokens = counter.subject.split('.');
    let escaped = tokens.filter(|token| token.contains('%'));
    json!({
        "subject": counter.subject,
        "texts": Value::from_iter(escaped.filter_map(subject::unescape)),
        "val": counter.val,
        "per_second": per_second,
        "parts": parts,
    })
}
