//! Tokens. All of this needs the right admin on `*`.

use tallystream_proto::v1::{token_service_client::TokenServiceClient, *};

use crate::{Client, NewToken, Result, servers::rpc};

impl Client {
    /// The answer has the secret, which cannot be shown again.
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

    /// All tokens, by name.
    pub async fn list_tokens(&self) -> Result<Vec<TokenInfo>> {
        Ok(rpc!(
            self.servers,
            Harmless,
            TokenServiceClient::list_tokens,
            ListTokensRequest {}
        )
        .await?
        .tokens)
    }

    /// Gives the nodes that could not be reached. They take the token until they are in touch with the others again.
    pub async fn revoke_token(&self, name: &str) -> Result<Vec<u64>> {
        let request = RevokeTokenRequest {
            name: name.to_owned(),
        };
        Ok(rpc!(
            self.servers,
            Idempotent,
            TokenServiceClient::revoke_token,
            request
        )
        .await?
        .unconfirmed_nodes)
    }
}
