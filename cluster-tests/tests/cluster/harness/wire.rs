//! A bare NATS client for tests of the protocol itself. It shows what the server sends as it is,
//! and never retries or reconnects.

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

/// A message that the server has delivered.
#[derive(Debug, Clone)]
pub struct Msg {
    pub subject: String,
    pub reply: String,
    /// The status code and its description. It is empty in an ordinary message.
    pub status: String,
    pub headers: Vec<(String, String)>,
    pub body: Vec<u8>,
    pub arrived: Instant,
}

impl Msg {
    /// The value of a header, or an empty string if the message lacks it.
    pub fn header(&self, name: &str) -> &str {
        self.headers
            .iter()
            .find(|(header, _)| header == name)
            .map_or("", |(_, value)| value)
    }

    pub fn text(&self) -> &str {
        str::from_utf8(&self.body).unwrap()
    }

    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|_| panic!("no JSON in {self:?}"))
    }
}

/// Parses a header block into its status and its headers.
pub fn read_headers(block: &[u8]) -> (String, Vec<(String, String)>) {
    let mut lines = str::from_utf8(block)
        .unwrap()
        .lines()
        .filter(|line| !line.is_empty());
    let status = match lines.next() {
        Some(first) => first.strip_prefix("NATS/1.0").unwrap().trim(),
        None => "",
    };

    let mut headers = Vec::new();
    for line in lines {
        let (name, value) = line.split_once(": ").unwrap();
        headers.push((name.to_owned(), value.to_owned()));
    }
    (status.to_owned(), headers)
}

/// A subscription, and the messages that have arrived on it.
pub struct Inbox {
    pub subject: String,
    /// The subscription's id on its connection.
    pub sid: usize,
    messages: UnboundedReceiver<Msg>,
}

impl Inbox {
    pub async fn next(&mut self) -> Msg {
        match timeout(PATIENCE, self.messages.recv()).await {
            Ok(Some(message)) => message,
            _ => panic!("nothing came on {}", self.subject),
        }
    }

    pub async fn take(&mut self, count: usize) -> Vec<Msg> {
        let mut messages = Vec::new();
        while messages.len() < count {
            messages.push(self.next().await);
        }
        messages
    }

    /// Reads up to the next status message. Returns the messages before it, and the status message.
    pub async fn until_status(&mut self) -> (Vec<Msg>, Msg) {
        let mut messages = Vec::new();
        loop {
            let message = self.next().await;
            if !message.status.is_empty() {
                return (messages, message);
            }
            messages.push(message);
        }
    }

    /// Takes the messages that have arrived so far, without waiting.
    pub fn drain(&mut self) -> Vec<Msg> {
        std::iter::from_fn(|| self.messages.try_recv().ok()).collect()
    }
}

/// Where the messages of each subscription go, by its id.
type Inboxes = Arc<Mutex<HashMap<usize, UnboundedSender<Msg>>>>;

/// One connection to a NATS port.
pub struct Wire {
    /// The `INFO` with which the server greeted this connection.
    pub info: Value,
    socket: OwnedWriteHalf,
    inboxes: Inboxes,
    /// The lines from the server, other than messages and pings.
    lines: UnboundedReceiver<String>,
    _reader: JoinSet<std::io::Result<()>>,
}

impl Wire {
    /// Connects, and sends `CONNECT` with `options` on top of the usual ones.
    pub async fn connect(address: &str, mut options: Value) -> Self {
        let socket = TcpStream::connect(address).await.unwrap();
        socket.set_nodelay(true).unwrap();

        let (reader, socket) = socket.into_split();
        let inboxes = Inboxes::default();
        let (line_sender, lines) = unbounded_channel();
        let reading = read(BufReader::new(reader), Arc::clone(&inboxes), line_sender);
        let _reader = JoinSet::from_iter([reading]);
        let mut wire = Self {
            info: Value::Null,
            socket,
            inboxes,
            lines,
            _reader,
        };

        let greeting = wire.line().await.unwrap();
        wire.info = serde_json::from_str(greeting.strip_prefix("INFO ").unwrap()).unwrap();

        let fields = options.as_object_mut().unwrap();
        for (name, usual) in [
            ("verbose", false),
            ("headers", true),
            ("no_responders", true),
        ] {
            fields.entry(name).or_insert(json!(usual));
        }
        wire.send(format!("CONNECT {options}\r\n")).await;
        wire
    }

    pub async fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.socket.write_all(bytes.as_ref()).await.unwrap();
    }

    /// The next line that is not a message or a ping, or `None` once the server has hung up.
    pub async fn line(&mut self) -> Option<String> {
        timeout(PATIENCE, self.lines.recv())
            .await
            .expect("a line, or the end")
    }

    /// Sends a `PING`, and checks that the next line is its `PONG`.
    pub async fn flush(&mut self) {
        self.send("PING\r\n").await;
        assert_eq!(self.line().await.as_deref(), Some("PONG"));
    }

    /// Subscribes to `subject`. An empty `queue` stands for no queue group.
    pub async fn subscribe(&mut self, subject: &str, queue: &str) -> Inbox {
        let (sender, messages) = unbounded_channel();
        let sid = self.subscriptions();
        self.inboxes.lock().unwrap().insert(sid, sender);
        self.send(format!("SUB {subject} {queue} {sid}\r\n")).await;
        Inbox {
            subject: subject.to_owned(),
            sid,
            messages,
        }
    }

    /// Subscribes to a new subject that no other connection uses.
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
        let body = body.as_ref();
        let start = if headers.is_empty() {
            format!("PUB {subject} {reply} {}\r\n", body.len())
        } else {
            let lines: String = headers
                .iter()
                .map(|(name, value)| format!("{name}: {value}\r\n"))
                .collect();
            let block = format!("NATS/1.0\r\n{lines}\r\n");
            format!(
                "HPUB {subject} {reply} {} {}\r\n{block}",
                block.len(),
                block.len() + body.len()
            )
        };
        self.send([start.as_bytes(), body, b"\r\n"].concat()).await;
    }

    /// Publishes a request, and returns the inbox in which its answers arrive.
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

    /// Publishes a request, and waits for its first answer.
    pub async fn request(
        &mut self,
        subject: &str,
        headers: &[(&str, &str)],
        body: impl AsRef<[u8]>,
    ) -> Msg {
        self.ask(subject, headers, body).await.next().await
    }

    /// Like [`Self::ask`], for the JetStream API. `call` is the subject after `$JS.API.`.
    pub async fn ask_api(&mut self, call: &str, request: Value) -> Inbox {
        let body = if request.is_null() {
            String::new()
        } else {
            request.to_string()
        };
        self.ask(&format!("$JS.API.{call}"), &[], body).await
    }

    /// Calls the JetStream API, and returns the answer even if it is an error.
    pub async fn try_api(&mut self, call: &str, request: Value) -> Value {
        self.ask_api(call, request).await.next().await.json()
    }

    /// Calls the JetStream API, and panics if the answer is an error.
    pub async fn api(&mut self, call: &str, request: Value) -> Value {
        let answer = self.try_api(call, request).await;
        assert!(answer["error"].is_null(), "{call}: {answer}");
        answer
    }
}

/// Reads from the server until it hangs up. Messages go to their inboxes, other lines to `lines`.
async fn read(
    mut socket: BufReader<OwnedReadHalf>,
    inboxes: Inboxes,
    lines: UnboundedSender<String>,
) -> std::io::Result<()> {
    let mut line = String::new();
    while socket.read_line(&mut line).await? > 0 {
        let words: Vec<_> = line.split_whitespace().collect();
        match words[0] {
            "PING" => {}
            "MSG" | "HMSG" => {
                let sid: usize = words[2].parse().unwrap();
                let message = read_message(&mut socket, words).await?;
                let _ = inboxes.lock().unwrap()[&sid].send(message);
            }
            _ => {
                let _ = lines.send(line.trim_end().to_owned());
            }
        }
        line.clear();
    }
    Ok(())
}

/// Reads the payload that a line has announced. `words` are the words of that line:
/// `MSG subject sid [reply] bytes`, or `HMSG subject sid [reply] header_bytes bytes`.
async fn read_message(
    socket: &mut BufReader<OwnedReadHalf>,
    mut words: Vec<&str>,
) -> std::io::Result<Msg> {
    let all_bytes: usize = words.pop().unwrap().parse().unwrap();
    let header_bytes: usize = if words[0] == "HMSG" {
        words.pop().unwrap().parse().unwrap()
    } else {
        0
    };

    let mut payload = vec![0; all_bytes + 2];
    socket.read_exact(&mut payload).await?;
    assert!(payload.ends_with(b"\r\n"));

    let (status, headers) = read_headers(&payload[..header_bytes]);
    Ok(Msg {
        subject: words[1].to_owned(),
        reply: words.get(3).copied().unwrap_or_default().to_owned(),
        status,
        headers,
        body: payload[header_bytes..all_bytes].to_vec(),
        arrived: Instant::now(),
    })
}
