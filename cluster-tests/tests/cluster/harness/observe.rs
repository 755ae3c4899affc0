//! Questions about the state of a cluster, and ways to wait until that state changes.

use std::{collections::BTreeSet, fs};

use super::{Cluster, eventually, wait_until};

impl Cluster {
    /// Waits until the nodes `ids` agree that they are the members, and no replica is left to move.
    pub async fn at_rest(&self, ids: &[u64]) {
        for id in ids {
            let is_at_rest = async || {
                let Ok(node) = self.client_at(&[*id]).node_info().await else {
                    return false;
                };
                let members = node.members.iter().map(|member| &member.id);
                members.eq(ids) && !node.rebalancing
            };
            wait_until(&format!("node {id} is at rest among {ids:?}"), is_at_rest).await;
        }
    }

    /// The number of messages that a stream holds.
    pub async fn message_count(&self, stream: &str) -> u64 {
        let info = self.client().stream_info(stream).await.unwrap();
        info.state.unwrap().messages
    }

    /// Waits until a stream holds exactly `count` messages.
    pub async fn until_message_count(&self, stream: &str, count: u64) {
        let what = format!("{stream} holds {count} messages");
        wait_until(&what, async || self.message_count(stream).await == count).await;
    }

    /// The nodes that hold a replica of the stream. Panics if a replica is still joining.
    pub async fn nodes_of(&self, stream: &str) -> Vec<u64> {
        let replicas = self.client().stream_info(stream).await.unwrap().replicas;
        assert!(
            replicas.iter().all(|replica| !replica.joining),
            "{replicas:?}"
        );
        replicas.iter().map(|replica| replica.node).collect()
    }

    /// Waits until all replicas have applied the same entries, and checks that their digests match.
    pub async fn assert_replicas_agree(&self, stream: &str) {
        let nodes = self.nodes_of(stream).await;
        let digests_at_one_index = async || {
            let mut digests = Vec::new();
            for node in &nodes {
                let digest = self.client_at(&[*node]).digest_replica(stream).await.ok()?;
                assert_eq!(digest.node, *node);
                digests.push((digest.applied_index, digest.digest));
            }
            let (first_index, _) = digests[0];
            if digests.iter().all(|(index, _)| *index == first_index) {
                Some(digests)
            } else {
                None
            }
        };

        let digests = eventually("the replicas are at one index", digests_at_one_index).await;
        assert!(
            digests.iter().all(|digest| *digest == digests[0]),
            "{digests:?}"
        );
    }

    /// The numbers of the segments in a node's write-ahead log.
    fn segments(&self, id: u64) -> BTreeSet<u64> {
        let files = fs::read_dir(self.data_dir(id).join("wal")).unwrap();
        files
            .flatten()
            .filter_map(|file| {
                let name = file.file_name();
                let number = name.to_str()?.strip_suffix(".log")?;
                number.parse().ok()
            })
            .collect()
    }

    /// Waits until only a snapshot can bring the node `stopped` up to date. That is so once every
    /// other node has deleted a log segment that it began after this call. The test must keep
    /// writing to one stream meanwhile.
    pub async fn until_left_behind(&self, stopped: u64) {
        let mut next_segments = Vec::new();
        for &id in self.running.keys() {
            if id != stopped {
                next_segments.push((id, self.segments(id).last().unwrap() + 1));
            }
        }

        for (id, missed) in next_segments {
            let is_deleted = async || {
                let segments = self.segments(id);
                segments.first().is_some_and(|oldest| *oldest > missed)
            };
            wait_until(&format!("node {id} has compacted its log"), is_deleted).await;
        }
    }

    pub async fn until_snapshot_received(&self, id: u64, stream: &str) {
        let group = self.client().stream_info(stream).await.unwrap().id;
        self.until_logged(id, &format!("received a snapshot of group {group} "))
            .await;
    }

    /// The value of one series on a node's metrics page. `series` includes the labels.
    pub async fn metric(&self, id: u64, series: &str) -> Option<u64> {
        let page = self.http_get(id, "/metrics", None).await?;
        page.lines()
            .find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok())
    }

    /// The most memory that the node has held, in bytes.
    pub fn peak_memory(&self, id: u64) -> u64 {
        let pid = self.running[&id].id();
        let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
        let line = status
            .lines()
            .find_map(|line| line.strip_prefix("VmHWM:"))
            .unwrap();
        let kibibytes: u64 = line.trim_end_matches("kB").trim().parse().unwrap();
        kibibytes << 10
    }

    /// Whether any of the node's threads is running or ready to run.
    pub fn is_busy(&self, id: u64) -> bool {
        let pid = self.running[&id].id();
        let threads = fs::read_dir(format!("/proc/{pid}/task")).unwrap();
        threads
            .flatten()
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
            let client = self.client_at(&[id]).stale();
            let Ok(info) = client.stream_info(stream).await else {
                return false;
            };

            // If a follower is the only node listed as online, its own replica has answered.
            let online: Vec<_> = info
                .replicas
                .iter()
                .filter(|replica| replica.online)
                .map(|replica| replica.node)
                .collect();
            info.state == state && (online == [id] || info.leader == id)
        };
        wait_until("a replica has caught up", has_caught_up).await;
    }

    /// The first line of a node's `identity` file, which names the format of its data.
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
                let node = self.client_at(&[*id]).node_info().await;
                node.is_ok_and(|node| node.members.iter().all(|member| member.online))
            };
            wait_until(&format!("node {id} reaches all members"), is_connected).await;
        }
    }
}

/// The first line of a file, whose other bytes need not be text.
pub fn first_line(file: &std::path::Path) -> String {
    let bytes = fs::read(file).unwrap();
    let text = String::from_utf8_lossy(&bytes);
    text.lines().next().unwrap().to_owned()
}
