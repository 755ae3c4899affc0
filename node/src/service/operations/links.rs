//! Creating, listing and deleting links to other clusters, and looking for cycles through them.

use std::time::Duration;

use futures_util::{StreamExt, future::join_all};
use tallystream_core::stream::{names, settings};
use tallystream_proto::v1::*;
use tokio::time::timeout;

use crate::{
    cluster::{Catalog, metadata, metadata::calls::RemoveLink},
    service::{Service, feeds::Remote},
};

/// How long a new source in another cluster is given to show that it would close a cycle.
const PROBE_WAIT: Duration = Duration::from_secs(2);

impl Service {
    pub async fn create_link(
        &self,
        request: CreateLinkRequest,
    ) -> Result<CreateLinkResponse, Error> {
        self.caller.check_everywhere(Right::Admin)?;
        let link = request.link.clone().unwrap_or_default();
        names::check_name("link name", &link.name)?;
        // This checks the link's other settings.
        Remote::new(&link, self.env())?;

        // This fails, with nothing changed, if there is no quorum.
        self.refresh().await?;
        self.change_metadata(request).await?;
        Ok(CreateLinkResponse {})
    }

    /// Lists the links without their tokens, each with the streams that use it.
    pub async fn list_links(&self, _: ListLinksRequest) -> Result<ListLinksResponse, Error> {
        self.caller.check_everywhere(Right::Admin)?;
        let catalog = self.refresh().await?;

        let mut links = Vec::new();
        for link in catalog.links.values() {
            let records = catalog.by_name.values().map(|stream| &*stream.record);
            let without_token = Link {
                token: String::new(),
                ..link.clone()
            };
            links.push(LinkInfo {
                link: Some(without_token),
                streams: metadata::users_of(&link.name, records),
                has_token: !link.token.is_empty(),
            });
        }
        Ok(ListLinksResponse { links })
    }

    pub async fn delete_link(
        &self,
        request: DeleteLinkRequest,
    ) -> Result<DeleteLinkResponse, Error> {
        self.caller.check_everywhere(Right::Admin)?;
        names::check_name("link name", &request.name)?;
        let catalog = self.refresh().await?;
        self.take_leave_of(&catalog, &request.name).await;
        self.change_metadata(RemoveLink { name: request.name })
            .await?;
        Ok(DeleteLinkResponse {})
    }

    /// Checks that no source which `config` adds to `old` gets messages from this very stream.
    ///
    /// Each new source is asked for its lineage. If one cannot be asked, a cycle through it is
    /// found later by the stream itself, which then does not follow it.
    pub(super) async fn check_no_cycle_abroad(
        &self,
        config: &StreamConfig,
        old: Option<&StreamConfig>,
    ) -> Result<(), Error> {
        let catalog = self.router.catalog();
        let this_stream = Origin {
            cluster_id: self.router.groups.peers.cluster_id,
            stream: config.name.clone(),
        };

        let mut new_sources = Vec::new();
        for source in config.upstreams() {
            let is_same = |existing: &StreamSource| existing.label() == source.label();
            if !old.is_some_and(|old| old.upstreams().any(is_same)) {
                new_sources.push(source);
            }
        }

        let mut probes = Vec::new();
        for source in &new_sources {
            probes.push(timeout(PROBE_WAIT, self.first_page_of(&catalog, source)));
        }
        let answers = join_all(probes).await;

        for (source, answer) in new_sources.into_iter().zip(answers) {
            if let Ok(Some(page)) = answer
                && let Some(lineage) = page.lineage
                && lineage.streams.contains(&this_stream)
            {
                return Err(settings::cycle_through(&source.label()));
            }
        }
        Ok(())
    }

    /// The first page of a feed that begins past the end of `source`. It has the source's lineage.
    async fn first_page_of(
        &self,
        catalog: &Catalog,
        source: &StreamSource,
    ) -> Option<FollowResponse> {
        let request = FollowRequest {
            stream: source.name.clone(),
            start_seq: u64::MAX,
            ..FollowRequest::default()
        };
        match catalog.links.get(&source.link) {
            Some(link) => {
                let remote = Remote::new(link, self.env()).ok()?;
                remote.first_page(request).await
            }
            None if source.link.is_empty() => {
                let mut pages = Box::pin(self.follow(request).await.ok()?);
                pages.next().await?.ok()
            }
            None => None,
        }
    }
}
