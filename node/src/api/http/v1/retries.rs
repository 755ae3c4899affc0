//! The two headers that make a request safe to send again.
//!
//! `Idempotency-Key` is a message id, and is all that most callers need. `Tally-Producer` numbers a
//! request under a producer. That also covers what has no message id, and it remembers refusals, so
//! a copy that arrives late cannot succeed after its caller was told that it had failed.

use axum::http::HeaderName;
use tallystream_core::stream::error_codes::BATCH_PARTLY_REPEATED;
use tallystream_proto::{
    quoted,
    v1::{Ack, Error, OpenProducerResponse, Producer, Reason},
};

use super::{
    call::{Call, PRODUCER_KEY, Reply},
    problem::Problem,
};

const IDEMPOTENCY_KEY: HeaderName = HeaderName::from_static("idempotency-key");
const PRODUCER: HeaderName = HeaderName::from_static(PRODUCER_KEY);

impl<P, Q> Call<P, Q> {
    /// The request's message id, which is empty if it has none.
    pub fn msg_id(&self) -> Reply<String> {
        let Some(key) = self.header(&IDEMPOTENCY_KEY)? else {
            return Ok(String::new());
        };
        // The header's standard puts the key in quotes, and most callers leave them out.
        let key = unquoted(key);
        if key.is_empty() {
            return Err(Problem::bad_request("the Idempotency-Key is empty"));
        }
        Ok(key.to_owned())
    }

    pub fn producer(&self) -> Reply<Option<Producer>> {
        let read = |text| {
            parse_producer(text).ok_or_else(|| {
                let text = quoted(text);
                Problem::bad_request(format!(
                    "Tally-Producer must be PRODUCER:SEQUENCE:FLOOR, and not {text}"
                ))
            })
        };
        self.header(&PRODUCER)?.map(read).transpose()
    }

    /// Refuses a message id on a request that would take effect again in spite of it.
    pub fn refuse_msg_id(&self) -> Reply<()> {
        if self.headers.contains_key(IDEMPOTENCY_KEY) {
            let message = "an Idempotency-Key would not keep this request from taking effect \
                           twice; leave it out";
            return Err(Problem::bad_request(message));
        }
        Ok(())
    }
}

/// `text` without the double quotes around it, if it has them.
pub fn unquoted(text: &str) -> &str {
    let inner = text
        .strip_prefix('"')
        .and_then(|rest| rest.strip_suffix('"'));
    inner.unwrap_or(text)
}

/// The text by which a caller names a producer that it has opened.
pub fn producer_name(opened: &OpenProducerResponse) -> String {
    format!("{}-{}-{}", opened.stream_id, opened.id, opened.node)
}

fn parse_producer(text: &str) -> Option<Producer> {
    let (name, position) = text.split_once(':')?;
    let [stream_id, id, node] = numbers(name, '-')?;
    let [sequence, floor] = numbers(position, ':')?;
    Some(Producer {
        stream_id,
        id,
        sequence,
        floor,
        node,
    })
}

/// The `N` numbers that `text` is made of, with `separator` between them.
pub fn numbers<const N: usize>(text: &str, separator: char) -> Option<[u64; N]> {
    let mut parts = text.split(separator);
    let mut numbers = [0; N];
    for number in &mut numbers {
        *number = parts.next()?.parse().ok()?;
    }
    parts.next().is_none().then_some(numbers)
}

/// Refuses a write whose id first stood for another. Other ports only flag that in the ack.
pub fn check_not_reused(ack: Ack) -> Result<Ack, Error> {
    if ack.mismatch {
        return Err(Reason::IdReused.because(format!(
            "the id was first used for another request, which stored message {}; give this one a \
             new id",
            ack.seq
        )));
    }
    Ok(ack)
}

/// As [`check_not_reused`], for the answer to an atomic batch.
pub fn check_none_reused(acks: Result<Vec<Ack>, Error>) -> Result<Vec<Ack>, Error> {
    match acks {
        Ok(acks) => acks.into_iter().map(check_not_reused).collect(),
        Err(error) if error.err_code == BATCH_PARTLY_REPEATED => {
            Err(Reason::IdReused.because(error.message))
        }
        Err(error) => Err(error),
    }
}
