//! The stored messages of a stream.
//!
//! Messages are kept twice over: by sequence in the [`Log`], which packs them into [`block`]s, and
//! by subject in the [`Histories`], which also hold each counter's value. [`Messages`] keeps the
//! two in step with each other and with the stream's totals. Neither takes memory that grows with
//! the stream: a plan loads only the rows that it touches, and writes them back when it ends.
//!
//! [`selection`] searches for messages under filters, and [`scan`] and [`subjects`] build the pages
//! of reads on that. They leave out what is [`expired`]. [`headers`] parses the headers of a write.
//!
//! This folder does not decide which messages may come or have to go. Only `retention` calls
//! [`Messages::append`] and [`Messages::remove`], because consumers and TTLs have to hear of both.

pub mod block;
mod body;
pub mod expired;
pub mod headers;
pub mod history;
pub mod log;
pub mod record;
mod scan;
pub mod selection;
pub mod span;
mod subjects;
pub mod ttls;

use tallystream_proto::{
    header,
    v1::{Compression, Message},
};

use self::{
    expired::Expired,
    history::{Histories, History, Item},
    log::{Compresses, Log},
    record::{NewMessage, Record},
};
use crate::{
    machine::{Damage, Direction, Draft, Timestamp, garbage},
    stream::{
        Seq, StreamKind,
        bounds::{WATCH_GRACE, WATCH_GRACE_REVISIONS},
        context::Context,
        head::Head,
        tables::Epoch,
    },
};

/// What it costs, on the plan's meter, to look at one message.
pub const STEP_COST: usize = 16;
/// What it costs to remove one.
const REMOVAL_COST: usize = 64;

/// What the stored messages add up to.
#[derive(Clone, Copy)]
pub struct Totals {
    /// This is zero before the first message, and `last_seq + 1` whenever all are gone.
    pub first_seq: Seq,
    pub last_seq: Seq,
    pub messages: u64,
    pub bytes: u64,
    /// The subjects that have a message.
    pub subjects: u64,
    /// The part of `bytes` that is each subject's newest message.
    pub newest_bytes: u64,
}

/// The stored messages of one stream.
pub struct Messages {
    epoch: Epoch,
    totals: Totals,
    log: Log,
    histories: Histories,
    /// In a bucket, the blocks after this sequence are fresh; see [`log`].
    reclaimed_to: Seq,
    /// This is set only while some stored messages may have expired.
    expired: Option<Expired>,
}

fn open_log(epoch: &Epoch, cx: &Context<'_>, reclaimed_to: Seq) -> Log {
    let fresh_from = cx.kind.has_fresh_blocks().then_some(reclaimed_to.next());
    let compresses = if cx.config.compression() != Compression::None {
        Compresses::BlocksAndBodies
    } else if cx.kind.has_counters() {
        Compresses::Blocks
    } else {
        Compresses::Nothing
    };
    Log::new(epoch.clone(), fresh_from, compresses)
}

impl Messages {
    pub fn open(head: &Head, cx: &Context<'_>) -> Self {
        let epoch = Epoch::new(head.epoch);
        Self {
            totals: Totals {
                first_seq: head.first_seq,
                last_seq: head.last_seq,
                messages: head.messages,
                bytes: head.bytes,
                subjects: head.subjects,
                newest_bytes: head.newest_bytes,
            },
            log: open_log(&epoch, cx, head.reclaimed_to),
            histories: Histories::new(epoch.clone()),
            reclaimed_to: head.reclaimed_to,
            expired: None,
            epoch,
        }
    }

    pub fn flush(&mut self, draft: &mut Draft<'_>, head: &mut Head) -> Result<(), Damage> {
        self.log.flush(draft)?;
        self.histories.flush(draft);

        head.epoch = self.epoch.number();
        head.first_seq = self.totals.first_seq;
        head.last_seq = self.totals.last_seq;
        head.messages = self.totals.messages;
        head.bytes = self.totals.bytes;
        head.subjects = self.totals.subjects;
        head.newest_bytes = self.totals.newest_bytes;
        head.reclaimed_to = self.reclaimed_to;
        Ok(())
    }

    pub fn epoch(&self) -> &Epoch {
        &self.epoch
    }

    pub fn totals(&self) -> Totals {
        self.totals
    }

    pub fn first_seq(&self) -> Seq {
        self.totals.first_seq
    }

    pub fn last_seq(&self) -> Seq {
        self.totals.last_seq
    }

    pub fn contains(&mut self, draft: &Draft<'_>, seq: Seq) -> Result<bool, Damage> {
        self.log.contains(draft, seq)
    }

    /// Notes that the stored message `seq` is a job that is done. No consumer gets it again.
    pub fn finish(&mut self, draft: &Draft<'_>, seq: Seq) -> Result<(), Damage> {
        self.log.finish(draft, seq)
    }

    pub fn is_finished(&mut self, draft: &Draft<'_>, seq: Seq) -> Result<bool, Damage> {
        self.log.is_finished(draft, seq)
    }

    /// The nearest stored sequence from `seq` on, in `direction`.
    pub fn nearest(
        &mut self,
        draft: &Draft<'_>,
        seq: Seq,
        direction: Direction,
    ) -> Result<Option<Seq>, Damage> {
        self.log.nearest(draft, seq, direction)
    }

    /// The record of a message that is stored or fresh. This is the cheapest way to look at one.
    pub fn record(&mut self, draft: &Draft<'_>, seq: Seq) -> Result<Record<'_>, Damage> {
        self.log.record(draft, seq)
    }

    /// A message as clients see it.
    pub fn message(&mut self, draft: &Draft<'_>, seq: Seq) -> Result<Message, Damage> {
        self.log.message(draft, seq).map(for_clients)
    }

    /// A message with the header that only a stream which follows this one is shown.
    pub fn message_as_stored(&mut self, draft: &Draft<'_>, seq: Seq) -> Result<Message, Damage> {
        self.log.message(draft, seq)
    }

    /// A message with its body left out, and the size of that body.
    pub fn message_without_body(
        &mut self,
        draft: &Draft<'_>,
        seq: Seq,
    ) -> Result<(Message, u64), Damage> {
        let (message, body_bytes) = self.log.message_without_body(draft, seq)?;
        Ok((for_clients(message), body_bytes))
    }

    pub fn subject_at(&mut self, draft: &Draft<'_>, seq: Seq) -> Result<String, Damage> {
        Ok(self.record(draft, seq)?.subject.to_owned())
    }

    /// What is known of `subject`. One that has no message has an empty history.
    pub fn history(&mut self, draft: &Draft<'_>, subject: &str) -> Result<&History, Damage> {
        Ok(self.histories.get(draft, subject)?)
    }

    /// The sequence of the subject's newest message.
    pub fn newest_on(&mut self, draft: &Draft<'_>, subject: &str) -> Result<Option<Seq>, Damage> {
        let newest = self.history(draft, subject)?.newest();
        Ok(newest.map(|newest| newest.seq))
    }

    /// Like [`Self::newest_on`] for a query, which looks at each subject once and caches nothing.
    pub fn peek_newest_on(&self, draft: &Draft<'_>, subject: &str) -> Result<Option<Item>, Damage> {
        self.histories.peek_newest(draft, subject)
    }

    /// The subject's nearest message from `seq` on, in `direction`.
    pub fn nearest_on(
        &mut self,
        draft: &Draft<'_>,
        subject: &str,
        seq: Seq,
        direction: Direction,
    ) -> Result<Option<Item>, Damage> {
        self.histories.nearest(draft, subject, seq, direction)
    }

    /// How many messages have followed the message `seq` on its subject.
    pub fn count_newer(&mut self, draft: &Draft<'_>, seq: Seq) -> Result<u64, Damage> {
        let subject = self.log.record(draft, seq)?.subject;
        self.histories.count_after(draft, subject, seq)
    }

    /// Stores a message. Returns its sequence, and the message that was its subject's newest.
    ///
    /// `value` is the counter's new value, and is empty outside counter streams.
    pub fn append(
        &mut self,
        cx: &mut Context<'_>,
        message: &NewMessage<'_>,
        value: &str,
    ) -> Result<(Seq, Option<Item>), Damage> {
        let next_seq = self.totals.last_seq.next();
        let (seq, time) = message.mirrored.unwrap_or((next_seq, cx.now));
        let item = Item {
            seq,
            bytes: message.stored_bytes(),
        };
        self.log.append(&mut cx.draft, seq, time, message)?;
        let history = self.histories.get(&cx.draft, message.subject)?;
        let previous = history.newest();
        history.push(item, value);
        cx.draft.spend(item.bytes as usize);

        let totals = &mut self.totals;
        if totals.messages == 0 {
            totals.first_seq = seq;
        }
        totals.last_seq = seq;
        totals.messages += 1;
        totals.bytes += item.bytes;
        totals.newest_bytes += item.bytes;
        match previous {
            Some(previous) => totals.newest_bytes -= previous.bytes,
            None => totals.subjects += 1,
        }
        Ok((seq, previous))
    }

    /// Removes a stored message, and says whether it was the last one of its subject.
    pub fn remove(
        &mut self,
        draft: &mut Draft<'_>,
        subject: &str,
        seq: Seq,
    ) -> Result<bool, Damage> {
        let removed = self.histories.remove(draft, subject, seq)?;
        self.log.remove(draft, seq, removed.bytes)?;
        draft.spend(REMOVAL_COST);

        let newest = self.histories.get(draft, subject)?.newest();
        let totals = &mut self.totals;
        totals.messages -= 1;
        totals.bytes -= removed.bytes;
        match newest {
            None => {
                totals.subjects -= 1;
                totals.newest_bytes -= removed.bytes;
            }
            Some(newest) if newest.seq < seq => {
                totals.newest_bytes += newest.bytes;
                totals.newest_bytes -= removed.bytes;
            }
            Some(_) => {}
        }
        if seq == totals.first_seq {
            let next = self.log.nearest(draft, seq, Direction::Forward)?;
            totals.first_seq = next.unwrap_or(totals.last_seq.next());
        }
        Ok(newest.is_none())
    }

    /// Removes every message by moving to the next epoch. The cost does not depend on their number.
    pub fn remove_all(&mut self, cx: &mut Context<'_>) {
        garbage::discard(&mut cx.draft, self.epoch.prefix());
        let last_seq = self.totals.last_seq;
        self.epoch = Epoch::new(self.epoch.number() + 1);
        self.totals = Totals {
            first_seq: last_seq.next(),
            last_seq,
            messages: 0,
            bytes: 0,
            subjects: 0,
            newest_bytes: 0,
        };
        self.reclaimed_to = last_seq;
        self.log = open_log(&self.epoch, cx, last_seq);
        self.histories = Histories::new(self.epoch.clone());
        self.expired = None;
    }

    /// Whether the record of `seq` can be read even if its message has been removed.
    pub fn is_fresh(&self, seq: Seq) -> bool {
        self.log.is_fresh(seq)
    }

    /// The last sequence that is not fresh.
    pub fn last_stale_seq(&self, kind: StreamKind) -> Seq {
        if kind.has_fresh_blocks() {
            self.reclaimed_to
        } else {
            self.totals.last_seq
        }
    }

    /// Prepares for an edit, after which a bucket that was a mirror may have fresh blocks. The
    /// blocks that it has now must not count as fresh then.
    pub fn prepare_edit(&mut self, old_kind: StreamKind) {
        self.reclaimed_to = self.last_stale_seq(old_kind);
    }

    /// When watches will have had their time to read the oldest fresh block.
    pub fn fresh_block_due(&mut self, draft: &Draft<'_>) -> Result<Option<Timestamp>, Damage> {
        let Some(last) = self.log.oldest_fresh(draft, self.totals.last_seq)? else {
            return Ok(None);
        };
        let stored_at = self.log.record(draft, last)?.time;
        if self.totals.last_seq.distance_from(last) >= WATCH_GRACE_REVISIONS {
            return Ok(Some(stored_at));
        }
        Ok(Some(stored_at + WATCH_GRACE))
    }

    /// Frees the removed messages of the oldest fresh block. It must run before a plan's writes.
    pub fn age_fresh_block(&mut self, draft: &mut Draft<'_>) -> Result<(), Damage> {
        if let Some(last) = self.log.oldest_fresh(draft, self.totals.last_seq)? {
            self.log.end_freshness(draft, last)?;
            self.reclaimed_to = last;
        }
        Ok(())
    }
}

/// Leaves out the header that streams pass on among themselves.
fn for_clients(mut message: Message) -> Message {
    message
        .headers
        .retain(|stored| stored.name != header::COUNTED);
    message
}
