//! The driver for the NATS protocol. It does as little as it can, since it shares the machine with the servers.

use std::{
    collections::VecDeque,
    io::{Read, Write},
    net::TcpStream,
    time::{Duration, Instant},
};

use anyhow::{Context, bail, ensure};
use serde_json::Value;

use crate::load::{BUCKET, Load, Operation, Seen, VALUE};

const BUFFER_BYTES: usize = 2 << 20;
const REQUEST_WAIT: Duration = Duration::from_secs(2);
const LOAD_WAIT: Duration = Duration::from_secs(60);
pub const INCREMENT: &str = "NATS/1.0\r\nNats-Incr: +1\r\n\r\n";

pub struct Connection {
    socket: TcpStream,
    /// A reply subject is this and a number.
    inbox: String,
    input: Vec<u8>,
    filled: usize,
    output: Vec<u8>,
    last_request: u64,
}

fn number(digits: Option<&[u8]>) -> anyhow::Result<usize> {
    let digits = digits
        .filter(|digits| digits.iter().all(u8::is_ascii_digit))
        .context("a line is malformed")?;
    Ok(digits
        .iter()
        .fold(0, |sum, digit| sum * 10 + usize::from(digit - b'0')))
}

pub fn is_ack(body: &[u8]) -> bool {
    body.starts_with(br#"{"stream":"#)
}

impl Connection {
    pub fn open(address: &str) -> anyhow::Result<Self> {
        let (socket, inbox) = (
            TcpStream::connect(address)?,
            format!("_R{:x}.", fastrand::u32(..)),
        );
        socket.set_nodelay(true)?;
        let output = format!(
            "CONNECT {{\"verbose\":false,\"headers\":true,\"no_responders\":true}}\r\nSUB {inbox}* 1\r\n"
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

    pub fn publish(&mut self, subject: &[&str], reply: u64, headers: &[&str], body: &[u8]) {
        let header_bytes: usize = headers.iter().map(|part| part.len()).sum();
        let (output, mut digits) = (&mut self.output, itoa::Buffer::new());
        let mut put = |text: &str| output.extend_from_slice(text.as_bytes());
        put(if headers.is_empty() { "PUB " } else { "HPUB " });
        subject
            .iter()
            .chain(&[" ", &self.inbox, digits.format(reply), " "])
            .for_each(|part| put(part));
        if !headers.is_empty() {
            put(digits.format(header_bytes));
            put(" ");
        }
        [digits.format(header_bytes + body.len()), "\r\n"]
            .iter()
            .chain(headers)
            .for_each(|part| put(part));
        output.extend_from_slice(body);
        output.extend_from_slice(b"\r\n");
    }

    /// Sends what has been published, reads once, and gives `take` each reply's number and body.
    pub fn exchange(
        &mut self,
        mut take: impl FnMut(u64, &[u8], Instant) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        self.socket.write_all(&self.output)?;
        self.output.clear();
        let read = self.socket.read(&mut self.input[self.filled..])?;
        ensure!(read > 0, "the server has closed the connection");
        let (mut rest, now) = (&self.input[..self.filled + read], Instant::now());
        while let Some(end) = memchr::memchr(b'\n', rest) {
            let (line, mut length) = (rest[..end].trim_ascii_end(), end + 1);
            let mut words = line
                .split(|byte| *byte == b' ')
                .filter(|word| !word.is_empty());
            match words.next() {
                Some(verb @ (b"MSG" | b"HMSG")) => {
                    let reply = number(
                        words
                            .next()
                            .and_then(|subject| subject.get(self.inbox.len()..)),
                    )?;
                    let all_bytes = number(words.next_back())?;
                    let header_bytes = if verb == b"HMSG" {
                        number(words.next_back())?
                    } else {
                        0
                    };
                    let Some(payload) = rest.get(length..length + all_bytes + 2) else {
                        break;
                    };
                    take(reply as u64, &payload[header_bytes..all_bytes], now)?;
                    length += payload.len();
                }
                Some(b"PING") => self.output.extend_from_slice(b"PONG\r\n"),
                Some(b"-ERR") => bail!("{}", String::from_utf8_lossy(line)),
                _ => {}
            }
            rest = &rest[length..];
        }
        let unread = self.filled + read - rest.len()..self.filled + read;
        self.filled = unread.len();
        self.input.copy_within(unread, 0);
        Ok(())
    }

    pub fn wait_at_most(&self, wait: Duration) -> std::io::Result<()> {
        self.socket.set_read_timeout(Some(wait))
    }

    /// Fails unless the answer is JSON with no error in it.
    pub fn request(
        &mut self,
        subject: &str,
        headers: &[&str],
        body: &[u8],
    ) -> anyhow::Result<Value> {
        self.last_request += 1;
        let (wanted, mut answer) = (self.last_request, Value::Null);
        self.publish(&[subject], wanted, headers, body);
        self.wait_at_most(REQUEST_WAIT)?;
        while answer.is_null() {
            self.exchange(|reply, body, _| {
                if reply == wanted {
                    answer = serde_json::from_slice(body)
                        .unwrap_or_else(|_| serde_json::json!({ "error": "no responder" }));
                }
                Ok(())
            })?;
        }
        ensure!(answer.get("error").is_none(), "{subject}: {answer}");
        Ok(answer)
    }

    pub fn api(&mut self, call: &str, request: &Value) -> anyhow::Result<Value> {
        self.request(
            &format!("$JS.API.{call}"),
            &[],
            request.to_string().as_bytes(),
        )
    }

    fn begin(&mut self, load: &Load, number: u64, slot: u64) {
        let ((prefix, key), mut digits, mut id) = (
            load.subject(number),
            itoa::Buffer::new(),
            itoa::Buffer::new(),
        );
        let subject = [prefix, digits.format(key)];
        match load.operation {
            Operation::Increment => self.publish(&subject, slot, &[INCREMENT], &[]),
            Operation::IncrementWithId => {
                let headers = [
                    INCREMENT.trim_end(),
                    "\r\nNats-Msg-Id: ",
                    id.format(number),
                    "\r\n\r\n",
                ];
                self.publish(&subject, slot, &headers, &[]);
            }
            Operation::Put => self.publish(&subject, slot, &[], &VALUE),
            Operation::Get => self.publish(
                &["$JS.API.DIRECT.GET.KV_", BUCKET, ".", prefix, subject[1]],
                slot,
                &[],
                &[],
            ),
        }
    }

    pub fn drive(&mut self, load: &Load) -> anyhow::Result<Seen> {
        let (mut seen, mut begun) = (Seen::new()?, 0);
        let (mut began, mut free) = (
            vec![Instant::now(); load.in_flight],
            VecDeque::from_iter(0..load.in_flight),
        );
        self.wait_at_most(LOAD_WAIT)?;
        loop {
            let now = Instant::now();
            while let Some(slot) = free.pop_front_if(|_| load.goes_on(begun, now)) {
                self.begin(load, begun, slot as u64);
                (began[slot], begun) = (now, begun + 1);
            }
            if free.len() == load.in_flight {
                return Ok(seen);
            }
            self.exchange(|slot, body, now| {
                // A late answer to a request that was given up.
                let Some(began) = began.get(slot as usize) else {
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
                free.push_back(slot as usize);
                seen.note(load, 1, *began, now)
            })?;
        }
    }
}
