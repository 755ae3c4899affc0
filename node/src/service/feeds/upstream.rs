//! The upstream end of a feed: it reads a stream page by page, for whoever follows that stream.

use std::{sync::Arc, time::Duration};

use futures_util::stream;
use tallystream_core::stream::calls::GetPosition;
use tallystream_proto::{
    peer::Follow,
    v1::{Error, FollowRequest, FollowResponse, Right},
};
use tokio::time::{Instant, sleep_until};

use crate::{
    cluster::{
        Indexed, Question,
        routing::{catalog::Stream, router::Route},
    },
    raft::NodeId,
    service::{Service, Target},
    storage::LogIndex,
};

/// A feed with nothing to send says so this often. It checks as often that its replica keeps up.
const HEARTBEAT: Duration = Duration::from_secs(1);
/// Changes to portions gather for this long, since a counter's later state stands for all earlier
/// ones.
const PORTIONS_INTERVAL: Duration = Duration::from_millis(10);

impl Service {
    /// The pages of a stream, without end, for a follower in this cluster or in another.
    pub async fn follow(
        &self,
        request: FollowRequest,
    ) -> Result<impl stream::Stream<Item = Result<FollowResponse, Error>> + use<>, Error> {
        let target = Target::Name(&request.stream);
        let confirm = |stream: Arc<Stream>| async move {
            self.position(&stream).await?;
            Ok(stream)
        };
        let stream = self.on_stream(Right::Read, target, confirm).await?;
        Ok(self.pages(Arc::clone(&stream.route), request))
    }

    /// The pages of another contributor to a `per_node` stream, which is `node`.
    pub fn follow_contributor(
        &self,
        stream: &Stream,
        node: NodeId,
        request: FollowRequest,
    ) -> impl stream::Stream<Item = Result<FollowResponse, Error>> + use<> {
        self.pages(stream.route_to(node), request)
    }

    fn pages(
        &self,
        route: Arc<Route>,
        request: FollowRequest,
    ) -> impl stream::Stream<Item = Result<FollowResponse, Error>> + use<> {
        let follow = Follow {
            request: Some(request),
            lineage_version: None,
        };
        let pager = Pager {
            service: self.clone(),
            route,
            follow,
            leader_at: None,
            is_behind: false,
            pause_until: None,
        };
        stream::try_unfold(pager, |mut pager| async move {
            let page = pager.next().await?;
            Ok(Some((page, pager)))
        })
    }
}

/// Reads the pages of one feed. Any replica holds only what is committed, so the nearest one is
/// read, which spares the leader and a hop.
struct Pager {
    service: Service,
    route: Arc<Route>,
    /// The query for the next page, which has the feed's cursor.
    follow: Follow,
    /// When the leader was last asked, and how far its log was applied then.
    leader_at: Option<(Instant, LogIndex)>,
    /// The nearest replica lacks what the leader had a heartbeat ago, and so the leader is read.
    is_behind: bool,
    /// The next page is not read before this time. See [`PORTIONS_INTERVAL`].
    pause_until: Option<Instant>,
}

impl Pager {
    /// How far the log is applied: on the nearest replica if `stale`, and otherwise on the leader.
    async fn applied_index(&self, stale: bool) -> Result<LogIndex, Error> {
        let question = Question::new(GetPosition).stale(stale).indexed();
        let answer = self.service.read_at(&self.route, &question).await?;
        Ok(answer.applied_index)
    }

    /// Once in each heartbeat, finds out whether the nearest replica keeps up with the leader.
    async fn check_replica(&mut self) -> Result<(), Error> {
        if let Some((asked_at, index_then)) = self.leader_at
            && asked_at.elapsed() >= HEARTBEAT
        {
            self.is_behind = self.applied_index(true).await? < index_then;

            let now = Instant::now();
            let leader_index = self.applied_index(false).await?;
            self.leader_at = Some((now, leader_index));
        }
        Ok(())
    }

    /// The next page, which is empty if nothing has happened for a heartbeat.
    async fn next(&mut self) -> Result<FollowResponse, Error> {
        if let Some(until) = self.pause_until {
            sleep_until(until).await;
        }
        self.check_replica().await?;

        // The first page is the leader's, and comes at once.
        let is_first = self.leader_at.is_none();
        let wait = if is_first { Duration::ZERO } else { HEARTBEAT };
        let question = Question::new(self.follow.clone())
            .waiting(wait)
            .stale(!is_first && !self.is_behind)
            .indexed();
        let Indexed {
            reply,
            applied_index,
        } = self.service.read_at(&self.route, &question).await?;
        if is_first {
            self.leader_at = Some((Instant::now(), applied_index));
        }

        let page = reply.page;
        self.follow.request.get_or_insert_default().after = page.cursor;
        self.follow.lineage_version = Some(reply.lineage_version);

        let has_caught_up = page
            .cursor
            .is_some_and(|cursor| cursor.seq >= page.last_seq);
        self.pause_until = if has_caught_up && !page.counters.is_empty() {
            Some(Instant::now() + PORTIONS_INTERVAL)
        } else {
            None
        };
        Ok(page)
    }
}
