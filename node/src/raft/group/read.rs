//! Answers queries from a replica's applied rows.

use std::{borrow::Cow, time::Duration};

use bytes::Bytes;
use openraft::ReadPolicy;
use tallystream_core::machine::{
    Rows, Timestamp,
    calls::{READ_WAIT, Reply, RowsDigest},
    digest,
};
use tallystream_proto::{
    peer::{Answer, Digest, Query, query},
    v1::Reason,
};
use tokio::time::{Instant, timeout, timeout_at};

use super::{Group, run_rules};
use crate::{
    metrics,
    raft::CallError,
    storage::{LogIndex, View},
};

/// How long a digest waits for the state to reach its index.
const DIGEST_WAIT: Duration = Duration::from_millis(500);

impl Group {
    /// Answers `query` from this replica's state. Unless the query is stale, a quorum must first
    /// confirm that this replica leads. For a pinned state, that was done when it was pinned.
    pub async fn read(&self, query: &Query) -> Result<Answer, CallError> {
        let started = Instant::now();
        if !query.stale && query.pin.is_none() {
            let confirmation = self.raft.ensure_linearizable(ReadPolicy::ReadIndex);
            let Ok(Ok(_)) = timeout_at(started + READ_WAIT, confirmation).await else {
                return Err(CallError::NotLeader(self.known_leader()));
            };
        }
        metrics::READS.inc();

        match &query.kind {
            Some(query::Kind::Export(export)) => self.export(export.clone()),
            Some(query::Kind::Digest(Digest {
                at_index: Some(index),
                from,
                ..
            })) => self.digest_at(LogIndex(*index), from.clone()).await,
            _ => self.await_answer(query, started).await,
        }
    }

    /// Asks the rules, and asks again whenever entries are applied, for as long as they have no
    /// answer, or have nothing new for a query that is willing to wait.
    async fn await_answer(&self, query: &Query, started: Instant) -> Result<Answer, CallError> {
        let deadline = started + READ_WAIT;
        let idle_until = started + Duration::from_nanos(query.wait).min(READ_WAIT);
        let mut applied = self.state.applied();
        let mut query = Cow::Borrowed(query);

        let mut now = self.clock.now();

        loop {
            let answer = self.try_answer(&query, now)?;
            let is_answered = answer.is_some();
            let wake_at = match answer {
                Some(Answer {
                    idle: Some(idle), ..
                }) if Instant::now() < idle_until => {
                    query.to_mut().seen = idle.seen;
                    let lasts = idle.lasts.map_or(READ_WAIT, Duration::from_nanos);
                    idle_until.min(Instant::now() + lasts.min(READ_WAIT))
                }
                Some(answer) => return Ok(answer),
                None if Instant::now() < deadline => deadline,
                None => {
                    let message = "the stream is in the middle of a large removal";
                    return Err(CallError::Failed(Reason::Unavailable.because(message)));
                }
            };
            let _ = timeout_at(wake_at, applied.changed()).await;

            // Where deadlines pass all the time, a query that kept moving on to the present would
            // always wait for one more entry.
            if is_answered {
                now = self.clock.now();
            }
        }
    }

    /// Asks the rules once. Gives `None` if they cannot answer from the present state.
    fn try_answer(&self, query: &Query, now: Timestamp) -> Result<Option<Answer>, CallError> {
        let read = self.state.read(|view| match query.pin {
            Some(id) => self.answer_from_pin(&view, id, query, now),
            None => self.answer_from_present(&view, query, now),
        });
        let Some(mut answer) = read.ok_or(CallError::NotLeader(None))?? else {
            return Ok(None);
        };
        self.rules.complete(&mut answer, &|| self.status());
        Ok(Some(answer))
    }

    fn ask_rules(
        &self,
        rows: &dyn Rows,
        query: &Query,
        now: Timestamp,
    ) -> Result<Option<Answer>, CallError> {
        let level = self.levels.cluster();
        run_rules(|| self.rules.answer(rows, now, level, query))
            .map_err(|damage| self.report_damage(&damage))
    }

    /// Answers from the state of `view`, and pins the rows that the rules want to read next.
    fn answer_from_present(
        &self,
        view: &View<'_>,
        query: &Query,
        now: Timestamp,
    ) -> Result<Option<Answer>, CallError> {
        let Some(mut answer) = self.ask_rules(view.base.rows, query, now)? else {
            return Ok(None);
        };
        answer.applied_index = view.index.0;

        let ranges = std::mem::take(&mut answer.rows_to_pin);
        if !ranges.is_empty() {
            // The next query may reach another replica, where this id must not find a pin.
            let id = self.env.random().u64(..);
            if !view.pins.lock().add(id, ranges) {
                let message = "the stream has too many long reads under way";
                return Err(CallError::Failed(Reason::Overloaded.because(message)));
            }
            answer.pin = Some(id);
        }
        Ok(Some(answer))
    }

    /// Answers from the pin `id`, and lets go of the rows that the rules no longer want.
    fn answer_from_pin(
        &self,
        view: &View<'_>,
        id: u64,
        query: &Query,
        now: Timestamp,
    ) -> Result<Option<Answer>, CallError> {
        let mut pins = view.pins.lock();
        if query.kind.is_none() {
            pins.remove(id);
            return Ok(Some(Answer::default()));
        }
        let Some(pin) = pins.find(id) else {
            let message = "the read has lost its point in time, because the stream changed its \
                           leader or was purged, or because the read was too slow; begin it again";
            return Err(CallError::Failed(Reason::Unavailable.because(message)));
        };
        let Some(mut answer) = self.ask_rules(&pin.over(view.base.rows), query, now)? else {
            return Ok(None);
        };

        let ranges = std::mem::take(&mut answer.rows_to_pin);
        if ranges.is_empty() {
            pins.remove(id);
        } else {
            pin.narrow(ranges);
            answer.pin = Some(id);
        }
        Ok(Some(answer))
    }

    /// Hashes a stretch of the rows as they are at exactly `index`. The answer has no digest if the
    /// state is past that index, or does not reach it in time.
    async fn digest_at(&self, index: LogIndex, from: Bytes) -> Result<Answer, CallError> {
        let hashing = self
            .state
            .read_at(index, |view| digest::of_stretch(view.base.rows, from));
        let digest = match timeout(DIGEST_WAIT, hashing).await {
            Ok(Ok(Ok(digest))) => Some(digest),
            Ok(Ok(Err(damage))) => return Err(self.report_damage(&damage)),
            Ok(Err(_)) | Err(_) => None,
        };
        Ok(Answer {
            applied_index: index.0,
            ..RowsDigest { digest }.encode()
        })
    }
}
