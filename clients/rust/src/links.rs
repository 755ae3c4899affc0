//! The calls that manage links. A link names another cluster, so that streams can have sources,
//! mirrors and sites there.

use tallystream_proto::v1::{link_service_client::LinkServiceClient, *};

use crate::{Client, Result, servers::rpc};

impl Client {
    /// Creates a link to another cluster. This also succeeds if the link exists with the same
    /// addresses.
    pub async fn create_link(&self, link: Link) -> Result<()> {
        self.put_link(CreateLinkRequest {
            link: Some(link),
            replace: false,
        })
        .await
    }

    /// Creates a link, or replaces the settings of one that exists. The streams that use it go on
    /// from where they were.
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
        .await?;
        Ok(())
    }

    /// Returns all links, ordered by name.
    pub async fn list_links(&self) -> Result<Vec<LinkInfo>> {
        let response = rpc!(
            self.servers,
            Harmless,
            LinkServiceClient::list_links,
            ListLinksRequest {}
        )
        .await?;
        Ok(response.links)
    }

    /// Deletes a link. This is refused while a stream uses it.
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
        .await?;
        Ok(())
    }
}
