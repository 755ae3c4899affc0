//! Compares the core with a model that keeps every message in one list, and does everything in the
//! slow and obvious way.
//!
//! `ops` draws random settings and operations. The `Model` carries each one out, with `consumers`
//! and `keys` for those subjects, and says what the core must answer. `compare` runs both and
//! checks that they agree. `metering` does the same for windows, limits, rates and holds.
//! Producers, feeds and TTLs are left to the other tests.

mod compare;
mod consumers;
mod keys;
mod metering;
mod ops;

use std::collections::BTreeMap;

use num_bigint::BigInt;
use proptest::prelude::*;
use tallystream_proto::{
    header,
    subject::matches,
    v1::{Discard, Retention},
};

use self::{consumers::Consumer, keys::KeyOp, ops::*};
use super::*;

const SUBJECTS: [&str; 5] = ["a", "a.x", "a.y", "ab", "b.x"];
const FILTERS: [&str; 6] = [">", "a", "a.*", "*.x", "a.x", "b.>"];
const SECOND: i64 = 1_000_000_000;

/// What an operation is compared by.
#[derive(Debug, PartialEq)]
enum Verdict {
    Ack(Ack),
    Number(u64),
    /// The sequence, consumer sequence, delivery count and number pending of each.
    Deliveries(Vec<[u64; 4]>),
    Refused(Reason),
}

impl Verdict {
    fn of_write(result: Result<Ack, Reason>) -> Self {
        result.map_or_else(Self::Refused, Self::Ack)
    }

    fn of_number(result: Result<u64, Reason>) -> Self {
        result.map_or_else(Self::Refused, Self::Number)
    }
}

/// The write that first had an id, and its answer.
type FirstUse = (Write, Ack);

/// A stream as the model sees it.
#[derive(Default)]
struct Model {
    config: StreamConfig,
    messages: Vec<Message>,
    last_seq: u64,
    now: u64,
    /// Each message id, with the time of its use.
    ids: BTreeMap<String, (u64, FirstUse)>,
    /// The transactions of each counter, the oldest first.
    txns: BTreeMap<String, Vec<(String, FirstUse)>>,
    consumers: BTreeMap<String, Consumer>,
    /// What a watch has yet to be given, and whether a purge of everything has taken some of that.
    unwatched: Vec<Message>,
    has_lost_revisions: bool,
}

/// What a message counts toward `max_bytes`.
fn size(message: &Message) -> u64 {
    let mut bytes = 30 + message.subject.len() + message.body.len();
    if !message.headers.is_empty() {
        bytes += 16;
    }
    for header in &message.headers {
        bytes += header.name.len() + header.value.len() + 4;
    }
    bytes as u64
}

fn header_of<'a>(write: &'a Write, name: &str) -> Option<&'a str> {
    let header = write.headers.iter().find(|header| header.name == name)?;
    Some(&header.value)
}

/// What an id stands for.
fn meaning(write: &Write) -> (&str, Option<BigInt>, &[u8], Option<&str>) {
    let amount = write.incr.parse().ok();
    let operation = header_of(write, header::KV_OPERATION);
    (&write.subject, amount, &write.body, operation)
}

/// The value in a counter's message.
fn val_of(message: &Message) -> String {
    let body: serde_json::Value = serde_json::from_slice(&message.body).unwrap();
    body["val"].as_str().unwrap().to_owned()
}

impl Model {
    /// The messages on `subject`.
    fn on<'a>(&'a self, subject: &'a str) -> impl DoubleEndedIterator<Item = &'a Message> {
        self.messages
            .iter()
            .filter(move |message| message.subject == subject)
    }

    fn value(&self, subject: &str) -> Option<BigInt> {
        self.on(subject)
            .next_back()
            .map(|message| val_of(message).parse().unwrap())
    }

    /// Whether `message` holds a counter's present value.
    fn is_count(&self, message: &Message) -> bool {
        self.config.allow_msg_counter
            && self.on(&message.subject).next_back().unwrap().seq == message.seq
    }

    /// Whether a stream with only these `messages` would be over its limits.
    fn exceeds<'a>(&self, messages: impl Iterator<Item = &'a Message>) -> bool {
        if self.config.max_msgs < 0 && self.config.max_bytes < 0 {
            return false;
        }
        let mut count = 0;
        let mut bytes = 0;
        for message in messages {
            count += 1;
            bytes += size(message);
        }
        count > settings::limit(self.config.max_msgs)
            || bytes > settings::limit(self.config.max_bytes)
    }

    /// The messages on `subject` that have to go if so many more are `incoming`.
    fn surplus(&self, subject: &str, incoming: usize) -> Vec<u64> {
        let Ok(limit) = usize::try_from(self.config.max_msgs_per_subject) else {
            return Vec::new();
        };
        self.on(subject)
            .rev()
            .skip(limit - incoming)
            .map(|message| message.seq)
            .collect()
    }

    /// Brings `subjects` within their own limit, and then the stream within its limits.
    fn enforce(&mut self, subjects: &[&str]) {
        for subject in subjects {
            let surplus = self.surplus(subject, 0);
            if !surplus.is_empty() {
                self.messages
                    .retain(|message| !surplus.contains(&message.seq));
            }
        }
        while self.exceeds(self.messages.iter()) {
            let mut stored = self.messages.iter();
            let Some(oldest) = stored.position(|message| !self.is_count(message)) else {
                break;
            };
            self.messages.remove(oldest);
        }
    }

    fn expire(&mut self) {
        let max_age = self.config.max_age as u64;
        let now = self.now;
        self.messages
            .retain(|message| max_age == 0 || message.time_unix_nanos + max_age > now);
    }

    /// The first answer to `write`, if it has an id that is still remembered.
    fn recall(&self, write: &Write) -> Option<Ack> {
        let (first, ack) = self.recall_id(write).or(self.recall_txn(write))?;
        Some(Ack {
            duplicate: true,
            mismatch: meaning(first) != meaning(write),
            ..ack.clone()
        })
    }

    fn recall_id(&self, write: &Write) -> Option<&FirstUse> {
        let (time, first_use) = self.ids.get(header_of(write, header::MSG_ID)?)?;
        (time + 3 * SECOND as u64 > self.now).then_some(first_use)
    }

    fn recall_txn(&self, write: &Write) -> Option<&FirstUse> {
        let wanted = header_of(write, header::TXN_ID)?;
        let mut recent = self.txns.get(&write.subject)?.iter().rev().take(2);
        let (_, first_use) = recent.find(|(id, _)| id == wanted)?;
        Some(first_use)
    }

    fn remember(&mut self, write: &Write, ack: &Ack) {
        let first_use = || (write.clone(), ack.clone());
        if let Some(id) = header_of(write, header::MSG_ID) {
            self.ids.insert(id.to_owned(), (self.now, first_use()));
        }
        if let Some(id) = header_of(write, header::TXN_ID) {
            let txns = self.txns.entry(write.subject.clone()).or_default();
            txns.push((id.to_owned(), first_use()));
        }
    }

    /// The message that `write` would store, and its ack.
    fn next_message(&self, write: &Write) -> (Message, Ack) {
        let mut message = Message {
            seq: self.last_seq + 1,
            subject: write.subject.clone(),
            headers: write.headers.clone(),
            body: write.body.clone(),
            time_unix_nanos: self.now,
        };
        let mut ack = Ack {
            seq: message.seq,
            ..Ack::default()
        };
        if self.config.allow_msg_counter {
            let amount: BigInt = write.incr.parse().unwrap();
            ack.val = (self.value(&write.subject).unwrap_or_default() + amount).to_string();
            let header = Header::new(header::INCR, &write.incr);
            message.headers.insert(0, header);
            message.body = format!(r#"{{"val":"{}"}}"#, ack.val).into();
        }
        (message, ack)
    }

    /// Whether the stream may not make room for `message`.
    fn is_full_for(&self, message: &Message, is_rollup: bool) -> bool {
        let subject = &message.subject;
        if self.config.allow_msg_counter {
            let newest = SUBJECTS.map(|subject| self.on(subject).next_back());
            let kept = newest.into_iter().flatten();
            return self.value(subject).is_none() && self.exceeds(kept.chain([message]));
        }

        let replaced = if is_rollup {
            self.on(subject).map(|old| old.seq).collect()
        } else {
            self.surplus(subject, 1)
        };
        let stored = self.messages.iter();
        let kept = stored.filter(|old| !replaced.contains(&old.seq));
        self.config.discard() == Discard::New && self.exceeds(kept.chain([message]))
    }

    fn write(&mut self, write: &Write) -> Result<Ack, Reason> {
        self.check_conditions(write)?;
        if let Some(duplicate) = self.recall(write) {
            return Ok(duplicate);
        }

        let is_rollup = header_of(write, header::ROLLUP).is_some();
        let (message, ack) = self.next_message(write);
        if size(&message) > settings::limit(self.config.max_bytes) {
            return Err(Reason::MessageTooLarge);
        }
        if self.is_full_for(&message, is_rollup) {
            return Err(Reason::StoreRefused);
        }

        self.last_seq += 1;
        if is_rollup {
            self.messages.retain(|old| old.subject != write.subject);
        }
        self.unwatched.push(message.clone());
        self.messages.push(message.clone());
        if self.config.retention() == Retention::Interest && !self.is_wanted(&message) {
            self.messages.pop();
        }
        self.enforce(&[&write.subject]);
        self.remember(write, &ack);
        Ok(ack)
    }

    /// Returns how many messages have gone.
    fn purge(&mut self, filter: &str, seq: u64, keep: u64) -> u64 {
        let purges_all = filter == ">" && keep == 0 && (seq == 0 || seq > self.last_seq);
        if purges_all && !self.messages.is_empty() {
            self.has_lost_revisions |= !self.unwatched.is_empty();
            self.unwatched.clear();
        }

        let mut purged = Vec::new();
        for message in &self.messages {
            if matches(filter, &message.subject) && (seq == 0 || message.seq < seq) {
                purged.push(message.seq);
            }
        }
        purged.truncate(purged.len().saturating_sub(keep as usize));
        self.messages
            .retain(|message| purged.binary_search(&message.seq).is_err());
        purged.len() as u64
    }

    /// Deletes the message at `place` among those that are stored.
    fn delete(&mut self, place: usize) -> Result<(), Reason> {
        let message = self.messages.get(place).ok_or(Reason::MessageNotFound)?;
        if self.is_count(message) {
            return Err(Reason::MessageDeleteFailed);
        }
        self.messages.remove(place);
        Ok(())
    }

    fn publish(&mut self, writes: Vec<Write>) -> (Kind, Vec<Verdict>) {
        let mut verdicts = Vec::new();
        for write in &writes {
            verdicts.push(Verdict::of_write(self.write(write)));
        }
        (publish(writes), verdicts)
    }

    /// Carries `op` out. Returns the command for the core, and what must come of it.
    fn run(&mut self, op: &Op, holds: Holds, bench: &mut Bench) -> (Kind, Vec<Verdict>) {
        match *op {
            Op::Write(ref burst) => self.publish(burst.writes(self.config.allow_msg_counter)),
            Op::Key(subject, op) => self.publish(vec![self.key_write(SUBJECTS[subject], op)]),
            Op::Purge { filter, seq, keep } => {
                let filter = FILTERS[filter];
                let count = self.purge(filter, seq, keep);
                (purge(filter, seq, keep), vec![Verdict::Number(count)])
            }
            Op::Delete(fraction) => {
                let place = self.messages.len() * usize::from(fraction) / 256;
                let seq = self.messages.get(place).map_or(1, |message| message.seq);
                let verdict = Verdict::of_number(self.delete(place).map(|()| 0));
                (Kind::DeleteMessage(seq), vec![verdict])
            }
            Op::Reset(subject) => {
                let subject = SUBJECTS[subject];
                let verdict = Verdict::of_number(self.reset(subject));
                (Kind::ResetCounter(subject.into()), vec![verdict])
            }
            Op::Consume(ref op) => {
                let (kind, verdict) = self.consume(op);
                (kind, vec![verdict.unwrap_or_else(Verdict::Refused)])
            }
            Op::Edit(ref limits) => {
                self.config = limits.config(holds);
                self.enforce(&SUBJECTS);
                self.expire();
                let edit = bench.edit_command(self.config.clone());
                (edit, vec![Verdict::Number(0)])
            }
        }
    }

    fn reset(&mut self, subject: &str) -> Result<u64, Reason> {
        if !self.config.allow_msg_counter {
            return Err(Reason::CountersDisabled);
        }
        let value = self.value(subject).ok_or(Reason::CounterNotFound)?;
        let subtraction = incr(subject, format!("{:+}", -value));
        let seq = self
            .write(&with(subtraction, header::ADJUSTMENT, "reset"))?
            .seq;
        self.purge(subject, seq, 0);
        Ok(seq)
    }

    fn state(&self) -> StreamState {
        let first_seq = match self.messages.first() {
            Some(first) => first.seq,
            None if self.last_seq == 0 => 0,
            None => self.last_seq + 1,
        };
        let messages = self.messages.len() as u64;
        StreamState {
            messages,
            bytes: self.messages.iter().map(size).sum(),
            first_seq,
            last_seq: self.last_seq,
            consumer_count: self.consumers.len() as u64,
            num_subjects: self.subjects(&[">"]).len() as u64,
            num_deleted: if messages == 0 {
                0
            } else {
                self.last_seq + 1 - first_seq - messages
            },
        }
    }

    fn subjects(&self, filters: &[&str]) -> Vec<(String, u64, String)> {
        let mut subjects = Vec::new();
        for subject in SUBJECTS {
            let is_wanted = filters.iter().any(|filter| matches(filter, subject));
            if is_wanted && let Some(last) = self.on(subject).next_back() {
                let mut value = String::new();
                if self.config.allow_msg_counter {
                    value = val_of(last);
                }
                subjects.push((subject.to_owned(), self.on(subject).count() as u64, value));
            }
        }
        subjects
    }
}
