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
};

/// A feed with nothing to send says so this often. It checks as often that its replica keeps up.
const HEARTBEAT: Duration = Duration::from_secs(1);
/// Changes to portions gather for this long, since a counter's later state stands for all earlier
/// ones.
const PORTIONS_INTERVAL: Duration = Duration::from_millis(10);

impl Service {
    pub async fn follow(
        &self,
        request: FollowRequest,
    ) -> Result<impl stream::Stream<Item = Result<FollowResponse, Error>> + use<>, Error> {
        let confirm =
            |stream: Arc<Stream>| async move { self.position(&stream).await.map(|_| stream) };
        let stream = self
            .on_stream(Right::Read, Target::Name(&request.stream), confirm)
            .await?;
        Ok(self.pages(Arc::clone(&stream.route), request))
    }

    /// Follows the side of a `per_node` stream that another node has.
    pub fn follow_side(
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
            Ok(Some((pager.next().await?, pager)))
        })
    }
}

/// Reads the pages of one feed. Any replica holds only what is committed, so the nearest one is
/// read, which spares the leader and a hop.
struct Pager {
    service: Service,
    route: Arc<Route>,
    follow: Follow,
    /// When the leader was last asked, and how far its log was applied then.
    leader_at: Option<(Instant, u64)>,
    /// The nearest replica lacks what the leader had a heartbeat ago, and so the leader is read.
    is_behind: bool,
    pause_until: Option<Instant>,
}

impl Pager {
    /// How far the log is applied: on the nearest replica if `stale`, and otherwise on the leader.
    async fn applied_index(&self, stale: bool) -> Result<u64, Error> {
        let question = Question::new(GetPosition).stale(stale).indexed();
        Ok(self
            .service
            .read_at(&self.route, &question)
            .await?
            .applied_index)
    }

    async fn next(&mut self) -> Result<FollowResponse, Error> {
        if let Some(until) = self.pause_until {
            sleep_until(until).await;
        }
        if let Some((_, index)) = self.leader_at.filter(|(at, _)| at.elapsed() >= HEARTBEAT) {
            self.is_behind = self.applied_index(true).await? < index;
            self.leader_at = Some((Instant::now(), self.applied_index(false).await?));
        }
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
        self.leader_at
            .get_or_insert((Instant::now(), applied_index));

        let page = reply.page;
        self.follow.request.get_or_insert_default().after = page.cursor;
        self.follow.lineage_version = Some(reply.lineage_version);
        let has_caught_up = page
            .cursor
            .is_some_and(|cursor| cursor.seq >= page.last_seq);
        self.pause_until = (has_caught_up && !page.counters.is_empty())
            .then(|| Instant::now() + PORTIONS_INTERVAL);
        Ok(page)
    }
}
