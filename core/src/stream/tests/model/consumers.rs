//! The model's consumers, and the retention that rests on them.

use std::collections::BTreeSet;

use proptest::sample::select;
use tallystream_proto::{
    subject::overlap,
    v1::{AckKind, AckPolicy, DeliverPolicy, SequencePair},
};

use super::*;

/// Every consumer's `ack_wait`, in nanoseconds.
const ACK_WAIT: u64 = 2 * SECOND as u64;
const NAMES: [&str; 3] = ["P", "Q", "R"];
const FILTER_SETS: [&[&str]; 6] = [&[], &[], &["a"], &["a.*"], &["ab", "b.x"], &["a", "*.x"]];

#[derive(Debug, Clone)]
pub enum ConsumerOp {
    Create(Box<ConsumerConfig>),
    Delete(&'static str),
    Fetch(&'static str, u32),
    /// For the message at this fraction of 256 of those that await an ack.
    Answer(&'static str, u8, AckKind),
}

fn name() -> impl Strategy<Value = &'static str> {
    select(NAMES.to_vec())
}

/// A consumer's settings. A choice that is listed several times is drawn that much more often.
fn config() -> impl Strategy<Value = ConsumerConfig> {
    let starts = vec![
        DeliverPolicy::All,
        DeliverPolicy::All,
        DeliverPolicy::All,
        DeliverPolicy::Last,
        DeliverPolicy::New,
        DeliverPolicy::ByStartSequence,
        DeliverPolicy::LastPerSubject,
    ];
    let ack_policies = vec![
        AckPolicy::Explicit,
        AckPolicy::Explicit,
        AckPolicy::Explicit,
        AckPolicy::All,
        AckPolicy::None,
    ];
    let filters = select(FILTER_SETS.to_vec());
    let policies = (select(starts), select(ack_policies));
    let limits = (select(vec![-1, 1, 2]), select(vec![3, 1000, -1]));

    let parts = (name(), filters, policies, limits, 1..300u64);
    parts.prop_map(|(name, filters, policies, limits, start_seq)| {
        let (start, ack_policy) = policies;
        let (max_deliver, max_ack_pending) = limits;
        let has_start_seq = start == DeliverPolicy::ByStartSequence;
        ConsumerConfig {
            name: name.into(),
            filter_subjects: filters.iter().map(|filter| filter.to_string()).collect(),
            deliver_policy: start.into(),
            opt_start_seq: if has_start_seq { start_seq } else { 0 },
            ack_policy: ack_policy.into(),
            ack_wait: ACK_WAIT as i64,
            max_deliver,
            max_ack_pending,
            // A large batch of large bodies would be cut short.
            headers_only: true,
            ..ConsumerConfig::default()
        }
    })
}

pub fn op() -> impl Strategy<Value = ConsumerOp> {
    let kinds = vec![
        AckKind::Ack,
        AckKind::Ack,
        AckKind::Ack,
        AckKind::Nak,
        AckKind::Progress,
        AckKind::Term,
    ];
    let fetches = (name(), select(vec![1, 2, 7, 600]));
    let answers = (name(), any::<u8>(), select(kinds));
    prop_oneof![
        5 => config().prop_map(|config| ConsumerOp::Create(config.into())),
        1 => name().prop_map(ConsumerOp::Delete),
        10 => fetches.prop_map(|(name, batch)| ConsumerOp::Fetch(name, batch)),
        10 => answers.prop_map(|(name, which, kind)| ConsumerOp::Answer(name, which, kind)),
    ]
}

struct Unacked {
    first_consumer_seq: u64,
    deliveries: u64,
    due_at: u64,
}

#[derive(Default)]
pub struct Consumer {
    config: ConsumerConfig,
    /// Of the messages up to this one, it wants only the last of each subject.
    latest_upto: u64,
    delivered: SequencePair,
    unacked: BTreeMap<u64, Unacked>,
    /// The messages that have had all of their deliveries, and no ack.
    exhausted: BTreeSet<u64>,
}

impl Consumer {
    fn covers(&self, message: &Message) -> bool {
        let filters = &self.config.filter_subjects;
        let is_match = |filter: &String| matches(filter, &message.subject);
        filters.is_empty() || filters.iter().any(is_match)
    }

    /// Whether the consumer has yet to deliver `message`, which is one of `all`, for the first
    /// time.
    fn is_ahead(&self, message: &Message, all: &[Message]) -> bool {
        if message.seq <= self.delivered.stream_seq || !self.covers(message) {
            return false;
        }
        let later = &all[all.partition_point(|other| other.seq <= message.seq)..];
        let mut rivals = later
            .iter()
            .take_while(|other| other.seq <= self.latest_upto);
        !rivals.any(|other| other.subject == message.subject)
    }

    fn backlog(&self, all: &[Message]) -> Vec<u64> {
        all.iter()
            .filter(|message| self.is_ahead(message, all))
            .map(|message| message.seq)
            .collect()
    }

    /// Returns what [`Verdict::Deliveries`] holds.
    fn fetch(&mut self, batch: usize, all: &[Message], now: u64) -> Vec<[u64; 4]> {
        let expects_acks = self.config.ack_policy() != AckPolicy::None;
        let mut room = usize::MAX;
        if expects_acks {
            let pending_max = settings::limit(self.config.max_ack_pending) as usize;
            room = pending_max.saturating_sub(self.unacked.len());
        }

        let backlog = self.backlog(all);
        let due = self.unacked.iter().filter(|(_, item)| item.due_at <= now);
        let mut seqs = Vec::from_iter(due.map(|(seq, _)| *seq));
        seqs.extend(backlog.iter().take(room));
        seqs.truncate(batch);

        let mut deliveries = Vec::new();
        for seq in seqs {
            let count = self.deliver(seq, now);
            let passed = backlog.partition_point(|other| *other <= self.delivered.stream_seq);
            let pending = (backlog.len() - passed) as u64;
            deliveries.push([seq, self.delivered.consumer_seq, count, pending]);
        }
        if !expects_acks {
            self.unacked.clear();
        }
        deliveries
    }

    /// Delivers the message `seq`, and returns how often it has been delivered.
    fn deliver(&mut self, seq: u64, now: u64) -> u64 {
        self.delivered.consumer_seq += 1;
        self.delivered.stream_seq = self.delivered.stream_seq.max(seq);

        let item = self.unacked.entry(seq).or_insert(Unacked {
            first_consumer_seq: self.delivered.consumer_seq,
            deliveries: 0,
            due_at: 0,
        });
        item.deliveries += 1;
        item.due_at = now + ACK_WAIT;
        item.deliveries
    }

    /// Of the messages that await an ack, the one at this `fraction` of 256, or 0 if there is none.
    fn awaiting_ack(&self, fraction: u8) -> u64 {
        let seqs = Vec::from_iter(self.unacked.keys().chain(&self.exhausted));
        let place = seqs.len() * usize::from(fraction) / 256;
        seqs.get(place).map_or(0, |seq| **seq)
    }

    /// Applies an ack of any `kind`, and says whether the consumer is done with the message.
    fn answer(&mut self, seq: u64, kind: AckKind, now: u64) -> bool {
        if let AckKind::Nak | AckKind::Progress = kind {
            let delay = if kind == AckKind::Nak { 0 } else { ACK_WAIT };
            if let Some(item) = self.unacked.get_mut(&seq) {
                item.due_at = now + delay;
            }
            return false;
        }

        let covers_earlier = kind == AckKind::Ack && self.config.ack_policy() == AckPolicy::All;
        let stays = |other: &u64| *other > seq || (*other < seq && !covers_earlier);
        self.unacked.retain(|other, _| stays(other));
        self.exhausted.retain(stays);
        true
    }

    fn ack_floor(&self) -> SequencePair {
        match self.unacked.first_key_value() {
            Some((seq, first)) => SequencePair {
                consumer_seq: first.first_consumer_seq - 1,
                stream_seq: seq - 1,
            },
            None => self.delivered,
        }
    }
}

impl Model {
    pub(super) fn is_wanted(&self, message: &Message) -> bool {
        self.consumers.values().any(|consumer| {
            consumer.unacked.contains_key(&message.seq)
                || consumer.exhausted.contains(&message.seq)
                || consumer.is_ahead(message, &self.messages)
        })
    }

    /// Removes the messages that nobody wants, and ends the deliveries that are over.
    pub(super) fn review_consumers(&mut self) {
        if self.config.retention() == Retention::Interest {
            let stored = self.messages.iter();
            let wanted = stored.filter(|message| self.is_wanted(message));
            self.messages = wanted.cloned().collect();
        }
        let is_stored = |seq: &u64| {
            self.messages
                .binary_search_by_key(seq, |message| message.seq)
                .is_ok()
        };
        for consumer in self.consumers.values_mut() {
            let max_deliver = settings::limit(consumer.config.max_deliver);
            let over = consumer.unacked.extract_if(.., |_, item| {
                item.deliveries >= max_deliver && item.due_at <= self.now
            });
            consumer.exhausted.extend(over.map(|(seq, _)| seq));
            consumer.unacked.retain(|seq, _| is_stored(seq));
            consumer.exhausted.retain(is_stored);
        }
    }

    /// Carries `op` out. Returns the command for the core, and what must come of it.
    pub(super) fn consume(&mut self, op: &ConsumerOp) -> (Kind, Result<Verdict, Reason>) {
        const DONE: Verdict = Verdict::Number(0);
        const MISSING: Result<Verdict, Reason> = Err(Reason::ConsumerNotFound);

        match *op {
            ConsumerOp::Create(ref config) => {
                let verdict = self.create(config).map(|()| DONE);
                (create(*config.clone()), verdict)
            }
            ConsumerOp::Delete(name) => {
                let command = Kind::DeleteConsumer(named(name));
                match self.consumers.remove(name) {
                    Some(_) => (command, Ok(DONE)),
                    None => (command, MISSING),
                }
            }
            ConsumerOp::Fetch(name, batch) => {
                let command = fetch(name, batch);
                let Some(consumer) = self.consumers.get_mut(name) else {
                    return (command, MISSING);
                };
                let deliveries = consumer.fetch(batch as usize, &self.messages, self.now);
                if deliveries.is_empty() {
                    return (command, Ok(DONE));
                }
                (command, Ok(Verdict::Deliveries(deliveries)))
            }
            ConsumerOp::Answer(name, which, kind) => {
                let Some(consumer) = self.consumers.get_mut(name) else {
                    return (answer(name, [1], kind), MISSING);
                };
                let seq = consumer.awaiting_ack(which);
                let is_done = consumer.answer(seq, kind, self.now);
                if is_done && self.config.retention() == Retention::Workqueue {
                    self.messages.retain(|message| message.seq != seq);
                }
                (answer(name, [seq], kind), Ok(DONE))
            }
        }
    }

    fn create(&mut self, config: &ConsumerConfig) -> Result<(), Reason> {
        if let Some(existing) = self.consumers.get(&config.name) {
            if existing.config != *config {
                return Err(Reason::ConsumerExists);
            }
            return Ok(());
        }
        if self.config.retention() == Retention::Workqueue {
            self.check_work_queue(config)?;
        }

        let mut consumer = Consumer {
            config: config.clone(),
            ..Consumer::default()
        };
        consumer.delivered.stream_seq = match config.deliver_policy() {
            DeliverPolicy::New => self.last_seq,
            DeliverPolicy::ByStartSequence => config.opt_start_seq - 1,
            DeliverPolicy::Last => {
                let mut stored = self.messages.iter();
                let last = stored.rfind(|message| consumer.covers(message));
                last.map_or(self.last_seq, |last| last.seq - 1)
            }
            _ => 0,
        };
        if config.deliver_policy() == DeliverPolicy::LastPerSubject {
            consumer.latest_upto = self.last_seq;
        }
        self.consumers.insert(config.name.clone(), consumer);
        Ok(())
    }

    fn check_work_queue(&self, config: &ConsumerConfig) -> Result<(), Reason> {
        if config.ack_policy() != AckPolicy::Explicit {
            return Err(Reason::WorkQueueNeedsExplicitAck);
        }
        if config.deliver_policy() != DeliverPolicy::All {
            return Err(Reason::WorkQueueNeedsDeliverAll);
        }
        if config.filter_subjects.is_empty() && !self.consumers.is_empty() {
            return Err(Reason::WorkQueueAlreadyHasConsumer);
        }

        for other in self.consumers.values() {
            let taken = &other.config.filter_subjects;
            let is_taken = |filter: &String| taken.iter().any(|taken| overlap(filter, taken));
            if taken.is_empty() || config.filter_subjects.iter().any(is_taken) {
                return Err(Reason::WorkQueueFiltersOverlap);
            }
        }
        Ok(())
    }

    pub(super) fn compare_consumers(&self, bench: &Bench) -> Result<(), TestCaseError> {
        for (name, consumer) in &self.consumers {
            let info = bench.consumer(name);
            let backlog = consumer.backlog(&self.messages);
            let unacked = || consumer.unacked.values();
            let redelivered = unacked().filter(|item| item.deliveries > 1).count();
            prop_assert_eq!(info.delivered, Some(consumer.delivered));
            prop_assert_eq!(info.ack_floor, Some(consumer.ack_floor()));
            prop_assert_eq!(info.num_pending, backlog.len() as u64);
            prop_assert_eq!(info.num_ack_pending, unacked().len() as u64);
            prop_assert_eq!(info.num_redelivered, redelivered as u64);

            // A reader that waits is woken whenever there is something for it.
            let pending_max = settings::limit(consumer.config.max_ack_pending);
            let has_new = !backlog.is_empty() && (unacked().len() as u64) < pending_max;
            let has_due = unacked().any(|item| item.due_at <= self.now);
            let readiness = bench.ask(query::Kind::Readiness(named(name)));
            prop_assert_eq!(readiness.idle.is_none(), has_new || has_due);
        }
        Ok(())
    }
}
