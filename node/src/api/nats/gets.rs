//! Direct gets of a subject's last message, which is how clients read a key. Those that arrive
//! together share one read.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};
use tallystream_core::stream::names;
use tallystream_proto::v1::{Error, Message, Reason};

use super::{
    Port,
    jetstream::{direct, direct::Status},
    port::Ticket,
    replies::Inbox,
    wire::parse::Publish,
};
use crate::{
    cluster::Catalog,
    service::{Lane, Lanes, Post, rights::Caller},
};

const PREFIX: &str = "$JS.API.DIRECT.GET.";
const LINGER: Duration = Duration::from_secs(5);
const BATCH_GETS_MAX: usize = 512;
const READS_MAX: usize = 2;

pub struct Queued {
    pub subject: String,
    pub reply: Inbox,
    pub _ticket: Ticket,
}

/// The stream and the subject, if `publish` is such a get and nothing is wrong with it.
pub fn read<'a>(
    publish: Publish<'a>,
    catalog: &Catalog,
    caller: &Caller,
) -> Option<(&'a str, &'a str)> {
    let (stream, subject) = publish.subject.strip_prefix(PREFIX)?.split_once('.')?;
    let is_plain = publish.body.is_empty()
        && !publish.reply.is_empty()
        && names::check_subject(subject).is_ok();
    (is_plain && caller.may_get_directly(catalog, stream)).then_some((stream, subject))
}

pub fn queue(port: &Arc<Port>, lanes: &Lanes<String, Queued>, stream: &str, queued: Queued) {
    lanes.push(stream, queued, |lane| run(Arc::clone(port), lane));
}

async fn run(port: Arc<Port>, mut lane: Lane<String, Queued>) {
    let (stream, mut reads) = (lane.name.clone(), FuturesUnordered::new());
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
        let Some(first) = first else { return };
        let more = std::iter::from_fn(|| lane.items.try_recv().ok());
        reads.push(answer(
            &port,
            &stream,
            [first]
                .into_iter()
                .chain(more)
                .take(BATCH_GETS_MAX)
                .collect(),
        ));
    }
}

async fn answer(port: &Port, stream: &str, mut gets: VecDeque<Queued>) {
    let mut encoder = direct::Encoder::default();
    let fail = |get: Queued, error: Error| port.status(&get.reply, &Status::from(error).0, &[]);
    while !gets.is_empty() {
        let subjects = gets.iter().map(|get| get.subject.clone()).collect();
        let messages: Vec<Message> = match port.service.last_messages(stream, subjects).await {
            Ok(messages) if (1..=gets.len()).contains(&messages.len()) => messages,
            other => {
                let error = other.err().unwrap_or_else(|| {
                    Reason::Unavailable.because("the leader's answer does not fit")
                });
                return gets.into_iter().for_each(|get| fail(get, error.clone()));
            }
        };
        for (get, message) in gets.drain(..messages.len()).zip(messages) {
            match get.reply.caller.check_current() {
                Ok(()) if message.seq == 0 => fail(get, Reason::MessageNotFound.because("")),
                Ok(()) => {
                    let headers = encoder.headers(stream, &message, &[]);
                    port.bus.post(&Post {
                        headers,
                        body: &message.body,
                        ..get.reply.post()
                    });
                }
                Err(denial) => fail(get, denial),
            }
        }
    }
}
