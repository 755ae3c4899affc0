//! Finds the windows that make up a span of time exactly, or else the nearest span that some do.
//!
//! A span may take several kinds. From the 17th of one month to the end of the year, it is days
//! until the next month begins, and then months. So few totals are read, and the short windows need
//! not be kept for the whole span.

use std::{cmp::Reverse, ops::Range, time::Duration};

use tallystream_proto::v1::{Error, Reason, SumCountersRequest};

use super::{Meters, windows::Window};
use crate::{
    machine::Timestamp,
    stream::{calendar::Every, context::Context, names::quoted},
};

/// A span of time, and the windows whose totals add up to it.
pub struct Span {
    pub times: Range<Timestamp>,
    /// They follow each other with no gap.
    pub(super) pieces: Vec<Piece>,
}

/// Windows of one kind that follow each other.
pub(super) struct Piece {
    pub window: Window,
    pub times: Range<Timestamp>,
    /// When the first of them ends.
    pub first_end: Timestamp,
}

/// A kind of window that a span may use.
struct Kind {
    window: Window,
    /// When its first window with totals begins.
    first_start: Timestamp,
}

impl Kind {
    /// The longest part of `times` that is whole windows with totals. It may be empty.
    fn inner_part(&mut self, times: &Range<Timestamp>) -> Range<Timestamp> {
        let start = self.window.edge_from(times.start.max(self.first_start));
        start..self.window.interval_at(times.end).start
    }

    /// Its windows in `times`, which begins and ends on their edges.
    fn piece(&mut self, times: Range<Timestamp>) -> Piece {
        Piece {
            first_end: self.window.interval_at(times.start).end,
            window: self.window.clone(),
            times,
        }
    }

    /// Spans that end on edges of this kind, or as `times` does, and are near `times`.
    fn spans_near(&mut self, times: &Range<Timestamp>) -> Vec<Range<Timestamp>> {
        let first = self.window.interval_at(times.start.max(self.first_start));
        let last = self.window.interval_at(times.end);
        let mut spans = Vec::new();
        for start in [times.start, first.start, first.end] {
            let one_window_on = self.window.interval_at(start).end;
            for end in [times.end, last.start, last.end, one_window_on] {
                spans.push(start..end);
            }
        }
        spans.retain(|span| !span.is_empty());
        spans
    }
}

/// Makes up `times` from `kinds`, which are sorted with the longest first.
fn cover(kinds: &mut [Kind], times: Range<Timestamp>) -> Option<Vec<Piece>> {
    if times.is_empty() {
        return Some(Vec::new());
    }
    let (longest, shorter) = kinds.split_first_mut()?;
    let inner = longest.inner_part(&times);
    if !inner.is_empty()
        && let Some(mut pieces) = cover(shorter, times.start..inner.start)
        && let Some(tail) = cover(shorter, inner.end..times.end)
    {
        pieces.push(longest.piece(inner));
        pieces.extend(tail);
        return Some(pieces);
    }
    cover(shorter, times)
}

/// Like [`cover`], but leaves out the parts of `times` that no whole window fits into.
fn cover_partly(kinds: &mut [Kind], times: Range<Timestamp>) -> Vec<Piece> {
    let Some((longest, shorter)) = kinds.split_first_mut() else {
        return Vec::new();
    };
    let inner = longest.inner_part(&times);
    if inner.is_empty() {
        return cover_partly(shorter, times);
    }
    let mut pieces = cover_partly(shorter, times.start..inner.start);
    pieces.push(longest.piece(inner.clone()));
    pieces.extend(cover_partly(shorter, inner.end..times.end));
    pieces
}

fn bad_request(message: String) -> Error {
    Reason::BadRequest.because(message)
}

fn text_of(times: &Range<Timestamp>) -> String {
    let from = times.start.to_short_rfc3339();
    let to = times.end.to_short_rfc3339();
    format!("from {from} to {to}")
}

impl Meters {
    /// The span that `request` asks for, by the totals that are kept at `now`.
    pub fn span(
        &mut self,
        cx: &Context<'_>,
        request: &SumCountersRequest,
        now: Timestamp,
    ) -> Result<Span, Error> {
        let mut kinds = self.kinds_for(cx, &request.by, now)?;
        let from = self.zone().read_moment("start", &request.from_time)?;
        let ends = if request.to_time.is_empty() {
            let present_end = |kind: &mut Kind| kind.window.interval_at(now).end;
            kinds.iter_mut().map(present_end).collect()
        } else {
            vec![self.zone().read_moment("end", &request.to_time)?]
        };

        let mut times = from..from;
        for end in ends {
            times.end = end;
            if !times.is_empty()
                && let Some(pieces) = cover(&mut kinds, times.clone())
            {
                return Ok(Span { times, pieces });
            }
        }
        if request.to_time.is_empty() && from > now {
            return Err(bad_request(format!(
                "the start {} is in the future, so the span needs an end",
                from.to_short_rfc3339()
            )));
        }
        Err(refusal(&mut kinds, &times))
    }

    /// The kind `by`, or all kinds if that is empty. The longest comes first.
    fn kinds_for(
        &mut self,
        cx: &Context<'_>,
        by: &str,
        now: Timestamp,
    ) -> Result<Vec<Kind>, Error> {
        let stream = &cx.config.name;
        let names = Vec::from_iter(self.windows.iter_mut().map(|window| window.name.clone()));
        if names.is_empty() {
            return Err(bad_request(format!(
                "stream {stream} has no windows, so it has values to sum, but no totals by time"
            )));
        }
        let wanted = (!by.is_empty()).then(|| Every::parse(by)).transpose();
        let wanted = wanted.map_err(bad_request)?;

        let kinds = self.kinds(now, |every| wanted.is_none_or(|wanted| wanted == every));
        if kinds.is_empty() {
            return Err(bad_request(format!(
                "stream {stream} does not have the window {}, but has {}",
                quoted(by),
                names.join(", ")
            )));
        }
        Ok(kinds)
    }

    /// The whole windows with totals that make up as much of `times` as they can.
    pub(super) fn pieces_within(&mut self, times: Range<Timestamp>, now: Timestamp) -> Vec<Piece> {
        let mut kinds = self.kinds(now, |_| true);
        cover(&mut kinds, times.clone()).unwrap_or_else(|| cover_partly(&mut kinds, times))
    }

    /// The kinds that `is_wanted`, the longest first.
    fn kinds(&mut self, now: Timestamp, is_wanted: impl Fn(Every) -> bool) -> Vec<Kind> {
        let windows = self.windows.iter_mut();
        let windows = windows.filter(|window| is_wanted(window.every));
        let mut kinds = Vec::from_iter(windows.map(|window| Kind {
            first_start: window.first_start(now),
            window: window.clone(),
        }));
        kinds.sort_by_key(|kind| Reverse(kind.window.every.length()));
        kinds
    }
}

/// Says why `kinds` do not make up `times`, and names the nearest span that they do.
fn refusal(kinds: &mut [Kind], times: &Range<Timestamp>) -> Error {
    let span = text_of(times);
    if times.is_empty() {
        return bad_request(format!("the span {span} does not end after it starts"));
    }

    let mut nearby = Vec::from_iter(kinds.iter_mut().flat_map(|kind| kind.spans_near(times)));
    let distance = |a: Timestamp, b: Timestamp| Duration::from_nanos(a.0.abs_diff(b.0));
    nearby.sort_by_key(|near| distance(near.start, times.start) + distance(near.end, times.end));
    let mut nearby = nearby.into_iter();
    let advice = match nearby.find(|near| cover(kinds, near.clone()).is_some()) {
        Some(nearest) => format!(
            "; the nearest span that would work is {}",
            text_of(&nearest)
        ),
        None => String::new(),
    };

    let names = Vec::from_iter(kinds.iter().rev().map(|kind| kind.window.name.as_str()));
    let names = names.join(", ");
    for kind in &mut *kinds {
        kind.first_start = Timestamp::ZERO;
    }
    if cover(kinds, times.clone()).is_some() {
        Reason::TotalNotKept.because(format!(
            "the span {span} needs totals that are no longer kept, or are from before the stream \
             had such windows{advice}"
        ))
    } else {
        bad_request(format!(
            "the span {span} does not start and end on the edges of windows ({names}){advice}"
        ))
    }
}
