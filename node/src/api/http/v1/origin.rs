//! Keeps the pages of other sites from calling the API through their visitors' browsers.
//!
//! A node on loopback often has no tokens, and any page can make a browser send requests to it.
//! Three rules stop that:
//!
//! - A browser names the page's site in `Origin` on every request that could change something. One
//!   from another site is refused, and no answer has the headers of CORS.
//! - A form cannot send JSON, and every `POST` takes nothing else. `call` checks that.
//! - A site can point its own name at this node, which is called DNS rebinding. Its requests then
//!   have that name in `Host`, so only names that the node knows are served.

use std::net::IpAddr;

use axum::http::{HeaderMap, StatusCode, header, uri::Authority};
use tallystream_proto::quoted;

use super::{ApiSettings, problem::Problem};

/// Refuses a request that a browser may have sent for another site.
pub fn check(headers: &HeaderMap, settings: &ApiSettings) -> Result<(), Problem> {
    let text_of = |name| Some(String::from_utf8_lossy(headers.get(name)?.as_bytes()));
    let host = text_of(header::HOST);

    // A request without a host is not a browser's.
    if let (Some(host), Some(known)) = (&host, &settings.hosts)
        && !is_own_host(host, known)
    {
        return Err(forbidden(format!(
            "this node does not know the host {} as its own; call it by its address, or list the \
             name in --http-hosts",
            quoted(host)
        )));
    }
    if let Some(origin) = text_of(header::ORIGIN)
        && !is_origin_of(&origin, &host.unwrap_or_default())
    {
        return Err(forbidden(format!(
            "a page from {} may not call this node",
            quoted(&origin)
        )));
    }
    Ok(())
}

fn forbidden(message: String) -> Problem {
    Problem::of_request(StatusCode::FORBIDDEN, message)
}

/// Whether `host`, which may have a port, is one that no other site can have.
fn is_own_host(host: &str, known: &[String]) -> bool {
    let Ok(authority) = host.parse::<Authority>() else {
        return false;
    };
    let name = authority.host();
    name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
        || name.eq_ignore_ascii_case("localhost")
        || known.iter().any(|known| known.eq_ignore_ascii_case(name))
}

fn is_origin_of(origin: &str, host: &str) -> bool {
    let site = origin
        .strip_prefix("http://")
        .or(origin.strip_prefix("https://"));
    site.is_some_and(|site| site.eq_ignore_ascii_case(host))
}
