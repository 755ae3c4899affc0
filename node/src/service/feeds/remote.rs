//! The far end of a link.

use std::{error::Error as _, sync::Arc, time::Duration};

use futures_util::{Stream, StreamExt, stream::FuturesUnordered};
use tallystream_proto::{
    AUTHORIZATION_KEY, LEADER_WAIT_KEY, RESPONSE_BYTES_MAX, bearer, quoted,
    v1::{
        Error, FollowRequest, FollowResponse, Link, Reason, link_service_client::LinkServiceClient,
    },
};
use tonic::{Code, Request, Status, metadata::AsciiMetadataValue, transport::Endpoint};

use super::LEADER_WAIT;
use crate::environment::Environment;

const ADDRESSES_MAX: usize = 16;
const ADDRESS_BYTES_MAX: usize = 300;
const CA_BYTES_MAX: usize = 16 << 10;
const TOKEN_BYTES_MAX: usize = 1024;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// A connection that is silent for the first of these is pinged, and dropped after the second.
const PING_AFTER: Duration = Duration::from_secs(2);
const PING_TIMEOUT: Duration = Duration::from_secs(3);
/// What a feed can have on its way. At a round trip of 100 ms, it allows 80 MiB a second.
const WINDOW_BYTES: u32 = 8 << 20;
/// Another cluster's words are repeated up to this length.
const MESSAGE_CHARS_MAX: usize = 400;

pub struct Remote {
    network: Arc<dyn crate::environment::Network>,
    endpoints: Vec<(String, Endpoint)>,
    bearer: Option<AsciiMetadataValue>,
}

fn failure(address: &str, status: &Status) -> Error {
    let cause = match Error::from_status(status) {
        Some(refusal) => refusal.message,
        None if status.code() == Code::Unimplemented => {
            "it does not have this call; is it a node's --listen address?".into()
        }
        None => std::iter::successors(status.source(), |&error| error.source())
            .last()
            .map_or_else(|| status.message().to_owned(), ToString::to_string),
    };
    Reason::Unavailable.because(format!(
        "{address}: {}",
        cause.chars().take(MESSAGE_CHARS_MAX).collect::<String>()
    ))
}

impl Remote {
    /// Checks the link's settings. It does not call its addresses.
    pub fn new(link: &Link, env: &Environment) -> Result<Self, Error> {
        if !(1..=ADDRESSES_MAX).contains(&link.addresses.len()) {
            return Err(Reason::BadRequest
                .because(format!("a link needs from 1 to {ADDRESSES_MAX} addresses")));
        }
        let (tls, bearer) = (
            tallystream_client::trusting(&link.tls_ca),
            bearer(&link.token),
        );
        if !link.tls_ca.is_empty() && (tls.is_none() || link.tls_ca.len() > CA_BYTES_MAX) {
            return Err(Reason::BadRequest.because(format!(
                "tls_ca must be a certificate in PEM, of at most {CA_BYTES_MAX} bytes"
            )));
        }
        if !link.token.is_empty() && (bearer.is_none() || link.token.len() > TOKEN_BYTES_MAX) {
            return Err(Reason::BadRequest.because(format!(
                "a token is one word of at most {TOKEN_BYTES_MAX} ASCII characters"
            )));
        }
        let endpoint = |address: &String| {
            let endpoint = tallystream_client::endpoint(address, tls.as_ref())
                .filter(|_| address.len() <= ADDRESS_BYTES_MAX);
            let malformed = || {
                Reason::BadRequest.because(format!(
                    "the address {} is not of the form host:port",
                    quoted(address)
                ))
            };
            let endpoint = endpoint
                .ok_or_else(malformed)?
                .connect_timeout(CONNECT_TIMEOUT)
                .http2_keep_alive_interval(PING_AFTER)
                .keep_alive_timeout(PING_TIMEOUT)
                .initial_stream_window_size(WINDOW_BYTES)
                .initial_connection_window_size(WINDOW_BYTES);
            Ok((address.clone(), endpoint))
        };
        Ok(Self {
            network: Arc::clone(&env.network),
            endpoints: link
                .addresses
                .iter()
                .map(endpoint)
                .collect::<Result<_, Error>>()?,
            bearer,
        })
    }

    /// Calls the `nth` address, counting round. Each call has a connection of its own, so none
    /// holds up another.
    pub async fn follow(
        &self,
        nth: usize,
        request: FollowRequest,
    ) -> Result<impl Stream<Item = Result<FollowResponse, Error>> + use<>, Error> {
        let (address, endpoint) = self.endpoints[nth % self.endpoints.len()].clone();
        let mut request = Request::new(request);
        request
            .metadata_mut()
            .insert(LEADER_WAIT_KEY, (LEADER_WAIT.as_millis() as u64).into());
        if let Some(bearer) = &self.bearer {
            request
                .metadata_mut()
                .insert(AUTHORIZATION_KEY, bearer.clone());
        }
        let mut client = LinkServiceClient::new(self.network.connect_lazily(endpoint))
            .max_decoding_message_size(RESPONSE_BYTES_MAX);
        let pages = client
            .follow(request)
            .await
            .map_err(|status| failure(&address, &status))?
            .into_inner();
        Ok(pages.map(move |page| page.map_err(|status| failure(&address, &status))))
    }

    /// The first page from whichever address gives one first.
    pub async fn first_page(&self, request: FollowRequest) -> Option<FollowResponse> {
        let ask = |nth| {
            let request = request.clone();
            async move { self.follow(nth, request).await.ok()?.next().await?.ok() }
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
