//! A stream's limits: what they refuse, and what they remove.
//!
//! In a counter stream a subject's newest message is the count, so size limits pass it by. Age does not.

use tallystream_proto::v1::{Discard, KeyOperation, Reason};

use super::{
    Damage, Timestamp, config::limit, head::Job, history::Item, record::NewMessage, rows::Direction, rules::Failure,
    state::Stream,
};

pub struct Limits {
    pub messages: u64,
    pub bytes: u64,
    pub per_subject: u64,
    pub message_bytes: u64,
}

impl Stream<'_> {
    pub fn limits(&self) -> Limits {
        Limits {
            messages: limit(self.config.max_msgs),
            bytes: limit(self.config.max_bytes),
            per_subject: limit(self.config.max_msgs_per_subject),
            message_bytes: limit(self.config.max_msg_size),
        }
    }

    /// Refuses a message for which the stream may not make room. A rollup replaces all of its subject.
    pub fn check_room(&mut self, message: &NewMessage<'_>, is_rollup: bool) -> Result<(), Failure> {
        let (limits, head, name) = (self.limits(), &self.head, &self.config.name);
        let full = |why: &str| Err(Reason::StoreRefused.because(format!("stream {name} is full: {why}")).into());
        if self.config.allow_msg_counter {
            let fits = head.subjects < limits.messages && head.newest_bytes + message.stored_bytes() <= limits.bytes;
            if !fits && self.histories.get(&self.draft, message.subject)?.count == 0 {
                return full("its limits leave no room for another counter");
            }
        } else if self.config.discard() == Discard::New {
            let (mut messages, mut bytes) = (head.messages + 1, head.bytes + message.stored_bytes());
            let count = self.histories.get(&self.draft, message.subject)?.count;
            let replaced = if is_rollup { count } else { u64::from(count >= limits.per_subject) };
            if replaced > 0 && !is_rollup && self.config.discard_new_per_subject {
                return full("maximum messages per subject exceeded");
            }
            let mut from = 0;
            for _ in 0..replaced {
                if messages <= limits.messages && bytes <= limits.bytes {
                    break;
                }
                if let Some(old) = self.histories.nearest(&self.draft, message.subject, from, Direction::Forward)? {
                    (messages, bytes, from) = (messages - 1, bytes - old.bytes, old.seq + 1);
                }
            }
            if messages > limits.messages {
                return full("maximum messages exceeded");
            }
            if bytes > limits.bytes {
                return full("maximum bytes exceeded");
            }
        }
        Ok(())
    }

    /// Brings the stream back within its limits after a message on `subject` has followed `previous`.
    pub fn make_room(&mut self, subject: &str, previous: Option<Item>) -> Result<(), Damage> {
        if self.config.max_msgs_per_subject > 0 {
            self.trim_subject_once(subject)?;
        }
        // The subject's former newest message may be one that trimming has passed by. It is the oldest that can go.
        if let Some(previous) = previous.filter(|previous| previous.seq < self.head.trim_from)
            && self.log.contains(&self.draft, previous.seq)?
        {
            if self.is_over_limits() {
                self.remove(subject, previous.seq)?;
            } else {
                self.head.trim_from = previous.seq;
            }
        }
        while self.trim_once()? {
            if self.draft.is_overdrawn() {
                self.head.job = Some(Job::trim());
                break;
            }
        }
        Ok(())
    }

    /// Removes the oldest message of `subject` if it has too many, and says whether it had.
    pub fn trim_subject_once(&mut self, subject: &str) -> Result<bool, Damage> {
        if self.histories.get(&self.draft, subject)?.count <= limit(self.config.max_msgs_per_subject) {
            return Ok(false);
        }
        self.remove_oldest(subject).map(|()| true)
    }

    pub fn remove_oldest(&mut self, subject: &str) -> Result<(), Damage> {
        let oldest = self.histories.nearest(&self.draft, subject, 0, Direction::Forward)?;
        self.remove(subject, oldest.ok_or_else(|| Damage::new("a subject's history is shorter than its count"))?.seq)
    }

    /// Takes one step towards `max_msgs` and `max_bytes`, and says whether there was one to take.
    pub fn trim_once(&mut self) -> Result<bool, Damage> {
        if !self.is_over_limits() {
            return Ok(false);
        }
        let counters = self.config.allow_msg_counter;
        let from = if counters { self.head.trim_from.max(self.head.first_seq) } else { self.head.first_seq };
        let Some(seq) = self.log.nearest(&self.draft, from, Direction::Forward)? else { return Ok(false) };
        let subject = self.subject_at(seq)?;
        if counters && self.is_newest(&subject, seq)? {
            self.head.trim_from = seq + 1;
            self.step();
        } else {
            self.remove_by_limit(&subject, seq, KeyOperation::Evicted)?;
        }
        Ok(true)
    }

    fn is_over_limits(&self) -> bool {
        self.head.messages > limit(self.config.max_msgs) || self.head.bytes > limit(self.config.max_bytes)
    }

    /// When the oldest message reaches `max_age`.
    pub fn expiry_due(&mut self) -> Result<Option<Timestamp>, Damage> {
        if self.config.max_age == 0 || self.head.messages == 0 {
            return Ok(None);
        }
        let stored_at = self.log.record(&self.draft, self.head.first_seq)?.time;
        Ok(Some(stored_at.saturating_add(self.config.max_age.unsigned_abs())))
    }

    /// Removes a message that has expired, and says whether there was one. Expiry follows the time that the leader
    /// logs, so all replicas lose a message at the same entry.
    pub fn expire_once(&mut self) -> Result<bool, Damage> {
        if self.expire_key_once()? {
            return Ok(true);
        }
        let is_due = self.expiry_due()?.is_some_and(|due| due <= self.head.time);
        if is_due {
            let subject = self.subject_at(self.head.first_seq)?;
            self.remove_by_limit(&subject, self.head.first_seq, KeyOperation::Expired)?;
        }
        Ok(is_due)
    }
}
