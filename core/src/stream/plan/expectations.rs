//! The `Nats-Expected-*` headers. With one of them, a write is stored only if the stream is still
//! as its sender last saw it.

use tallystream_proto::{
    header, subject,
    v1::{Error, Reason},
};

use crate::{
    machine::{Damage, Direction, Draft, Failure},
    stream::{
        Seq,
        bounds::{EXPECTATION_MESSAGES_MAX, EXPECTATION_SUBJECTS_MAX},
        context::Context,
        error_codes,
        messages::{Messages, STEP_COST, headers::Headers},
        names::{self, quoted},
        retention::Store,
    },
};

/// Checks the expectations of a write to `subject`.
pub(super) fn check(
    cx: &mut Context<'_>,
    store: &mut Store,
    subject: &str,
    headers: &Headers<'_>,
) -> Result<(), Failure> {
    headers.check_expectations_known()?;
    let filter = expected_filter(headers)?.unwrap_or(subject);

    for (name, expected) in headers.with_values() {
        match name {
            header::EXPECTED_LAST_MSG_ID if expected != store.last_msg_id() => {
                let message = format!("wrong last msg ID: {}", quoted(store.last_msg_id()));
                return Err(Reason::WrongLastMsgId.because(message).into());
            }
            header::EXPECTED_LAST_SEQ => check_seq(name, expected, store.messages.last_seq())?,
            header::EXPECTED_LAST_SUBJECT_SEQ => {
                let last_seq = last_seq_under(&mut cx.draft, &mut store.messages, filter)?;
                check_seq(name, expected, last_seq)?;
            }
            _ => {}
        }
    }
    Ok(())
}

/// The filter that `Nats-Expected-Last-Subject-Sequence` is about, if the write names one.
fn expected_filter<'a>(headers: &Headers<'a>) -> Result<Option<&'a str>, Error> {
    let Some(filter) = headers.get(header::EXPECTED_LAST_SUBJECT_SEQ_SUBJECT) else {
        return Ok(None);
    };
    names::check_filter(filter)?;
    if headers.get(header::EXPECTED_LAST_SUBJECT_SEQ).is_none() {
        let message = format!(
            "{} needs {}",
            header::EXPECTED_LAST_SUBJECT_SEQ_SUBJECT,
            header::EXPECTED_LAST_SUBJECT_SEQ
        );
        return Err(Reason::BadRequest
            .because(message)
            .numbered(error_codes::EXPECTED_SEQUENCE_MISSING));
    }
    Ok(Some(filter))
}

fn check_seq(header_name: &str, expected: &str, actual: Seq) -> Result<(), Error> {
    let Ok(expected) = expected.parse().map(Seq) else {
        let message = format!("{header_name} must be a sequence, not {}", quoted(expected));
        return Err(Reason::BadRequest.because(message));
    };
    if expected != actual {
        return Err(Reason::WrongLastSequence.because(format!("wrong last sequence: {actual}")));
    }
    Ok(())
}

/// The sequence of the newest message that `filter` covers, or zero if there is none.
///
/// A write cannot be split over several plans, so both ways of searching have a bound of their own.
fn last_seq_under(
    draft: &mut Draft<'_>,
    messages: &mut Messages,
    filter: &str,
) -> Result<Seq, Failure> {
    if subject::is_literal(filter) {
        return Ok(messages.newest_on(draft, filter)?.unwrap_or_default());
    }
    if let Some(seq) = search_subjects(draft, messages, filter)? {
        return Ok(seq);
    }
    if let Some(seq) = search_messages(draft, messages, filter)? {
        return Ok(seq);
    }
    let message = format!(
        "the expectation cannot be checked: over {EXPECTATION_SUBJECTS_MAX} subjects begin as {} \
         does, and it covers none of the last {EXPECTATION_MESSAGES_MAX} messages; put its \
         wildcards further to the right",
        quoted(filter)
    );
    Err(Reason::BadRequest.because(message).into())
}

/// Looks at each subject that `filter` could cover. Returns `None` if there are too many.
fn search_subjects(
    draft: &mut Draft<'_>,
    messages: &mut Messages,
    filter: &str,
) -> Result<Option<Seq>, Damage> {
    messages.flush_subjects(draft);
    let mut last_seq = Seq::ZERO;
    let histories = messages.histories_from(draft, subject::literal_prefix(filter), "");
    for (seen, row) in histories.enumerate() {
        if seen == EXPECTATION_SUBJECTS_MAX {
            return Ok(None);
        }
        let (subject, history) = row?;
        if subject::matches(filter, &subject)
            && let Some(newest) = history.newest()
        {
            last_seq = last_seq.max(newest.seq);
        }
    }
    Ok(Some(last_seq))
}

/// Goes back through the newest messages. Returns `None` if it would have to go too far.
fn search_messages(
    draft: &Draft<'_>,
    messages: &mut Messages,
    filter: &str,
) -> Result<Option<Seq>, Damage> {
    let mut from = messages.last_seq();
    for _ in 0..EXPECTATION_MESSAGES_MAX {
        let Some(seq) = messages.nearest(draft, from, Direction::Backward)? else {
            return Ok(Some(Seq::ZERO));
        };
        if subject::matches(filter, messages.record(draft, seq)?.subject) {
            return Ok(Some(seq));
        }
        draft.spend(STEP_COST);
        from = seq.previous();
    }
    Ok(None)
}
