//! Tests of the parser and of headers.

use proptest::{
    collection::vec,
    prelude::*,
    sample::{Index, select},
    test_runner::{Config, RngSeed},
};
use tallystream_core::stream::bounds;

use super::{
    headers,
    laws::{check, written},
    parse::{
        HEADERS_BYTES_MAX, LINE_BYTES_MAX, Op, PAYLOAD_BYTES_MAX, Parsed, Publish, Violation, parse,
    },
};

/// The makings of one operation of any kind.
#[derive(Debug)]
struct Parts {
    kind: u8,
    /// Only the second word may be empty.
    words: [String; 3],
    headers: Vec<u8>,
    body: Vec<u8>,
}

impl Parts {
    fn op(&self) -> Op<'_> {
        let Self {
            kind,
            words,
            headers,
            body,
        } = self;
        let [first, optional, last] = words;
        match kind {
            0 => Op::Connect(first),
            1 => Op::Subscribe {
                filter: first,
                queue: optional,
                sid: last,
            },
            2 => Op::Unsubscribe {
                sid: first,
                after: body.len() as u64,
            },
            3 => Op::Ping,
            4 => Op::Pong,
            _ => Op::Publish(Publish {
                subject: first,
                reply: optional,
                headers,
                body,
            }),
        }
    }
}

fn parts() -> impl Strategy<Value = Parts> {
    let word = |chars_min| {
        vec(
            select(&['a', '7', '.', '*', '>', '$', 'é', '\0']),
            chars_min..6,
        )
        .prop_map(String::from_iter)
    };
    let pieces = [
        "NATS/1.0", "\r\n", "\r\n\r\n", "A: b", ":", " ", "PING\r\n", "\u{ff}",
    ];
    let bytes =
        || vec(select(pieces.to_vec()), 0..6).prop_map(|pieces| pieces.concat().into_bytes());

    (0..9_u8, [word(1), word(0), word(1)], bytes(), bytes()).prop_map(
        |(kind, words, headers, body)| Parts {
            kind,
            words,
            headers,
            body,
        },
    )
}

fn all_written(sent: &[Parts]) -> Vec<u8> {
    sent.iter().flat_map(|parts| written(parts.op())).collect()
}

proptest! {
    #![proptest_config(Config {
        rng_seed: RngSeed::Fixed(5),
        failure_persistence: None,
        cases: 1000,
        ..Config::default()
    })]

    #[test]
    fn operations_arrive_whole_however_the_bytes_are_cut(
        sent in vec(parts(), 1..8),
        chunk in 1..40_usize,
    ) {
        let bytes = all_written(&sent);

        let mut start = 0;
        let mut arrived = Vec::new();
        for end in (0..bytes.len()).step_by(chunk).chain([bytes.len()]) {
            while let Parsed::Whole(op, length) = parse(&bytes[start..end]).unwrap() {
                arrived.push(op);
                start += length;
            }
        }

        prop_assert_eq!(arrived, sent.iter().map(Parts::op).collect::<Vec<_>>());
    }

    #[test]
    fn damaged_input_breaks_no_law(
        sent in vec(parts(), 1..5),
        damage in vec(any::<(Index, u8, bool)>(), 0..4),
    ) {
        let mut bytes = all_written(&sent);
        for (place, byte, is_inserted) in damage {
            let at = place.index(bytes.len());
            bytes.splice(at..at + usize::from(!is_inserted), [byte]);
        }

        check(&bytes);
    }
}

#[test]
fn each_limit_is_exact_and_is_met_before_the_payload_comes() {
    let line = |bytes: usize| format!("SUB {} 1\r\n", "a".repeat(bytes - 8));
    assert!(matches!(
        parse(line(LINE_BYTES_MAX).as_bytes()),
        Ok(Parsed::Whole(_, LINE_BYTES_MAX))
    ));
    assert_eq!(
        parse(line(LINE_BYTES_MAX + 1).as_bytes()),
        Err(Violation::LineTooLong)
    );

    let violation_of = |headers: usize, total: usize| {
        parse(format!("HPUB a {headers} {total}\r\n").as_bytes()).err()
    };
    assert_eq!(violation_of(HEADERS_BYTES_MAX, PAYLOAD_BYTES_MAX), None);
    assert_eq!(
        violation_of(HEADERS_BYTES_MAX + 1, PAYLOAD_BYTES_MAX),
        Some(Violation::HeadersTooLarge)
    );
    assert_eq!(
        violation_of(0, PAYLOAD_BYTES_MAX + 1),
        Some(Violation::PayloadTooLarge)
    );

    assert_eq!(HEADERS_BYTES_MAX, bounds::HEADERS_BYTES_MAX);
    assert_eq!(PAYLOAD_BYTES_MAX, bounds::MESSAGE_BYTES_MAX);
}

#[test]
fn violations_are_told_apart() {
    for (input, violation) in [
        (&b"GET / HTTP/1.1\r\n"[..], Violation::UnknownOperation),
        (b"PUB.a 1\r\n", Violation::UnknownOperation),
        (b"PUB \xff 1\r\n", Violation::NotText),
        (b"PUB a\r\n", Violation::WrongArguments),
        (b"PUB a -1\r\n", Violation::WrongArguments),
        (b"PUB a b c 1\r\n", Violation::WrongArguments),
        (b"HPUB a 3 2\r\n", Violation::WrongArguments),
        (b"SUB a\r\n", Violation::WrongArguments),
        (
            b"PUB a 18446744073709551617\r\n",
            Violation::PayloadTooLarge,
        ),
        (b"PUB a 1\r\nab\r\n", Violation::WrongSize),
    ] {
        assert_eq!(parse(input), Err(violation), "{}", input.escape_ascii());
    }
}

#[test]
fn case_and_spacing_are_free() {
    let subscribe = Op::Subscribe {
        filter: "a.*",
        queue: "q",
        sid: "1",
    };
    assert_eq!(parse(b"sub\ta.*  q 1 \n"), Ok(Parsed::Whole(subscribe, 14)));
    assert_eq!(
        parse(b"connect{}\r\n"),
        Ok(Parsed::Whole(Op::Connect("{}"), 11))
    );
}

#[test]
fn headers_keep_their_order_and_a_status_stays_one_line() {
    let mut list = Vec::new();
    let block = b"NATS/1.0\r\nB:1\r\nA:  x: y\r\nB: \r\n\r\n";
    headers::decode(block, |name, value| list.push((name, value))).unwrap();
    assert_eq!(list, [("B", "1"), ("A", "x: y"), ("B", "")]);

    for flawed in [
        "HTTP/1.1\r\n\r\n",
        "NATS/1.0\r\nA: b\r\n",
        "NATS/1.0 503\r\n\r\n",
        "NATS/1.0\r\nA\r\n\r\n",
    ] {
        let decoded = headers::decode(flawed.as_bytes(), |_, _| {});
        assert!(decoded.is_err(), "{flawed:?}");
    }

    let mut block = Vec::new();
    headers::encode("408 a\r\nB: c", [("D", "e")], &mut block);
    assert_eq!(block, b"NATS/1.0 408 a  B: c\r\nD: e\r\n\r\n");
}
