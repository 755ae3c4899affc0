//! A node's certificate, in the forms that its ports and its connections to peers need.

use std::{io, sync::Arc, time::Duration};

use anyhow::{Context, anyhow};
use tokio::{net::TcpStream, time::timeout};
use tokio_rustls::{
    TlsAcceptor,
    rustls::{
        RootCertStore, ServerConfig,
        pki_types::{CertificateDer, PrivateKeyDer, UnixTime, pem::PemObject},
        server::WebPkiClientVerifier,
    },
    server::TlsStream,
};
use tonic::transport::{Certificate, ClientTlsConfig, Identity, ServerTlsConfig};

pub const HANDSHAKE_WAIT: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct Tls {
    identity: Identity,
    ca: Certificate,
    acceptor: TlsAcceptor,
}

fn certificates(flag: &str, pem: &str) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let all = CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>();
    all.ok()
        .filter(|all| !all.is_empty())
        .with_context(|| format!("{flag} holds no certificate in PEM"))
}

impl Tls {
    /// Checks that the three, which are in PEM, belong together. No error repeats any of them.
    pub fn new(cert: &str, key: &str, ca: &str) -> anyhow::Result<Self> {
        #[allow(
            deprecated,
            reason = "it has no post-quantum key exchange; the one that has takes minutes to build"
        )]
        let provider = Arc::new(tokio_rustls::rustls::crypto::ring::default_provider());
        let (chain, mut roots) = (certificates("--tls-cert", cert)?, RootCertStore::empty());
        roots.add_parsable_certificates(certificates("--tls-ca", ca)?);
        let peers =
            WebPkiClientVerifier::builder_with_provider(roots.into(), Arc::clone(&provider))
                .build();
        peers
            .context("--tls-ca holds no certificate that can be used")?
            .verify_client_cert(&chain[0], &chain[1..], UnixTime::now())
            .context("other nodes would not accept --tls-cert, going by --tls-ca")?;
        let parsed_key = PrivateKeyDer::from_pem_slice(key.as_bytes())
            .map_err(|_| anyhow!("--tls-key holds no private key in PEM"))?;
        let config =
            ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
        let config = config
            .with_no_client_auth()
            .with_single_cert(chain, parsed_key)
            .context("--tls-key is not the key of --tls-cert")?;
        Ok(Self {
            identity: Identity::from_pem(cert, key),
            ca: Certificate::from_pem(ca),
            acceptor: Arc::new(config).into(),
        })
    }

    pub async fn accept(&self, socket: TcpStream) -> io::Result<TlsStream<TcpStream>> {
        timeout(HANDSHAKE_WAIT, self.acceptor.accept(socket)).await?
    }

    pub fn for_clients(&self) -> ServerTlsConfig {
        ServerTlsConfig::new()
            .identity(self.identity.clone())
            .timeout(HANDSHAKE_WAIT)
    }

    /// Only those get in for whom the CA vouches.
    pub fn for_peers(&self) -> ServerTlsConfig {
        self.for_clients().client_ca_root(self.ca.clone())
    }

    pub fn to_peers(&self) -> ClientTlsConfig {
        ClientTlsConfig::new()
            .identity(self.identity.clone())
            .ca_certificate(self.ca.clone())
    }
}
