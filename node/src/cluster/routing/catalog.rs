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
    cluster::metadata::{self, MetadataRules, Records, members},
    raft::{Group, Groups, NodeId, RaftId},
    storage::{GroupId, LogIndex},
};

/// A stream as the catalog has it: its record in the metadata, and the way to its group.
pub struct Stream {
    pub record: Arc<StreamRecord>,
    pub route: Arc<Route>,
}

impl Stream {
    /// The stream's id, which is also that of its group.
    pub fn id(&self) -> GroupId {
        GroupId(self.record.id)
    }

    pub fn name(&self) -> &str {
        metadata::name_of(&self.record)
    }

    pub fn is_per_node(&self) -> bool {
        members::is_per_node(&self.record)
    }

    /// The nodes other than `node` that have a replica.
    pub fn other_nodes(&self, node: NodeId) -> Vec<NodeId> {
        members::all_replicas(&self.record)
            .map(|id| id.node)
            .filter(|other| *other != node)
            .collect()
    }

    /// In `per_node` mode, the way to the group that `node` runs as a contributor.
    pub fn route_to(&self, node: NodeId) -> Arc<Route> {
        Arc::new(Route::to_contributor(self.id(), self.name(), node))
    }

    /// The way to the group that knows `producer`. In `per_node` mode that is on the producer's
    /// node.
    pub fn route_for(&self, producer: Option<Producer>) -> Arc<Route> {
        match producer {
            Some(producer) if producer.node != 0 && self.is_per_node() => {
                self.route_to(NodeId(producer.node))
            }
            _ => Arc::clone(&self.route),
        }
    }

    /// The stream's info, as far as it can be given without asking its group.
    pub fn outline(&self) -> StreamInfo {
        let replicas = self.record.replicas.iter().map(|id| Replica {
            node: id.node,
            ..Replica::default()
        });
        StreamInfo {
            id: self.id().0,
            config: self.record.config.clone(),
            created_unix_nanos: self.record.created_unix_nanos,
            replicas: replicas.collect(),
            ..StreamInfo::default()
        }
    }

    /// Whether the stream covers any subject that `filter` does.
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

/// One state of the metadata. It never changes: each new state gets a new catalog.
#[derive(Default)]
pub struct Catalog {
    /// The index of the metadata group's log that this reflects.
    pub index: Option<LogIndex>,
    /// No stream has had a higher id.
    pub last_id: u64,
    /// All streams. The other maps leave out those that are being restored.
    pub by_id: BTreeMap<GroupId, Arc<Stream>>,
    pub by_name: BTreeMap<String, Arc<Stream>>,
    pub links: BTreeMap<String, Link>,
    pub members: Members,
    /// The tokens, by the hashes of their secrets.
    pub tokens: BTreeMap<Bytes, Arc<Token>>,
    /// The streams with a move that is not settled.
    pub moving: Vec<Arc<Stream>>,
    by_subject: FilterMap<Arc<Stream>>,
}

impl Catalog {
    /// Arranges `records`, which reflect the log up to `index`.
    ///
    /// This keeps the routes and tokens of `previous`, since calls that are under way hold those.
    /// It revokes the tokens that are gone.
    pub fn new(me: RaftId, index: LogIndex, records: Records, previous: &Self) -> Self {
        let mut catalog = Self {
            index: Some(index),
            last_id: records.last_id,
            links: records.links,
            members: records.members,
            tokens: previous.carry_over_tokens(records.tokens),
            by_subject: FilterMap::with_capacity(records.by_id.len()),
            ..Self::default()
        };

        for (id, record) in records.by_id {
            let stream = match previous.by_id.get(&GroupId(id)) {
                Some(old) if Arc::ptr_eq(&old.record, &record) => Arc::clone(old),
                old => {
                    let route = route_of(me, &record, old.map(|old| &old.route));
                    Arc::new(Stream { record, route })
                }
            };
            catalog.add_stream(stream);
        }
        catalog
    }

    /// Gives the tokens of the next catalog, and revokes those of this one that are not among
    /// `records`.
    fn carry_over_tokens(
        &self,
        records: BTreeMap<String, TokenRecord>,
    ) -> BTreeMap<Bytes, Arc<Token>> {
        let mut tokens = BTreeMap::new();
        for TokenRecord { info, hash } in records.into_values() {
            let token = match self.tokens.get(&hash) {
                Some(token) => Arc::clone(token),
                None => Token::new(info.unwrap_or_default(), &hash),
            };
            tokens.insert(hash, token);
        }

        for (hash, token) in &self.tokens {
            if !tokens.contains_key(hash) {
                token.revoke();
            }
        }
        tokens
    }

    fn add_stream(&mut self, stream: Arc<Stream>) {
        if members::is_moving(&stream.record) {
            self.moving.push(Arc::clone(&stream));
        }
        self.by_id.insert(stream.id(), Arc::clone(&stream));

        // No client finds a stream while it is being restored.
        if stream.record.is_restoring {
            return;
        }
        for filter in metadata::configs(&stream.record).flat_map(|config| &config.subjects) {
            self.by_subject.insert(filter, Arc::clone(&stream));
        }
        self.by_name.insert(stream.name().to_owned(), stream);
    }

    /// How many replicas a stream with the settings `config` can have here: `wanted`, or the
    /// highest odd number that fits. In `per_node` mode it has one on every node.
    pub fn replicas_for(&self, config: &StreamConfig, wanted: u32) -> u32 {
        let nodes = members::staying(&self.members).count().max(1) as u32;
        if config.is_per_node() {
            return nodes;
        }

        let highest_odd = if nodes.is_multiple_of(2) {
            nodes - 1
        } else {
            nodes
        };
        wanted.min(highest_odd)
    }

    /// The records of all streams, including those that are being restored.
    pub fn records(&self) -> impl Iterator<Item = &StreamRecord> {
        self.by_id.values().map(|stream| &*stream.record)
    }

    /// The cluster's level.
    pub fn level(&self) -> Level {
        members::level(&self.members)
    }

    /// The members that are leaving, and have no replica left.
    pub fn drained(&self) -> impl Iterator<Item = RaftId> {
        let hosts_nothing = |leaver: &RaftId| {
            self.records()
                .flat_map(members::all_replicas)
                .all(|id| id.node != leaver.node)
        };
        members::leaving(&self.members).filter(hosts_nothing)
    }

    /// The stream that covers `subject`.
    pub fn covering(&self, subject: &str) -> Option<&Arc<Stream>> {
        let (_, stream) = self.by_subject.covering(subject).next()?;
        Some(stream)
    }
}

/// The route to the stream of `record`. Where it can, this keeps the `previous` route, with what
/// that has learnt of the leader.
fn route_of(me: RaftId, record: &StreamRecord, previous: Option<&Arc<Route>>) -> Arc<Route> {
    let name = metadata::name_of(record);
    if members::is_per_node(record) {
        // A node that is no contributor yet, or is ceasing to be one, uses another node.
        let local = record.replicas.iter().find(|id| RaftId::from(**id) == me);
        let contributor = local.or(record.replicas.first()).map_or(0, |id| id.node);
        return match previous {
            Some(route) if route.contributor() == Some(NodeId(contributor)) => Arc::clone(route),
            _ => Arc::new(Route::to_contributor(
                GroupId(record.id),
                name,
                NodeId(contributor),
            )),
        };
    }

    let route = match previous {
        Some(route) => Arc::clone(route),
        None => Arc::new(Route::new(GroupId(record.id), name)),
    };
    route.set_replicas(members::all_replicas(record).map(|id| id.node));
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
        let loaded = metadata
            .state
            .read(|view| (view.index, rules.load(view.base.rows)));
        if let Some((index, records)) = loaded {
            let records = records.context("the metadata cannot be read")?;
            let next = Catalog::new(groups.me, index, records, &catalog.borrow());

            // Whoever sees the level in the catalog can count on this node's streams to go by it.
            groups.levels.raise_cluster(next.level());
            catalog.send_replace(Arc::new(next));
        }
        applied.changed().await?;
    }
}
