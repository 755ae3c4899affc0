//! Producers: clients that number their requests, so that a request which is sent again gets its
//! first answer.
//!
//! A stream issues a producer's id, and forgets a producer that has been idle for long. Each
//! producer's answers are kept by its [`Session`].

use std::{
    collections::{BTreeMap, btree_map},
    time::Duration,
};

use tallystream_proto::v1::{Error, Producer, Reason};

use super::session::{ProducerRow, Session};
use crate::{
    machine::{
        Damage, Direction, Draft, Failure, Timestamp,
        encoding::StoredRow,
        garbage,
        rows::{Row, last_number},
    },
    stream::{
        ProducerId,
        bounds::PRODUCER_IDLE,
        context::Context,
        head::{Head, ProducerTotals},
        tables,
    },
};

/// The pause between two searches for idle producers.
const SWEEP_INTERVAL: Duration = Duration::from_secs(PRODUCER_IDLE.as_secs() / 10);
/// One step of that search reads this many producers.
const SWEEP_PRODUCERS_MAX: usize = 1024;
/// An expired producer with more rows of answers than this leaves them as garbage.
const SWEEP_ROWS_MAX: u64 = 16;

/// The producers of one stream.
pub struct Producers {
    totals: ProducerTotals,
    /// The producers that this plan has touched.
    sessions: BTreeMap<ProducerId, Session>,
}

impl Producers {
    pub fn open(head: &Head) -> Self {
        Self {
            totals: head.producers.clone(),
            sessions: BTreeMap::new(),
        }
    }

    pub fn flush(&mut self, cx: &mut Context<'_>, head: &mut Head) -> Result<(), Damage> {
        for session in std::mem::take(&mut self.sessions).into_values() {
            session.flush(&mut cx.draft, cx.now)?;
        }
        head.producers = self.totals.clone();
        Ok(())
    }

    /// Issues a new id. Ids follow the clock, so not even a restored stream repeats one.
    pub fn issue(&mut self, cx: &mut Context<'_>) -> ProducerId {
        let id = ProducerId(cx.now.0.max(self.totals.last_id.0 + 1));
        self.totals.last_id = id;
        if self.totals.count == 0 {
            self.totals.sweep_at = cx.now + PRODUCER_IDLE;
        }
        self.totals.count += 1;

        let row = ProducerRow {
            active_at: cx.now,
            ..ProducerRow::default()
        };
        cx.draft.put(tables::producer(id), row.to_row());
        id
    }

    /// The session of `producer`. This also takes note of the producer's floor.
    pub fn session(
        &mut self,
        draft: &Draft<'_>,
        producer: &Producer,
    ) -> Result<&mut Session, Failure> {
        let id = ProducerId(producer.id);
        let session = match self.sessions.entry(id) {
            btree_map::Entry::Occupied(entry) => entry.into_mut(),
            btree_map::Entry::Vacant(entry) => {
                let row = draft.load(&tables::producer(id))?.ok_or_else(expired)?;
                entry.insert(Session::new(id, row))
            }
        };
        session.raise_floor(producer.floor);
        Ok(session)
    }

    /// When to look for idle producers next.
    pub fn sweep_due(&self) -> Option<Timestamp> {
        (self.totals.count > 0).then_some(self.totals.sweep_at)
    }

    /// Looks at some producers, and removes those that have been idle too long. This must run
    /// before a plan opens any session.
    pub fn sweep(&mut self, cx: &mut Context<'_>) -> Result<(), Damage> {
        let start = tables::producer(self.totals.sweep_from);
        let end = tables::producer(ProducerId::MAX);
        let rows = cx.draft.range(&start, &end, Direction::Forward);
        let rows: Vec<Row> = rows.take(SWEEP_PRODUCERS_MAX).collect::<Result<_, _>>()?;
        let is_last_step = rows.len() < SWEEP_PRODUCERS_MAX;

        for (key, row) in rows {
            let id = ProducerId(last_number(&key).unwrap_or_default());
            let row = ProducerRow::from_row(&row)?;
            self.totals.sweep_from = ProducerId(id.0 + 1);
            if row.active_at + PRODUCER_IDLE <= cx.now {
                self.remove(&mut cx.draft, id, &row);
            }
        }
        if is_last_step {
            self.totals.sweep_from = ProducerId::ZERO;
            self.totals.sweep_at = cx.now + SWEEP_INTERVAL;
        }
        Ok(())
    }

    fn remove(&mut self, draft: &mut Draft<'_>, id: ProducerId, row: &ProducerRow) {
        if row.next_row - row.first_row > SWEEP_ROWS_MAX {
            garbage::discard(draft, &tables::answers_of(id));
        } else {
            for number in row.first_row..row.next_row {
                draft.delete(tables::answers(id, number));
            }
        }
        draft.delete(tables::producer(id));
        self.totals.count -= 1;
    }
}

fn expired() -> Error {
    let idle = PRODUCER_IDLE.as_secs();
    let message = format!("the producer is unknown; one expires after {idle} s idle");
    Reason::ProducerExpired.because(message)
}
