//! What all calls of `tally.v1` have in common: finding the caller, and sending the responses.

use std::{sync::Arc, time::Duration};

use axum::http::HeaderMap;
use futures_util::{
    Stream, StreamExt,
    stream::{self, BoxStream},
};
use tallystream_proto::{
    LEADER_WAIT_KEY,
    v1::{Error, Reason},
};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tonic::{Request, Response, Status};

use crate::{
    api::bearer_token,
    service::{Node, Service, rights::Caller},
};

/// How long a call waits for a leader, unless its metadata asks for another time.
const LEADER_WAIT_DEFAULT: Duration = Duration::from_secs(3);
/// The longest such wait that a call can ask for.
const LEADER_WAIT_MAX: Duration = Duration::from_secs(60);
/// The most watches, subscriptions, fetches and feeds on one node. Each holds a page or two.
const WATCHES_MAX: usize = 4096;

/// The result of a call.
pub type Reply<T> = Result<Response<T>, Status>;
/// The responses of a call that has many.
pub type Responses<T> = BoxStream<'static, Result<T, Status>>;

/// Implements every service of `tally.v1`.
pub struct Api {
    pub node: Arc<Node>,
    /// Has a permit for each further watch that the node takes.
    watches: Arc<Semaphore>,
}

impl Api {
    pub fn new(node: Arc<Node>) -> Self {
        Self {
            node,
            watches: Arc::new(Semaphore::new(WATCHES_MAX)),
        }
    }

    /// Returns the service with the caller's rights, and the request without its metadata.
    pub async fn open<T>(&self, request: Request<T>) -> Result<(Service, T), Error> {
        let (metadata, _, request) = request.into_parts();
        let headers = metadata.as_ref();
        let service = self
            .node
            .service(bearer_token(headers), leader_wait(headers)?)
            .await?;
        Ok((service, request))
    }

    /// Takes one of the node's places for a watch, or fails if all are taken.
    pub fn watch_permit(&self) -> Result<OwnedSemaphorePermit, Error> {
        Arc::clone(&self.watches).try_acquire_owned().map_err(|_| {
            let message = format!("this node has {WATCHES_MAX} watches and readers already");
            Reason::Overloaded.because(message)
        })
    }

    /// Serves a call that has one response.
    pub async fn call<T, R, F>(
        &self,
        request: Request<T>,
        method: impl FnOnce(Service, T) -> F,
    ) -> Reply<R>
    where
        F: Future<Output = Result<R, Error>>,
    {
        let (service, request) = self.open(request).await?;
        let response = method(service, request).await?;
        Ok(response.into())
    }

    /// Serves a stream of responses until it ends or the node stops.
    pub async fn stream<T, R, S, F>(
        &self,
        request: Request<T>,
        method: impl FnOnce(Service, T) -> F,
    ) -> Reply<Responses<R>>
    where
        R: Send + 'static,
        S: Stream<Item = Result<R, Error>> + Send + 'static,
        F: Future<Output = Result<S, Error>>,
    {
        let (service, request) = self.open(request).await?;
        let permit = self.watch_permit()?;
        let responses = method(service, request).await?;

        let node = Arc::clone(&self.node);
        let retirement = async move {
            node.retired().await;
            drop(permit);
        };
        let responses = responses
            .take_until(retirement)
            .chain(error_if_retired(Arc::clone(&self.node)).map(Err))
            .map(|response| response.map_err(Status::from));
        Ok(responses.boxed().into())
    }
}

/// Has one error if the node has retired by the time that this is polled, and is otherwise empty.
fn error_if_retired(node: Arc<Node>) -> impl Stream<Item = Error> {
    let check = move || node.is_retired().then(stopping);
    stream::iter(std::iter::once_with(check).flatten())
}

/// The error for a call that ends because the node retires.
pub fn stopping() -> Error {
    Reason::Unavailable.because("the node is stopping")
}

/// Finds out from a call's metadata who makes it.
pub async fn identify(node: &Node, headers: &HeaderMap) -> Result<Caller, Error> {
    node.identify(bearer_token(headers), leader_wait(headers)?)
        .await
}

/// How long a call with this metadata waits for a leader.
fn leader_wait(headers: &HeaderMap) -> Result<Duration, Error> {
    let Some(value) = headers.get(LEADER_WAIT_KEY) else {
        return Ok(LEADER_WAIT_DEFAULT);
    };
    let Some(millis) = value.to_str().ok().and_then(|text| text.parse().ok()) else {
        let message = format!("{LEADER_WAIT_KEY} must be a whole number");
        return Err(Reason::BadRequest.because(message));
    };
    Ok(Duration::from_millis(millis).min(LEADER_WAIT_MAX))
}
