//! What all calls of `tally.v1` have in common: finding the caller, and sending the responses.

use std::sync::Arc;

use axum::http::HeaderMap;
use futures_util::{Stream, StreamExt, stream::BoxStream};
use tallystream_proto::v1::Error;
use tonic::{Request, Response, Status};

use crate::{
    api::{
        calls::{bearer_token, leader_wait, until_retired},
        capacity::Capacity,
    },
    service::{Node, Service, rights::Caller},
};

/// The result of a call.
pub type Reply<T> = Result<Response<T>, Status>;
/// The responses of a call that has many.
pub type Responses<T> = BoxStream<'static, Result<T, Status>>;

/// Implements every service of `tally.v1`.
pub struct Api {
    pub node: Arc<Node>,
    pub capacity: Capacity,
}

impl Api {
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
        let permit = self.capacity.watch_permit()?;
        let responses = method(service, request).await?;
        let responses = until_retired(&self.node, responses, permit);
        Ok(responses
            .map(|response| response.map_err(Status::from))
            .boxed()
            .into())
    }
}

/// Finds out from a call's metadata who makes it.
pub async fn identify(node: &Node, headers: &HeaderMap) -> Result<Caller, Error> {
    node.identify(bearer_token(headers), leader_wait(headers)?)
        .await
}
