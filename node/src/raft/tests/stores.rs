//! The log and the state machine as openraft sees them, and the compaction of the log.

use std::sync::Arc;

use openraft::{
    storage::{IOFlushed, RaftLogStorage},
    testing::log::{StoreBuilder, Suite},
};
use tallystream_proto::peer;

use super::{Node, add, add_until_led};
use crate::{
    raft::{
        log_store::LogStore,
        machine::Machine,
        types::{Entry, RaftId, Types, Wire},
    },
    storage::{Disk, GroupId, Sizes, tests::Fixture},
};

/// Storage that retains as little of its log as it can.
fn fixture_with_short_log() -> Fixture {
    Fixture::new(Sizes {
        log_retain_bytes: Sizes::LOG_RETAIN_BYTES_MIN,
        ..Sizes::default()
    })
}

/// Makes the stores for openraft's suite.
struct Stores;

impl StoreBuilder<Types, LogStore, Machine, Fixture> for Stores {
    async fn build(&self) -> Result<(Fixture, LogStore, Machine), openraft::StorageError<Types>> {
        let fixture = fixture_with_short_log();
        let storage = fixture.storage.clone();
        let machine = Machine {
            state: storage.store.group(GroupId(1)).unwrap(),
            storage: storage.clone(),
        };
        let log = LogStore {
            group: GroupId(1),
            storage,
            appended: Default::default(),
        };
        Ok((fixture, log, machine))
    }
}

fn blank_entry(index: u64) -> Entry {
    let id = peer::LogId {
        term: 1,
        leader: Some(RaftId::from(1).encoded()),
        index,
    };
    Entry::decoded(peer::Entry {
        id: Some(id),
        payload: None,
    })
}

#[tokio::test]
async fn the_storage_suite_of_openraft_passes() {
    Suite::test_all(Stores).await.unwrap();
}

#[tokio::test]
async fn a_log_whose_disk_has_failed_does_not_pretend_to_take_changes() {
    let (fixture, mut log, _) = Stores.build().await.unwrap();
    log.append([blank_entry(0)], IOFlushed::noop())
        .await
        .unwrap();

    fixture.disk.fail_after(0);
    assert!(fixture.storage.wal.sync().await.is_err());

    let appended = log.append([blank_entry(1)], IOFlushed::noop()).await;
    assert!(appended.is_err());
    assert!(log.truncate_after(None).await.is_err());
    assert!(log.purge(blank_entry(0).log_id).await.is_err());
}

#[tokio::test]
async fn an_idle_group_does_not_pin_the_log_but_a_snapshot_on_its_way_does() {
    let node = Node::alone_on(fixture_with_short_log());
    let idle = node.lead(GroupId(1)).await;
    let busy = node.lead(GroupId(2)).await;
    let wal = &node.fixture.storage.wal;

    let transfer = Arc::clone(&busy.transfers);
    while wal.purged(idle.id).is_none() {
        add(&busy, "1", 500).await.unwrap();
    }
    assert_eq!(wal.purged(busy.id), None);

    drop(transfer);
    let first_segment = node.fixture.disk.list().unwrap().remove(0);
    while node.fixture.disk.list().unwrap().contains(&first_segment) {
        add(&busy, "1", 500).await.unwrap();
    }
    assert_eq!(add_until_led(&idle).await, "2");
}
