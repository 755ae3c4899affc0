//! Adds the stretches of a sum up, and gives out its rows as soon as they are final.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BinaryHeap, btree_map::Entry},
};

use tallystream_proto::{
    peer::{Sum, SumCursor, SumStretch},
    v1::{Error, Reason, SumCountersRequest, SumCountersResponse, SumRow, SumTotal},
};

use super::grouping::Grouping;
use crate::{
    machine::PLAN_BYTES,
    stream::{bounds::SUM_BYTES_MAX, number::Number},
};

/// What a row costs in memory beside its group and the digits of a large number.
const ROW_OVERHEAD_BYTES: usize = 96;

/// A row's group, and the start of its window. Rows are sorted by this.
type RowName = (String, Option<u64>);

/// One sum, from its first stretch to its last response.
///
/// The caller asks for [`Self::next_response`]. While there is none, it puts [`Self::next_query`]
/// to the stream, and hands the answer to [`Self::add`].
pub struct Summation {
    request: SumCountersRequest,
    progress: Progress,
    /// The rows that have not been given out, or moved to `top`.
    rows: BTreeMap<RowName, Number>,
    /// The largest of the final rows, if only those are wanted. The least of them is on top.
    top: BinaryHeap<(Reverse<Number>, RowName)>,
    /// The same, once no row is left to compete. The largest is at the end.
    sorted_top: Vec<(Reverse<Number>, RowName)>,
    /// The memory of all those rows.
    bytes: usize,
    total: Number,
    unplaced: Number,
    /// What the last stretch has said of the span.
    outline: SumTotal,
}

enum Progress {
    Unread,
    Reading(SumCursor),
    Read,
    /// The last response has been given.
    Done,
}

fn number(text: &str) -> Result<Number, Error> {
    Number::of_any_length(text)
        .ok_or_else(|| Reason::Unsupported.because("a stretch of the sum is malformed"))
}

fn bytes_of((group, _): &RowName, sum: &Number) -> usize {
    ROW_OVERHEAD_BYTES + group.len() + sum.cost()
}

impl Summation {
    /// Refuses a request whose parts do not go together.
    pub fn new(request: SumCountersRequest) -> Result<Self, Error> {
        Grouping::of(&request)?;
        Ok(Self {
            request,
            progress: Progress::Unread,
            rows: BTreeMap::new(),
            top: BinaryHeap::new(),
            sorted_top: Vec::new(),
            bytes: 0,
            total: Number::ZERO,
            unplaced: Number::ZERO,
            outline: SumTotal::default(),
        })
    }

    /// The query for the next stretch, unless all have been read.
    pub fn next_query(&self) -> Option<Sum> {
        let cursor = match &self.progress {
            Progress::Unread => None,
            Progress::Reading(cursor) => Some(cursor.clone()),
            Progress::Read | Progress::Done => return None,
        };
        let request = Some(self.request.clone());
        Some(Sum { request, cursor })
    }

    /// Roughly the memory that the sum holds.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn add(&mut self, stretch: SumStretch) -> Result<(), Error> {
        self.progress = stretch.next.map_or(Progress::Read, Progress::Reading);
        self.outline = stretch.total.unwrap_or_default();
        self.total += number(&self.outline.val)?;
        self.unplaced += number(&self.outline.unplaced)?;
        for row in stretch.rows {
            self.add_to_row((row.group, row.start_unix_nanos), number(&row.val)?);
        }
        if self.request.top > 0 {
            self.keep_largest();
        }

        if self.bytes > SUM_BYTES_MAX {
            return Err(Reason::BadRequest.because(format!(
                "the sum's rows would take more than {} MiB; narrow its filter or its span, or \
                 group it by subject, which has no such limit",
                SUM_BYTES_MAX >> 20
            )));
        }
        Ok(())
    }

    fn add_to_row(&mut self, name: RowName, amount: Number) {
        match self.rows.entry(name) {
            Entry::Vacant(row) => {
                self.bytes += bytes_of(row.key(), &amount);
                row.insert(amount);
            }
            Entry::Occupied(mut row) => {
                self.bytes -= row.get().cost();
                *row.get_mut() += amount;
                self.bytes += row.get().cost();
            }
        }
    }

    /// Takes out the first row, if no further stretch can add to it or come before it.
    fn take_final_row(&mut self) -> Option<(RowName, Number)> {
        let first = self.rows.first_entry()?;
        let (group, start) = first.key();
        let is_final = match &self.progress {
            // The counters come in their order, and so do the windows of each.
            Progress::Reading(next) => {
                self.request.group_by_subject && (*group < next.counter || start.is_some())
            }
            _ => true,
        };
        let (name, sum) = is_final.then(|| first.remove_entry())?;
        self.bytes -= bytes_of(&name, &sum);
        Some((name, sum))
    }

    /// Lets the final rows compete for the top. Among equal ones, the first wins.
    fn keep_largest(&mut self) {
        while let Some((name, sum)) = self.take_final_row() {
            self.bytes += bytes_of(&name, &sum);
            self.top.push((Reverse(sum), name));
            if self.top.len() > self.request.top as usize
                && let Some((Reverse(sum), name)) = self.top.pop()
            {
                self.bytes -= bytes_of(&name, &sum);
            }
        }
        if matches!(self.progress, Progress::Read) {
            self.sorted_top = std::mem::take(&mut self.top).into_sorted_vec();
            self.sorted_top.reverse();
        }
    }

    fn next_row(&mut self) -> Option<SumRow> {
        let ((group, start_unix_nanos), sum) = if self.request.top > 0 {
            let (Reverse(sum), name) = self.sorted_top.pop()?;
            (name, sum)
        } else {
            self.take_final_row()?
        };
        Some(SumRow {
            group,
            start_unix_nanos,
            val: sum.text(),
        })
    }

    /// The next rows that are final. The last response has the total, without the stream's name.
    pub fn next_response(&mut self) -> Option<SumCountersResponse> {
        let mut response = SumCountersResponse::default();
        let mut response_bytes = 0;
        while let Some(row) = self.next_row() {
            response_bytes += ROW_OVERHEAD_BYTES + row.group.len() + row.val.len();
            response.rows.push(row);
            if response_bytes >= PLAN_BYTES {
                return Some(response);
            }
        }

        if matches!(self.progress, Progress::Read) {
            self.progress = Progress::Done;
            response.total = Some(SumTotal {
                val: self.total.text(),
                unplaced: self.unplaced.text(),
                ..self.outline.clone()
            });
            return Some(response);
        }
        (!response.rows.is_empty()).then_some(response)
    }
}
