//! Editing a stream's settings.
//!
//! An edit has three steps, and each can be repeated. The metadata reserves the new subjects, the
//! stream's group accepts or refuses the settings, and the metadata records what it decided. If the
//! node that began an edit dies, the metadata's leader finishes it.

use std::{sync::Arc, time::Duration};

use tallystream_core::stream::settings;
use tallystream_proto::{
    Level,
    peer::{Edit, StreamRecord},
    v1::*,
};

use crate::{
    cluster::{
        Catalog, Stream,
        metadata::calls::{BeginEdit, SettleEdit},
    },
    raft::Group,
    service::{LOOKUPS_MAX, Service, Target, unfinished},
};

/// An edit that is unfinished for this long has lost the node that began it.
const ORPHANED_EDIT_AGE: Duration = Duration::from_secs(1);

impl Service {
    pub async fn update_stream(
        &self,
        request: UpdateStreamRequest,
    ) -> Result<UpdateStreamResponse, Error> {
        let config = &request.config.unwrap_or_default();
        let target = Target::Name(&config.name);
        let work = |stream: Arc<Stream>| async move { self.edit(&stream, config).await };
        self.on_stream(Right::Admin, target, work).await?;

        let info = self.info_after_change(&config.name).await?;
        Ok(UpdateStreamResponse { info: Some(info) })
    }

    /// Gives `stream` the settings `given`. If another edit is pending, it finishes that first.
    async fn edit(&self, stream: &Stream, given: &StreamConfig) -> Result<(), Error> {
        let wanted = self.prepare_edit(stream, given).await?;

        for _ in 0..LOOKUPS_MAX {
            let begin = Edit {
                stream_id: stream.id().0,
                revision: 0,
                config: Some(wanted.clone()),
            };
            let record = self.change_metadata(BeginEdit(begin)).await?.record;
            let finished = self.finish_edit(stream, &record).await;

            let old = record.config.as_ref();
            let this_edit = old.map(|old| settings::inherit(wanted.clone(), old));
            if record.pending == this_edit {
                return finished.map_err(unfinished);
            }
        }
        let message = format!("other edits of stream {} are under way", stream.name());
        Err(Reason::Unavailable.because(message))
    }

    /// Checks the settings `given`, and completes them to those that the metadata is asked for.
    async fn prepare_edit(
        &self,
        stream: &Stream,
        given: &StreamConfig,
    ) -> Result<StreamConfig, Error> {
        let listed = stream.record.config.as_ref();
        let present_replicas = listed.map_or(1, |listed| listed.num_replicas);
        let mut wanted = settings::normalize_update(given.clone(), present_replicas)?;
        // A `per_node` stream is shown with as many replicas as there are nodes, but its settings
        // keep the number that it began with.
        if let Some(listed) = listed
            && listed.is_per_node()
            && wanted.num_replicas as usize == stream.record.replicas.len()
        {
            wanted.num_replicas = listed.num_replicas;
        }

        // The two reads here fail, with nothing changed, if either group has no quorum.
        let old = self.info(stream, false).await?.config;
        self.check_may_configure(&wanted, old.as_ref()).await?;
        let level = self.refresh().await?.level();

        settings::check_level(&wanted, level)?;
        wanted.is_duplicate_window_chosen = settings::needs_window_mark(given, old.as_ref(), level);
        if level < Level::TWO {
            // The metadata's leader may not know those settings, and none of them can be in use.
            settings::drop_named_defaults(&mut wanted);
        }

        self.check_no_cycle_abroad(&wanted, listed).await?;
        Ok(wanted)
    }

    /// Puts the pending edit of `record` to the stream's group, and records what that decided.
    async fn finish_edit(&self, stream: &Stream, record: &StreamRecord) -> Result<(), Error> {
        let edit = Edit {
            stream_id: record.id,
            revision: record.revision,
            config: record.pending.clone(),
        };

        // No one node's group can speak for the others, so the metadata decides, and each of them
        // follows.
        if stream.is_per_node()
            && let Some(old) = &record.config
            && let Some(new) = &record.pending
        {
            let verdict = settings::check_edit(old, new, &settings::EditedStream::default());
            let in_force = if verdict.is_ok() { new } else { old };
            let settle = SettleEdit(Edit {
                config: Some(in_force.clone()),
                ..edit
            });
            let settled = self.change_metadata(settle).await?.record;
            self.adopt_settings(stream, &settled.unwrap_or_default())
                .await?;
            return verdict;
        }

        let edited = self
            .router
            .call(&stream.route, edit.clone(), self.patience)
            .await?;
        let is_in_force = edited.config == record.pending;
        let settle = SettleEdit(Edit {
            config: edited.config,
            ..edit
        });
        self.change_metadata(settle).await?;

        if let Some(refusal) = edited.refusal {
            return Err(refusal);
        }
        if !is_in_force {
            let message = "another node finished the edit, and it is not in force now";
            return Err(Reason::OutcomeUnknown.because(message));
        }
        Ok(())
    }

    /// Gives this node's group of a `per_node` stream the settings that `record` has settled on.
    pub async fn adopt_settings(
        &self,
        stream: &Stream,
        record: &StreamRecord,
    ) -> Result<(), Error> {
        // The record's revision counts a pending edit too.
        let pending_edits = u64::from(record.pending.is_some());
        let edit = Edit {
            stream_id: record.id,
            revision: record.revision.saturating_sub(pending_edits),
            config: record.config.clone(),
        };

        // The reply is ignored, since a contributor that has a later edit may refuse this one.
        self.router.call(&stream.route, edit, self.patience).await?;
        Ok(())
    }

    /// Whenever this node leads the metadata, finishes the edits that others left half done.
    pub async fn finish_orphaned_edits(&self, metadata: &Group) -> anyhow::Result<()> {
        let service = self.with_patience(ORPHANED_EDIT_AGE);
        let mut catalogs = self.router.catalog.clone();
        let has_edits =
            |catalog: &Arc<Catalog>| catalog.records().any(|record| record.pending.is_some());
        loop {
            drop(catalogs.wait_for(has_edits).await?);
            tokio::time::sleep(ORPHANED_EDIT_AGE).await;
            if metadata.known_leader() != Some(self.router.groups.me.node) {
                continue;
            }

            for stream in self.catalog().by_id.values() {
                if stream.record.pending.is_some() {
                    // An edit that fails here is tried again in the next pass.
                    let _ = service.finish_edit(stream, &stream.record).await;
                }
            }
        }
    }
}
