//! Reads one stretch of a sum.
//!
//! It may look only at the rows that it asks to have pinned, since any others may be of a later
//! state.

use std::ops::Range;

use tallystream_proto::{
    peer::{Sum, SumCursor, SumStretch},
    subject,
    v1::{SumCountersRequest, SumRow, SumTotal},
};

use super::grouping::Grouping;
use crate::{
    machine::{
        Damage, Direction, Draft, Failure, Key, PLAN_BYTES, Timestamp,
        encoding::packed,
        pin::{key_range, one_key},
        rows::{key_of, prefix_end},
    },
    stream::{
        calls::Summed,
        context::Context,
        messages::history::History,
        meters::{Span, SpanReader, require_metering},
        names,
        number::Number,
        retention::Store,
        tables::{self, Epoch},
    },
};

/// The budget of one stretch. No entry is applied while it is read, so it is smaller than that of
/// other queries, of which there are not hundreds in a row.
const STRETCH_BYTES: usize = PLAN_BYTES / 4;

/// One stretch while it is being read.
struct Stretch<'a> {
    draft: &'a Draft<'a>,
    epoch: &'a Epoch,
    filter: &'a str,
    /// Where it begins.
    cursor: SumCursor,
    subtotals: Subtotals<'a>,
}

/// What a stretch has added up so far.
struct Subtotals<'a> {
    grouping: Grouping<'a>,
    is_by_window: bool,
    rows: Vec<(String, Option<Timestamp>, Number)>,
    total: Number,
    unplaced: Number,
}

impl Subtotals<'_> {
    /// Adds a counter's value, or its total in the window from `start`.
    fn add(&mut self, counter: &str, start: Option<Timestamp>, amount: Number) {
        self.total += amount.clone();
        if self.grouping == Grouping::Nothing && !self.is_by_window {
            return;
        }
        let group = self.grouping.group_of(counter);
        let start = start.filter(|_| self.is_by_window);
        match self.rows.last_mut() {
            Some((last, last_start, sum)) if *last == group && *last_start == start => {
                *sum += amount;
            }
            _ => self.rows.push((group.into_owned(), start, amount)),
        }
    }
}

pub fn read_stretch(cx: &Context<'_>, store: &mut Store, sum: &Sum) -> Result<Summed, Failure> {
    require_metering(cx, "a sum or an export")?;
    let whole_stream = SumCountersRequest::default();
    let request = sum.request.as_ref().unwrap_or(&whole_stream);
    let grouping = Grouping::of(request)?;
    let cursor = sum.cursor.clone().unwrap_or(SumCursor {
        now: cx.now.0,
        ..SumCursor::default()
    });
    let mut span = None;
    if !request.from_time.is_empty() {
        span = Some(store.meters.span(cx, request, Timestamp(cursor.now))?);
    }
    let times = span.as_ref().map(|span| span.times.clone());

    let mut stretch = Stretch {
        draft: &Draft::with_budget(&cx.draft, STRETCH_BYTES),
        epoch: store.messages.epoch(),
        filter: names::filter_or_all(&request.filter)?,
        cursor,
        subtotals: Subtotals {
            grouping,
            is_by_window: !request.by.is_empty(),
            rows: Vec::new(),
            total: Number::ZERO,
            unplaced: Number::ZERO,
        },
    };
    let next = match span {
        Some(span) => stretch.add_totals(span)?,
        None => stretch.add_values()?,
    };
    Ok(stretch.into_reply(times, next))
}

impl Stretch<'_> {
    /// The keys in one table for the counters that the filter may match, from the cursor on.
    /// `key_for` gives what the keys of a counter begin with.
    fn keys(&self, key_for: fn(&Epoch, &str) -> Key) -> Range<Key> {
        let first = key_for(self.epoch, subject::literal_prefix(self.filter));
        let end = if subject::is_literal(self.filter) {
            // At most a zero byte follows a counter's name in its own keys.
            key_of(&[&first, &[1]])
        } else {
            prefix_end(&first)
        };
        key_for(self.epoch, &self.cursor.counter).clamp(first, end.clone())..end
    }

    /// Lets `add` work on the row of each counter under `keys` that the filter matches, until the
    /// budget is spent. `add` may stop within a counter's totals, and then says where. Returns
    /// where the next stretch begins.
    fn for_each_counter(
        &mut self,
        keys: Range<Key>,
        mut add: impl FnMut(&mut Subtotals<'_>, &str, &[u8]) -> Result<Option<Timestamp>, Damage>,
    ) -> Result<Option<SumCursor>, Damage> {
        for row in self.draft.range(&keys.start, &keys.end, Direction::Forward) {
            let (key, row) = row?;
            let counter = packed::text(self.epoch.subject_in(&key))?;
            let next = |read_upto: Option<Timestamp>| SumCursor {
                now: self.cursor.now,
                counter: counter.to_owned(),
                read_upto: read_upto.map(|time| time.0),
            };
            if self.draft.is_full() {
                return Ok(Some(next(None)));
            }
            self.draft.spend(key.len() + row.len());
            if subject::matches(self.filter, counter)
                && let Some(read_upto) = add(&mut self.subtotals, counter, &row)?
            {
                return Ok(Some(next(Some(read_upto))));
            }
        }
        Ok(None)
    }

    fn add_values(&mut self) -> Result<Option<SumCursor>, Damage> {
        let draft = self.draft;
        self.for_each_counter(self.keys(Epoch::subject), |subtotals, counter, row| {
            let value = Number::stored(History::value_in(row)?)?;
            draft.spend(value.cost());
            subtotals.add(counter, None, value);
            Ok(None)
        })
    }

    fn add_totals(&mut self, span: Span) -> Result<Option<SumCursor>, Damage> {
        let totals_end = self.keys(Epoch::totals_from).end;
        let mut reader = SpanReader::new(self.draft, self.epoch, span, totals_end);
        // Only the first counter can have been begun by the stretch before.
        let mut read_upto = self.cursor.read_upto.map(Timestamp);
        let next = self.for_each_counter(self.keys(Epoch::meter), |subtotals, counter, row| {
            let add = |start, amount| subtotals.add(counter, Some(start), amount);
            reader.read(counter, row, read_upto.take(), add)
        })?;
        self.subtotals.unplaced = reader.into_unplaced();
        Ok(next)
    }

    fn into_reply(self, times: Option<Range<Timestamp>>, next: Option<SumCursor>) -> Summed {
        // The pin keeps this stretch's own rows too, since its query may be sent again.
        let mut rows_to_pin = Vec::new();
        if next.is_some() {
            let tables: &[fn(&Epoch, &str) -> Key] = match times {
                Some(_) => &[Epoch::meter, Epoch::totals_from],
                None => &[Epoch::subject],
            };
            for key_for in tables {
                let keys = self.keys(*key_for);
                rows_to_pin.push(key_range(&keys.start, &keys.end));
            }
            rows_to_pin.extend([one_key(&tables::head()), one_key(&tables::config())]);
        }

        let rows = self.subtotals.rows.into_iter();
        let rows = rows.map(|(group, start, sum)| SumRow {
            group,
            start_unix_nanos: start.map(|start| start.0),
            val: sum.text(),
        });
        let total = SumTotal {
            stream: String::new(),
            val: self.subtotals.total.text(),
            unplaced: self.subtotals.unplaced.text(),
            from_unix_nanos: times.as_ref().map(|times| times.start.0),
            to_unix_nanos: times.map(|times| times.end.0),
        };
        Summed {
            stretch: SumStretch {
                rows: rows.collect(),
                total: Some(total),
                next,
            },
            rows_to_pin,
            pin: None,
        }
    }
}
