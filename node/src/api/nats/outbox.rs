//! What waits to be written to one client, and its subscriptions, which fill that.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{
    io::{AsyncWrite, AsyncWriteExt},
    sync::{Notify, SetOnce},
    time::timeout,
};

use crate::service::{Post, Sink};

/// A client is dropped when this much waits for it, or when it has taken nothing for this long.
const PENDING_BYTES_MAX: usize = 64 << 20;
const WRITE_WAIT: Duration = Duration::from_secs(10);
/// A larger buffer is freed once it is written.
const KEPT_BYTES_MAX: usize = 256 << 10;

#[derive(Default)]
struct Queue {
    bytes: Vec<u8>,
    is_closed: bool,
}

#[derive(Default)]
pub struct Outbox {
    queue: Mutex<Queue>,
    /// What is queued or being written.
    pending: AtomicUsize,
    filled: Notify,
    overflow: SetOnce<()>,
    /// The client understands an `INFO` after the first.
    pub takes_news: AtomicBool,
}

impl Outbox {
    fn write(&self, fill: impl FnOnce(&mut Vec<u8>)) {
        let mut queue = self.queue.lock();
        if queue.is_closed {
            return;
        }
        let before = queue.bytes.len();
        fill(&mut queue.bytes);
        let added = queue.bytes.len() - before;
        if self.pending.fetch_add(added, Relaxed) + added > PENDING_BYTES_MAX {
            *queue = Queue {
                bytes: b"-ERR 'Slow Consumer'\r\n".to_vec(),
                is_closed: true,
            };
            let _ = self.overflow.set(());
        }
        if before == 0 {
            self.filled.notify_one();
        }
    }

    pub fn line(&self, line: &str) {
        self.write(|out| {
            [line, "\r\n"]
                .iter()
                .for_each(|part| out.extend_from_slice(part.as_bytes()))
        });
    }

    pub fn news(&self, info: &str) {
        if self.takes_news.load(Relaxed) {
            self.line(info);
        }
    }

    pub fn complain(&self, complaint: &str) {
        self.line(&format!(
            "-ERR '{}'",
            complaint.replace(|c: char| c.is_control() || c == '\'', " ")
        ));
    }

    /// What is queued is still written.
    pub fn close(&self, complaint: Option<&str>) {
        complaint
            .into_iter()
            .for_each(|complaint| self.complain(complaint));
        self.queue.lock().is_closed = true;
        self.filled.notify_one();
    }

    pub fn has_overflowed(&self) -> bool {
        self.overflow.initialized()
    }

    pub async fn overflowed(&self) {
        self.overflow.wait().await;
    }

    pub async fn send_to(self: Arc<Self>, mut socket: impl AsyncWrite + Unpin) {
        self.send(&mut socket).await;
        *self.queue.lock() = Queue {
            bytes: Vec::new(),
            is_closed: true,
        };
        let _ = socket.shutdown().await;
    }

    async fn send(&self, socket: &mut (impl AsyncWrite + Unpin)) {
        let (mut batch, mut is_closed) = (Vec::new(), false);
        while !is_closed {
            self.filled.notified().await;
            is_closed = {
                let mut queue = self.queue.lock();
                std::mem::swap(&mut queue.bytes, &mut batch);
                queue.is_closed
            };
            let mut rest = &batch[..];
            while !rest.is_empty() {
                match timeout(WRITE_WAIT, socket.write_buf(&mut rest)).await {
                    Ok(Ok(written @ 1..)) => self.pending.fetch_sub(written, Relaxed),
                    Ok(_) => return,
                    Err(_) => return self.overflow.set(()).unwrap_or_default(),
                };
            }
            // TLS holds back what the socket has no room for.
            if timeout(WRITE_WAIT, socket.flush()).await.is_err() {
                return self.overflow.set(()).unwrap_or_default();
            }
            batch.clear();
            batch.shrink_to(KEPT_BYTES_MAX);
        }
    }
}

/// What a client has said of itself in `CONNECT`.
#[derive(Clone, Copy, serde::Deserialize)]
#[serde(default)]
pub struct Options {
    pub verbose: bool,
    pub protocol: u64,
    echo: bool,
    headers: bool,
    no_responders: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            verbose: true,
            protocol: 0,
            echo: true,
            headers: false,
            no_responders: false,
        }
    }
}

pub struct Subscriber {
    outbox: Arc<Outbox>,
    connection: u64,
    options: Options,
    sid: String,
    taken: AtomicU64,
    most: AtomicU64,
}

impl Subscriber {
    pub fn new(outbox: Arc<Outbox>, connection: u64, options: Options, sid: &str) -> Self {
        Self {
            outbox,
            connection,
            options,
            sid: sid.to_owned(),
            taken: AtomicU64::new(0),
            most: u64::MAX.into(),
        }
    }

    pub fn end_after(&self, most: u64) {
        self.most.store(most, Relaxed);
    }

    pub fn is_sated(&self) -> bool {
        self.taken.load(Relaxed) >= self.most.load(Relaxed)
    }
}

impl Sink for Subscriber {
    fn take(&self, post: &Post<'_>) -> bool {
        if post.headers.starts_with(b"NATS/1.0 503") && !self.options.no_responders {
            return true;
        }
        if self.taken.fetch_add(1, Relaxed) >= self.most.load(Relaxed) {
            return false;
        }
        let headers = if self.options.headers {
            post.headers
        } else {
            &[]
        };
        let subject = if post.shown.is_empty() {
            post.to
        } else {
            post.shown
        };
        let (mut header_bytes, mut all_bytes) = (itoa::Buffer::new(), itoa::Buffer::new());
        let (verb, header_bytes) = if headers.is_empty() {
            ("MSG", "")
        } else {
            ("HMSG", header_bytes.format(headers.len()))
        };
        self.outbox.write(|out| {
            for word in [verb, subject, &self.sid, post.reply, header_bytes]
                .iter()
                .filter(|word| !word.is_empty())
            {
                out.extend_from_slice(word.as_bytes());
                out.push(b' ');
            }
            let all_bytes = all_bytes.format(headers.len() + post.body.len()).as_bytes();
            [all_bytes, b"\r\n", headers, post.body, b"\r\n"]
                .iter()
                .for_each(|part| out.extend_from_slice(part));
        });
        !self.is_sated()
    }

    fn ignores(&self, post: &Post<'_>) -> bool {
        !self.options.echo && post.sender == self.connection
    }

    fn backlog(&self) -> usize {
        self.outbox.pending.load(Relaxed)
    }
}
