//! Closes a period, so that an invoice for it stays true.
//!
//! All that is stored is the time before which the stream is closed. From then on no total that
//! ends by that time changes. Three rules see to that:
//!
//! - An increment with an earlier time is refused. What cannot be refused counts at the first open
//!   moment instead.
//! - Deleting a counter, or purging some subjects, leaves such totals.
//! - An edit that would drop any is refused.

use std::time::Duration;

use tallystream_proto::v1::{Error, Reason, StreamConfig};

use super::{Meters, require_metering};
use crate::{
    machine::{Failure, Timestamp},
    stream::{
        context::Context,
        settings::{self, windows::WindowRule},
    },
};

impl Meters {
    /// The first moment that is open. It is zero if no period has been closed.
    pub fn closed_before(&self) -> Timestamp {
        self.closed_before
    }

    /// Closes the period before a user's time, and returns that time. A repeat changes nothing.
    pub fn close(&mut self, cx: &Context<'_>, before: &str) -> Result<Timestamp, Error> {
        require_metering(cx, "closing a period")?;
        let before = self.zone().read_moment("time", before)?;
        let flaw = if before > cx.now {
            let now = cx.now.to_short_rfc3339();
            format!("that is in the future; the leader's time is {now}")
        } else if before < self.closed_before {
            let closed = self.closed_before.to_short_rfc3339();
            format!("it is closed before {closed} already, and a period cannot be opened again")
        } else {
            self.closed_before = before;
            return Ok(before);
        };
        Err(Reason::BadRequest.because(format!(
            "stream {} cannot be closed before {}: {flaw}",
            cx.config.name,
            before.to_short_rfc3339()
        )))
    }

    /// Refuses an increment whose own `time` lies in the closed period.
    pub(super) fn check_open(&self, cx: &Context<'_>, time: Timestamp) -> Result<(), Error> {
        if time < self.closed_before {
            return Err(Reason::PeriodClosed.because(format!(
                "stream {} is closed before {}, so nothing can be counted at {}",
                cx.config.name,
                self.closed_before.to_short_rfc3339(),
                time.to_short_rfc3339()
            )));
        }
        Ok(())
    }

    /// Refuses `new` settings under which a closed total would no longer be kept.
    pub(super) fn check_keeps_closed(
        &mut self,
        cx: &Context<'_>,
        new: &StreamConfig,
    ) -> Result<(), Failure> {
        let rules = new.window_list().iter().map(WindowRule::of);
        let rules: Vec<_> = rules.collect::<Result<_, _>>().map_err(settings::invalid)?;

        for window in self.windows.iter_mut() {
            let rule = rules.iter().find(|rule| rule.every == window.every);
            let dropped_by = rule.map_or(Timestamp::MAX, |rule| cx.now - rule.keep);
            let kept_from = window.dropped_by(cx.now) + Duration::from_nanos(1);
            let first_kept = window.ends.items_from(&cx.draft, kept_from, "").next();
            if let Some((end, _)) = first_kept.transpose()?
                && end <= dropped_by.min(self.closed_before)
            {
                return Err(settings::invalid(format!(
                    "the edit would drop totals by {} from before {}, and that period is closed",
                    window.name,
                    self.closed_before.to_short_rfc3339()
                ))
                .into());
            }
        }
        Ok(())
    }
}
