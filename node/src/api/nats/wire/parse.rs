//! Reads what a client sends. It keeps no state and copies nothing: an operation borrows from the
//! input.

use std::str::SplitAsciiWhitespace;

/// An operation's first line, with its line break.
pub const LINE_BYTES_MAX: usize = 4096;
pub const HEADERS_BYTES_MAX: usize = 64 << 10;
/// The headers and the body together.
pub const PAYLOAD_BYTES_MAX: usize = 1 << 20;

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
    /// With `after`, only once the subscription has had that many messages in all.
    Unsubscribe {
        sid: &'a str,
        after: u64,
    },
    Ping,
    Pong,
}

/// What is absent is empty.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Publish<'a> {
    pub subject: &'a str,
    pub reply: &'a str,
    pub headers: &'a [u8],
    pub body: &'a [u8],
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Parsed<'a> {
    /// An operation, and the bytes that it took.
    Whole(Op<'a>, usize),
    /// The input has to be at least this long before there is one.
    Needs(usize),
}

/// Nothing after it can be understood, so it ends the connection.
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
    /// Clients know some of these by their exact words.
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
    let Some(line_end) = memchr::memchr(b'\n', &input[..input.len().min(LINE_BYTES_MAX)]) else {
        let may_go_on = input.len() < LINE_BYTES_MAX;
        return if may_go_on {
            Ok(Parsed::Needs(input.len() + 1))
        } else {
            Err(Violation::LineTooLong)
        };
    };
    let line = str::from_utf8(&input[..line_end]).map_err(|_| Violation::NotText)?;
    let (verb, rest) = line.split_at(line.bytes().take_while(u8::is_ascii_alphabetic).count());
    let is = |name: &str| verb.eq_ignore_ascii_case(name);
    if is("CONNECT") {
        return Ok(Parsed::Whole(Op::Connect(rest.trim_ascii()), line_end + 1));
    }
    if rest
        .bytes()
        .next()
        .is_some_and(|byte| !byte.is_ascii_whitespace())
    {
        return Err(Violation::UnknownOperation);
    }
    let mut words = rest.split_ascii_whitespace();
    let op = if is("PUB") || is("HPUB") {
        return publish(words, is("HPUB"), input, line_end + 1);
    } else if is("SUB") {
        let (filter, sid) = (required(words.next())?, required(words.next_back())?);
        Op::Subscribe {
            filter,
            sid,
            queue: words.next().unwrap_or_default(),
        }
    } else if is("UNSUB") {
        let sid = required(words.next())?;
        // Some clients say "no limit" with -1.
        let after = words
            .next()
            .filter(|after| *after != "-1")
            .map_or(Ok(0), number)?;
        Op::Unsubscribe { sid, after }
    } else if is("PING") {
        Op::Ping
    } else if is("PONG") {
        Op::Pong
    } else {
        return Err(Violation::UnknownOperation);
    };
    end_of(words).map(|()| Parsed::Whole(op, line_end + 1))
}

/// The payload begins at `start`.
fn publish<'a>(
    mut words: SplitAsciiWhitespace<'a>,
    has_headers: bool,
    input: &'a [u8],
    start: usize,
) -> Result<Parsed<'a>, Violation> {
    let (subject, payload_bytes) = (
        required(words.next())?,
        number(required(words.next_back())?)?,
    );
    let header_bytes = if has_headers {
        number(required(words.next_back())?)?
    } else {
        0
    };
    let reply = words.next().unwrap_or_default();
    end_of(words)?;
    if payload_bytes > PAYLOAD_BYTES_MAX as u64 {
        return Err(Violation::PayloadTooLarge);
    }
    if header_bytes > payload_bytes {
        return Err(Violation::WrongArguments);
    }
    if header_bytes > HEADERS_BYTES_MAX as u64 {
        return Err(Violation::HeadersTooLarge);
    }
    let end = start + payload_bytes as usize;
    match input.get(end..end + 2) {
        None => Ok(Parsed::Needs(end + 2)),
        Some(b"\r\n") => {
            let (headers, body) = input[start..end].split_at(header_bytes as usize);
            Ok(Parsed::Whole(
                Op::Publish(Publish {
                    subject,
                    reply,
                    headers,
                    body,
                }),
                end + 2,
            ))
        }
        Some(_) => Err(Violation::WrongSize),
    }
}

fn required(word: Option<&str>) -> Result<&str, Violation> {
    word.ok_or(Violation::WrongArguments)
}

fn end_of(mut words: SplitAsciiWhitespace<'_>) -> Result<(), Violation> {
    words
        .next()
        .map_or(Ok(()), |_| Err(Violation::WrongArguments))
}

/// One that is too large to hold is as large as any can be.
fn number(word: &str) -> Result<u64, Violation> {
    word.bytes().try_fold(0_u64, |sum, digit| match digit {
        b'0'..=b'9' => Ok(sum.saturating_mul(10).saturating_add((digit - b'0').into())),
        _ => Err(Violation::WrongArguments),
    })
}
