//! Creating, listing and revoking tokens.

use futures_util::future::join_all;
use tallystream_core::stream::names;
use tallystream_proto::{peer::TokenRecord, v1::*};

use crate::{
    cluster::{
        Catalog,
        metadata::{calls::RemoveToken, members},
    },
    raft::NodeId,
    service::{Service, rights, rights::Caller, unfinished},
};

impl Service {
    pub async fn create_token(
        &self,
        CreateTokenRequest { name, grants }: CreateTokenRequest,
    ) -> Result<CreateTokenResponse, Error> {
        self.caller.check_everywhere(Right::Admin)?;
        names::check_name("token name", &name)?;
        rights::check_grants(&grants)?;
        let (info, secret) = (
            Some(TokenInfo {
                name,
                grants,
                created_unix_nanos: self.env().now().0,
            }),
            rights::new_secret()?,
        );
        self.refresh().await?;
        let record = TokenRecord {
            info: info.clone(),
            hash: rights::hash(&secret).into(),
        };
        self.change_metadata(record).await?;
        Ok(CreateTokenResponse {
            info,
            secret,
            enforced: matches!(self.caller, Caller::Holder(_)),
        })
    }

    pub async fn list_tokens(&self, _: ListTokensRequest) -> Result<ListTokensResponse, Error> {
        self.caller.check_everywhere(Right::Admin)?;
        let mut tokens: Vec<_> = self
            .refresh()
            .await?
            .tokens
            .values()
            .map(|token| token.info.clone())
            .collect();
        tokens.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(ListTokensResponse { tokens })
    }

    pub async fn revoke_token(
        &self,
        request: RevokeTokenRequest,
    ) -> Result<RevokeTokenResponse, Error> {
        self.caller.check_everywhere(Right::Admin)?;
        self.refresh().await?;
        self.change_metadata(RemoveToken { name: request.name })
            .await?;
        let catalog = self.refresh().await.map_err(unfinished)?;
        Ok(RevokeTokenResponse {
            unconfirmed_nodes: self.spread(&catalog).await,
        })
    }

    /// Waits until all nodes check rights by `catalog`, and gives those that cannot be reached.
    pub(super) async fn spread(&self, catalog: &Catalog) -> Vec<NodeId> {
        let unconfirmed = async |node| {
            let is_online = self.router.offline([node]).is_empty();
            (!is_online
                || self
                    .membership()
                    .report_of(node, catalog.index.unwrap_or(0))
                    .await
                    .is_none())
            .then_some(node)
        };
        join_all(members::ids(&catalog.members).map(|id| unconfirmed(id.node)))
            .await
            .into_iter()
            .flatten()
            .collect()
    }
}
