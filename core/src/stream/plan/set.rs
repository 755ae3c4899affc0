//! Decides a request to give a counter a value.

use tallystream_proto::{
    peer::SetCounter,
    v1::{Ack, Error, Reason},
};

use super::publish;
use crate::{
    machine::Failure,
    stream::{
        dedup::{fingerprint, id_index::IdIndex},
        meters::require_metering,
        names::{self, quoted},
        number::Number,
        state::Stream,
    },
};

fn read_value(text: &str) -> Result<Number, Error> {
    Number::parse_amount(text).map_err(|_| {
        let message = format!(
            "a counter's value is a whole number, and not {}",
            quoted(text)
        );
        Reason::IncrementInvalid.because(message)
    })
}

/// Sets a counter, unless `msg_id` has been seen before. Returns the ack, and the value that the
/// counter had if this was no repeat.
pub(super) fn set_counter(
    stream: &mut Stream<'_>,
    index: &mut IdIndex,
    request: &SetCounter,
    msg_id: Option<&str>,
) -> Result<(Ack, Option<Number>), Failure> {
    let Stream {
        cx,
        store,
        counters,
        message_ids,
        ..
    } = stream;
    names::check_subject(&request.subject)?;
    require_metering(cx, "setting a counter")?;
    let value = read_value(&request.value)?;
    let has_condition = !request.if_value.is_empty();
    let expected = has_condition.then(|| read_value(&request.if_value));
    let expected = expected.transpose()?;

    // A counter that only a source or a rewrite has made can be set under the name that it has.
    let subject = if cx.covers(&request.subject) {
        cx.rewrite(&request.subject)?
    } else if store
        .messages
        .newest_on(&cx.draft, &request.subject)?
        .is_some()
    {
        request.subject.as_str().into()
    } else {
        return Err(names::not_covered(&cx.config.name, &request.subject).into());
    };

    let fingerprint = fingerprint::of_value(&request.subject, &value.text());
    if let Some(id) = msg_id
        && let Some(first) = message_ids.recall(cx, index, id, fingerprint)?
    {
        return Ok((publish::check_id_not_reused(cx, first)?, None));
    }
    let (ack, previous) = counters.set(cx, store, &subject, value, expected)?;
    if let Some(id) = msg_id {
        message_ids.remember(cx, index, id, fingerprint, &ack)?;
    }
    Ok((ack, Some(previous)))
}
