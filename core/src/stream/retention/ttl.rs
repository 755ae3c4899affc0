//! Keys with a TTL of their own.
//!
//! Each has two rows: one under its subject, with the time at which it ends, and one under that time, by which the next
//! to end is found. Every write to a key replaces them, so the TTL is always that of its latest entry.

use std::time::Duration;

use tallystream_proto::{
    header,
    v1::{Error, KeyOperation, Reason},
};

use crate::stream::{
    Damage, Timestamp,
    codec::{self, Pack, Reader},
    keys::Epoch,
    names::quoted,
    record::NewMessage,
    rows::Direction,
    state::Stream,
};

/// Nothing is due later, which leaves a key above all of them.
const DUE_MAX: Timestamp = Timestamp::MAX - 1;

/// The nanoseconds in a `Nats-TTL`, of which 0 is no TTL.
fn parse(text: &str) -> Option<u64> {
    let seconds = if text == "never" { Ok(0) } else { text.parse() };
    let duration = seconds.map(Duration::from_secs).ok().or_else(|| humantime::parse_duration(text).ok())?;
    duration.as_nanos().try_into().ok()
}

pub fn ttl_in(header: Option<&str>) -> Option<u64> {
    header.and_then(parse).filter(|ttl| *ttl > 0)
}

impl Stream<'_> {
    pub fn check_ttl(&self, message: &NewMessage<'_>) -> Result<(), Error> {
        let Some(text) = message.header(header::TTL) else { return Ok(()) };
        let most = self.config.max_age.unsigned_abs();
        let flaw = match parse(text) {
            None => "it must be whole seconds, or a duration such as 1m30s",
            Some(ttl) if most > 0 && (ttl > most || text == "never") => "the bucket's own TTL is shorter",
            Some(_) => return Ok(()),
        };
        Err(Reason::BadRequest.because(format!("invalid TTL {}: {flaw}", quoted(text))).numbered(10165))
    }

    /// `message` has just become its subject's newest.
    pub fn schedule_expiry(&mut self, message: &NewMessage<'_>) -> Result<(), Damage> {
        self.cancel_expiry(message.subject)?;
        let Some(ttl) = ttl_in(message.header(header::TTL)) else { return Ok(()) };
        let due = message.mirrored.map_or(self.head.time, |(_, time)| time).saturating_add(ttl).min(DUE_MAX);
        let (epoch, mut row) = (Epoch::new(self.head.epoch), Vec::new());
        row.number(due);
        self.draft.spend(2 * message.subject.len());
        self.draft.put(epoch.due(message.subject), row);
        self.draft.put(epoch.expiry(due, message.subject), Vec::new());
        if self.key_expiry_due().is_none_or(|next| due <= next) {
            (self.head.next_expiry, self.head.next_to_expire) = (due, String::new());
        }
        self.head.expiries += 1;
        Ok(())
    }

    pub fn cancel_expiry(&mut self, subject: &str) -> Result<(), Damage> {
        if self.head.expiries == 0 {
            return Ok(());
        }
        let epoch = Epoch::new(self.head.epoch);
        if let Some(row) = self.draft.get(&epoch.due(subject))? {
            self.draft.delete(epoch.expiry(Reader(&row).number()?, subject));
            self.draft.delete(epoch.due(subject));
            self.head.expiries -= 1;
        }
        Ok(())
    }

    pub fn key_expiry_due(&self) -> Option<Timestamp> {
        (self.head.expiries > 0).then_some(self.head.next_expiry)
    }

    /// Removes an entry of a key that has ended, and says whether there was one. The oldest goes first, so no earlier
    /// value ever shows.
    pub fn expire_key_once(&mut self) -> Result<bool, Damage> {
        let Some(from) = self.key_expiry_due().filter(|due| *due <= self.head.time) else { return Ok(false) };
        let (epoch, missing) = (Epoch::new(self.head.epoch), || Damage::new("a key's expiry is missing"));
        let first = self
            .draft
            .range(&epoch.expiry(from, &self.head.next_to_expire), &epoch.expiry(DUE_MAX + 1, ""), Direction::Forward)
            .next();
        let (key, _) = first.ok_or_else(missing)??;
        let (due, subject) = epoch.expiry_in(&key).ok_or_else(missing)?;
        let subject = codec::text(subject)?;
        // The next search then passes no rows that have just been deleted.
        (self.head.next_expiry, self.head.next_to_expire) = (due, subject.to_owned());
        if due > self.head.time {
            return Ok(false);
        }
        let is_last_value =
            self.histories.get(&self.draft, subject)?.count == 1 && self.newest_value(subject)?.is_some();
        self.remove_oldest(subject)?;
        if is_last_value {
            self.leave_marker(subject, KeyOperation::Expired)?;
        }
        Ok(true)
    }
}
