//! The front ends. They translate to and from the one service in `cluster`, and have no rules of
//! their own.

pub(crate) mod grpc;
pub mod http;
pub mod json;
pub(crate) mod nats;
pub(crate) mod reports;
pub(crate) mod time;
pub(crate) mod tls;

/// The token in a request's `authorization` header.
fn secret(headers: &axum::http::HeaderMap) -> Option<&str> {
    let (scheme, secret) = headers
        .get(tallystream_proto::AUTHORIZATION_KEY)?
        .to_str()
        .ok()?
        .split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| secret.trim())
}
