//! The time that a group goes by.
//!
//! A stream's time never goes back. Suppose that a machine's clock has jumped ahead and been put
//! right. If the stream's time stood still until the real time had caught up, nothing would expire
//! or be delivered again. So it goes on instead, a little more slowly than the real time.

use parking_lot::Mutex;
use tallystream_core::machine::Timestamp;
use tokio::time::Instant;

use crate::environment::Environment;

/// While it is ahead, a group's time loses one part in this many.
const SLOWING: u32 = 10;

/// The machine's clock, or the group's own time for as long as that is ahead.
pub struct GroupClock {
    env: Environment,
    /// The last time that the group is known to have had, and when that was.
    reached: Mutex<Option<(Timestamp, Instant)>>,
}

impl GroupClock {
    pub fn new(env: Environment) -> Self {
        Self {
            env,
            reached: Mutex::default(),
        }
    }

    pub fn now(&self) -> Timestamp {
        let now = self.env.now();
        let Some((reached, reached_at)) = *self.reached.lock() else {
            return now;
        };
        let elapsed = reached_at.elapsed();
        now.max(reached + (elapsed - elapsed / SLOWING))
    }

    /// Notes that the group has had `time`, so that this clock goes on from there.
    pub fn advance_to(&self, time: Timestamp) {
        if time > self.now() {
            *self.reached.lock() = Some((time, Instant::now()));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_time_that_is_ahead_of_the_machine_goes_on() {
        let clock = GroupClock::new(Environment::of_system());
        let less_ahead = clock.now() + Duration::from_secs(3599);
        let ahead = less_ahead + Duration::from_secs(1);
        clock.advance_to(ahead);
        clock.advance_to(less_ahead);
        assert!(clock.now() >= ahead);
        assert!((0..1_000_000).any(|_| clock.now() > ahead + Duration::from_micros(1)));
    }
}
