//! What makes a stream's name, a subject, a filter or a header valid, and the errors for names that
//! lead nowhere.

pub use tallystream_proto::quoted;
use tallystream_proto::v1::{Error, Reason};

use super::bounds::{FILTERS_MAX, NAME_BYTES_MAX, SUBJECT_BYTES_MAX, TERM_REASON_BYTES_MAX};

fn invalid(what: &str, text: &str, flaw: &str) -> Error {
    Reason::BadRequest.because(format!("invalid {what} {}: {flaw}", quoted(text)))
}

/// Whether `text` has white space or a control character.
fn has_blank(text: &str) -> bool {
    // Nearly all text is plain ASCII, which is quicker to check by its bytes.
    !text.bytes().all(|byte| byte.is_ascii_graphic())
        && text.chars().any(|c| c.is_whitespace() || c.is_control())
}

pub fn check_stream_name(name: &str) -> Result<(), Error> {
    check_name("stream name", name)
}

/// Checks the name of a stream, a consumer, a link or a token. `what` says which, for the error.
pub fn check_name(what: &str, name: &str) -> Result<(), Error> {
    let flaw = if name.is_empty() {
        "it is empty".to_owned()
    } else if name.len() > NAME_BYTES_MAX {
        format!("it is longer than {NAME_BYTES_MAX} bytes")
    } else if has_blank(name) || name.contains(['.', '*', '>', '/', '\\']) {
        "it may not hold white space, control characters or any of . * > / \\".to_owned()
    } else {
        return Ok(());
    };
    Err(invalid(what, name, &flaw))
}

/// Checks a subject that names one thing, with no wildcard.
pub fn check_subject(subject: &str) -> Result<(), Error> {
    check_tokens(subject, false)
}

/// Checks the reason for a term, which becomes the value of a header.
pub fn check_term_reason(reason: &str) -> Result<(), Error> {
    if reason.len() > TERM_REASON_BYTES_MAX || reason.contains(char::is_control) {
        let message =
            format!("the reason for a term is one line of at most {TERM_REASON_BYTES_MAX} bytes");
        return Err(Reason::BadRequest.because(message));
    }
    Ok(())
}

/// Checks a subject that may have wildcards.
pub fn check_filter(filter: &str) -> Result<(), Error> {
    check_tokens(filter, true)
}

/// Checks a filter where an empty one stands for all subjects.
pub fn filter_or_all(filter: &str) -> Result<&str, Error> {
    if filter.is_empty() {
        return Ok(">");
    }
    check_filter(filter)?;
    Ok(filter)
}

/// Checks a list of filters, where an empty list stands for all subjects.
pub fn filters_or_all(filters: &[String]) -> Result<Vec<&str>, Error> {
    match filters.len() {
        0 => Ok(vec![">"]),
        1..=FILTERS_MAX => {
            for filter in filters {
                check_filter(filter)?;
            }
            Ok(filters.iter().map(String::as_str).collect())
        }
        _ => Err(Reason::BadRequest.because(format!("a read takes at most {FILTERS_MAX} filters"))),
    }
}

fn check_tokens(subject: &str, allows_wildcards: bool) -> Result<(), Error> {
    let fail = |flaw: &str| Err(invalid("subject", subject, flaw));
    if subject.is_empty() {
        return fail("it is empty");
    }
    if subject.len() > SUBJECT_BYTES_MAX {
        return fail(&format!("it is longer than {SUBJECT_BYTES_MAX} bytes"));
    }
    if has_blank(subject) {
        return fail("it holds white space or a control character");
    }
    let mut follows_full_wildcard = false;
    for token in subject.as_bytes().split(|&byte| byte == b'.') {
        match token {
            b"" => return fail("it has an empty token (a dot at either end, or two in a row)"),
            b"*" | b">" if !allows_wildcards => return fail("a wildcard is not allowed here"),
            _ if follows_full_wildcard => return fail("`>` must be the last token"),
            _ => follows_full_wildcard = token == b">",
        }
    }
    Ok(())
}

/// Checks that a header can be written in the NATS protocol as it is.
pub fn check_header(name: &str, value: &str) -> Result<(), Error> {
    let is_name_byte = |byte: u8| byte.is_ascii_graphic() && byte != b':';
    if name.is_empty() || !name.bytes().all(is_name_byte) {
        let flaw = "it must be printable ASCII, with no space or colon";
        return Err(invalid("header name", name, flaw));
    }
    if value.bytes().any(|byte| matches!(byte, b'\r' | b'\n' | 0)) {
        let flaw = "it holds a line break or a zero byte";
        return Err(invalid("header value", value, flaw));
    }
    Ok(())
}

pub fn stream_not_found(name: &str) -> Error {
    Reason::StreamNotFound.because(format!("there is no stream named {}", quoted(name)))
}

pub fn no_stream_for(subject: &str) -> Error {
    Reason::NoStreamForSubject.because(format!("no stream covers the subject {}", quoted(subject)))
}

/// A stream's own form of [`no_stream_for`]. It cannot tell whether another stream covers the
/// subject.
pub fn not_covered(stream: &str, subject: &str) -> Error {
    let subject = quoted(subject);
    let message = format!("stream {stream} does not cover the subject {subject}");
    Reason::NoStreamForSubject.because(message)
}

pub fn counter_not_found(stream: &str, subject: &str) -> Error {
    let message = format!("there is no counter {} in stream {stream}", quoted(subject));
    Reason::CounterNotFound.because(message)
}

pub fn counters_disabled(stream: &str) -> Error {
    let message = format!("stream {stream} is not a counter stream (allow_msg_counter is off)");
    Reason::CountersDisabled.because(message)
}
