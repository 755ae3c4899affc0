//! What a stream tells those who happen to listen: republished messages, and advisories.
//!
//! A plan gathers its notices. Once it is committed they join the stream's [`Notices`], from which
//! the node takes them. They are never stored. So they cost no row, and they also cover a message
//! that is removed at once. In return, those of a leader that fails at that moment are lost.

use std::{
    future::poll_fn,
    task::{Poll, Waker},
};

use parking_lot::Mutex;
use prost::Message as _;
use tallystream_proto::{
    header,
    v1::{ConsumerRef, Error, Header, Reason, Write},
};

use super::{
    ConsumerSeq, Seq,
    bounds::NOTICES_BYTES_MAX,
    context::Context,
    messages::{headers, record::NewMessage},
    settings::{self, transform},
};
use crate::machine::Timestamp;

/// What a notice takes in memory beside its texts and its body.
const NOTICE_OVERHEAD_BYTES: usize = 512;

/// One thing that has happened in a stream.
#[derive(Debug)]
pub enum Notice {
    /// A message has been stored, and this is the copy that `republish` asks for.
    Republished(Write),
    Terminated(Termination),
}

/// A reader has given a message up for good.
#[derive(Debug)]
pub struct Termination {
    pub consumer: ConsumerRef,
    pub time: Timestamp,
    pub seq: Seq,
    pub consumer_seq: ConsumerSeq,
    pub deliveries: u64,
    /// What the reader has said of it, if anything.
    pub reason: String,
}

impl Notice {
    fn bytes(&self) -> usize {
        NOTICE_OVERHEAD_BYTES
            + match self {
                Self::Republished(write) => write.encoded_len(),
                Self::Terminated(termination) => termination.reason.len(),
            }
    }
}

/// Adds the notice for a `message` that has just been stored as `seq`, if the stream republishes
/// it. `previous` is the message before it on its subject, or zero.
pub(super) fn republish(cx: &mut Context<'_>, message: &NewMessage<'_>, seq: Seq, previous: Seq) {
    let Some(rewrite) = settings::republishing(cx.config) else {
        return;
    };
    let Some(subject) = transform::apply(&rewrite, message.subject, cx.draw()) else {
        return;
    };

    let stored_at = message.mirrored.map_or(cx.now, |(_, time)| time);
    let visible = message
        .headers
        .iter()
        .filter(|(name, _)| *name != header::COUNTED);
    let mut headers = Vec::from_iter(visible.map(|&(name, value)| Header::new(name, value)));
    headers.extend([
        Header::new(header::STREAM, &cx.config.name),
        Header::new(header::SUBJECT, message.subject),
        Header::new(header::SEQUENCE, seq.to_string()),
        Header::new(header::TIME_STAMP, stored_at.to_rfc3339()),
        Header::new(header::LAST_SEQUENCE, previous.to_string()),
    ]);

    let mut body = message.body;
    if cx
        .config
        .republish
        .as_ref()
        .is_some_and(|republish| republish.headers_only)
    {
        headers.push(Header::new(header::MSG_SIZE, body.len().to_string()));
        body = &[];
    }
    let notice = Notice::Republished(Write {
        subject,
        headers,
        body: body.to_vec().into(),
        ..Write::default()
    });
    cx.draft.spend(notice.bytes());
    cx.notices.push(notice);
}

/// Prepares a notice of the stream `origin` for the stream that covers its subject. It loses the
/// headers that were conditions of the first write, or are a server's own.
///
/// This fails if `origin` has republished the message before, since it would go round for ever.
pub fn make_storable(write: &mut Write, origin: &str) -> Result<(), Error> {
    let is_origin = |header: &&Header| header.name == header::STREAM && header.value == origin;
    if write.headers.iter().filter(is_origin).count() > 1 {
        let message = "a message has come back to be republished again, so streams form a cycle";
        return Err(Reason::BadRequest.because(message));
    }
    write
        .headers
        .retain(|header| headers::can_be_published_again(&header.name));
    Ok(())
}

/// The committed notices of one stream that have not been taken yet.
#[derive(Default)]
pub struct Notices(Mutex<Queue>);

#[derive(Default)]
struct Queue {
    batch: NoticeBatch,
    bytes: usize,
    /// The task that waits in [`Notices::take`].
    taker: Option<Waker>,
}

/// The notices since the last were taken, in their order.
#[derive(Default)]
pub struct NoticeBatch {
    pub notices: Vec<Notice>,
    /// How many more there were, for which the queue had no room.
    pub dropped: u64,
}

impl Notices {
    pub(super) fn add(&self, notices: Vec<Notice>) {
        let mut queue = self.0.lock();
        for notice in notices {
            if queue.bytes < NOTICES_BYTES_MAX {
                queue.bytes += notice.bytes();
                queue.batch.notices.push(notice);
            } else {
                queue.batch.dropped += 1;
            }
        }
        if let Some(taker) = queue.taker.take() {
            taker.wake();
        }
    }

    /// Waits until there are notices, and takes them all. Only one task may call this.
    pub async fn take(&self) -> NoticeBatch {
        poll_fn(|task| {
            let mut queue = self.0.lock();
            if queue.batch.notices.is_empty() {
                queue.taker = Some(task.waker().clone());
                return Poll::Pending;
            }
            Poll::Ready(std::mem::take(&mut *queue).batch)
        })
        .await
    }
}
