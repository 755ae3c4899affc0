//! The time that a group goes by.
//!
//! A stream's time never goes back. After a clock has jumped ahead and been put right, it would stand still until the
//! real time had caught up, and nothing would expire or be delivered again. So it goes on, a little more slowly.

use std::time::{Instant, SystemTime};

use parking_lot::Mutex;

use crate::stream::Timestamp;

/// While it is ahead, a group's time loses one part in this many.
const SLOWING: u64 = 10;

/// This machine's time.
pub fn now() -> Timestamp {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_nanos() as u64)
}

/// The last time that the group is known to have had, and when that was.
#[derive(Default)]
pub struct GroupClock(Mutex<Option<(Timestamp, Instant)>>);

impl GroupClock {
    pub fn now(&self) -> Timestamp {
        let gone_on = |(time, at): (Timestamp, Instant)| {
            let elapsed = at.elapsed().as_nanos() as u64;
            time.saturating_add(elapsed - elapsed / SLOWING)
        };
        self.0.lock().map_or(0, gone_on).max(now())
    }

    pub fn reach(&self, time: Timestamp) {
        if time > self.now() {
            *self.0.lock() = Some((time, Instant::now()));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_that_is_ahead_of_the_machine_goes_on() {
        let (clock, ahead) = (GroupClock::default(), now() + 3_600_000_000_000);
        clock.reach(ahead);
        clock.reach(ahead - 1_000_000_000);
        assert!(clock.now() >= ahead);
        assert!((0..1_000_000).any(|_| clock.now() > ahead + 1000));
    }
}
