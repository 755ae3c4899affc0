//! The rules of the metadata group: which streams exist, what they cover and where they live, the
//! links, the tokens and the [`members`].
//!
//! A stream's settings are in force in its own group; the record here is for routing. An edit
//! therefore has three steps, each of which can be repeated: reserve the new subjects here, let the
//! stream's group accept or refuse, and record here what it decided.

pub mod calls;
mod decoded;
mod founders;
mod losses;
pub mod members;

use std::{collections::BTreeMap, sync::Arc};

use prost::Message;
use tallystream_core::{
    machine::{
        Base, Clock, Damage, Direction, Key, Layer, PLAN_BYTES, Plan, Rows, Rules, Task, Timestamp,
        Weight,
        calls::{Command, Envelope, Reply, no_such},
        encoding::strict,
        rows::{KEYS_END, refuse_tables},
    },
    stream::{names, settings},
};
use tallystream_proto::{
    Level,
    peer::{
        Answer, Create, Edit, EndRestore, Members, Outcome, Query, StreamRecord, TokenRecord,
        command::Kind,
    },
    quoted, subject,
    v1::{CreateLinkRequest, Error, Link, Reason, StreamConfig},
};

use self::calls::MaybeRecorded;
pub use self::decoded::Decoded;
use crate::raft::{NodeId, Wire};

/// The Raft group that holds the metadata.
pub const METADATA_GROUP: crate::storage::GroupId = 0;
pub const STREAMS_MAX: usize = 4096;
const LINKS_MAX: usize = 256;
const TOKENS_MAX: usize = 1024;

// Apart from the tables of a stream, to some of which storage gives a meaning.
const LAST_ID: u8 = 0x40;
const STREAM: u8 = 0x41;
const LINK: u8 = 0x42;
const MEMBERS: u8 = 0x43;
const TOKEN: u8 = 0x44;

/// All that the metadata group holds.
#[derive(Default)]
pub struct Records {
    /// No stream has had a higher id.
    pub last_id: u64,
    pub by_id: BTreeMap<u64, Arc<StreamRecord>>,
    pub links: BTreeMap<String, Link>,
    pub members: Members,
    pub tokens: BTreeMap<String, TokenRecord>,
}

/// The settings that a record stands for: those in force, and those of an unfinished edit.
pub fn configs(record: &StreamRecord) -> impl Iterator<Item = &StreamConfig> {
    record.config.iter().chain(&record.pending)
}

pub fn name_of(record: &StreamRecord) -> &str {
    record.config.as_ref().map_or("", |config| &config.name)
}

fn stream_key(id: u64) -> Key {
    [STREAM].into_iter().chain(id.to_be_bytes()).collect()
}

fn named_key(table: u8, name: &str) -> Key {
    [table].into_iter().chain(name.bytes()).collect()
}

fn table<M: Message + Default, K: Ord>(
    rows: &dyn Rows,
    table: u8,
    key: impl Fn(&M) -> K,
) -> Result<BTreeMap<K, M>, Damage> {
    let rows = rows.range(&[table], &[table + 1], Direction::Forward);
    rows.map(|row| strict::decode(row?.1).map(|record| (key(&record), record)))
        .collect()
}

fn check_tables(rows: &dyn Rows) -> Result<(), Damage> {
    refuse_tables(rows, &[0], &[LAST_ID], "the metadata")?;
    refuse_tables(rows, &[TOKEN + 1], &KEYS_END, "the metadata")
}

fn token_name(token: &TokenRecord) -> String {
    token
        .info
        .as_ref()
        .map(|info| info.name.clone())
        .unwrap_or_default()
}

fn link_not_found(name: &str) -> Error {
    Reason::LinkNotFound.because(format!("there is no link named {}", quoted(name)))
}

/// The names of the streams among `records` that use `link`.
pub fn users_of<'a>(link: &str, records: impl Iterator<Item = &'a StreamRecord>) -> Vec<String> {
    let users = records.filter(|record| {
        configs(record)
            .flat_map(StreamConfig::links)
            .any(|used| used == link)
    });
    users.map(|record| name_of(record).to_owned()).collect()
}

impl Records {
    /// `founders` are the members until those have changed.
    pub fn load(rows: &dyn Rows, founders: &Members, decoded: &Decoded) -> Result<Self, Damage> {
        check_tables(rows)?;
        let last_id = rows
            .get(&[LAST_ID])?
            .map(strict::decode)
            .transpose()?
            .unwrap_or(0);
        let members = rows
            .get(&[MEMBERS])?
            .map_or_else(|| Ok(founders.clone()), strict::decode)?;
        if members::level(&members) > Level::LATEST {
            return Err(Damage::unknown(format!(
                "the cluster's level {}",
                members.level
            )));
        }
        Ok(Self {
            last_id,
            by_id: decoded.streams(rows)?,
            links: table(rows, LINK, |link: &Link| link.name.clone())?,
            tokens: table(rows, TOKEN, token_name)?,
            members,
        })
    }

    pub fn streams(&self) -> impl Iterator<Item = &StreamRecord> {
        self.by_id.values().map(Arc::as_ref)
    }

    fn stream(&self, id: u64) -> Option<&StreamRecord> {
        self.by_id.get(&id).map(Arc::as_ref)
    }

    /// Checks `config`, which may replace `old`, against the level, the other streams, the links
    /// and the nodes.
    fn check_fits(&self, config: &StreamConfig, old: Option<&StreamConfig>) -> Result<(), Error> {
        config.check_level(members::level(&self.members))?;
        if let Some(link) = config.links().find(|link| !self.links.contains_key(*link)) {
            return Err(link_not_found(link));
        }
        let nodes = members::staying(&self.members).count();
        // A stream that lacks a replica since a dead node was removed can still be edited.
        let is_unchanged = old.is_some_and(|old| old.num_replicas == config.num_replicas);
        if config.num_replicas as usize > nodes && !config.is_per_node() && !is_unchanged {
            let message = format!(
                "{} replicas need as many nodes, and the cluster has {nodes}",
                config.num_replicas
            );
            return Err(Reason::NotEnoughNodes.because(message));
        }
        self.check_no_cycle(config)?;
        self.check_no_overlap(config)
    }

    /// A cycle that runs through other clusters is found by its lineage instead.
    fn check_no_cycle<'a>(&'a self, config: &'a StreamConfig) -> Result<(), Error> {
        let upstreams = |config: &'a StreamConfig| {
            config
                .upstreams()
                .filter(|source| source.link.is_empty())
                .map(|source| source.name.as_str())
        };
        let mut unvisited: BTreeMap<_, _> = self
            .streams()
            .map(|record| (name_of(record), record))
            .collect();
        let mut reached: Vec<_> = upstreams(config).map(|name| (name, name)).collect();
        while let Some((name, source)) = reached.pop() {
            if name == config.name {
                return Err(settings::cycle_through(source));
            }
            reached.extend(
                unvisited
                    .remove(name)
                    .into_iter()
                    .flat_map(configs)
                    .flat_map(upstreams)
                    .map(|name| (name, source)),
            );
        }
        Ok(())
    }

    fn check_no_overlap(&self, config: &StreamConfig) -> Result<(), Error> {
        let others = self
            .streams()
            .flat_map(configs)
            .filter(|other| other.name != config.name);
        for (other, theirs) in
            others.flat_map(|other| other.subjects.iter().map(move |theirs| (other, theirs)))
        {
            if let Some(ours) = config
                .subjects
                .iter()
                .find(|ours| subject::overlap(ours, theirs))
            {
                let message = format!(
                    "the subject {} overlaps {} of stream {}",
                    quoted(ours),
                    quoted(theirs),
                    other.name
                );
                return Err(Reason::SubjectsOverlap.because(message));
            }
        }
        Ok(())
    }
}

pub struct MetadataRules {
    founders: Members,
    decoded: Decoded,
}

impl MetadataRules {
    pub fn new(founders: Members) -> Self {
        Self {
            founders,
            decoded: Decoded::default(),
        }
    }

    pub fn load(&self, rows: &dyn Rows) -> Result<Records, Damage> {
        Records::load(rows, &self.founders, &self.decoded)
    }
}

impl Rules for MetadataRules {
    fn check_tables(&self, rows: &dyn Rows) -> Result<(), Damage> {
        check_tables(rows)
    }

    /// No command is refused for a full disk, since it takes the metadata to delete a stream.
    fn weigh(&self, command: &Command) -> Weight {
        Weight {
            bytes: command.encoded_len(),
            ..Weight::default()
        }
    }

    /// The metadata holds the cluster's level itself.
    fn plan(
        &self,
        base: Base<'_>,
        clock: Clock,
        _: Level,
        tasks: &mut [Task],
    ) -> Result<Plan, Damage> {
        let mut planner = Planner {
            records: self.load(base.rows)?,
            changes: Layer::default(),
            now: clock.now,
        };
        let mut finished = 0;
        for task in tasks {
            let record = match &task.command.kind {
                Some(Kind::Create(create)) => planner.create(create).map(Some),
                Some(Kind::BeginEdit(edit)) => planner.begin_edit(edit).map(Some),
                Some(Kind::SettleEdit(edit)) => Ok(planner.settle_edit(edit)),
                Some(Kind::Remove(id)) => Ok(planner.remove(*id)),
                Some(Kind::EndRestore(end)) => Ok(planner.end_restore(end)),
                Some(Kind::PutLink(request)) => planner.put_link(request).map(|()| None),
                Some(Kind::RemoveLink(name)) => planner.remove_link(name).map(|()| None),
                Some(Kind::PutToken(token)) => planner.put_token(token).map(|()| None),
                Some(Kind::RemoveToken(name)) => planner.remove_token(name).map(|()| None),
                Some(Kind::AddMember(add)) => planner.add_member(add).map(|()| None),
                Some(Kind::RemoveMember(remove)) => planner.remove_member(remove).map(|()| None),
                Some(Kind::DropMember(node)) => Ok(planner.drop_member(*node).and(None)),
                Some(Kind::MarkEven(version)) => Ok(planner.mark_even(*version).and(None)),
                Some(Kind::LoseReplica(loss)) => Ok(planner.lose_replica(loss).and(None)),
                Some(Kind::BeginMove(step)) => Ok(planner.begin_move(step)),
                Some(Kind::SettleMove(step)) => Ok(planner.settle_move(step)),
                Some(Kind::RaiseLevel(raise)) => planner.raise_level(raise).map(|()| None),
                other => Err(no_such("the metadata group", "command", other.as_ref())),
            };
            task.outcome =
                record.map_or_else(Outcome::refused, |record| MaybeRecorded { record }.encode());
            finished += 1;
            if planner.changes.bytes() >= PLAN_BYTES {
                break;
            }
        }
        Ok(Plan {
            changes: planner.changes,
            finished,
            ..Plan::default()
        })
    }

    /// Every node has a replica, so all that one asks of the leader is how far the log has come.
    fn answer(
        &self,
        _: &dyn Rows,
        _: Timestamp,
        _: Level,
        query: &Query,
    ) -> Result<Option<Answer>, Damage> {
        let refusal = query
            .kind
            .as_ref()
            .map(|kind| no_such("the metadata group", "query", Some(kind)));
        Ok(Some(Answer {
            refusal,
            ..Answer::default()
        }))
    }
}

struct Planner {
    records: Records,
    changes: Layer,
    now: Timestamp,
}

impl Planner {
    fn create(&mut self, create: &Create) -> Result<StreamRecord, Error> {
        let config = create.config.clone().unwrap_or_default();
        let records = &self.records;
        let nodes: Vec<_> = members::staying(&records.members).collect();
        if let Some(existing) = records
            .streams()
            .find(|record| name_of(record) == config.name)
        {
            if existing.is_restoring || create.is_restore {
                let state = if existing.is_restoring {
                    "is being restored"
                } else {
                    "exists; delete it to restore it"
                };
                return Err(
                    Reason::StreamNameInUse.because(format!("stream {} {state}", config.name))
                );
            }
            if existing
                .config
                .as_ref()
                .is_some_and(|existing| settings::is_same(existing, &config))
            {
                return Ok(existing.clone());
            }
            return Err(Reason::StreamNameInUse.because(format!(
                "stream {} exists, with other settings",
                config.name
            )));
        }
        records.check_fits(&config, None)?;
        if config.is_per_node() && config.num_replicas as usize != nodes.len() {
            return Err(settings::invalid(format!(
                "in per_node mode num_replicas must be {}, for every node",
                nodes.len()
            )));
        }
        if records.by_id.len() >= STREAMS_MAX {
            return Err(Reason::TooManyStreams
                .because(format!("a cluster holds at most {STREAMS_MAX} streams")));
        }
        Ok(self.found(config, &create.offline, create.is_restore))
    }

    /// Gives a stream its id and its nodes.
    fn found(
        &mut self,
        config: StreamConfig,
        offline: &[NodeId],
        is_restoring: bool,
    ) -> StreamRecord {
        let (records, now) = (&mut self.records, self.now);
        let nodes: Vec<_> = members::staying(&records.members).collect();
        // Ids follow the clock, so that a client cannot mistake a rebuilt cluster's stream for one
        // that it knew.
        records.last_id = (now.0 / 1000).max(records.last_id + 1);
        self.changes.set(
            Key::from_slice(&[LAST_ID]),
            Some(records.last_id.encode_to_vec().into()),
        );
        let replicas = founders::place(
            config.num_replicas as usize,
            &nodes,
            offline,
            records.streams(),
        );
        let replicas: Vec<_> = replicas.into_iter().map(Wire::encoded).collect();
        let record = StreamRecord {
            id: records.last_id,
            config: Some(config),
            created_unix_nanos: now.0,
            is_restoring,
            founders: replicas.clone(),
            replicas,
            ..StreamRecord::default()
        };
        self.save(record)
    }

    /// If another edit is unfinished, gives the record as it is, for the caller to finish that
    /// first.
    fn begin_edit(&mut self, edit: &Edit) -> Result<StreamRecord, Error> {
        let config = edit.config.clone().unwrap_or_default();
        let record = self
            .records
            .stream(edit.stream_id)
            .cloned()
            .ok_or_else(|| names::stream_not_found(&config.name))?;
        if record.pending.is_some() {
            return Ok(record);
        }
        let old = record.config.clone().unwrap_or_default();
        let config = settings::inherit(config, &old);
        self.records.check_fits(&config, Some(&old))?;
        Ok(self.save(StreamRecord {
            revision: record.revision + 1,
            pending: Some(config),
            ..record
        }))
    }

    fn settle_edit(&mut self, edit: &Edit) -> Option<StreamRecord> {
        let record = self.records.stream(edit.stream_id)?;
        let is_open =
            record.revision == edit.revision && record.pending.is_some() && edit.config.is_some();
        let settled = is_open.then(|| StreamRecord {
            config: edit.config.clone(),
            pending: None,
            ..record.clone()
        })?;
        Some(self.save(settled))
    }

    fn remove(&mut self, id: u64) -> Option<StreamRecord> {
        let record = self.records.by_id.remove(&id)?;
        self.changes.set(stream_key(id), None);
        Some(Arc::unwrap_or_clone(record))
    }

    /// Gives the record if the stream exists afterwards.
    fn end_restore(&mut self, end: &EndRestore) -> Option<StreamRecord> {
        let record = self.records.stream(end.stream_id)?.clone();
        if record.is_restoring && !end.is_complete {
            return self.remove(record.id).and(None);
        }
        Some(self.save(StreamRecord {
            is_restoring: false,
            ..record
        }))
    }

    fn put_link(&mut self, request: &CreateLinkRequest) -> Result<(), Error> {
        let link = request.link.clone().unwrap_or_default();
        match self.records.links.get(&link.name) {
            Some(existing) if *existing == link => return Ok(()),
            Some(_) if !request.replace => {
                return Err(Reason::LinkExists
                    .because(format!("link {} exists, with other settings", link.name)));
            }
            None if self.records.links.len() >= LINKS_MAX => {
                return Err(
                    Reason::BadRequest.because(format!("a cluster has at most {LINKS_MAX} links"))
                );
            }
            _ => {}
        }
        self.changes.set(
            named_key(LINK, &link.name),
            Some(link.encode_to_vec().into()),
        );
        self.records.links.insert(link.name.clone(), link);
        Ok(())
    }

    fn remove_link(&mut self, name: &str) -> Result<(), Error> {
        if let Some(user) = users_of(name, self.records.streams()).first() {
            return Err(Reason::LinkInUse.because(format!(
                "stream {user} uses link {name}; edit or delete that first"
            )));
        }
        self.records
            .links
            .remove(name)
            .ok_or_else(|| link_not_found(name))?;
        self.changes.set(named_key(LINK, name), None);
        Ok(())
    }

    fn put_token(&mut self, token: &TokenRecord) -> Result<(), Error> {
        let name = token_name(token);
        if self.records.tokens.contains_key(&name) {
            return Err(
                Reason::TokenExists.because(format!("there is a token named {name} already"))
            );
        }
        if self.records.tokens.len() >= TOKENS_MAX {
            return Err(
                Reason::BadRequest.because(format!("a cluster has at most {TOKENS_MAX} tokens"))
            );
        }
        self.changes
            .set(named_key(TOKEN, &name), Some(token.encode_to_vec().into()));
        self.records.tokens.insert(name, token.clone());
        Ok(())
    }

    /// The error does not repeat `name`, which may be a secret that was given by mistake.
    fn remove_token(&mut self, name: &str) -> Result<(), Error> {
        self.records
            .tokens
            .remove(name)
            .ok_or_else(|| Reason::TokenNotFound.because("there is no token of that name"))?;
        self.changes.set(named_key(TOKEN, name), None);
        Ok(())
    }

    fn save(&mut self, record: StreamRecord) -> StreamRecord {
        self.changes
            .set(stream_key(record.id), Some(record.encode_to_vec().into()));
        self.records
            .by_id
            .insert(record.id, Arc::new(record.clone()));
        record
    }
}
