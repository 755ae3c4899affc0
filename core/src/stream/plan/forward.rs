//! Takes in messages that another stream has held: dead letters, and dead letters on their way
//! back.
//!
//! Their sender numbers them, and the stream stores the highest number that it has taken from each
//! sender, in the same entry as the messages. So a repeat is harmless however late it comes, where
//! a message id would be forgotten after the duplicate window.
//!
//! Such a message has been accepted once already. Its headers are stored as they are, and its id
//! and its expectations are not checked again.

use prost::Message as _;
use tallystream_proto::{
    Level,
    peer::Forward,
    v1::{Ack, Error, Header, Reason, Write},
};

use crate::{
    machine::Failure,
    stream::{
        StreamKind,
        bounds::FORWARDED_WRITES_MAX,
        calls::WriteResults,
        context::Context,
        messages::record::{HeaderList, NewMessage},
        names,
        retention::Store,
        settings, tables,
    },
};

/// Stores the messages that are new, in their order. The reply has a result for each as far as it
/// has come, which is up to the first refusal.
///
/// If the command was routed by their subject, the messages are published to the stream, and get
/// its rewrite. Otherwise they are coming back, under the subjects that they had here.
pub(super) fn take_in(
    cx: &mut Context<'_>,
    store: &mut Store,
    forward: &Forward,
    is_routed_by_subject: bool,
) -> Result<WriteResults, Failure> {
    check_form(forward)?;
    cx.require_level(Level::TWO, "a dead letter")?;
    let key = tables::forwarded(&forward.sender);
    let last_before: u64 = cx.draft.decode(&key)?.unwrap_or_default();

    let mut last = last_before;
    let mut results = Vec::new();
    for (&number, write) in forward.numbers.iter().zip(&forward.writes) {
        let result = if number <= last {
            Ok(Ack {
                duplicate: true,
                ..Ack::default()
            })
        } else {
            Failure::split(store_one(cx, store, write, is_routed_by_subject))?
        };
        let is_refused = result.is_err();
        results.push(result.into());
        if is_refused {
            break;
        }
        last = last.max(number);
        if store.has_job() {
            break;
        }
    }

    if last != last_before {
        cx.draft.put(key, last.encode_to_vec());
    }
    Ok(WriteResults { results })
}

fn check_form(forward: &Forward) -> Result<(), Error> {
    let count = forward.writes.len();
    if count != forward.numbers.len() || count > FORWARDED_WRITES_MAX {
        let message = format!("forward at most {FORWARDED_WRITES_MAX} writes, each with a number");
        return Err(Reason::BadRequest.because(message));
    }
    Ok(())
}

fn store_one(
    cx: &mut Context<'_>,
    store: &mut Store,
    write: &Write,
    is_rewritten: bool,
) -> Result<Ack, Failure> {
    check_takes_messages(cx)?;
    names::check_subject(&write.subject)?;
    let subject = if is_rewritten {
        cx.rewrite(&write.subject)?
    } else {
        write.subject.as_str().into()
    };

    let mut headers = HeaderList::new();
    for Header { name, value } in &write.headers {
        names::check_header(name, value)?;
        headers.push((name, value));
    }
    let message = NewMessage::new(&subject, &headers, &write.body);
    Store::check_size_of_copy(cx, &message)?;
    Ok(Ack {
        seq: store.add_message(cx, &message, None)?.0,
        ..Ack::default()
    })
}

fn check_takes_messages(cx: &Context<'_>) -> Result<(), Error> {
    settings::check_not_sealed(cx.config)?;
    let name = &cx.config.name;
    // In a bucket, a letter that came back would replace its key's newer value.
    if cx.kind != StreamKind::Messages {
        let message = format!("stream {name} holds counters or keys, and so takes no dead letter");
        return Err(Reason::BadRequest.because(message));
    }
    if cx.config.mirror.is_some() {
        return Err(Reason::ReadOnly.because(format!("stream {name} is a mirror")));
    }
    Ok(())
}
