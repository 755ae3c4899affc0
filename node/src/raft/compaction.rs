//! Decides when to checkpoint, and how much of the shared log to let go.
//!
//! A segment can be deleted only when every group has given up its entries in it, so both decisions
//! go by the log as a whole: an idle group is checkpointed and purged when busy ones have pushed
//! its entries far enough back.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use openraft::async_runtime::WatchReceiver;
use tokio::time::{Instant, timeout};

use super::{Group, Groups};
use crate::storage::{Room, Storage};

const INTERVAL: Duration = Duration::from_millis(200);
/// When nothing has been logged for this many intervals, only one in as many goes through the
/// groups.
const CALM_ROUNDS: u64 = 25;
/// Bounds the log that a restart has to apply again, when writes are few.
const CHECKPOINT_AGE_MAX: Duration = Duration::from_secs(30);
/// How much more log than usual is kept for a follower that is catching up. Beyond it, the follower
/// starts over.
const HELD_LOG_BYTES_MAX: u64 = 4 << 30;
const HELD_MEMORY_BYTES_MAX: u64 = 128 << 20;

pub async fn run(groups: Weak<Groups>, storage: Storage) {
    let (mut end, mut calm_rounds) = (storage.wal.end(), 0_u64);
    loop {
        let _ = timeout(INTERVAL, storage.store.filling()).await;
        let has_grown = std::mem::replace(&mut end, storage.wal.end()) != end;
        let is_calm =
            !has_grown && !storage.store.is_half_full() && storage.space.room() == Room::Ample;
        calm_rounds = if is_calm { calm_rounds + 1 } else { 0 };
        if calm_rounds > CALM_ROUNDS && !calm_rounds.is_multiple_of(CALM_ROUNDS) {
            continue;
        }
        let mut groups = groups
            .upgrade()
            .map(|groups| groups.all())
            .unwrap_or_default();
        groups.retain(|group| Arc::ptr_eq(&group.storage.wal, &storage.wal));
        let is_due =
            storage.store.is_half_full() || groups.iter().any(|group| needs_checkpoint(group));
        if is_due && storage.store.checkpoint_all().await.is_err() {
            return;
        }
        for group in groups {
            purge(&group).await;
        }
        storage.space.keep_reserve();
        if storage.space.room() > Room::Ample {
            storage.wal.shed();
        }
    }
}

fn checkpointed(group: &Group) -> Option<u64> {
    group
        .state
        .checkpointed()
        .applied
        .map(|applied| applied.index)
}

fn last_older_than(group: &Group, extra_bytes: u64) -> Option<u64> {
    let Storage {
        wal, sizes, space, ..
    } = &group.storage;
    let retained = if space.room() == Room::Ample {
        sizes.log_retain_bytes
    } else {
        0
    };
    wal.last_index_older_than(group.id, retained.saturating_add(extra_bytes))
}

fn needs_checkpoint(group: &Group) -> bool {
    // A purge frees its rows only after a checkpoint.
    let age_max = if group.storage.space.is_full() {
        INTERVAL
    } else {
        CHECKPOINT_AGE_MAX
    };
    let is_due = |since: Instant| {
        since.elapsed() > age_max || last_older_than(group, 0) > checkpointed(group)
    };
    group.state.changed_since().is_some_and(is_due)
}

/// The last entry that can go. openraft would purge from under a snapshot on its way, after which
/// the follower would need another, and so on for as long as writes last.
fn purgeable(group: &Group) -> Option<u64> {
    let old = last_older_than(group, 0)?;
    let unneeded = if Arc::strong_count(&group.transfers) > 1 || group.is_exporting() {
        None
    } else {
        let following = group
            .replicas()
            .into_iter()
            .filter(|(_, replica, _)| replica.online);
        following
            .filter_map(|(.., matched)| matched)
            .chain([old])
            .min()
    };
    let held = if group.storage.space.is_memory() {
        HELD_MEMORY_BYTES_MAX
    } else {
        HELD_LOG_BYTES_MAX
    };
    unneeded
        .max(last_older_than(group, held))
        .min(checkpointed(group))
}

async fn purge(group: &Group) {
    let Some(upto) = purgeable(group) else { return };
    let reported = group
        .raft
        .data_metrics()
        .borrow_watched()
        .snapshot
        .map(|snapshot| snapshot.index);
    // These fail only when the group has stopped. What the new report allows is purged in the next
    // round.
    if reported < Some(upto) {
        let _ = group.raft.trigger().snapshot().await;
    }
    let _ = group.raft.trigger().purge_log(upto).await;
}
