//! What the drivers share: which operation comes next, when to stop, and what was measured.

use std::{
    ops::Range,
    time::{Duration, Instant},
};

use hdrhistogram::Histogram;

/// The value of every key.
pub const VALUE: [u8; 128] = *b"\
    7f3a9c1e5b08d4627f3a9c1e5b08d462e91b6d20c8a4f7351d5f8b02a6c9e347\
    0b4e7a13d9f2658cc27a05e8b1f6493d58d0c3a7e2194fb6a3e6f90c7d21b845";
/// The name of the bucket for puts and gets.
pub const BUCKET: &str = "B";
/// The limits of [`Operation::LimitedIncrement`]. No run reaches them.
pub const LIMITS: [&str; 2] = ["1000000/minute", "100000000/month"];
/// The rate is also kept for each stretch of this length.
pub const STRETCH: Duration = Duration::from_secs(30);
/// The step from one key to the next. It is prime, so that the keys come in a scattered order and
/// each as often as the others.
const STRIDE: u64 = 1_000_003;

/// What a load does, over and over.
#[derive(Clone, Copy, PartialEq)]
pub enum Operation {
    Increment,
    IncrementWithId,
    /// An increment with [`LIMITS`], in a stream that has three windows.
    LimitedIncrement,
    /// Adds a hold of 1 and settles it. Ids that are not `in_order` come in a scattered one, as
    /// random ids do.
    Hold {
        in_order: bool,
    },
    Put,
    Get,
}

/// The work of one connection.
#[derive(Clone)]
pub struct Load {
    pub operation: Operation,
    /// For each stream that it uses, what the stream's subjects begin with.
    pub prefixes: Vec<String>,
    /// How many subjects it uses in each stream.
    pub subjects: u64,
    /// How many operations are unanswered at a time.
    pub in_flight: usize,
    /// Only answers within this period are measured, and no operation is begun after it.
    pub period: Range<Instant>,
    /// No operation is begun after this many.
    pub count_max: u64,
}

impl Load {
    /// The prefix and the key of operation `number`. The streams take turns.
    pub fn subject(&self, number: u64) -> (&str, u64) {
        let streams = self.prefixes.len() as u64;
        let prefix = &self.prefixes[(number % streams) as usize];
        let key = number / streams * STRIDE % self.subjects;
        (prefix, key)
    }

    /// Whether to begin another operation, when `begun` have been begun so far.
    pub fn may_begin(&self, begun: u64, now: Instant) -> bool {
        begun < self.count_max && now < self.period.end
    }
}

/// What one driver has measured.
pub struct Measurements {
    /// How many operations were answered, including those outside the period.
    pub answered: u64,
    /// The latency of each operation that was answered within the period.
    pub latency_micros: Histogram<u64>,
    /// How many operations were answered in each [`STRETCH`] of the period.
    pub stretches: Vec<u64>,
}

impl Measurements {
    pub fn new() -> anyhow::Result<Self> {
        Ok(Self {
            answered: 0,
            latency_micros: Histogram::new(3)?,
            stretches: Vec::new(),
        })
    }

    /// Records `count` operations that were begun at `began`, and answered `now`.
    pub fn record(
        &mut self,
        load: &Load,
        count: u64,
        began: Instant,
        now: Instant,
    ) -> anyhow::Result<()> {
        self.answered += count;
        if load.period.contains(&now) {
            self.latency_micros
                .record_n((now - began).as_micros() as u64, count)?;

            let stretch = ((now - load.period.start).as_secs() / STRETCH.as_secs()) as usize;
            if self.stretches.len() <= stretch {
                self.stretches.resize(stretch + 1, 0);
            }
            self.stretches[stretch] += count;
        }
        Ok(())
    }
}
