//! Turns a request away before it is read, if its connection has no memory left for it.

use std::sync::{Arc, Weak};

use axum::{body::Body, extract::Request, middleware::Next, response::Response};
use futures_util::StreamExt;
use parking_lot::Mutex;
use tallystream_proto::{
    REQUEST_BYTES_MAX,
    v1::{Error, Reason},
};
use tonic::{Status, transport::server::TlsConnectInfo};

use super::connections::{Allowance, CONNECTIONS_MAX};
use crate::budget::{Loan, Share};

/// What a call costs in memory beside its request.
pub const CALL_OVERHEAD_BYTES: usize = 4096;
/// A gRPC message begins with a flag and its length.
const PREFIX_BYTES: usize = 5;

pub fn overloaded() -> Error {
    Reason::Overloaded.because("the node has too many requests of this connection waiting")
}

/// Follows the messages of a request's body.
struct Meter {
    share: Arc<Share>,
    prefix: Vec<u8>,
    /// What is still to come of the present message, and the memory for all of it.
    message: Option<(usize, Loan)>,
    /// Keeps the memory of the last whole message until the call is answered.
    call: Weak<Mutex<Option<Loan>>>,
}

impl Meter {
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
                    let cost = if length > REQUEST_BYTES_MAX { 0 } else { length + CALL_OVERHEAD_BYTES };
                    self.message = Some((length, self.share.take(cost).ok_or_else(overloaded)?));
                    self.prefix.clear();
                }
            }
            if let Some(((_, loan), call)) = self.message.take_if(|(left, _)| *left == 0).zip(self.call.upgrade()) {
                *call.lock() = Some(loan);
            }
        }
        Ok(())
    }
}

/// Also puts the connection's [`Share`] among the request's extensions.
pub async fn admit(mut request: Request, next: Next) -> Response {
    let extensions = request.extensions();
    let allowance =
        extensions.get().or_else(|| extensions.get::<TlsConnectInfo<Allowance>>().map(TlsConnectInfo::get_ref));
    let Some(share) = allowance.and_then(|allowance| allowance.0.clone()) else {
        let refusal = Reason::Overloaded.because(format!("this node has {CONNECTIONS_MAX} connections already"));
        return Status::from(refusal).into_http();
    };
    request.extensions_mut().insert(Arc::clone(&share));
    let call = Arc::default();
    let mut meter = Meter { share, prefix: Vec::new(), message: None, call: Arc::downgrade(&call) };
    let follow = move |chunk: Result<bytes::Bytes, axum::Error>| {
        let chunk = chunk.map_err(|error| Status::from_error(error.into_inner()))?;
        meter.follow(&chunk).map(|()| chunk).map_err(Status::from)
    };
    next.run(request.map(|body| Body::from_stream(body.into_data_stream().map(follow)))).await
}
