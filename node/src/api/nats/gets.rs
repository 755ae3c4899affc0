//! Direct gets of a subject's last message, which is how clients read a key. Those that arrive
//! together share one read.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};
use tallystream_core::stream::names;
use tallystream_proto::v1::{Error, Message, Reason};

use super::{
    jetstream::direct::{HeaderEncoder, Status},
    port::{Port, Ticket},
    replies::Inbox,
    wire::parse::Publish,
};
use crate::{
    cluster::Catalog,
    service::{Lane, Lanes, Post, rights::Caller},
};

/// What the subject of such a get has before `STREAM.SUBJECT`.
const PREFIX: &str = "$JS.API.DIRECT.GET.";
/// An idle lane keeps its task for this long.
const LINGER: Duration = Duration::from_secs(5);
/// The most gets that share one read.
const BATCH_GETS_MAX: usize = 512;
/// The most reads that one lane has under way.
const READS_MAX: usize = 2;

/// A get that waits in its stream's lane.
pub struct QueuedGet {
    pub subject: String,
    pub reply: Inbox,
    pub _ticket: Ticket,
}

/// Returns the stream and the subject, if `publish` is such a get and nothing is wrong with it.
pub fn recognize<'a>(
    publish: Publish<'a>,
    catalog: &Catalog,
    caller: &Caller,
) -> Option<(&'a str, &'a str)> {
    let (stream, subject) = publish.subject.strip_prefix(PREFIX)?.split_once('.')?;
    let is_simple = publish.body.is_empty()
        && !publish.reply.is_empty()
        && names::check_subject(subject).is_ok();
    if is_simple && caller.may_get_directly(catalog, stream) {
        Some((stream, subject))
    } else {
        None
    }
}

/// Puts `get` into the lane of `stream`.
pub fn queue(port: &Arc<Port>, lanes: &Lanes<String, QueuedGet>, stream: &str, get: QueuedGet) {
    lanes.push(stream, get, |lane| run_lane(Arc::clone(port), lane));
}

async fn run_lane(port: Arc<Port>, mut lane: Lane<String, QueuedGet>) {
    let stream = lane.name.clone();
    let mut reads = FuturesUnordered::new();
    loop {
        let first = if reads.is_empty() {
            lane.next(LINGER).await
        } else {
            tokio::select! {
                biased;
                next = lane.items.recv(), if reads.len() < READS_MAX => next,
                _ = reads.next() => continue,
            }
        };
        let Some(first) = first else {
            return;
        };

        let mut gets = VecDeque::from([first]);
        while gets.len() < BATCH_GETS_MAX
            && let Ok(get) = lane.items.try_recv()
        {
            gets.push_back(get);
        }
        reads.push(answer(&port, &stream, gets));
    }
}

/// Answers all of `gets`, with as many reads as that takes.
async fn answer(port: &Port, stream: &str, mut gets: VecDeque<QueuedGet>) {
    let mut encoder = HeaderEncoder::default();
    while !gets.is_empty() {
        let subjects = gets.iter().map(|get| get.subject.clone()).collect();
        let messages = match read_last_messages(port, stream, subjects).await {
            Ok(messages) => messages,
            Err(error) => {
                for get in gets {
                    fail(port, get, error.clone());
                }
                return;
            }
        };

        for (get, message) in gets.drain(..messages.len()).zip(messages) {
            if let Err(denial) = get.reply.caller.check_not_revoked() {
                fail(port, get, denial);
            } else if message.seq == 0 {
                fail(port, get, Reason::MessageNotFound.because(""));
            } else {
                port.bus.post(&Post {
                    headers: encoder.encode(stream, &message, &[]),
                    body: &message.body,
                    ..get.reply.post()
                });
            }
        }
    }
}

/// Reads the last messages of the first of `subjects`, and of at least one. A subject that has none
/// gets a message with the sequence 0.
async fn read_last_messages(
    port: &Port,
    stream: &str,
    subjects: Vec<String>,
) -> Result<Vec<Message>, Error> {
    let subject_count = subjects.len();
    let messages = port.service.last_messages(stream, subjects).await?;
    if !(1..=subject_count).contains(&messages.len()) {
        return Err(Reason::Unavailable.because("the leader's answer does not fit"));
    }
    Ok(messages)
}

fn fail(port: &Port, get: QueuedGet, error: Error) {
    let Status(status) = error.into();
    port.send_status(&get.reply, &status, &[]);
}
