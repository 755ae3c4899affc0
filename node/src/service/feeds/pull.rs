//! Pulls one feed: pages stream in without being asked for one by one, and several are being
//! committed at a time.
//!
//! When the stream is slower than its feed, the pages are not read, and HTTP/2's flow control holds
//! the upstream back.

use std::{collections::BTreeMap, convert::Infallible, pin::pin, time::Duration};

use futures_util::{
    FutureExt, StreamExt,
    stream::{self, BoxStream, FuturesOrdered},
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
    v1::{Cursor, Error, FollowRequest, FollowResponse, Link, Reason},
};
use tokio::{
    sync::{Semaphore, watch},
    time::{sleep, timeout},
};

use super::{Remote, report::Reporter};
use crate::{
    cluster::{Question, Stream},
    raft::{CallError, Group, NodeId},
    service::Service,
};

/// The most pages of one feed that await their commit.
const PAGES_MAX: usize = 3;
/// A feed speaks every second, and one that is silent for this long is started again.
const SILENCE: Duration = Duration::from_secs(10);
/// The pause after a first failure. It doubles with each further one.
const RETRY_PAUSE_MIN: Duration = Duration::from_millis(20);
/// The longest pause between attempts. A feed that comes to it is reported in the log.
const RETRY_PAUSE_MAX: Duration = Duration::from_secs(1);

type Pages = BoxStream<'static, Result<FollowResponse, Error>>;

/// Pulls one feed of a stream that this node leads.
pub struct Puller<'a> {
    pub service: &'a Service,
    pub stream: &'a Stream,
    pub group: &'a Group,
    /// Where the stream's info finds the state of each feed.
    pub contacts: &'a Contacts,
    pub links: &'a BTreeMap<String, Link>,
    /// A permit for each page that the stream's feeds together may have in its queue.
    pub room: &'a Semaphore,
    pub feed: &'a feed::Kind,
}

/// What a page says about the upstream, apart from its contents.
#[derive(Clone, Copy, Default)]
struct UpstreamState {
    /// Where the page ends.
    cursor: Option<Cursor>,
    last_seq: u64,
    /// When the page arrived, if it reaches the upstream's end.
    caught_up_at: Option<Timestamp>,
}

/// The error for a failed call to the stream's own group.
fn local_error(error: CallError) -> Error {
    match error {
        CallError::NotLeader(_) => {
            Reason::Unavailable.because("this stream has no leader with a quorum")
        }
        CallError::Failed(error) => error,
    }
}

/// The error for an upstream that sends no more pages.
fn silence() -> Error {
    Reason::Unavailable.because("it has stopped answering")
}

impl Puller<'_> {
    /// Transfers pages, and starts again after each failure, until it is dropped.
    pub async fn run(self) {
        let feed_id = FeedId::of(self.feed);
        let name = self.stream.name();
        let upstream = &feed_id.name;
        let env = self.service.env();

        let mut pause = RETRY_PAUSE_MIN;
        let mut is_reported = false;
        // The attempt's number picks the address of a link, so the first one is random.
        let first_attempt = env.random().usize(..1000);
        for attempt in first_attempt.. {
            let on_progress = || {
                pause = RETRY_PAUSE_MIN;
                self.contacts.set_error(&feed_id, String::new());
                if is_reported {
                    is_reported = false;
                    tracing::info!("stream {name} follows {upstream} again");
                }
            };
            let Err(error) = self.transfer(attempt, on_progress).await;
            let cause = error.message;
            tracing::debug!("stream {name} starts following {upstream} anew: {cause:?}");

            // An election at either end is over before the pause is at its longest, and a node's
            // absence is logged elsewhere.
            let is_node = matches!(self.feed, feed::Kind::Node(_));
            if pause == RETRY_PAUSE_MAX && !is_node && !is_reported {
                is_reported = true;
                tracing::warn!("stream {name} cannot follow {upstream}: {cause:?}");
            }
            self.contacts.set_error(&feed_id, cause);

            let jitter = env.random().f64();
            sleep(pause.mul_f64(0.5 + jitter / 2.0)).await;
            pause = (pause * 2).min(RETRY_PAUSE_MAX);
        }
    }

    /// Opens the feed. Each `attempt` tries another address of a link.
    async fn open(&self, attempt: usize, request: FollowRequest) -> Result<Pages, Error> {
        let link = match self.feed {
            feed::Kind::Node(node) => {
                let pages = self
                    .service
                    .follow_contributor(self.stream, NodeId(*node), request);
                return Ok(pages.boxed());
            }
            feed::Kind::Source(source) | feed::Kind::Mirror(source) => &source.link,
            feed::Kind::Site(link) => link,
        };

        match self.links.get(link) {
            Some(link) => {
                let remote = Remote::new(link, self.service.env())?;
                Ok(remote.follow(attempt, request).await?.boxed())
            }
            None if link.is_empty() => Ok(self.service.follow(request).await?.boxed()),
            None => Err(Reason::LinkNotFound.because(format!("there is no link named {link}"))),
        }
    }

    /// The reporter of the feed's progress, if its `first` page asks for one.
    fn reporter(&self, first: &FollowResponse) -> Result<Option<Reporter<'_>>, Error> {
        let (feed::Kind::Source(source) | feed::Kind::Mirror(source)) = self.feed else {
            return Ok(None);
        };
        // A cluster of level 1 may go back to a release that would never report again.
        if !first.awaits_progress || !self.service.may_send_level_two() {
            return Ok(None);
        }
        let link = self.links.get(&source.link);
        Reporter::new(self.service, self.stream, source, link).map(Some)
    }

    fn upstream_state(&self, page: &FollowResponse) -> UpstreamState {
        let caught_up_at = match page.cursor {
            Some(cursor) if cursor.seq >= page.last_seq => Some(self.service.env().now()),
            _ => None,
        };
        UpstreamState {
            cursor: page.cursor,
            last_seq: page.last_seq,
            caught_up_at,
        }
    }

    /// Records that the stream has all that the upstream had, if `upstream` says so.
    fn note_caught_up(&self, upstream: UpstreamState) {
        if let Some(time) = upstream.caught_up_at {
            self.contacts.note_caught_up(&FeedId::of(self.feed), time);
        }
    }

    /// Records that the upstream has answered, and how far it is.
    fn note_answer(&self, upstream: UpstreamState) {
        let feed_id = FeedId::of(self.feed);
        let now = self.service.env().now();
        self.contacts
            .note_answer(&feed_id, Seq(upstream.last_seq), now);
    }

    /// Opens the feed where the stream stands, and submits its pages until something fails.
    ///
    /// A page goes through three stages: it is read, it waits in `ready` for room in the stream's
    /// queue, and it waits in `commits` for its outcome.
    async fn transfer(
        &self,
        attempt: usize,
        mut on_progress: impl FnMut(),
    ) -> Result<Infallible, Error> {
        let feed = Feed {
            kind: Some(self.feed.clone()),
        };
        let resume = Question::new(ResumeFeed { feed: feed.clone() });
        let request = resume
            .ask_replica(self.group)
            .await
            .map_err(local_error)?
            .request;
        let mut cursor = request.after;
        let mut pages = timeout(SILENCE, self.open(attempt, request))
            .await
            .map_err(|_| silence())??;

        // The upstream has to know of this stream before anybody is told of a first contact.
        let first = timeout(SILENCE, pages.next()).await.ok().flatten();
        let first = first.ok_or_else(silence)??;
        let mut reporter = self.reporter(&first)?;
        if let Some(reporter) = &mut reporter {
            reporter.report(cursor).await?;
        }
        let mut pages = stream::iter([Ok(first)]).chain(pages);
        let (stored, progress) = watch::channel(cursor);
        let mut reporting = pin!(Reporter::report_all(reporter, progress));

        let mut ready = None;
        let mut commits = FuturesOrdered::new();
        loop {
            let may_read = ready.is_none() && commits.len() < PAGES_MAX;
            tokio::select! {
                biased;
                Some((outcome, upstream)) = commits.next() => {
                    // The answer is noted only after the commit, so that whoever sees a first
                    // contact can count on the lineage that came with it.
                    self.note_answer(upstream);
                    let outcome: Outcome = Result::map_err(outcome, local_error)?;
                    let () = Reply::decode(outcome)?;
                    stored.send_replace(upstream.cursor);
                    self.note_caught_up(upstream);
                    on_progress();
                }
                error = &mut reporting => return Err(error),
                permit = self.room.acquire(), if ready.is_some() => {
                    let (ingest, upstream) = ready.take().unwrap_or_default();
                    let command = Ingest::into_command(ingest);
                    let commit = self.group.submit(command.into()).map(move |outcome| {
                        drop(permit);
                        (outcome, upstream)
                    });
                    commits.push_back(commit);
                }
                page = timeout(SILENCE, pages.next()), if may_read => {
                    let Ok(Some(page)) = page else {
                        return Err(silence());
                    };
                    let page = page?;
                    let upstream = self.upstream_state(&page);

                    let has_news = page.cursor != cursor || page.lineage.is_some();
                    if has_news {
                        let previous = std::mem::replace(&mut cursor, page.cursor);
                        let ingest = Ingest {
                            feed: Some(feed.clone()),
                            previous,
                            page: Some(page),
                        };
                        ready = Some((ingest, upstream));
                    } else if commits.is_empty() {
                        self.note_answer(upstream);
                        self.note_caught_up(upstream);
                        on_progress();
                    }
                }
            }
        }
    }
}
