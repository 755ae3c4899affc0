//! The driver for the NATS protocol. It does as little as it can, because it shares the machine
//! with the servers.

use std::{
    collections::VecDeque,
    io::{Read, Write},
    net::TcpStream,
    time::{Duration, Instant},
};

use anyhow::{Context, bail, ensure};
use serde_json::Value;

use crate::load::{BUCKET, LIMITS, Load, Measurements, Operation, VALUE};

/// The size of the buffer for what the server sends.
const BUFFER_BYTES: usize = 2 << 20;
/// How long a single request waits for the server to send something.
const REQUEST_WAIT: Duration = Duration::from_secs(2);
/// How long a load waits for the server to send something.
const LOAD_WAIT: Duration = Duration::from_secs(60);
/// The header block of a message that adds 1 to a counter.
pub const INCREMENT: &str = "NATS/1.0\r\nNats-Incr: +1\r\n\r\n";

/// A blocking connection to a NATS port.
///
/// Each publish has a reply number, which comes back with its answer. A load uses the numbers of
/// its slots, and single requests use numbers that are far above those.
pub struct Connection {
    socket: TcpStream,
    /// A reply subject is this prefix and a reply number.
    inbox: String,
    input: Vec<u8>,
    /// How many bytes at the start of `input` have been read but not parsed.
    filled: usize,
    /// What the next [`Self::exchange`] sends.
    output: Vec<u8>,
    /// The reply number of the latest single request.
    last_request: u64,
}

/// Parses a decimal number from a protocol line. `None` means that the line lacks it.
fn parse_number(digits: Option<&[u8]>) -> anyhow::Result<usize> {
    let digits = digits
        .filter(|digits| digits.iter().all(u8::is_ascii_digit))
        .context("a line is malformed")?;
    Ok(digits
        .iter()
        .fold(0, |sum, digit| sum * 10 + usize::from(digit - b'0')))
}

/// Whether `body` is the receipt for a stored message, and not an error.
pub fn is_ack(body: &[u8]) -> bool {
    body.starts_with(br#"{"stream":"#)
}

impl Connection {
    /// Connects, and queues the handshake and the subscription to the replies.
    pub fn open(address: &str) -> anyhow::Result<Self> {
        let socket = TcpStream::connect(address)?;
        socket.set_nodelay(true)?;

        let inbox = format!("_R{:x}.", fastrand::u32(..));
        let output = format!(
            "CONNECT {{\"verbose\":false,\"headers\":true,\"no_responders\":true}}\r\n\
             SUB {inbox}* 1\r\n"
        );
        Ok(Self {
            socket,
            inbox,
            input: vec![0; BUFFER_BYTES],
            filled: 0,
            output: output.into(),
            last_request: 1 << 32,
        })
    }

    /// Queues a message. Its subject and its header block are given in parts, which spares the
    /// caller an allocation to join them.
    pub fn publish(&mut self, subject: &[&str], reply: u64, headers: &[&str], body: &[u8]) {
        let header_bytes: usize = headers.iter().map(|part| part.len()).sum();
        let mut digits = itoa::Buffer::new();
        let output = &mut self.output;
        let mut put = |text: &str| output.extend_from_slice(text.as_bytes());

        // The line is `PUB subject reply bytes`, or `HPUB subject reply header_bytes bytes`.
        put(if headers.is_empty() { "PUB " } else { "HPUB " });
        for part in subject {
            put(part);
        }
        put(" ");
        put(&self.inbox);
        put(digits.format(reply));
        put(" ");
        if !headers.is_empty() {
            put(digits.format(header_bytes));
            put(" ");
        }
        put(digits.format(header_bytes + body.len()));
        put("\r\n");

        for part in headers {
            put(part);
        }
        output.extend_from_slice(body);
        output.extend_from_slice(b"\r\n");
    }

    /// Sends what is queued, and reads from the socket once. For each complete reply, `on_reply` is
    /// given its number, its body and the time of the read.
    pub fn exchange(
        &mut self,
        mut on_reply: impl FnMut(u64, &[u8], Instant) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        self.socket.write_all(&self.output)?;
        self.output.clear();

        let read = self.socket.read(&mut self.input[self.filled..])?;
        ensure!(read > 0, "the server has closed the connection");
        let now = Instant::now();
        let input_end = self.filled + read;

        let mut rest = &self.input[..input_end];
        while let Some(line_end) = memchr::memchr(b'\n', rest) {
            let line = rest[..line_end].trim_ascii_end();
            let mut consumed = line_end + 1;
            let mut words = line
                .split(|byte| *byte == b' ')
                .filter(|word| !word.is_empty());
            match words.next() {
                // The line is `MSG subject ... bytes`, or `HMSG subject ... header_bytes bytes`.
                Some(verb @ (b"MSG" | b"HMSG")) => {
                    let subject = words.next();
                    let reply = subject.and_then(|subject| subject.get(self.inbox.len()..));
                    let reply = parse_number(reply)?;
                    let total_bytes = parse_number(words.next_back())?;
                    let header_bytes = if verb == b"HMSG" {
                        parse_number(words.next_back())?
                    } else {
                        0
                    };

                    // The payload ends with CR LF. If it is incomplete, a later read has the rest.
                    let Some(payload) = rest.get(consumed..consumed + total_bytes + 2) else {
                        break;
                    };
                    on_reply(reply as u64, &payload[header_bytes..total_bytes], now)?;
                    consumed += payload.len();
                }
                Some(b"PING") => self.output.extend_from_slice(b"PONG\r\n"),
                Some(b"-ERR") => bail!("{}", String::from_utf8_lossy(line)),
                _ => {}
            }
            rest = &rest[consumed..];
        }

        let unparsed = input_end - rest.len()..input_end;
        self.filled = unparsed.len();
        self.input.copy_within(unparsed, 0);
        Ok(())
    }

    /// Sets how long [`Self::exchange`] waits for the server to send something.
    pub fn set_read_timeout(&self, wait: Duration) -> std::io::Result<()> {
        self.socket.set_read_timeout(Some(wait))
    }

    /// Sends one message and waits for its answer. Fails unless that is JSON with no error in it.
    pub fn request(
        &mut self,
        subject: &str,
        headers: &[&str],
        body: &[u8],
    ) -> anyhow::Result<Value> {
        self.last_request += 1;
        let request = self.last_request;
        self.publish(&[subject], request, headers, body);
        self.set_read_timeout(REQUEST_WAIT)?;

        let mut answer = Value::Null;
        while answer.is_null() {
            self.exchange(|reply, body, _| {
                if reply == request {
                    answer = serde_json::from_slice(body)
                        .unwrap_or_else(|_| serde_json::json!({ "error": "no responder" }));
                }
                Ok(())
            })?;
        }
        ensure!(answer.get("error").is_none(), "{subject}: {answer}");
        Ok(answer)
    }

    /// Makes a call of the JetStream API, such as `STREAM.LIST`.
    pub fn api(&mut self, call: &str, request: &Value) -> anyhow::Result<Value> {
        let subject = format!("$JS.API.{call}");
        self.request(&subject, &[], request.to_string().as_bytes())
    }

    /// Queues operation `number` of `load`, with `slot` as its reply number.
    fn begin(&mut self, load: &Load, number: u64, slot: u64) {
        let (prefix, key) = load.subject(number);
        let mut key_digits = itoa::Buffer::new();
        let key = key_digits.format(key);

        match load.operation {
            Operation::Increment => self.publish(&[prefix, key], slot, &[INCREMENT], &[]),
            Operation::LimitedIncrement => {
                let [first, second] = LIMITS;
                let name = "\r\nTally-Limit: ";
                let headers = [INCREMENT.trim_end(), name, first, name, second, "\r\n\r\n"];
                self.publish(&[prefix, key], slot, &headers, &[]);
            }
            Operation::Hold { .. } => unreachable!("the NATS port has no holds"),
            Operation::IncrementWithId => {
                let mut id_digits = itoa::Buffer::new();
                let headers = [
                    INCREMENT.trim_end(),
                    "\r\nNats-Msg-Id: ",
                    id_digits.format(number),
                    "\r\n\r\n",
                ];
                self.publish(&[prefix, key], slot, &headers, &[]);
            }
            Operation::Put => self.publish(&[prefix, key], slot, &[], &VALUE),
            Operation::Get => {
                let subject = ["$JS.API.DIRECT.GET.KV_", BUCKET, ".", prefix, key];
                self.publish(&subject, slot, &[], &[]);
            }
        }
    }

    /// Sends `load`, and checks every answer. Each operation in flight occupies one slot.
    pub fn drive(&mut self, load: &Load) -> anyhow::Result<Measurements> {
        let mut measured = Measurements::new()?;
        let mut begun = 0;
        let mut began_at = vec![Instant::now(); load.in_flight];
        let mut free_slots = VecDeque::from_iter(0..load.in_flight);
        self.set_read_timeout(LOAD_WAIT)?;

        loop {
            let now = Instant::now();
            while load.may_begin(begun, now)
                && let Some(slot) = free_slots.pop_front()
            {
                self.begin(load, begun, slot as u64);
                began_at[slot] = now;
                begun += 1;
            }
            if free_slots.len() == load.in_flight {
                return Ok(measured);
            }

            self.exchange(|slot, body, now| {
                let Some(began) = began_at.get(slot as usize) else {
                    // This is a late answer to a single request that was given up.
                    return Ok(());
                };
                let is_right = if load.operation == Operation::Get {
                    body == VALUE
                } else {
                    is_ack(body)
                };
                ensure!(
                    is_right,
                    "a wrong answer: {:?}",
                    String::from_utf8_lossy(body)
                );
                free_slots.push_back(slot as usize);
                measured.record(load, 1, *began, now)
            })?;
        }
    }
}
