//! Clusters with tokens, and with TLS.

use std::fs;

use tallystream_client::{Client, Grant, Options};

use super::{Cluster, PATIENCE, tally};

/// How a cluster is protected. Each variant includes those before it.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Guard {
    None,
    Tokens,
    TokensAndTls,
}

impl Cluster {
    /// Like [`Self::planned`], with the certificates and the admin token that `tally certs` makes.
    pub async fn planned_guarded(size: u64, guard: Guard) -> Self {
        let mut cluster = Self::planned(size, &[]).await;
        cluster.guard = guard;
        let nodes = cluster.ids().map(|id| format!("{id}=localhost"));
        let mut certs = tally();
        certs.arg("certs").arg(cluster.secret_path("")).args(nodes);
        assert!(certs.output().unwrap().status.success());
        cluster
    }

    pub async fn start_guarded(size: u64, guard: Guard) -> Self {
        let mut cluster = Self::planned_guarded(size, guard).await;
        cluster.run_all().await;
        cluster
    }

    /// The path of a file that `tally certs` has made.
    pub fn secret_path(&self, name: &str) -> String {
        let path = self.dir.path().join("secrets").join(name);
        path.display().to_string()
    }

    /// The content of a file that `tally certs` has made.
    pub fn secret(&self, name: &str) -> String {
        let content = fs::read_to_string(self.secret_path(name)).unwrap();
        content.trim().to_owned()
    }

    /// The admin token, if the cluster asks for tokens.
    pub fn admin_token(&self) -> Option<String> {
        if self.guard >= Guard::Tokens {
            Some(self.secret("admin.token"))
        } else {
            None
        }
    }

    /// The flags that give a node its secrets.
    pub(super) fn guard_flags(&self, id: u64) -> Vec<(&'static str, String)> {
        let mut flags = Vec::new();
        if self.guard >= Guard::Tokens {
            flags.push(("--admin-token-file", self.secret_path("admin.token")));
        }
        if self.guard == Guard::TokensAndTls {
            flags.push(("--tls-ca", self.secret_path("ca.pem")));
            flags.push(("--tls-cert", self.secret_path(&format!("node-{id}.pem"))));
            flags.push(("--tls-key", self.secret_path(&format!("node-{id}.key"))));
        }
        flags
    }

    /// The environment variables that let the `tally` command in as the admin.
    pub(super) fn client_variables(&self) -> Vec<(&'static str, String)> {
        let mut variables = Vec::new();
        if self.guard >= Guard::Tokens {
            variables.push(("TALLY_TOKEN_FILE", self.secret_path("admin.token")));
        }
        if self.guard == Guard::TokensAndTls {
            variables.push(("TALLY_TLS_CA", self.secret_path("ca.pem")));
        }
        variables
    }

    /// Options for a client that presents `token`, and trusts the cluster's certificate authority.
    pub fn options(&self, token: Option<&str>) -> Options {
        let mut options = Options::default().timeout(PATIENCE);
        if let Some(token) = token {
            options = options.token(token);
        }
        if self.guard == Guard::TokensAndTls {
            options = options.tls_ca(self.secret("ca.pem"));
        }
        options
    }

    /// Makes a token, and gives its secret.
    pub async fn token(&self, name: &str, grants: impl IntoIterator<Item = Grant>) -> String {
        let created = self.client().create_token(name, grants).await.unwrap();
        created.secret
    }

    /// A client of one node that presents `token`.
    pub fn client_with(&self, id: u64, token: &str) -> Client {
        Client::with_options([self.address(id)], &self.options(Some(token))).unwrap()
    }
}
