//! The servers that a client knows, and the loop that tries them in turn.

use std::{
    error::Error as _,
    sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    time::Duration,
};

use futures_util::{StreamExt, stream::FuturesUnordered};
use tallystream_proto::{
    AUTHORIZATION_KEY, LEADER_WAIT_KEY, bearer,
    v1::{self, GetNodeRequest, Reason, cluster_service_client::ClusterServiceClient},
};
use tokio::time::{Instant, sleep, timeout_at};
use tonic::{
    Code, Request, Response, Status,
    metadata::AsciiMetadataValue,
    transport::{Certificate, Channel, ClientTlsConfig, Endpoint},
};

use crate::{Error, Options, Result};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(2);
/// A client that has never had an answer gives up after this long: it has more likely a wrong address than bad luck.
const FIRST_CONTACT: Duration = Duration::from_secs(2);
/// A server waits at most this long for a leader, so that one that is cut off from the others is soon left.
const LEADER_WAIT_MAX: Duration = Duration::from_millis(400);
const TIMEOUT_MAX: Duration = Duration::from_secs(365 * 24 * 3600);
/// A watch that is not being read fills its call's window. The connection's is as large as HTTP/2 allows, and holds
/// those of all the calls that a node takes at once, so that the others go on.
const CONNECTION_WINDOW_BYTES: u32 = i32::MAX as u32;
const WINDOW_BYTES: u32 = CONNECTION_WINDOW_BYTES / 1024;
pub const RETRY_PAUSE: Duration = Duration::from_millis(15);

/// What a call may do about an attempt whose outcome is unknown.
#[derive(Clone, Copy, PartialEq)]
pub enum Repeat {
    /// It changes nothing that matters, so its outcome is of no concern.
    Harmless,
    /// A second copy changes nothing more, but its refusal says nothing of the first.
    Idempotent,
    /// It has a producer's sequence, so a second copy gets the answer to the first.
    Numbered,
    Never,
}

struct Server {
    address: String,
    channel: Channel,
}

pub struct Servers {
    list: Vec<Server>,
    preferred: AtomicUsize,
    has_answered: AtomicBool,
    timeout: Duration,
    leader_wait: Duration,
    bearer: Option<AsciiMetadataValue>,
}

impl Servers {
    pub fn new(
        addresses: impl IntoIterator<Item = impl AsRef<str>>,
        options: &Options,
    ) -> Result<Self> {
        let tls = options
            .tls_ca
            .as_deref()
            .map(|pem| trusting(pem).ok_or("the CA is not a certificate in PEM"));
        let bearer = options
            .token
            .as_ref()
            .map(|token| bearer(&token.0).ok_or("a token is one word in ASCII"));
        let (tls, bearer) = (
            tls.transpose().map_err(Error::bad_request)?,
            bearer.transpose().map_err(Error::bad_request)?,
        );
        let list: Vec<_> = addresses
            .into_iter()
            .map(|address| server(address.as_ref(), tls.as_ref(), options))
            .collect::<Result<_>>()?;
        if list.is_empty() {
            return Err(Error::bad_request("no server address was given"));
        }
        let timeout = options.timeout.min(TIMEOUT_MAX);
        let leader_wait = LEADER_WAIT_MAX.min(timeout / 8);
        Ok(Self {
            list,
            preferred: AtomicUsize::new(0),
            has_answered: AtomicBool::new(false),
            timeout,
            leader_wait,
            bearer,
        })
    }

    /// When a call that begins now has to end.
    pub fn deadline(&self) -> Instant {
        Instant::now() + self.timeout
    }

    /// Whether another attempt could be refused before `deadline`. One that is cut short leaves the outcome unknown.
    pub fn has_time(&self, deadline: Instant) -> bool {
        Instant::now() + 3 * self.leader_wait < deadline
    }

    pub fn preferred(&self) -> usize {
        self.preferred.load(Relaxed)
    }

    /// Gives the server after one that has failed, and prefers it from now on.
    pub fn after(&self, failed: usize) -> usize {
        let next = (failed + 1) % self.list.len();
        let _ = self
            .preferred
            .compare_exchange(failed, next, Relaxed, Relaxed);
        next
    }

    pub fn channel(&self, server: usize) -> Channel {
        self.list[server].channel.clone()
    }

    pub fn request<T>(&self, message: T) -> Request<T> {
        let mut request = Request::new(message);
        request.metadata_mut().insert(
            LEADER_WAIT_KEY,
            (self.leader_wait.as_millis() as u64).into(),
        );
        if let Some(bearer) = &self.bearer {
            request
                .metadata_mut()
                .insert(AUTHORIZATION_KEY, bearer.clone());
        }
        request
    }

    /// The server that is the node `node`, if it is listed and answers.
    pub async fn find_node(&self, node: u64) -> Option<usize> {
        let ask = async |server| {
            let answer = ClusterServiceClient::new(self.channel(server))
                .get_node(self.request(GetNodeRequest::default()))
                .await;
            (answer.ok()?.into_inner().id == node).then_some(server)
        };
        let answers: FuturesUnordered<_> = (0..self.list.len()).map(ask).collect();
        answers.filter_map(std::future::ready).next().await
    }

    /// What a failed call to `server` means.
    pub fn cause(&self, server: usize, status: &Status) -> v1::Error {
        if let Some(cause) = v1::Error::from_status(status) {
            self.has_answered.store(true, Relaxed);
            return cause;
        }
        let address = &self.list[server].address;
        let sources = || std::iter::successors(status.source(), |&error| error.source());
        let root = sources()
            .last()
            .map_or_else(|| status.message().to_owned(), ToString::to_string);
        match status.code() {
            _ if sources().any(|error| error.is::<tonic::ConnectError>()) => {
                Reason::Unavailable.because(format!("cannot connect to {address}: {root}"))
            }
            Code::Unimplemented => Reason::BadRequest.because(format!(
                "{address} does not have this call; is it a node's --listen address?"
            )),
            Code::OutOfRange => Reason::MessageTooLarge.because(root),
            _ => {
                Reason::OutcomeUnknown.because(format!("the connection to {address} broke: {root}"))
            }
        }
    }

    pub fn silence(&self, server: usize) -> v1::Error {
        Reason::OutcomeUnknown.because(format!(
            "{} did not answer in time",
            self.list[server].address
        ))
    }

    /// Sends `message` until a server gives a final answer, or the time is up.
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
        let (started, mut server, mut is_unknown) = (Instant::now(), self.preferred(), false);
        // What a server said tells more than that another could not be reached.
        let mut told: Option<v1::Error> = None;
        let mut attempts = 0;
        loop {
            attempts += 1;
            let mut cause = match timeout_at(
                deadline,
                send(self.channel(server), self.request(message.clone())),
            )
            .await
            {
                Ok(Ok(response)) => {
                    self.has_answered.store(true, Relaxed);
                    return Ok(response.into_inner());
                }
                Ok(Err(status)) => {
                    told = v1::Error::from_status(&status).or(told);
                    self.cause(server, &status)
                }
                Err(_) => self.silence(server),
            };
            match (cause.reason(), repeat) {
                (Reason::OutcomeUnknown, Repeat::Never) => {
                    return Err(Error::OutcomeUnknown(cause));
                }
                (Reason::OutcomeUnknown, Repeat::Idempotent | Repeat::Numbered) => {
                    is_unknown = true
                }
                // With its answers gone, the stream cannot say what became of an earlier attempt.
                (Reason::ProducerExpired, _) => return Err(Error::new(cause, is_unknown)),
                (reason, _) if !reason.is_transient() => {
                    let is_first_answer = repeat == Repeat::Numbered
                        && told.as_ref() == Some(&cause)
                        && !reason.is_unseen()
                        && reason != Reason::StreamNotFound;
                    return Err(Error::new(cause, is_unknown && !is_first_answer));
                }
                _ => {}
            }
            server = self.after(server);
            let is_lost = !self.has_answered.load(Relaxed)
                && attempts >= self.list.len()
                && started.elapsed() > FIRST_CONTACT;
            if is_lost || !self.has_time(deadline) {
                cause = told.unwrap_or(cause);
                if !is_unknown && cause.reason() == Reason::OutcomeUnknown {
                    cause = Reason::Unavailable.because(cause.message);
                }
                return Err(Error::new(cause, is_unknown));
            }
            sleep(RETRY_PAUSE).await;
        }
    }
}

/// The gRPC endpoint of a node at `address`, if that is of the form `host:port`.
pub fn endpoint(address: &str, tls: Option<&ClientTlsConfig>) -> Option<Endpoint> {
    let scheme = if tls.is_some() { "https" } else { "http" };
    let endpoint = Endpoint::from_shared(format!("{scheme}://{address}"))
        .ok()?
        .tcp_nodelay(true);
    let uri = endpoint.uri();
    uri.port()
        .and(uri.authority())
        .filter(|authority| *authority == address)?;
    match tls {
        Some(tls) => endpoint.tls_config(tls.clone()).ok(),
        None => Some(endpoint),
    }
}

/// The settings with which to trust the certificates in `pem`, if it holds any.
pub fn trusting(pem: &str) -> Option<ClientTlsConfig> {
    let tls = ClientTlsConfig::new()
        .ca_certificate(Certificate::from_pem(pem))
        .timeout(HANDSHAKE_TIMEOUT);
    // Making an endpoint is what reads them.
    (pem.contains("-----BEGIN CERTIFICATE-----") && endpoint("localhost:1", Some(&tls)).is_some())
        .then_some(tls)
}

fn server(address: &str, tls: Option<&ClientTlsConfig>, options: &Options) -> Result<Server> {
    let address = address.trim().trim_start_matches("http://");
    let channel = endpoint(address, tls)
        .ok_or_else(|| {
            Error::bad_request(format!(
                "the server address {address:?} is not of the form host:port"
            ))
        })?
        .connect_timeout(CONNECT_TIMEOUT)
        .http2_keep_alive_interval(options.ping_timeout / 3)
        .keep_alive_timeout(options.ping_timeout)
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
        .connect_lazy();
    Ok(Server {
        address: address.to_owned(),
        channel,
    })
}

/// Makes a unary call: `rpc!(servers, repeat, ServiceClient::method, message)`, with a deadline after `repeat` if the
/// call is a step of a longer one.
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
