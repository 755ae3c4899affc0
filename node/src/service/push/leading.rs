//! Work that one node does for a stream's consumers: the one that leads the stream.

use std::{collections::BTreeMap, convert::Infallible, sync::Arc};

use tallystream_proto::{peer::RosterPage, v1::ConsumerInfo};
use tokio::task::JoinSet;

use crate::{cluster::Question, raft::Group, service::Service};

/// The consumers of a stream that this node leads.
pub struct Roster {
    group: Arc<Group>,
    version: Option<u64>,
}

impl Roster {
    /// Each consumer's stream, id and settings: at once the first time, and then when any have
    /// changed.
    pub async fn next(&mut self) -> Vec<ConsumerInfo> {
        let mut applied = self.group.state.applied();
        loop {
            applied.mark_unchanged();
            if let Some(consumers) = self.read_if_changed().await {
                return consumers;
            }
            if applied.changed().await.is_err() {
                return std::future::pending().await;
            }
        }
    }

    async fn read_if_changed(&mut self) -> Option<Vec<ConsumerInfo>> {
        let (mut page, mut consumers, mut first_version) = (
            RosterPage {
                unless_version: self.version,
                from_id: 0,
            },
            Vec::new(),
            None,
        );
        loop {
            let listed = Question::new(page)
                .stale(true)
                .ask_replica(&self.group)
                .await
                .ok()?;
            let version = Some(*first_version.get_or_insert(listed.version));
            if version == self.version {
                return None;
            }
            consumers.extend(listed.consumers);
            let Some(from_id) = listed.next_id else {
                self.version = version;
                return Some(consumers);
            };
            page.from_id = from_id.0;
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
        F: Future<Output = Infallible> + Send,
    {
        let (groups, mut tasks) = (&self.router.groups, BTreeMap::<u64, JoinSet<()>>::new());
        let mut changes = groups.changes();
        loop {
            tasks.retain(|id, _| groups.get(*id).is_some());
            for group in groups
                .all()
                .into_iter()
                .filter(|group| group.id != crate::cluster::METADATA_GROUP)
            {
                let (work, me) = (work.clone(), Some(groups.me.node));
                tasks.entry(group.id).or_insert_with(|| {
                    JoinSet::from_iter([async move {
                        let mut leader = group.leader();
                        while leader.wait_for(|leader| *leader == me).await.is_ok() {
                            let work = work(Roster { group: Arc::clone(&group), version: None });
                            tokio::select! {
                                _ = work => {}
                                () = async { drop(leader.wait_for(|leader| *leader != me).await) } => {}
                            }
                        }
                    }])
                });
            }
            // The sender lives as long as `groups`.
            let _ = changes.changed().await;
        }
    }
}
