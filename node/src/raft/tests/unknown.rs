//! What a peer of a later release could send, or could have replicated.

use prost::Message as _;
use tallystream_core::machine::{encoding::strict::field, rows};
use tallystream_proto::{
    Level,
    peer::{request::Kind, response},
    v1::Reason,
};

use super::{Node, add, foreign_proposal, increment, try_add_until_led};
use crate::{
    raft::{CallError, Release},
    storage::{GroupId, tests::eventually},
};

#[tokio::test]
async fn an_unknown_command_query_or_entry_is_refused_by_name() {
    let node = Node::alone();
    let group = node.lead(GroupId(1)).await;
    let peer = node.as_peer().await;
    eventually(|| peer.is_online()).await;
    assert_eq!(peer.release().unwrap().level, Level::LATEST);

    let unknown_command = Kind::Command(field(90, b"").into());
    let limited_write = [increment("1").encode_to_vec(), field(60, b"limit")].concat();
    let unknown_write = Kind::Command(field(3, &field(1, &limited_write)).into());
    let unknown_query = Kind::Query(field(80, b"").into());
    let unknown_entry = Kind::Append(field(3, &field(70, b"payload")).into());

    for (request, name) in [
        (unknown_command, "field 90 of Command"),
        (unknown_write, "field 3.1.60 of Command"),
        (unknown_query, "field 80 of Query"),
        (unknown_entry, "field 3.70 of Append"),
    ] {
        let message = match peer.control.call(GroupId(1), None, request).unwrap().await {
            Some(response::Kind::Error(error)) if error.reason() == Reason::Unsupported => {
                error.message
            }
            Some(response::Kind::Failure(message)) => message,
            other => panic!("{name} got {other:?}"),
        };
        assert!(message.starts_with(name), "{message}");
    }
    assert_eq!(add(&group, "1", 1).await.unwrap(), "2");
}

#[tokio::test]
async fn a_node_that_does_not_know_a_table_leads_no_write_and_keeps_running() {
    let node = Node::alone();
    let state_before = node.fixture.copy_state();
    let group = node.lead(GroupId(1)).await;

    let mut packed = Vec::new();
    rows::pack_change(&mut packed, (&[55, 1], Some(b"a window")));
    let of_later_release = foreign_proposal(&group, Some(Default::default()), packed);
    group.raft.client_write(of_later_release).await.unwrap();

    let restarted = Node::alone_on(node.fixture.restarted_with(state_before).unwrap());
    let group = restarted.start(GroupId(1)).await;
    let message = match try_add_until_led(&group).await {
        Err(CallError::Failed(error)) if error.reason() == Reason::Unsupported => error.message,
        other => panic!("expected UNSUPPORTED, got {other:?}"),
    };
    assert!(message.starts_with("table 55 of a stream"));
    assert!(restarted.fixture.storage.halt.reason().is_none());
}

#[test]
fn a_peer_that_announces_nothing_has_level_1() {
    let first_release = Release {
        version: "0.1.0".into(),
        level: Level::ONE,
    };
    assert_eq!(Release::announced_in(&Default::default()), first_release);
}
