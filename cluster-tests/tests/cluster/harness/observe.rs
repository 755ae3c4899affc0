//! What a cluster says of itself.

use std::{collections::BTreeSet, fs};

use super::{Cluster, eventually};

impl Cluster {
    /// Waits until the nodes `ids` agree that they are the members, and that nothing is left to move.
    pub async fn at_rest(&self, ids: &[u64]) {
        for id in ids {
            let is_at_rest = async || {
                let node = self.client_at(&[*id]).node_info().await.ok()?;
                (node.members.iter().map(|member| &member.id).eq(ids) && !node.rebalancing)
                    .then_some(())
            };
            eventually(&format!("node {id} is at rest among {ids:?}"), is_at_rest).await;
        }
    }

    pub async fn nodes_of(&self, stream: &str) -> Vec<u64> {
        let replicas = self.client().stream_info(stream).await.unwrap().replicas;
        assert!(
            replicas.iter().all(|replica| !replica.joining),
            "{replicas:?}"
        );
        replicas.iter().map(|replica| replica.node).collect()
    }

    pub async fn assert_replicas_agree(&self, stream: &str) {
        let nodes = self.nodes_of(stream).await;
        let agree = async || {
            let mut digests = Vec::new();
            for node in &nodes {
                let digest = self.client_at(&[*node]).digest_replica(stream).await.ok()?;
                assert_eq!(digest.node, *node);
                digests.push((digest.applied_index, digest.digest));
            }
            digests
                .iter()
                .all(|digest| digest.0 == digests[0].0)
                .then_some(digests)
        };
        let digests = eventually("the replicas are at one index", agree).await;
        assert!(
            digests.iter().all(|digest| *digest == digests[0]),
            "{digests:?}"
        );
    }

    fn segments(&self, id: u64) -> BTreeSet<u64> {
        let files = fs::read_dir(self.data_dir(id).join("wal"))
            .unwrap()
            .flatten();
        files
            .filter_map(|file| {
                file.file_name()
                    .to_str()?
                    .strip_suffix(".log")?
                    .parse()
                    .ok()
            })
            .collect()
    }

    /// Waits, while one stream is written to, until only a snapshot can bring the node `stopped` up to date: the others
    /// have deleted a segment of the log that they began without it.
    pub async fn until_left_behind(&self, stopped: u64) {
        let next = |id| (id, self.segments(id).last().unwrap() + 1);
        for (id, missed) in Vec::from_iter(
            self.running
                .keys()
                .copied()
                .filter(|id| *id != stopped)
                .map(next),
        ) {
            let is_deleted = async || {
                self.segments(id)
                    .first()
                    .filter(|oldest| **oldest > missed)
                    .map(drop)
            };
            eventually(&format!("node {id} has compacted its log"), is_deleted).await;
        }
    }

    pub async fn until_snapshot_received(&self, id: u64, stream: &str) {
        let group = self.client().stream_info(stream).await.unwrap().id;
        self.until_logged(id, &format!("received a snapshot of group {group} "))
            .await;
    }

    pub async fn metric(&self, id: u64, series: &str) -> Option<u64> {
        let page = self.http_get(id, "/metrics", None).await?;
        page.lines()
            .find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok())
    }

    /// The most memory that the node has held, in bytes.
    pub fn peak_memory(&self, id: u64) -> u64 {
        let status =
            fs::read_to_string(format!("/proc/{}/status", self.running[&id].id())).unwrap();
        let line = status
            .lines()
            .find_map(|line| line.strip_prefix("VmHWM:"))
            .unwrap();
        line.trim_end_matches("kB").trim().parse::<u64>().unwrap() << 10
    }

    /// Whether any of the node's threads wants a processor just now.
    pub fn is_busy(&self, id: u64) -> bool {
        let threads = fs::read_dir(format!("/proc/{}/task", self.running[&id].id()))
            .unwrap()
            .flatten();
        threads
            .filter_map(|thread| fs::read_to_string(thread.path().join("stat")).ok())
            .any(|stat| stat.contains(") R "))
    }

    pub async fn leader(&self, stream: &str) -> u64 {
        self.client().stream_info(stream).await.unwrap().leader
    }

    /// Waits until a node's own replica has all that the stream's leader has now.
    pub async fn caught_up(&self, id: u64, stream: &str) {
        let state = self.client().stream_info(stream).await.unwrap().state;
        let has_caught_up = async || {
            let info = self
                .client_at(&[id])
                .stale()
                .stream_info(stream)
                .await
                .ok()?;
            // Only its own replica lists a follower as the one node known to be online.
            let online: Vec<_> = info
                .replicas
                .iter()
                .filter(|replica| replica.online)
                .map(|replica| replica.node)
                .collect();
            (info.state == state && (online == [id] || info.leader == id)).then_some(())
        };
        eventually("a replica has caught up", has_caught_up).await;
    }

    /// The first line of a node's `identity`.
    pub fn format_line(&self, id: u64) -> String {
        first_line(&self.data_dir(id).join("identity"))
    }

    /// Waits until the node `id` has noticed that `dead` is gone.
    pub async fn until_missed(&self, id: u64, dead: u64) {
        let is_missed = async || {
            let node = self.client_at(&[id]).node_info().await.ok()?;
            node.members
                .into_iter()
                .find(|member| member.id == dead && !member.online)
        };
        eventually(&format!("node {id} misses node {dead}"), is_missed).await;
    }

    /// Waits until each of the nodes `ids` has a connection to all members.
    pub async fn until_connected(&self, ids: &[u64]) {
        for id in ids {
            let is_connected = async || {
                let node = self.client_at(&[*id]).node_info().await.ok()?;
                node.members
                    .iter()
                    .all(|member| member.online)
                    .then_some(())
            };
            eventually(&format!("node {id} reaches all members"), is_connected).await;
        }
    }
}

pub fn first_line(file: &std::path::Path) -> String {
    String::from_utf8_lossy(&fs::read(file).unwrap())
        .lines()
        .next()
        .unwrap()
        .to_owned()
}
