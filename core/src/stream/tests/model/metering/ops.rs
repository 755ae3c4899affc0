//! The settings and operations that the test draws. Numbers are small, so that limits are reached.

use proptest::{option, prelude::*, sample::select};

use super::calendar::{DAY, HOUR, MINUTE, SECOND};

pub const COUNTERS: [&str; 3] = ["a.x", "a.y", "b"];
const HOLDS: [&str; 4] = ["h1", "h2", "h3", "h4"];
const KINDS: [&str; 6] = ["minute", "90m", "hour", "day", "week", "month"];

/// The kinds of windows of a stream, each with its `keep` in nanoseconds.
pub type Kinds = Vec<(&'static str, u64)>;

#[derive(Debug, Clone)]
pub enum Limit {
    Window {
        max: i64,
        every: &'static str,
    },
    /// Since the start of the window that was present this long ago.
    Since {
        max: i64,
        every: &'static str,
        ago: u64,
    },
    Rate {
        count: i64,
        period: u64,
        burst: i64,
    },
}

#[derive(Debug, Clone)]
pub struct Increment {
    pub counter: &'static str,
    pub amount: i64,
    pub min: Option<i64>,
    pub max: Option<i64>,
    pub limits: Vec<Limit>,
    /// How far its own time lies from the stream's, if it has one.
    pub offset: Option<i64>,
}

#[derive(Debug, Clone)]
pub enum Op {
    /// A lone increment, or else an atomic batch.
    Count {
        increments: Vec<Increment>,
        is_dry_run: bool,
    },
    Hold {
        id: &'static str,
        increments: Vec<Increment>,
        ttl: u64,
    },
    Settle {
        id: &'static str,
        amounts: Vec<(&'static str, i64)>,
        overdraw: bool,
    },
    Release {
        id: &'static str,
    },
    Extend {
        id: &'static str,
        ttl: u64,
    },
    /// The leader's clock moves by this much, which may be back.
    Jump(i64),
    Reset(&'static str),
    Delete(&'static str),
    Purge(&'static str),
    Edit(Kinds),
}

pub fn kinds() -> impl Strategy<Value = Kinds> {
    let keeps = || {
        select(vec![
            0,
            10 * MINUTE,
            2 * HOUR,
            2 * DAY,
            300 * DAY,
            300 * DAY,
        ])
    };
    let each = KINDS.map(|every| option::weighted(0.85, (Just(every), keeps())));
    each.prop_map(|kinds| kinds.into_iter().flatten().collect())
}

/// A time of any order of magnitude up to `longest`, which is often a round one.
fn duration(longest: u64) -> impl Strategy<Value = u64> {
    let units = [
        SECOND / 7,
        5 * SECOND,
        MINUTE,
        15 * MINUTE,
        15 * MINUTE,
        3 * HOUR,
    ];
    (1..=8u64, select(units.to_vec())).prop_map(move |(count, unit)| (count * unit).min(longest))
}

fn limit() -> impl Strategy<Value = Limit> {
    let every = || select(KINDS.to_vec());
    let period = select(vec![SECOND, 7 * MINUTE, DAY]);
    prop_oneof![
        3 => (0..16i64, every()).prop_map(|(max, every)| Limit::Window { max, every }),
        1 => (0..30i64, every(), duration(DAY)).prop_map(|(max, every, ago)| Limit::Since { max, every, ago }),
        2 => (1..6i64, period, 1..9i64).prop_map(|(count, period, burst)| Limit::Rate { count, period, burst }),
    ]
}

fn increment() -> impl Strategy<Value = Increment> {
    let offset = prop_oneof![
        3 => duration(DAY).prop_map(|late| -(late as i64)),
        1 => duration(6 * MINUTE).prop_map(|early| early as i64),
    ];
    let parts = (
        select(COUNTERS.to_vec()),
        -4..8i64,
        option::weighted(0.2, -5..15i64),
        option::weighted(0.2, 0..40i64),
        prop::collection::vec(limit(), 0..3),
        option::weighted(0.3, offset),
    );
    parts.prop_map(|(counter, amount, min, max, limits, offset)| Increment {
        counter,
        amount,
        min,
        max,
        limits,
        offset,
    })
}

pub fn op() -> impl Strategy<Value = Op> {
    let counter = || select(COUNTERS.to_vec());
    let id = || select(HOLDS.to_vec());
    let increments = || {
        prop_oneof![3 => Just(1), 1 => Just(2)]
            .prop_flat_map(|count| prop::collection::vec(increment(), count))
    };
    let amounts = prop::collection::vec((counter(), -7..12i64), 0..3);
    let rarely = || prop::bool::weighted(0.15);
    prop_oneof![
        30 => (increments(), rarely()).prop_map(|(increments, is_dry_run)| Op::Count { increments, is_dry_run }),
        10 => (id(), increments(), duration(DAY)).prop_map(|(id, increments, ttl)| Op::Hold { id, increments, ttl }),
        6 => (id(), amounts, rarely()).prop_map(|(id, amounts, overdraw)| Op::Settle { id, amounts, overdraw }),
        2 => id().prop_map(|id| Op::Release { id }),
        2 => (id(), duration(DAY)).prop_map(|(id, ttl)| Op::Extend { id, ttl }),
        12 => duration(DAY).prop_map(|time| Op::Jump(time as i64)),
        1 => duration(HOUR).prop_map(|time| Op::Jump(-(time as i64))),
        1 => counter().prop_map(Op::Reset),
        1 => counter().prop_map(Op::Delete),
        1 => select(vec![">", "a.*", "b"]).prop_map(Op::Purge),
        1 => kinds().prop_map(Op::Edit),
    ]
}
