//! Tells from a peer's pulses whether it is alive.

use std::ops::Range;

/// A node is taken for dead after more than this many ticks without a pulse. Unlike a time, ticks
/// do not pass while this node is paused.
pub const SILENT_TICKS_MAX: u32 = 5;
/// The ticks at which a peer's silence is news.
const JUST_SILENT_TICKS: Range<u32> = SILENT_TICKS_MAX + 1..SILENT_TICKS_MAX + 3;

/// What has been heard from one peer.
#[derive(Default)]
pub struct Pulses {
    /// The number in its last pulse, which is new whenever the peer starts.
    life: u64,
    /// The ticks of this node since that pulse.
    silent_ticks: u32,
}

impl Pulses {
    pub fn note(&mut self, life: u64) {
        self.life = life;
        self.silent_ticks = 0;
    }

    pub fn count_tick(&mut self) {
        self.silent_ticks = self.silent_ticks.saturating_add(1);
    }

    pub fn have_just_stopped(&self) -> bool {
        JUST_SILENT_TICKS.contains(&self.silent_ticks)
    }

    /// The life of the peer whose pulses are coming in, if any are.
    pub fn life(&self) -> Option<u64> {
        if self.silent_ticks > SILENT_TICKS_MAX {
            return None;
        }
        Some(self.life)
    }
}
