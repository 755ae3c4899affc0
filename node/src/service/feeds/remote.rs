//! Calls the cluster at the far end of a link, to follow its streams.

use std::{error::Error as _, sync::Arc, time::Duration};

use futures_util::{Stream, StreamExt, stream::FuturesUnordered};
use tallystream_proto::{
    AUTHORIZATION_KEY, LEADER_WAIT_KEY, RESPONSE_BYTES_MAX, bearer, quoted,
    v1::{
        DeclareFollowersRequest, Error, FollowRequest, FollowResponse, Link, Reason,
        link_service_client::LinkServiceClient,
    },
};
use tonic::{
    Code, Request, Status,
    metadata::AsciiMetadataValue,
    transport::{Channel, Endpoint},
};

use super::LEADER_WAIT;
use crate::environment::Environment;

/// The most addresses that a link can have.
const ADDRESSES_MAX: usize = 16;
/// The longest address of a link.
const ADDRESS_BYTES_MAX: usize = 300;
/// The longest `tls_ca` of a link.
const CA_BYTES_MAX: usize = 16 << 10;
/// The longest token of a link.
const TOKEN_BYTES_MAX: usize = 1024;
/// How long an address is given to accept a connection.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// A connection that is silent for this long is pinged.
const PING_AFTER: Duration = Duration::from_secs(2);
/// A connection that does not answer a ping within this time is dropped.
const PING_TIMEOUT: Duration = Duration::from_secs(3);
/// What a feed can have on its way. At a round trip of 100 ms, it allows 80 MiB a second.
const WINDOW_BYTES: u32 = 8 << 20;
/// Another cluster's words are repeated up to this length.
const MESSAGE_CHARS_MAX: usize = 400;

/// The way to another cluster.
pub struct Remote {
    network: Arc<dyn crate::environment::Network>,
    /// Each address of the link, with the settings for a connection to it.
    endpoints: Vec<(String, Endpoint)>,
    bearer: Option<AsciiMetadataValue>,
    /// The connection that has taken the last declaration of followers, and its address.
    declared_to: Option<(String, LinkServiceClient<Channel>)>,
}

/// The error for a call to `address` that ended with `status`.
fn failure(address: &str, status: &Status) -> Error {
    let cause = match Error::from_status(status) {
        Some(refusal) => refusal.message,
        None if status.code() == Code::Unimplemented => {
            "it does not have this call; is it a node's --listen address?".into()
        }
        None => root_cause(status),
    };
    let cause: String = cause.chars().take(MESSAGE_CHARS_MAX).collect();
    Reason::Unavailable.because(format!("{address}: {cause}"))
}

/// The text of the innermost error behind `status`.
fn root_cause(status: &Status) -> String {
    let causes = std::iter::successors(status.source(), |&error| error.source());
    match causes.last() {
        Some(cause) => cause.to_string(),
        None => status.message().to_owned(),
    }
}

/// Adds the settings that suit a feed's connection.
fn tuned(endpoint: Endpoint) -> Endpoint {
    endpoint
        .connect_timeout(CONNECT_TIMEOUT)
        .http2_keep_alive_interval(PING_AFTER)
        .keep_alive_timeout(PING_TIMEOUT)
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(WINDOW_BYTES)
}

impl Remote {
    /// Checks the link's settings. It does not call its addresses.
    pub fn new(link: &Link, env: &Environment) -> Result<Self, Error> {
        if !(1..=ADDRESSES_MAX).contains(&link.addresses.len()) {
            let message = format!("a link needs from 1 to {ADDRESSES_MAX} addresses");
            return Err(Reason::BadRequest.because(message));
        }

        let tls = tallystream_client::trusting(&link.tls_ca);
        if !link.tls_ca.is_empty() && (tls.is_none() || link.tls_ca.len() > CA_BYTES_MAX) {
            let message =
                format!("tls_ca must be a certificate in PEM, of at most {CA_BYTES_MAX} bytes");
            return Err(Reason::BadRequest.because(message));
        }

        let bearer = bearer(&link.token);
        if !link.token.is_empty() && (bearer.is_none() || link.token.len() > TOKEN_BYTES_MAX) {
            let message =
                format!("a token is one word of at most {TOKEN_BYTES_MAX} ASCII characters");
            return Err(Reason::BadRequest.because(message));
        }

        let mut endpoints = Vec::new();
        for address in &link.addresses {
            match tallystream_client::endpoint(address, tls.as_ref()) {
                Some(endpoint) if address.len() <= ADDRESS_BYTES_MAX => {
                    endpoints.push((address.clone(), tuned(endpoint)));
                }
                _ => {
                    let address = quoted(address);
                    let message = format!("the address {address} is not of the form host:port");
                    return Err(Reason::BadRequest.because(message));
                }
            }
        }
        Ok(Self {
            network: Arc::clone(&env.network),
            endpoints,
            bearer,
            declared_to: None,
        })
    }

    /// A new connection to the link's `nth` address, where `nth` wraps around.
    fn connect(&self, nth: usize) -> (String, LinkServiceClient<Channel>) {
        let (address, endpoint) = self.endpoints[nth % self.endpoints.len()].clone();
        let client = LinkServiceClient::new(self.network.connect_lazily(endpoint));
        (
            address,
            client.max_decoding_message_size(RESPONSE_BYTES_MAX),
        )
    }

    fn request<T>(&self, message: T) -> Request<T> {
        let mut request = Request::new(message);
        let metadata = request.metadata_mut();
        metadata.insert(LEADER_WAIT_KEY, (LEADER_WAIT.as_millis() as u64).into());
        if let Some(bearer) = &self.bearer {
            metadata.insert(AUTHORIZATION_KEY, bearer.clone());
        }
        request
    }

    /// Sends a declaration over the connection that took the last one, or else to each address in
    /// turn until one takes it.
    pub async fn declare_followers(
        &mut self,
        message: DeclareFollowersRequest,
    ) -> Result<(), Error> {
        let last_used = self.declared_to.take();
        let mut error = Reason::Unavailable.because("the link has no address");
        for (address, mut client) in last_used
            .into_iter()
            .chain((0..self.endpoints.len()).map(|nth| self.connect(nth)))
        {
            match client
                .declare_followers(self.request(message.clone()))
                .await
            {
                Ok(_) => {
                    self.declared_to = Some((address, client));
                    return Ok(());
                }
                Err(status) => error = failure(&address, &status),
            }
        }
        Err(error)
    }

    /// Follows a stream at the link's `nth` address. Each call has a connection of its own, so none
    /// holds up another.
    pub async fn follow(
        &self,
        nth: usize,
        request: FollowRequest,
    ) -> Result<impl Stream<Item = Result<FollowResponse, Error>> + use<>, Error> {
        let (address, mut client) = self.connect(nth);
        let pages = match client.follow(self.request(request)).await {
            Ok(response) => response.into_inner(),
            Err(status) => return Err(failure(&address, &status)),
        };
        Ok(pages.map(move |page| page.map_err(|status| failure(&address, &status))))
    }

    /// The first page from whichever address gives one first.
    pub async fn first_page(&self, request: FollowRequest) -> Option<FollowResponse> {
        let ask = |nth| {
            let request = request.clone();
            async move {
                let mut pages = self.follow(nth, request).await.ok()?;
                pages.next().await?.ok()
            }
        };
        let mut pages: FuturesUnordered<_> = (0..self.endpoints.len()).map(ask).collect();
        while let Some(page) = pages.next().await {
            if page.is_some() {
                return page;
            }
        }
        None
    }
}
