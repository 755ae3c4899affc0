//! Turns a request away before it is read, if its connection has no memory left for it.

use std::sync::{Arc, Weak};

use axum::{body::Body, extract::Request, middleware::Next, response::Response};
use bytes::Bytes;
use futures_util::{Stream, StreamExt, TryStreamExt};
use parking_lot::Mutex;
use tallystream_proto::{
    REQUEST_BYTES_MAX,
    v1::{Error, Reason},
};
use tonic::{Status, transport::server::TlsConnectInfo};

use super::{
    connections::{Allowance, CONNECTIONS_MAX},
    deadline,
    inflate::{
        Encoding, PREFIX_BYTES, {self},
    },
};
use crate::budget::{Account, Loan};

/// What a call costs in memory beside its request.
pub const CALL_OVERHEAD_BYTES: usize = 4096;

pub fn overloaded() -> Error {
    Reason::Overloaded.because("the node has too many requests of this connection waiting")
}

/// Follows the messages of a request's body.
struct Meter {
    share: Arc<Account>,
    prefix: Vec<u8>,
    /// What is still to come of the present message, and the memory for all of it.
    message: Option<(usize, Loan)>,
    /// Keeps the memory of the last whole message until the call is answered.
    call: Weak<Mutex<Option<Loan>>>,
}

impl Meter {
    /// Passes `chunks` on, and ends them with an error at the first message for which `share` has
    /// no room.
    fn over(
        chunks: impl Stream<Item = Result<Bytes, Status>>,
        share: Arc<Account>,
        call: Weak<Mutex<Option<Loan>>>,
    ) -> impl Stream<Item = Result<Bytes, Status>> {
        let mut meter = Self {
            share,
            prefix: Vec::new(),
            message: None,
            call,
        };
        chunks.map(move |chunk| {
            let chunk = chunk?;
            meter.follow(&chunk)?;
            Ok(chunk)
        })
    }

    fn follow(&mut self, mut bytes: &[u8]) -> Result<(), Error> {
        while !bytes.is_empty() {
            if let Some((left, _)) = &mut self.message {
                let count = bytes.len().min(*left);
                (*left, bytes) = (*left - count, &bytes[count..]);
            } else {
                self.prefix.extend(bytes.split_off_first());
                if let Ok([_, length @ ..]) = <[u8; PREFIX_BYTES]>::try_from(&self.prefix[..]) {
                    let length = u32::from_be_bytes(length) as usize;
                    // One that is too large is refused for that, unread.
                    let cost = if length > REQUEST_BYTES_MAX {
                        0
                    } else {
                        length + CALL_OVERHEAD_BYTES
                    };
                    self.message = Some((length, self.share.take(cost).ok_or_else(overloaded)?));
                    self.prefix.clear();
                }
            }
            if let Some(((_, loan), call)) = self
                .message
                .take_if(|(left, _)| *left == 0)
                .zip(self.call.upgrade())
            {
                *call.lock() = Some(loan);
            }
        }
        Ok(())
    }
}

/// Also puts the connection's [`Account`] among the request's extensions, and holds the call to its
/// deadline.
pub async fn admit(mut request: Request, next: Next) -> Response {
    let extensions = request.extensions();
    let allowance = extensions.get().or_else(|| {
        extensions
            .get::<TlsConnectInfo<Allowance>>()
            .map(TlsConnectInfo::get_ref)
    });
    let Some(share) = allowance.and_then(|allowance| allowance.0.clone()) else {
        let refusal = Reason::Overloaded.because(format!(
            "this node has {CONNECTIONS_MAX} connections already"
        ));
        return Status::from(refusal).into_http();
    };
    request.extensions_mut().insert(Arc::clone(&share));
    let call = Arc::default();
    let deadline = request.extensions().get().copied();
    let encoding = Encoding::take_from(request.headers_mut());
    let request = request.map(|body| {
        let chunks = body
            .into_data_stream()
            .map_err(|error| Status::from_error(error.into_inner()));
        let Some(encoding) = encoding else {
            return Body::from_stream(Meter::over(chunks, share, Arc::downgrade(&call)));
        };
        // The compressed bytes are charged for only until they are inflated.
        let compressed = Meter::over(chunks, Arc::clone(&share), Weak::new());
        Body::from_stream(Meter::over(
            inflate::messages(compressed, encoding),
            share,
            Arc::downgrade(&call),
        ))
    });
    deadline::enforce(deadline, next.run(request)).await
}
