//! Creating, listing and revoking tokens.

use futures_util::future::join_all;
use tallystream_core::{machine::encoding::Field, stream::names};
use tallystream_proto::{peer::TokenRecord, v1::*};

use crate::{
    cluster::{
        Catalog,
        metadata::{calls::RemoveToken, members},
    },
    raft::NodeId,
    service::{Service, rights, unfinished},
};

impl Service {
    /// Makes a token. Its secret is only in the response, since the cluster keeps just a hash.
    pub async fn create_token(
        &self,
        request: CreateTokenRequest,
    ) -> Result<CreateTokenResponse, Error> {
        let CreateTokenRequest { name, grants } = request;
        self.caller.check_everywhere(Right::Admin)?;
        names::check_name("token name", &name)?;
        rights::check_grants(&grants)?;

        let info = TokenInfo {
            name,
            grants,
            created_unix_nanos: self.env().now().0,
        };
        let secret = rights::new_secret()?;

        // This fails, with nothing changed, if there is no quorum.
        self.refresh().await?;
        let record = TokenRecord {
            info: Some(info.clone()),
            hash: rights::hash(&secret).into(),
        };
        self.change_metadata(record).await?;

        Ok(CreateTokenResponse {
            info: Some(info),
            secret,
            enforced: self.caller.has_token(),
        })
    }

    pub async fn list_tokens(&self, _: ListTokensRequest) -> Result<ListTokensResponse, Error> {
        self.caller.check_everywhere(Right::Admin)?;
        let catalog = self.refresh().await?;

        let infos = catalog.tokens.values().map(|token| token.info.clone());
        let mut tokens: Vec<_> = infos.collect();
        tokens.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(ListTokensResponse { tokens })
    }

    /// Revokes a token. The response names the nodes that could not confirm it.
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
            unconfirmed_nodes: self.spread(&catalog).await.into_wire(),
        })
    }

    /// Waits until every member has caught up with `catalog`, and so checks rights by it. Returns
    /// the members that could not be reached.
    pub(super) async fn spread(&self, catalog: &Catalog) -> Vec<NodeId> {
        let index = catalog.index.unwrap_or_default();
        let confirm = async |node| {
            let is_online = self.router.offline([node]).is_empty();
            let has_confirmed =
                is_online && self.membership().report_of(node, index).await.is_some();
            if has_confirmed { Ok(()) } else { Err(node) }
        };

        let answers = join_all(members::ids(&catalog.members).map(|id| confirm(id.node))).await;
        answers.into_iter().filter_map(Result::err).collect()
    }
}
