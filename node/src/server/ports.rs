//! A node's listening sockets. They stay open while it starts over.

use std::{
    io,
    net::{SocketAddr, TcpListener},
};

use anyhow::anyhow;
use rustix::process::{Resource, getrlimit, setrlimit};

use super::ServeSettings;

/// How many connections may wait to be accepted, as far as the system allows.
const BACKLOG: i32 = 4096;

/// The sockets on which a node listens.
pub struct Ports {
    pub clients: TcpListener,
    pub peers: Option<TcpListener>,
    pub http: Option<TcpListener>,
    pub nats: Option<TcpListener>,
    /// The addresses and their uses, for the log.
    pub description: String,
}

/// Listens on `address`, which was given as `flag`.
fn bind(flag: &str, address: &str) -> anyhow::Result<TcpListener> {
    TcpListener::bind(address).map_err(|error| match error.kind() {
        io::ErrorKind::AddrInUse => {
            anyhow!(
                "{address} is already in use; stop what listens there, or choose another {flag}"
            )
        }
        io::ErrorKind::InvalidInput => anyhow!("{flag} {address:?} is not of the form HOST:PORT"),
        _ => anyhow!("cannot listen on {address} ({flag}): {error}"),
    })
}

fn bind_if_given(flag: &str, address: Option<&str>) -> anyhow::Result<Option<TcpListener>> {
    match address {
        Some(address) => Ok(Some(bind(flag, address)?)),
        None => Ok(None),
    }
}

/// Refuses a port beyond loopback unless the node has both TLS and tokens, or `--insecure`.
fn check_exposure(flag: &str, bound: SocketAddr, settings: &ServeSettings) -> anyhow::Result<()> {
    if settings.insecure || bound.ip().to_canonical().is_loopback() {
        return Ok(());
    }

    let lacking = match (&settings.tls, &settings.node.admin_token) {
        (Some(_), Some(_)) => return Ok(()),
        (None, None) => "TLS (--tls-cert) and tokens (--admin-token-file)",
        (None, Some(_)) => "TLS (--tls-cert)",
        (Some(_), None) => "tokens (--admin-token-file)",
    };
    Err(anyhow!(
        "{flag} {bound} is beyond loopback, which needs {lacking}; `tally certs` makes the files, \
         and --insecure does without"
    ))
}

/// An address at which others can reach a port that is `bound`. If that listens on all interfaces,
/// the host is taken from the node's `peer_address`.
fn reachable(bound: SocketAddr, peer_address: &str) -> String {
    match peer_address.rsplit_once(':') {
        Some((host, _)) if bound.ip().is_unspecified() => format!("{host}:{}", bound.port()),
        _ => bound.to_string(),
    }
}

/// Raises the limit on open files as far as the system allows. The usual limit is far below the
/// bounds on connections, and the disk needs descriptors too.
fn raise_file_limit() {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    let _ = setrlimit(Resource::Nofile, limit);
}

impl Ports {
    /// Listens on the addresses in `settings`. Also fills in the NATS address to advertise, if none
    /// was given.
    pub fn bind(settings: &mut ServeSettings) -> anyhow::Result<Self> {
        raise_file_limit();

        let clients = bind("--listen", &settings.listen)?;
        let peers = bind_if_given("--peer-listen", settings.peer_listen.as_deref())?;
        let http = bind_if_given("--http-listen", settings.http_listen.as_deref())?;
        let nats = bind_if_given("--nats-listen", settings.nats_listen.as_deref())?;

        let mut described = Vec::new();
        for (flag, name, listener) in [
            ("--listen", "gRPC", Some(&clients)),
            ("--peer-listen", "peers", peers.as_ref()),
            ("--http-listen", "HTTP", http.as_ref()),
            ("--nats-listen", "NATS", nats.as_ref()),
        ] {
            let Some(listener) = listener else { continue };
            check_exposure(flag, listener.local_addr()?, settings)?;
            listener.set_nonblocking(true)?;
            rustix::net::listen(listener, BACKLOG)?;
            described.push(format!("{} ({name})", listener.local_addr()?));
        }

        let node = &mut settings.node;
        if let Some(nats) = &nats
            && node.nats_address.is_empty()
        {
            node.nats_address = reachable(nats.local_addr()?, &node.peers[&node.id]);
        }

        Ok(Self {
            clients,
            peers,
            http,
            nats,
            description: described.join(", "),
        })
    }
}

/// A second handle on `listener`, for the runtime in which this is called. The socket outlives that
/// runtime.
pub fn lend(listener: &TcpListener) -> io::Result<tokio::net::TcpListener> {
    tokio::net::TcpListener::from_std(listener.try_clone()?)
}
