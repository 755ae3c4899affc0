//! This node's copy of the metadata, arranged for lookups. It may lag, so a miss proves nothing
//! until it is refreshed.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::Context;
use bytes::Bytes;
use tallystream_core::stream::settings::sources;
use tallystream_proto::{
    Level,
    peer::{Members, StreamRecord, TokenRecord},
    subject,
    v1::{Link, Producer, Replica, StreamConfig, StreamInfo},
};
use tokio::sync::watch;

use super::{filters::FilterMap, router::Route, token::Token};
use crate::{
    cluster::{
        metadata,
        metadata::{MetadataRules, Records, members},
    },
    raft::{Group, Groups, NodeId, RaftId},
};

pub struct Stream {
    pub record: Arc<StreamRecord>,
    pub route: Arc<Route>,
}

impl Stream {
    pub fn name(&self) -> &str {
        metadata::name_of(&self.record)
    }

    pub fn is_per_node(&self) -> bool {
        members::is_per_node(&self.record)
    }

    /// The nodes that have a replica, but for `node`.
    pub fn nodes_beside(&self, node: NodeId) -> Vec<NodeId> {
        members::hosts(&self.record)
            .map(|id| id.node)
            .filter(|other| *other != node)
            .collect()
    }

    /// In `per_node` mode, the way to the side that `node` has.
    pub fn route_to(&self, node: NodeId) -> Arc<Route> {
        Arc::new(Route::to_side(self.record.id, self.name(), node))
    }

    /// The way to the group that knows `producer`.
    pub fn route_for(&self, producer: Option<Producer>) -> Arc<Route> {
        let home = producer
            .map(|producer| producer.node)
            .filter(|node| *node != 0 && self.is_per_node());
        home.map_or_else(|| Arc::clone(&self.route), |node| self.route_to(node))
    }

    /// What can be said without asking the stream's group.
    pub fn outline(&self) -> StreamInfo {
        StreamInfo {
            id: self.record.id,
            config: self.record.config.clone(),
            created_unix_nanos: self.record.created_unix_nanos,
            replicas: self
                .record
                .replicas
                .iter()
                .map(|id| Replica {
                    node: id.node,
                    ..Replica::default()
                })
                .collect(),
            ..StreamInfo::default()
        }
    }

    /// Whether it covers any subject that `filter` does.
    pub fn overlaps(&self, filter: &str) -> bool {
        metadata::configs(&self.record)
            .flat_map(|config| &config.subjects)
            .any(|covered| subject::overlap(covered, filter))
    }

    /// Whether it is a counter stream, and could hold a subject that `filter` covers.
    pub fn may_count(&self, filter: &str) -> bool {
        let mut configs = metadata::configs(&self.record).filter(|config| config.allow_msg_counter);
        configs.any(|config| {
            self.overlaps(filter)
                || sources::made_subjects(config).any(|made| subject::overlap(&made, filter))
        })
    }
}

#[derive(Default)]
pub struct Catalog {
    /// The index of the metadata group's log that this reflects.
    pub index: Option<u64>,
    pub last_id: u64,
    /// Only this one has the streams that are being restored.
    pub by_id: BTreeMap<u64, Arc<Stream>>,
    pub by_name: BTreeMap<String, Arc<Stream>>,
    pub links: BTreeMap<String, Link>,
    pub members: Members,
    /// By the hashes of their secrets.
    pub tokens: BTreeMap<Bytes, Arc<Token>>,
    /// The streams with a move that is not settled.
    pub moving: Vec<Arc<Stream>>,
    by_subject: FilterMap<Arc<Stream>>,
}

impl Catalog {
    /// Keeps the routes of `previous`, which calls under way hold, and revokes the tokens that are
    /// gone.
    pub fn new(me: RaftId, index: u64, records: Records, previous: &Self) -> Self {
        let Records {
            last_id,
            by_id,
            links,
            members,
            tokens,
        } = records;
        let token = |TokenRecord { info, hash }| {
            let token = previous
                .tokens
                .get(&hash)
                .cloned()
                .unwrap_or_else(|| Token::new(info.unwrap_or_default(), &hash));
            (hash, token)
        };
        let tokens: BTreeMap<_, _> = tokens.into_values().map(token).collect();
        previous
            .tokens
            .iter()
            .filter(|(hash, _)| !tokens.contains_key(*hash))
            .for_each(|(_, token)| token.revoke());
        let by_subject = FilterMap::with_capacity(by_id.len());
        let mut catalog = Self {
            index: Some(index),
            last_id,
            links,
            members,
            tokens,
            by_subject,
            ..Self::default()
        };
        for (id, record) in by_id {
            let stream = match previous.by_id.get(&id) {
                Some(same) if Arc::ptr_eq(&same.record, &record) => Arc::clone(same),
                known => Arc::new(Stream {
                    route: route_of(me, &record, known.map(|known| &known.route)),
                    record,
                }),
            };
            catalog
                .moving
                .extend(members::is_moving(&stream.record).then(|| Arc::clone(&stream)));
            catalog.by_id.insert(id, Arc::clone(&stream));
            if stream.record.is_restoring {
                continue;
            }
            for filter in metadata::configs(&stream.record).flat_map(|config| &config.subjects) {
                catalog.by_subject.insert(filter, Arc::clone(&stream));
            }
            catalog.by_name.insert(stream.name().to_owned(), stream);
        }
        catalog
    }

    /// The replicas that a stream with the settings `config` can have here: `wanted`, or as many as
    /// fit.
    pub fn replicas_for(&self, config: &StreamConfig, wanted: u32) -> u32 {
        let nodes = members::staying(&self.members).count().max(1) as u32;
        let odd = nodes - (nodes + 1) % 2;
        if config.is_per_node() {
            nodes
        } else {
            wanted.min(odd)
        }
    }

    /// Those of streams that are being restored too.
    pub fn records(&self) -> impl Iterator<Item = &StreamRecord> {
        self.by_id.values().map(|stream| &*stream.record)
    }

    pub fn level(&self) -> Level {
        members::level(&self.members)
    }

    /// The members that are leaving, and have no replica left.
    pub fn drained(&self) -> impl Iterator<Item = RaftId> {
        let hosts_nothing = |leaver: &RaftId| {
            self.records()
                .flat_map(members::hosts)
                .all(|id| id.node != leaver.node)
        };
        members::leaving(&self.members).filter(hosts_nothing)
    }

    /// The stream that covers `subject`.
    pub fn covering(&self, subject: &str) -> Option<&Arc<Stream>> {
        self.by_subject
            .covering(subject)
            .next()
            .map(|(_, stream)| stream)
    }
}

fn route_of(me: RaftId, record: &StreamRecord, known: Option<&Arc<Route>>) -> Arc<Route> {
    let (id, name) = (record.id, metadata::name_of(record));
    if members::is_per_node(record) {
        // A node that has no side yet, or is giving its own up, uses another's.
        let own = record
            .replicas
            .iter()
            .find(|side| RaftId::from(**side) == me);
        let side = own.or(record.replicas.first()).map_or(0, |side| side.node);
        return known
            .filter(|route| route.side() == Some(side))
            .cloned()
            .unwrap_or_else(|| Route::to_side(id, name, side).into());
    }
    let route = known
        .cloned()
        .unwrap_or_else(|| Route::new(id, name).into());
    route.set_replicas(members::hosts(record).map(|id| id.node));
    route
}

/// Publishes a catalog for each state of the metadata group.
pub async fn follow_metadata(
    groups: &Groups,
    rules: &MetadataRules,
    metadata: &Group,
    catalog: &watch::Sender<Arc<Catalog>>,
) -> anyhow::Result<()> {
    let mut applied = metadata.state.applied();
    loop {
        if let Some((index, records)) = metadata
            .state
            .read(|view| (view.index, rules.load(view.base.rows)))
        {
            let next = Catalog::new(
                groups.me,
                index,
                records.context("the metadata cannot be read")?,
                &catalog.borrow(),
            );
            // Whoever sees the level in the catalog can count on this node's streams to go by it.
            groups.levels.raise_cluster(next.level());
            catalog.send_replace(Arc::new(next));
        }
        applied.changed().await?;
    }
}
