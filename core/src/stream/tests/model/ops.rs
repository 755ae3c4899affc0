//! The settings and operations that the test draws.

use super::*;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Holds {
    Counters,
    Messages(Retention),
    Keys,
}

pub fn holds() -> impl Strategy<Value = Holds> {
    let [limits, interest, queue] =
        [Retention::Limits, Retention::Interest, Retention::Workqueue].map(Holds::Messages);
    prop::sample::select(vec![
        Holds::Counters,
        Holds::Counters,
        limits,
        interest,
        interest,
        queue,
        Holds::Keys,
        Holds::Keys,
    ])
}

#[derive(Debug, Clone)]
pub enum Op {
    /// This many writes, which go round the subjects with a stride. Only a single one carries the
    /// ids.
    Write {
        count: usize,
        first: usize,
        stride: usize,
        amount: i128,
        msg_id: Option<u8>,
        txn_id: Option<u8>,
    },
    Purge {
        filter: usize,
        seq: u64,
        keep: u64,
    },
    /// Of the stored messages, the one at this fraction of 256.
    Delete(u8),
    Reset(usize),
    Edit(Limits),
    Consume(consumers::ConsumerOp),
    Key(usize, KeyOp),
}

#[derive(Debug, Clone)]
pub struct Limits {
    max_msgs: i64,
    max_bytes: i64,
    per_subject: i64,
    max_age: i64,
    discard_new: bool,
}

impl Limits {
    pub fn config(&self, holds: Holds) -> StreamConfig {
        let counters = holds == Holds::Counters;
        let config = StreamConfig {
            max_msgs: self.max_msgs,
            max_bytes: self.max_bytes,
            max_msgs_per_subject: self.per_subject,
            max_age: self.max_age * SECOND,
            discard: if self.discard_new && !counters {
                Discard::New
            } else {
                Discard::Old
            }
            .into(),
            duplicate_window: 3 * SECOND,
            txn_history: 2,
            retention: if let Holds::Messages(retention) = holds {
                retention
            } else {
                Retention::Limits
            }
            .into(),
            bucket: if holds == Holds::Keys { "B" } else { "" }.into(),
            allow_rollup_hdrs: true,
            ..settings(counters)
        };
        settings::normalize(config, 1).unwrap()
    }
}

pub fn limits() -> impl Strategy<Value = Limits> {
    let limit = |small, large| prop_oneof![3 => Just(-1), 1 => 1..small, 1 => small..large];
    (
        limit(8i64, 1500i64),
        limit(600, 40_000),
        limit(4, 80),
        prop_oneof![Just(0), 3..8i64],
        any::<bool>(),
    )
        .prop_map(
            |(max_msgs, max_bytes, per_subject, max_age, discard_new)| Limits {
                max_msgs,
                max_bytes,
                per_subject,
                max_age,
                discard_new,
            },
        )
}

pub fn op() -> impl Strategy<Value = Op> {
    let count = prop_oneof![12 => Just(1), 3 => 2..80usize, 1 => 400..700usize];
    let amount = prop_oneof![4 => -9..9i128, 1 => any::<i128>(), 1 => Just(i128::from(i64::MAX))];
    let id = || proptest::option::of(0..5u8);
    prop_oneof![
        12 => (count, 0..5usize, 0..3usize, amount, id(), id()).prop_map(|(count, first, stride, amount, msg_id, txn_id)| {
            Op::Write { count, first, stride, amount, msg_id, txn_id }
        }),
        1 => (0..6usize, 0..900u64).prop_map(|(filter, seq)| Op::Purge { filter, seq, keep: 0 }),
        1 => (0..6usize, 0..50u64).prop_map(|(filter, keep)| Op::Purge { filter, seq: 0, keep: keep / 2 * (keep % 2) }),
        3 => any::<u8>().prop_map(Op::Delete),
        1 => (0..5usize).prop_map(Op::Reset),
        1 => limits().prop_map(Op::Edit),
        24 => consumers::op().prop_map(Op::Consume),
        6 => (0..5usize, keys::op()).prop_map(|(subject, op)| Op::Key(subject, op)),
    ]
}
