//! The task that sends this node's pulses, and gives its groups the ticks by which they park.
//!
//! A pulse tells a peer that this node is alive, and whether its storage is full. It stands in for
//! the heartbeats of all the parked groups that this node leads.

use std::sync::Weak;

use tallystream_proto::peer::Pulse;
use tokio::time::sleep;

use super::{Groups, group::HEARTBEAT};

/// Runs until `groups` is dropped. `life` is a random number that is new whenever the node starts.
pub async fn run(groups: Weak<Groups>, life: u64) {
    let mut alive_before = Vec::new();
    loop {
        sleep(HEARTBEAT).await;
        let Some(groups) = groups.upgrade() else {
            return;
        };

        let pulse = Pulse {
            node: groups.me.node.0,
            life,
            is_disk_full: groups.storage.space.is_full(),
            is_memory_full: groups.memory.space.is_full(),
        };
        let mut alive = Vec::new();
        let mut just_died = Vec::new();
        for (&node, peer) in groups.peers.all().borrow().iter() {
            peer.send_pulse(pulse);

            let has_just_died = peer.count_tick();
            if has_just_died && !groups.is_retiring() {
                just_died.push(node);
            }
            if let Some(peer_life) = peer.life() {
                alive.push((node, peer_life));
            }
        }

        let has_activity = groups.activity.take();
        if !has_activity && alive == alive_before && just_died.is_empty() {
            continue;
        }

        // A peer that is back has replicas that are awake. Their leaders wake, to park them too.
        let is_any_back = alive.iter().any(|peer| !alive_before.contains(peer));
        for group in groups.all() {
            if is_any_back && group.parking.is_quiet() {
                group.parking.wake();
            }
            group.tick(life, &alive, &just_died);
        }
        alive_before = alive;
    }
}
