//! Answers `DEADLINE_EXCEEDED` when a call's `grpc-timeout` has passed.
//!
//! tonic has a timer of its own for that header, which cannot be switched off and which answers
//! `CANCELLED`. A client sees that whenever the server's timer beats its own. So ours is set to run
//! out just before tonic's.

use std::time::Duration;

use axum::{http::Request, response::Response};
use tallystream_proto::v1::Reason;
use tokio::time::{Instant, timeout_at};
use tonic::Code;

/// Two ticks of tokio's timers, so that ours never runs out in the same tick as tonic's.
const HEAD_START: Duration = Duration::from_millis(2);

#[derive(Clone, Copy)]
pub struct Deadline(Instant);

/// Notes the deadline among the request's extensions. It has to run when tonic starts its timer,
/// and not only when the call's task is first polled, which on a busy node is much later.
pub fn stamp<B>(mut request: Request<B>) -> Request<B> {
    let timeout = request
        .headers()
        .get("grpc-timeout")
        .and_then(|value| parse(value.to_str().ok()?));
    if let Some(at) =
        timeout.and_then(|timeout| Instant::now().checked_add(timeout.saturating_sub(HEAD_START)))
    {
        request.extensions_mut().insert(Deadline(at));
    }
    request
}

/// Reads a number and the letter of its unit.
fn parse(text: &str) -> Option<Duration> {
    let (digits, unit) = text.split_at_checked(text.len().checked_sub(1)?)?;
    let unit = match unit {
        "H" => Duration::from_secs(3600),
        "M" => Duration::from_secs(60),
        "S" => Duration::from_secs(1),
        "m" => Duration::from_millis(1),
        "u" => Duration::from_micros(1),
        "n" => Duration::from_nanos(1),
        _ => return None,
    };
    unit.checked_mul(digits.parse().ok()?)
}

pub async fn enforce(deadline: Option<Deadline>, call: impl Future<Output = Response>) -> Response {
    let Some(Deadline(at)) = deadline else {
        return call.await;
    };
    timeout_at(at, call).await.unwrap_or_else(|_| {
        let error =
            Reason::OutcomeUnknown.because("the deadline passed before the call was answered");
        error.into_status(Code::DeadlineExceeded).into_http()
    })
}
