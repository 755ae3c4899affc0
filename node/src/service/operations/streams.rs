//! Creating, inspecting, purging and deleting streams. Editing one is in `edits`.

use std::{ops::Bound, sync::Arc, time::Duration};
use tallystream_core::machine::encoding::Field;

use futures_util::future::join_all;
use prost::Message as _;
use tallystream_core::{
    machine::calls::{Reply, RowsDigest},
    stream::{
        calls::{ClosePeriod, MarkDeleted},
        names, settings,
    },
};
use tallystream_proto::{
    peer::{Create, Digest, Info, Purge, Subjects},
    v1::*,
};
use tokio::time::{Instant, sleep, timeout_at};

use super::paging::fitting_count;
use crate::{
    cluster::{
        Indexed, Question,
        metadata::members,
        routing::catalog::{Catalog, Stream},
    },
    raft::NodeId,
    service::{Service, Target, harmless, unfinished},
    storage::GroupId,
};

/// The most streams in a page of a listing, and the most that are asked at once.
const PAGE_STREAMS_MAX: usize = 32;
/// The number of replicas of a stream that asks for none, if the cluster has as many nodes.
const DEFAULT_REPLICAS: u32 = 3;
/// How long [`Service::usage`] waits for a stream before it leaves that out.
const USAGE_WAIT: Duration = Duration::from_millis(50);
/// A change is answered once its sources have been tried, so that the answer shows a wrong name or
/// address, and a later change can be checked for a cycle through them. This is the most that it
/// waits for that.
const FIRST_CONTACT_WAIT: Duration = Duration::from_secs(2);

/// How often the sources are looked at during [`FIRST_CONTACT_WAIT`].
const FIRST_CONTACT_POLL: Duration = Duration::from_millis(10);

/// What all streams hold together.
#[derive(Default)]
pub struct Usage {
    pub streams: usize,
    /// The bytes of the streams that are stored on disk.
    pub bytes: u64,
    /// The bytes of the streams that are kept in memory.
    pub memory_bytes: u64,
    pub consumers: u64,
}

impl Service {
    pub async fn create_stream(
        &self,
        request: CreateStreamRequest,
    ) -> Result<CreateStreamResponse, Error> {
        let mut config = request.config.unwrap_or_default();
        self.check_may_configure(&settings::normalize(config.clone(), 1)?, None)
            .await?;
        if config.sealed() {
            return Err(settings::invalid("only an edit can seal a stream"));
        }

        // This fails, with nothing changed, if there is no quorum.
        let catalog = self.refresh().await?;
        config.is_duplicate_window_chosen =
            settings::needs_window_mark(&config, None, catalog.level());
        let replicas = catalog.replicas_for(&config, DEFAULT_REPLICAS);
        let config = settings::normalize(config, replicas)?;
        // The metadata checks this too, but a leader of level 1 would drop the settings that it
        // does not know.
        settings::check_level(&config, catalog.level())?;

        if let Some(namesake) = catalog.by_name.get(&config.name) {
            self.unlist_if_deleted(namesake).await?;
        }
        self.check_no_cycle_abroad(&config, None).await?;

        let name = config.name.clone();
        let create = Create {
            config: Some(config),
            offline: self.router.offline_members(&catalog).into_wire(),
            is_restore: false,
        };
        self.change_metadata(create).await?;

        let info = self.info_after_change(&name).await?;
        Ok(CreateStreamResponse { info: Some(info) })
    }

    /// Finishes the deletion of `stream`, if that has stopped halfway.
    async fn unlist_if_deleted(&self, stream: &Stream) -> Result<(), Error> {
        let info = self.info(stream, false).await;
        if info.is_err_and(|error| error.reason() == Reason::StreamNotFound) {
            self.unlist(stream.id()).await.map_err(harmless)?;
        }
        Ok(())
    }

    pub async fn get_stream(&self, request: GetStreamRequest) -> Result<GetStreamResponse, Error> {
        let target = Target::Name(&request.name);
        let work = |stream: Arc<Stream>| async move {
            let mut info = self.info(&stream, request.stale).await?;
            if request.deleted_details {
                let state = info.state.unwrap_or_default();
                info.deleted = self.deleted_seqs(&stream, state, request.stale).await?;
            }
            Ok(info)
        };
        let info = self.on_stream(Right::Read, target, work).await?;
        Ok(GetStreamResponse { info: Some(info) })
    }

    pub async fn list_streams(
        &self,
        request: ListStreamsRequest,
    ) -> Result<ListStreamsResponse, Error> {
        self.list_streams_where(request, |_, _| true).await
    }

    /// A page of the streams that the caller may read and that `is_wanted` accepts. A page token is
    /// the name of the stream after which to go on.
    pub(super) async fn list_streams_where(
        &self,
        request: ListStreamsRequest,
        is_wanted: impl Fn(&Catalog, &StreamConfig) -> bool,
    ) -> Result<ListStreamsResponse, Error> {
        let catalog = self.refresh().await?;
        let page_size = match request.page_size {
            0 => PAGE_STREAMS_MAX,
            size => PAGE_STREAMS_MAX.min(size as usize),
        };

        // One stream beyond the page shows that there is another page.
        let after = Bound::Excluded(request.page_token.as_str());
        let mut page: Vec<_> = catalog
            .by_name
            .range::<str, _>((after, Bound::Unbounded))
            .filter(|(name, _)| self.caller.may(Right::Read, name))
            .map(|(_, stream)| stream)
            .filter(|stream| {
                let config = stream.record.config.as_ref();
                config.is_some_and(|config| is_wanted(&catalog, config))
            })
            .take(page_size + 1)
            .collect();
        let mut has_more = page.len() > page_size;
        page.truncate(page_size);

        let mut streams = join_all(page.iter().map(|stream| self.info_or_outline(stream))).await;
        let fitting = fitting_count(streams.iter().map(StreamInfo::encoded_len));
        has_more |= fitting < streams.len();
        streams.truncate(fitting);
        let next_page_token = match page[..fitting].last() {
            Some(last) if has_more => last.name().to_owned(),
            _ => String::new(),
        };

        // A deletion that has stopped halfway is finished here, and its stream is not listed.
        let deleted: Vec<_> = streams.extract_if(.., |info| is_deleted(info)).collect();
        for info in deleted {
            self.unlist(GroupId(info.id)).await.map_err(harmless)?;
        }
        Ok(ListStreamsResponse {
            streams,
            next_page_token,
        })
    }

    /// The names of the caller's streams that cover any subject under `filter`. An empty filter
    /// gives all of them.
    pub async fn stream_names(&self, filter: &str) -> Result<Vec<String>, Error> {
        names::filter_or_all(filter)?;
        let catalog = self.refresh().await?;

        let stream_names = catalog
            .by_name
            .iter()
            .filter(|(_, stream)| filter.is_empty() || stream.overlaps(filter))
            .map(|(name, _)| name.clone())
            .filter(|name| self.caller.may(Right::Read, name));
        Ok(stream_names.collect())
    }

    /// What the caller's streams hold together. It asks the nearest replicas, and leaves out the
    /// contents of the streams that have none in reach.
    pub async fn usage(&self) -> Result<Usage, Error> {
        let catalog = self.refresh().await?;
        let impatient = self.with_patience(USAGE_WAIT);
        let streams: Vec<_> = catalog
            .by_name
            .values()
            .filter(|stream| self.caller.may(Right::Read, stream.name()))
            .collect();

        let mut usage = Usage {
            streams: streams.len(),
            ..Usage::default()
        };
        for page in streams.chunks(PAGE_STREAMS_MAX) {
            let infos = join_all(page.iter().map(|stream| impatient.info(stream, true))).await;
            for info in infos.into_iter().flatten() {
                let Some((config, state)) = info.config.zip(info.state) else {
                    continue;
                };
                if config.is_in_memory() {
                    usage.memory_bytes += state.bytes;
                } else {
                    usage.bytes += state.bytes;
                }
                usage.consumers += state.consumer_count;
            }
        }
        Ok(usage)
    }

    /// Has a stream's leader hand over to another replica.
    pub async fn step_down(&self, request: StepDownRequest) -> Result<StepDownResponse, Error> {
        let target = Target::Name(&request.stream);
        let work = |stream: Arc<Stream>| async move {
            self.router
                .step_down(&stream.route, NodeId(request.to), self.patience)
                .await
        };
        let leader = self.on_stream(Right::Admin, target, work).await?;
        Ok(StepDownResponse { leader: leader.0 })
    }

    pub async fn purge_stream(
        &self,
        request: PurgeStreamRequest,
    ) -> Result<PurgeStreamResponse, Error> {
        names::filter_or_all(&request.filter)?;

        let target = Target::Name(&request.name);
        let purge = Purge {
            filter: request.filter,
            seq: request.seq,
            keep: request.keep,
        };
        let (_, removed) = self
            .change(Right::Admin, target, request.producer, purge)
            .await?;
        Ok(PurgeStreamResponse {
            purged: removed.count,
        })
    }

    /// Closes the period before a time. A repeat changes nothing, so this needs no producer.
    pub async fn close_period(
        &self,
        request: ClosePeriodRequest,
    ) -> Result<ClosePeriodResponse, Error> {
        self.require_level_two("closing a period")?;
        let close = ClosePeriod {
            before: request.before,
        };
        let (_, closed) = self
            .change(Right::Admin, Target::Name(&request.name), None, close)
            .await?;
        Ok(ClosePeriodResponse {
            closed_before_unix_nanos: closed.before.0,
        })
    }

    /// Deletes a stream in two steps. It is marked in its own group first, so that a node whose
    /// catalog lags can no longer reach its data, and then taken out of the metadata. With `force`,
    /// the second step is taken even if the first fails.
    pub async fn delete_stream(
        &self,
        request: DeleteStreamRequest,
    ) -> Result<DeleteStreamResponse, Error> {
        let target = Target::Name(&request.name);
        target.check()?;
        self.caller.check(Right::Admin, &request.name)?;
        let found = target.find(&*self.refresh().await?);
        let stream = found.ok_or_else(|| target.missing())?;

        let marked = self.mark_deleted(&stream).await;
        if !request.force {
            marked?;
        }
        self.unlist(stream.id()).await.map_err(unfinished)?;
        Ok(DeleteStreamResponse {})
    }

    /// Marks `stream` as deleted, unless it is marked already.
    async fn mark_deleted(&self, stream: &Stream) -> Result<(), Error> {
        match self.info(stream, false).await {
            Ok(_) => self.submit(&stream.route, MarkDeleted).await,
            Err(error) if error.reason() == Reason::StreamNotFound => Ok(()),
            Err(error) => Err(error),
        }
    }

    pub async fn list_subjects(
        &self,
        request: ListSubjectsRequest,
    ) -> Result<ListSubjectsResponse, Error> {
        let subjects = Subjects {
            filters: request.filters,
            after: request.page_token,
            limit: request.page_size,
            with_last_message: request.with_last_message,
            ..Subjects::default()
        };
        let (_, answer) = self
            .ask(Target::Name(&request.stream), request.stale, subjects)
            .await?;
        Ok(ListSubjectsResponse {
            subjects: answer.subjects,
            next_page_token: answer.next_after.unwrap_or_default(),
        })
    }

    /// A hash of this node's replica of a stream. The rows are read in parts, and the call fails if
    /// an entry is applied between two of them.
    pub async fn digest_replica(
        &self,
        request: DigestReplicaRequest,
    ) -> Result<DigestReplicaResponse, Error> {
        let target = Target::Name(&request.stream);
        let stream = self.find_stream(Right::Read, target).await?;
        let node = self.router.groups.me.node;
        let name = stream.name();
        let Some(group) = self.router.groups.get(stream.id()) else {
            let message = format!("node {node} has no replica of stream {name}");
            return Err(Reason::BadRequest.because(message));
        };
        let changed = || {
            let message = format!("stream {name} changed on node {node} while it was read");
            Reason::Unavailable.because(message)
        };

        let mut progress = Digest::default();
        let mut first_index = None;
        loop {
            let question = Question::new(progress).stale(true).indexed();
            let encoded = group
                .read(question.encoded())
                .await
                .map_err(|_| changed())?;
            let answer = Indexed::<RowsDigest>::decode(encoded)?;
            let applied_index = *first_index.get_or_insert(answer.applied_index);
            if answer.applied_index != applied_index {
                return Err(changed());
            }

            progress = answer.reply.digest.unwrap_or_default();
            if progress.from.is_empty() {
                return Ok(DigestReplicaResponse {
                    node: node.0,
                    applied_index: applied_index.0,
                    digest: progress.digest,
                });
            }
            tokio::task::yield_now().await;
        }
    }

    /// What the stream's group says of it, completed with what only the metadata knows.
    pub(in crate::service) async fn info(
        &self,
        stream: &Stream,
        stale: bool,
    ) -> Result<StreamInfo, Error> {
        let other_nodes = match stream.route.contributor() {
            Some(contributor) => stream.other_nodes(contributor).into_wire(),
            None => Vec::new(),
        };
        let question = Question::new(Info { other_nodes }).stale(stale);
        let mut info = self.read(stream, &question).await?.info;

        // In `per_node` mode each node has a group of its own, which knows of no other replica.
        if stream.is_per_node() {
            info.config.get_or_insert_default().num_replicas = stream.record.replicas.len() as u32;
            info.replicas = stream.outline().replicas;
            for replica in &mut info.replicas {
                replica.online = self.router.offline([NodeId(replica.node)]).is_empty();
            }
        }

        info.warnings.extend(self.lack_of_nodes(stream));
        info.warnings
            .extend(self.upstreams_that_do_not_wait(stream));
        info.id = stream.id().0;
        info.created_unix_nanos = stream.record.created_unix_nanos;
        Ok(info)
    }

    /// A warning, if the cluster has too few nodes for the stream since a dead one was removed.
    fn lack_of_nodes(&self, stream: &Stream) -> Option<String> {
        let config = stream.record.config.as_ref()?;
        if config.is_per_node() {
            return None;
        }

        let wanted = config.num_replicas as usize;
        let nodes = members::staying(&self.catalog().members).count();
        if nodes >= wanted {
            return None;
        }
        Some(format!(
            "it should have {wanted} replicas, and the cluster has only {nodes} nodes; add a node \
             to restore them"
        ))
    }

    /// The stream's info. If its group gives none, it is what the metadata knows, with the error.
    async fn info_or_outline(&self, stream: &Stream) -> StreamInfo {
        self.info(stream, false)
            .await
            .unwrap_or_else(|error| StreamInfo {
                error: Some(error),
                ..stream.outline()
            })
    }

    /// The info with which a change to the stream `name` is answered. It also waits for this node's
    /// catalog, so that the caller's next request finds the change there.
    pub(in crate::service) async fn info_after_change(
        &self,
        name: &str,
    ) -> Result<StreamInfo, Error> {
        let catalog = self.refresh().await.map_err(unfinished)?;
        // To a node that lags, the stream's subjects are plain ones, which every token may see.
        if self.caller.has_token() {
            self.spread(&catalog).await;
        }
        let Some(stream) = catalog.by_name.get(name) else {
            let message = format!("stream {name} was deleted right after the change");
            return Err(Reason::OutcomeUnknown.because(message));
        };

        let deadline = Instant::now() + FIRST_CONTACT_WAIT;
        // If this fails, the stream's feeds do the same a moment later.
        let _ = timeout_at(deadline, self.declare_followers_around(&catalog, stream)).await;
        loop {
            let info = self.info_or_outline(stream).await;
            if info.sources.iter().all(has_been_tried) || Instant::now() >= deadline {
                return Ok(info);
            }
            sleep(FIRST_CONTACT_POLL).await;
        }
    }
}

/// Whether the stream's group has answered that the stream is deleted.
fn is_deleted(info: &StreamInfo) -> bool {
    let error = info.error.as_ref();
    error.is_some_and(|error| error.reason() == Reason::StreamNotFound)
}

/// Whether the stream has reached `source`, or has failed to.
fn has_been_tried(source: &SourceInfo) -> bool {
    source.last_contact_unix_nanos > 0 || !source.error.is_empty()
}
