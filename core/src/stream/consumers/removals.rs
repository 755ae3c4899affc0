//! Where consumers and the removal of messages meet: retention that waits for acks, and keeping consumers in step
//! with whatever else removes a message.

use tallystream_proto::v1::Retention;

use super::{Consumer, Scope};
use crate::stream::{
    Damage, Seq,
    draft::Draft,
    head::{Job, Release},
    history::Histories,
    keys,
    rows::Direction,
    state::Stream,
};

/// Later acks see to the rest.
const SPENT_PER_ACK_MAX: u64 = 16 << 10;

impl Consumer {
    fn has_spent(&self, draft: &Draft<'_>, seq: Seq) -> Result<bool, Damage> {
        Ok(self.progress.spent > 0 && draft.get(&self.spent_key(seq))?.is_some())
    }

    /// Some of the messages below `seq` that have run out of deliveries, the oldest first.
    pub(super) fn spent_below(&self, draft: &Draft<'_>, seq: Seq) -> Result<Vec<Seq>, Damage> {
        let rows = draft.range(&self.spent_key(0), &self.spent_key(seq), Direction::Forward);
        let most = self.progress.spent.min(SPENT_PER_ACK_MAX) as usize;
        rows.take(most).map(|row| Ok(keys::last_number(&row?.0).unwrap_or_default())).collect()
    }

    /// Says whether `seq` had run out of deliveries.
    pub(super) fn forget_spent(&mut self, draft: &mut Draft<'_>, seq: Seq) -> Result<bool, Damage> {
        let was_spent = self.has_spent(draft, seq)?;
        if was_spent {
            draft.delete(self.spent_key(seq));
            self.progress.spent -= 1;
        }
        Ok(was_spent)
    }

    /// Whether it has yet to deliver the stored message `seq`, or to get an ack for it.
    fn wants(&mut self, histories: &mut Histories, draft: &Draft<'_>, subject: &str, seq: Seq) -> Result<bool, Damage> {
        if seq >= self.progress.next_seq {
            return self.selection().has(histories, draft, subject, seq);
        }
        Ok(self.unacked.get(draft, seq)?.is_some() || self.has_spent(draft, seq)?)
    }

    /// `seq` is about to be removed. Limits take the oldest all the time, so that is left for `prune` to notice.
    fn lose(
        &mut self,
        histories: &mut Histories,
        draft: &mut Draft<'_>,
        subject: &str,
        (seq, is_oldest): (Seq, bool),
    ) -> Result<(), Damage> {
        if seq < self.progress.next_seq {
            if is_oldest || self.unacked.remove(draft, seq)?.is_none() {
                self.forget_spent(draft, seq)?;
            }
            return Ok(());
        }
        let (counted, is_latest) =
            (self.progress.next_seq..self.progress.counted_to, seq <= self.selection().latest_upto);
        if (counted.contains(&seq) || is_latest) && self.selection().has(histories, draft, subject, seq)? {
            // The message before it becomes its subject's last.
            let heir = if is_latest { histories.nearest(draft, subject, seq - 1, Direction::Backward)? } else { None };
            self.progress.backlog += u64::from(heir.is_some_and(|heir| counted.contains(&heir.seq)));
            self.progress.backlog = self.progress.backlog.saturating_sub(counted.contains(&seq).into());
        }
        Ok(())
    }
}

impl Stream<'_> {
    /// `seq` is about to be removed.
    pub fn tell_consumers_of_removal(&mut self, subject: &str, seq: Seq) -> Result<(), Damage> {
        self.load_consumers(Scope::Holders)?;
        self.draft.spend(self.consumers.loaded.len());
        let (mut consumers, removal) = (self.consumers.loaded.values_mut(), (seq, seq == self.head.first_seq));
        consumers.try_for_each(|consumer| consumer.lose(&mut self.histories, &mut self.draft, subject, removal))
    }

    /// Under interest retention, removes a stored message that no consumer wants, and says whether it did.
    pub fn drop_if_unwanted(&mut self, subject: &str, seq: Seq) -> Result<bool, Damage> {
        if self.config.retention() != Retention::Interest {
            return Ok(false);
        }
        self.load_consumers(Scope::All)?;
        for consumer in self.consumers.loaded.values_mut() {
            self.draft.spend(1);
            if consumer.wants(&mut self.histories, &self.draft, subject, seq)? {
                return Ok(false);
            }
        }
        self.remove(subject, seq).map(|()| true)
    }

    /// A consumer is done with the stored message `seq`.
    pub(super) fn release(&mut self, seq: Seq) -> Result<(), Damage> {
        if self.config.retention() == Retention::Limits {
            return Ok(());
        }
        let subject = self.subject_at(seq)?;
        match self.config.retention() {
            Retention::Workqueue => self.remove(&subject, seq),
            _ => self.drop_if_unwanted(&subject, seq).map(drop),
        }
    }

    /// A consumer may have lost its interest in any message from `from` to `to`.
    pub(super) fn release_range(&mut self, from: Seq, to: Seq) {
        if self.config.retention() == Retention::Interest {
            self.head.job = Some(Job::release(from, to));
        }
    }

    /// Takes one step, and says whether there was one to take.
    pub fn release_once(&mut self, release: &mut Release) -> Result<bool, Damage> {
        if self.head.consumers.count == 0 {
            self.remove_all();
        }
        let next = self.log.nearest(&self.draft, release.from, Direction::Forward)?;
        let Some(seq) = next.filter(|seq| *seq <= release.to) else { return Ok(false) };
        self.load_consumers(Scope::All)?;
        let wants_the_rest =
            |consumer: &Consumer| consumer.progress.next_seq <= seq && consumer.selection().is_all_from(seq);
        if self.consumers.loaded.values().any(wants_the_rest) {
            return Ok(false);
        }
        self.step();
        release.from = seq + 1;
        self.release(seq).map(|()| true)
    }
}
