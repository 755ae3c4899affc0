//! The time that a group goes by.
//!
//! A stream's time never goes back. After a clock has jumped ahead and been put right, it would
//! stand still until the real time had caught up, and nothing would expire or be delivered again.
//! So it goes on, a little more slowly.

use parking_lot::Mutex;
use tallystream_core::machine::Timestamp;
use tokio::time::Instant;

use crate::environment::Environment;

/// While it is ahead, a group's time loses one part in this many.
const SLOWING: u32 = 10;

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

    pub fn reach(&self, time: Timestamp) {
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
        clock.reach(ahead);
        clock.reach(less_ahead);
        assert!(clock.now() >= ahead);
        assert!((0..1_000_000).any(|_| clock.now() > ahead + Duration::from_micros(1)));
    }
}
