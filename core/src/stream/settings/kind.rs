//! What a stream's subjects are, worked out once from its settings.

use tallystream_proto::v1::{CounterMode, Error, StreamConfig};

use super::invalid;

/// The flaw of settings that ask for both a bucket and counters.
pub(super) const BUCKET_WITH_COUNTERS: &str = "a bucket cannot hold counters";

/// What a stream holds. The core asks this, and does not look at the settings behind it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum StreamKind {
    /// Plain messages.
    Messages,
    /// The keys of a bucket.
    Bucket,
    /// A read-only copy of another bucket.
    MirroredBucket,
    /// Counters that one leader adds to.
    Counters,
    /// Counters with a portion for each site.
    MultiSiteCounters,
    /// Counters with a portion for each node.
    PerNodeCounters,
}

impl StreamKind {
    /// Refuses settings that ask for two kinds at once.
    pub fn of(config: &StreamConfig) -> Result<Self, Error> {
        let is_bucket = !config.bucket.is_empty();
        if config.allow_msg_counter {
            if is_bucket {
                return Err(invalid(BUCKET_WITH_COUNTERS));
            }
            return Ok(match config.counter_mode() {
                CounterMode::Unspecified | CounterMode::SingleLeader => Self::Counters,
                CounterMode::MultiSite => Self::MultiSiteCounters,
                CounterMode::PerNode => Self::PerNodeCounters,
            });
        }

        if config.has_portions() {
            Err(invalid("this counter_mode needs allow_msg_counter"))
        } else if !is_bucket {
            Ok(Self::Messages)
        } else if config.mirror.is_some() {
            Ok(Self::MirroredBucket)
        } else {
            Ok(Self::Bucket)
        }
    }

    pub fn has_counters(self) -> bool {
        self == Self::Counters || self.has_portions()
    }

    /// Whether a counter is the sum of its contributors' portions.
    pub fn has_portions(self) -> bool {
        matches!(self, Self::MultiSiteCounters | Self::PerNodeCounters)
    }

    pub fn is_per_node(self) -> bool {
        self == Self::PerNodeCounters
    }

    pub fn is_bucket(self) -> bool {
        matches!(self, Self::Bucket | Self::MirroredBucket)
    }

    /// Whether a replaced message stays readable for a moment, so that watchers see every revision.
    pub fn has_fresh_blocks(self) -> bool {
        self == Self::Bucket
    }
}
