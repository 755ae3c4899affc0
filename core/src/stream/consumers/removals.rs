//! Where consumers meet the removal of messages: which messages they still want, and how they learn
//! that one is gone.

use prost::Message as _;

use super::{Consumers, Scope, consumer::Consumer};
use crate::{
    machine::{Damage, Direction, Draft, Key, rows::last_number},
    stream::{Seq, messages::Messages, tables::Epoch},
};

/// One ack frees at most this many exhausted messages. Later acks free the rest.
const EXHAUSTED_PER_ACK_MAX: u64 = 16 << 10;

/// What becomes of a message that a consumer has given up on, and still holds.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Exhaustion {
    /// It stays until somebody acknowledges it after all.
    AwaitsAck,
    /// It stays until a stream has taken the dead letter with this number.
    DeadLetter(u64),
}

impl Consumers {
    /// Tells the consumers that the message `seq` is about to be removed.
    pub fn note_removal(
        &mut self,
        draft: &mut Draft<'_>,
        messages: &mut Messages,
        subject: &str,
        seq: Seq,
    ) -> Result<(), Damage> {
        self.load(draft, messages.epoch(), Scope::Holders)?;
        draft.spend(self.loaded.len());
        for consumer in self.loaded.values_mut() {
            if seq < consumer.progress.next_seq {
                consumer.forget_delivery(draft, seq, seq == messages.first_seq())?;
            } else {
                consumer.take_off_backlog(draft, messages, subject, seq)?;
            }
        }
        Ok(())
    }

    /// Follows a purge of everything. The consumers that are not loaded find out when they are.
    pub fn note_new_epoch(&mut self, epoch: &Epoch) {
        self.totals.holders = 0;
        for consumer in self.loaded.values_mut() {
            consumer.enter(epoch);
        }
    }

    /// Whether any consumer has yet to deliver the stored message `seq`, or to get an ack for it.
    pub fn any_wants(
        &mut self,
        draft: &Draft<'_>,
        messages: &mut Messages,
        subject: &str,
        seq: Seq,
    ) -> Result<bool, Damage> {
        self.load(draft, messages.epoch(), Scope::All)?;
        for consumer in self.loaded.values_mut() {
            draft.spend(1);
            if consumer.wants(draft, messages, subject, seq)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Whether some consumer has yet to deliver every message from `seq` on.
    pub fn any_wants_all_from(
        &mut self,
        draft: &Draft<'_>,
        epoch: &Epoch,
        seq: Seq,
    ) -> Result<bool, Damage> {
        self.load(draft, epoch, Scope::All)?;
        let mut consumers = self.loaded.values();
        Ok(consumers.any(|consumer| {
            consumer.progress.next_seq <= seq && consumer.selection().is_all_from(seq)
        }))
    }
}

impl Consumer {
    fn wants(
        &mut self,
        draft: &Draft<'_>,
        messages: &mut Messages,
        subject: &str,
        seq: Seq,
    ) -> Result<bool, Damage> {
        if seq >= self.progress.next_seq {
            return messages.is_selected(draft, &self.selection(), subject, seq);
        }
        Ok(self.unacked.get(draft, seq)?.is_some() || self.exhaustion(draft, seq)?.is_some())
    }

    /// Forgets a message that the consumer has come past.
    fn forget_delivery(
        &mut self,
        draft: &mut Draft<'_>,
        seq: Seq,
        is_oldest: bool,
    ) -> Result<(), Damage> {
        // Limits remove the oldest message all the time. That does not read a chunk of deliveries,
        // which is pruned when the consumer is next used.
        if is_oldest || self.unacked.remove(draft, seq)?.is_none() {
            self.forget_exhausted(draft, seq)?;
        }
        Ok(())
    }

    /// Corrects the backlog for a message that the consumer has not come to yet.
    fn take_off_backlog(
        &mut self,
        draft: &Draft<'_>,
        messages: &mut Messages,
        subject: &str,
        seq: Seq,
    ) -> Result<(), Damage> {
        let counted = self.progress.next_seq..self.progress.counted_to;
        let is_last_of_subject_only = seq <= self.selection().latest_upto;
        if !(counted.contains(&seq) || is_last_of_subject_only)
            || !messages.is_selected(draft, &self.selection(), subject, seq)?
        {
            return Ok(());
        }
        // The message before this one becomes its subject's last, and so is wanted in its place.
        if is_last_of_subject_only
            && let Some(previous) =
                messages.nearest_on(draft, subject, seq.previous(), Direction::Backward)?
            && counted.contains(&previous.seq)
        {
            self.progress.backlog += 1;
        }
        if counted.contains(&seq) {
            self.progress.backlog = self.progress.backlog.saturating_sub(1);
        }
        Ok(())
    }

    fn exhausted_key(&self, seq: Seq) -> Key {
        self.epoch().exhausted(self.id, seq)
    }

    /// Notes that `seq` gets no further delivery, and that the consumer still holds it.
    pub(super) fn mark_exhausted(&mut self, draft: &mut Draft<'_>, seq: Seq, why: Exhaustion) {
        self.progress.exhausted += 1;
        let row = match why {
            Exhaustion::AwaitsAck => Vec::new(),
            Exhaustion::DeadLetter(number) => number.encode_to_vec(),
        };
        draft.put(self.exhausted_key(seq), row);
    }

    /// Why the consumer holds `seq` without delivering it, if it does.
    pub(super) fn exhaustion(
        &self,
        draft: &Draft<'_>,
        seq: Seq,
    ) -> Result<Option<Exhaustion>, Damage> {
        if self.progress.exhausted == 0 {
            return Ok(None);
        }
        let number: Option<u64> = draft.decode(&self.exhausted_key(seq))?;
        Ok(number.map(|number| match number {
            0 => Exhaustion::AwaitsAck,
            _ => Exhaustion::DeadLetter(number),
        }))
    }

    /// The oldest of the exhausted messages below `end`.
    pub(super) fn exhausted_below(&self, draft: &Draft<'_>, end: Seq) -> Result<Vec<Seq>, Damage> {
        let start = self.exhausted_key(Seq::ZERO);
        let rows = draft.range(&start, &self.exhausted_key(end), Direction::Forward);
        let mut seqs = Vec::new();
        for row in rows.take(self.progress.exhausted.min(EXHAUSTED_PER_ACK_MAX) as usize) {
            let (key, _) = row?;
            seqs.push(Seq(last_number(&key).unwrap_or_default()));
        }
        Ok(seqs)
    }

    /// Removes the mark of an exhausted message, and its dead letter, if `seq` has those.
    pub(super) fn forget_exhausted(
        &mut self,
        draft: &mut Draft<'_>,
        seq: Seq,
    ) -> Result<(), Damage> {
        let Some(exhaustion) = self.exhaustion(draft, seq)? else {
            return Ok(());
        };
        draft.delete(self.exhausted_key(seq));
        self.progress.exhausted -= 1;
        if let Exhaustion::DeadLetter(number) = exhaustion {
            draft.delete(self.epoch().dead_letter(self.id, number));
            self.progress.dead_letters = self.progress.dead_letters.saturating_sub(1);
        }
        Ok(())
    }
}
