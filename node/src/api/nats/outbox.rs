//! The bytes that wait to be written to one client.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{
    io::{AsyncWrite, AsyncWriteExt},
    sync::{Notify, SetOnce},
    time::timeout,
};

/// A client is dropped when more than this waits for it.
const PENDING_BYTES_MAX: usize = 64 << 20;
/// A client is dropped when it has taken nothing for this long.
const WRITE_WAIT: Duration = Duration::from_secs(10);
/// A larger buffer shrinks to this once it is written.
const KEPT_BYTES_MAX: usize = 256 << 10;

/// The bytes that the writing task has not taken yet.
#[derive(Default)]
struct Queue {
    bytes: Vec<u8>,
    /// A closed queue takes no more bytes.
    is_closed: bool,
}

/// Any task can add to an outbox without waiting. One task writes it to the socket.
#[derive(Default)]
pub struct Outbox {
    queue: Mutex<Queue>,
    /// The bytes that are queued or being written.
    pending_bytes: AtomicUsize,
    /// Wakes the writing task.
    filled: Notify,
    /// This is set when the client has fallen too far behind.
    overflow: SetOnce<()>,
    /// Whether the client understands an `INFO` after the first.
    pub takes_info_updates: AtomicBool,
}

impl Outbox {
    /// Lets `fill` append to the queue, unless that is closed.
    pub fn append(&self, fill: impl FnOnce(&mut Vec<u8>)) {
        let mut queue = self.queue.lock();
        if queue.is_closed {
            return;
        }

        let length_before = queue.bytes.len();
        fill(&mut queue.bytes);
        let added = queue.bytes.len() - length_before;

        let pending_bytes = self.pending_bytes.fetch_add(added, Relaxed) + added;
        if pending_bytes > PENDING_BYTES_MAX {
            *queue = Queue {
                bytes: b"-ERR 'Slow Consumer'\r\n".to_vec(),
                is_closed: true,
            };
            self.mark_overflowed();
        }
        if length_before == 0 {
            self.filled.notify_one();
        }
    }

    pub fn send_line(&self, line: &str) {
        self.append(|out| {
            out.extend_from_slice(line.as_bytes());
            out.extend_from_slice(b"\r\n");
        });
    }

    /// Sends a further `INFO` line, if the client understands that.
    pub fn send_info_update(&self, info: &str) {
        if self.takes_info_updates.load(Relaxed) {
            self.send_line(info);
        }
    }

    /// Sends an `-ERR` line.
    pub fn complain(&self, complaint: &str) {
        let complaint = complaint.replace(|c: char| c.is_control() || c == '\'', " ");
        self.send_line(&format!("-ERR '{complaint}'"));
    }

    /// Takes nothing more after `complaint`. What is queued is still written.
    pub fn close(&self, complaint: Option<&str>) {
        if let Some(complaint) = complaint {
            self.complain(complaint);
        }
        self.queue.lock().is_closed = true;
        self.filled.notify_one();
    }

    pub fn pending_bytes(&self) -> usize {
        self.pending_bytes.load(Relaxed)
    }

    /// Whether the client has fallen so far behind that it has to be dropped.
    pub fn has_overflowed(&self) -> bool {
        self.overflow.initialized()
    }

    /// Waits until [`Self::has_overflowed`] holds.
    pub async fn overflowed(&self) {
        self.overflow.wait().await;
    }

    fn mark_overflowed(&self) {
        let _ = self.overflow.set(());
    }

    /// Writes what is queued until the outbox is closed or the socket fails, and shuts that down.
    pub async fn write_to(self: Arc<Self>, mut socket: impl AsyncWrite + Unpin) {
        self.write_until_closed(&mut socket).await;
        *self.queue.lock() = Queue {
            bytes: Vec::new(),
            is_closed: true,
        };
        let _ = socket.shutdown().await;
    }

    async fn write_until_closed(&self, socket: &mut (impl AsyncWrite + Unpin)) {
        let mut batch = Vec::new();
        let mut is_closed = false;
        while !is_closed {
            self.filled.notified().await;
            {
                let mut queue = self.queue.lock();
                std::mem::swap(&mut queue.bytes, &mut batch);
                is_closed = queue.is_closed;
            }

            let mut unwritten = &batch[..];
            while !unwritten.is_empty() {
                let written = match timeout(WRITE_WAIT, socket.write_buf(&mut unwritten)).await {
                    Ok(Ok(0) | Err(_)) => return,
                    Ok(Ok(written)) => written,
                    Err(_) => return self.mark_overflowed(),
                };
                self.pending_bytes.fetch_sub(written, Relaxed);
            }
            // TLS holds back what the socket has no room for.
            if timeout(WRITE_WAIT, socket.flush()).await.is_err() {
                return self.mark_overflowed();
            }

            batch.clear();
            batch.shrink_to(KEPT_BYTES_MAX);
        }
    }
}
