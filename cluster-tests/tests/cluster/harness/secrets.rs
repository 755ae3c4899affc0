//! Clusters with tokens, and with TLS.

use std::fs;

use tallystream_client::{Client, Grant, Options};

use super::{Cluster, PATIENCE, tally};

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Guard {
    None,
    Tokens,
    TokensAndTls,
}

impl Cluster {
    pub async fn planned_guarded(size: u64, guard: Guard) -> Self {
        let mut cluster = Self::planned(size, &[]).await;
        cluster.guard = guard;
        let nodes = cluster.ids().map(|id| format!("{id}=localhost"));
        assert!(
            tally()
                .arg("certs")
                .arg(cluster.secret_path(""))
                .args(nodes)
                .output()
                .unwrap()
                .status
                .success()
        );
        cluster
    }

    pub async fn start_guarded(size: u64, guard: Guard) -> Self {
        let mut cluster = Self::planned_guarded(size, guard).await;
        cluster.run_all().await;
        cluster
    }

    pub fn secret_path(&self, name: &str) -> String {
        self.dir
            .path()
            .join("secrets")
            .join(name)
            .display()
            .to_string()
    }

    pub fn secret(&self, name: &str) -> String {
        fs::read_to_string(self.secret_path(name))
            .unwrap()
            .trim()
            .to_owned()
    }

    pub fn admin_token(&self) -> Option<String> {
        (self.guard >= Guard::Tokens).then(|| self.secret("admin.token"))
    }

    pub(super) fn guard_flags(&self, id: u64) -> Vec<(&'static str, String)> {
        let all = [
            (
                "--admin-token-file",
                "admin.token".to_owned(),
                Guard::Tokens,
            ),
            ("--tls-ca", "ca.pem".to_owned(), Guard::TokensAndTls),
            ("--tls-cert", format!("node-{id}.pem"), Guard::TokensAndTls),
            ("--tls-key", format!("node-{id}.key"), Guard::TokensAndTls),
        ];
        all.into_iter()
            .filter(|(.., from)| self.guard >= *from)
            .map(|(flag, name, _)| (flag, self.secret_path(&name)))
            .collect()
    }

    pub(super) fn client_variables(&self) -> impl Iterator<Item = (&'static str, String)> {
        ["TALLY_TOKEN_FILE", "TALLY_TLS_CA"]
            .into_iter()
            .zip(self.guard_flags(1).into_iter().map(|(_, path)| path))
    }

    pub fn options(&self, token: Option<&str>) -> Options {
        let options = token
            .into_iter()
            .fold(Options::default().timeout(PATIENCE), Options::token);
        if self.guard == Guard::TokensAndTls {
            options.tls_ca(self.secret("ca.pem"))
        } else {
            options
        }
    }

    /// Makes a token, and gives its secret.
    pub async fn token(&self, name: &str, grants: impl IntoIterator<Item = Grant>) -> String {
        self.client()
            .create_token(name, grants)
            .await
            .unwrap()
            .secret
    }

    pub fn client_with(&self, id: u64, token: &str) -> Client {
        Client::with_options([self.address(id)], &self.options(Some(token))).unwrap()
    }
}
