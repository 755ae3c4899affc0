//! What holds for any input at all. The property tests and the fuzz target both check this.

use super::{
    headers,
    parse::{HEADERS_BYTES_MAX, LINE_BYTES_MAX, Op, PAYLOAD_BYTES_MAX, Parsed, Publish, parse},
};

/// An operation as a client would write it.
pub fn written(op: Op<'_>) -> Vec<u8> {
    match op {
        Op::Connect(options) => line(&["CONNECT", options]),
        Op::Subscribe { filter, queue, sid } => line(&["SUB", filter, queue, sid]),
        Op::Unsubscribe { sid, after } => line(&["UNSUB", sid, &after.to_string()]),
        Op::Ping => line(&["PING"]),
        Op::Pong => line(&["PONG"]),
        Op::Publish(Publish {
            subject,
            reply,
            headers,
            body,
        }) => {
            let total = (headers.len() + body.len()).to_string();
            let first_line = match headers.len() {
                0 => line(&["PUB", subject, reply, &total]),
                size => line(&["HPUB", subject, reply, &size.to_string(), &total]),
            };
            [&first_line, headers, body, b"\r\n"].concat()
        }
    }
}

/// A line of those `words` that are not empty.
fn line(words: &[&str]) -> Vec<u8> {
    let words: Vec<_> = words
        .iter()
        .copied()
        .filter(|word| !word.is_empty())
        .collect();
    (words.join(" ") + "\r\n").into_bytes()
}

/// Reads operations off `input` until it ends or breaks the protocol, and panics if the parser
/// breaks a law.
pub fn check(mut input: &[u8]) {
    loop {
        match parse(input) {
            Err(violation) => {
                assert!(!violation.words().contains(['\'', '\r', '\n']));
                let longer = [input, b"\r\n"].concat();
                assert_eq!(parse(&longer), Err(violation), "more input mends nothing");
                return;
            }
            Ok(Parsed::Needs(length)) => {
                assert!(input.len() < length);
                assert!(length <= LINE_BYTES_MAX + PAYLOAD_BYTES_MAX + 2);
                return;
            }
            Ok(Parsed::Whole(op, length)) => {
                check_whole(op, &input[..length]);
                input = &input[length..];
            }
        }
    }
}

/// Checks an operation that the parser has read from exactly `bytes`.
fn check_whole(op: Op<'_>, bytes: &[u8]) {
    assert_eq!(
        parse(bytes),
        Ok(Parsed::Whole(op, bytes.len())),
        "what follows has no say"
    );
    check_parts_wait(bytes);
    check_round_trip(op);
    check_fields(op);
}

/// For a part of an operation, the parser asks for more, and never for more than the whole.
fn check_parts_wait(bytes: &[u8]) {
    let step = bytes.len() / 16 + 1;
    for cut in (0..bytes.len()).step_by(step).chain([bytes.len() - 1]) {
        let waits = match parse(&bytes[..cut]) {
            Ok(Parsed::Needs(length)) => cut < length && length <= bytes.len(),
            _ => false,
        };
        assert!(waits, "a part is neither an operation nor a violation");
    }
}

/// An operation that is written again reads the same, unless its line has become too long.
fn check_round_trip(op: Op<'_>) {
    let again = written(op);
    let line_end = again.iter().position(|byte| *byte == b'\n');
    if line_end < Some(LINE_BYTES_MAX) {
        assert_eq!(parse(&again), Ok(Parsed::Whole(op, again.len())));
    }
}

fn check_fields(op: Op<'_>) {
    // Subjects and ids are repeated in the lines that subscribers get.
    let is_one_word = |text: &str| !text.contains([' ', '\t', '\r', '\n']);
    match op {
        Op::Publish(Publish {
            subject,
            reply,
            headers,
            body,
        }) => {
            assert!(!subject.is_empty() && is_one_word(subject) && is_one_word(reply));
            assert!(headers.len() <= HEADERS_BYTES_MAX);
            assert!(headers.len() + body.len() <= PAYLOAD_BYTES_MAX);
            check_headers(headers);
        }
        Op::Subscribe { sid, .. } => assert!(!sid.is_empty() && is_one_word(sid)),
        _ => {}
    }
}

/// Headers that a stream would store read the same after they are encoded again.
fn check_headers(block: &[u8]) {
    let Some(list) = decoded(block) else {
        return;
    };
    // A stream refuses a header with a carriage return in it.
    if list.iter().any(|(_, value)| value.contains('\r')) {
        return;
    }

    let mut again = Vec::new();
    headers::encode("", list.iter().copied(), &mut again);
    assert_eq!(decoded(&again), Some(list));
}

fn decoded(block: &[u8]) -> Option<Vec<(&str, &str)>> {
    let mut list = Vec::new();
    headers::decode(block, |name, value| list.push((name, value))).ok()?;
    Some(list)
}
