//! Links to other clusters, through which streams have sources, mirrors and sites.

use tallystream_proto::v1::{link_service_client::LinkServiceClient, *};

use crate::{Client, Result, servers::rpc};

impl Client {
    /// Succeeds too if the link exists with the same addresses.
    pub async fn create_link(&self, link: Link) -> Result<()> {
        self.put_link(CreateLinkRequest {
            link: Some(link),
            replace: false,
        })
        .await
    }

    /// Creates the link, or gives it other addresses. The streams that use it go on from where they were.
    pub async fn replace_link(&self, link: Link) -> Result<()> {
        self.put_link(CreateLinkRequest {
            link: Some(link),
            replace: true,
        })
        .await
    }

    async fn put_link(&self, request: CreateLinkRequest) -> Result<()> {
        rpc!(
            self.servers,
            Idempotent,
            LinkServiceClient::create_link,
            request
        )
        .await
        .map(drop)
    }

    /// All links, by name.
    pub async fn list_links(&self) -> Result<Vec<LinkInfo>> {
        Ok(rpc!(
            self.servers,
            Harmless,
            LinkServiceClient::list_links,
            ListLinksRequest {}
        )
        .await?
        .links)
    }

    pub async fn delete_link(&self, name: &str) -> Result<()> {
        let request = DeleteLinkRequest {
            name: name.to_owned(),
        };
        rpc!(
            self.servers,
            Idempotent,
            LinkServiceClient::delete_link,
            request
        )
        .await
        .map(drop)
    }
}
