//! Creating, listing and deleting links to other clusters, and looking for cycles through them.

use std::time::Duration;

use futures_util::{StreamExt, future::join_all};
use tallystream_core::stream::{names, settings};
use tallystream_proto::v1::*;
use tokio::time::timeout;

use crate::{
    cluster::{metadata, metadata::calls::RemoveLink},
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
        Remote::new(&link, self.env())?;
        self.refresh().await?;
        self.change_metadata(request).await?;
        Ok(CreateLinkResponse {})
    }

    pub async fn list_links(&self, _: ListLinksRequest) -> Result<ListLinksResponse, Error> {
        self.caller.check_everywhere(Right::Admin)?;
        let catalog = self.refresh().await?;
        let describe = |link: &Link| {
            let records = catalog.by_name.values().map(|stream| &*stream.record);
            let (streams, has_token) = (
                metadata::users_of(&link.name, records),
                !link.token.is_empty(),
            );
            LinkInfo {
                link: Some(Link {
                    token: String::new(),
                    ..link.clone()
                }),
                streams,
                has_token,
            }
        };
        Ok(ListLinksResponse {
            links: catalog.links.values().map(describe).collect(),
        })
    }

    pub async fn delete_link(
        &self,
        request: DeleteLinkRequest,
    ) -> Result<DeleteLinkResponse, Error> {
        self.caller.check_everywhere(Right::Admin)?;
        names::check_name("link name", &request.name)?;
        self.refresh().await?;
        self.change_metadata(RemoveLink { name: request.name })
            .await?;
        Ok(DeleteLinkResponse {})
    }

    /// Asks the sources that `config` has and `old` has not where their messages come from. If one
    /// cannot be asked, a cycle through it is found by the stream itself, which then does not
    /// follow it.
    pub(super) async fn check_no_cycle_abroad(
        &self,
        config: &StreamConfig,
        old: Option<&StreamConfig>,
    ) -> Result<(), Error> {
        let (catalog, me) = (
            self.router.catalog(),
            Origin {
                cluster_id: self.router.groups.peers.cluster_id,
                stream: config.name.clone(),
            },
        );
        let probe = async |source: &StreamSource| {
            let request = FollowRequest {
                stream: source.name.clone(),
                start_seq: u64::MAX,
                ..FollowRequest::default()
            };
            let first = match catalog.links.get(&source.link) {
                Some(link) => {
                    Remote::new(link, self.env())
                        .ok()?
                        .first_page(request)
                        .await
                }
                None if source.link.is_empty() => Box::pin(self.follow(request).await.ok()?)
                    .next()
                    .await?
                    .ok(),
                None => None,
            };
            first?
                .lineage?
                .streams
                .contains(&me)
                .then(|| source.label())
        };
        let is_new = |source: &&StreamSource| {
            old.is_none_or(|old| old.upstreams().all(|known| known.label() != source.label()))
        };
        let probes: Vec<_> = config
            .upstreams()
            .filter(is_new)
            .map(|source| timeout(PROBE_WAIT, probe(source)))
            .collect();
        match join_all(probes)
            .await
            .into_iter()
            .flatten()
            .flatten()
            .next()
        {
            Some(source) => Err(settings::cycle_through(&source)),
            None => Ok(()),
        }
    }
}
