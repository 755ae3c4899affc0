//! Holds the core against a model that keeps every message in one list and does everything the slow
//! way.

mod consumers;
mod keys;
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

/// The write that first had an id, and its answer.
type FirstUse = (Write, Ack);

#[derive(Default)]
struct Model {
    config: StreamConfig,
    messages: Vec<Message>,
    last_seq: u64,
    now: u64,
    ids: BTreeMap<String, (u64, FirstUse)>,
    txns: BTreeMap<String, Vec<(String, FirstUse)>>,
    consumers: BTreeMap<String, Consumer>,
    /// What a watch has yet to be given, and whether a purge of everything has taken some of that.
    unwatched: Vec<Message>,
    has_lost_revisions: bool,
}

fn size(message: &Message) -> u64 {
    let headers: usize = message
        .headers
        .iter()
        .map(|header| header.name.len() + header.value.len() + 4)
        .sum();
    (30 + message.subject.len() + message.body.len() + if headers > 0 { headers + 16 } else { 0 })
        as u64
}

/// What an id stands for.
fn meaning(write: &Write) -> (&str, Option<BigInt>, &[u8], Option<&Header>) {
    let operation = write
        .headers
        .iter()
        .find(|header| header.name == header::KV_OPERATION);
    (
        &write.subject,
        write.incr.parse().ok(),
        &write.body,
        operation,
    )
}

fn val_of(message: &Message) -> String {
    serde_json::from_slice::<serde_json::Value>(&message.body).unwrap()["val"]
        .as_str()
        .unwrap()
        .to_owned()
}

impl Model {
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

    fn is_count(&self, message: &Message) -> bool {
        self.config.allow_msg_counter
            && self.on(&message.subject).next_back().unwrap().seq == message.seq
    }

    fn exceeds<'a>(&self, messages: impl Iterator<Item = &'a Message>) -> bool {
        if self.config.max_msgs < 0 && self.config.max_bytes < 0 {
            return false;
        }
        let (count, bytes) = messages.fold((0, 0), |(count, bytes), message| {
            (count + 1, bytes + size(message))
        });
        count > settings::limit(self.config.max_msgs)
            || bytes > settings::limit(self.config.max_bytes)
    }

    /// The sequences that are over the limit of `subject`.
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

    fn enforce(&mut self, subjects: &[&str]) {
        for subject in subjects {
            let surplus = self.surplus(subject, 0);
            if !surplus.is_empty() {
                self.messages
                    .retain(|message| !surplus.contains(&message.seq));
            }
        }
        while self.exceeds(self.messages.iter())
            && let Some(index) = self
                .messages
                .iter()
                .position(|message| !self.is_count(message))
        {
            self.messages.remove(index);
        }
    }

    fn expire(&mut self) {
        let (max_age, now) = (self.config.max_age as u64, self.now);
        self.messages
            .retain(|message| max_age == 0 || message.time_unix_nanos + max_age > now);
    }

    fn write(&mut self, write: &Write) -> Result<Ack, Reason> {
        self.check_conditions(write)?;
        let header = |name| {
            write
                .headers
                .iter()
                .find(|header| header.name == name)
                .map(|header| header.value.clone())
        };
        let is_rollup = header(header::ROLLUP).is_some();
        let (msg_id, txn_id) = (header(header::MSG_ID), header(header::TXN_ID));
        let by_id = msg_id
            .as_ref()
            .and_then(|id| self.ids.get(id))
            .filter(|(time, _)| time + 3 * SECOND as u64 > self.now);
        let mut recent = self
            .txns
            .get(&write.subject)
            .into_iter()
            .flatten()
            .rev()
            .take(2);
        let by_txn = recent.find(|(id, _)| Some(id) == txn_id.as_ref());
        if let Some((first, ack)) = by_id
            .map(|(_, first)| first)
            .or(by_txn.map(|(_, first)| first))
        {
            return Ok(Ack {
                duplicate: true,
                mismatch: meaning(first) != meaning(write),
                ..ack.clone()
            });
        }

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
            ack.val = (self.value(&write.subject).unwrap_or_default()
                + write.incr.parse::<BigInt>().unwrap())
            .to_string();
            message
                .headers
                .insert(0, Header::new(header::INCR, &write.incr));
            message.body = format!(r#"{{"val":"{}"}}"#, ack.val).into();
        }
        if size(&message) > settings::limit(self.config.max_bytes) {
            return Err(Reason::MessageTooLarge);
        }
        let is_refused = if self.config.allow_msg_counter {
            let newest = SUBJECTS
                .iter()
                .filter_map(|subject| self.on(subject).next_back());
            self.value(&write.subject).is_none() && self.exceeds(newest.chain([&message]))
        } else {
            let surplus = if is_rollup {
                self.on(&write.subject).map(|old| old.seq).collect()
            } else {
                self.surplus(&write.subject, 1)
            };
            let kept = self
                .messages
                .iter()
                .filter(|message| !surplus.contains(&message.seq));
            self.config.discard() == Discard::New && self.exceeds(kept.chain([&message]))
        };
        if is_refused {
            return Err(Reason::StoreRefused);
        }
        self.last_seq += 1;
        self.messages
            .retain(|old| !is_rollup || old.subject != write.subject);
        self.unwatched.push(message.clone());
        self.messages.push(message);
        if self.config.retention() == Retention::Interest
            && !self.is_wanted(self.messages.last().unwrap())
        {
            self.messages.pop();
        }
        self.enforce(&[&write.subject]);
        self.ids
            .extend(msg_id.map(|id| (id, (self.now, (write.clone(), ack.clone())))));
        self.txns
            .entry(write.subject.clone())
            .or_default()
            .extend(txn_id.map(|id| (id, (write.clone(), ack.clone()))));
        Ok(ack)
    }

    fn purge(&mut self, filter: &str, seq: u64, keep: u64) -> u64 {
        if filter == ">"
            && keep == 0
            && (seq == 0 || seq > self.last_seq)
            && !self.messages.is_empty()
        {
            self.has_lost_revisions |= !std::mem::take(&mut self.unwatched).is_empty();
        }
        let matching = self
            .messages
            .iter()
            .filter(|message| matches(filter, &message.subject) && (seq == 0 || message.seq < seq));
        let mut doomed: Vec<_> = matching
            .rev()
            .skip(keep as usize)
            .map(|message| message.seq)
            .collect();
        doomed.reverse();
        self.messages
            .retain(|message| doomed.binary_search(&message.seq).is_err());
        doomed.len() as u64
    }

    /// Carries `op` out, and gives the command for the core and what must come of it.
    fn run(&mut self, op: &Op, holds: Holds, bench: &mut Bench) -> (Kind, Vec<Verdict>) {
        let counters = self.config.allow_msg_counter;
        let one = |result: Result<u64, Reason>| {
            vec![result.map_or_else(Verdict::Refused, Verdict::Number)]
        };
        match *op {
            Op::Write {
                count,
                first,
                stride,
                amount,
                msg_id,
                txn_id,
            } => {
                let write = |nth: usize| {
                    let subject = SUBJECTS[(first + nth * stride) % SUBJECTS.len()];
                    let body_bytes =
                        amount.unsigned_abs() as usize % if count == 1 { 40_000 } else { 300 };
                    let mut write = if counters {
                        incr(subject, amount)
                    } else {
                        plain(subject, vec![nth as u8; body_bytes])
                    };
                    for (name, id) in [
                        (header::MSG_ID, msg_id),
                        (header::TXN_ID, txn_id.filter(|_| counters)),
                    ] {
                        write.headers.extend(
                            id.filter(|_| count == 1)
                                .map(|id| Header::new(name, id.to_string())),
                        );
                    }
                    write
                };
                let writes: Vec<_> = (0..count).map(write).collect();
                let verdicts = writes.iter().map(|write| {
                    self.write(write)
                        .map_or_else(Verdict::Refused, Verdict::Ack)
                });
                (publish(writes.clone()), verdicts.collect())
            }
            Op::Purge { filter, seq, keep } => (
                purge(FILTERS[filter], seq, keep),
                one(Ok(self.purge(FILTERS[filter], seq, keep))),
            ),
            Op::Delete(fraction) => {
                let index = self.messages.len() * usize::from(fraction) / 256;
                let seq = self.messages.get(index).map_or(1, |message| message.seq);
                let result = match self.messages.get(index) {
                    None => Err(Reason::MessageNotFound),
                    Some(message) if self.is_count(message) => Err(Reason::MessageDeleteFailed),
                    Some(_) => Ok(self.messages.remove(index)).map(|_| 0),
                };
                (Kind::DeleteMessage(seq), one(result))
            }
            Op::Reset(subject) => (
                Kind::ResetCounter(SUBJECTS[subject].into()),
                one(self.reset(SUBJECTS[subject])),
            ),
            Op::Consume(ref op) => {
                let (kind, verdict) = self.consume(op);
                (kind, vec![verdict.unwrap_or_else(Verdict::Refused)])
            }
            Op::Key(subject, op) => {
                let write = self.key_write(SUBJECTS[subject], op);
                let verdict = self
                    .write(&write)
                    .map_or_else(Verdict::Refused, Verdict::Ack);
                (publish(vec![write]), vec![verdict])
            }
            Op::Edit(ref limits) => {
                self.config = limits.config(holds);
                self.enforce(&SUBJECTS);
                self.expire();
                (bench.edit_command(self.config.clone()), one(Ok(0)))
            }
        }
    }

    fn reset(&mut self, subject: &str) -> Result<u64, Reason> {
        if !self.config.allow_msg_counter {
            return Err(Reason::CountersDisabled);
        }
        let value = self.value(subject).ok_or(Reason::CounterNotFound)?;
        let seq = self.write(&incr(subject, format!("{:+}", -value)))?.seq;
        self.purge(subject, seq, 0);
        Ok(seq)
    }

    fn state(&self) -> StreamState {
        let first_seq = self
            .messages
            .first()
            .map_or(self.last_seq + u64::from(self.last_seq > 0), |first| {
                first.seq
            });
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
        let wanted = SUBJECTS
            .into_iter()
            .filter(|subject| filters.iter().any(|filter| matches(filter, subject)));
        let state = |subject: &str| {
            let val = self
                .on(subject)
                .next_back()
                .map(|last| self.config.allow_msg_counter.then(|| val_of(last)))?;
            Some((
                subject.to_owned(),
                self.on(subject).count() as u64,
                val.unwrap_or_default(),
            ))
        };
        wanted.filter_map(state).collect()
    }
}

fn verdicts(outcome: Outcome) -> Vec<Verdict> {
    match outcome.refusal {
        Some(refusal) => vec![Verdict::Refused(refusal.reason())],
        None if !outcome.deliveries.is_empty() => {
            let deliveries = outcome.deliveries.into_iter();
            vec![Verdict::Deliveries(
                deliveries
                    .map(|it| {
                        [
                            it.message.unwrap().seq,
                            it.consumer_seq,
                            it.deliveries,
                            it.pending,
                        ]
                    })
                    .collect(),
            )]
        }
        None if !outcome.consumer.is_empty() => vec![Verdict::Number(0)],
        None if outcome.results.is_empty() => vec![Verdict::Number(outcome.number)],
        None => {
            let results = outcome
                .results
                .into_iter()
                .map(|result| result.into_result());
            results
                .map(|result| {
                    result.map_or_else(|error| Verdict::Refused(error.reason()), Verdict::Ack)
                })
                .collect()
        }
    }
}

type Round = (u64, Vec<Op>, usize, usize);

fn check((holds, limits, rounds): (Holds, Limits, Vec<Round>)) -> Result<(), TestCaseError> {
    let config = limits.config(holds);
    let mut bench = Bench::new(config.clone());
    let (mut model, mut watched) = (
        Model {
            config,
            ..Model::default()
        },
        Default::default(),
    );
    for (seconds, ops, filter, other_filter) in rounds {
        bench.wait(Duration::from_secs(seconds));
        model.now = bench.now;
        model.expire();
        model.review_consumers();
        let run = |op| (model.run(op, holds, &mut bench), model.review_consumers()).0;
        let (kinds, expected): (Vec<_>, Vec<_>) = ops.iter().map(run).unzip();
        let outcomes = bench.run_all(
            kinds
                .into_iter()
                .map(|kind| Command {
                    kind: Some(kind),
                    ..Default::default()
                })
                .collect(),
        );
        prop_assert_eq!(
            outcomes.into_iter().map(verdicts).collect::<Vec<_>>(),
            expected
        );

        prop_assert_eq!(bench.state(), model.state());
        model.compare_consumers(&bench)?;
        if holds == Holds::Keys {
            model.compare_keys(&bench, &mut watched)?;
        }
        let since = model.now - seconds * SECOND as u64;
        let first = bench.ask(query::Kind::Scan(Scan {
            from_time: since,
            to: u64::MAX,
            limit: 1,
            ..Scan::default()
        }));
        prop_assert_eq!(
            first.messages.first(),
            model
                .messages
                .iter()
                .find(|message| message.time_unix_nanos >= since)
        );
        let filters = [FILTERS[filter], FILTERS[other_filter]];
        prop_assert_eq!(bench.subjects(&filters), model.subjects(&filters));
        let matching = |filter| {
            model
                .messages
                .iter()
                .filter(move |message| matches(filter, &message.subject))
        };
        prop_assert!(
            bench
                .scan(filters[0], false)
                .iter()
                .eq(matching(filters[0])),
            "forward by {}",
            filters[0]
        );
        prop_assert!(
            bench
                .scan(filters[1], true)
                .iter()
                .eq(matching(filters[1]).rev()),
            "backward by {}",
            filters[1]
        );
    }

    // Removing the messages one by one must leave no row of theirs behind.
    for filter in ["*", "*.*"] {
        bench.run(purge(filter, 0, 0)).unwrap();
    }
    bench.wait(crate::stream::bounds::WATCH_GRACE);
    // A consumer lets go of its deliveries of removed messages when it is next read.
    for name in model.consumers.keys() {
        bench.run(fetch(name, 0)).unwrap();
    }
    let epochs = crate::stream::tables::Epoch::new(0).prefix()[0];
    prop_assert_eq!(
        bench
            .rows
            .by_key
            .keys()
            .filter(|key| key[0] == epochs)
            .collect::<Vec<_>>(),
        Vec::<&Key>::new()
    );
    Ok(())
}

#[test]
fn the_core_agrees_with_the_model() {
    let round = (
        0..3u64,
        prop::collection::vec(op(), 1..9),
        0..6usize,
        0..6usize,
    );
    let strategy = (holds(), limits(), prop::collection::vec(round, 1..25));
    seeded_runner(64).run(&strategy, check).unwrap();
}
