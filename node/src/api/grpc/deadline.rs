//! Answers `DEADLINE_EXCEEDED` when a call's `grpc-timeout` has passed.
//!
//! tonic has a timer of its own for that header, which cannot be switched off and which answers
//! `CANCELLED`. A client sees that whenever the server's timer beats its own. So the timer here is
//! set to run out just before tonic's.

use std::time::Duration;

use axum::{http::Request, response::Response};
use tallystream_proto::v1::Reason;
use tokio::time::{Instant, timeout_at};
use tonic::Code;

/// How much sooner the timer runs out than tonic's. It is two ticks of tokio's timers, so that the
/// two never run out in the same tick.
const HEAD_START: Duration = Duration::from_millis(2);

/// When a call has to be answered.
#[derive(Clone, Copy)]
pub struct Deadline(Instant);

/// Notes the deadline among the request's extensions. It has to run when tonic starts its timer,
/// and not only when the call's task is first polled, which on a busy node is much later.
pub fn stamp<B>(mut request: Request<B>) -> Request<B> {
    if let Some(deadline) = deadline_of(&request) {
        request.extensions_mut().insert(deadline);
    }
    request
}

fn deadline_of<B>(request: &Request<B>) -> Option<Deadline> {
    let header = request.headers().get("grpc-timeout")?;
    let timeout = parse_timeout(header.to_str().ok()?)?;
    let at = Instant::now().checked_add(timeout.saturating_sub(HEAD_START))?;
    Some(Deadline(at))
}

/// Reads a number and the letter of its unit.
fn parse_timeout(text: &str) -> Option<Duration> {
    let digit_count = text.len().checked_sub(1)?;
    let (digits, unit) = text.split_at_checked(digit_count)?;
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

/// Runs `call`, and answers in its place if `deadline` passes first.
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
