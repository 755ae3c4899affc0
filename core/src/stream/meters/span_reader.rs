//! Reads the totals of many counters in one [`Span`], counter after counter.

use std::{collections::BTreeMap, iter::Peekable, ops::Range, time::Duration};

use super::{Meter, Span, meter::Total, span::Piece};
use crate::{
    machine::{Damage, Direction, Draft, Key, Timestamp, rows::RowIter},
    stream::{number::Number, tables::Epoch},
};

/// To reach a counter's totals, the reader steps over up to this many rows before it searches.
const STEPS_MAX: usize = 32;
/// What a search costs on the query's meter.
const SEARCH_COST: usize = 512;

/// A scan that can jump. Where each counter has only a few earlier totals, it never has to.
struct JumpingScan<'a> {
    draft: &'a Draft<'a>,
    end: Key,
    rows: Option<Peekable<RowIter<'a>>>,
    /// `rows` has every row from this key on.
    whole_from: Key,
}

impl JumpingScan<'_> {
    /// The totals under `keys`. The caller takes all of them, or does not use the scan again.
    fn totals(&mut self, keys: Range<Key>) -> impl Iterator<Item = Result<Total, Damage>> {
        let draft = self.draft;
        if !self.try_stepping_to(&keys.start) {
            draft.spend(SEARCH_COST);
            let rows = draft.range(&keys.start, &self.end, Direction::Forward);
            self.rows = Some(rows.peekable());
        }
        self.whole_from.clone_from(&keys.end);

        std::iter::from_fn(move || {
            let rows = self.rows.as_mut()?;
            let row = rows.next_if(|row| !row.as_ref().is_ok_and(|(key, _)| *key >= keys.end))?;
            Some(row.and_then(|(_, total)| Total::decode(&total)))
        })
    }

    /// Steps over the rows before `start`. Returns false if those are too many, or if the scan has
    /// passed `start` already.
    fn try_stepping_to(&mut self, start: &Key) -> bool {
        let Some(rows) = self.rows.as_mut().filter(|_| *start >= self.whole_from) else {
            return false;
        };
        for _ in 0..STEPS_MAX {
            self.draft.spend(1);
            let passed = rows.next_if(|row| row.as_ref().is_ok_and(|(key, _)| key < start));
            if passed.is_none() {
                return true;
            }
        }
        false
    }
}

pub struct SpanReader<'a> {
    epoch: &'a Epoch,
    pieces: Vec<Piece>,
    earlier: JumpingScan<'a>,
    /// The starts of windows by their ends, since the calendar is slow to ask.
    starts: BTreeMap<Timestamp, Timestamp>,
    unplaced: Number,
}

impl<'a> SpanReader<'a> {
    /// A reader of the earlier totals below the key `end`.
    pub fn new(draft: &'a Draft<'a>, epoch: &'a Epoch, span: Span, end: Key) -> Self {
        Self {
            epoch,
            pieces: span.pieces,
            earlier: JumpingScan {
                draft,
                end,
                rows: None,
                whole_from: Key::new(),
            },
            starts: BTreeMap::new(),
            unplaced: Number::ZERO,
        }
    }

    /// What the counters that were read from their start have in no window.
    pub fn into_unplaced(self) -> Number {
        self.unplaced
    }

    /// Gives `take` the totals of `counter` that end after any `read_upto`, each with the start of
    /// its window. `row` is the counter's meter. If the draft is full before the last total, this
    /// stops and returns how far it has read.
    pub fn read(
        &mut self,
        counter: &str,
        row: &[u8],
        read_upto: Option<Timestamp>,
        mut take: impl FnMut(Timestamp, Number),
    ) -> Result<Option<Timestamp>, Damage> {
        let draft = self.earlier.draft;
        let meter = Meter::decode(row)?;
        if read_upto.is_none() {
            self.unplaced += meter.unplaced.clone();
        }

        let read_upto = read_upto.unwrap_or_default();
        for piece in &mut self.pieces {
            let times = piece.times.start.max(read_upto)..piece.times.end;
            let latest = meter.latest_of(piece.window.id);
            let Some(latest) = latest.filter(|latest| times.start < latest.end.min(times.end))
            else {
                continue;
            };

            let earlier = (latest.end > piece.first_end).then(|| {
                let keys = self.epoch.totals_within(counter, piece.window.id, times);
                self.earlier.totals(keys)
            });
            let latest = (latest.end <= piece.times.end).then(|| Ok(latest.clone()));
            for total in earlier.into_iter().flatten().chain(latest) {
                let Total { end, amount, .. } = total?;
                let start = self.starts.entry(end).or_insert_with(|| {
                    let last_moment = end - Duration::from_nanos(1);
                    piece.window.interval_at(last_moment).start
                });
                draft.spend(counter.len() + amount.cost());
                take(*start, amount);
                if draft.is_full() {
                    return Ok(Some(end));
                }
            }
        }
        Ok(None)
    }
}
