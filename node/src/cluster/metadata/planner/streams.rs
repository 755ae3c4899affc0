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

impl Planner {
    pub fn create(&mut self, create: &Create) -> Result<StreamRecord, Error> {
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
    pub fn found(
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
    pub fn begin_edit(&mut self, edit: &Edit) -> Result<StreamRecord, Error> {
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

    pub fn settle_edit(&mut self, edit: &Edit) -> Option<StreamRecord> {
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

    pub fn remove(&mut self, id: u64) -> Option<StreamRecord> {
        let record = self.records.by_id.remove(&id)?;
        self.changes.set(stream_key(id), None);
        Some(Arc::unwrap_or_clone(record))
    }

    /// Gives the record if the stream exists afterwards.
    pub fn end_restore(&mut self, end: &EndRestore) -> Option<StreamRecord> {
        let record = self.records.stream(end.stream_id)?.clone();
        if record.is_restoring && !end.is_complete {
            return self.remove(record.id).and(None);
        }
        Some(self.save(StreamRecord {
            is_restoring: false,
            ..record
        }))
    }

    pub fn save(&mut self, record: StreamRecord) -> StreamRecord {
        self.changes
            .set(stream_key(record.id), Some(record.encode_to_vec().into()));
        self.records
            .by_id
            .insert(record.id, Arc::new(record.clone()));
        record
    }
}
