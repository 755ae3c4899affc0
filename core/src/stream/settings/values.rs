//! Reading the numbers in a configuration, where -1 means "no limit" and 0 "the default".

use std::time::Duration;

use tallystream_proto::v1::StreamConfig;

pub(super) const UNLIMITED: i64 = -1;

/// A limit as a number to stay within.
pub fn limit(setting: i64) -> u64 {
    u64::try_from(setting).unwrap_or(u64::MAX)
}

/// A setting in nanoseconds as a duration. One of -1 never ends.
pub fn duration(setting: i64) -> Duration {
    Duration::from_nanos(limit(setting))
}

/// Replaces a limit of 0 with `default`, and refuses one below -1.
pub(super) fn fill_limit(name: &str, setting: &mut i64, default: i64) -> Result<(), String> {
    match *setting {
        0 => *setting = default,
        UNLIMITED | 1.. => {}
        _ => return Err(format!("{name} must be positive, or -1 for no limit")),
    }
    Ok(())
}

/// Replaces an enum's "unspecified" with its first real value, which is the default of each enum.
pub(super) fn fill_choice(setting: &mut i32) {
    *setting = (*setting).max(1);
}

/// Refuses a `setting` that is no value of the enum `E`.
pub(super) fn check_choice<E: TryFrom<i32>>(name: &str, setting: i32) -> Result<(), String> {
    match E::try_from(setting) {
        Ok(_) => Ok(()),
        Err(_) => Err(format!("unknown {name}")),
    }
}

/// How much a stream may hold. Where there is no limit, the number is `u64::MAX`.
#[derive(Clone, Copy, PartialEq)]
pub struct Limits {
    pub messages: u64,
    pub bytes: u64,
    /// The messages of one subject.
    pub per_subject: u64,
    /// The size of one message.
    pub message_bytes: u64,
}

impl Limits {
    pub fn of(config: &StreamConfig) -> Self {
        Self {
            messages: limit(config.max_msgs),
            bytes: limit(config.max_bytes),
            per_subject: limit(config.max_msgs_per_subject),
            message_bytes: limit(config.max_msg_size),
        }
    }

    /// Whether the stream may hold this many messages, of this many bytes in all.
    pub fn allow(self, messages: u64, bytes: u64) -> bool {
        messages <= self.messages && bytes <= self.bytes
    }
}
