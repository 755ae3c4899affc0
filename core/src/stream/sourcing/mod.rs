//! Following other streams: sources, mirrors, and the other sides of counters with portions.
//!
//! Each is a *feed*, with a cursor in a row of the stream that follows it. A page of a feed is taken in by one command,
//! which moves the cursor in the same entry as the data, and which does nothing for what lies behind the cursor. So a
//! page can be fetched and submitted any number of times, by any leader.
//!
//! A source that is restored from a backup is a new incarnation, and is read again from its beginning. An aggregate
//! adds the difference to the last value that it has seen, so its total would fall back and then climb. To prevent
//! that, the aggregate says how far it had counted (`counted_upto`), and the source knows how far its messages came
//! from the backup (`restored_upto`). Up to the lower of the two, the source sends only the last message of each
//! counter.

mod follow;
mod ingest;
mod lineage;
#[path = "../settings/sources.rs"]
pub mod settings;
#[path = "../counters/shares.rs"]
mod shares;

use prost::Message;
pub use shares::Shares;
use tallystream_proto::{
    Level,
    peer::{Feed, feed::Kind},
    v1::{Cursor, FollowRequest, Reason, SourceInfo, SourceKind, StreamConfig},
};
use xxhash_rust::xxh3::xxh3_64;

use super::{Damage, Seq, keys, rows::Key, rules::Failure, state::Stream};

/// All that a stream with the settings `config` follows. `other_nodes` count only in `per_node` mode.
pub fn feeds(config: &StreamConfig, other_nodes: &[u64]) -> Vec<Kind> {
    let upstreams = config.sources.iter().cloned().map(Kind::Source).chain(config.mirror.clone().map(Kind::Mirror));
    let nodes = other_nodes.iter().copied().filter(|_| config.is_per_node()).map(Kind::Node);
    upstreams.chain(config.sites.iter().cloned().map(Kind::Site)).chain(nodes).collect()
}

/// What sets a feed apart from the others of its stream. It outlasts a change of its filters, and its removal.
pub fn identify(feed: &Kind) -> (SourceKind, String) {
    match feed {
        Kind::Source(source) => (SourceKind::Source, source.label()),
        Kind::Mirror(source) => (SourceKind::Mirror, source.label()),
        Kind::Site(link) => (SourceKind::Site, link.clone()),
        Kind::Node(node) => (SourceKind::Node, node.to_string()),
    }
}

fn key(feed: &Kind) -> Key {
    let (kind, name) = identify(feed);
    keys::feed(kind as u8, &name)
}

#[derive(Clone, PartialEq, Message)]
struct FeedRow {
    #[prost(message, required, tag = "1")]
    cursor: Cursor,
    /// A hash of the settings under which the cursor has come this far.
    #[prost(fixed64, tag = "2")]
    settings: u64,
    #[prost(uint64, tag = "3")]
    skipped: u64,
    #[prost(uint64, tag = "4")]
    last_skipped_seq: Seq,
    #[prost(string, tag = "5")]
    last_skipped_reason: String,
    /// The stream has been made again since it was first followed, so its start position is past.
    #[prost(bool, tag = "6")]
    is_recreated: bool,
    /// Level 2. While an aggregate catches up with a new incarnation: how far it had counted the earlier ones.
    #[prost(uint64, tag = "7")]
    counted_upto: Seq,
}

impl FeedRow {
    /// The sequence after which the present incarnation of `feed` is followed.
    fn start(&self, feed: &Kind) -> Seq {
        match feed {
            Kind::Source(source) | Kind::Mirror(source) if !self.is_recreated => source.opt_start_seq.saturating_sub(1),
            _ => 0,
        }
    }
}

impl Stream<'_> {
    fn feed_row(&self, feed: &Kind) -> Result<FeedRow, Damage> {
        let mut row: FeedRow = self.draft.decode(&key(feed))?.unwrap_or_default();
        // A wider filter may cover counters that have been quiet, so an aggregate reads its source again. It knows
        // which messages it has counted.
        if let (Kind::Source(source), true) = (feed, self.config.allow_msg_counter) {
            let settings = xxh3_64(&source.encode_to_vec());
            if std::mem::replace(&mut row.settings, settings) != settings {
                row.cursor.seq = row.start(feed);
            }
        }
        Ok(row)
    }

    fn require_feed<'f>(&self, feed: &'f Option<Kind>) -> Result<&'f Kind, Failure> {
        self.check_route("")?;
        let is_configured = |feed: &&Kind| match feed {
            Kind::Source(source) => self.config.sources.contains(source),
            Kind::Mirror(source) => self.config.mirror.as_ref() == Some(source),
            Kind::Site(link) => self.config.sites.contains(link),
            Kind::Node(_) => self.config.is_per_node(),
        };
        Ok(feed
            .as_ref()
            .filter(is_configured)
            .ok_or_else(|| Reason::Unavailable.because("the stream is being edited"))?)
    }

    /// What to ask of the stream that `feed` is.
    pub fn resume(&self, feed: &Feed) -> Result<FollowRequest, Failure> {
        let feed = self.require_feed(&feed.kind)?;
        let row = self.feed_row(feed)?;
        let after = Some(row.cursor);
        let tells_count = self.config.allow_msg_counter && self.level >= Level::TWO;
        Ok(match feed {
            Kind::Source(source) | Kind::Mirror(source) => FollowRequest {
                stream: source.name.clone(),
                after,
                portions: false,
                filters: settings::mappings(source).map(|(filter, _)| filter.to_owned()).collect(),
                start_seq: source.opt_start_seq,
                counted_upto: if tells_count { row.counted_upto.max(row.cursor.seq) } else { 0 },
                start_time_unix_nanos: source.opt_start_time_unix_nanos(),
            },
            Kind::Site(_) | Kind::Node(_) => {
                FollowRequest { stream: self.config.name.clone(), after, portions: true, ..FollowRequest::default() }
            }
        })
    }

    pub fn describe_feeds(&self, other_nodes: &[u64]) -> Result<Vec<SourceInfo>, Damage> {
        let describe = |feed: &Kind| {
            let ((kind, name), row) = (identify(feed), self.feed_row(feed)?);
            Ok(SourceInfo {
                kind: kind.into(),
                name,
                seq: row.cursor.seq,
                skipped: row.skipped,
                last_skipped_seq: row.last_skipped_seq,
                last_skipped_reason: row.last_skipped_reason,
                ..SourceInfo::default()
            })
        };
        feeds(self.config, other_nodes).iter().map(describe).collect()
    }
}
