//! `tally ping`: a probe for places that have no other, such as a container that holds only
//! `tally`.

use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use serde_json::json;
use tonic::transport::Endpoint;
use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};

use crate::cli::{input, options::Global, output::Output};

pub async fn run(global: &Global, output: Output) -> anyhow::Result<()> {
    let mut tls = None;
    if let Some(path) = &global.tls_ca {
        let trust = tallystream_client::trusting(&input::read_text(path)?);
        tls = Some(trust.context("--tls-ca is not a certificate in PEM")?);
    }

    for server in global.servers() {
        let endpoint = tallystream_client::endpoint(&server, tls.as_ref()).with_context(|| {
            format!("the server address {server:?} is not of the form host:port")
        })?;
        let status = health(&endpoint, global.timeout)
            .await
            .map_err(|error| anyhow!("{server} does not answer: {}", error.root_cause()))?;
        ensure!(
            status == ServingStatus::Serving,
            "{server} is not ready: it is starting, or reaches no quorum"
        );
    }
    output.show(json!({ "ready": true }), "Ready")
}

/// Asks a node's gRPC health service for its status.
async fn health(endpoint: &Endpoint, timeout: Duration) -> anyhow::Result<ServingStatus> {
    let check = async {
        let mut client = HealthClient::new(endpoint.connect().await?);
        let response = client.check(HealthCheckRequest::default()).await?;
        Ok(response.get_ref().status())
    };
    tokio::time::timeout(timeout, check).await?
}
