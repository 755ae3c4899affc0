//! A streaming call that survives the loss of its server. Watches and subscriptions use it.
//!
//! When the call breaks, it is made again with the same request, on any server that answers. The
//! owner writes its position into that request, so the new call goes on where the old one ended.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use tonic::{Request, Response, Status, Streaming, transport::Channel};

use crate::{
    Result,
    servers::{RETRY_PAUSE, Repeat, Servers},
};

/// The future of a streaming call that is being opened.
pub type Opening<R> = BoxFuture<'static, Result<Response<Streaming<R>>, Status>>;

/// A call with a request of type `Q` and a stream of responses of type `R`.
pub struct ResumableCall<Q, R> {
    servers: Arc<Servers>,
    /// The request with which the next call is made. The owner keeps the position in it up to date.
    pub request: Q,
    open: fn(Channel, Request<Q>) -> Opening<R>,
    /// The responses of the current call, if one is open.
    responses: Option<Streaming<R>>,
}

impl<Q: Clone, R> ResumableCall<Q, R> {
    /// Prepares the call. It is not opened until the first [`Self::receive`].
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

    /// Waits for the next response, and opens a new call if that is needed. This is safe to cancel.
    /// After an error, calling it again makes another attempt.
    pub async fn receive(&mut self) -> Result<R> {
        loop {
            if let Some(response) = self.receive_from_current_call().await {
                return Ok(response);
            }

            // A server sends either a first response or an error at once. Each attempt waits for
            // that, so that the retry loop sees the error.
            let open = self.open;
            let attempt = |channel, request| async move {
                let mut responses = open(channel, request).await?.into_inner();
                let first = responses.message().await?;
                Ok(Response::new((first, responses)))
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

    /// Waits for the next response of the current call, and returns `None` if that call has ended.
    /// Its error is dropped: if the cause lasts, opening the next call reports it.
    pub async fn receive_from_current_call(&mut self) -> Option<R> {
        let response = self.responses.as_mut()?.message().await.ok().flatten();
        if response.is_none() {
            self.responses = None;
            tokio::time::sleep(RETRY_PAUSE).await;
        }
        response
    }
}

/// Makes the `open` function of a [`ResumableCall`] from a gRPC method:
/// `opener!(ServiceClient::method)`.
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
