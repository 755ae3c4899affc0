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
    inflate::{self, Encoding, PREFIX_BYTES},
};
use crate::{
    api::capacity::{CALL_OVERHEAD_BYTES, overloaded},
    budget::{Account, Loan},
};

/// Holds the memory of a call's last whole message until the call is answered.
type CallLoan = Mutex<Option<Loan>>;

/// The layer that charges a call's messages to its connection.
///
/// It also puts the connection's [`Account`] among the request's extensions, and holds the call to
/// its deadline.
pub async fn admit(mut request: Request, next: Next) -> Response {
    let Some(account) = account_of(&request) else {
        let message = format!("this node has {CONNECTIONS_MAX} connections already");
        return Status::from(Reason::Overloaded.because(message)).into_http();
    };
    request.extensions_mut().insert(Arc::clone(&account));

    let call_loan = Arc::<CallLoan>::default();
    let deadline = request.extensions().get().copied();
    let encoding = Encoding::take_from(request.headers_mut());
    let request =
        request.map(|body| metered_body(body, encoding, account, Arc::downgrade(&call_loan)));
    deadline::enforce(deadline, next.run(request)).await
}

/// The account of the request's connection, or `None` if that is turned away.
fn account_of(request: &Request) -> Option<Arc<Account>> {
    let extensions = request.extensions();
    let Allowance(account) = match extensions.get::<Allowance>() {
        Some(allowance) => allowance,
        None => extensions.get::<TlsConnectInfo<Allowance>>()?.get_ref(),
    };
    account.clone()
}

/// `body` without its compression, and with each message charged to `account`.
fn metered_body(
    body: Body,
    encoding: Option<Encoding>,
    account: Arc<Account>,
    call_loan: Weak<CallLoan>,
) -> Body {
    let chunks = body
        .into_data_stream()
        .map_err(|error| Status::from_error(error.into_inner()));
    let Some(encoding) = encoding else {
        return Body::from_stream(Meter::over(chunks, account, call_loan));
    };

    // The compressed bytes are charged for only until they are inflated.
    let compressed = Meter::over(chunks, Arc::clone(&account), Weak::new());
    let inflated = inflate::messages(compressed, encoding);
    Body::from_stream(Meter::over(inflated, account, call_loan))
}

/// Follows the messages of a request's body, and borrows the memory for each as it begins.
struct Meter {
    account: Arc<Account>,
    /// What has come of the next message's prefix.
    prefix: Vec<u8>,
    message: Option<PartialMessage>,
    call_loan: Weak<CallLoan>,
}

/// A message whose prefix has come.
struct PartialMessage {
    missing_bytes: usize,
    /// The memory for the whole message.
    loan: Loan,
}

impl Meter {
    /// Passes `chunks` on, with an error at the first message for which `account` has no room.
    fn over(
        chunks: impl Stream<Item = Result<Bytes, Status>>,
        account: Arc<Account>,
        call_loan: Weak<CallLoan>,
    ) -> impl Stream<Item = Result<Bytes, Status>> {
        let mut meter = Self {
            account,
            prefix: Vec::new(),
            message: None,
            call_loan,
        };
        chunks.map(move |chunk| {
            let chunk = chunk?;
            meter.follow(&chunk)?;
            Ok(chunk)
        })
    }

    fn follow(&mut self, mut bytes: &[u8]) -> Result<(), Error> {
        while let Some(&first_byte) = bytes.first() {
            if let Some(message) = &mut self.message {
                let count = bytes.len().min(message.missing_bytes);
                message.missing_bytes -= count;
                bytes = &bytes[count..];
            } else {
                self.extend_prefix(first_byte)?;
                bytes = &bytes[1..];
            }

            if let Some(whole) = self.message.take_if(|message| message.missing_bytes == 0)
                && let Some(call_loan) = self.call_loan.upgrade()
            {
                *call_loan.lock() = Some(whole.loan);
            }
        }
        Ok(())
    }

    /// Adds `byte` to the prefix. Once that is whole, this borrows the memory for its message.
    fn extend_prefix(&mut self, byte: u8) -> Result<(), Error> {
        self.prefix.push(byte);
        let Ok([_flag, length @ ..]) = <[u8; PREFIX_BYTES]>::try_from(&self.prefix[..]) else {
            return Ok(());
        };
        let length = u32::from_be_bytes(length) as usize;

        // A message that is too large costs nothing, since it is refused for that, unread.
        let cost = if length > REQUEST_BYTES_MAX {
            0
        } else {
            length + CALL_OVERHEAD_BYTES
        };
        let loan = self.account.lend(cost).ok_or_else(overloaded)?;
        self.message = Some(PartialMessage {
            missing_bytes: length,
            loan,
        });
        self.prefix.clear();
        Ok(())
    }
}
