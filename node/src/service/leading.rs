//! Background work that one node does for a stream: the one that leads it.

use std::{collections::BTreeMap, convert::Infallible, sync::Arc, time::Duration};

use tallystream_proto::{peer::RosterPage, v1::ConsumerInfo};
use tokio::{task::JoinSet, time::sleep};

use crate::{
    cluster::{METADATA_GROUP, Question},
    raft::{Group, NodeId},
    service::Service,
    storage::GroupId,
};

/// The consumers of a stream that this node leads.
pub struct Roster {
    group: Arc<Group>,
    /// The version of the list that was last given out.
    version: Option<u64>,
}

impl Roster {
    /// Each consumer's stream, id and settings: at once the first time, and then when any have
    /// changed. It looks after each log entry, but leaves a `pause` between two looks.
    pub async fn next(&mut self, pause: Duration) -> Vec<ConsumerInfo> {
        let mut applied = self.group.state.applied();
        loop {
            applied.mark_unchanged();
            if let Some(consumers) = self.read_if_changed().await {
                return consumers;
            }
            if !pause.is_zero() {
                sleep(pause).await;
            }
            if applied.changed().await.is_err() {
                return std::future::pending().await;
            }
        }
    }

    /// All consumers, unless the list is as it was or cannot be read.
    async fn read_if_changed(&mut self) -> Option<Vec<ConsumerInfo>> {
        let mut query = RosterPage {
            unless_version: self.version,
            from_id: 0,
        };
        let mut consumers = Vec::new();
        // The first page's version is kept, so a change during the listing shows at the next call.
        let mut first_version = None;
        loop {
            let question = Question::new(query).stale(true);
            let page = question.ask_replica(&self.group).await.ok()?;
            first_version.get_or_insert(page.version);
            if first_version == self.version {
                return None;
            }

            consumers.extend(page.consumers);
            let Some(next_id) = page.next_id else {
                self.version = first_version;
                return Some(consumers);
            };
            query.from_id = next_id.0;
        }
    }
}

impl Service {
    /// Runs `work` for each stream whenever this node comes to lead it, and drops it when that is
    /// over.
    pub async fn while_leading<F>(
        &self,
        work: impl Fn(Roster) -> F + Clone + Send + 'static,
    ) -> Infallible
    where
        F: Future<Output = Infallible> + Send + 'static,
    {
        let me = self.router.groups.me.node;
        self.for_each_replica(move |group| work_while_leading(group, me, work.clone()))
            .await
    }

    /// Runs `work` for each of this node's replicas of a stream, for as long as the node has that.
    pub(super) async fn for_each_replica<F>(&self, work: impl Fn(Arc<Group>) -> F) -> Infallible
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let groups = &self.router.groups;
        let mut tasks: BTreeMap<GroupId, JoinSet<()>> = BTreeMap::new();
        let mut changes = groups.changes();
        loop {
            tasks.retain(|id, _| groups.get(*id).is_some());
            for group in groups.all() {
                let id = group.id;
                if id != METADATA_GROUP && !tasks.contains_key(&id) {
                    tasks.insert(id, JoinSet::from_iter([work(group)]));
                }
            }

            // The sender lives as long as `groups`.
            let _ = changes.changed().await;
        }
    }

    /// Whether this node believes that it leads the metadata. For a moment, two nodes can.
    pub(super) fn leads_metadata(&self) -> bool {
        let groups = &self.router.groups;
        let leader = groups
            .get(METADATA_GROUP)
            .and_then(|group| group.known_leader());
        leader == Some(groups.me.node)
    }
}

/// Runs `work` anew each time that the node `me` comes to lead `group`.
async fn work_while_leading<F>(group: Arc<Group>, me: NodeId, work: impl Fn(Roster) -> F)
where
    F: Future<Output = Infallible>,
{
    let mut leader = group.leader();
    while leader.wait_for(|leader| *leader == Some(me)).await.is_ok() {
        let working = work(Roster {
            group: Arc::clone(&group),
            version: None,
        });
        let lead_lost = async { drop(leader.wait_for(|leader| *leader != Some(me)).await) };
        tokio::select! {
            _ = working => {}
            () = lead_lost => {}
        }
    }
}
