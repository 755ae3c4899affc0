//! JetStream's API: the requests under `$JS.API.`.
//!
//! Each request is a [`Call`], which picks a function by its subject from [`streams`],
//! [`consumers`], [`messages`] or [`account`]. That function reads the request's JSON with
//! [`request`], calls the service with the client's rights, and returns the JSON of the answer.
//! Only [`direct`] gets are answered with messages instead.
//!
//! Pull requests and the simplest direct gets have the same prefix, but do not come here. The
//! session puts them into lanes.

mod account;
mod call;
mod consumers;
pub mod direct;
mod handler;
mod messages;
mod page;
pub mod request;
mod stream_info;
mod streams;

pub use self::{
    call::{CALL_BYTES, Call, PREFIX},
    handler::{ApiHandler, LEVEL},
};
