//! Whole clusters that lose power, and with it all that was not synced.

use std::collections::BTreeSet;

use tempfile::TempDir;

use super::*;
use crate::environment::Environment;

struct Member {
    node: Node,
    group: Arc<Group>,
    address: String,
    /// sled as it was last synced.
    state: TempDir,
}

struct Cluster {
    members: Vec<Member>,
    paused: BTreeSet<u64>,
    /// The values that increments were answered with.
    acknowledged: Vec<u64>,
    /// Increments with an unknown outcome.
    unknown: u64,
}

impl Member {
    async fn start(id: u64, size: u64, fixture: Fixture) -> Self {
        let state = fixture.copy_state();
        let groups = Groups::new(
            id.into(),
            fixture.storage.clone(),
            fixture.storage.beside_in_memory().unwrap(),
            Arc::new(Peers::new(
                1,
                Connector::new(&Environment::of_system(), None),
            )),
        );
        let node = Node {
            groups,
            replicas: (1..=size).map(RaftId::from).collect(),
            fixture,
        };
        Self {
            group: node.start(1).await,
            address: serve(PeerServer::service(node.gate())).await,
            node,
            state,
        }
    }
}

impl Cluster {
    async fn start(size: u64) -> Self {
        let mut cluster = Self {
            members: Vec::new(),
            paused: BTreeSet::new(),
            acknowledged: Vec::new(),
            unknown: 0,
        };
        for id in 1..=size {
            cluster
                .members
                .push(Member::start(id, size, Fixture::new(Sizes::default())).await);
        }
        cluster.pause([]);
        cluster
    }

    fn awake(&self) -> impl Iterator<Item = (u64, &Member)> {
        (1..)
            .zip(&self.members)
            .filter(|(id, _)| !self.paused.contains(id))
    }

    /// These hear nothing and say nothing, and all others are connected.
    fn pause(&mut self, ids: impl IntoIterator<Item = u64>) {
        self.paused = ids.into_iter().collect();
        for (id, member) in (1..).zip(&self.members) {
            let others = self
                .awake()
                .filter(|(other, _)| *other != id && !self.paused.contains(&id));
            member
                .node
                .groups
                .peers
                .set(others.map(|(other, it)| (other.into(), it.address.clone())));
        }
    }

    async fn count(&mut self, times: usize) {
        let goal = self.acknowledged.len() + times;
        while self.acknowledged.len() < goal {
            for write in self
                .awake()
                .map(|(_, member)| add(&member.group, "1", 1))
                .collect::<Vec<_>>()
            {
                match write.await {
                    Ok(value) => self.acknowledged.push(value.parse().unwrap()),
                    Err(CallError::Failed(_)) => self.unknown += 1,
                    Err(CallError::NotLeader(_)) => {
                        tokio::time::sleep(Duration::from_millis(2)).await
                    }
                }
            }
        }
    }

    /// Cuts the power of `ids` while their logs hold a write that is not synced. They come back
    /// paused.
    async fn cut_power(&mut self, ids: &[u64], meanwhile_paused: &[u64], seed: u64) {
        let disks: Vec<_> = ids
            .iter()
            .map(|id| self.members[*id as usize - 1].node.fixture.disk.clone())
            .collect();
        let holds: Vec<_> = disks.iter().map(|disk| disk.hold_syncs()).collect();
        let mut writes = Vec::new();
        eventually(|| {
            writes.extend(self.awake().map(|(_, member)| add(&member.group, "1", 1)));
            disks.iter().any(|disk| disk.is_sync_held())
        })
        .await;
        let mut random = fastrand::Rng::with_seed(seed);
        let mut left = Vec::new();
        for id in ids {
            let member = &mut self.members[*id as usize - 1];
            let state = std::mem::replace(&mut member.state, TempDir::new().unwrap());
            left.push((
                member
                    .node
                    .fixture
                    .disk
                    .after_power_cut(|| seed > 0 && random.bool()),
                state,
            ));
        }
        for write in writes {
            match futures_util::FutureExt::now_or_never(write) {
                Some(Ok(value)) => self.acknowledged.push(value.parse().unwrap()),
                Some(Err(CallError::NotLeader(_))) => {}
                _ => self.unknown += 1,
            }
        }
        // What the old processes would go on to sync must reach nobody.
        let size = self.members.len() as u64;
        let stopping = ids
            .iter()
            .map(|id| self.members[*id as usize - 1].group.stop());
        futures_util::future::join_all(stopping).await;
        self.pause([ids, meanwhile_paused].concat());
        drop(holds);
        for (id, (disk, state)) in ids.iter().zip(left) {
            let fixture = Fixture::open(disk, state, Sizes::default()).unwrap();
            self.members[*id as usize - 1] = Member::start(*id, size, fixture).await;
        }
    }

    async fn assert_all_have_every_write(&mut self) {
        self.pause([]);
        self.count(1).await;
        assert!(
            self.acknowledged.is_sorted_by(|a, b| a < b),
            "{:?}",
            self.acknowledged
        );
        let total = *self.acknowledged.last().unwrap();
        assert!(total <= self.acknowledged.len() as u64 + self.unknown);
        let rows = |member: &Member| {
            member.group.state.read(|view| {
                (
                    view.index,
                    tallystream_core::machine::digest::of_stretch(
                        view.base.rows,
                        Default::default(),
                    )
                    .unwrap(),
                )
            })
        };
        eventually(|| {
            self.members
                .iter()
                .all(|member| rows(member) == rows(&self.members[0]))
        })
        .await;
        let query = Query {
            stale: true,
            ..Query::default()
        };
        assert_eq!(
            self.members[0].group.read(&query).await.unwrap().last_seq,
            total
        );
    }
}

#[tokio::test]
async fn power_fails_on_all_nodes_at_once() {
    let mut cluster = Cluster::start(3).await;
    for seed in 0..3 {
        cluster.count(20).await;
        cluster.cut_power(&[1, 2, 3], &[], seed).await;
        cluster.pause([]);
    }
    cluster.assert_all_have_every_write().await;
}

#[tokio::test]
async fn a_node_that_lost_power_is_the_only_link_between_two_majorities() {
    let mut cluster = Cluster::start(5).await;
    cluster.count(5).await;
    cluster.pause([1, 2]);
    cluster.count(20).await;
    cluster.cut_power(&[3], &[1, 2, 4, 5], 0).await;
    cluster.pause([4, 5]);
    cluster.count(20).await;
    cluster.assert_all_have_every_write().await;
}
