//! `tally ping`: a probe for places that have no other, such as a container that holds only
//! `tally`.

use anyhow::{Context, anyhow, ensure};
use serde_json::json;
use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};

use crate::cli::{input, options::Global, output::Output};

pub async fn run(global: &Global, output: Output) -> anyhow::Result<()> {
    let trusting = |path| {
        tallystream_client::trusting(&input::read_text(path)?)
            .context("--tls-ca is not a certificate in PEM")
    };
    let tls = global.tls_ca.as_deref().map(trusting).transpose()?;
    for server in global.servers() {
        let endpoint = tallystream_client::endpoint(&server, tls.as_ref());
        let endpoint = endpoint.with_context(|| {
            format!("the server address {server:?} is not of the form host:port")
        })?;
        let check = async {
            anyhow::Ok(
                HealthClient::new(endpoint.connect().await?)
                    .check(HealthCheckRequest::default())
                    .await?,
            )
        };
        let answer = tokio::time::timeout(global.timeout, check)
            .await
            .unwrap_or_else(|elapsed| Err(elapsed.into()));
        let answer =
            answer.map_err(|error| anyhow!("{server} does not answer: {}", error.root_cause()))?;
        ensure!(
            answer.get_ref().status() == ServingStatus::Serving,
            "{server} is not ready: it is starting, or reaches no quorum"
        );
    }
    output.show(json!({ "ready": true }), "Ready")
}
