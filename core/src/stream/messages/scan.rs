//! The queries that read messages.

use tallystream_proto::{
    peer::Scan,
    v1::{Error, Message, Reason, StreamState},
};

use super::{
    Messages, STEP_COST, Totals,
    selection::{Found, Selection},
};
use crate::{
    machine::{Damage, Direction, Draft, Failure, PLAN_BYTES, Timestamp},
    stream::{
        Seq,
        bounds::BATCH_WRITES_MAX,
        calls::{MessageCount, MessagePage, idle_after, page_size},
        context::Context,
        names,
    },
};

impl Messages {
    /// Reads a page of messages. A waiting query has found nothing up to the sequence `seen`.
    pub fn scan(
        &mut self,
        cx: &Context<'_>,
        scan: &Scan,
        seen: Seq,
    ) -> Result<MessagePage, Failure> {
        let filter = names::filter_or_all(&scan.filter)?;
        let direction = if scan.backward {
            Direction::Backward
        } else {
            Direction::Forward
        };
        let mut from = if scan.backward {
            Seq(scan.from).min(self.last_seq())
        } else if scan.from_time > 0 {
            self.start_by_time(&cx.draft, scan)?
        } else {
            Seq(scan.from).max(self.first_seq()).max(seen.next())
        };

        let mut messages = Vec::new();
        let next_seq = loop {
            let seq = match self.find(&cx.draft, filter, from, Seq(scan.to), direction)? {
                Found::At(seq) => seq,
                Found::Paused(seq) => break Some(seq),
                Found::Nothing => break None,
            };
            if messages.len() >= page_size(scan.limit) || cx.draft.is_full() {
                break Some(seq);
            }
            from = seq.step(direction);
            if self.is_hidden(&cx.draft, seq)? {
                cx.draft.spend(STEP_COST);
                continue;
            }
            messages.push(self.message(&cx.draft, seq)?);
            // A caller who wants one message does not need to know whether another follows.
            if scan.limit == 1 {
                break Some(from);
            }
        };

        let is_idle = messages.is_empty() && next_seq.is_none();
        Ok(MessagePage {
            messages,
            next_seq,
            idle: is_idle.then(|| idle_after(self.last_seq())),
            last_seq: self.last_seq(),
            has_counters: cx.kind.has_counters(),
        })
    }

    fn start_by_time(&mut self, draft: &Draft<'_>, scan: &Scan) -> Result<Seq, Damage> {
        Ok(Seq(scan.from).max(self.seq_at_time(draft, Timestamp(scan.from_time))?))
    }

    /// Counts the messages that a forward `scan` would find.
    pub fn count_scan(&mut self, draft: &Draft<'_>, scan: &Scan) -> Result<MessageCount, Failure> {
        let filters = [names::filter_or_all(&scan.filter)?];
        let from = if scan.from_time > 0 {
            self.start_by_time(draft, scan)?
        } else {
            Seq(scan.from)
        };
        let (count, stopped_at) =
            self.count(draft, &Selection::of(&filters), from.max(Seq::FIRST))?;
        Ok(MessageCount {
            count,
            next_seq: self.unless_past_end(stopped_at),
        })
    }

    /// Reads the newest message of each of `subjects`, from the first on, as far as they fit in an
    /// answer. A subject that has no message gets an empty one, whose sequence is 0.
    pub fn read_newest(
        &mut self,
        draft: &Draft<'_>,
        subjects: impl ExactSizeIterator<Item = Result<impl AsRef<str>, Error>>,
    ) -> Result<Vec<Message>, Failure> {
        if subjects.len() > BATCH_WRITES_MAX {
            let message = format!("a read takes at most {BATCH_WRITES_MAX} keys");
            return Err(Reason::BadRequest.because(message).into());
        }

        let mut messages = Vec::with_capacity(subjects.len());
        let mut to_read = Vec::with_capacity(subjects.len());
        let mut bytes = 0;
        for (place, subject) in subjects.enumerate() {
            if bytes >= PLAN_BYTES as u64 {
                break;
            }
            messages.push(Message::default());
            let subject = subject?;
            if let Some(newest) = self.peek_newest_on(draft, subject.as_ref())?
                && !self.is_hidden_on(draft, subject.as_ref(), newest.seq)?
            {
                bytes += newest.bytes;
                to_read.push((newest.seq, place));
            }
        }

        // In the order of their sequences, all messages of one block cost one read.
        to_read.sort_unstable();
        for (seq, place) in to_read {
            messages[place] = self.message(draft, seq)?;
        }
        Ok(messages)
    }

    /// The totals as users see them. The caller fills in the number of consumers.
    pub fn state(&self) -> StreamState {
        let Totals {
            first_seq,
            last_seq,
            messages,
            bytes,
            subjects,
            ..
        } = self.totals;
        let seqs = last_seq.next().distance_from(first_seq);
        StreamState {
            messages,
            bytes,
            first_seq: first_seq.0,
            last_seq: last_seq.0,
            num_subjects: subjects,
            num_deleted: if messages == 0 { 0 } else { seqs - messages },
            consumer_count: 0,
        }
    }

    /// When the nearest message from `seq` on was stored, or zero if there is none.
    pub fn time_near(
        &mut self,
        draft: &Draft<'_>,
        seq: Seq,
        direction: Direction,
    ) -> Result<Timestamp, Damage> {
        match self.nearest(draft, seq, direction)? {
            Some(seq) => Ok(self.record(draft, seq)?.time),
            None => Ok(Timestamp::ZERO),
        }
    }
}
