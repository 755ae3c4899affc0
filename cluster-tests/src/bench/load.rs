//! What the drivers share: which operation comes next, when to stop, and what was seen.

use std::time::{Duration, Instant};

use hdrhistogram::Histogram;

pub const VALUE: [u8; 128] = *b"7f3a9c1e5b08d4627f3a9c1e5b08d462e91b6d20c8a4f7351d5f8b02a6c9e3470b4e7a13d9f2658cc27a05e8b1f6493d58d0c3a7e2194fb6a3e6f90c7d21b845";
pub const BUCKET: &str = "B";
/// The rate is also kept for each stretch of this length.
pub const STRETCH: Duration = Duration::from_secs(30);
/// Prime, so that the subjects come in a scattered order and each as often as the others.
const STRIDE: u64 = 1_000_003;

#[derive(Clone, Copy, PartialEq)]
pub enum Operation {
    Increment,
    IncrementWithId,
    Put,
    Get,
}

/// The work of one connection.
#[derive(Clone)]
pub struct Load {
    pub operation: Operation,
    /// What the subjects of each of its streams begin with.
    pub prefixes: Vec<String>,
    pub subjects: u64,
    pub in_flight: usize,
    /// Operations count from the first, and none is begun after the second.
    pub period: (Instant, Instant),
    pub count_max: u64,
}

impl Load {
    /// The prefix and the key of operation `number`.
    pub fn subject(&self, number: u64) -> (&str, u64) {
        let streams = self.prefixes.len() as u64;
        (
            &self.prefixes[(number % streams) as usize],
            number / streams * STRIDE % self.subjects,
        )
    }

    pub fn goes_on(&self, begun: u64, now: Instant) -> bool {
        begun < self.count_max && now < self.period.1
    }
}

pub struct Seen {
    /// Those outside the period too.
    pub answered: u64,
    pub micros: Histogram<u64>,
    pub stretches: Vec<u64>,
}

impl Seen {
    pub fn new() -> anyhow::Result<Self> {
        Ok(Self {
            answered: 0,
            micros: Histogram::new(3)?,
            stretches: Vec::new(),
        })
    }

    pub fn note(
        &mut self,
        load: &Load,
        count: u64,
        began: Instant,
        now: Instant,
    ) -> anyhow::Result<()> {
        self.answered += count;
        if (load.period.0..load.period.1).contains(&now) {
            self.micros
                .record_n((now - began).as_micros() as u64, count)?;
            let stretch = ((now - load.period.0).as_secs() / STRETCH.as_secs()) as usize;
            self.stretches
                .resize(self.stretches.len().max(stretch + 1), 0);
            self.stretches[stretch] += count;
        }
        Ok(())
    }
}
