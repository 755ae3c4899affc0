//! Fences and renewals, from which clients build locks.
//!
//! A value's *fence* is the revision at which it was put. A renewal stores the value again with a
//! new TTL and keeps the fence. Revisions only rise, so a later holder of a lock has a higher
//! fence.

use tallystream_proto::{header, v1::Reason};

use crate::{
    machine::{Draft, Failure},
    stream::{
        Seq,
        context::Context,
        messages::record::{HeaderList, NewMessage},
        names::quoted,
        retention::Store,
    },
};

/// The fence of the value at `seq`, whose `Tally-Fence` is `header`. Only a renewal has that
/// header.
pub fn fence_of(header: Option<&str>, seq: Seq) -> Seq {
    header.and_then(|text| text.parse().ok()).map_or(seq, Seq)
}

/// Refuses a write with `Tally-Expected-Fence` unless the key's value has that fence.
pub fn check_fence(
    draft: &Draft<'_>,
    store: &mut Store,
    message: &NewMessage<'_>,
) -> Result<(), Failure> {
    let Some(text) = message.header(header::EXPECTED_FENCE) else {
        return Ok(());
    };
    let Ok(expected) = text.parse().map(Seq) else {
        let flaw = format!("a fence is a revision, not {}", quoted(text));
        return Err(Reason::BadRequest.because(flaw).into());
    };
    let found = match store.newest_value(draft, message.subject)? {
        Some(seq) => {
            let record = store.messages.record(draft, seq)?;
            let fence = fence_of(record.header(header::FENCE)?, seq);
            if fence == expected {
                return Ok(());
            }
            format!("the fence {fence}")
        }
        None => "no value".to_owned(),
    };
    let flaw = format!("wrong fence: {} has {found}", quoted(message.subject));
    Err(Reason::WrongFence.because(flaw).into())
}

/// Stores a key's value again, with the headers of `request`. It keeps its TTL unless those have
/// one.
pub fn renew(
    cx: &mut Context<'_>,
    store: &mut Store,
    request: &NewMessage<'_>,
) -> Result<Seq, Failure> {
    let is_put =
        request.header(header::KV_OPERATION).is_none() && request.header(header::ROLLUP).is_none();
    if request.header(header::RENEW) != Some("true") || !is_put || !request.body.is_empty() {
        let flaw = "Tally-Renew must be true, on a put with no value";
        return Err(Reason::BadRequest.because(flaw).into());
    }
    let Some(seq) = store.newest_value(&cx.draft, request.subject)? else {
        let flaw = format!("{} has no value to renew", quoted(request.subject));
        return Err(Reason::KeyNotFound.because(flaw).into());
    };
    let previous = store.messages.message(&cx.draft, seq)?;
    let fence = fence_of(previous.header(header::FENCE), seq).to_string();

    let mut headers = HeaderList::from_slice(request.headers);
    headers.retain(|(name, _)| *name != header::RENEW);
    headers.push((header::FENCE, &fence));
    if request.header(header::TTL).is_none()
        && let Some(ttl) = previous.header(header::TTL)
    {
        headers.push((header::TTL, ttl));
    }
    let message = NewMessage::new(request.subject, &headers, &previous.body);
    Store::check_size(cx, &message)?;
    store.add_message(cx, &message, None)
}
