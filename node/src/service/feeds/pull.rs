//! Pulls one feed: pages stream in without being asked for one by one, and several are being
//! committed at a time.
//!
//! When the stream is slower than its feed, the pages are not read, and HTTP/2's flow control holds
//! the upstream back.

use std::{collections::BTreeMap, convert::Infallible, time::Duration};

use futures_util::{
    FutureExt, StreamExt,
    stream::{BoxStream, FuturesOrdered},
};
use tallystream_core::{
    machine::{Timestamp, calls::Reply},
    stream::{
        Seq,
        calls::{ResumeFeed, StreamCommand},
        sourcing::{Contacts, FeedId},
    },
};
use tallystream_proto::{
    peer::{Feed, Ingest, Outcome, feed},
    v1::{Error, FollowRequest, FollowResponse, Link, Reason},
};
use tokio::{
    sync::Semaphore,
    time::{sleep, timeout},
};

use super::Remote;
use crate::{
    cluster::{Question, Stream},
    raft::{CallError, Group},
    service::Service,
};

/// Pages of one feed that await their commit.
const PAGES_MAX: usize = 3;
/// A feed speaks every second, and one that is silent for this long is started again.
const SILENCE: Duration = Duration::from_secs(10);
const RETRY_PAUSE_MIN: Duration = Duration::from_millis(20);
const RETRY_PAUSE_MAX: Duration = Duration::from_secs(1);

type Pages = BoxStream<'static, Result<FollowResponse, Error>>;

pub struct Puller<'a> {
    pub service: &'a Service,
    pub stream: &'a Stream,
    pub group: &'a Group,
    pub contacts: &'a Contacts,
    pub links: &'a BTreeMap<String, Link>,
    /// A permit for each page that the stream's feeds together may have in its queue.
    pub room: &'a Semaphore,
    pub feed: &'a feed::Kind,
}

fn own(error: CallError) -> Error {
    match error {
        CallError::NotLeader(_) => {
            Reason::Unavailable.because("this stream has no leader with a quorum")
        }
        CallError::Failed(error) => error,
    }
}

fn silence<T>(_: T) -> Error {
    Reason::Unavailable.because("it has stopped answering")
}

impl Puller<'_> {
    /// Goes on until it is dropped.
    pub async fn run(self) {
        let (mut pause, mut is_reported) = (RETRY_PAUSE_MIN, false);
        let feed_id = FeedId::of(self.feed);
        let name = self.stream.name();
        let upstream = &feed_id.name;
        let env = self.service.env();
        let first_attempt = env.random().usize(..1000);
        for attempt in first_attempt.. {
            let on_progress = || {
                pause = RETRY_PAUSE_MIN;
                self.contacts.set_error(&feed_id, String::new());
                if std::mem::take(&mut is_reported) {
                    tracing::info!("stream {name} follows {upstream} again");
                }
            };
            let Err(error) = self.transfer(attempt, on_progress).await;
            tracing::debug!(
                "stream {name} starts following {upstream} anew: {:?}",
                error.message
            );
            // An election at either end is over before it is worth a line, and a node's absence has
            // its own.
            if pause == RETRY_PAUSE_MAX
                && !matches!(self.feed, feed::Kind::Node(_))
                && !std::mem::replace(&mut is_reported, true)
            {
                tracing::warn!(
                    "stream {name} cannot follow {upstream}: {:?}",
                    error.message
                );
            }
            self.contacts.set_error(&feed_id, error.message);
            let jitter = env.random().f64();
            sleep(pause.mul_f64(0.5 + jitter / 2.0)).await;
            pause = (pause * 2).min(RETRY_PAUSE_MAX);
        }
    }

    /// Each `attempt` tries another address of a link.
    async fn open(&self, attempt: usize, request: FollowRequest) -> Result<Pages, Error> {
        let link = match self.feed {
            feed::Kind::Node(node) => {
                return Ok(self
                    .service
                    .follow_side(self.stream, *node, request)
                    .boxed());
            }
            feed::Kind::Source(source) | feed::Kind::Mirror(source) => &source.link,
            feed::Kind::Site(link) => link,
        };
        match self.links.get(link) {
            Some(link) => Ok(Remote::new(link, self.service.env())?
                .follow(attempt, request)
                .await?
                .boxed()),
            None if link.is_empty() => Ok(self.service.follow(request).await?.boxed()),
            None => Err(Reason::LinkNotFound.because(format!("there is no link named {link}"))),
        }
    }

    fn note_end(&self, reached_at: Option<Timestamp>) {
        if let Some(time) = reached_at {
            self.contacts.note_caught_up(&FeedId::of(self.feed), time);
        }
    }

    fn note_answer(&self, last_seq: u64) {
        self.contacts.note_answer(
            &FeedId::of(self.feed),
            Seq(last_seq),
            self.service.env().now(),
        );
    }

    async fn transfer(
        &self,
        attempt: usize,
        mut on_progress: impl FnMut(),
    ) -> Result<Infallible, Error> {
        let feed = Feed {
            kind: Some(self.feed.clone()),
        };
        let resume = Question::new(ResumeFeed { feed: feed.clone() });
        let request = resume.ask_replica(self.group).await.map_err(own)?.request;
        let mut previous = request.after;
        let mut pages = timeout(SILENCE, self.open(attempt, request))
            .await
            .map_err(silence)??;
        let (mut commits, mut ready) = (FuturesOrdered::new(), None);
        loop {
            tokio::select! {
                biased;
                Some((outcome, (last_seq, reached_end))) = commits.next() => {
                    // Only now, so that whoever sees a first contact can count on the lineage that came with it.
                    self.note_answer( last_seq);
                    let outcome: Outcome = Result::map_err(outcome, own)?;
                    let () = Reply::decode(outcome)?;
                    self.note_end(reached_end);
                    on_progress();
                }
                permit = self.room.acquire(), if ready.is_some() => {
                    let (ingest, news) = ready.take().unwrap_or_default();
                    let command = Ingest::into_command(ingest);
                    commits.push_back(self.group.submit(command.into()).map(move |outcome| {
                        drop(permit);
                        (outcome, news)
                    }));
                }
                page = timeout(SILENCE, pages.next()), if ready.is_none() && commits.len() < PAGES_MAX => {
                    let page = page.map_err(silence)?.ok_or_else(|| silence(()))??;
                    let reached_end = page.cursor.filter(|cursor| cursor.seq >= page.last_seq).map(|_| self.service.env().now());
                    if page.cursor != previous || page.lineage.is_some() {
                        let (previous, last_seq) = (std::mem::replace(&mut previous, page.cursor), page.last_seq);
                        ready = Some((Ingest { feed: Some(feed.clone()), previous, page: Some(page) }, (last_seq, reached_end)));
                    } else if commits.is_empty() {
                        self.note_answer( page.last_seq);
                        self.note_end(reached_end);
                        on_progress();
                    }
                }
            }
        }
    }
}
