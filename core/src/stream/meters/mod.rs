//! Meters: what a counter knows beside its value, for windows, rates and holds.
//!
//! A counter's [`Meter`] is one row. It has the latest total of each kind of window, the token
//! buckets of its rates, and the sums of its open holds. So an increment that checks several limits
//! and counts in several windows reads and writes just that row. When a new window begins, the
//! total of the last one moves to a row of its own, and one counter's rows of that sort lie
//! together in the order of time. A counter that has nothing to meter has no row.
//!
//! - [`windows`] has the stream's kinds of windows, and says which of their totals are kept.
//! - [`totals`] counts in them, and [`rates`] takes tokens from buckets.
//! - [`limit`] reads the limits and rates of an increment, and [`check`] decides them.
//! - [`wait`] tells a caller who is refused when to try again.
//! - [`held`] keeps track of what open holds may yet undo.
//! - [`span`] finds the windows that make up a span of time, and [`span_reader`] reads their
//!   totals.
//! - [`closing`] keeps the totals of a closed period from changing.
//!
//! A meter does not depend on the counter's messages, so it outlasts `max_age` and the limits on
//! size. Its parts go when their timers say so, and all of it goes in a [`purge`].

mod check;
mod closing;
mod held;
pub mod limit;
mod meter;
mod purge;
mod rates;
mod span;
mod span_reader;
mod totals;
mod wait;
mod windows;

use tallystream_proto::{
    Level,
    v1::{Error, Reason, StreamConfig, SubjectState, WindowTotal},
};

pub use self::{check::Usage, span::Span, span_reader::SpanReader};
use self::{
    meter::{Meter, MeterRows},
    windows::Windows,
};
use crate::{
    machine::{Damage, Draft, Failure, Timestamp, schedule::Schedule},
    stream::{
        calendar::Zone,
        context::Context,
        head::{Head, MeterTotals},
        names,
        tables::Epoch,
    },
};

/// Refuses `feature` unless the stream has counters that one leader adds to, and the cluster has
/// the level for it.
pub fn require_metering(cx: &Context<'_>, feature: &str) -> Result<(), Error> {
    if !cx.kind.has_counters() {
        return Err(names::counters_disabled(&cx.config.name));
    }
    if cx.kind.has_portions() {
        let mode = if cx.kind.is_per_node() {
            "per_node"
        } else {
            "multi_site"
        };
        return Err(Reason::WrongCounterMode.because(format!(
            "{feature} needs the counter_mode single_leader, and stream {} has {mode}",
            cx.config.name
        )));
    }
    cx.cluster_level().require(Level::TWO, feature)
}

/// The meters of one stream.
pub struct Meters {
    rows: MeterRows,
    windows: Windows,
    /// When to look for full buckets, for each counter that has any.
    refills: Schedule,
    closed_before: Timestamp,
}

impl Meters {
    pub fn open(head: &Head, config: &StreamConfig, epoch: &Epoch) -> Result<Self, Damage> {
        let none = MeterTotals::default();
        let totals = head.meters.as_ref().unwrap_or(&none);
        Ok(Self {
            rows: MeterRows::new(epoch.clone(), totals.count),
            windows: Windows::open(totals, config, epoch)?,
            refills: epoch.refills(totals.refills.clone()),
            closed_before: totals.closed_before,
        })
    }

    pub fn flush(&mut self, draft: &mut Draft<'_>, head: &mut Head) {
        self.rows.flush(draft);

        let mut totals = MeterTotals {
            count: self.rows.count(),
            refills: self.refills.summary().clone(),
            closed_before: self.closed_before,
            ..MeterTotals::default()
        };
        self.windows.flush(&mut totals);
        head.meters = (totals != MeterTotals::default()).then_some(totals);
    }

    /// Whether no counter can have a meter.
    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    /// The stream's time zone.
    pub fn zone(&self) -> &Zone {
        self.windows.zone()
    }

    /// Whether any counter has a total.
    pub fn has_totals(&self) -> bool {
        self.windows.has_totals()
    }

    /// Whether `counter` has a meter.
    pub fn exists(&mut self, draft: &Draft<'_>, counter: &str) -> Result<bool, Damage> {
        Ok(!self.is_empty() && !self.rows.get(draft, counter)?.is_empty())
    }

    /// Follows a purge of everything, which leaves all meters behind in the old epoch.
    pub fn note_new_epoch(&mut self, epoch: &Epoch) {
        self.rows = MeterRows::new(epoch.clone(), 0);
        self.windows.note_new_epoch(epoch);
        self.refills = epoch.refills(Default::default());
    }

    /// Takes on the windows of the stream's `new` settings, unless they have to be refused.
    pub fn edit(
        &mut self,
        cx: &Context<'_>,
        new: &StreamConfig,
        has_counted: bool,
    ) -> Result<(), Failure> {
        self.check_keeps_closed(cx, new)?;
        let epoch = self.rows.epoch();
        Ok(self.windows.edit(cx.now, new, epoch, has_counted)?)
    }

    /// Adds to a counter's description its open holds, and its totals in the present windows.
    pub fn describe(&mut self, cx: &Context<'_>, state: &mut SubjectState) -> Result<(), Damage> {
        let meter = self.rows.peek(&cx.draft, &state.subject)?;
        if meter.held.count > 0 {
            state.held = meter.held.sum().text();
        }
        for window in self.windows.iter_mut() {
            if let Ok(interval) = window.kept_at(cx.now, cx.now) {
                let epoch = self.rows.epoch();
                let total = totals::read(
                    &cx.draft,
                    epoch,
                    &state.subject,
                    &meter,
                    window.id,
                    interval,
                )?;
                state.windows.push(WindowTotal {
                    every: window.name.clone(),
                    start_unix_nanos: interval.start.0,
                    end_unix_nanos: interval.end.0,
                    val: total.amount.text(),
                });
            }
        }
        Ok(())
    }
}
