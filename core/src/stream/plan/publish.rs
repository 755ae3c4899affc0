//! Decides one write: refuses it, finds it to be a repeat, or stores it.
//!
//! Every check comes before the first change. So a refused write leaves no trace, and does not use
//! up its ids.

use prost::Message as _;
use tallystream_proto::{
    header,
    v1::{Ack, Error, LimitState, Reason, Write},
};

use super::expectations;
use crate::{
    machine::{Failure, calls::Command},
    stream::{
        Seq,
        bounds::DIGITS_MAX,
        context::Context,
        counters::increment::Increment,
        dedup::{fingerprint, id_index::IdIndex},
        error_codes,
        kv::{self, lease},
        messages::{headers::Headers, record::NewMessage},
        names::{self, quoted},
        retention::{Rollup, Store, ttl},
        settings,
        state::Stream,
    },
};

/// The tag and the length that each limit has in an encoded ack.
const LIMIT_FRAME_BYTES: usize = 4;

/// What the command around a write means for that write.
#[derive(Clone, Copy)]
pub(super) struct Terms<'a> {
    /// The id that an atomic batch gives a write which has no `Nats-Msg-Id`.
    pub batch_id: Option<&'a str>,
    /// The caller has numbered the write under a producer of its own.
    pub has_producer: bool,
    /// The longest value for which the reply still has room, if it has a limit.
    pub value_bytes_max: Option<usize>,
}

impl Terms<'_> {
    pub fn of(command: &Command) -> Self {
        let has_producer = command.producer.is_some() && !command.is_numbered_by_node;
        Self {
            batch_id: None,
            has_producer,
            value_bytes_max: None,
        }
    }
}

/// A write's message id, and the fingerprint of what that id stands for.
struct MessageId<'a> {
    id: &'a str,
    fingerprint: u64,
}

/// Decides a write. The ack still has to pass [`check_id_not_reused`], and lacks the stream's name.
pub(super) fn publish(
    stream: &mut Stream<'_>,
    index: &mut IdIndex,
    write: &Write,
    terms: Terms<'_>,
) -> Result<Ack, Failure> {
    // 1. Check that the write is well-formed, and is for this kind of stream.
    names::check_subject(&write.subject)?;
    stream.check_route(&write.subject)?;
    let Stream {
        cx,
        store,
        counters,
        message_ids,
        ..
    } = stream;
    let headers = Headers::read(write)?;
    check_ttl_and_lease_allowed(cx, &headers)?;
    let subject = &*cx.rewrite(&write.subject)?;
    let increment = if cx.kind.has_counters() {
        Some(Increment::read(cx, subject, write, &headers)?)
    } else {
        check_plain(cx, &headers)?;
        None
    };

    // 2. If it is a repeat, give the first answer.
    let msg_id = message_id_of(cx, write, &headers, increment.as_ref(), terms)?;
    let mut first = None;
    if let Some(MessageId { id, fingerprint }) = msg_id {
        first = message_ids.recall(cx, index, id, fingerprint)?;
    }
    if let (None, Some(increment)) = (&first, &increment) {
        first = counters.recall_transaction(cx, increment)?;
    }
    if let Some(mut first) = first {
        if let Some(increment) = &increment {
            first.limits = store.meters.read_limits(cx, increment.usage())?;
        }
        return Ok(first);
    }
    settings::check_not_sealed(cx.config)?;
    if msg_id.is_some() {
        message_ids.check_room(cx)?;
    }

    // 3. Check its conditions against what the stream holds, and store it.
    let ack = match &increment {
        Some(increment) => {
            if headers.has_bounds {
                increment.check_bounds(cx, store)?;
            }
            let limits = store.meters.check(cx, increment.usage())?;
            check_ack_fits(cx, store, subject, &headers, &limits, terms)?;
            Ack {
                limits,
                ..counters.increment(cx, store, increment)?
            }
        }
        None => Ack {
            seq: store_plain(cx, store, subject, &headers, write)?.0,
            ..Ack::default()
        },
    };

    // 4. Remember the answer for a retry.
    if let Some(MessageId { id, fingerprint }) = msg_id {
        message_ids.remember(cx, index, id, fingerprint, &ack)?;
        store.set_last_msg_id(headers.msg_id.unwrap_or_default());
    }
    Ok(ack)
}

fn check_ttl_and_lease_allowed(cx: &Context<'_>, headers: &Headers<'_>) -> Result<(), Error> {
    let message = if headers.has_lease_headers && !cx.kind.is_bucket() {
        "only a bucket's keys have renewals and fences".to_owned()
    } else if headers.has_ttl && !ttl::is_allowed(cx) {
        format!("stream {} does not have allow_msg_ttl", cx.config.name)
    } else {
        return Ok(());
    };
    Err(Reason::BadRequest
        .because(message)
        .numbered(error_codes::TTL_DISABLED))
}

/// The write's message id. A write that has none is refused if it should have one.
fn message_id_of<'a>(
    cx: &Context<'_>,
    write: &Write,
    headers: &Headers<'a>,
    increment: Option<&Increment<'_>>,
    terms: Terms<'a>,
) -> Result<Option<MessageId<'a>>, Error> {
    let Some(id) = headers.msg_id.or(terms.batch_id) else {
        if increment.is_some() || cx.config.strict_ids() {
            headers.check_msg_id_spelling()?;
        }
        if cx.config.strict_ids() && headers.txn_id.is_none() && !terms.has_producer {
            return Err(id_required(cx));
        }
        return Ok(None);
    };
    // The subject counts as it was sent, so that a retry still matches after an edit of the
    // rewrite.
    let fingerprint = match increment {
        Some(increment) => fingerprint::of_increment(&write.subject, increment.amount_text()),
        None => {
            let operation = headers.get(header::KV_OPERATION);
            fingerprint::of_message(&write.subject, &write.body, operation)
        }
    };
    Ok(Some(MessageId { id, fingerprint }))
}

fn id_required(cx: &Context<'_>) -> Error {
    let ids = if cx.kind.has_counters() {
        "a Nats-Msg-Id, a Tally-Txn-Id"
    } else {
        "a Nats-Msg-Id"
    };
    let name = &cx.config.name;
    let message = format!("stream {name} has strict_ids, so a write needs {ids} or a producer");
    Reason::IdRequired.because(message)
}

/// Turns a mismatch into a refusal, if the stream has `strict_ids`.
pub(super) fn check_id_not_reused(cx: &Context<'_>, ack: Ack) -> Result<Ack, Error> {
    if ack.mismatch && cx.config.strict_ids() {
        return Err(Reason::IdReused.because(format!(
            "the id was first used for another write, which is message {} of stream {}; give this \
             one a new id",
            ack.seq, cx.config.name
        )));
    }
    Ok(ack)
}

pub(super) fn results_too_large() -> Error {
    Reason::Overloaded.because(
        "the response has no room for this write's result; send it again, in a smaller batch",
    )
}

/// Refuses an increment whose ack might not fit in the reply. A client would drop such a reply,
/// after the increment had been made.
fn check_ack_fits(
    cx: &Context<'_>,
    store: &mut Store,
    subject: &str,
    headers: &Headers<'_>,
    limits: &[LimitState],
    terms: Terms<'_>,
) -> Result<(), Failure> {
    let Some(mut bytes_max) = terms.value_bytes_max else {
        return Ok(());
    };
    for state in limits {
        bytes_max = bytes_max.saturating_sub(state.encoded_len() + LIMIT_FRAME_BYTES);
    }
    // With room for more than the most digits, every value fits, and so does its sign.
    if bytes_max > DIGITS_MAX {
        return Ok(());
    }
    // Adding such long numbers takes milliseconds, which a refusal should not cost. So this only
    // estimates: a sum is at most one digit longer than the longer of its two terms.
    let value = &store.messages.history(&cx.draft, subject)?.value;
    let amount = headers.incr.unwrap_or_default();
    if value.len().max(amount.len()) + 1 > bytes_max {
        return Err(results_too_large().into());
    }
    Ok(())
}

/// As much of `ack` as the writer gets to see.
pub(super) fn receipt(cx: &Context<'_>, ack: Ack) -> Ack {
    if cx.config.no_ack {
        Ack {
            withheld: true,
            ..Ack::default()
        }
    } else {
        ack
    }
}

/// The checks of a write to a stream without counters that do not depend on what the stream holds.
fn check_plain(cx: &Context<'_>, headers: &Headers<'_>) -> Result<(), Error> {
    let name = &cx.config.name;
    let has_terms = headers.has_bounds || headers.has_limits || headers.time.is_some();
    if headers.incr.is_some() || headers.txn_id.is_some() || has_terms {
        return Err(names::counters_disabled(name));
    }
    if let Some(expected) = headers.get(header::EXPECTED_STREAM)
        && expected != name
    {
        let message = format!("the stream is {name}, not {}", quoted(expected));
        return Err(Reason::WrongStream.because(message));
    }
    if let Some(rollup) = headers.rollup {
        if !cx.config.allow_rollup_hdrs {
            let message = format!("stream {name} does not have allow_rollup_hdrs");
            return Err(Reason::RollupRefused.because(message));
        }
        if Rollup::parse(rollup).is_none() {
            let message = format!("Nats-Rollup must be sub or all, not {}", quoted(rollup));
            return Err(Reason::RollupRefused.because(message));
        }
    }
    Ok(())
}

/// Stores a message or a key, if the conditions that come with it hold.
fn store_plain(
    cx: &mut Context<'_>,
    store: &mut Store,
    subject: &str,
    headers: &Headers<'_>,
    write: &Write,
) -> Result<Seq, Failure> {
    if write.if_absent {
        kv::check_absent(&cx.draft, store, subject)?;
    }
    if headers.has_expectations {
        expectations::check(cx, store, subject, headers)?;
    }
    let message = NewMessage::new(subject, &headers.all, &write.body);
    if headers.has_ttl {
        ttl::check(cx, &message)?;
    }
    if headers.has_lease_headers {
        lease::check_fence(&cx.draft, store, &message)?;
        if message.header(header::RENEW).is_some() {
            return lease::renew(cx, store, &message);
        }
    }
    Store::check_size(cx, &message)?;
    store.add_message(cx, &message, headers.rollup.and_then(Rollup::parse))
}
