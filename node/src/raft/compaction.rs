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
use tokio::time::timeout;

use super::{Group, Groups};
use crate::storage::{LogIndex, Room, Storage};

/// The time between two passes, unless the write buffer fills up sooner.
const INTERVAL: Duration = Duration::from_millis(200);
/// When nothing has been logged for this many passes, only one pass in as many goes through the
/// groups.
const CALM_PASSES: u64 = 25;
/// Rows are checkpointed at this age. That bounds the log that a restart has to apply again, when
/// writes are few.
const CHECKPOINT_AGE_MAX: Duration = Duration::from_secs(30);
/// How much more log than usual is kept for a follower that is catching up. Beyond it, the follower
/// starts over.
const HELD_LOG_BYTES_MAX: u64 = 4 << 30;
/// The same limit, for a log that is kept in memory.
const HELD_MEMORY_BYTES_MAX: u64 = 128 << 20;

/// Compacts `storage`, until a checkpoint fails or the task is aborted.
pub async fn run(groups: Weak<Groups>, storage: Storage) {
    let mut log_end = storage.wal.end();
    let mut calm_passes = 0_u64;
    loop {
        let _ = timeout(INTERVAL, storage.store.wait_until_half_full()).await;

        let previous_end = log_end;
        log_end = storage.wal.end();
        let is_calm = log_end == previous_end
            && !storage.store.is_half_full()
            && storage.space.room() == Room::Ample;
        calm_passes = if is_calm { calm_passes + 1 } else { 0 };
        if calm_passes > CALM_PASSES && !calm_passes.is_multiple_of(CALM_PASSES) {
            continue;
        }

        let groups = groups_on(&storage, &groups);
        let is_due =
            storage.store.is_half_full() || groups.iter().any(|group| needs_checkpoint(group));
        if is_due && storage.store.checkpoint_all().await.is_err() {
            return;
        }

        for group in groups {
            purge(&group).await;
        }
        storage.space.ensure_reserve();
        if storage.space.room() > Room::Ample {
            storage.wal.delete_unwanted_segments();
        }
    }
}

/// The running groups whose log is in `storage`.
fn groups_on(storage: &Storage, groups: &Weak<Groups>) -> Vec<Arc<Group>> {
    let Some(groups) = groups.upgrade() else {
        return Vec::new();
    };
    let mut running = groups.all();
    running.retain(|group| Arc::ptr_eq(&group.storage.wal, &storage.wal));
    running
}

/// The last entry that the group's checkpoint covers.
fn last_checkpointed(group: &Group) -> Option<LogIndex> {
    let applied = group.state.checkpointed().applied?;
    Some(LogIndex(applied.index))
}

/// The group's last entry that lies more than `extra_bytes` before the part of the log that is
/// retained. When room is short, no part is retained.
fn last_old_entry(group: &Group, extra_bytes: u64) -> Option<LogIndex> {
    let storage = &group.storage;
    let retained_bytes = if storage.space.room() == Room::Ample {
        storage.sizes.log_retain_bytes
    } else {
        0
    };
    let bytes = retained_bytes.saturating_add(extra_bytes);
    storage.wal.last_index_older_than(group.id, bytes)
}

/// Whether the group has changes that have waited too long, or that keep old entries in the log.
fn needs_checkpoint(group: &Group) -> bool {
    // When a stream is purged, the room for its rows is freed only after a checkpoint.
    let age_max = if group.storage.space.is_full() {
        INTERVAL
    } else {
        CHECKPOINT_AGE_MAX
    };
    let Some(changed_since) = group.state.changed_since() else {
        return false;
    };
    changed_since.elapsed() > age_max || last_old_entry(group, 0) > last_checkpointed(group)
}

/// The last entry that can be deleted.
///
/// Left to itself, openraft would purge the entries that follow a snapshot on its way. The follower
/// would then need another snapshot, and so on for as long as writes last.
fn last_purgeable(group: &Group) -> Option<LogIndex> {
    let last_old = last_old_entry(group, 0)?;

    let is_sending_snapshot = Arc::strong_count(&group.transfers) > 1;
    let last_unneeded = if is_sending_snapshot || group.is_exporting() {
        None
    } else {
        let replicas = group.replicas().into_iter();
        let online = replicas.filter(|replica| replica.status.online);
        online
            .filter_map(|replica| replica.matched)
            .chain([last_old])
            .min()
    };

    // Entries that are this far back go even if somebody needs them.
    let held_bytes_max = if group.storage.space.is_memory() {
        HELD_MEMORY_BYTES_MAX
    } else {
        HELD_LOG_BYTES_MAX
    };
    let last_too_old = last_old_entry(group, held_bytes_max);

    last_unneeded
        .max(last_too_old)
        .min(last_checkpointed(group))
}

/// Tells openraft to delete the entries that can go.
async fn purge(group: &Group) {
    let Some(last) = last_purgeable(group) else {
        return;
    };

    // openraft purges only what a checkpoint that it knows of covers. What a new report allows is
    // purged in the next pass. The triggers fail only when the group has stopped.
    let reported = group.raft.data_metrics().borrow_watched().snapshot;
    if reported.is_none_or(|checkpoint| checkpoint.index < last.0) {
        let _ = group.raft.trigger().snapshot().await;
    }
    let _ = group.raft.trigger().purge_log(last.0).await;
}
