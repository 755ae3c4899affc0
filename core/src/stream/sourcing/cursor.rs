//! The feeds of a stream, and the row that says how far each has been followed.

use prost::Message as _;
use tallystream_proto::{
    Level,
    peer::{Feed, feed::Kind},
    v1::{Cursor, Error, FollowRequest, Reason, SourceInfo, SourceKind, StreamConfig},
};
use xxhash_rust::xxh3::xxh3_64;

use super::Sourcing;
use crate::{
    machine::{Damage, Failure, Key, Timestamp},
    stream::{Incarnation, Seq, calls::FeedStart, context::Context, settings::sources, tables},
};

/// Everything that a stream with the settings `config` follows. `other_nodes` count only in
/// `per_node` mode.
pub fn feeds(config: &StreamConfig, other_nodes: &[u64]) -> Vec<Kind> {
    if config.sealed() {
        return Vec::new();
    }
    let mut feeds: Vec<_> = config.sources.iter().cloned().map(Kind::Source).collect();
    feeds.extend(config.mirror.clone().map(Kind::Mirror));
    feeds.extend(config.sites.iter().cloned().map(Kind::Site));
    if config.is_per_node() {
        feeds.extend(other_nodes.iter().copied().map(Kind::Node));
    }
    feeds
}

/// What tells a feed from the others of its stream. It stays the same when the feed's filters
/// change, and when the feed is removed and added again.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct FeedId {
    pub kind: SourceKind,
    pub name: String,
}

impl FeedId {
    pub fn of(feed: &Kind) -> Self {
        let (kind, name) = match feed {
            Kind::Source(source) => (SourceKind::Source, source.label()),
            Kind::Mirror(source) => (SourceKind::Mirror, source.label()),
            Kind::Site(link) => (SourceKind::Site, link.clone()),
            Kind::Node(node) => (SourceKind::Node, node.to_string()),
        };
        Self { kind, name }
    }

    pub(super) fn key(&self) -> Key {
        tables::feed(self.kind, &self.name)
    }
}

crate::stored_row! {
    /// A place in a feed. For a feed of portions, `seq` is the number of a change.
    pub struct FeedCursor {
        #[prost(fixed64, tag = "1")]
        pub incarnation: Incarnation,
        #[prost(uint64, tag = "2")]
        pub seq: Seq,
    }
}

impl From<Cursor> for FeedCursor {
    fn from(cursor: Cursor) -> Self {
        Self {
            incarnation: Incarnation(cursor.incarnation),
            seq: Seq(cursor.seq),
        }
    }
}

impl From<FeedCursor> for Cursor {
    fn from(cursor: FeedCursor) -> Self {
        Self {
            incarnation: cursor.incarnation.0,
            seq: cursor.seq.0,
        }
    }
}

crate::stored_row! {
    /// How far one feed has been followed.
    pub struct FeedRow {
        #[prost(message, required, tag = "1")]
        pub cursor: FeedCursor,
        /// In an aggregate: a hash of the source's settings under which the cursor has come this
        /// far.
        #[prost(fixed64, tag = "2")]
        pub settings_hash: u64,
        /// How many messages could never be stored, and which was the last of them.
        #[prost(uint64, tag = "3")]
        pub skipped: u64,
        #[prost(uint64, tag = "4")]
        pub last_skipped_seq: Seq,
        #[prost(string, tag = "5")]
        pub last_skipped_reason: String,
        /// The upstream has been made again since it was first followed, so its start position no
        /// longer applies.
        #[prost(bool, tag = "6")]
        pub is_recreated: bool,
        /// Level 2. While an aggregate catches up with a new incarnation of its source, this is how
        /// far it had counted the earlier ones.
        #[prost(uint64, tag = "7")]
        pub counted_upto: Seq,
        /// Level 2. In an aggregate: when the newest message that it has counted was stored
        /// upstream, and what this was when the present incarnation began. A restored source has
        /// the times of the original, and one that was made anew has later ones.
        #[prost(fixed64, tag = "8")]
        pub newest_time: Timestamp,
        #[prost(fixed64, tag = "9")]
        pub counted_until: Timestamp,
    }
}

impl FeedRow {
    pub(super) fn read(cx: &Context<'_>, feed: &Kind) -> Result<Self, Damage> {
        let mut row: Self = cx.draft.load(&FeedId::of(feed).key())?.unwrap_or_default();
        // A wider filter may cover counters that have been quiet since, so an aggregate reads its
        // source again. Its shares tell it which messages it has counted.
        if let Kind::Source(source) = feed
            && cx.kind.has_counters()
        {
            let settings_hash = xxh3_64(&source.encode_to_vec());
            if row.settings_hash != settings_hash {
                row.settings_hash = settings_hash;
                row.cursor.seq = row.start(feed);
            }
        }
        Ok(row)
    }

    /// The sequence after which the present incarnation of `feed` is followed.
    pub(super) fn start(&self, feed: &Kind) -> Seq {
        match feed {
            Kind::Source(source) | Kind::Mirror(source) if !self.is_recreated => {
                Seq(source.opt_start_seq).previous()
            }
            _ => Seq::ZERO,
        }
    }
}

/// Checks that the stream has `feed`. The node that asks may go by older or newer settings.
pub(super) fn require_feed<'f>(cx: &Context<'_>, feed: &'f Feed) -> Result<&'f Kind, Error> {
    let is_configured = |feed: &&Kind| match feed {
        Kind::Source(source) => cx.config.sources.contains(source),
        Kind::Mirror(source) => cx.config.mirror.as_ref() == Some(source),
        Kind::Site(link) => cx.config.sites.contains(link),
        Kind::Node(_) => cx.kind.is_per_node(),
    };
    let feed = feed.kind.as_ref().filter(is_configured);
    feed.ok_or_else(|| Reason::Unavailable.because("the stream is being edited"))
}

impl Sourcing {
    /// The request for the next page of `feed`.
    pub fn resume(cx: &Context<'_>, feed: &Feed) -> Result<FeedStart, Failure> {
        let feed = require_feed(cx, feed)?;
        let row = FeedRow::read(cx, feed)?;
        let counted_upto = if cx.kind.has_counters() && cx.cluster_level() >= Level::TWO {
            row.counted_upto.max(row.cursor.seq)
        } else {
            Seq::ZERO
        };
        let after = Some(row.cursor.into());

        let request = match feed {
            Kind::Source(source) | Kind::Mirror(source) => FollowRequest {
                stream: source.name.clone(),
                after,
                portions: false,
                filters: sources::mappings(source)
                    .map(|mapping| mapping.filter.to_owned())
                    .collect(),
                start_seq: source.opt_start_seq,
                counted_upto: counted_upto.0,
                start_time_unix_nanos: source.opt_start_time_unix_nanos(),
            },
            Kind::Site(_) | Kind::Node(_) => FollowRequest {
                stream: cx.config.name.clone(),
                after,
                portions: true,
                ..FollowRequest::default()
            },
        };
        Ok(FeedStart { request })
    }

    /// What the rows say of each feed. [`Contacts`](super::Contacts) adds the rest.
    pub fn describe_feeds(
        cx: &Context<'_>,
        other_nodes: &[u64],
    ) -> Result<Vec<SourceInfo>, Damage> {
        let mut infos = Vec::new();
        for feed in feeds(cx.config, other_nodes) {
            let FeedId { kind, name } = FeedId::of(&feed);
            let row = FeedRow::read(cx, &feed)?;
            infos.push(SourceInfo {
                kind: kind.into(),
                name,
                seq: row.cursor.seq.0,
                skipped: row.skipped,
                last_skipped_seq: row.last_skipped_seq.0,
                last_skipped_reason: row.last_skipped_reason,
                ..SourceInfo::default()
            });
        }
        Ok(infos)
    }
}
