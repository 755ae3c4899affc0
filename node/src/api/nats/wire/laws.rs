//! What holds for any input at all. The property tests and the fuzz target both check this.

use super::{
    headers,
    parse::{HEADERS_BYTES_MAX, LINE_BYTES_MAX, Op, PAYLOAD_BYTES_MAX, Parsed, Publish, parse},
};

/// An operation as a client would write it.
pub fn written(op: Op<'_>) -> Vec<u8> {
    let line = |words: &[&str]| {
        let words: Vec<_> = words
            .iter()
            .copied()
            .filter(|word| !word.is_empty())
            .collect();
        (words.join(" ") + "\r\n").into_bytes()
    };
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
            let first = match headers.len() {
                0 => line(&["PUB", subject, reply, &total]),
                size => line(&["HPUB", subject, reply, &size.to_string(), &total]),
            };
            [&first, headers, body, b"\r\n"].concat()
        }
    }
}

/// Reads operations off `input` until it ends or breaks the protocol, and panics if the parser
/// breaks a law.
pub fn check(mut input: &[u8]) {
    loop {
        match parse(input) {
            Err(violation) => {
                assert!(!violation.words().contains(['\'', '\r', '\n']));
                return assert_eq!(
                    parse(&[input, b"\r\n"].concat()),
                    Err(violation),
                    "more input mends nothing"
                );
            }
            Ok(Parsed::Needs(length)) => {
                return assert!(
                    input.len() < length && length <= LINE_BYTES_MAX + PAYLOAD_BYTES_MAX + 2
                );
            }
            Ok(Parsed::Whole(op, length)) => {
                check_whole(op, &input[..length]);
                input = &input[length..];
            }
        }
    }
}

fn check_whole(op: Op<'_>, bytes: &[u8]) {
    assert_eq!(
        parse(bytes),
        Ok(Parsed::Whole(op, bytes.len())),
        "what follows has no say"
    );
    for cut in (0..bytes.len())
        .step_by(bytes.len() / 16 + 1)
        .chain([bytes.len() - 1])
    {
        let waits = matches!(parse(&bytes[..cut]), Ok(Parsed::Needs(length)) if cut < length && length <= bytes.len());
        assert!(waits, "a part is neither an operation nor a violation");
    }
    let again = written(op);
    if again.iter().position(|byte| *byte == b'\n') < Some(LINE_BYTES_MAX) {
        assert_eq!(parse(&again), Ok(Parsed::Whole(op, again.len())));
    }
    // These are repeated in the lines that subscribers get.
    let is_one_word = |text: &str| !text.contains([' ', '\t', '\r', '\n']);
    match op {
        Op::Publish(Publish {
            subject,
            reply,
            headers,
            body,
        }) => {
            assert!(!subject.is_empty() && is_one_word(subject) && is_one_word(reply));
            assert!(
                headers.len() <= HEADERS_BYTES_MAX
                    && headers.len() + body.len() <= PAYLOAD_BYTES_MAX
            );
            check_headers(headers);
        }
        Op::Subscribe { sid, .. } => assert!(!sid.is_empty() && is_one_word(sid)),
        _ => {}
    }
}

fn check_headers(block: &[u8]) {
    fn listed(block: &[u8]) -> Option<Vec<(&str, &str)>> {
        let mut list = Vec::new();
        headers::decode(block, |name, value| list.push((name, value)))
            .ok()
            .map(|()| list)
    }

    // A stream refuses a header with a carriage return in it.
    let is_storable =
        |list: &Vec<(&str, &str)>| !list.iter().any(|(_, value)| value.contains('\r'));
    if let Some(list) = listed(block).filter(is_storable) {
        let mut again = Vec::new();
        headers::encode("", list.iter().copied(), &mut again);
        assert_eq!(listed(&again), Some(list));
    }
}
