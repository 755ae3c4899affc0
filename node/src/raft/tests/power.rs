//! Whole clusters that lose power, and with it all that was not synced.

use std::{collections::BTreeSet, mem, sync::Arc, time::Duration};

use futures_util::{FutureExt, future::join_all};
use tallystream_core::machine::digest;
use tallystream_proto::peer::Query;
use tempfile::TempDir;
use tokio::time::sleep;

use super::{Node, add, no_peers};
use crate::{
    raft::{CallError, Group, RaftId},
    storage::{
        GroupId, Sizes,
        tests::{Fixture, eventually},
    },
};

/// One node of a [`Cluster`], with its replica of the only group.
struct Member {
    node: Node,
    group: Arc<Group>,
    address: String,
    /// A copy of sled as it was last synced.
    synced_state: TempDir,
}

impl Member {
    async fn start(id: u64, cluster_size: u64, fixture: Fixture) -> Self {
        let synced_state = fixture.copy_state();
        let founders = (1..=cluster_size).map(RaftId::from).collect();
        let node = Node::new(id, founders, fixture, no_peers());
        let group = node.start(GroupId(1)).await;
        let address = node.listen().await;
        Self {
            node,
            group,
            address,
            synced_state,
        }
    }
}

/// Nodes that are numbered from 1, and what has become of the increments that they were sent.
#[derive(Default)]
struct Cluster {
    members: Vec<Member>,
    paused: BTreeSet<u64>,
    /// The values that increments were answered with.
    acknowledged: Vec<u64>,
    /// How many increments have an unknown outcome.
    unknown: u64,
}

impl Cluster {
    async fn start(size: u64) -> Self {
        let mut cluster = Self::default();
        for id in 1..=size {
            let member = Member::start(id, size, Fixture::new(Sizes::default())).await;
            cluster.members.push(member);
        }
        cluster.pause([]);
        cluster
    }

    fn member(&self, id: u64) -> &Member {
        &self.members[id as usize - 1]
    }

    fn member_mut(&mut self, id: u64) -> &mut Member {
        &mut self.members[id as usize - 1]
    }

    /// The members that are not paused, with their ids.
    fn awake(&self) -> impl Iterator<Item = (u64, &Member)> {
        let members = (1..).zip(&self.members);
        members.filter(|(id, _)| !self.paused.contains(id))
    }

    /// Cuts the members `ids` off, and connects all others.
    fn pause(&mut self, ids: impl IntoIterator<Item = u64>) {
        self.paused = ids.into_iter().collect();
        for (id, member) in (1..).zip(&self.members) {
            let is_awake = !self.paused.contains(&id);
            let peers = self
                .awake()
                .filter(|(peer_id, _)| is_awake && *peer_id != id)
                .map(|(peer_id, peer)| (peer_id.into(), peer.address.clone()));
            member.node.groups.peers.set(peers);
        }
    }

    /// Sends increments to all members that are awake, until `times` more are acknowledged.
    async fn count(&mut self, times: usize) {
        let goal = self.acknowledged.len() + times;
        while self.acknowledged.len() < goal {
            let writes: Vec<_> = self
                .awake()
                .map(|(_, member)| add(&member.group, "1", 1))
                .collect();
            for write in writes {
                match write.await {
                    Ok(value) => self.acknowledged.push(value.parse().unwrap()),
                    Err(CallError::Failed(_)) => self.unknown += 1,
                    Err(CallError::NotLeader(_)) => sleep(Duration::from_millis(2)).await,
                }
            }
        }
    }

    /// Cuts the power of `ids` while their logs hold a write that is not synced. They come back
    /// paused.
    async fn cut_power(&mut self, ids: &[u64], meanwhile_paused: &[u64], seed: u64) {
        let disks: Vec<_> = ids
            .iter()
            .map(|&id| self.member(id).node.fixture.disk.clone())
            .collect();
        let holds: Vec<_> = disks.iter().map(|disk| disk.hold_syncs()).collect();
        let mut writes = Vec::new();
        eventually(|| {
            writes.extend(self.awake().map(|(_, member)| add(&member.group, "1", 1)));
            disks.iter().any(|disk| disk.is_sync_held())
        })
        .await;

        let mut random = fastrand::Rng::with_seed(seed);
        let mut survived = Vec::new();
        for &id in ids {
            let member = self.member_mut(id);
            let state = mem::replace(&mut member.synced_state, TempDir::new().unwrap());
            let disk = &member.node.fixture.disk;
            survived.push((disk.after_power_cut(|| seed > 0 && random.bool()), state));
        }

        for write in writes {
            match write.now_or_never() {
                Some(Ok(value)) => self.acknowledged.push(value.parse().unwrap()),
                Some(Err(CallError::NotLeader(_))) => {}
                _ => self.unknown += 1,
            }
        }

        // What the old processes would go on to sync must reach nobody.
        join_all(ids.iter().map(|&id| self.member(id).group.stop())).await;
        self.pause([ids, meanwhile_paused].concat());
        drop(holds);

        let size = self.members.len() as u64;
        for (&id, (disk, state)) in ids.iter().zip(survived) {
            let fixture = Fixture::open(disk, state, Sizes::default()).unwrap();
            *self.member_mut(id) = Member::start(id, size, fixture).await;
        }
    }

    async fn assert_all_have_every_write(&mut self) {
        self.pause([]);
        self.count(1).await;

        // A value would repeat if an acknowledged increment had been lost.
        let values = &self.acknowledged;
        assert!(values.is_sorted_by(|a, b| a < b), "{values:?}");
        let total = *values.last().unwrap();
        assert!(total <= values.len() as u64 + self.unknown);

        let rows = |member: &Member| {
            member.group.state.read(|view| {
                let digest = digest::of_stretch(view.base.rows, Default::default());
                (view.index, digest.unwrap())
            })
        };
        let first = self.member(1);
        eventually(|| self.members.iter().all(|other| rows(other) == rows(first))).await;

        let query = Query {
            stale: true,
            ..Query::default()
        };
        assert_eq!(first.group.read(&query).await.unwrap().last_seq, total);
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
