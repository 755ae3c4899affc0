//! The time that a group goes by.
//!
//! A stream's time never goes back. After a clock has jumped ahead and been put right, it would stand still until the
//! real time had caught up, and nothing would expire or be delivered again. So it goes on, a little more slowly.

use std::time::{Instant, SystemTime};

use parking_lot::Mutex;
use tallystream_core::machine::Timestamp;

/// While it is ahead, a group's time loses one part in this many.
const SLOWING: u32 = 10;

/// This machine's time.
pub fn now() -> Timestamp {
    Timestamp::ZERO + SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// The last time that the group is known to have had, and when that was.
#[derive(Default)]
pub struct GroupClock(Mutex<Option<(Timestamp, Instant)>>);

impl GroupClock {
    pub fn now(&self) -> Timestamp {
        let Some((reached, reached_at)) = *self.0.lock() else { return now() };
        let elapsed = reached_at.elapsed();
        now().max(reached + (elapsed - elapsed / SLOWING))
    }

    pub fn reach(&self, time: Timestamp) {
        if time > self.now() {
            *self.0.lock() = Some((time, Instant::now()));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_time_that_is_ahead_of_the_machine_goes_on() {
        let clock = GroupClock::default();
        let less_ahead = now() + Duration::from_secs(3599);
        let ahead = less_ahead + Duration::from_secs(1);
        clock.reach(ahead);
        clock.reach(less_ahead);
        assert!(clock.now() >= ahead);
        assert!((0..1_000_000).any(|_| clock.now() > ahead + Duration::from_micros(1)));
    }
}
