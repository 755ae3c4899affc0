//! What every part of a stream needs during one plan or query.

use std::{borrow::Cow, cell::Cell};

use tallystream_proto::{
    Level, subject,
    v1::{Error, StreamConfig},
};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{
    Incarnation, StreamKind,
    head::Head,
    names,
    notices::Notice,
    settings::{self, transform},
};
use crate::machine::{Damage, Draft, Timestamp};

/// Where a stream lives. All replicas of one Raft group have the same home.
#[derive(Clone, Default)]
pub struct Home {
    pub cluster_id: u64,
    pub incarnation: Incarnation,
    /// The name under which users see this contributor's portion of a counter.
    pub label: String,
}

/// The draft, the settings and the time that all parts of a stream share. It is passed as `cx`.
pub struct Context<'a> {
    pub draft: Draft<'a>,
    pub config: &'a StreamConfig,
    pub kind: StreamKind,
    pub home: &'a Home,
    /// The stream's time. It follows the leader's clock, and never goes back.
    pub now: Timestamp,
    /// What is to be told once the plan is committed.
    pub notices: Vec<Notice>,
    /// The last number that [`Self::draw`] has hashed.
    last_draw: Cell<u64>,
    /// The cluster's level, as far as this replica can tell.
    cluster_level: Level,
    /// The level that it takes to read the stream's rows.
    rows_level: Level,
}

impl<'a> Context<'a> {
    /// `known_level` is the cluster's level as this node knows it.
    pub fn new(
        draft: Draft<'a>,
        config: &'a StreamConfig,
        home: &'a Home,
        head: &Head,
        now: Timestamp,
        known_level: Level,
    ) -> Result<Self, Damage> {
        let kind = StreamKind::of(config).map_err(|flaw| Damage::new(flaw.message))?;
        // The stream's own rows or settings may prove an upgrade that the node has not heard of.
        let mut cluster_level = known_level.max(head.level);
        if cluster_level < Level::LATEST {
            cluster_level = cluster_level.max(settings::level_of(config));
        }
        Ok(Self {
            draft,
            config,
            kind,
            home,
            now: now.max(head.time),
            notices: Vec::new(),
            last_draw: Cell::new(head.last_seq.0),
            cluster_level,
            rows_level: head.level,
        })
    }

    /// Whether `subject` is among those of the stream.
    pub fn covers(&self, subject: &str) -> bool {
        let mut filters = self.config.subjects.iter();
        filters.any(|filter| subject::matches(filter, subject))
    }

    /// What the stream's `subject_transform` makes of `subject`.
    pub fn rewrite<'s>(&self, subject: &'s str) -> Result<Cow<'s, str>, Error> {
        let rewrite = self.config.subject_transform.as_ref();
        let apply = |rewrite| transform::apply(rewrite, subject, self.draw());
        let Some(rewritten) = rewrite.and_then(apply) else {
            return Ok(subject.into());
        };
        names::check_subject(&rewritten)?;
        Ok(rewritten.into())
    }

    /// A number that looks random, and that a replay of the plan gets again.
    pub fn draw(&self) -> u64 {
        let number = self.last_draw.get().wrapping_add(1);
        self.last_draw.set(number);
        xxh3_64_with_seed(&number.to_le_bytes(), self.now.0)
    }

    pub fn cluster_level(&self) -> Level {
        self.cluster_level
    }

    pub fn rows_level(&self) -> Level {
        self.rows_level
    }

    /// Says whether something of `level` may be stored, and has to be asked before it is.
    ///
    /// If it may, the stream's rows need that level from now on. A backup then says so, and an
    /// older build refuses the stream instead of misreading it.
    pub fn use_level(&mut self, level: Level) -> bool {
        let is_allowed = self.cluster_level >= level;
        if is_allowed {
            self.rows_level = self.rows_level.max(level);
        }
        is_allowed
    }

    /// Like [`Self::use_level`], where `feature` has to be refused without that level.
    pub fn require_level(&mut self, level: Level, feature: &str) -> Result<(), Error> {
        self.use_level(level);
        self.cluster_level.require(level, feature)
    }
}
