//! The model's consumers, and the retention that rests on them.

use std::collections::BTreeSet;

use tallystream_proto::{
    subject::overlap,
    v1::{AckKind, AckPolicy, DeliverPolicy, SequencePair},
};

use super::*;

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

pub fn op() -> impl Strategy<Value = ConsumerOp> {
    use prop::sample::select;
    let (all, explicit) = (DeliverPolicy::All, AckPolicy::Explicit);
    let starts = [
        all,
        all,
        all,
        DeliverPolicy::Last,
        DeliverPolicy::New,
        DeliverPolicy::ByStartSequence,
        DeliverPolicy::LastPerSubject,
    ];
    let name = || select(NAMES.to_vec());
    let policies = (
        select(starts.to_vec()),
        select(vec![
            explicit,
            explicit,
            explicit,
            AckPolicy::All,
            AckPolicy::None,
        ]),
    );
    let limits = (select(vec![-1, 1, 2]), select(vec![3, 1000, -1]));
    let config = (
        name(),
        select(FILTER_SETS.to_vec()),
        policies,
        limits,
        1..300u64,
    )
        .prop_map(
            |(name, filters, (start, ack), (max_deliver, max_ack_pending), seq)| ConsumerConfig {
                name: name.into(),
                filter_subjects: filters.iter().map(|filter| filter.to_string()).collect(),
                deliver_policy: start.into(),
                opt_start_seq: if start == DeliverPolicy::ByStartSequence {
                    seq
                } else {
                    0
                },
                ack_policy: ack.into(),
                ack_wait: 2 * SECOND,
                max_deliver,
                max_ack_pending,
                // A large batch of large bodies would be cut short.
                headers_only: true,
                ..ConsumerConfig::default()
            },
        );
    let kinds = vec![
        AckKind::Ack,
        AckKind::Ack,
        AckKind::Ack,
        AckKind::Nak,
        AckKind::Progress,
        AckKind::Term,
    ];
    prop_oneof![
        5 => config.prop_map(|config| ConsumerOp::Create(config.into())),
        1 => name().prop_map(ConsumerOp::Delete),
        10 => (name(), select(vec![1, 2, 7, 600])).prop_map(|(name, batch)| ConsumerOp::Fetch(name, batch)),
        10 => (name(), any::<u8>(), select(kinds)).prop_map(|(name, which, kind)| ConsumerOp::Answer(name, which, kind)),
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
    latest_upto: u64,
    delivered: SequencePair,
    unacked: BTreeMap<u64, Unacked>,
    spent: BTreeSet<u64>,
}

impl Consumer {
    fn covers(&self, message: &Message) -> bool {
        let filters = &self.config.filter_subjects;
        filters.is_empty()
            || filters
                .iter()
                .any(|filter| matches(filter, &message.subject))
    }

    fn is_ahead(&self, message: &Message, all: &[Message]) -> bool {
        let later = || all[all.partition_point(|other| other.seq <= message.seq)..].iter();
        let is_superseded = || {
            later()
                .take_while(|other| other.seq <= self.latest_upto)
                .any(|other| other.subject == message.subject)
        };
        message.seq > self.delivered.stream_seq && self.covers(message) && !is_superseded()
    }

    fn backlog(&self, all: &[Message]) -> Vec<u64> {
        all.iter()
            .filter(|message| self.is_ahead(message, all))
            .map(|message| message.seq)
            .collect()
    }

    fn fetch(&mut self, batch: usize, all: &[Message], now: u64) -> Vec<[u64; 4]> {
        let due = self
            .unacked
            .iter()
            .filter(|(_, item)| item.due_at <= now)
            .map(|(seq, _)| *seq);
        let backlog = self.backlog(all);
        let room = match self.config.ack_policy() {
            AckPolicy::None => usize::MAX,
            _ => (settings::limit(self.config.max_ack_pending) as usize)
                .saturating_sub(self.unacked.len()),
        };
        let seqs: Vec<_> = due
            .chain(backlog.iter().copied().take(room))
            .take(batch)
            .collect();
        let deliver = |seq: u64| {
            let consumer_seq = self.delivered.consumer_seq + 1;
            self.delivered = SequencePair {
                consumer_seq,
                stream_seq: self.delivered.stream_seq.max(seq),
            };
            let item = self.unacked.entry(seq).or_insert(Unacked {
                first_consumer_seq: consumer_seq,
                deliveries: 0,
                due_at: 0,
            });
            (item.deliveries, item.due_at) = (item.deliveries + 1, now + 2 * SECOND as u64);
            let pending = backlog.len()
                - backlog.partition_point(|other| *other <= self.delivered.stream_seq);
            [seq, consumer_seq, item.deliveries, pending as u64]
        };
        let deliveries = seqs.into_iter().map(deliver).collect();
        self.unacked
            .retain(|_, _| self.config.ack_policy() != AckPolicy::None);
        deliveries
    }
}

impl Model {
    pub(super) fn is_wanted(&self, message: &Message) -> bool {
        self.consumers.values().any(|consumer| {
            consumer.unacked.contains_key(&message.seq)
                || consumer.spent.contains(&message.seq)
                || consumer.is_ahead(message, &self.messages)
        })
    }

    /// Draws the consequences of whatever has happened.
    pub(super) fn review_consumers(&mut self) {
        if self.config.retention() == Retention::Interest {
            self.messages = self
                .messages
                .iter()
                .filter(|message| self.is_wanted(message))
                .cloned()
                .collect();
        }
        let is_stored = |seq: &u64| {
            self.messages
                .binary_search_by_key(seq, |message| message.seq)
                .is_ok()
        };
        for consumer in self.consumers.values_mut() {
            let most = settings::limit(consumer.config.max_deliver);
            let over = consumer.unacked.extract_if(.., |_, item| {
                item.deliveries >= most && item.due_at <= self.now
            });
            consumer.spent.extend(over.map(|(seq, _)| seq));
            consumer.unacked.retain(|seq, _| is_stored(seq));
            consumer.spent.retain(is_stored);
        }
    }

    pub(super) fn consume(&mut self, op: &ConsumerOp) -> (Kind, Result<Verdict, Reason>) {
        let (done, missing) = (Verdict::Number(0), Reason::ConsumerNotFound);
        match *op {
            ConsumerOp::Create(ref config) => {
                (create(*config.clone()), self.create(config).map(|()| done))
            }
            ConsumerOp::Delete(name) => (
                Kind::DeleteConsumer(named(name)),
                self.consumers.remove(name).map(|_| done).ok_or(missing),
            ),
            ConsumerOp::Fetch(name, batch) => {
                let fetched = self
                    .consumers
                    .get_mut(name)
                    .map(|consumer| consumer.fetch(batch as usize, &self.messages, self.now));
                let verdict = fetched.map(|fetched| {
                    if fetched.is_empty() {
                        done
                    } else {
                        Verdict::Deliveries(fetched)
                    }
                });
                (fetch(name, batch), verdict.ok_or(missing))
            }
            ConsumerOp::Answer(name, which, kind) => {
                let Some(consumer) = self.consumers.get_mut(name) else {
                    return (answer(name, [1], kind), Err(missing));
                };
                let open: Vec<_> = consumer
                    .unacked
                    .keys()
                    .chain(&consumer.spent)
                    .copied()
                    .collect();
                let seq = open
                    .get(open.len() * usize::from(which) / 256)
                    .copied()
                    .unwrap_or(0);
                if let AckKind::Nak | AckKind::Progress = kind {
                    let delay = if kind == AckKind::Nak {
                        0
                    } else {
                        2 * SECOND as u64
                    };
                    consumer
                        .unacked
                        .entry(seq)
                        .and_modify(|item| item.due_at = self.now + delay);
                } else {
                    let covers_earlier =
                        kind == AckKind::Ack && consumer.config.ack_policy() == AckPolicy::All;
                    consumer
                        .unacked
                        .retain(|other, _| *other > seq || *other < seq && !covers_earlier);
                    consumer
                        .spent
                        .retain(|other| *other > seq || *other < seq && !covers_earlier);
                    self.messages.retain(|message| {
                        message.seq != seq || self.config.retention() != Retention::Workqueue
                    });
                }
                (answer(name, [seq], kind), Ok(done))
            }
        }
    }

    fn create(&mut self, config: &ConsumerConfig) -> Result<(), Reason> {
        if let Some(existing) = self.consumers.get(&config.name) {
            return if existing.config == *config {
                Ok(())
            } else {
                Err(Reason::ConsumerExists)
            };
        }
        let ours = &config.filter_subjects;
        let clashes = |other: &Consumer| {
            let theirs = &other.config.filter_subjects;
            theirs.is_empty()
                || ours
                    .iter()
                    .any(|ours| theirs.iter().any(|theirs| overlap(ours, theirs)))
        };
        let flaws = [
            (
                config.ack_policy() != AckPolicy::Explicit,
                Reason::WorkQueueNeedsExplicitAck,
            ),
            (
                config.deliver_policy() != DeliverPolicy::All,
                Reason::WorkQueueNeedsDeliverAll,
            ),
            (
                ours.is_empty() && !self.consumers.is_empty(),
                Reason::WorkQueueAlreadyHasConsumer,
            ),
            (
                self.consumers.values().any(clashes),
                Reason::WorkQueueFiltersOverlap,
            ),
        ];
        if let Some((_, flaw)) = flaws
            .into_iter()
            .find(|(found, _)| *found && self.config.retention() == Retention::Workqueue)
        {
            return Err(flaw);
        }
        let mut consumer = Consumer {
            config: config.clone(),
            ..Consumer::default()
        };
        consumer.delivered.stream_seq = match config.deliver_policy() {
            DeliverPolicy::New => self.last_seq,
            DeliverPolicy::ByStartSequence => config.opt_start_seq - 1,
            DeliverPolicy::Last => self
                .messages
                .iter()
                .rfind(|message| consumer.covers(message))
                .map_or(self.last_seq, |last| last.seq - 1),
            _ => 0,
        };
        consumer.latest_upto = if config.deliver_policy() == DeliverPolicy::LastPerSubject {
            self.last_seq
        } else {
            0
        };
        self.consumers.insert(config.name.clone(), consumer);
        Ok(())
    }

    pub(super) fn compare_consumers(&self, bench: &Bench) -> Result<(), TestCaseError> {
        for (name, consumer) in &self.consumers {
            let (info, backlog) = (bench.consumer(name), consumer.backlog(&self.messages));
            let floor =
                consumer
                    .unacked
                    .first_key_value()
                    .map_or(consumer.delivered, |(seq, first)| SequencePair {
                        consumer_seq: first.first_consumer_seq - 1,
                        stream_seq: seq - 1,
                    });
            let redelivered = consumer
                .unacked
                .values()
                .filter(|item| item.deliveries > 1)
                .count();
            prop_assert_eq!(
                (info.delivered, info.ack_floor),
                (Some(consumer.delivered), Some(floor))
            );
            prop_assert_eq!(
                [info.num_pending, info.num_ack_pending, info.num_redelivered],
                [backlog.len(), consumer.unacked.len(), redelivered].map(|count| count as u64)
            );
            // A reader that waits is woken whenever there is something for it.
            let has_room =
                (consumer.unacked.len() as u64) < settings::limit(consumer.config.max_ack_pending);
            let is_ready = has_room && !backlog.is_empty()
                || consumer
                    .unacked
                    .values()
                    .any(|item| item.due_at <= self.now);
            prop_assert_eq!(
                bench
                    .ask(query::Kind::Readiness(named(name)))
                    .idle
                    .is_none(),
                is_ready
            );
        }
        Ok(())
    }
}
