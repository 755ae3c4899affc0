//! A stream of responses that outlasts the node that it began on.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use tonic::{Request, Response, Status, Streaming, transport::Channel};

use crate::{
    Result,
    servers::{RETRY_PAUSE, Repeat, Servers},
};

pub type Opening<R> = BoxFuture<'static, Result<Response<Streaming<R>>, Status>>;

pub struct ResumableCall<Q, R> {
    servers: Arc<Servers>,
    /// What the next call will be made with. Its owner keeps the position in it current.
    pub request: Q,
    open: fn(Channel, Request<Q>) -> Opening<R>,
    responses: Option<Streaming<R>>,
}

impl<Q: Clone, R> ResumableCall<Q, R> {
    pub fn new(
        servers: &Arc<Servers>,
        request: Q,
        open: fn(Channel, Request<Q>) -> Opening<R>,
    ) -> Self {
        Self {
            servers: Arc::clone(servers),
            request,
            open,
            responses: None,
        }
    }

    /// Waits for the next response. It is safe to cancel, and after an error another call tries again.
    pub async fn receive(&mut self) -> Result<R> {
        loop {
            if let Some(response) = self.receive_here().await {
                return Ok(response);
            }
            // A call that can be served begins with a response, and one that cannot with its error.
            let open = self.open;
            let attempt = |channel, request| async move {
                let mut responses = open(channel, request).await?.into_inner();
                Ok(Response::new((responses.message().await?, responses)))
            };
            let (first, responses) = self
                .servers
                .call(
                    Repeat::Harmless,
                    self.servers.deadline(),
                    self.request.clone(),
                    attempt,
                )
                .await?;
            self.responses = Some(responses);
            if let Some(first) = first {
                return Ok(first);
            }
        }
    }

    /// The next response of the present call, unless that has ended. If the cause lasts, calling again reports it.
    pub async fn receive_here(&mut self) -> Option<R> {
        let response = self.responses.as_mut()?.message().await.ok().flatten();
        if response.is_none() {
            self.responses = None;
            tokio::time::sleep(RETRY_PAUSE).await;
        }
        response
    }
}

/// The `open` of a feed: `opener!(ServiceClient::method)`.
macro_rules! opener {
    ($client:ident::$method:ident) => {
        |channel, request| {
            let mut client = $client::new(channel)
                .max_decoding_message_size(tallystream_proto::RESPONSE_BYTES_MAX);
            Box::pin(async move { client.$method(request).await })
        }
    };
}
pub(crate) use opener;
