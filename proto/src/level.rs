//! Levels, by which nodes of different releases agree on what may be stored and sent.
//!
//! Each release supports all levels up to its own. A cluster has one level, which an operator
//! raises once every member supports a higher one. Until then the newer nodes store and send only
//! what the older ones understand.

use std::fmt;

use crate::v1::{ConsumerConfig, Error, GetNodeResponse, Reason, StreamConfig};

/// A set of features and formats. Each level includes those below it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Level(u32);

impl Level {
    /// The level of release 0.1.
    pub const ONE: Self = Self(1);
    /// The level of release 0.2.
    pub const TWO: Self = Self(2);
    /// The highest level that this build supports.
    pub const LATEST: Self = Self::TWO;

    /// Reads a level from a message. Release 0.1 had no such fields, so an absent one means level
    /// 1.
    pub fn from_field(field: u32) -> Self {
        Self(field.max(1))
    }

    /// The level as a stored message holds it. Level 1 is left out, so that the bytes stay those of
    /// release 0.1.
    pub fn to_field(self) -> u32 {
        if self == Self::ONE { 0 } else { self.0 }
    }

    /// The level as users see it, counted from 1.
    pub fn number(self) -> u32 {
        self.0
    }

    /// Refuses `feature`, which needs the level `needed`, if a cluster of this level does not have
    /// it.
    pub fn require(self, needed: Self, feature: &str) -> Result<(), Error> {
        if self >= needed {
            return Ok(());
        }
        Err(Reason::UpgradeRequired.because(format!(
            "{feature} needs level {needed}, and the cluster has level {self}; install the new \
             release on every node, and then run `tally cluster upgrade`"
        )))
    }
}

impl Default for Level {
    fn default() -> Self {
        Self::ONE
    }
}

impl fmt::Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A stream setting that needs level 2.
struct LevelTwoSetting {
    name: &'static str,
    /// Whether it has a value other than its default.
    is_in_use: fn(&StreamConfig) -> bool,
}

/// The build script lists these from the `.proto` file, so that none can be forgotten.
const LEVEL_TWO_SETTINGS: &[LevelTwoSetting] =
    include!(concat!(env!("OUT_DIR"), "/level_two_settings.rs"));

/// Whether an optional setting is present, and has a value other than its default.
fn differs_from_default<T: Default + PartialEq>(setting: &Option<T>) -> bool {
    setting.as_ref().is_some_and(|value| *value != T::default())
}

impl StreamConfig {
    /// The names of the settings that need level 2.
    pub fn level_two_settings() -> impl Iterator<Item = &'static str> {
        LEVEL_TWO_SETTINGS.iter().map(|setting| setting.name)
    }

    /// The lowest level that has all of these settings.
    pub fn needed_level(&self) -> Level {
        let needs_two = LEVEL_TWO_SETTINGS
            .iter()
            .any(|setting| (setting.is_in_use)(self));
        if needs_two { Level::TWO } else { Level::ONE }
    }

    /// Refuses the first of these settings that a cluster of `level` does not have.
    pub fn check_level(&self, level: Level) -> Result<(), Error> {
        for setting in LEVEL_TWO_SETTINGS {
            if (setting.is_in_use)(self) {
                level.require(Level::TWO, &format!("the setting {}", setting.name))?;
            }
        }
        Ok(())
    }
}

impl ConsumerConfig {
    /// Refuses the first of these settings that a cluster of `level` does not have.
    pub fn check_level(&self, level: Level) -> Result<(), Error> {
        let settings = [
            ("backoff", differs_from_default(&self.backoff)),
            (
                "pause_until",
                differs_from_default(&self.pause_until_unix_nanos),
            ),
            ("dead_letter", differs_from_default(&self.dead_letter)),
        ];
        for (name, is_in_use) in settings {
            if is_in_use {
                level.require(Level::TWO, &format!("the setting {name}"))?;
            }
        }
        Ok(())
    }
}

impl GetNodeResponse {
    /// The cluster's level, as the called node knows it.
    pub fn cluster_level(&self) -> Level {
        Level::from_field(self.level)
    }

    /// Whether the called node has a connection to most of the members that vote on the metadata,
    /// itself included.
    pub fn reaches_quorum(&self) -> bool {
        let voters = self.members.iter().filter(|member| !member.is_learner);
        let online = voters.clone().filter(|member| member.online);
        2 * online.count() > voters.count()
    }
}
