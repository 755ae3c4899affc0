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
        let wanted = &request.config.unwrap_or_default();
        self.on_stream(
            Right::Admin,
            Target::Name(&wanted.name),
            |stream| async move { self.edit(&stream, wanted).await },
        )
        .await?;
        Ok(UpdateStreamResponse {
            info: Some(self.info_after_change(&wanted.name).await?),
        })
    }

    async fn edit(&self, stream: &Stream, given: &StreamConfig) -> Result<(), Error> {
        let mut wanted = settings::normalize_update(
            given.clone(),
            stream
                .record
                .config
                .as_ref()
                .map_or(1, |old| old.num_replicas),
        )?;
        // It is shown with as many replicas as there are nodes now, and keeps the number that it
        // began with.
        if let Some(old) = stream
            .record
            .config
            .as_ref()
            .filter(|old| old.is_per_node())
            && wanted.num_replicas as usize == stream.record.replicas.len()
        {
            wanted.num_replicas = old.num_replicas;
        }
        // These fail, with nothing changed, if either group has no quorum.
        let old = self.info(stream, false).await?.config;
        self.check_may_configure(&wanted, old.as_ref())?;
        let level = self.refresh().await?.level();
        wanted.check_level(level)?;
        wanted.is_duplicate_window_chosen = settings::needs_window_mark(given, old.as_ref(), level);
        if level < Level::TWO {
            // The metadata's leader may not know those settings, and none of them can be in use.
            settings::drop_named_defaults(&mut wanted);
        }
        self.check_no_cycle_abroad(&wanted, stream.record.config.as_ref())
            .await?;
        for _ in 0..LOOKUPS_MAX {
            let begin = Edit {
                stream_id: stream.record.id,
                revision: 0,
                config: Some(wanted.clone()),
            };
            let record = self.change_metadata(BeginEdit(begin)).await?.record;
            let finished = self.finish_edit(stream, &record).await;
            if record.pending
                == record
                    .config
                    .as_ref()
                    .map(|old| settings::inherit(wanted.clone(), old))
            {
                return finished.map_err(unfinished);
            }
        }
        Err(Reason::Unavailable.because(format!(
            "other edits of stream {} are under way",
            stream.name()
        )))
    }

    /// Puts the pending edit of `record` to the stream's group, and records what that decided.
    async fn finish_edit(&self, stream: &Stream, record: &StreamRecord) -> Result<(), Error> {
        let edit = Edit {
            stream_id: record.id,
            revision: record.revision,
            config: record.pending.clone(),
        };
        if let (true, Some(old), Some(new)) =
            (stream.is_per_node(), &record.config, &record.pending)
        {
            // No one node's group can speak for the others, so the metadata decides, and each of
            // them follows.
            let verdict = settings::check_edit(old, new, 0);
            let config = Some(if verdict.is_ok() { new } else { old }.clone());
            let settled = self
                .change_metadata(SettleEdit(Edit { config, ..edit }))
                .await?
                .record;
            self.adopt_settings(stream, &settled.unwrap_or_default())
                .await?;
            return verdict;
        }
        let edited = self
            .router
            .call(&stream.route, edit.clone(), self.patience)
            .await?;
        let is_in_force = edited.config == record.pending;
        self.change_metadata(SettleEdit(Edit {
            config: edited.config,
            ..edit
        }))
        .await?;
        match edited.refusal {
            Some(refusal) => Err(refusal),
            None if is_in_force => Ok(()),
            None => Err(Reason::OutcomeUnknown
                .because("another node finished the edit, and it is not in force now")),
        }
    }

    /// Gives this node's side of a `per_node` stream the settings that `record` has settled on.
    pub async fn adopt_settings(
        &self,
        stream: &Stream,
        record: &StreamRecord,
    ) -> Result<(), Error> {
        let revision = record
            .revision
            .saturating_sub(record.pending.is_some().into());
        let edit = Edit {
            stream_id: record.id,
            revision,
            config: record.config.clone(),
        };
        // A side that has a later edit already may refuse this one.
        self.router
            .call(&stream.route, edit, self.patience)
            .await
            .map(drop)
    }

    /// On the metadata's leader, finishes the edits that others left half done.
    pub async fn finish_orphaned_edits(&self, metadata: &Group) -> anyhow::Result<()> {
        let service = self.with_patience(ORPHANED_EDIT_AGE);
        let mut catalogs = self.router.catalog.clone();
        loop {
            let has_edits =
                |catalog: &Arc<Catalog>| catalog.records().any(|record| record.pending.is_some());
            drop(catalogs.wait_for(has_edits).await?);
            tokio::time::sleep(ORPHANED_EDIT_AGE).await;
            if metadata.known_leader() == Some(self.router.groups.me.node) {
                for stream in self
                    .catalog()
                    .by_id
                    .values()
                    .filter(|stream| stream.record.pending.is_some())
                {
                    // What fails now is tried again in the next round.
                    let _ = service.finish_edit(stream, &stream.record).await;
                }
            }
        }
    }
}
