//! The connections to a client's servers, and the retry loop that tries them in turn.
//!
//! A server is named by its index in the list of addresses that the client was given.

use std::{
    error::Error as _,
    sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    time::Duration,
};

use futures_util::{StreamExt, stream::FuturesUnordered};
use tallystream_proto::{
    AUTHORIZATION_KEY, LEADER_WAIT_KEY, Level, bearer,
    v1::{self, GetNodeRequest, Reason, cluster_service_client::ClusterServiceClient},
};
use tokio::time::{Instant, sleep, timeout_at};
use tonic::{
    Code, Request, Response, Status,
    metadata::AsciiMetadataValue,
    transport::{Certificate, Channel, ClientTlsConfig, Endpoint},
};

use crate::{Error, Options, Result, Secret};

/// How long it may take to open a TCP connection.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
/// How long a TLS handshake may take.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(2);
/// A client that has never had an answer gives up after this long, because a wrong address is then
/// more likely than an outage.
const FIRST_CONTACT_TIMEOUT: Duration = Duration::from_secs(2);
/// A server is asked to wait at most this long for a leader, so that the client soon leaves one
/// that is cut off from the others.
const LEADER_WAIT_MAX: Duration = Duration::from_millis(400);
/// A longer [`Options::timeout`] is cut to this, so that a deadline cannot overflow.
const TIMEOUT_MAX: Duration = Duration::from_secs(365 * 24 * 3600);
/// The flow-control window of a connection, which is as large as HTTP/2 allows.
///
/// A watch that is not being read fills the window of its call. The connection's window holds the
/// windows of all the calls that a node takes at once, so such watches cannot block other calls.
const CONNECTION_WINDOW_BYTES: u32 = i32::MAX as u32;
/// The flow-control window of one call.
const CALL_WINDOW_BYTES: u32 = CONNECTION_WINDOW_BYTES / 1024;
/// The pause between a failed attempt and the next one.
pub const RETRY_PAUSE: Duration = Duration::from_millis(15);

/// Whether a call may be repeated after an attempt whose outcome is unknown, and what the answer to
/// the repeat then means.
#[derive(Clone, Copy, PartialEq)]
pub enum Repeat {
    /// The call changes nothing that matters, so the outcome of an earlier attempt is ignored.
    Harmless,
    /// A repeat changes nothing more. But if it is refused, the first attempt may still have been
    /// applied.
    Idempotent,
    /// The call has a producer's sequence, so a repeat gets the answer to the first attempt.
    Numbered,
    /// The call must not be repeated, and fails with [`Error::OutcomeUnknown`].
    Never,
}

/// One node's address, and the connection to it.
struct Server {
    address: String,
    channel: Channel,
}

impl Server {
    /// Checks `address`. The connection is made when it is first used.
    fn new(address: &str, tls: Option<&ClientTlsConfig>, options: &Options) -> Result<Self> {
        let address = address.trim().trim_start_matches("http://");
        let Some(endpoint) = endpoint(address, tls) else {
            return Err(Error::bad_request(format!(
                "the server address {address:?} is not of the form host:port"
            )));
        };

        let channel = endpoint
            .connect_timeout(CONNECT_TIMEOUT)
            .http2_keep_alive_interval(options.ping_timeout / 3)
            .keep_alive_timeout(options.ping_timeout)
            .initial_stream_window_size(CALL_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
            .connect_lazy();
        Ok(Self {
            address: address.to_owned(),
            channel,
        })
    }
}

/// The servers of one client, and the settings that all calls to them share.
pub struct Servers {
    list: Vec<Server>,
    /// The server that a new call tries first.
    preferred: AtomicUsize,
    /// Whether any server has ever answered this client.
    has_answered: AtomicBool,
    /// Whether the cluster is known to have the highest level that this client knows.
    has_latest_level: AtomicBool,
    timeout: Duration,
    /// How long a server is asked to wait for a leader.
    leader_wait: Duration,
    /// The `authorization` metadata, if the client has a token.
    bearer: Option<AsciiMetadataValue>,
}

impl Servers {
    /// Checks the addresses and the options. It does not connect.
    pub fn new(
        addresses: impl IntoIterator<Item = impl AsRef<str>>,
        options: &Options,
    ) -> Result<Self> {
        let tls = match &options.tls_ca {
            Some(pem) => {
                let invalid = || Error::bad_request("the CA is not a certificate in PEM");
                Some(trusting(pem).ok_or_else(invalid)?)
            }
            None => None,
        };
        let bearer = match &options.token {
            Some(Secret(token)) => {
                let invalid = || Error::bad_request("a token is one word in ASCII");
                Some(bearer(token).ok_or_else(invalid)?)
            }
            None => None,
        };

        let list: Vec<_> = addresses
            .into_iter()
            .map(|address| Server::new(address.as_ref(), tls.as_ref(), options))
            .collect::<Result<_>>()?;
        if list.is_empty() {
            return Err(Error::bad_request("no server address was given"));
        }

        let timeout = options.timeout.min(TIMEOUT_MAX);
        let leader_wait = LEADER_WAIT_MAX.min(timeout / 8);
        Ok(Self {
            list,
            preferred: AtomicUsize::new(0),
            has_latest_level: AtomicBool::new(false),
            has_answered: AtomicBool::new(false),
            timeout,
            leader_wait,
            bearer,
        })
    }

    /// The deadline of a call that begins now.
    pub fn deadline(&self) -> Instant {
        Instant::now() + self.timeout
    }

    /// Whether a server would have time to refuse another attempt before `deadline`. An attempt
    /// that the deadline cuts short leaves the outcome unknown, so it is better not to begin it.
    pub fn has_time(&self, deadline: Instant) -> bool {
        Instant::now() + 3 * self.leader_wait < deadline
    }

    /// The server that a new call tries first.
    pub fn preferred(&self) -> usize {
        self.preferred.load(Relaxed)
    }

    /// Returns the server to try after `failed`. If `failed` was the preferred server, the next one
    /// takes its place.
    pub fn fail_over(&self, failed: usize) -> usize {
        let next = (failed + 1) % self.list.len();
        let _ = self
            .preferred
            .compare_exchange(failed, next, Relaxed, Relaxed);
        next
    }

    pub fn channel(&self, server: usize) -> Channel {
        self.list[server].channel.clone()
    }

    /// Wraps `message` with the metadata that every call carries.
    pub fn request<T>(&self, message: T) -> Request<T> {
        let mut request = Request::new(message);
        let metadata = request.metadata_mut();
        let leader_wait_millis = self.leader_wait.as_millis() as u64;
        metadata.insert(LEADER_WAIT_KEY, leader_wait_millis.into());
        if let Some(bearer) = &self.bearer {
            metadata.insert(AUTHORIZATION_KEY, bearer.clone());
        }
        request
    }

    /// The cluster's level. A node of level 1 would ignore what it does not know, so the client has
    /// to ask before it sends anything of a higher one. A level never falls, and so the latest is
    /// asked for only once.
    pub async fn level(&self) -> Result<Level> {
        if self.has_latest_level.load(Relaxed) {
            return Ok(Level::LATEST);
        }
        let mut level = Level::ONE;
        // What a node knows is enough, unless it may have missed an upgrade.
        for current in [false, true] {
            let request = GetNodeRequest { current };
            let node = rpc!(self, Harmless, ClusterServiceClient::get_node, request).await?;
            level = node.cluster_level();
            if level >= Level::LATEST {
                self.has_latest_level.store(true, Relaxed);
                break;
            }
        }
        Ok(level)
    }

    /// Refuses `feature` unless the cluster has level 2.
    pub async fn require_level_two(&self, feature: &str) -> Result<()> {
        Ok(self.level().await?.require(Level::TWO, feature)?)
    }

    /// Refuses a write that needs a higher level than the cluster has.
    pub async fn check_level_of(&self, write: &v1::Write) -> Result<()> {
        if !self.has_latest_level.load(Relaxed) && write.check_level(Level::ONE).is_err() {
            // This is rare, and its future would make that of every write larger.
            write.check_level(Box::pin(self.level()).await?)?;
        }
        Ok(())
    }

    /// Asks all servers for their node id, and returns the first that answers with `node`.
    pub async fn find_node(&self, node: u64) -> Option<usize> {
        let mut answers: FuturesUnordered<_> = (0..self.list.len())
            .map(|server| async move { (server, self.node_id(server).await) })
            .collect();
        while let Some((server, id)) = answers.next().await {
            if id == Some(node) {
                return Some(server);
            }
        }
        None
    }

    /// Asks `server` for its node id, once.
    async fn node_id(&self, server: usize) -> Option<u64> {
        let mut client = ClusterServiceClient::new(self.channel(server));
        let request = self.request(GetNodeRequest::default());
        let response = client.get_node(request).await.ok()?;
        Some(response.into_inner().id)
    }

    /// Turns the status of a failed call to `server` into an error. That is the server's own error
    /// if it has sent one, and otherwise says what happened to the connection.
    pub fn cause(&self, server: usize, status: &Status) -> v1::Error {
        if let Some(cause) = v1::Error::from_status(status) {
            self.has_answered.store(true, Relaxed);
            return cause;
        }

        let address = &self.list[server].address;
        let sources = || std::iter::successors(status.source(), |&error| error.source());
        let root_cause = root_cause(status);

        if sources().any(|error| error.is::<tonic::ConnectError>()) {
            let message = format!("cannot connect to {address}: {root_cause}");
            return Reason::Unavailable.because(message);
        }
        match status.code() {
            Code::Unimplemented => Reason::BadRequest.because(format!(
                "{address} does not have this call; is it a node's --listen address?"
            )),
            Code::OutOfRange => Reason::MessageTooLarge.because(root_cause),
            _ => Reason::OutcomeUnknown
                .because(format!("the connection to {address} broke: {root_cause}")),
        }
    }

    /// The error for a server that has not answered in time.
    pub fn no_answer(&self, server: usize) -> v1::Error {
        let address = &self.list[server].address;
        Reason::OutcomeUnknown.because(format!("{address} did not answer in time"))
    }

    /// Sends `message` to one server after another, until one gives a final answer or the time is
    /// up. `send` makes one attempt.
    pub async fn call<M: Clone, T, F>(
        &self,
        repeat: Repeat,
        deadline: Instant,
        message: M,
        send: impl Fn(Channel, Request<M>) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let started = Instant::now();
        let mut server = self.preferred();
        let mut attempts = 0;
        let mut may_have_applied = false;
        // The last error that came from a server, and not from the transport.
        let mut server_error: Option<v1::Error> = None;

        loop {
            attempts += 1;
            let attempt = send(self.channel(server), self.request(message.clone()));
            let cause = match timeout_at(deadline, attempt).await {
                Ok(Ok(response)) => {
                    self.has_answered.store(true, Relaxed);
                    return Ok(response.into_inner());
                }
                Ok(Err(status)) => {
                    server_error = v1::Error::from_status(&status).or(server_error);
                    self.cause(server, &status)
                }
                Err(_) => self.no_answer(server),
            };

            match (cause.reason(), repeat) {
                (Reason::OutcomeUnknown, Repeat::Never) => {
                    return Err(Error::OutcomeUnknown(cause));
                }
                (Reason::OutcomeUnknown, Repeat::Idempotent | Repeat::Numbered) => {
                    may_have_applied = true;
                }
                // The stream has dropped its answers, and cannot say what an earlier attempt did.
                (Reason::ProducerExpired, _) => return Err(Error::new(cause, may_have_applied)),
                (reason, _) if !reason.is_transient() => {
                    // If the stream itself refuses a numbered call, that is its answer to every
                    // attempt, so none of them was applied.
                    let refuses_all_attempts = repeat == Repeat::Numbered
                        && server_error.as_ref() == Some(&cause)
                        && !reason.is_unseen()
                        && reason != Reason::StreamNotFound;
                    return Err(Error::new(cause, may_have_applied && !refuses_all_attempts));
                }
                _ => {}
            }

            server = self.fail_over(server);
            let is_unreachable = !self.has_answered.load(Relaxed)
                && attempts >= self.list.len()
                && started.elapsed() > FIRST_CONTACT_TIMEOUT;
            if is_unreachable || !self.has_time(deadline) {
                // What one server has said tells more than that another could not be reached.
                let cause = server_error.unwrap_or(cause);
                return Err(Error::gave_up(cause, may_have_applied));
            }
            sleep(RETRY_PAUSE).await;
        }
    }
}

/// What the innermost error behind `status` says.
fn root_cause(status: &Status) -> String {
    let sources = std::iter::successors(status.source(), |&error| error.source());
    match sources.last() {
        Some(error) => error.to_string(),
        None => status.message().to_owned(),
    }
}

/// The error of a read whose responses have broken off with `status`. That is the server's own
/// error if it has sent one, and otherwise has the reason `if_broken`.
pub fn interrupted(status: &Status, if_broken: Reason) -> Error {
    let cause = v1::Error::from_status(status).unwrap_or_else(|| {
        if_broken.because(format!("the connection broke: {}", root_cause(status)))
    });
    Error::NotApplied(cause)
}

/// Returns the gRPC endpoint of the node at `address`, if that is of the form `host:port`.
pub fn endpoint(address: &str, tls: Option<&ClientTlsConfig>) -> Option<Endpoint> {
    let scheme = if tls.is_some() { "https" } else { "http" };
    let endpoint = Endpoint::from_shared(format!("{scheme}://{address}"))
        .ok()?
        .tcp_nodelay(true);

    // The address needs a port, and nothing may follow that.
    let uri = endpoint.uri();
    if uri.port().is_none() || uri.authority()? != address {
        return None;
    }

    match tls {
        Some(tls) => endpoint.tls_config(tls.clone()).ok(),
        None => Some(endpoint),
    }
}

/// Returns TLS settings that trust the certificates in `pem`, or `None` if it holds no valid one.
pub fn trusting(pem: &str) -> Option<ClientTlsConfig> {
    if !pem.contains("-----BEGIN CERTIFICATE-----") {
        return None;
    }
    let tls = ClientTlsConfig::new()
        .ca_certificate(Certificate::from_pem(pem))
        .timeout(HANDSHAKE_TIMEOUT);

    // The certificates are not parsed until an endpoint is made. This one never connects.
    endpoint("localhost:1", Some(&tls))?;
    Some(tls)
}

/// Calls a gRPC method through [`Servers::call`], and evaluates to the future of its response.
///
/// The form is `rpc!(servers, Harmless, ServiceClient::method, message)`, where the second argument
/// names a variant of [`Repeat`]. A call that is one step of a longer operation passes that
/// operation's deadline after the variant.
macro_rules! rpc {
    ($servers:expr, $repeat:ident, $client:ident::$method:ident, $message:expr) => {
        $crate::servers::rpc!(
            $servers,
            $repeat,
            $servers.deadline(),
            $client::$method,
            $message
        )
    };
    ($servers:expr, $repeat:ident, $deadline:expr, $client:ident::$method:ident, $message:expr) => {
        $servers.call(
            $crate::servers::Repeat::$repeat,
            $deadline,
            $message,
            |channel, request| async {
                $client::new(channel)
                    .max_decoding_message_size(tallystream_proto::RESPONSE_BYTES_MAX)
                    .$method(request)
                    .await
            },
        )
    };
}
pub(crate) use rpc;
