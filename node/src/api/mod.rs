//! The front ends, through which clients and operators reach a node.
//!
//! | Module | Serves |
//! |---|---|
//! | `grpc` | `tally.v1` for clients, and the port for other nodes |
//! | `nats` | The NATS client protocol, and JetStream's API |
//! | [`http`] | Probes, metrics and the dashboard |
//!
//! A front end accepts connections, bounds the memory that they hold, and translates between its
//! protocol and the service. What an operation does, and who may ask for it, is left to the
//! service, so that it is the same on every port.
//!
//! The other modules are shared by the front ends and the command line: [`json`] for settings,
//! `reports` for infos as JSON, `time` for times as text, and `tls` for the node's certificate.

pub(crate) mod grpc;
pub mod http;
pub mod json;
pub mod limits;
pub(crate) mod nats;
pub(crate) mod reports;
pub(crate) mod time;
pub(crate) mod tls;

use axum::http::HeaderMap;
use tallystream_proto::AUTHORIZATION_KEY;

/// The token in a request's `authorization` header.
fn bearer_token(headers: &HeaderMap) -> Option<&str> {
    let value = headers.get(AUTHORIZATION_KEY)?.to_str().ok()?;
    let (scheme, token) = value.split_once(' ')?;
    if !scheme.eq_ignore_ascii_case("bearer") {
        return None;
    }
    Some(token.trim())
}
