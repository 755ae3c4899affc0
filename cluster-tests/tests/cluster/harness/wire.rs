//! A NATS client that hides nothing and mends nothing, for tests of the protocol itself.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
};

use serde_json::{Value, json};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{
        TcpStream,
        tcp::{OwnedReadHalf, OwnedWriteHalf},
    },
    sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel},
    task::JoinSet,
    time::{Instant, timeout},
};

use super::PATIENCE;

#[derive(Debug, Clone)]
pub struct Msg {
    pub subject: String,
    pub reply: String,
    /// The code and its words, or nothing.
    pub status: String,
    pub headers: Vec<(String, String)>,
    pub body: Vec<u8>,
    pub arrived: Instant,
}

impl Msg {
    /// Empty if it is not there.
    pub fn header(&self, name: &str) -> &str {
        self.headers
            .iter()
            .find(|(own, _)| own == name)
            .map_or("", |(_, value)| value)
    }

    pub fn text(&self) -> &str {
        str::from_utf8(&self.body).unwrap()
    }

    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|_| panic!("no JSON in {self:?}"))
    }
}

/// The status and the headers in a block of them.
pub fn read_headers(block: &[u8]) -> (String, Vec<(String, String)>) {
    let mut lines = str::from_utf8(block)
        .unwrap()
        .lines()
        .filter(|line| !line.is_empty());
    let status = lines
        .next()
        .map_or("", |first| first.strip_prefix("NATS/1.0").unwrap().trim());
    let pairs = lines.map(|line| line.split_once(": ").unwrap());
    (
        status.to_owned(),
        pairs
            .map(|(name, value)| (name.to_owned(), value.to_owned()))
            .collect(),
    )
}

pub struct Inbox {
    pub subject: String,
    pub sid: usize,
    messages: UnboundedReceiver<Msg>,
}

impl Inbox {
    pub async fn next(&mut self) -> Msg {
        let next = timeout(PATIENCE, self.messages.recv()).await;
        next.ok()
            .flatten()
            .unwrap_or_else(|| panic!("nothing came on {}", self.subject))
    }

    pub async fn take(&mut self, count: usize) -> Vec<Msg> {
        let mut messages = Vec::new();
        while messages.len() < count {
            messages.push(self.next().await);
        }
        messages
    }

    /// The messages before the next status, and that.
    pub async fn until_status(&mut self) -> (Vec<Msg>, Msg) {
        let mut messages = Vec::new();
        loop {
            match self.next().await {
                message if message.status.is_empty() => messages.push(message),
                status => return (messages, status),
            }
        }
    }

    /// What has arrived so far.
    pub fn drain(&mut self) -> Vec<Msg> {
        std::iter::from_fn(|| self.messages.try_recv().ok()).collect()
    }
}

type Inboxes = Arc<Mutex<HashMap<usize, UnboundedSender<Msg>>>>;

pub struct Wire {
    pub info: Value,
    socket: OwnedWriteHalf,
    inboxes: Inboxes,
    /// All but messages and pings.
    lines: UnboundedReceiver<String>,
    _reader: JoinSet<std::io::Result<()>>,
}

impl Wire {
    /// `options` are added to the usual ones of `CONNECT`.
    pub async fn connect(address: &str, mut options: Value) -> Self {
        let socket = TcpStream::connect(address).await.unwrap();
        socket.set_nodelay(true).unwrap();
        let ((reader, socket), inboxes, (line, lines)) =
            (socket.into_split(), Inboxes::default(), unbounded_channel());
        let _reader =
            JoinSet::from_iter([read(BufReader::new(reader), Arc::clone(&inboxes), line)]);
        let mut wire = Self {
            info: Value::Null,
            socket,
            inboxes,
            lines,
            _reader,
        };
        wire.info = serde_json::from_str(wire.line().await.unwrap().strip_prefix("INFO ").unwrap())
            .unwrap();
        for (name, usual) in [
            ("verbose", false),
            ("headers", true),
            ("no_responders", true),
        ] {
            options
                .as_object_mut()
                .unwrap()
                .entry(name)
                .or_insert(json!(usual));
        }
        wire.send(format!("CONNECT {options}\r\n")).await;
        wire
    }

    pub async fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.socket.write_all(bytes.as_ref()).await.unwrap();
    }

    /// `None` once the server has closed the connection.
    pub async fn line(&mut self) -> Option<String> {
        timeout(PATIENCE, self.lines.recv())
            .await
            .expect("a line, or the end")
    }

    pub async fn flush(&mut self) {
        self.send("PING\r\n").await;
        assert_eq!(self.line().await.as_deref(), Some("PONG"));
    }

    pub async fn subscribe(&mut self, subject: &str, queue: &str) -> Inbox {
        let (sender, messages) = unbounded_channel();
        let sid = self.inboxes.lock().unwrap().len();
        self.inboxes.lock().unwrap().insert(sid, sender);
        self.send(format!("SUB {subject} {queue} {sid}\r\n")).await;
        Inbox {
            subject: subject.to_owned(),
            sid,
            messages,
        }
    }

    pub async fn inbox(&mut self) -> Inbox {
        let subject = format!(
            "_INBOX.{}.{}.{}",
            self.info["port"],
            self.info["client_id"],
            self.subscriptions()
        );
        self.subscribe(&subject, "").await
    }

    fn subscriptions(&self) -> usize {
        self.inboxes.lock().unwrap().len()
    }

    pub async fn unsubscribe(&mut self, inbox: &Inbox) {
        self.send(format!("UNSUB {}\r\n", inbox.sid)).await;
    }

    pub async fn publish(
        &mut self,
        subject: &str,
        reply: &str,
        headers: &[(&str, &str)],
        body: impl AsRef<[u8]>,
    ) {
        let (lines, body): (String, _) = (
            headers
                .iter()
                .map(|(name, value)| format!("{name}: {value}\r\n"))
                .collect(),
            body.as_ref(),
        );
        let start = if headers.is_empty() {
            format!("PUB {subject} {reply} {}\r\n", body.len())
        } else {
            let block = format!("NATS/1.0\r\n{lines}\r\n");
            format!(
                "HPUB {subject} {reply} {} {}\r\n{block}",
                block.len(),
                block.len() + body.len()
            )
        };
        self.send([start.as_bytes(), body, b"\r\n"].concat()).await;
    }

    /// Publishes, and gives the place where the answers arrive.
    pub async fn ask(
        &mut self,
        subject: &str,
        headers: &[(&str, &str)],
        body: impl AsRef<[u8]>,
    ) -> Inbox {
        let inbox = self.inbox().await;
        self.publish(subject, &inbox.subject, headers, body).await;
        inbox
    }

    pub async fn request(
        &mut self,
        subject: &str,
        headers: &[(&str, &str)],
        body: impl AsRef<[u8]>,
    ) -> Msg {
        self.ask(subject, headers, body).await.next().await
    }

    /// `call` is what follows `$JS.API.`.
    pub async fn ask_api(&mut self, call: &str, request: Value) -> Inbox {
        let body = if request.is_null() {
            String::new()
        } else {
            request.to_string()
        };
        self.ask(&format!("$JS.API.{call}"), &[], body).await
    }

    /// The answer, be it an error.
    pub async fn try_api(&mut self, call: &str, request: Value) -> Value {
        self.ask_api(call, request).await.next().await.json()
    }

    pub async fn api(&mut self, call: &str, request: Value) -> Value {
        let answer = self.try_api(call, request).await;
        assert!(answer["error"].is_null(), "{call}: {answer}");
        answer
    }
}

async fn read(
    mut socket: BufReader<OwnedReadHalf>,
    inboxes: Inboxes,
    lines: UnboundedSender<String>,
) -> std::io::Result<()> {
    let mut line = String::new();
    while socket.read_line(&mut line).await? > 0 {
        let mut words: Vec<_> = line.split_whitespace().collect();
        match words[0] {
            "PING" => {}
            verb @ ("MSG" | "HMSG") => {
                let mut size = || words.pop().unwrap().parse::<usize>().unwrap();
                let (all_bytes, header_bytes) = (size(), if verb == "HMSG" { size() } else { 0 });
                let mut payload = vec![0; all_bytes + 2];
                socket.read_exact(&mut payload).await?;
                assert!(payload.ends_with(b"\r\n"));
                let (status, headers) = read_headers(&payload[..header_bytes]);
                let (subject, reply) = (
                    words[1].to_owned(),
                    words.get(3).copied().unwrap_or_default().to_owned(),
                );
                let (body, arrived) = (payload[header_bytes..all_bytes].to_vec(), Instant::now());
                let message = Msg {
                    subject,
                    reply,
                    status,
                    headers,
                    body,
                    arrived,
                };
                let _ = inboxes.lock().unwrap()[&words[2].parse().unwrap()].send(message);
            }
            _ => drop(lines.send(line.trim_end().to_owned())),
        }
        line.clear();
    }
    Ok(())
}
