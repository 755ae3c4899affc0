//! What this node knows of its cluster's [`Level`], and of the releases that its peers run.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use tallystream_proto::Level;
use tonic::metadata::{MetadataMap, MetadataValue};

/// The response metadata in which a node announces its version.
const VERSION_KEY: &str = "tally-version";
/// The response metadata in which a node announces the highest level that it supports.
const LEVEL_KEY: &str = "tally-level";
/// The only release that announces nothing.
const FIRST_VERSION: &str = "0.1.0";
/// A peer's version is shown up to this length.
const VERSION_CHARS_MAX: usize = 64;

/// The two levels that this node goes by. Neither ever falls.
#[derive(Default)]
pub struct Levels {
    cluster: AtomicU32,
    pledged: AtomicU32,
}

impl Levels {
    /// The level of what may be stored. This node learns of an upgrade a little after it has been
    /// committed.
    pub fn cluster(&self) -> Level {
        Level::from_field(self.cluster.load(Relaxed))
    }

    /// The level of what may be sent to peers. It rises before the cluster's does, once all members
    /// have been seen to support it. So a node that is late to hear of an upgrade still sends
    /// all that the upgraded streams rely on.
    pub fn pledged(&self) -> Level {
        Level::from_field(self.pledged.load(Relaxed)).max(self.cluster())
    }

    pub fn raise_cluster(&self, level: Level) {
        self.cluster.fetch_max(level.number(), Relaxed);
    }

    pub fn raise_pledged(&self, level: Level) {
        self.pledged.fetch_max(level.number(), Relaxed);
    }
}

/// The build that a node runs.
#[derive(Debug, Clone, PartialEq)]
pub struct Release {
    pub version: String,
    /// The highest level that it supports.
    pub level: Level,
}

impl Release {
    /// The build that this node runs.
    pub fn current() -> Self {
        Self {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            level: Level::LATEST,
        }
    }

    /// Tells a peer of this build, in the metadata of a response.
    pub(super) fn announce(metadata: &mut MetadataMap) {
        let version = MetadataValue::from_static(env!("CARGO_PKG_VERSION"));
        metadata.insert(VERSION_KEY, version);
        metadata.insert(LEVEL_KEY, Level::LATEST.number().into());
    }

    /// Reads what a peer has [announced](Self::announce).
    pub(super) fn announced_in(metadata: &MetadataMap) -> Self {
        let text = |key| metadata.get(key).and_then(|value| value.to_str().ok());
        let version = text(VERSION_KEY).unwrap_or(FIRST_VERSION);
        let level = text(LEVEL_KEY).and_then(|level| level.parse().ok());
        Self {
            version: version.chars().take(VERSION_CHARS_MAX).collect(),
            level: Level::from_field(level.unwrap_or(0)),
        }
    }
}
