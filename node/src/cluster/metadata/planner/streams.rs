//! The commands that create, edit, restore and remove streams.
//!
//! A stream's settings are in force in its own group, and the record here is only for routing. An
//! edit therefore has three steps, each of which can be repeated: reserve the new subjects here,
//! let the stream's group accept or refuse the edit, and record here what it decided.

use std::sync::Arc;

use prost::Message;
use tallystream_core::{
    machine::Key,
    stream::{names, settings},
};
use tallystream_proto::{
    peer::{Create, Edit, EndRestore, StreamRecord},
    v1::{Error, Reason, StreamConfig},
};

use super::{Planner, founders};
use crate::{
    cluster::metadata::{
        STREAMS_MAX, members,
        records::name_of,
        tables::{LAST_ID, stream_key},
    },
    raft::{NodeId, Wire},
};

/// Checks that creating a stream with `config` only repeats the creation of `existing`, which has
/// the same name.
fn check_is_repeat(
    existing: &StreamRecord,
    config: &StreamConfig,
    is_restore: bool,
) -> Result<(), Error> {
    let has_same_settings = |stored: &StreamConfig| settings::is_same(stored, config);
    let conflict = if existing.is_restoring {
        "is being restored"
    } else if is_restore {
        "exists; delete it to restore it"
    } else if existing.config.as_ref().is_some_and(has_same_settings) {
        return Ok(());
    } else {
        "exists, with other settings"
    };
    Err(Reason::StreamNameInUse.because(format!("stream {} {conflict}", config.name)))
}

impl Planner {
    /// Creates a stream. If it exists with the same settings, this gives its record.
    pub fn create(&mut self, create: &Create) -> Result<StreamRecord, Error> {
        let config = create.config.clone().unwrap_or_default();
        let records = &self.records;

        let existing = records
            .streams()
            .find(|record| name_of(record) == config.name);
        if let Some(existing) = existing {
            check_is_repeat(existing, &config, create.is_restore)?;
            return Ok(existing.clone());
        }

        records.check_fits(&config, None)?;
        let nodes = members::staying(&records.members).count();
        if config.is_per_node() && config.num_replicas as usize != nodes {
            let message = format!("in per_node mode num_replicas must be {nodes}, for every node");
            return Err(settings::invalid(message));
        }
        if records.by_id.len() >= STREAMS_MAX {
            let message = format!("a cluster holds at most {STREAMS_MAX} streams");
            return Err(Reason::TooManyStreams.because(message));
        }

        let offline = members::listed_nodes(&create.offline);
        Ok(self.add_stream(config, &offline, create.is_restore))
    }

    /// Gives a new stream its id and its nodes, and saves its record.
    pub fn add_stream(
        &mut self,
        config: StreamConfig,
        offline: &[NodeId],
        is_restoring: bool,
    ) -> StreamRecord {
        let id = self.take_stream_id();

        let nodes: Vec<_> = members::staying(&self.records.members).collect();
        let count = config.num_replicas as usize;
        let replicas = founders::place(count, &nodes, offline, self.records.streams());
        let replicas: Vec<_> = replicas.into_iter().map(Wire::encoded).collect();

        self.save(StreamRecord {
            id,
            config: Some(config),
            created_unix_nanos: self.now.0,
            is_restoring,
            founders: replicas.clone(),
            replicas,
            ..StreamRecord::default()
        })
    }

    /// Takes an id that no stream has had. Ids follow the clock, so that a client cannot mistake a
    /// rebuilt cluster's stream for one that it knew.
    fn take_stream_id(&mut self) -> u64 {
        let now_micros = self.now.0 / 1000;
        let id = now_micros.max(self.records.last_id + 1);

        self.records.last_id = id;
        let row = id.encode_to_vec().into();
        self.changes.set(Key::from_slice(&[LAST_ID]), Some(row));
        id
    }

    /// Reserves the subjects of the new settings. If another edit is unfinished, this gives the
    /// record as it is, and the caller has to finish that edit first.
    pub fn begin_edit(&mut self, edit: &Edit) -> Result<StreamRecord, Error> {
        let config = edit.config.clone().unwrap_or_default();
        let Some(mut record) = self.records.stream(edit.stream_id).cloned() else {
            return Err(names::stream_not_found(&config.name));
        };
        if record.pending.is_some() {
            return Ok(record);
        }

        let old = record.config.clone().unwrap_or_default();
        let config = settings::inherit(config, &old);
        self.records.check_fits(&config, Some(&old))?;

        record.revision += 1;
        record.pending = Some(config);
        Ok(self.save(record))
    }

    /// Records the settings that the stream's group has in force. Does nothing unless `edit` is the
    /// one that is unfinished.
    pub fn settle_edit(&mut self, edit: &Edit) -> Option<StreamRecord> {
        let record = self.records.stream(edit.stream_id)?;
        let is_unfinished = record.revision == edit.revision && record.pending.is_some();
        if !is_unfinished || edit.config.is_none() {
            return None;
        }

        let settled = StreamRecord {
            config: edit.config.clone(),
            pending: None,
            ..record.clone()
        };
        Some(self.save(settled))
    }

    /// Removes a stream, and gives the record that it had.
    pub fn remove(&mut self, id: u64) -> Option<StreamRecord> {
        let record = self.records.by_id.remove(&id)?;
        self.changes.set(stream_key(id), None);
        Some(Arc::unwrap_or_clone(record))
    }

    /// Shows a restored stream to clients, or removes it if the restore is incomplete. Gives the
    /// record if the stream exists afterwards.
    pub fn end_restore(&mut self, end: &EndRestore) -> Option<StreamRecord> {
        let mut record = self.records.stream(end.stream_id)?.clone();
        if record.is_restoring && !end.is_complete {
            self.remove(record.id);
            return None;
        }

        record.is_restoring = false;
        Some(self.save(record))
    }

    /// Stores a stream's record, and gives it back.
    pub fn save(&mut self, record: StreamRecord) -> StreamRecord {
        let row = record.encode_to_vec().into();
        self.changes.set(stream_key(record.id), Some(row));

        let shared = Arc::new(record.clone());
        self.records.by_id.insert(record.id, shared);
        record
    }
}
