//! The settings and operations that the test draws.

use super::*;

/// What the stream under test holds.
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

/// One operation. Subjects and filters are given by their places in `SUBJECTS` and `FILTERS`.
#[derive(Debug, Clone)]
pub enum Op {
    Write(Burst),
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

/// Writes that go round the subjects with a stride. Only a lone write carries the ids.
#[derive(Debug, Clone)]
pub struct Burst {
    count: usize,
    first: usize,
    stride: usize,
    amount: i128,
    msg_id: Option<u8>,
    txn_id: Option<u8>,
}

impl Burst {
    /// The writes: increments if the stream has `counters`, and otherwise messages whose size is
    /// taken from the amount.
    pub fn writes(&self, counters: bool) -> Vec<Write> {
        (0..self.count)
            .map(|nth| self.write(nth, counters))
            .collect()
    }

    fn write(&self, nth: usize, counters: bool) -> Write {
        let is_lone = self.count == 1;
        let subject = SUBJECTS[(self.first + nth * self.stride) % SUBJECTS.len()];
        let body_bytes_max = if is_lone { 40_000 } else { 300 };
        let body_bytes = self.amount.unsigned_abs() as usize % body_bytes_max;
        let mut write = if counters {
            incr(subject, self.amount)
        } else {
            plain(subject, vec![nth as u8; body_bytes])
        };

        if is_lone && let Some(id) = self.msg_id {
            write = with(write, header::MSG_ID, &id.to_string());
        }
        if is_lone
            && counters
            && let Some(id) = self.txn_id
        {
            write = with(write, header::TXN_ID, &id.to_string());
        }
        write
    }
}

/// The settings that an edit changes.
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
        let mut config = StreamConfig {
            max_msgs: self.max_msgs,
            max_bytes: self.max_bytes,
            max_msgs_per_subject: self.per_subject,
            max_age: self.max_age * SECOND,
            duplicate_window: 3 * SECOND,
            txn_history: 2,
            allow_rollup_hdrs: true,
            ..settings(holds == Holds::Counters)
        };
        match holds {
            Holds::Counters => {}
            Holds::Messages(retention) => config.set_retention(retention),
            Holds::Keys => config.bucket = "B".into(),
        }
        if self.discard_new && holds != Holds::Counters {
            config.set_discard(Discard::New);
        }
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

fn burst() -> impl Strategy<Value = Burst> {
    let count = prop_oneof![12 => Just(1), 3 => 2..80usize, 1 => 400..700usize];
    let amount = prop_oneof![4 => -9..9i128, 1 => any::<i128>(), 1 => Just(i128::from(i64::MAX))];
    let id = || proptest::option::of(0..5u8);
    let parts = (count, 0..5usize, 0..3usize, amount, id(), id());
    parts.prop_map(|(count, first, stride, amount, msg_id, txn_id)| Burst {
        count,
        first,
        stride,
        amount,
        msg_id,
        txn_id,
    })
}

pub fn op() -> impl Strategy<Value = Op> {
    let purge_below = |(filter, seq)| Op::Purge {
        filter,
        seq,
        keep: 0,
    };
    // Half of these keep nothing.
    let purge_keeping = |(filter, draw): (usize, u64)| Op::Purge {
        filter,
        seq: 0,
        keep: if draw % 2 == 1 { draw / 2 } else { 0 },
    };
    prop_oneof![
        12 => burst().prop_map(Op::Write),
        1 => (0..6usize, 0..900u64).prop_map(purge_below),
        1 => (0..6usize, 0..50u64).prop_map(purge_keeping),
        3 => any::<u8>().prop_map(Op::Delete),
        1 => (0..5usize).prop_map(Op::Reset),
        1 => limits().prop_map(Op::Edit),
        24 => consumers::op().prop_map(Op::Consume),
        6 => (0..5usize, keys::op()).prop_map(|(subject, op)| Op::Key(subject, op)),
    ]
}
