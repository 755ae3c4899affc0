//! Reads what a client sends. It keeps no state and copies nothing: an operation borrows from the
//! input.

use std::str::SplitAsciiWhitespace;

/// The longest first line of an operation, with its line break.
pub const LINE_BYTES_MAX: usize = 4096;
/// The largest block of headers.
pub const HEADERS_BYTES_MAX: usize = 64 << 10;
/// The most that the headers and the body may have together.
pub const PAYLOAD_BYTES_MAX: usize = 1 << 20;

/// One operation of a client. A `sid` is the id that the client has given a subscription.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Op<'a> {
    /// The options, as JSON.
    Connect(&'a str),
    Publish(Publish<'a>),
    Subscribe {
        filter: &'a str,
        queue: &'a str,
        sid: &'a str,
    },
    /// Ends a subscription once it has had `after` messages in all.
    Unsubscribe {
        sid: &'a str,
        after: u64,
    },
    Ping,
    Pong,
}

/// A `PUB` or an `HPUB`. A part that the client has left out is empty.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Publish<'a> {
    pub subject: &'a str,
    pub reply: &'a str,
    pub headers: &'a [u8],
    pub body: &'a [u8],
}

/// What is at the start of some input.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Parsed<'a> {
    /// An operation, and the bytes that it took.
    Whole(Op<'a>, usize),
    /// The input has to be at least this long before there is one.
    Needs(usize),
}

/// A breach of the protocol. Nothing after it can be understood, so it ends the connection.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Violation {
    UnknownOperation,
    LineTooLong,
    HeadersTooLarge,
    PayloadTooLarge,
    NotText,
    WrongArguments,
    WrongSize,
}

impl Violation {
    /// The complaint for the client. Clients know some of these by their exact words.
    pub fn words(self) -> &'static str {
        match self {
            Self::UnknownOperation => "Unknown Protocol Operation",
            Self::LineTooLong => "Maximum Control Line Exceeded",
            Self::HeadersTooLarge => "Maximum Header Size Exceeded",
            Self::PayloadTooLarge => "Maximum Payload Violation",
            Self::NotText => "Parser Error: the control line is not UTF-8",
            Self::WrongArguments => "Parser Error: the arguments do not fit the operation",
            Self::WrongSize => "Parser Error: the payload does not end where its size says",
        }
    }
}

/// Reads the operation at the start of `input`.
pub fn parse(input: &[u8]) -> Result<Parsed<'_>, Violation> {
    let searched = &input[..input.len().min(LINE_BYTES_MAX)];
    let Some(line_end) = memchr::memchr(b'\n', searched) else {
        if input.len() >= LINE_BYTES_MAX {
            return Err(Violation::LineTooLong);
        }
        return Ok(Parsed::Needs(input.len() + 1));
    };
    let line = str::from_utf8(&input[..line_end]).map_err(|_| Violation::NotText)?;
    let line_bytes = line_end + 1;

    let verb_bytes = line.bytes().take_while(u8::is_ascii_alphabetic).count();
    let (verb, rest) = line.split_at(verb_bytes);
    let verb_is = |name: &str| verb.eq_ignore_ascii_case(name);

    // Only this verb needs no space after it.
    if verb_is("CONNECT") {
        return Ok(Parsed::Whole(Op::Connect(rest.trim_ascii()), line_bytes));
    }
    if let Some(byte) = rest.bytes().next()
        && !byte.is_ascii_whitespace()
    {
        return Err(Violation::UnknownOperation);
    }

    let mut words = rest.split_ascii_whitespace();
    if verb_is("PUB") || verb_is("HPUB") {
        return parse_publish(words, verb_is("HPUB"), input, line_bytes);
    }
    let op = if verb_is("SUB") {
        parse_subscribe(&mut words)?
    } else if verb_is("UNSUB") {
        parse_unsubscribe(&mut words)?
    } else if verb_is("PING") {
        Op::Ping
    } else if verb_is("PONG") {
        Op::Pong
    } else {
        return Err(Violation::UnknownOperation);
    };
    expect_end(words)?;
    Ok(Parsed::Whole(op, line_bytes))
}

/// Reads `FILTER [QUEUE] SID`.
fn parse_subscribe<'a>(words: &mut SplitAsciiWhitespace<'a>) -> Result<Op<'a>, Violation> {
    let filter = required(words.next())?;
    let sid = required(words.next_back())?;
    let queue = words.next().unwrap_or_default();
    Ok(Op::Subscribe { filter, queue, sid })
}

/// Reads `SID [AFTER]`.
fn parse_unsubscribe<'a>(words: &mut SplitAsciiWhitespace<'a>) -> Result<Op<'a>, Violation> {
    let sid = required(words.next())?;
    let after = match words.next() {
        // Some clients say "no limit" with -1.
        None | Some("-1") => 0,
        Some(word) => parse_number(word)?,
    };
    Ok(Op::Unsubscribe { sid, after })
}

/// Reads `SUBJECT [REPLY] [HEADER_BYTES] PAYLOAD_BYTES`, and the payload at `start` in `input`.
fn parse_publish<'a>(
    mut words: SplitAsciiWhitespace<'a>,
    has_headers: bool,
    input: &'a [u8],
    start: usize,
) -> Result<Parsed<'a>, Violation> {
    let subject = required(words.next())?;
    let payload_bytes = parse_number(required(words.next_back())?)?;
    let header_bytes = if has_headers {
        parse_number(required(words.next_back())?)?
    } else {
        0
    };
    let reply = words.next().unwrap_or_default();
    expect_end(words)?;

    if payload_bytes > PAYLOAD_BYTES_MAX as u64 {
        return Err(Violation::PayloadTooLarge);
    }
    if header_bytes > payload_bytes {
        return Err(Violation::WrongArguments);
    }
    if header_bytes > HEADERS_BYTES_MAX as u64 {
        return Err(Violation::HeadersTooLarge);
    }

    let payload_end = start + payload_bytes as usize;
    let op_end = payload_end + 2;
    let Some(line_break) = input.get(payload_end..op_end) else {
        return Ok(Parsed::Needs(op_end));
    };
    if line_break != b"\r\n" {
        return Err(Violation::WrongSize);
    }

    let (headers, body) = input[start..payload_end].split_at(header_bytes as usize);
    let publish = Publish {
        subject,
        reply,
        headers,
        body,
    };
    Ok(Parsed::Whole(Op::Publish(publish), op_end))
}

fn required(word: Option<&str>) -> Result<&str, Violation> {
    word.ok_or(Violation::WrongArguments)
}

fn expect_end(mut words: SplitAsciiWhitespace<'_>) -> Result<(), Violation> {
    match words.next() {
        None => Ok(()),
        Some(_) => Err(Violation::WrongArguments),
    }
}

/// Reads decimal digits. A number that is too large to hold becomes `u64::MAX`.
fn parse_number(word: &str) -> Result<u64, Violation> {
    let mut number = 0_u64;
    for byte in word.bytes() {
        if !byte.is_ascii_digit() {
            return Err(Violation::WrongArguments);
        }
        let digit = u64::from(byte - b'0');
        number = number.saturating_mul(10).saturating_add(digit);
    }
    Ok(number)
}
