//! The calls that manage access tokens. Each of them needs the `admin` right on `*`.

use tallystream_proto::v1::{token_service_client::TokenServiceClient, *};

use crate::{Client, NewToken, Result, servers::rpc};

impl Client {
    /// Creates a token with the given rights. The answer has the token's secret, which cannot be
    /// shown again.
    pub async fn create_token(
        &self,
        name: &str,
        grants: impl IntoIterator<Item = Grant>,
    ) -> Result<NewToken> {
        let request = CreateTokenRequest {
            name: name.to_owned(),
            grants: grants.into_iter().collect(),
        };
        rpc!(
            self.servers,
            Idempotent,
            TokenServiceClient::create_token,
            request
        )
        .await
    }

    /// Returns all tokens, ordered by name and without their secrets.
    pub async fn list_tokens(&self) -> Result<Vec<TokenInfo>> {
        let response = rpc!(
            self.servers,
            Harmless,
            TokenServiceClient::list_tokens,
            ListTokensRequest {}
        )
        .await?;
        Ok(response.tokens)
    }

    /// Revokes a token, and returns the ids of the nodes that could not be reached. Those accept
    /// the token until they are in touch with the others again.
    pub async fn revoke_token(&self, name: &str) -> Result<Vec<u64>> {
        let request = RevokeTokenRequest {
            name: name.to_owned(),
        };
        let response = rpc!(
            self.servers,
            Idempotent,
            TokenServiceClient::revoke_token,
            request
        )
        .await?;
        Ok(response.unconfirmed_nodes)
    }
}
