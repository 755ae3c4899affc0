//! A node's certificate, in the forms that its ports and its connections to peers need.

use std::{io, sync::Arc, time::Duration};

use anyhow::{Context, anyhow, bail};
use tokio::{net::TcpStream, time::timeout};
use tokio_rustls::{
    TlsAcceptor,
    rustls::{
        RootCertStore, ServerConfig,
        crypto::CryptoProvider,
        pki_types::{CertificateDer, PrivateKeyDer, UnixTime, pem::PemObject},
        server::WebPkiClientVerifier,
    },
    server::TlsStream,
};
use tonic::transport::{Certificate, ClientTlsConfig, Identity, ServerTlsConfig};

/// How long a new connection may take over each step of its handshake.
pub const HANDSHAKE_WAIT: Duration = Duration::from_secs(5);

/// A node's certificate and key, and the authority that vouches for the nodes of its cluster.
#[derive(Clone)]
pub struct Tls {
    identity: Identity,
    ca: Certificate,
    acceptor: TlsAcceptor,
}

/// The certificates in `pem`, of which there has to be one at least. An error names `flag`.
fn parse_certificates(flag: &str, pem: &str) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let parsed: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem.as_bytes()).collect();
    match parsed {
        Ok(certificates) if !certificates.is_empty() => Ok(certificates),
        _ => bail!("{flag} holds no certificate in PEM"),
    }
}

/// Checks that another node, which trusts the authority `ca`, would accept `chain`.
fn check_peers_accept(
    chain: &[CertificateDer<'_>],
    ca: &str,
    provider: Arc<CryptoProvider>,
) -> anyhow::Result<()> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(parse_certificates("--tls-ca", ca)?);
    let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider)
        .build()
        .context("--tls-ca holds no certificate that can be used")?;

    verifier
        .verify_client_cert(&chain[0], &chain[1..], UnixTime::now())
        .context("other nodes would not accept --tls-cert, going by --tls-ca")?;
    Ok(())
}

impl Tls {
    /// Checks that the three, which are in PEM, belong together. No error repeats any of them.
    pub fn new(cert: &str, key: &str, ca: &str) -> anyhow::Result<Self> {
        #[allow(
            deprecated,
            reason = "it has no post-quantum key exchange; the one that has takes minutes to build"
        )]
        let provider = Arc::new(tokio_rustls::rustls::crypto::ring::default_provider());

        let chain = parse_certificates("--tls-cert", cert)?;
        check_peers_accept(&chain, ca, Arc::clone(&provider))?;

        let parsed_key = PrivateKeyDer::from_pem_slice(key.as_bytes())
            .map_err(|_| anyhow!("--tls-key holds no private key in PEM"))?;
        let config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_single_cert(chain, parsed_key)
            .context("--tls-key is not the key of --tls-cert")?;

        Ok(Self {
            identity: Identity::from_pem(cert, key),
            ca: Certificate::from_pem(ca),
            acceptor: Arc::new(config).into(),
        })
    }

    /// Does the server's part of a handshake, for the NATS and HTTP ports.
    pub async fn accept(&self, socket: TcpStream) -> io::Result<TlsStream<TcpStream>> {
        timeout(HANDSHAKE_WAIT, self.acceptor.accept(socket)).await?
    }

    /// The settings of the gRPC port for clients.
    pub fn for_clients(&self) -> ServerTlsConfig {
        ServerTlsConfig::new()
            .identity(self.identity.clone())
            .timeout(HANDSHAKE_WAIT)
    }

    /// The settings of the peer port, which admits only those for whom the authority vouches.
    pub fn for_peers(&self) -> ServerTlsConfig {
        self.for_clients().client_ca_root(self.ca.clone())
    }

    /// The settings with which this node connects to its peers.
    pub fn for_dialing_peers(&self) -> ClientTlsConfig {
        ClientTlsConfig::new()
            .identity(self.identity.clone())
            .ca_certificate(self.ca.clone())
    }
}
