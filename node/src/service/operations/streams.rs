//! Creating, inspecting, editing, purging and deleting streams.

use std::{ops::Bound, sync::Arc, time::Duration};

use futures_util::future::join_all;
use prost::Message as _;
use tallystream_core::{
    machine::calls::{Reply, RowsDigest},
    stream::{calls::Seal, names, settings},
};
use tallystream_proto::{
    peer::{Create, Digest, Info, Purge, Subjects},
    subject,
    v1::*,
};
use tokio::time::{Instant, sleep};

use super::paging::fitting_count;
use crate::{
    cluster::{
        Indexed, Question,
        metadata::members,
        routing::catalog::{Catalog, Stream},
    },
    service::{Service, Target, rights::Caller, unfinished},
};

/// On the NATS port these carry the events and the answers of all streams.
const OTHERS_SUBJECTS: [&str; 2] = ["$JS.>", "_INBOX.>"];
const PAGE_STREAMS_MAX: usize = 32;
const DEFAULT_REPLICAS: u32 = 3;
const USAGE_WAIT: Duration = Duration::from_millis(50);
/// A change is answered once its sources have been tried, so that the answer shows a wrong name or
/// address, and a later change can be checked for a cycle through them. This is the most that it
/// waits for that.
const FIRST_CONTACT_WAIT: Duration = Duration::from_secs(2);

/// What all streams hold together.
#[derive(Default)]
pub struct Usage {
    pub streams: usize,
    pub bytes: u64,
    pub memory_bytes: u64,
    pub consumers: u64,
}

impl Service {
    pub async fn create_stream(
        &self,
        request: CreateStreamRequest,
    ) -> Result<CreateStreamResponse, Error> {
        let mut config = request.config.unwrap_or_default();
        self.check_may_configure(&settings::normalize(config.clone(), 1)?, None)?;
        // This fails, with nothing changed, if there is no quorum.
        let catalog = self.refresh().await?;
        // The metadata checks this too, but a leader of level 1 would drop the settings that it
        // does not know.
        config.check_level(catalog.level())?;
        config.is_duplicate_window_chosen =
            settings::needs_window_mark(&config, None, catalog.level());
        let replicas = catalog.replicas_for(&config, DEFAULT_REPLICAS);
        let config = settings::normalize(config, replicas)?;
        if let Some(namesake) = catalog.by_name.get(&config.name)
            && self
                .info(namesake, false)
                .await
                .is_err_and(|error| error.reason() == Reason::StreamNotFound)
        {
            self.unlist(namesake.record.id)
                .await
                .map_err(crate::service::harmless)?;
        }
        self.check_no_cycle_abroad(&config, None).await?;
        let name = config.name.clone();
        let create = Create {
            config: Some(config),
            offline: self.router.offline_members(&catalog),
            is_restore: false,
        };
        self.change_metadata(create).await?;
        Ok(CreateStreamResponse {
            info: Some(self.info_after_change(&name).await?),
        })
    }

    /// Settings must not bring into a stream what the caller could not see by itself.
    pub(super) fn check_may_configure(
        &self,
        config: &StreamConfig,
        old: Option<&StreamConfig>,
    ) -> Result<(), Error> {
        self.caller.check(Right::Admin, &config.name)?;
        let is_new = |source: &&StreamSource| {
            old.is_none_or(|old| old.upstreams().all(|known| known != *source))
        };
        let sites = config
            .sites
            .iter()
            .filter(|link| old.is_none_or(|old| !old.sites.contains(link)));
        let followed = config.upstreams().filter(is_new).map(StreamSource::label);
        for label in followed.chain(sites.map(|link| format!("{link}/{}", config.name))) {
            self.caller.check(Right::Read, &label)?;
        }
        let mut subjects = config
            .subjects
            .iter()
            .filter(|filter| old.is_none_or(|old| !old.subjects.contains(filter)));
        if subjects.any(|filter| {
            OTHERS_SUBJECTS
                .iter()
                .any(|others| subject::overlap(filter, others))
        }) {
            self.caller.check_everywhere(Right::Admin)?;
        }
        Ok(())
    }

    pub async fn get_stream(&self, request: GetStreamRequest) -> Result<GetStreamResponse, Error> {
        let work = |stream: Arc<Stream>| async move { self.info(&stream, request.stale).await };
        Ok(GetStreamResponse {
            info: Some(
                self.on_stream(Right::Read, Target::Name(&request.name), work)
                    .await?,
            ),
        })
    }

    pub async fn list_streams(
        &self,
        request: ListStreamsRequest,
    ) -> Result<ListStreamsResponse, Error> {
        self.list_streams_where(request, |_, _| true).await
    }

    pub(super) async fn list_streams_where(
        &self,
        request: ListStreamsRequest,
        is_wanted: impl Fn(&Catalog, &StreamConfig) -> bool,
    ) -> Result<ListStreamsResponse, Error> {
        let catalog = self.refresh().await?;
        let size = if request.page_size == 0 {
            PAGE_STREAMS_MAX
        } else {
            PAGE_STREAMS_MAX.min(request.page_size as usize)
        };
        let rest = catalog.by_name.range::<str, _>((
            Bound::Excluded(request.page_token.as_str()),
            Bound::Unbounded,
        ));
        let rest = rest.filter(|(name, _)| self.caller.may(Right::Read, name));
        let wanted = rest.map(|(_, stream)| stream).filter(|stream| {
            stream
                .record
                .config
                .as_ref()
                .is_some_and(|config| is_wanted(&catalog, config))
        });
        let mut page: Vec<_> = wanted.take(size + 1).collect();
        let mut has_more = !page.split_off(size.min(page.len())).is_empty();
        let mut streams = join_all(page.iter().map(|stream| self.info_or_outline(stream))).await;
        let fitting = fitting_count(streams.iter().map(StreamInfo::encoded_len));
        has_more |= fitting < streams.len();
        streams.truncate(fitting);
        let last = page[..fitting].last().filter(|_| has_more);
        let next_page_token = last.map(|last| last.name().to_owned()).unwrap_or_default();
        let is_sealed = |info: &mut StreamInfo| {
            info.error
                .as_ref()
                .is_some_and(|error| error.reason() == Reason::StreamNotFound)
        };
        for sealed in streams.extract_if(.., is_sealed).collect::<Vec<_>>() {
            self.unlist(sealed.id)
                .await
                .map_err(crate::service::harmless)?;
        }
        Ok(ListStreamsResponse {
            streams,
            next_page_token,
        })
    }

    /// The streams that cover any subject that `filter` does, or with none, all.
    pub async fn stream_names(&self, filter: &str) -> Result<Vec<String>, Error> {
        names::filter_or_all(filter)?;
        let catalog = self.refresh().await?;
        let wanted = catalog
            .by_name
            .iter()
            .filter(|(_, stream)| filter.is_empty() || stream.overlaps(filter));
        Ok(wanted
            .map(|(name, _)| name.clone())
            .filter(|name| self.caller.may(Right::Read, name))
            .collect())
    }

    /// It asks the nearest replicas, and leaves out the streams that have none in reach.
    pub async fn usage(&self) -> Result<Usage, Error> {
        let (catalog, hasty) = (
            self.refresh().await?,
            Self {
                patience: USAGE_WAIT,
                ..self.clone()
            },
        );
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
            let infos = join_all(page.iter().map(|stream| hasty.info(stream, true))).await;
            for (config, state) in infos
                .into_iter()
                .flatten()
                .filter_map(|info| info.config.zip(info.state))
            {
                *(if config.is_in_memory() {
                    &mut usage.memory_bytes
                } else {
                    &mut usage.bytes
                }) += state.bytes;
                usage.consumers += state.consumer_count;
            }
        }
        Ok(usage)
    }

    pub async fn step_down(&self, request: StepDownRequest) -> Result<StepDownResponse, Error> {
        let work = |stream: Arc<Stream>| async move {
            self.router
                .step_down(&stream.route, request.to, self.patience)
                .await
        };
        Ok(StepDownResponse {
            leader: self
                .on_stream(Right::Admin, Target::Name(&request.stream), work)
                .await?,
        })
    }

    pub async fn purge_stream(
        &self,
        request: PurgeStreamRequest,
    ) -> Result<PurgeStreamResponse, Error> {
        names::filter_or_all(&request.filter)?;
        let purge = Purge {
            filter: request.filter,
            seq: request.seq,
            keep: request.keep,
        };
        let (_, removed) = self
            .change(
                Right::Admin,
                Target::Name(&request.name),
                request.producer,
                purge,
            )
            .await?;
        Ok(PurgeStreamResponse {
            purged: removed.count,
        })
    }

    /// Seals the stream in its own group first, so that a node whose catalog lags can no longer
    /// reach its data.
    pub async fn delete_stream(
        &self,
        request: DeleteStreamRequest,
    ) -> Result<DeleteStreamResponse, Error> {
        let target = Target::Name(&request.name);
        target.check()?;
        self.caller.check(Right::Admin, &request.name)?;
        let stream = target
            .find(&*self.refresh().await?)
            .ok_or_else(|| target.missing())?;
        let seal = async {
            match self.info(&stream, false).await {
                Err(error) if error.reason() == Reason::StreamNotFound => Ok(()),
                Err(error) => Err(error),
                Ok(_) => self.submit(&stream.route, Seal).await,
            }
        };
        seal.await
            .or_else(|error| if request.force { Ok(()) } else { Err(error) })?;
        self.unlist(stream.record.id).await.map_err(unfinished)?;
        Ok(DeleteStreamResponse {})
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

    pub async fn digest_replica(
        &self,
        request: DigestReplicaRequest,
    ) -> Result<DigestReplicaResponse, Error> {
        let stream = self
            .on_stream(Right::Read, Target::Name(&request.stream), |stream| async {
                Ok(stream)
            })
            .await?;
        let (node, name) = (self.router.groups.me.node, stream.name());
        let elsewhere =
            || Reason::BadRequest.because(format!("node {node} has no replica of stream {name}"));
        let group = self
            .router
            .groups
            .get(stream.record.id)
            .ok_or_else(elsewhere)?;
        let changing = || {
            Reason::Unavailable.because(format!(
                "stream {name} changed on node {node} while it was read"
            ))
        };
        let (mut digest, mut index) = (Digest::default(), None);
        loop {
            let question = Question::new(digest).stale(true).indexed();
            let answer = group
                .read(question.encoded())
                .await
                .map_err(|_| changing())?;
            let answer = Indexed::<RowsDigest>::decode(answer)?;
            if *index.get_or_insert(answer.applied_index) != answer.applied_index {
                return Err(changing());
            }
            digest = answer.reply.digest.unwrap_or_default();
            if digest.from.is_empty() {
                return Ok(DigestReplicaResponse {
                    node,
                    applied_index: answer.applied_index,
                    digest: digest.digest,
                });
            }
            tokio::task::yield_now().await;
        }
    }

    pub(in crate::service) async fn info(
        &self,
        stream: &Stream,
        stale: bool,
    ) -> Result<StreamInfo, Error> {
        let other_nodes = stream
            .route
            .side()
            .map(|side| stream.nodes_beside(side))
            .unwrap_or_default();
        let mut info = self
            .read(stream, &Question::new(Info { other_nodes }).stale(stale))
            .await?
            .info;
        if stream.is_per_node() {
            info.config.get_or_insert_default().num_replicas = stream.record.replicas.len() as u32;
            let online = |replica: Replica| Replica {
                online: self.router.offline([replica.node]).is_empty(),
                ..replica
            };
            info.replicas = stream.outline().replicas.into_iter().map(online).collect();
        }
        info.warnings.extend(self.lack_of_nodes(stream));
        Ok(StreamInfo {
            id: stream.record.id,
            created_unix_nanos: stream.record.created_unix_nanos,
            ..info
        })
    }

    /// A warning, if the cluster has too few nodes for the stream since a dead one was removed.
    fn lack_of_nodes(&self, stream: &Stream) -> Option<String> {
        let wanted = stream
            .record
            .config
            .as_ref()
            .filter(|config| !config.is_per_node())?
            .num_replicas as usize;
        let nodes = members::staying(&self.catalog().members).count();
        (nodes < wanted).then(|| {
            format!(
                "it should have {wanted} replicas, and the cluster has only {nodes} nodes; add a \
                 node to restore them"
            )
        })
    }

    async fn info_or_outline(&self, stream: &Stream) -> StreamInfo {
        self.info(stream, false)
            .await
            .unwrap_or_else(|error| StreamInfo {
                error: Some(error),
                ..stream.outline()
            })
    }

    /// Also waits for this node's catalog, so that the caller's next request finds the change
    /// there.
    pub(in crate::service) async fn info_after_change(
        &self,
        name: &str,
    ) -> Result<StreamInfo, Error> {
        let catalog = self.refresh().await.map_err(unfinished)?;
        // To a node that lags, the stream's subjects are plain ones, which every token may see.
        if let Caller::Holder(_) = self.caller {
            self.spread(&catalog).await;
        }
        let deleted = || {
            Reason::OutcomeUnknown
                .because(format!("stream {name} was deleted right after the change"))
        };
        let (stream, deadline) = (
            catalog.by_name.get(name).ok_or_else(deleted)?,
            Instant::now() + FIRST_CONTACT_WAIT,
        );
        loop {
            let info = self.info_or_outline(stream).await;
            let is_tried = |source: &SourceInfo| {
                source.last_contact_unix_nanos > 0 || !source.error.is_empty()
            };
            if info.sources.iter().all(is_tried) || Instant::now() >= deadline {
                return Ok(info);
            }
            sleep(FIRST_CONTACT_WAIT / 200).await;
        }
    }
}
